"""Rare events against closed forms: detection, modes that are easy to miss, both methods, and warnings."""

import math

import numpy as np
import pytest
from known_answers import assert_promise_kept, outcomes
from scipy.integrate import quad
from scipy.stats import ncx2, norm, poisson
from support import sde, shipped, solve
from test_conformance import Copying

import vrcli
from vrcli.errors import ConfigError
from vrcli.estimators import Run
from vrcli.estimators.auto.rare_events import rare_event_sample
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import ProblemSpec, build_problem
from vrcli.rare.resampling import resampled
from vrcli.simulation import tally, workers

tail = norm.sf


def line(payoff, start=0, **keys):
    return sde(["dX = dW"], {"X": start}, payoff, **keys)


def plane(payoff):
    return sde(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, payoff)


def over_y(probability):
    return quad(lambda y: norm.pdf(y) * probability(y), -8, 9, epsabs=0, points=[0, 5, 5.3], limit=200)[0]


def assert_right(result, value, epsilon):
    assert abs(result.estimate - value) < 4 * result.stderr + (result.bias or 0)
    assert 0 < result.stderr <= epsilon


def relative(method, problem, share, **resources):
    return methods()[method]().execute(Run(problem, share, Stream("relative"), relative=share, **resources))


def test_the_hard_cases_meet_their_epsilon():
    found = []
    for name, seeds in {"basket_crash": 2, "heston_far_put": 3}.items():
        found += outcomes(f"hard/{name}", seeds)
    for name in ("either_tail", "well_at_the_end", "well_crossing"):
        found += outcomes(f"hard/{name}", seeds=1, loosened=2)
    assert_promise_kept(found)
    assert not any(each.warnings for each in found)


JUMP = {"rate": 1e-6, "set": {"X": "X + normal(6, 1)"}}
CLOSED_FORMS = {
    "one in 1e12": (line("X > 7"), tail(7)),
    "unequal tails": (line("X > 5 or X < -5.4"), tail(5) + tail(5.4)),
    "three modes": (plane("X > 6 or X < -6.2 or Y > 6.2"), tail(6) + 2 * tail(6.2)),
    "two modes of one margin": (plane("X*Y > 15"), 2 * over_y(lambda y: tail(15 / y) if y > 0 else 0)),
    "a mode that the margin hides": (
        plane("X + exp(5*(Y - 5)) > 5.5"),
        over_y(lambda y: tail(5.5 - math.exp(5 * (y - 5)))),
    ),
    "a circle of modes": (plane("X^2 + Y^2 > 40"), math.exp(-20)),
    "an integral": (line("integral(X) > 3.5"), tail(3.5 * math.sqrt(3))),
    "a random start": (line("X > 12", start="normal(0, 2)"), tail(12 / math.sqrt(5))),
    "draws on dates": (
        line("X > 11", events=[{"every": 0.25, "set": {"X": "X + normal(0, 1)"}}]),
        tail(11 / math.sqrt(5)),
    ),
    "one rare jump": (
        line("X > 6", events=[JUMP]),
        sum(poisson.pmf(n, 1e-6) * tail((6 - 6 * n) / math.sqrt(1 + n)) for n in range(3)),
    ),
    "a stop at a level": (line("stopped", events=[{"when": "X >= 5", "stop": True}]), 2 * tail(5)),
    "a narrow window": (line("X > 5 or -4.001 < X < -4"), tail(5) + tail(4) - tail(4.001)),
    "a rare term of a sum": (line("X + 1e9*(X > 6)"), 1e9 * tail(6)),
    "a rare term of two conditions": (plane("1 + X + 1e9*(X > 4)*(Y > 4)"), 1 + 1e9 * tail(4) ** 2),
    "a rare branch": (plane("where(Y > 6, 1e9, X + 1)"), 1 + 1e9 * tail(6)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_auto_finds_every_mode(name):
    problem, value = CLOSED_FORMS[name]
    result = solve("auto", problem, 0.02 * value)
    assert_right(result, value, 0.02 * value)
    assert not result.warnings


def test_the_search_grid_is_refined_until_its_steps_can_reach_the_event():
    problem = sde(["dr = 2*(0.1 - r) dt + 0.25*sqrt(r) dW"], {"r": 0.1}, "r < 0.002", horizon=2)
    scale = 0.25**2 * (1 - math.exp(-4)) / 8
    value = ncx2.cdf(0.002 / scale, 0.8 / 0.25**2, 0.1 * math.exp(-4) / scale)
    assert_right(solve("auto", problem, 0.1 * value), value, 0.1 * value)


@pytest.mark.parametrize(
    ("payoff", "warning"),
    [
        ("X > 5 or floor(Y/5) > 0.5", "no search reached the paths on which floor"),
        ("X > 7 or 4 < Y < 4.00000001", "splitting seldom reaches the event where"),
    ],
)
def test_a_branch_that_cannot_be_sampled_draws_a_warning(payoff, warning):
    assert warning in " ".join(relative("auto", plane(payoff), 0.2).warnings)


@pytest.mark.parametrize("payoff", ["X > 5 or Y > 12", "X > 5 or (Y > 2 and Y < 1)", "X + 1e3*(Y > 9)"])
def test_a_negligible_branch_draws_no_warning(payoff):
    assert not relative("auto", plane(payoff), 0.1).warnings


def test_derivatives_after_splitting_draw_a_warning():
    result = relative("multilevel_splitting", line("X > 4", wrt=["X"]), 0.1)
    assert "sampled without splitting" in " ".join(result.warnings)


def test_the_complement_of_a_rare_event_keeps_its_digits():
    assert_right(solve("auto", line("X < 6"), 1e-11), 1 - tail(6), 1e-11)


def test_each_output_meets_a_relative_error():
    payoffs = {"up": "X > 5", "down": "max(-6 - X, 0)", "call": "max(X, 0)"}
    values = {"up": tail(5), "down": norm.pdf(6) - 6 * tail(6), "call": norm.pdf(0)}
    values["ratio"] = values["down"] / values["up"]
    result = relative("auto", line(payoffs, statistics={"ratio": "down/up"}), 0.01)
    for name, value in values.items():
        assert_right(result.outputs[name], value, 0.0105 * value)


@pytest.mark.parametrize("method", ["importance_sampling", "multilevel_splitting"])
def test_a_named_method_is_right_and_workers_change_nothing(method, monkeypatch):
    monkeypatch.setattr(tally, "BLOCK_COST", 1e5)
    monkeypatch.setattr(workers, "_WORTH_SPREADING", 1)
    problem, value = line("X > 4 or X < -4.2"), tail(4) + tail(4.2)
    alone, spread = (relative(method, problem, 0.02, workers=pool) for pool in (None, Copying()))
    assert_right(alone, value, 0.021 * value)
    assert alone.settings["rare_event"] == method
    assert (alone.estimate, alone.stderr) == (spread.estimate, spread.stderr)


def test_splitting_counts_jumps_and_says_what_it_may_miss():
    problem, value = (
        sde([], {"N": 0}, "N > 16", events=[{"rate": 5, "set": {"N": "N + 1"}}]),
        poisson.sf(16, 5),
    )
    result = solve("multilevel_splitting", problem, 0.1 * value)
    assert_right(result, value, 0.1 * value)
    assert "one extreme jump or draw" in result.warnings[0]


def test_splitting_warns_where_the_margin_is_no_guide():
    # Nothing tells the paths apart until the date has come, and then it is too late.
    result = solve("multilevel_splitting", line("X(0.5) > 4"), 1e-9)
    assert "less of the rare event than an independent search" in " ".join(result.warnings)


def test_an_impossible_output_is_no_confident_zero():
    result = relative("auto", line({"rare": "X > 5", "never": "X^2 < -1"}), 0.02)
    assert_right(result, tail(5), 0.021 * tail(5))
    assert result.outputs["never"].estimate == 0 < result.outputs["never"].stderr
    assert "same value of never" in result.warnings[0]


def test_a_plan_moves_with_the_parameters():
    config = {
        "parameters": {"K": 5.0, "r": 0.0},
        "sde": {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": 1},
        "payoff": "X < K",
        "discount": "r",
    }
    answer = vrcli.load(config).plan(3e-9, workers=1, quiet=True).run({"K": 5.2, "r": 0.1})
    assert answer.settings["rare_event"] == "importance_sampling"
    assert_right(answer, math.exp(-0.1) * (1 - tail(5.2)), 3e-9)


def test_an_ordinary_problem_pays_for_a_few_hundred_paths():
    problem, meter = shipped("rare_digital", {"K": 100}), Meter()
    run = Run(problem, 1e-3, Stream("ordinary"))
    assert rare_event_sample(run, methods()["auto"]()._candidates(problem), None, 1) is None
    assert 0 < meter.cost < 1e6


def test_what_the_methods_lack_is_refused_by_name():
    with pytest.raises(ConfigError, match="Gaussian increments"):
        solve("importance_sampling", line("X > 5"), 1e-8, scheme="weak_euler")
    block = {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": "inf"}
    endless = build_problem(
        ProblemSpec(sde=block, payoff="X > 0", events=[{"when": "X^2 >= 1", "stop": True}])
    )
    with pytest.raises(ConfigError, match="horizon: inf"):
        solve("multilevel_splitting", endless, 0.01)


def test_resampling_keeps_each_bin_its_weight_and_each_path_its_mean():
    generator = np.random.default_rng(0)
    labels, weights = generator.integers(0, 3, (1, 16)).astype(np.int16), generator.exponential(size=16)
    offsets, inherited = (np.arange(500) + 0.5) / 500, np.zeros(16)
    for offset in offsets:
        parents, new = resampled(labels, weights, np.array([0.0, 1.0, 9.0]), np.array([offset]))
        assert np.bincount(labels[0, parents], new) == pytest.approx(np.bincount(labels[0], weights))
        inherited += np.bincount(parents, new, 16) / len(offsets)
    assert inherited == pytest.approx(weights, abs=2 * weights.sum() / len(offsets))


def test_splitting_takes_a_start_that_is_the_only_noise():
    decay = sde(["dX = -X dt"], {"X": "normal(0, 1)"}, "X > 1")
    assert_right(solve("multilevel_splitting", decay, 3e-4), norm.sf(math.e), 3e-4)


def test_a_boundary_that_stops_most_paths_is_no_missed_route():
    """By reflection, Brownian motion from 1 has touched 0 by time t with probability 2Φ(−1/√t)."""
    payoffs = {"early": "stopped*(t <= 0.1)", "late": "stopped"}
    problem = sde(["dX = dW"], {"X": 1}, payoffs, events=[{"when": "X <= 0", "stop": True}])
    result = solve("auto", problem, 0.01)
    assert not result.warnings and "rare_event" in result.settings
    assert_right(result, 2 * tail(0.1**-0.5), 0.01)
