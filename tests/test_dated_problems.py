"""Dates and switching times are on every grid, and nothing short in time is stepped over in silence."""

import math

import numpy as np
import pytest
from known_answers import assert_promise_kept, names_in, outcomes
from support import chain_of, sde, solve, within

from vrcli.errors import ConfigError
from vrcli.estimators import Run
from vrcli.kernels.streams import Stream
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampling import SAMPLINGS

NOISE = "0.01*sqrt(1 + X^2) dW"
PULSES = {
    "window": ("1000*(0.7 < t <= 0.701)", 1),
    "train": ("1000*(t % 0.25 < 0.001)", 4),
    "gaussian": ("1e5*exp(-((t - 0.37)*1e5)^2)", math.sqrt(math.pi)),
    "hat": ("1e4*max(1 - 1e4*abs(t - 0.6), 0)", 1),
    "season": ("2*sin(64*pi*t)^2", 1),
}


def test_the_cases_meet_their_epsilon():
    slow = {"dates/hull_white"}
    found = {name: outcomes(name, 1 if name in slow else 4) for name in names_in("dates")}
    assert {name: each.error for name, runs in found.items() for each in runs if abs(each.error) > 3.5} == {}
    assert_promise_kept([each for runs in found.values() for each in runs])


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto"])
def test_a_coefficient_that_jumps_in_the_state_gets_its_slow_bias_measured(method):
    assert_promise_kept(outcomes("dates/frozen_at_the_bound", 10, method, loosened=5))


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize(
    ("method", "scheme"), [("smc", "euler"), ("smc", "weak_taylor2"), ("mlmc", "milstein"), ("auto", None)]
)
def test_a_short_feature_is_resolved(method, scheme, pulse):
    drift, value = PULSES[pulse]
    result = solve(method, sde([f"dX = {drift} dt + {NOISE}"], {"X": 0}, "X"), 0.005, scheme=scheme)
    assert abs(result.estimate - value) < 3 * 0.005
    assert not result.warnings


@pytest.mark.parametrize("pulse", PULSES)
def test_a_short_feature_is_resolved_between_exercise_dates(pulse):
    drift, value = PULSES[pulse]
    problem = sde([f"dX = {drift} dt + {NOISE}"], {"X": 0}, "X", exercise=[0.2, 1])
    assert abs(solve("longstaff_schwartz", problem, 0.02).estimate - value) < 3 * 0.02


def test_given_steps_that_miss_a_smooth_pulse_draw_a_warning():
    problem = sde([f"dX = {PULSES['gaussian'][0]} dt + {NOISE}"], {"X": 0}, "X")
    assert "t = 0.3" in solve("smc", problem, steps=10, paths=64).warnings[0]


def test_a_plugins_uniform_grid_that_misses_a_window_draws_a_warning():
    problem = sde([f"dX = {PULSES['window'][0]} dt + {NOISE}"], {"X": 0}, "X")
    run = Run(problem, None, Stream("plugin"))
    run.average(chain_of(problem, "euler", 8), 64, SAMPLINGS["random"])
    assert "switch at t = 0.7" in run.warnings[0]


def test_an_instant_in_a_coefficient_draws_a_warning_with_the_event():
    result = solve("smc", sde(["dX = (t == 0.5) dt + dW"], {"X": 0}, "X"), steps=4, paths=64)
    assert "events" in result.warnings[0]


def test_steps_are_shared_out_by_length_and_rounded_up():
    problem = sde(["dX = (t < 0.55) dt + dW"], {"X": 0}, "X(0.1) + X")
    grid = TimeGrid.of(problem, 10)
    assert (grid.nodes.tolist(), grid.counts.tolist()) == ([0, 0.1, 0.55, 1], [1, 5, 5])
    np.testing.assert_allclose(grid.refined(3).times[::3], grid.times, atol=1e-15)


def test_a_uniform_chain_stays_uniform_or_refuses():
    chain = chain_of(sde(["dX = dW"], {"X": 0}, "X(0.3)"), "euler", 12)
    np.testing.assert_allclose(chain.times, np.linspace(0, 1, 21))
    with pytest.raises(ConfigError, match="equal steps"):
        chain_of(sde(["dX = dW"], {"X": 0}, "X(1/pi) + X(1/sqrt(2))"), "euler", 12)


@pytest.mark.parametrize(
    "scheme", ["euler", "milstein", "weak_euler", "weak_taylor2", "gaussian_taylor2", "exact"]
)
def test_values_on_dates_under_each_scheme(scheme):
    payoff = "X(0.2)*X(1/sqrt(2)) + average(X, [0, 0.15, 0.9]) + running_min(t, [0.4, 0.6])"
    result = solve("smc", sde(["dX = dt + dW"], {"X": 0}, payoff), scheme=scheme, steps=3, paths=40_000)
    assert within(result, 0.2 + 0.2 / math.sqrt(2) + 0.35 + 0.4)


def test_auto_keeps_its_options_with_exercise():
    problem = sde(["dS = 0.2*S dW"], {"S": 100}, "max(running_max(S) - 110, 0)", exercise=2)
    settings = solve("auto", problem, 1.0, scheme="milstein", sampling="antithetic", bridge=False).settings
    assert (settings["scheme"], settings["sampling"], settings["bridge"]) == ("milstein", "antithetic", False)
