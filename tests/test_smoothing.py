import math

import numpy as np
import pytest
from known_answers import assert_promise_kept, names_in, outcomes
from scipy.integrate import solve_ivp
from scipy.special import ndtr
from support import sde, solve, within

import vrcli
from vrcli.errors import ConfigError
from vrcli.kernels.streams import Stream
from vrcli.schemes.selection import candidate_schemes
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import discretise
from vrcli.simulation.grid import TimeGrid
from vrcli.smoothing import smoothed, smoothed_for_speed
from vrcli.smoothing.characteristic import affine_asset

GBM = (["dS = 0.03*S dt + 0.3*S dW"], {"S": 100}, {})
PAIR = (["dS = 0.03*S dt + 0.3*S dW1", "dR = 0.2*R dW2"], {"S": 100, "R": 100}, {"correlation": -0.8})
HESTON = (
    ["dS = 0.03*S dt + sqrt(v)*S dW1", "dv = 2*(0.09 - v) dt + 0.9*sqrt(v) dW2"],
    {"S": 100, "v": 0.06},
    {"correlation": -0.6},
)
DATES = [0.25, 0.5, 0.75, 1]
AUTOCALL = {"at": DATES, "when": "S >= 105", "pay": "100 + 10*t", "stop": True}
DIVIDENDS = {"at": [0.3, 0.5], "set": {"S": "S - 4"}}


def problem_of(model, payoff, *events):
    equations, initial, keys = model
    return sde(equations, initial, payoff, events=list(events), discount=0.05, **keys)


def plain(problem):
    return discretise(problem.model, candidate_schemes(problem)[0].scheme, bridge=True)


def means_and_variances(problem, dynamics, paths=32768):
    chain = Chain(problem, dynamics, TimeGrid.of(problem, 8).times)
    values = chain(chain.draw(Stream(f"smoothing {dynamics.smoothing}"), 0, paths))
    return values.mean(axis=1), values.var(axis=1) / paths


SAME_MEAN = {
    "two maturities": (HESTON, "max(S(0.5) - 100, 0) + (S > 100)", [], ["conditioning"], False),
    "forward start": (HESTON, "max(S - 1.1*S(0.5), 0)", [], ["conditioning"], False),
    "two returns": (HESTON, "(S(0.75) > S(0.25)) + min(log(S/S(0.75)), 0.1)", [], ["conditioning"], False),
    "asian digital": (GBM, "average(S, 4) > 105", [], ["preintegration"], False),
    "dated barrier": (HESTON, "max(S - 100, 0)*(running_min(S, 4) > 85)", [], ["preintegration"], False),
    "asian": (HESTON, "max(average(S, 4) - 100, 0)", [], ["collapse"], False),
    "barrier and dividends": (GBM, "S*(running_min(S) > 80)", [DIVIDENDS], ["survival"], False),
    "autocall": (HESTON, "where(stopped, S*t, S > 90)", [AUTOCALL], ["collapse", "one_step"], False),
    "knock-in": (GBM, "(1 - stopped)*S*(running_min(S) < 80)", [AUTOCALL], ["survival", "one_step"], False),
    "stop in a band": (GBM, "stopped*S", [AUTOCALL | {"when": "104 < S < 115"}], ["one_step"], False),
    "worst of two": (PAIR, "0", [AUTOCALL | {"when": "min(S, R) >= 98"}], ["one_step"], False),
    "reset": (GBM, "S > 100", [{"at": 0.5, "when": "S < 90", "set": {"S": 100}}], ["one_step"], True),
}


@pytest.mark.parametrize("name", SAME_MEAN)
def test_smoothing_keeps_the_mean_on_a_grid_and_says_whether_a_jump_is_left(name):
    model, payoff, events, kinds, has_jump = SAME_MEAN[name]
    problem = problem_of(model, payoff, *events)
    dynamics = smoothed(problem, plain(problem), tuple(kinds))
    (rough, rough_variance), (smooth, variance) = (
        means_and_variances(problem, each) for each in (plain(problem), dynamics)
    )
    assert abs(rough - smooth) < 4 * np.sqrt(rough_variance + variance)
    assert dynamics.has_jump == has_jump


def test_conditioning_a_lognormal_state_is_the_closed_form():
    result = solve("smc", problem_of(GBM, "S > 110"), 1e-3, scheme="exact", smoothing="conditioning")
    assert result.estimate == pytest.approx(math.exp(-0.05) * ndtr((math.log(1 / 1.1) - 0.015) / 0.3), 1e-12)
    assert not result.warnings


def test_the_characteristic_function_solves_its_riccati_equation():
    problem, frequencies = problem_of(HESTON, "S"), np.array([0.0, 3.0, 20.0])
    p = 0.5 + 1j * frequencies

    def slopes(_, y):
        b = y[:3]
        return np.hstack([p * (p - 1) / 2 + (-0.6 * 0.9 * p - 2) * b + 0.81 * b**2 / 2, 0.18 * b])

    b, a = solve_ivp(slopes, (0, 10), np.zeros(6, complex), rtol=1e-10, atol=1e-12).y[:, -1].reshape(2, 3)
    asset = affine_asset(problem.model, problem.model.states[0], is_geometric=True)
    assert asset.exponent(problem, frequencies, 10) == pytest.approx(a + 0.06 * b, rel=1e-7)


def test_fourier_controls_cut_the_error_of_a_call_under_a_rate_curve():
    """The rate integrates to 0.05, which gives the price of the shipped Heston call."""
    equations = ["dS = 0.1*t*S dt + sqrt(v)*S dW1", "dv = 5*(0.04 - v) dt + 0.25*sqrt(v) dW2"]
    problem = sde(equations, {"S": 100, "v": 0.04}, "max(S - 100, 0)", correlation=-0.5, discount=0.05)
    kinds = ["conditioning", "fourier_controls"]
    result = solve("smc", problem, scheme="squared_gaussian", steps=16, paths=4096, smoothing=kinds)
    assert result.stderr < 1e-4
    assert within(result, 10.459672, slack=5e-5)


def test_a_strict_local_martingale_is_no_control():
    problem = sde(["dM = 0.2*M^1.5 dW"], {"M": 1}, "M", horizon=100, nonnegative=["M"])
    assert not smoothed_for_speed(problem, plain(problem)).controls


@pytest.mark.parametrize(
    ("payoff", "events", "kind"),
    [
        ("S > 100", [{"when": "S > 120", "stop": True}], "conditioning"),
        ("running_max(S) < 120", [{"rate": 1, "set": {"S": "1.1*S"}}], "survival"),
        ("running_min(S) > 80", [{"at": 1, "set": {"S": "S - 4"}}], "survival"),
        ("running_max(S)", [], "survival"),
        ("S > S(0.5) + 1", [], "conditioning"),
        ("S > max(S(0.25), S(0.5))", [], "conditioning"),
        ("S", [], "bond_control"),
        ("average(S, 4)", [AUTOCALL], "one_step"),
        ("sin(S) > 0", [], "preintegration"),
    ],
)
def test_an_unsound_kind_is_refused_by_name(payoff, events, kind):
    with pytest.raises(ConfigError, match=f"{kind} does not apply"):
        solve("smc", problem_of(GBM, payoff, *events), 0.1, scheme="exact", smoothing=kind)


def test_a_plan_is_made_anew_at_inputs_for_which_its_smoothing_was_not_proved():
    equations = ["dS = sigma*S dW"]
    config = {
        "parameters": {"sigma": 0.2},
        "sde": {"equations": equations, "initial": {"S": 1}, "horizon": 1},
    }
    plan = vrcli.load(config | {"payoff": "average(S, 4) > 1"}).plan(0.01)
    assert 0 < plan.run({"sigma": 0.25}).estimate < 0.5
    with pytest.warns(RuntimeWarning, match="smoothing was chosen"):
        plan.run({"sigma": 3})


def test_auto_keeps_its_promise_on_smoothed_problems():
    loosened = {"asian_digital": 1, "corridor": 1, "daily_barrier": 8, "three_halves_call": 2}
    loosened |= dict.fromkeys(["heston_andersen", "heston_broadie_kaya", "heston_digital"], 4)
    found = [outcomes(f"hard/{name}", seeds=4, loosened=factor) for name, factor in loosened.items()]
    assert_promise_kept([outcome for case in found for outcome in case])


@pytest.mark.parametrize("name", names_in("volatility"))
def test_auto_keeps_its_promise_on_square_root_factors(name):
    assert_promise_kept(outcomes(name, seeds=4))


def test_a_plan_under_fourier_controls_keeps_its_least_bias_and_its_factor_resolved():
    equations = ["dS = sqrt(v)*S dW1", "dv = kappa*(0.04 - v) dt + xi*sqrt(v) dW2"]
    block = {"equations": equations, "initial": {"S": 100, "v": 0.04}, "horizon": 1, "correlation": -0.5}
    config = {"parameters": {"kappa": 5, "xi": 0.5}, "sde": block, "payoff": "max(S - 100, 0)"}
    plan = vrcli.load(config).plan(0.01)
    assert plan.run({"xi": 0.1}).bias >= 0.01 / 4
    with pytest.warns(RuntimeWarning, match="a factor varies faster"):
        plan.run({"kappa": 200})


def test_a_sabr_forward_is_a_control_only_below_an_exponent_of_one():
    def sabr(beta):
        equations = ["dF = 0.03*F dt + a*F^beta dW1", "da = 0.5*a dW2"]
        return sde(equations, {"F": 1, "a": 0.4}, "F", correlation=0.3, parameters={"beta": beta})

    options = {"scheme": "quadratic_exponential", "steps": 4, "paths": 32768}
    assert within(solve("smc", sabr(0.7), **options), math.exp(0.03))
    controlled = solve("smc", sabr(0.7), smoothing=["known_means"], **options)
    assert controlled.estimate == pytest.approx(math.exp(0.03), rel=1e-10)
    with pytest.raises(ConfigError, match="known_means does not apply"):
        solve("smc", sabr(1), smoothing=["known_means"], **options)
