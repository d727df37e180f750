"""Motion without noise looks the same on many grids: moving boundaries, rotations, clocks and kicks."""

import math

import numpy as np
import pytest
from scipy.stats import norm, poisson
from support import solve, within
from test_crossings import BROWNIAN, problem, stop

from vrcli.errors import ConfigError, RunError
from vrcli.problem.describe import describe

OSCILLATOR, AT_REST = ["dx = v dt", "dv = -x dt"], {"x": 0, "v": 1}
PULSE = "5 - 6*exp(-(({} - 3.3)/0.02)^2)"
# The pulse comes down to 0 at this time. Noise of 0.001 moves that by less than 1e-4.
PULSE_ARRIVES = 3.3 - 0.02 * math.sqrt(math.log(6 / 5))

KNOWN = {
    "season of t alone": ((BROWNIAN, {"x": 0}, 16, stop("sin(2*pi*t) >= 0.5"), "t"), 1 / 12),
    "peak of t alone": ((BROWNIAN, {"x": 0}, 16, stop("sin(7*t) >= 0.9999"), "t"), math.asin(0.9999) / 7),
    "pulse": ((["dx = 0.001 dW"], {"x": 0}, 10, stop(f"x >= {PULSE.format('t')}"), "t"), PULSE_ARRIVES),
    "pulse of a clock": (
        (["dx = 0.001 dW", "dc = dt"], {"x": 0, "c": 0}, 10, stop(f"x >= {PULSE.format('c')}"), "t"),
        PULSE_ARRIVES,
    ),
    "rotation": ((OSCILLATOR, AT_REST, 60, stop("x >= 0.99"), "t"), math.asin(0.99)),
    "whole turns": ((OSCILLATOR, AT_REST, 20 * math.pi, stop("x >= 0.999"), "t"), math.asin(0.999)),
    "maximum of a rotation": ((OSCILLATOR, AT_REST, 16 * math.pi, (), "running_max(x) >= 0.9999"), 1),
    "phase": (
        (["dc = 2*pi dt", "dx = 20*(cos(c - 1) > 0.995) dt + 0.1 dW"], {"c": 0, "x": 1}, 1, (), "x"),
        1 + 20 * math.acos(0.995) / math.pi,
    ),
    "window of a clock": (
        (["dc = dt", "dx = 1000*(0.4 < c < 0.401) dt + 0.1 dW"], {"c": 0, "x": 1}, 1, (), "x"),
        2,
    ),
    "pulse of a decay": (
        (["dc = -c dt"], {"c": 1}, 2, (), "integral(100*exp(-((c - 0.4)/0.01)^2))"),
        math.sqrt(math.pi) / 0.4 * (1 + 0.01**2 / (2 * 0.4**2)),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_grid_resolves_it(name):
    arguments, value = KNOWN[name]
    result = solve("auto", problem(*arguments), 0.01)
    assert abs(result.estimate - value) < 3 * 0.01
    assert not any("window" in warning for warning in result.warnings)


def test_a_boundary_with_seasons():
    """The reference is the survival of a density that is convolved on a lattice, with the bridge's chance."""
    h, x = 1 / 64, np.linspace(-16, 5, 841)
    kernel, mass = norm.pdf(x[:, None], x, math.sqrt(h)) * (x[1] - x[0]), np.isclose(x, 0) * 1.0
    gaps = [np.maximum(3 + 2 * math.cos(2 * math.pi * k * h) - x, 0) for k in range(65)]
    for _ in range(4):
        for k in range(64):
            near = slice(600, None)
            lost = kernel[near, near] * np.exp(-2 * np.outer(gaps[k + 1][near], gaps[k][near]) / h)
            mass, before = kernel @ mass, mass
            mass[near] -= lost @ before[near]
    seasons = problem(BROWNIAN, {"x": 0}, 4, stop("x >= 3 + 2*cos(2*pi*t)"), "stopped")
    assert abs(solve("auto", seasons, 0.01).estimate - (1 - mass.sum())) < 3.5 * 0.01


def test_an_open_horizon_sees_a_late_pulse():
    events = [{"rate": 1, "stop": True}, *stop(f"x >= {PULSE.format('t')}")]
    late = problem(["dx = 0.001 dW"], {"x": 0}, "inf", events, "max(t - 3, 0)")
    assert solve("mlmc", late, 0.005).estimate == pytest.approx(
        math.exp(-3) - math.exp(-PULSE_ARRIVES), abs=3 * 0.005
    )


def test_a_short_window_of_another_state_draws_a_warning():
    decay = problem(["dc = -c dt", "dx = 1000*(0.4 < c < 0.401) dt + dW"], {"c": 1, "x": 0}, 2, (), "x")
    assert any("c passes through a short window" in each for each in solve("auto", decay, 0.1).warnings)


@pytest.mark.parametrize(
    ("start", "kick", "when", "fires"),
    [(0, 0.1, "V >= 1", 1), (0, 0.1, "V == 1", 1), (1, -0.1, "V <= 0", 1), (0, 0.7, "V > 7", 0)],
)
def test_kicks_meet_a_level_up_to_rounding(start, kick, when, fires):
    events = [{"every": 0.1, "set": {"V": f"V + {kick}"}}, {"when": when, "pay": 1}]
    assert solve("smc", problem([], {"V": start}, 1, events), steps=1, paths=32).estimate == fires


def test_every_tenth_random_kick_fires():
    events = [{"rate": 20, "set": {"V": "V + 0.1"}}, {"when": "V >= 1", "set": {"V": 0, "n": "n + 1"}}]
    result = solve("smc", problem([], {"V": 0, "n": 0}, 1, events, "n"), steps=1, paths=20_000)
    assert within(result, poisson.sf(np.arange(9, 100, 10), 20).sum())


@pytest.mark.parametrize("method", ["smc", "mlmc"])
def test_a_step_does_not_overshoot_to_a_negative_rate(method):
    events = [{"rate": "l", "set": {"l": "l + 1", "n": "n + 1"}}]
    hawkes = problem(["dl = 2*(1 - l) dt"], {"l": 1, "n": 0}, 5, events, "n")
    assert abs(solve(method, hawkes, 0.1).estimate - (9 + math.exp(-5))) < 3.5 * 0.1


@pytest.mark.parametrize(
    ("equations", "horizon", "events", "message"),
    [
        (BROWNIAN, "inf", stop("x >= 2"), r"sde\.horizon: .* no finite mean"),
        ([], "inf", [{"rate": "x", "set": {"x": "x - 1"}}, *stop("x >= 5")], "have still not stopped"),
        (BROWNIAN, 1, [{"rate": 1, "set": {"x": "log(x)"}}], r"events\.1\.set: x is not a finite"),
        (["dx = sin(x) dW"], 1, [{"at": 0.5, "set": {"x": "sqrt(x - 1)"}}], r"events\.1\.set: x is not"),
    ],
)
def test_errors_name_their_cause(equations, horizon, events, message):
    with pytest.raises(RunError, match=message):
        solve("auto", problem(equations, {"x": 1}, horizon, events, "t + x"), 0.01)


def test_a_wall_at_a_random_level_is_refused_as_such():
    with pytest.raises(ConfigError, match="'L' is drawn for each path"):
        problem(BROWNIAN, {"x": 0}, 1, (), "x", ["x >= L"], parameters={"L": "uniform(-1, 0)"})


def test_draws_are_shown_as_they_are_written():
    events = [{"rate": 1, "set": {"x": "x - exponential(2)"}}, {"at": 1, "set": {"x": "z", "y": "y*z"}}]
    drawn = problem([], {"x": "uniform(0, 1)", "y": 1}, 1, events, "x", define={"z": "normal(0, 1)"})
    text = "\n".join(describe(drawn))
    assert "x(0) = uniform(0, 1)" in text
    assert "set x = x - 2*exponential(1)" in text
    assert "set x = draw_1, y = draw_1*y (draw_1 = normal(0, 1))" in text
