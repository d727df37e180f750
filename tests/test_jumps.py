"""Events with a `rate`, against closed forms."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from known_answers import assert_promise_kept, outcomes
from scipy import stats
from scipy.linalg import expm
from support import chain_of, reference, solve, within

import vrcli
from vrcli import limits
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.errors import ConfigError, RunError
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import ProblemSpec, build_problem
from vrcli.simulation.chain import Chain
from vrcli.simulation.grid import TimeGrid
from vrcli.smoothing import smoothed_for_speed


def jumping(events, initial, payoff=None, equations=None, horizon=1, **keys):
    sde = {"initial": initial, "horizon": horizon} | ({"equations": equations} if equations else {})
    return build_problem(ProblemSpec(sde=sde, events=events, payoff=payoff, **keys))


def assert_right(result, epsilon, **values):
    for name, value in values.items():
        assert abs(result.outputs[name].estimate - value) <= 3.5 * epsilon, name


def counter(rate, **keys):
    return jumping([{"rate": rate, "set": {"N": "N + 1"}}], {"N": 0}, "N", **keys)


def merton_series(r, sigma, rate, mean, sd):
    """The call at the money over one year, as a Poisson mixture of Black–Scholes prices."""
    counts = np.arange(40)
    spread = np.sqrt(sigma**2 + counts * sd**2)
    growth = r - rate * math.expm1(mean + sd**2 / 2) + counts * (mean + sd**2 / 2)
    d = growth / spread + spread / 2
    prices = 100 * (np.exp(growth) * stats.norm.cdf(d) - stats.norm.cdf(d - spread))
    return math.exp(-r) * float(stats.poisson.pmf(counts, rate) @ prices)


def test_the_cases_meet_their_epsilon():
    loosened = {"merton": 3, "bates": 5, "kou_barrier": 3, "birth_death": 8}
    assert_promise_kept(
        [each for name, by in loosened.items() for each in outcomes(f"events/{name}", 2, loosened=by)]
    )


def test_the_shipped_reference_is_mertons_series():
    assert reference("jump_diffusion") == pytest.approx(merton_series(0.05, 0.2, 1, -0.1, 0.15), abs=1e-7)


@pytest.mark.parametrize("rate", [0.5, 6, 300])
def test_counts_are_poisson_however_many_fall_in_a_step(rate):
    chain = chain_of(counter(rate), "exact", 2)
    (counts,) = chain(chain.draw(Stream("counts"), 0, 32768))
    edges = np.unique(stats.poisson.ppf(np.linspace(0.05, 0.95, 10), rate))
    expected = np.diff([0, *stats.poisson.cdf(edges, rate), 1]) * len(counts)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, counts)), expected).pvalue > 1e-3


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_compound_poisson_moments_with_two_clocks(sampling):
    events = [
        {"rate": 3, "set": {"X": "X + exponential(2)"}},
        {"rate": 5, "set": {"X": "X - uniform(0, 1)"}},
    ]
    problem = jumping(events, {"X": 0}, {"first": "X", "second": "(X - 3.5)^2"})
    outputs = solve("smc", problem, scheme="exact", paths=1 << 16, sampling=sampling).outputs
    assert within(outputs["first"], 3 * 2 - 5 / 2)
    assert within(outputs["second"], 3 * 8 + 5 / 3)


@pytest.mark.parametrize(("rate", "mean"), [("3*t^2", 1), ("2 + sin(7*t)", 2 + (1 - math.cos(7)) / 7)])
def test_a_rate_that_varies_in_time(rate, mean):
    assert_right(solve("auto", counter(rate), 0.003), 0.003, value=mean)


def test_a_rate_that_switches_in_time_is_exact():
    result = solve("auto", counter("10*(0.31 <= t < 0.33)"), 0.001)
    assert result.bias == 0 and within(result, 0.2)


@pytest.mark.parametrize("method", ["auto", "mlmc", "smc"])
def test_hawkes_mean_count(method):
    events = [{"rate": "y", "set": {"y": "y + 1.5", "N": "N + 1"}}]
    problem = jumping(events, {"y": 1, "N": 0}, "N", ["dy = 3*(1 - y) dt"], horizon=2)
    assert_right(solve(method, problem, 0.02), 0.02, value=4 - (1 - math.exp(-3)) / 1.5)


def test_default_with_a_square_root_intensity_is_a_bond_price():
    events = [{"rate": "y", "stop": True}]
    problem = jumping(
        events, {"y": 0.3}, "1 - stopped", ["dy = 0.8*(0.5 - y) dt + 0.6*sqrt(y) dW"], horizon=2
    )
    root = math.sqrt(0.8**2 + 2 * 0.6**2)
    denominator = (root + 0.8) * math.expm1(2 * root) + 2 * root
    scale = (2 * root * math.exp(root + 0.8) / denominator) ** (2 * 0.8 * 0.5 / 0.6**2)
    survival = scale * math.exp(-0.3 * 2 * math.expm1(2 * root) / denominator)
    assert_right(solve("auto", problem, 0.001), 0.001, value=survival)


def test_a_payment_at_default_is_discounted_from_that_moment():
    problem = jumping([{"rate": 0.7, "pay": 1, "stop": True}], {"X": 0}, None, ["dX = dW"], 3, discount=0.4)
    result = solve("auto", problem, 2e-4)
    assert result.bias == 0 and within(result, 0.7 / 1.1 * -math.expm1(-3.3))


def test_a_rate_that_jumps_with_a_diffusion_counts_its_occupation_time():
    events = [{"rate": "4*(X > 0)", "set": {"N": "N + 1"}}]
    assert_right(solve("auto", jumping(events, {"X": 0, "N": 0}, "N", ["dX = dW"]), 0.02), 0.02, value=2)


def test_when_thins_the_clock():
    events = [{"rate": 4, "when": "X > 0 and uniform(0, 1) < 0.25", "set": {"N": "N + 1"}}]
    result = solve("auto", jumping(events, {"X": 0, "N": 0}, "N", ["dX = dW"]), 0.002)
    assert_right(result, 0.002, value=0.5)


def test_two_species_match_the_master_equation():
    events = [
        {"rate": "0.3*A*(A - 1)", "set": {"A": "A - 2", "B": "B + 1"}},
        {"rate": "2*B", "set": {"A": "A + 2", "B": "B - 1"}},
    ]
    dimers = np.arange(6)
    generator = np.diag((0.3 * (10 - 2 * dimers) * (9 - 2 * dimers))[:-1], 1) + np.diag(2.0 * dimers[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    early, late = (expm(generator * time)[0] @ dimers for time in (0.1, 1))
    result = solve("auto", jumping(events, {"A": 10, "B": 0}, {"early": "B(0.1)", "late": "B"}), 0.004)
    assert result.bias == 0
    assert_right(result, 0.004, early=early, late=late)


def test_dated_events_and_integrals_are_exact_in_a_pure_jump_model():
    events = [{"rate": 2, "set": {"N": "N + 1"}}, {"at": 0.5, "set": {"N": 0}}]
    result = solve("auto", jumping(events, {"N": 0}, {"last": "N", "area": "integral(N)"}), 0.002)
    assert result.outputs["area"].bias == 0
    assert_right(result, 0.002, last=1, area=0.5)


def test_a_condition_is_tested_after_a_jump_and_sees_the_overshoot():
    events = [{"rate": 50, "set": {"X": "X + exponential(0.5)"}}, {"when": "X >= 2", "stop": True}]
    result = solve("auto", jumping(events, {"X": 0}, {"level": "X", "time": "t"}), 0.002)
    assert_right(result, 0.002, level=2.5)
    assert within(result.outputs["time"], 5 / 50)


def test_a_running_maximum_sees_both_sides_of_a_jump():
    # A ramp that is reset at rate 1 stays under 1/2 only if no gap between the resets is longer.
    events = [{"rate": 1, "set": {"X": 0}}]
    problem = jumping(events, {"X": 0}, "running_max(X) > 0.5", ["dX = dt"])
    assert_right(solve("auto", problem, 0.001), 0.001, value=1.5 * math.exp(-0.5))


def test_the_minimum_of_a_random_walk_is_exact_without_a_bridge():
    # By Spitzer's identity, the minimum of n Gaussian steps has the mean −Σ 1/√(2πk).
    minima = -np.cumsum(1 / np.sqrt(2 * np.pi * np.arange(1, 40)))
    problem = jumping([{"rate": 3, "set": {"X": "X + normal(0, 1)"}}], {"X": 0}, "running_min(X)")
    result = solve("smc", problem, 0.01)
    assert not result.warnings and within(result, stats.poisson.pmf(np.arange(1, 40), 3) @ minima)


def test_resetting_gives_a_passage_a_finite_mean():
    # Evans and Majumdar's (e^√(2r) − 1)/r, at the rate r = 1.
    events = [{"rate": 1, "set": {"X": 0}}, {"when": "X >= 1", "stop": True}]
    problem = jumping(events, {"X": 0}, "t", ["dX = dW"], horizon="inf")
    assert_right(solve("auto", problem, 0.03), 0.03, value=math.expm1(math.sqrt(2)))


def test_mean_reversion_with_jumps():
    events = [{"rate": 2, "set": {"X": "X + normal(1, 1)"}}]
    problem = jumping(events, {"X": 0}, None, ["dX = -X dt + dW"], statistics={"m": "mean(X)", "v": "var(X)"})
    assert_right(solve("auto", problem, 0.01), 0.01, m=-2 * math.expm1(-1), v=-2.5 * math.expm1(-2))


def bates(after, rate=1.5, **keys):
    equations = ["dS = 0.1*S dt + sqrt(v)*S dW1", "dv = 2*(0.09 - v) dt + 0.3*sqrt(v) dW2"]
    sde = {"equations": equations, "initial": {"S": 1, "v": 0.04}, "horizon": 1, "correlation": -0.5}
    events = [{"rate": rate, "set": after}]
    return build_problem(ProblemSpec(sde=sde, events=events, payoff="max(S - 1, 0)", **keys))


@pytest.mark.parametrize(
    ("after", "rate", "kinds"),
    [
        ({"S": "S*exp(normal(-0.1, 0.2))"}, 1.5, ("known_means", "conditioning")),
        ({"S": "0.8*S", "v": "v + exponential(0.05)"}, 1.5, ("known_means", "conditioning")),
        ({"S": "S*exp(normal(-0.1, 0.2))"}, "20*v", ("conditioning",)),
        ({"S": "S*uniform(-1, 2)"}, 1.5, ("conditioning",)),
        ({"S": "1.1"}, 1.5, ("known_means", "conditioning")),
        ({"S": "0.8*S"}, "2/(1 + S)", ()),
        ({"S": "S + 0.2"}, 1.5, ()),
    ],
)
def test_smoothing_under_jumps_keeps_the_mean_of_the_grid(after, rate, kinds):
    problem = bates(after, rate)
    plain = chain_of(problem, "squared_gaussian", 4)
    dynamics = smoothed_for_speed(problem, plain.dynamics)
    assert dynamics.smoothing == kinds
    if kinds:
        smooth = Chain(problem, replace(dynamics, values=(*dynamics.values, *dynamics.controls)), plain.times)
        (before,), (after, *controls) = (c(c.draw(Stream("smooth"), 0, 1 << 17)) for c in (plain, smooth))
        assert after.var() < before.var()
        assert abs(after.mean() - before.mean()) < 3.5 * math.sqrt((after.var() + before.var()) / len(after))
        assert all(abs(control.mean()) < 3.5 * stats.sem(control) for control in controls)


def test_grids_share_their_jumps():
    events = [{"rate": 9, "set": {"S": "S*exp(normal(0, 0.1))"}}]
    problem = jumping(events, {"S": 1}, "S", ["dS = 0.2*S dW"])
    hierarchy = GridHierarchy(problem, chain_of(problem, "exact", 1).dynamics, TimeGrid.of(problem, 3))
    coupled = pickle.loads(pickle.dumps(hierarchy.correction(2)))
    correction, fine = coupled(coupled.layout.draw(Stream("levels"), 0, 256))
    assert fine.std() > 0.2 and abs(correction).max() < 1e-6


def test_a_path_does_not_depend_on_its_neighbours_or_on_being_recorded():
    events = [{"rate": "3 + X^2", "set": {"X": "X/2 + normal(0, 1)"}}]
    chain = chain_of(jumping(events, {"X": 0}, "X", ["dX = -X dt + dW"]), "euler", 5)
    noise = chain.draw(Stream("lanes"), 0, 64)
    values = chain(noise)
    np.testing.assert_array_equal(chain([tile[..., 5:12] for tile in noise]), values[:, 5:12])
    np.testing.assert_array_equal(chain.record(noise)[-1, :1], values)


def test_cost_is_linear_in_the_jumps_and_memory_is_constant():
    costs, floats = [], set()
    for rate in (300, 3000):
        chain, meter = chain_of(counter(rate), "exact", 1), Meter()
        chain(chain.draw(Stream("cost"), 0, 64))
        costs.append(meter.cost)
        floats.add(chain.floats_per_path)
    assert 8 < costs[1] / costs[0] < 11 and len(floats) == 1


def test_exercise_with_jumps():
    # Without dividends a call is never worth exercising early.
    events = [{"rate": 1, "set": {"S": "S*exp(normal(-0.1, 0.15))"}}]
    equation = "dS = (0.05 - (exp(-0.1 + 0.15^2/2) - 1))*S dt + 0.2*S dW"
    problem = jumping(events, {"S": 100}, "max(S - 100, 0)", [equation], discount=0.05, exercise=3)
    result, value = solve("auto", problem, 0.1), merton_series(0.05, 0.2, 1, -0.1, 0.15)
    assert result.low - 0.1 <= value <= result.high + 0.1 and result.high - result.low < 0.6


@pytest.mark.parametrize(
    ("rate", "words"),
    [("2.5 - N", "negative"), ("1 - 3*t", "negative"), ("sqrt(1.5 - N)", "not a real"), ("3^N", "explodes")],
)
def test_a_bad_rate_is_an_error_that_names_its_event(rate, words):
    with pytest.raises(RunError, match=f"events.1.rate: .*{words}"):
        solve("auto", counter(rate, horizon=5), 0.1)


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_jump_that_the_first_paths_would_miss_is_seen(method):
    problem = jumping([{"rate": 1e-5, "pay": 1e5}], {"X": 0}, "X", ["dX = dW"])
    result = solve(method, problem, 0.3, scheme="exact")
    assert result.stderr > 0.01 and within(result, 1)


def test_a_jump_too_rare_to_see_draws_a_warning():
    problem = jumping([{"rate": 1e-10, "pay": 1e10}], {"X": 0}, "X", ["dX = dW"])
    assert "event 1 fires on only about 1 path in 1e+10" in solve("auto", problem, 0.1).warnings[0]


def test_a_plan_runs_at_another_rate():
    events = [{"rate": "rate", "set": {"S": "S*exp(normal(-0.1, 0.15))"}}]
    equation = "dS = (0.05 - rate*(exp(-0.1 + 0.15^2/2) - 1))*S dt + 0.2*S dW"
    config = {
        "parameters": {"rate": 1},
        "sde": {"equations": [equation], "initial": {"S": 100}, "horizon": 1},
        "events": events,
        "payoff": "max(S - 100, 0)",
        "discount": 0.05,
    }
    answer = vrcli.load(config).plan(0.02, workers=1).run({"rate": 2})
    assert within(answer, merton_series(0.05, 0.2, 2, -0.1, 0.15))


def test_sobol_points_are_kept_for_paths_with_few_jumps():
    few, many = (solve("auto", counter(rate), 0.02 * math.sqrt(rate)) for rate in (0.5, 200))
    assert "sobol" in few.settings["sampling"] and "sobol" not in many.settings["sampling"]
    assert within(few, 0.5) and within(many, 200)


def test_regimes_switch_a_volatility():
    events = [{"rate": "2 - R", "set": {"R": "1 - R"}}]
    problem = jumping(events, {"S": 1, "R": 0}, "S^2", ["dS = where(R == 0, 0.1, 0.4)*S dW"])
    result = solve("auto", problem, 0.002)
    assert result.bias == 0 and within(result, expm(np.array([[0.01 - 2, 2], [1, 0.16 - 1]]))[0].sum())


def test_a_random_rate_gives_a_negative_binomial_count():
    problem = counter("rate", parameters={"rate": "exponential(2)"}, statistics={"spread": "var(N)"})
    assert_right(solve("auto", problem, 0.1), 0.1, value=2, spread=6)


def test_too_many_jumps_are_an_error(monkeypatch):
    monkeypatch.setattr(limits, "JUMPS", 1000)
    with pytest.raises(RunError, match="limit of 1,000 jumps"):
        solve("auto", counter(54321), 1)


def test_other_methods_are_refused_by_name():
    problem = jumping([{"rate": 1, "set": {"X": "X + 1"}}], {"X": 0}, "X", ["dX = dW"])
    with pytest.raises(ConfigError, match="refined_cv cannot take a problem with"):
        solve("refined_cv", problem, 0.1)
