"""A problem with everything in it, whose source is made so that u = 2 + X² + tY + XY solves it."""

from support import sde

VALUE, SLOPES = 2.75, {"X": 2.0, "Y": 0.5}


def manufactured():
    return sde(
        ["dX = -X * dt + dW1", "dY = 0.1*Y * dt + 0.3*Y * dW2"],
        {"X": 0.5, "Y": 1},
        "u",
        correlation=0.5,
        define={"u": "2 + X^2 + t*Y + X*Y", "c": "0.4 + 0.5*sin(X) + 0.2*Y"},
        discount="c",
        source="c*u - (Y - X*(2*X + Y) + 0.1*Y*(t + X) + 1 + 0.15*Y)",
    )
