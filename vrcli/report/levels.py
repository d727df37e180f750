"""The per-level diagnostics that multilevel runs leave in their `details`, pooled over a cell's runs."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vrcli.report.summary import Level, Row, grouped, levels_of, numbers
from vrcli.report.uncertainty import Mean

_SIZES = ("steps", "inner_paths", "level")
# Each rate has its name in `details`, the figure that it is the rate of, and its sign.
_RATES = {"α": ("alpha", "mean", -1), "β": ("beta", "variance", -1), "γ": ("gamma", "cost", 1)}
# Rates are asymptotic, so they are fitted on this many of the finest corrections, as a run's own are.
_FITTED_LEVELS = 3


@dataclass(frozen=True)
class LevelRate:
    """This is α, β or γ, with the half-width of its 95% interval. One run gives no interval."""

    value: float
    margin: float | None

    def __str__(self) -> str:
        return f"{self.value:z.2f}" + ("" if self.margin is None else f" ± {max(self.margin, 0.01):.2f}")


@dataclass(frozen=True)
class Ladder:
    """The levels of a cell, whose figures are means over the runs that have them. Each is a number."""

    row: Row
    levels: list[Level]
    rates: dict[str, LevelRate]

    @property
    def title(self) -> str:
        return ", ".join(part for part in (self.row.estimator, self.row.point) if part)


def ladders(rows: Sequence[Row]) -> list[list[Ladder]]:
    """For each multilevel estimator and sweep point, from coarse ε to fine."""
    found = [ladder for row in rows if (ladder := _ladder(row))]
    return list(grouped(found, lambda ladder: (ladder.row.estimator, ladder.row.point)).values())


def _ladder(row: Row) -> Ladder | None:
    """Runs choose their own levels, so these are matched by size.

    The base is the commonest one. A correction counts if half of the runs have it, since a run that went
    further than most did so for its noise.
    """
    runs = [levels for run in row.runs if (levels := levels_of(run))]
    if not runs:
        return None
    size = next(name for name in _SIZES if all(level.get(name, -1) >= 0 for run in runs for level in run))
    ((base, _),) = Counter(run[0][size] for run in runs).most_common(1)
    by_run = [{level[size]: level for level in run[1:]} for run in runs]
    counts = Counter(each for run in by_run for each in run)
    sizes = sorted(each for each, count in counts.items() if each > base and 2 * count >= len(runs))
    levels = [
        _averaged([run[0] for run in runs if run[0][size] == base]),
        *(_averaged([run[each] for run in by_run if each in run]) for each in sizes),
    ]
    rates, fitted = {}, sizes[-_FITTED_LEVELS:]
    for letter, (name, figure, sign) in _RATES.items():
        if not (own := numbers(run.details.get(name) for run in row.runs)):
            continue
        if size == "level":
            # A plugin's levels need not say how fine they are, which leaves its own rates to be averaged.
            rate = _jackknifed(np.array(own)[:, None], lambda means: means[..., 0])
        else:
            values = np.array(
                [[run.get(each, {}).get(figure, math.nan) for each in fitted] for run in by_run]
            )
            rate = _power_of(values, np.array(fitted, float) ** sign)
        if rate:
            rates[letter] = rate
    return Ladder(row, [level | {"level": number} for number, level in enumerate(levels)], rates)


def _averaged(levels: Sequence[Level]) -> Level:
    names = dict.fromkeys(name for level in levels for name in level)
    pooled = {name: statistics.mean(level[name] for level in levels if name in level) for name in names}
    # The standard errors are those of all the runs' paths, or by the spread of the runs if that is larger.
    paths, variance = max(pooled["paths"] * len(levels), 1), abs(pooled["variance"])
    by_paths = {
        "mean": math.sqrt(variance / paths),
        "variance": variance * math.sqrt(max(pooled.get("kurtosis", 3) - 1, 0) / paths),
    }
    for name, stderr in by_paths.items():
        spread = statistics.stdev(level[name] for level in levels) if len(levels) > 1 else 0.0
        pooled[f"{name}_stderr"] = max(stderr, spread / math.sqrt(len(levels)))
    return pooled


def _power_of(values: NDArray[np.float64], sizes: NDArray[np.float64]) -> LevelRate | None:
    """Returns p in |mean over runs| ∝ size^p. The mean comes first, since a run's own can lie near zero."""
    if len(sizes) < 2:
        return None
    centred = np.log(sizes) - np.log(sizes).mean()
    return _jackknifed(values, lambda means: np.log(abs(means)) @ centred / (centred @ centred))


def _jackknifed(
    values: NDArray[np.float64], statistic: Callable[[NDArray[np.float64]], NDArray[np.float64]]
) -> LevelRate | None:
    """Returns a statistic of the columns' means, with its error from leaving out each row in turn.

    A NaN is a missing value.
    """
    runs, is_known, known = len(values), ~np.isnan(values), np.nan_to_num(values)
    with np.errstate(all="ignore"):
        value = float(statistic(known.sum(axis=0) / is_known.sum(axis=0)))
        without = statistic((known.sum(axis=0) - known) / (is_known.sum(axis=0) - is_known))
        stderr = math.sqrt(runs - 1) * float(without.std())
    if not math.isfinite(value):
        return None
    return LevelRate(value, Mean(value, stderr, runs - 1).margin(0.05) if math.isfinite(stderr) else None)
