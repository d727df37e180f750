"""Intervals must cover 95% of the time where most samples miss the payoff's long tail."""

import math

import numpy as np
from support import sde, solve

SEEDS = 400
CALL = ["dS = S * dW"], {"S": 100}, "max(S - 100, 0)", 2
POWERS = ["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "-10 * X^4 * Y^2", 1
CASES = [(CALL, 100 * math.erf(0.5), 4), (CALL, 100 * math.erf(0.5), 1), (POWERS, -30, 2)]


def test_skewed_payoffs_are_covered(monkeypatch):
    # Reading the tails changes no interval, and would take most of the time.
    monkeypatch.setattr("vrcli.adaptation.tail_index._MOST_OUTPUTS", 0)
    covered = []
    for statement, value, epsilon in CASES:
        problem = sde(*statement)
        for seed in range(SEEDS):
            result = solve("smc", problem, epsilon, seed, scheme="exact", sampling="sobol")
            covered.append(result.low <= value <= result.high)
    assert np.mean(covered) > 0.95 - math.sqrt(0.95 * 0.05 / len(covered))
