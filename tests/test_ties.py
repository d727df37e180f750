"""A derivative is right where paths or parameters lie exactly on kinks that cancel."""

import pytest

import vrcli

LINES = [
    "max(x, 1) + min(x, 1)",
    "x + abs(x - 1) - max(x - 1, 0) - max(1 - x, 0)",
    "x + min(max(x, 1), 1)",
    "where(x > 1, x, 1) + min(x, 1)",
]
STILL = {"equations": ["dX = 0 dt", "dY = dW"], "initial": {"X": 1, "Y": 0}, "horizon": 1}


def gradient(config, wrt):
    return vrcli.estimate(config, 0.01, wrt=wrt, workers=1, quiet=True)


def is_one(answer, name):
    found = answer.gradient[name]
    return abs(found.estimate - 1) <= 4 * found.stderr + 1e-9 and found.stderr < 0.03


def of(line, x):
    return line.replace("max", "MAX").replace("x", x).replace("MAX", "max")


@pytest.mark.parametrize("line", LINES)
def test_a_tie_in_the_initial_value(line):
    sde = {"equations": "dX = dW", "initial": {"X": 1}, "horizon": 1}
    assert is_one(gradient({"sde": sde, "payoff": of(line, "X(0)")}, ["X"]), "X")


@pytest.mark.parametrize(
    "keys",
    [
        {"payoff": f"Y + {of(LINES[0], 'X')}"},
        {"payoff": f"integral(Y + {of(LINES[0], 'X')})"},
        {"payoff": "Y", "events": [{"at": 0.5, "pay": of(LINES[0], "X")}]},
        {"payoff": of(LINES[0], "X"), "events": [{"rate": 1, "set": {"X": "X + normal(0, 1)"}}]},
    ],
    ids=["value", "integral", "date", "until a jump"],
)
def test_a_tie_in_a_state_that_no_noise_moves(keys):
    assert is_one(gradient({"sde": STILL, **keys}, ["X"]), "X")


def test_a_tie_in_a_derived_parameter_or_start():
    parameters = {"a": 1, "b": 1, "c": of(LINES[0], "b")}
    sde = STILL | {"initial": {"X": 1, "Y": of(LINES[0], "a")}}
    answer = gradient({"parameters": parameters, "sde": sde, "payoff": "Y + c"}, ["a", "b"])
    assert is_one(answer, "a") and is_one(answer, "b")


def test_a_tie_that_no_input_breaks_stays_pathwise():
    sde = {"equations": "dX = dW", "initial": {"X": 1}, "horizon": 1}
    answer = gradient({"sde": sde, "payoff": "X + max(max(X - 1, 0)^2 - max(X - 2, 0), 0)"}, ["X"])
    assert "differences" not in " ".join(answer.details["reason"])
