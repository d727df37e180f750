"""Jumps and seasons in time, which coarse grids can agree in missing."""

import math

import pytest
from scipy.special import ndtr
from support import sde, solve, within

GBM = "dS = 0.05*S * dt + 0.2*S * dW"
NONLINEAR_NOISE = "0.1*sqrt(1 + X^2) * dW"


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        ("10 * average(where(t == 0.3, X, 0), 10)", 0.3),
        ("10 * average(where(t - 0.7 > 0, X, 0), 10)", 0.8 + 0.9 + 1),
        ("10 * average(where(t <= 0.3, X, 0), 10)", 0.1 + 0.2 + 0.3),
        ("12 * average(where(t == 5/12, X, 0), 12)", 5 / 12),
        ("49 * average(floor(49*t), 49)", 49 * 50 / 2),
    ],
)
def test_a_date_is_met_whatever_the_rounding(payoff, value):
    result = solve("smc", sde(["dX = dt + 0.001 * dW"], {"X": 0}, payoff), steps=1, paths=1000)
    assert within(result, value, slack=1e-9)


def test_a_lock_out_ends_on_its_date():
    problem = sde(["dX = dt + 0.001 * dW"], {"X": 0}, "where(t >= 0.9, 3 - X, 0)", 3, exercise=10)
    assert solve("auto", problem, 0.001).estimate == pytest.approx(2.1, abs=0.004)


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto"])
@pytest.mark.parametrize(
    ("drift", "value"),
    [
        ("where(t < 0.9, 1, 0)", 0.9),
        ("(t >= 0.47)", 0.53),
        ("cos(16*pi*t)^2", 0.5),
        ("(0.3 < t < 0.32)", 0.02),
    ],
)
def test_the_grid_sees_the_drift(method, drift, value):
    result = solve(method, sde([f"dX = {drift} * dt + {NONLINEAR_NOISE}"], {"X": 0}, "X"), 0.002)
    assert abs(result.estimate - value) < 4 * 0.002
    assert not result.warnings


def test_a_late_rise_in_volatility():
    problem = sde(["dS = where(t < 0.9, 0.2, 0.4)*S * dW"], {"S": 100}, "max(S - 100, 0)")
    price = 100 * (2 * ndtr(math.sqrt(0.9 * 0.04 + 0.1 * 0.16) / 2) - 1)
    assert abs(solve("smc", problem, 0.05).estimate - price) < 4 * 0.05


def test_a_window_in_an_integral():
    problem = sde([GBM], {"S": 100}, "12 * integral(S * (1/12 <= t <= 2/12))", 4)
    value = 1200 * (math.exp(0.05 / 6) - math.exp(0.05 / 12)) / 0.05
    assert abs(solve("auto", problem, 0.3).estimate - value) < 4 * 0.3


def test_a_jump_at_an_irrational_time_is_on_the_grid():
    result = solve("auto", sde([f"dX = (t < pi/4) * dt + {NONLINEAR_NOISE}"], {"X": 0}, "X"), 0.001)
    assert abs(result.estimate - math.pi / 4) < 4 * 0.001
    assert not result.warnings
