"""Lower ≤ true ≤ upper, against published prices and backward induction on a lattice."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from support import reference, sde, shipped, solve, within

from vrcli.estimators import Run
from vrcli.estimators.auto.auto import Auto
from vrcli.estimators.stopping import training
from vrcli.kernels.streams import Stream

DUALS = ["nested_dual", "regression_dual", "multilevel_dual", "andersen_broadie"]
SMALL = {"scheme": "exact", "paths": 1024, "inner_paths": 32, "value_paths": 2048}
DEGREE_6 = {"kind": "polynomial", "degree": 6}


def by_quadrature(dates, payoff, moments, start, reach, rate=0.0, reward=lambda x, h: 0):
    """The price for a 1-d state whose step of length h from x is normal with `moments(x, h)`."""
    x = start + np.linspace(-reach, reach, 1201)
    value = payoff(x)
    for earlier, later in reversed(list(zip([0.0, *dates], dates, strict=False))):
        if (h := later - earlier) == 0:
            continue
        mean, variance = moments(x, h)
        weights = np.exp(-((x - mean[:, None]) ** 2) / (2 * variance))
        value = reward(x, h) + math.exp(-rate * h) * (weights @ value) / weights.sum(axis=1)
        value = np.maximum(value, payoff(x)) if earlier in dates else value
    return value[len(x) // 2]


def put_price(dates, spot=36):
    def moments(x, h):
        return x + 0.04 * h, 0.04 * h

    return by_quadrature(dates, lambda x: np.maximum(40 - np.exp(x), 0), moments, math.log(spot), 1.6, 0.06)


def put(exercise=4, spot=36, strike=40):
    block = {"equations": ["dS = r*S * dt + sigma*S * dW"], "initial": {"S": spot}, "horizon": 1}
    return shipped("bermudan_put", {"K": strike}, exercise=exercise, sde=block)


def tightened(problem, epsilon, observer=None):
    run = Run(problem, epsilon, Stream("tighten"), observer=observer)
    return Auto().run(run), run.warnings


def assert_brackets(result, price, widest=math.inf):
    details, slack = result.details, (result.bias or 0) + 1e-9
    assert details["lower"] - 4 * details["lower_stderr"] - slack <= price
    assert price <= result.estimate + 4 * result.stderr + slack
    assert details["gap"] == pytest.approx(result.estimate - details["lower"])
    assert details["bound"] == "upper"
    assert details["gap"] < widest


def test_the_lattice_gives_the_published_put():
    assert put_price([k / 50 for k in range(1, 51)]) == pytest.approx(reference("bermudan_put"), abs=1e-4)


@pytest.mark.parametrize("name", ["bermudan_put", "max_call"])
@pytest.mark.parametrize("method", DUALS)
def test_bounds_hold_the_published_prices(method, name):
    widest = 2 if method in ("nested_dual", "multilevel_dual") else 0.02 * reference(name)
    assert_brackets(solve(method, shipped(name), **SMALL), reference(name), widest)


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_the_hedged_lower_bound_is_close_and_has_little_variance(sampling):
    sizes = {"paths": 8192, "training_paths": 2048, "sampling": sampling}
    result = solve("longstaff_schwartz", shipped("bermudan_put"), scheme="exact", **sizes)
    assert within(result, reference("bermudan_put"))
    assert result.details["bound"] == "lower"
    assert result.variance < 8.5 / 100  # the unhedged cash flow's standard deviation is 2.9


@pytest.mark.parametrize("method", DUALS)
def test_a_call_that_is_never_exercised_early(method):
    call = sde(["dS = 0.2*S*dW"], {"S": 100}, "max(S - 100, 0)", exercise=5)
    assert_brackets(solve(method, call, **SMALL), 7.965567, widest=1.5)


@pytest.mark.parametrize("method", ["longstaff_schwartz", *DUALS])
def test_one_date_gives_the_european_price(method):
    cdf, upper = NormalDist().cdf, (math.log(36 / 40) + 0.08) / 0.2
    price = 40 * math.exp(-0.06) * cdf(0.2 - upper) - 36 * cdf(-upper)
    sizes = SMALL if method in DUALS else {"scheme": "exact", "paths": 4096, "training_paths": 2048}
    result = solve(method, put(1), **sizes)
    assert within(result, price)
    assert result.stderr < 0.05


@pytest.mark.parametrize("method", DUALS)
def test_prices_scale_with_spot_and_strike(method):
    small, large = (solve(method, put(4, 36 * k, 40 * k), **SMALL) for k in (1, 1000))
    assert large.estimate == pytest.approx(1000 * small.estimate, rel=1e-6)
    assert large.details["lower"] == pytest.approx(1000 * small.details["lower"], rel=1e-6)


@pytest.mark.parametrize("method", DUALS)
def test_almost_nothing_in_the_money(method):
    result = solve(method, put(4, spot=65), **SMALL | {"paths": 16384, "inner_paths": 8})
    assert_brackets(result, put_price([0.25, 0.5, 0.75, 1], spot=65), widest=0.02)


@pytest.mark.parametrize("method", DUALS)
def test_fifty_training_paths_at_degree_six(method):
    result = solve(method, put(), **SMALL | {"value_paths": 50, "value_basis": DEGREE_6})
    assert_brackets(result, put_price([0.25, 0.5, 0.75, 1]))


@pytest.mark.parametrize("dates", [[0.1, 0.15, 0.7, 1], [0, 0.3, 0.6]])
@pytest.mark.parametrize("method", ["regression_dual", "andersen_broadie"])
def test_uneven_dates_with_several_steps_between(method, dates):
    assert_brackets(solve(method, put(dates), **SMALL, steps=3), put_price(dates), widest=0.05)


def test_exercise_at_once_is_exact():
    result, warnings = tightened(put([0, 0.5, 1], spot=20), 0.01)
    assert (result.low, result.high) == pytest.approx((20, 20))
    assert not [*warnings, *result.warnings]


@pytest.mark.parametrize("method", ["regression_dual", "andersen_broadie"])
def test_a_source_and_a_payoff_that_can_be_negative(method):
    """With dX = dW and the source −X², a step of length h from x costs x²h + h²/2."""
    problem = sde(["dX = dW"], {"X": 0.5}, "-X", source="-X^2", exercise=[0.5, 1])
    price = by_quadrature(
        [0.5, 1], np.negative, lambda x, h: (x, h), 0.5, 8, reward=lambda x, h: -(x * x * h + h * h / 2)
    )
    assert_brackets(solve(method, problem, **SMALL, steps=4), price, widest=0.05)


def test_a_discount_that_depends_on_the_state_is_carried():
    """The rate is a state that does not move, so the price is the plain put's."""
    equations = ["dS = R*S*dt + 0.2*S*dW", "dR = 0*dt"]
    problem = sde(equations, {"S": 36, "R": 0.06}, "max(40 - S, 0)", discount="R", exercise=4)
    result = solve("andersen_broadie", problem, 0.02, value_paths=2048)
    assert_brackets(result, put_price([0.25, 0.5, 0.75, 1]), widest=0.03)


def test_correlated_assets_whose_geometric_mean_is_one_asset():
    """√(S₁S₂) is geometric, with the put's volatility and drift."""
    equations = ["dS[i] = 0.065*S[i]*dt + sqrt(0.05)*S[i]*dW[i] for i in 1..2"]
    payoff = "max(40 - sqrt(S[1]*S[2]), 0)"
    problem = sde(equations, {"S": [48, 27]}, payoff, correlation=0.6, discount=0.06, exercise=4)
    assert_brackets(tightened(problem, 0.01)[0], put_price([0.25, 0.5, 0.75, 1]), widest=0.02)


def test_averaging_dates_between_exercise_dates():
    """With no drift, a sum of values still to come only grows: the price is the mean of the last."""
    problem = sde(["dS = 0.2*S*dW"], {"S": 10}, "average(S, 6)", exercise=[0.4, 1])
    assert_brackets(solve("andersen_broadie", problem, **SMALL), 10, widest=0.01)


def test_a_payoff_that_is_not_defined_at_time_zero():
    asian = sde(["dX = dW"], {"X": 0}, "max(average(X, 2) * T/t, 0)", exercise=2)
    # At the first date the mean is X, and at the second it is X plus half a step.
    x, spread = np.linspace(-6, 6, 2001), math.sqrt(1 / 8)
    normal = NormalDist()
    waiting = np.array([y * normal.cdf(y / spread) + spread * normal.pdf(y / spread) for y in x])
    assert_brackets(tightened(asian, 0.002)[0], np.average(waiting, weights=np.exp(-(x**2))), widest=0.004)


def test_steps_are_chosen_so_that_the_bias_is_small():
    """One Euler step between these dates is off by several ε."""
    price, epsilon = put_price([0.5, 1]), 0.004
    sizes = {"training_paths": 4096}
    coarse = solve("longstaff_schwartz", put(2), epsilon, steps=1, **sizes)
    assert abs(coarse.estimate - price) > 5 * epsilon
    assert "bias is not measured" in coarse.warnings[0]
    result = solve("longstaff_schwartz", put(2), epsilon, **sizes)
    assert result.settings["steps"] > 1
    assert result.bias <= epsilon / 2
    assert within(result, price, slack=result.bias)


@pytest.mark.parametrize("method", DUALS)
def test_sizes_left_out_reach_the_accuracy(method):
    result = solve(method, put(), 0.03, scheme="exact")
    assert result.stderr <= 0.03
    assert_brackets(result, put_price([0.25, 0.5, 0.75, 1]), widest=0.08)


@pytest.mark.parametrize(("name", "epsilon"), [("bermudan_put", 0.01), ("max_call", 0.01)])
def test_tighten_reaches_a_half_width_of_two_epsilon(name, epsilon):
    reports = []
    result, warnings = tightened(shipped(name), epsilon, reports.append)
    assert_brackets(result, reference(name))
    assert result.high - result.low <= 4 * epsilon
    assert (result.method, result.settings["scheme"], warnings) == ("andersen_broadie", "exact", [])
    assert "exact scheme" in result.details["reason"][0]
    assert any(report.so_far and report.so_far.low < report.so_far.high for report in reports)


def test_tighten_says_when_the_gap_stops_it(monkeypatch):
    monkeypatch.setattr(training, "_TRAINING_BUDGET", 0)
    result, warnings = tightened(shipped("max_call_5d"), 0.01)
    assert result.low < 26.174 and result.high > 26.138  # Becker, Cheridito and Jentzen's interval
    assert "the duality gap of" in warnings[0]
