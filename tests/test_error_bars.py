"""The reported bias and standard error are the true ones: half of either fails here."""

import math

import numpy as np
import pytest
from support import sde, solve

RATE, VOLATILITY = 0.8, 0.2
GROWTH = ([f"dX = {RATE}*X dt + {VOLATILITY}*X dW"], {"X": 1}, "X")
ON_EULER = {"scheme": "euler", "smoothing": []}


def euler_mean(steps):
    return (1 + RATE / steps) ** steps


def true_mean_of(result):
    """The exact mean of the estimator on its last grid, or of its extrapolation from the last two."""
    steps = result.settings["steps"]
    if any("xtrapolat" in reason for reason in result.details.get("reason", ())):
        return 2 * euler_mean(steps) - euler_mean(steps // 2)
    return euler_mean(steps)


@pytest.mark.parametrize("epsilon", [0.03, 0.01, 0.004])
@pytest.mark.parametrize(("method", "options"), [("smc", {}), ("mlmc", {}), ("auto", ON_EULER)])
def test_the_reported_bias_is_the_true_one(method, options, epsilon):
    result = solve(method, sde(*GROWTH), epsilon, **options)
    true_bias = math.exp(RATE) - true_mean_of(result)
    assert true_bias <= 0.55 * epsilon
    assert 0.9 * true_bias <= result.bias
    assert result.bias <= (4 if method == "auto" else 2) * true_bias


def test_the_reported_bias_of_a_bermudan_is_the_true_one():
    """A state that grows is never sold early, so the price is its mean at the end."""
    result = solve("longstaff_schwartz", sde(*GROWTH, exercise=2), 0.02)
    true_bias = math.exp(RATE) - euler_mean(2 * result.settings["steps"])
    assert 0.9 * true_bias <= result.bias <= 1.6 * true_bias


def test_the_interval_holds_the_bias_and_two_standard_errors():
    result = solve("mlmc", sde(*GROWTH), 0.01)
    for margin in (result.high - result.estimate, result.estimate - result.low):
        assert margin >= 1.959 * result.stderr + result.bias


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("smc", {}),
        ("smc", {"sampling": "antithetic"}),
        ("mlmc", {}),
        ("mlmc", {"sampling": "sobol"}),
        ("auto", ON_EULER),
    ],
)
def test_the_reported_standard_error_is_the_true_one(method, options):
    """The root mean square of 40 standard scores has a standard error of 0.11."""
    problem = sde(*GROWTH)
    results = [solve(method, problem, 0.02, seed, **options) for seed in range(40)]
    scores = [(result.estimate - true_mean_of(result)) / result.stderr for result in results]
    assert abs(np.sqrt(np.mean(np.square(scores))) - 1) < 3.5 * 0.11
