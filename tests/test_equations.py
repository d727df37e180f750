"""Equations as on paper → drift, diffusion and correlation."""

import numpy as np
import pytest
from support import sde

from vrcli.errors import ConfigError
from vrcli.problem.describe import describe
from vrcli.schemes import SCHEMES
from vrcli.symbolic.algebra import evaluate


def at_start(problem, exprs, **changes):
    values = problem.start | {problem.scope.names[name]: value for name, value in changes.items()}
    return np.vectorize(lambda expr: evaluate(expr, values))(np.array(exprs, dtype=object))


def covariance(problem):
    loadings = at_start(problem, problem.model.diffusion) @ at_start(problem, problem.model.factor)
    return loadings @ loadings.T


@pytest.mark.parametrize(
    "equation",
    [
        "dS = S*(r*dt + s*dW)",
        "dS/S = r dt + s dW",
        "dS = dW*s*S + dt*S*r",
        "dS = (r*S/2)*dt + s*S*dW + r*S*dt/2",
        "dS = growth * dt + s*S * dW",
    ],
)
def test_spellings_of_one_equation(equation):
    keys = {"parameters": {"r": 0.05, "s": 0.2}, "define": {"growth": "r*S"}}
    plain = sde("dS = r*S * dt + s*S * dW", {"S": 3}, "S", **keys)
    assert sde(equation, {"S": 3}, "S", **keys).fingerprint == plain.fingerprint


def test_an_earlier_differential_stands_for_its_equation():
    problem = sde(["dS = 2 dt + 3 dW", "dV = S * dS - dt"], {"S": 5, "V": 0}, "V")
    assert at_start(problem, [problem.model.drift[1], *problem.model.diffusion[1]]).tolist() == [9, 15]


def test_indices_lists_and_a_ring():
    n = 49
    parameters = {"n": n, "x0": list(range(n))}
    problem = sde(
        "dX[i] = X[i % n + 1] * dt + dW[i] for i in 1..n", {"X": "x0"}, "X[n]", parameters=parameters
    )
    assert at_start(problem, problem.model.drift).tolist() == [*range(1, n), 0]


def test_one_initial_value_overrides_its_familys():
    assert sde("dX[i] = dW for i in 0..2", {"X[1]": 5, "X": 1}, "X[0]").initial == (1, 5, 1)


def test_parameters_and_the_horizon_may_use_each_other():
    assert sde("dX = dW", {"X": "h"}, "X", horizon="2*n", parameters={"h": "T/8", "n": 2}).initial == (0.5,)
    assert sde("dX = dW", {"X": 0}, "X", horizon="T", parameters={"T": 3}).horizon == 3


MATRIX = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]


@pytest.mark.parametrize(
    ("drivers", "rows"), [(("dW10", "dW_1", "dW[2]"), [2, 0, 1]), (("dW_c", "dW2", "dW1"), [0, 1, 2])]
)
def test_correlation_rows_follow_numbers_or_else_appearance(drivers, rows):
    equations = [f"d{x} = {driver}" for x, driver in zip("XYZ", drivers, strict=True)]
    problem = sde(equations, dict.fromkeys("XYZ", 0), "X", correlation=MATRIX)
    assert covariance(problem) == pytest.approx(np.array(MATRIX)[np.ix_(rows, rows)])


@pytest.mark.parametrize(("size", "rho", "rank"), [(3, 1, 1), (3, -0.5, 2), (2, -1, 1), (1, 0.4, 1)])
def test_a_singular_correlation_needs_fewer_motions(size, rho, rank):
    problem = sde(f"dX[i] = dW[i] for i in 1..{size}", {"X": 0}, "X[1]", correlation=rho)
    assert problem.model.noises == rank
    assert covariance(problem) == pytest.approx(np.where(np.eye(size), 1, rho))


def test_the_stratonovich_correction_includes_correlation():
    equations = ["dX = Y * dW1", "dY = X^2 * dW2"]
    problem = sde(equations, {"X": 2, "Y": 3}, "X", correlation=0.5, calculus="Stratonovich")
    assert at_start(problem, problem.model.drift).tolist() == [0.5 * 4 / 2, 0.5 * 2 * 2 * 3 / 2]


def test_coefficients_see_a_nonnegative_state_floored():
    problem = sde("dv = (1 - v) dt + sqrt(v) dW", {"v": 1}, "v + 2", nonnegative="v", discount="v")
    model = SCHEMES["euler"].seen(problem.model)
    assert at_start(
        problem, [*model.drift, *model.diffusion[0], model.payoff, model.discount], v=-1
    ).tolist() == [1, 0, 2, 0]


def test_exercise_dates():
    assert sde("dX = dW", {"X": 0}, "X", horizon=2, exercise=4).exercise == (0.5, 1, 1.5, 2)
    assert sde("dX = dW", {"X": 0}, "X", exercise="at", parameters={"at": ["T/4", 1]}).exercise == (0.25, 1)


def test_the_description_reads_back_as_the_same_problem():
    keys = {"parameters": {"k": 2}, "discount": "k*t"}
    equations = ["dX = -k*(X - Y)/3 dt - dW1", "dY = (X + 0.1) dW1 - Y^-2 dW2"]
    problem = sde(equations, {"X": 1, "Y": 2}, "average(X, 4) * (running_max(Y) < 3)", **keys)
    first, second, _, payoff, *_ = describe(problem)
    again = sde([first, second], {"X": 1, "Y": 2}, payoff.removeprefix("payoff = "), **keys)
    assert covariance(again) == pytest.approx(covariance(problem))
    assert at_start(again, again.model.drift) == pytest.approx(at_start(problem, problem.model.drift))
    assert again.model.payoff == problem.model.payoff


@pytest.mark.parametrize(
    ("equations", "keys", "words"),
    [
        (["dX = dW", "dX = dt"], {}, "two equations"),
        ("X = dW", {}, "not a state's differential"),
        ("dX + dW", {}, "not an equation"),
        ("dW = dt", {}, "Brownian motion"),
        ("dT = dW", {}, "horizon"),
        ("dX = dW", {"parameters": {"X": 1}}, "already in use"),
        ("dX = dW", {"parameters": {"t": 1}}, "the time"),
        ("dX = dW", {"horizon": "T"}, "unknown name 'T'"),
        ("dX = dW", {"horizon": 0}, "positive"),
        ("dX = dW/s", {"parameters": {"s": 0}}, "at s = 0"),
        ("dX = running_max(X) * dW", {}, "only be used in the payoff"),
        ("dX[i] = X[i + 1] * dW for i in 1..2", {}, "X[3] is out of range"),
        ("dX[i] = dW for i in 1..2.5", {}, "whole number"),
        ("dX[i] = dW[i] for i in 1..3", {"correlation": -0.6}, "at least -0.5"),
        ("dX = dW", {"nonnegative": ["x"]}, "Did you mean 'X'?"),
        ("dX = dW", {"exercise": [0.5, 0.2]}, "increase"),
    ],
)
def test_refusals(equations, keys, words):
    with pytest.raises(ConfigError) as caught:
        sde(equations, {"X": 0}, "1", **keys)
    assert words in str(caught.value)
