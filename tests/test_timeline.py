"""The times that a grid needs, against switching times and integrals known in closed form."""

import math
import pickle

import numpy as np
import pytest
from support import sde

from vrcli.errors import ConfigError
from vrcli.kernels import compile_kernel
from vrcli.problem.timeline import hold_switches, timeline_of
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import PERIOD_TIME, TIME


def coefficient(text, horizon=1):
    """The problem with this drift, and its timeline."""
    parameters = {"h": "1/60", "tiny": 1e-20, "third": "1 - 2/3"}
    problem = sde([f"dY = ({text}) * dt", "dX = dW"], {"Y": 0, "X": 0}, "Y", horizon, parameters=parameters)
    states = dict(zip(problem.model.states, problem.initial, strict=True))
    return problem, timeline_of(problem.model.drift, problem.scope.values, states, horizon)


def grid(timeline, refinement=1):
    """Steps of T/16 with the timeline's times, each cut into equal parts."""
    times = np.r_[np.linspace(0, timeline.horizon, 17), timeline.switching_times, timeline.resolving_times]
    times = np.unique(times)
    return np.interp(np.arange((len(times) - 1) * refinement + 1) / refinement, range(len(times)), times)


CREST = math.acos(0.999999)
SWITCHES = [
    ("100/h * (8 <= t < 8 + h)", 120, [8, 8 + 1 / 60]),
    ("(t % 12 < h)", 30, [1 / 60, 12, 12 + 1 / 60, 24, 24 + 1 / 60]),
    ("floor(12*t)", 1, np.arange(1, 12) / 12),
    ("ceil(t^2)", 2, np.sqrt([1, 2, 3])),
    ("(sin(t) > 0.999999)", 9, np.pi * np.array([0.5, 0.5, 2.5, 2.5]) + CREST * np.array([-1, 1, -1, 1])),
    ("sign(sin(1e4*t))", 1, np.arange(1, 3184) * np.pi / 1e4),
    ("abs(sin(pi*t))", 3, [1, 2]),
    ("(tan(t) > 1)", 3, [np.pi / 4, np.pi / 2]),
    ("max(0, 1 - abs(t - 5)/h)", 10, [5 - 1 / 60, 5, 5 + 1 / 60]),
    ("(exp(-((t % 4 - 1)/1e-6)^2) > exp(-1))", 6, [1 - 1e-6, 1 + 1e-6, 4, 5 - 1e-6, 5 + 1e-6]),
    ("2*(t < third) + 3*(t >= 1/3)", 1, [1 / 3]),
    ("(t % 1 < 0.5) * (0 <= t % 2 < 1)", 2, [0.5, 1, 1.5]),
    ("(floor(t) == 1)", 3, [1, 2]),
    ("(max(t, 1) == 1)", 3, [1]),
    ("where(max(t - 1, 0), 2, t)", 3, [1]),
    ("max(cos(2*pi*t), -1)", 1, [0.5]),
    ("(t^2 - t + 0.25 > 0)", 1, [0.5]),
    ("sqrt(max(sin(t), 0)) + 1/max(t, 0.5)", 7, [0.5, np.pi, 2 * np.pi]),
    ("(0 <= t <= T) + (t > 7)", 1, []),
    ("(X > t - 0.5) + max(X, t)", 1, []),
]


@pytest.mark.parametrize(("text", "horizon", "times"), SWITCHES)
def test_switching_times_are_found(text, horizon, times):
    _, timeline = coefficient(text, horizon)
    np.testing.assert_allclose(timeline.switching_times, times, rtol=1e-11)
    assert timeline.warnings == ()


@pytest.mark.parametrize(("text", "horizon", "_"), SWITCHES)
def test_a_held_coefficient_has_the_written_value_inside_each_period(text, horizon, _):
    problem, timeline = coefficient(text, horizon)
    written = problem.model.drift[0]
    held = hold_switches(written, frozenset(problem.scope.values))
    edges = np.r_[0, timeline.switching_times, horizon]
    for start, end, middle in list(zip(edges, edges[1:], timeline.period_times(edges), strict=False))[:20]:
        for share in (0.013, 0.41, 0.97):
            point = problem.start | {TIME: start + share * (end - start), PERIOD_TIME: middle}
            assert evaluate(held, point) == pytest.approx(evaluate(written, point), abs=1e-12)


def test_a_kernel_sees_a_window_from_inside_at_both_ends_of_a_step():
    problem, timeline = coefficient("(t % 12 < 1e-7)", 120)
    held = hold_switches(problem.model.drift[0], frozenset(problem.scope.values))
    kernel, times = compile_kernel((held,), ((TIME, PERIOD_TIME),)), grid(timeline)
    for ends in (times[:-1], times[1:]):
        values = kernel(np.array([ends, timeline.period_times(times)]))[0]
        assert values @ np.diff(times) == pytest.approx(1e-6, rel=1e-6)


@pytest.mark.parametrize("text", ["sqrt(max(sin(t), 0))", "abs(cos(t))^0.7", "1/max(t, 0.01)"])
def test_a_kink_still_guards_a_domain_at_the_ends_of_a_step(text):
    problem, timeline = coefficient(text, 20)
    held = hold_switches(problem.model.drift[0], frozenset(problem.scope.values))
    for times in (grid(timeline), np.linspace(0, 20, 8)):
        for step, middle in enumerate(timeline.period_times(times)):
            for time in times[step : step + 2].tolist():
                assert 0 <= evaluate(held, {TIME: time, PERIOD_TIME: middle}) <= 100


def test_whole_times_come_out_whole():
    assert coefficient("floor(t/12) + (t % 0.1 < 1)", 120)[1].switching_times[119::120].tolist() == [
        *range(12, 120, 12)
    ]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("(t == 8)", "events: [{at: 8, set: {X: X + amount}}]"),
        ("(t % 4 == 1)", "events: [{at: [1, 5, 9], set:"),
        ("(8 <= t < 8 + 1e-20)", "window at t = 8 "),
        ("(8 <= t < 8 + 1e-10)", "window at t = 8 "),
        ("1 + X/tiny * (8 <= t < 8 + tiny)", "window at t = 8 "),
        ("(t >= 8) - (t >= 8 + tiny)", "window at t = 8 "),
        ("floor(t/8) - floor(t/8 - tiny)", "window at t = 0 "),
        ("(abs(t - 8) < tiny)", "window at t = 8 "),
        ("(t % 4 < 1e-20)", "window at t = 0 "),
        ("(t % 4 > 4 - 1e-20)", "window at t = 4 "),
        ("(exp(-((t - 8)/1e-15)^2) > 0.5)", "window at t = 8 "),
        ("exp(-((t - 8.1)/1e-20)^2)", "at t = 8.1"),
        ("1/(1 + ((t - 8.1)/1e-20)^2)", "at t = 8.1"),
        ("tanh(1e14*(t - 8.1))", "at t = 8.1"),
        ("sin(1e8*t)", "limit of 2,000,000 samples"),
        ("(X + 5 < t < X + 5.001)", "moves with the state"),
    ],
)
def test_what_no_grid_can_hold_draws_a_warning(text, warning):
    (found,) = coefficient(text, 10)[1].warnings
    assert warning in found


@pytest.mark.parametrize("text", ["floor(1e9*t)", "(sin(1e9*t) > 0)", "(t % 1.5e-5 < 1e-6)"])
def test_too_many_switches_are_refused(text):
    with pytest.raises(ConfigError, match="limit of 100,000"):
        coefficient(text)


ROOT_PI = math.sqrt(math.pi)
PULSES = [
    *((f"exp(-((t - 8.3)/{width})^2)", 120, width * ROOT_PI) for width in (0.3, 1e-3, 1e-6)),
    ("1/(1 + ((t - 8)/1e-4)^2)", 120, 1e-4 * math.pi),
    ("exp(-((t % 12 - 3)/0.01)^2)", 120, 0.1 * ROOT_PI),
    ("(t > 8) * exp(-80*(t - 8))", 100, 1 / 80),
    ("where(t < 8, 0, exp(-1000*(t - 8)))", 10, 1e-3),
    ("(t > 7.998) * exp(-((t - 8)/1e-4)^2) + (t > 8.0002)*X", 10, 1e-4 * ROOT_PI),
    ("tanh(1e5*(t - 0.3)) - tanh(1e5*(t - 0.3001))", 1, 2e-4),
    ("sech(1e4*(t - 0.3) + X)", 1, 1e-4 * math.pi),
    ("sin(2000*pi*t)^2", 1, 0.5),
    ("cos(1024*pi*t + X)^2", 1, 0.5),
]


@pytest.mark.parametrize(("text", "horizon", "integral"), PULSES)
def test_a_twice_refined_grid_sees_a_smooth_feature(text, horizon, integral):
    problem, timeline = coefficient(text, horizon)
    held = hold_switches(problem.model.drift[0], frozenset(problem.scope.values))
    kernel, times = compile_kernel((held,), ((TIME, PERIOD_TIME, *problem.model.states),)), grid(timeline, 4)
    others = [timeline.period_times(times), *np.zeros((2, len(times) - 1))]
    trapezia = sum(kernel(np.array([ends, *others]))[0] for ends in (times[:-1], times[1:])) / 2
    assert trapezia @ np.diff(times) == pytest.approx(integral, rel=0.05)
    assert timeline.warnings == ()
    assert timeline.stepped_over(grid(timeline)) is None
    assert timeline.stepped_over(np.union1d(np.linspace(0, horizon, 17), timeline.switching_times))


def test_a_trend_does_not_hide_a_pulse_and_the_mesh_is_graded():
    times = coefficient("1e9*t^2 + exp(-((t - 8.3)/1e-5)^2)", 120)[1].resolving_times
    assert np.count_nonzero(abs(times - 8.3) < 2e-5) >= 4
    assert len(times) < 100
    assert abs(np.diff(np.log2(np.diff(times)))).max() < 1.01


@pytest.mark.parametrize(
    "text",
    [
        *("X", "t", "exp(-t)*cos(2*pi*t) + t^2", "sqrt(t)", "exp(t)*exp(-t)", "sin(t + X)", "(t < h)*cos(t)"),
        *("1/(T - t)", "1/sqrt(t)", "sin(t)/t", "t*log(t)", "t^0.01", "tan(2*t)", "1/(t^2 - t + 1)"),
    ],
)
def test_gentle_and_singular_functions_add_nothing(text):
    _, timeline = coefficient(text)
    assert len(timeline.resolving_times) == 0
    assert timeline.warnings == ()
    assert timeline.stepped_over(grid(timeline)) is None


def test_a_uniform_grid_is_judged_by_what_it_sees():
    def verdict(text, steps):
        timeline = pickle.loads(pickle.dumps(coefficient(text)[1]))
        return timeline.stepped_over(np.linspace(0, 1, steps + 1))

    assert "t = 0.55" in verdict("(t < 0.55)", 10)
    assert verdict("(t < 0.55)", 20) is None
    assert "near t = 0.333" in verdict("exp(-((t - 1/3)/1e-4)^2)", 1000)
    assert verdict("exp(-((t - 1/3)/1e-4)^2)", 20_000) is None
    assert verdict("sin(2000*pi*t)", 2000)
    assert verdict("sin(2000*pi*t)", 8000) is None
    assert verdict("sin(4*pi*t)", 4)
    assert verdict("t^2", 1) is None
