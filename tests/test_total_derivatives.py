"""On random models, the backward sweep agrees path by path with differences of the whole problem."""

import numpy as np
import pytest

from vrcli.kernels import LANES
from vrcli.kernels.streams import Stream
from vrcli.problem import ProblemSpec, build_problem
from vrcli.problem.inputs import value_of
from vrcli.schemes import SCHEMES
from vrcli.schemes.selection import candidate_schemes, fitting_step
from vrcli.sensitivities import reverse
from vrcli.sensitivities.continuity import Continuity
from vrcli.sensitivities.reverse import ReverseMode
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import discretise
from vrcli.simulation.grid import TimeGrid
from vrcli.smoothing import smoothed

MODELS = [
    ["dX = (k - a*X) dt + s dW1", "dY = (b*X - Y + curve(t)) dt + s*b dW2"],
    ["dX = a*X dt + s*X dW1", "dY = curve(t)*Y dt + b*Y dW2"],
    ["dX = a*X dt + sqrt(Y)*X dW1", "dY = k*(b - Y) dt + s*sqrt(Y) dW2"],
    ["dX = -k*X dt + surface(t, X) dW1", "dY = a*sin(X) dt + s*(1 + Y^2)^(p/4) dW2"],
    ["dX = Y dt + b dW1", "dY = (-k*Y - a*X^3 - curve(X)) dt + s dW2"],
]
PAYOFFS = ["max(X - K, 0)", "X*Y + K*t", "average(X, 3)*curve(Y)", "integral(X*Y) + K", "running_max(X) - K"]
SMOOTHABLE = ["X > K", "max(X - K, 0)*Y", "X*(running_min(X) > K/2)"]
EVENTS = [
    {"at": "j/3 for j in 1..2", "set": {"X": "X + a*j"}, "pay": "K*j*X"},
    {"at": 0.5, "set": {"X": "X*exp(normal(a, s))"}},
]


def random_config(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def number(low, high):
        return round(float(rng.uniform(low, high)), 3)

    interpolation = pick(["linear", "cubic"])
    config = {
        "parameters": {
            **{name: number(0.2, 0.4) for name in ("a", "b", "sigma")},
            "s": "sigma*(1 + a/4)",
            "k": "1 + 2*b",
            "p": pick([4, 2, 1.3]),
            "K": number(0.8, 1.2),
            "rho": pick([0, -0.6, 0.3]),
        },
        "tables": {
            "curve": {"points": [0, 0.4, 1.1], "values": [0.1, 0.3, 0.2], "interpolation": interpolation},
            "surface": {"points": [[0, 1], [0, 0.9, 2]], "values": [[0.3, 0.2, 0.4], [0.2, 0.5, 0.3]]},
        },
        "sde": {
            "equations": MODELS[seed % len(MODELS)],
            "initial": {"X": pick([1.0, "3*b", "exp(normal(0, a))"]), "Y": pick([0.3, "a"])},
            "horizon": 0.9,
            "correlation": "rho*k/2",
        },
        "payoff": {"first": pick(PAYOFFS), "second": pick(PAYOFFS)},
        "discount": pick([0, "a", "b*X"]),
        "events": [pick(EVENTS)] if rng.random() < 0.4 else [],
        "wrt": ["all", "s"],
    }
    if seed % len(MODELS) in (1, 2) and rng.random() < 0.6:
        config["sde"]["initial"]["X"] = 1.0
        config |= {"payoff": pick(SMOOTHABLE), "events": [], "discount": "a"}
    if not config["events"] and "average" not in str(config["payoff"]):
        config["wrt"].append("T")
    return config


def chain_of(seed, steps=6):
    """Half the models get the scheme that `auto` tries first, and the others any that is pathwise."""
    problem, rng = build_problem(ProblemSpec(**random_config(seed))), np.random.default_rng(seed)
    schemes = [SCHEMES[name] for name in rng.permutation(list(SCHEMES)) if seed % 2]
    for scheme in (*schemes, candidate_schemes(problem)[0].scheme):
        if scheme.law.is_gaussian and fitting_step(problem, scheme):
            dynamics = smoothed(problem, discretise(problem.model, scheme, True))
            if Continuity(Chain(problem, dynamics, TimeGrid.of(problem, steps).times)).pathwise(("b",)):
                break
    return Chain(problem, dynamics, TimeGrid.of(problem, steps).times)


def swept(chain, names, noise):
    """With one path for each scrambling, the sums are the paths' own derivatives."""
    mode = ReverseMode(chain, names)
    sums = np.zeros((mode.rows, LANES))
    mode.add_to(sums, noise, np.ones((1, LANES)))
    return mode.finished(sums)


def compare(seed):
    chain = chain_of(seed)
    problem, noise = chain.problem, chain.draw(Stream("total").child(seed), 0, LANES)
    asked = tuple(name for (name,) in problem.wrt)
    names = tuple(sorted(Continuity(chain).pathwise(asked)))
    assert {"a", "rho", "s", "curve[2]"} <= set(names)
    values, *derivatives = swept(chain, names, noise)
    np.testing.assert_allclose(values, chain(noise), rtol=1e-10, atol=1e-12)
    for name, derivative in zip(names, derivatives, strict=True):
        up, down = (
            chain.at(problem.with_values({name: value_of(name, problem) + step}))(noise)
            for step in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(derivative, (up - down) / 2e-6, rtol=1e-4, atol=2e-5, err_msg=name)


@pytest.mark.parametrize("seed", range(5))
def test_the_adjoint_agrees_with_differences_on_a_random_model(seed):
    compare(seed)


def test_checkpoints_change_nothing(monkeypatch):
    chain = chain_of(3, steps=30)
    names, noise = tuple(name for (name,) in chain.problem.wrt), chain.draw(Stream("checkpoints"), 0, LANES)
    whole = swept(chain, names, noise)
    monkeypatch.setattr(reverse, "_SEGMENT_FLOATS", 1)
    np.testing.assert_allclose(swept(chain, names, noise), whole, rtol=1e-10, atol=1e-12)
