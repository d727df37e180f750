"""How time and cost grow as the RMSE falls: least-squares lines on log axes, with bootstrap intervals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrcli.report.summary import FEWEST_REPETITIONS, Row, describe, grouped

Array = NDArray[np.float64]

_RESAMPLES = 1000
_FEWEST_POINTS = 3
_OVERHEAD = 2.0
"""Overhead dominates where a unit of cost takes this many times as long as it does in the dearest cell."""


@dataclass(frozen=True)
class Line:
    """log y = intercept + slope · log RMSE, and the slope's 95% interval if the runs can give one."""

    slope: float
    intercept: float
    low: float | None = None
    high: float | None = None

    def __call__(self, rmse: float) -> float:
        return math.exp(self.intercept + self.slope * math.log(rmse))


@dataclass(frozen=True)
class Slope:
    """One estimator at one sweep point. `rows` are those of its `cells` that were fitted."""

    estimator: str
    sweep: dict[str, Any]
    cells: int
    rows: list[Row]
    time: Line | None
    cost: Line | None
    notes: list[str]

    @property
    def point(self) -> str:
        return describe(self.sweep)


def fit_slopes(rows: Sequence[Row]) -> list[Slope]:
    return [_slope(series) for series in grouped(rows, lambda row: (row.estimator, row.point)).values()]


def _slope(series: Sequence[Row]) -> Slope:
    rows = [row for row in series if row.has_error]
    time = cost = None
    if len(rows) > 1:
        errors, seconds, costs = _resampled(rows)
        time, cost = _line(errors, seconds), _line(errors, costs)
    notes = list(_doubts(rows, time, cost)) if time or cost else [_why_no_slope(series)]
    if (time or cost) and (missing := len(series) - len(rows)):
        notes.append(f"left out {missing} of {len(series)} points, with no finished run or no error")
    return Slope(series[0].estimator, series[0].sweep, len(series), rows, time, cost, notes)


def _resampled(rows: Sequence[Row]) -> Array:
    """Log RMSE, time and cost, by sample and cell. Sample 0 is the runs as they are.

    The others redraw the target within its own error, and n − 1 of each cell's n runs, which makes up for the
    bootstrap's understating of a variance. Their first half takes its errors from the runs, which shows heavy
    tails; the second from a Gaussian fitted to them, since a few runs seldom show how far a square can stray.
    """
    random = np.random.default_rng(0)
    samples = 2 * _RESAMPLES if min(row.repetitions for row in rows) > 1 else 0
    target_noise = random.standard_normal((samples, 1))
    logs = np.empty((3, 1 + samples, len(rows)))
    for column, row in enumerate(rows):
        assert row.target and row.rmse
        errors = (np.array(row.estimates) - row.target.value) / row.rmse
        work = np.array([(run.seconds, run.cost) for run in row.runs], float).T
        drawn = random.integers(row.repetitions, size=(samples, max(row.repetitions - 1, 1)))
        redrawn = errors[drawn]
        if samples:
            redrawn[_RESAMPLES:] = random.normal(errors.mean(), errors.std(ddof=1), drawn[_RESAMPLES:].shape)
        redrawn += target_noise * (row.target.stderr / row.rmse)
        with np.errstate(all="ignore"):
            logs[:, 0, column] = np.log([row.rmse, *work.mean(axis=1)])
            logs[0, 1:, column] = math.log(row.rmse) + np.log((redrawn**2).mean(axis=1)) / 2
            logs[1:, 1:, column] = np.log(work[:, drawn].mean(axis=2))
    return logs


def _line(x: Array, y: Array) -> Line | None:
    if not np.isfinite(y[0]).all() or np.ptp(x[0]) < 1e-9:
        return None
    with np.errstate(all="ignore"):
        centred = x - x.mean(axis=1, keepdims=True)
        slopes = (centred * (y - y[:, :1])).sum(axis=1) / (centred**2).sum(axis=1)
    slope = float(slopes[0])
    strays = [half[np.isfinite(half)] for half in np.split(abs(slopes[1:] - slope), 2)]
    intercept = float(y[0].mean() - slope * x[0].mean())
    if not all(half.size for half in strays):
        return Line(slope, intercept)
    # Noise in the RMSE flattens a fitted line, and resampling flattens it again, so percentiles would lean
    # the wrong way. The interval is as wide on both sides as the resampled slopes stray.
    margin = max(float(np.quantile(half, 0.95)) for half in strays)
    return Line(slope, intercept, slope - margin, slope + margin)


def _why_no_slope(series: Sequence[Row]) -> str:
    finished = [row for row in series if row.runs]
    if not finished:
        return "no slope: no run finished"
    if len(finished) == 1:
        return "no slope: too few points (it takes two values of epsilon)"
    if sum(row.has_error for row in finished) < 2:
        return "no slope: too few points with an RMSE above zero"
    return "no slope: the RMSE does not change, or no time or cost was recorded"


def _doubts(rows: Sequence[Row], time: Line | None, cost: Line | None) -> Iterator[str]:
    errors, costs = [row.rmse or 0.0 for row in rows], [row.cost or 0.0 for row in rows]
    repetitions, target = min(row.repetitions for row in rows), rows[-1].target
    if len(rows) < _FEWEST_POINTS:
        yield f"too few points ({len(rows)}) to trust a line"
    if repetitions == 1:
        yield "noise dominates: one repetition gives no interval"
    elif max(errors) < 2 * min(errors) and max(costs) > 30 * min(costs):
        yield "the RMSE hardly falls: a fixed bias or a wrong reference may dominate"
    elif repetitions < FEWEST_REPETITIONS or _is_vague(cost or time):
        yield "noise dominates: add repetitions or widen the range of epsilon"
    if time and _has_overhead(rows):
        yield "fixed overhead flattens the time slope" + (": read the cost slope" if cost else "")
    if cost and costs[1] < 1.2 * costs[0]:
        yield "the coarsest runs all cost about the same (smallest sizes or pilots), which bends both slopes"
    if target and target.kind == "finest epsilon":
        yield "no reference: errors are against the finest epsilon's mean, which hides its bias"
    elif target and target.stderr > min(errors) / 3:
        yield "noisy reference: its standard error is over a third of the smallest RMSE"


def _is_vague(line: Line | None) -> bool:
    return line is not None and line.high is not None and line.high - line.slope > abs(line.slope) / 3 > 0


def _has_overhead(rows: Sequence[Row]) -> bool:
    work = sorted((row.cost or 0.0, row.seconds or 0.0) for row in rows)
    (least, quickest), (most, slowest) = work[0], work[-1]
    return quickest * most > _OVERHEAD * slowest * least if least else quickest < 1e-3
