"""How well a cell's runs determine their mean and their RMSE, and whether two cells differ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, stdtrit

from vrcli.report.summary import ROUNDING, Row, numbers

FALSE_ALARMS = 1e-3
"""A family of tests, however many, raises a false alarm with at most this probability."""

CLAIMED_DEGREES = 15
"""A run's own standard error has this many degrees of freedom: half of Sobol points', to allow for skew."""


@dataclass(frozen=True)
class Mean:
    """This is a mean over runs, with a standard error that has so many degrees of freedom."""

    value: float
    stderr: float
    degrees: float

    @classmethod
    def of(cls, row: Row) -> "Mean":
        """Returns the mean of a cell that has a finished run.

        A few runs say little about their spread, so their own standard errors serve unless it refutes them.
        """
        assert row.mean is not None
        runs, claimed = row.repetitions, row.run_stderr or 0.0
        spread = float(np.std(row.estimates, ddof=1)) if runs > 1 else 0.0
        is_refuted = spread > claimed and (
            not claimed or chdtrc(runs - 1, (runs - 1) * min(spread / claimed, 1e9) ** 2) < FALSE_ALARMS
        )
        degrees = runs - 1 if is_refuted else runs * CLAIMED_DEGREES
        return cls(row.mean, max(spread, claimed) / math.sqrt(runs), degrees)

    def margin(self, chance: float) -> float:
        """Returns the distance from its expectation that the mean exceeds with that probability."""
        return max(-float(stdtrit(self.degrees, chance / 2)) * self.stderr, ROUNDING * abs(self.value))


def differ(one: Row, other: Row, comparisons: int = 1, bias: Callable[[Row], float] | None = None) -> bool:
    """Returns whether two cells' means are further apart than their noise and their biases can explain.

    Each may have its `bias`, by default the one that its runs claim or its ε. `comparisons` is the number of
    pairs that the caller tests, among which FALSE_ALARMS is shared (Bonferroni). A cell with no finished run
    differs from none.
    """
    if not (one.runs and other.runs):
        return False
    first, second = Mean.of(one), Mean.of(other)
    chance = FALSE_ALARMS / comparisons
    noise = math.hypot(first.margin(chance), second.margin(chance))
    return abs(first.value - second.value) > noise + sum(map(bias or allowed_bias, (one, other)))


def allowed_bias(row: Row) -> float:
    """Returns the bias that a cell may have and still keep its word."""
    return max(claimed_bias(row), row.eased_epsilon or row.epsilon or 0.0)


def claimed_bias(row: Row) -> float:
    """Returns the mean of the runs' own estimates of their bias. Runs with given steps make none."""
    return float(np.mean(np.abs(numbers(run.bias for run in row.runs) or [0.0])))


def excess_kurtosis(rows: Sequence[Row]) -> float:
    """Returns that of a run's estimate, pooled over cells, by Fisher's G₂. Too few runs give 0."""
    kurtoses, sizes = [], []
    for row in rows:
        n, centred = row.repetitions, np.array(row.estimates) - (row.mean or 0.0)
        if n > 3 and centred.any():
            squares = (centred / abs(centred).max()) ** 2
            plain = (squares**2).mean() / squares.mean() ** 2 - 3
            kurtoses.append(((n + 1) * plain + 6) * (n - 1) / ((n - 2) * (n - 3)))
            sizes.append(n)
    return float(np.average(kurtoses, weights=sizes)) if sizes else 0.0


def rmse_degrees(row: Row, kurtosis: float) -> float:
    """Returns ν such that the cell's mean squared error varies as χ²(ν)/ν does (Patnaik, 1949).

    If a share r of it is squared bias, ν = 2n/((2 + κ)(1 − r)² + 4r(1 − r)) for n runs of excess kurtosis κ.
    """
    assert row.rmse and row.bias is not None
    share = min((row.bias / row.rmse) ** 2, 1.0) if row.repetitions > 1 else 0.0
    variance = max(2 + kurtosis, 0.0) * (1 - share) ** 2 + 4 * share * (1 - share)
    return 2 * row.repetitions / max(variance, ROUNDING)


def rmse_interval(row: Row) -> tuple[float, float] | None:
    """Returns a 95% interval for the cell's true RMSE, which allows for a noisy reference."""
    if not (row.target and row.rmse and row.has_error):
        return None
    degrees = rmse_degrees(row, max(excess_kurtosis([row]), 0.0))
    low, high = (row.rmse * math.sqrt(degrees / chdtri(degrees, tail)) for tail in (0.025, 0.975))
    bias, shift = abs(row.bias or 0.0), 1.96 * row.target.stderr
    nearest, furthest = (rmse_with_bias(row, each) for each in (max(bias - shift, 0.0), bias + shift))
    return (
        max(row.rmse - math.hypot(row.rmse - low, row.rmse - nearest), 0.0),
        row.rmse + math.hypot(high - row.rmse, furthest - row.rmse),
    )


def rmse_with_bias(row: Row, bias: float) -> float:
    """Returns the RMSE that the cell would have against a reference at that distance from its mean."""
    return math.hypot(float(np.std(row.estimates)), bias)
