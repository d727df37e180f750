"""A state that moves in steps of 0.1 gives the answers of one that counts, wherever it is compared."""

import math

import pytest
import yaml
from scipy.stats import poisson
from support import solve, within

import vrcli
from vrcli.problem import ProblemSpec, build_problem
from vrcli.simulation.rounding import assignments_of, with_steps_up_to_rounding

UP = "{rate: 9, set: {n: n + 0.1}}"
TENTHS = "{every: 0.1, set: {n: n + 0.1}}"
MORAN = "{rate: 1000*n*(1 - n), set: {n: n + 0.1}}, {rate: 1000*n*(1 - n), set: {n: 'n - 0.1'}}"


def config(events, payoff, start=0, **keys):
    sde = {"equations": keys.pop("equations", ["dX = dW"]), "initial": {"X": 0, "n": start}, "horizon": 1}
    return {"sde": sde, "events": yaml.safe_load(f"[{events}]"), "payoff": payoff, **keys}


def problem(*arguments, **keys):
    return build_problem(ProblemSpec(**config(*arguments, **keys)))


@pytest.mark.parametrize(
    ("events", "payoff", "start", "expected"),
    [
        (UP, "(n >= 1) + (n > 0.3) + (n == 0.3)", 0, poisson.sf(9, 9) + poisson.sf(2, 9)),
        ("{rate: 3, set: {n: n + 1}}", "0.1*n > 0.3", 0, poisson.sf(3, 3)),
        ("{rate: 60*(n < 0.8), set: {n: n + 0.1}}", "n", 0, 0.8),
        ("{rate: 30*n, set: {n: n - 0.1}}", "n > 0", 1, 1 - (1 - math.exp(-3)) ** 10),
        (MORAN, "n >= 1", 0.3, 0.3),
        (TENTHS, "(running_max(n) >= 1) + (n(0.3) == 0.3) + sign(n - 1)", 0, 2),
        (TENTHS, "floor(10*n)", 0, 10),
        ("{every: 0.1, pay: n == 0.3, set: {n: 'where(n < 0.8, n + 0.1, n)'}}", "n", 0, 1.8),
    ],
)
def test_a_comparison_has_one_meaning(events, payoff, start, expected):
    found = solve("smc", problem(events, payoff, start), steps=1, paths=20_000)
    assert within(found, expected, slack=1e-9)


def test_the_equations_and_the_source_compare_in_the_same_way():
    tenths = problem(TENTHS, "X", equations=["dX = (n > 0.3) dt"], source="n >= 0.8")
    assert solve("smc", tenths, steps=10, paths=64).estimate == pytest.approx(0.6 + 0.2)


def test_a_state_that_comes_back_to_zero_keeps_its_derivative():
    falling = config("{every: 0.1, set: {n: n - h}}", "n + X", 1, parameters={"h": 0.1})
    gradient = vrcli.estimate(falling, 0.01, wrt=["n", "h"], workers=1, quiet=True).gradient
    assert (gradient["n"].estimate, gradient["h"].estimate) == pytest.approx((1, -10))


@pytest.mark.parametrize("kick", ["1", "normal(0, 1)", "0.1*X"])
def test_whole_steps_and_continuous_kicks_are_left_as_they_are(kick):
    events = f"{{rate: 2*(K - n)^2, set: {{n: 'n + {kick}'}}}}"
    model = problem(events, "(n > K) + (X > 0.1*n)", parameters={"K": 3}).model
    assert with_steps_up_to_rounding(model) == model
    assert assignments_of(model, model.events[0]) == model.events[0].assignments


def test_a_rare_equality_is_found():
    found = solve("auto", problem("{rate: 3, set: {n: n + 0.1}}", "n == 1.5"), 1e-7)
    assert within(found, poisson.pmf(15, 3)) and found.stderr < 1e-7
