"""How time and cost grow as the RMSE falls: least-squares lines on log axes, with bootstrap intervals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrcli.report.summary import FEWEST_POINTS, FEWEST_REPETITIONS, Row, describe, grouped

Array = NDArray[np.float64]

_RESAMPLES = 1000
# A slope is given only if its interval reaches no further than this share of it, or of 1 if it is flatter.
# A wider one cannot tell ε^−2 from ε^−3.
_WIDEST_MARGIN = 0.5


@dataclass(frozen=True)
class Line:
    """This is log y = intercept + slope · log RMSE, with the slope's 95% interval and the range fitted."""

    slope: float
    intercept: float
    low: float
    high: float
    smallest_rmse: float
    largest_rmse: float

    @property
    def margin(self) -> float:
        return self.high - self.slope

    def __call__(self, rmse: float) -> float:
        return math.exp(self.intercept + self.slope * math.log(rmse))


@dataclass(frozen=True)
class Slope:
    """These are the lines of one estimator at one sweep point, each None unless its points support it.

    `rows` are those of its `cells` that have an RMSE. The time fit leaves out those that overhead dominates.
    `notes` say why a line is missing, and end with the `doubts`, which are about the lines that are there.
    """

    estimator: str
    sweep: dict[str, Any]
    cells: int
    rows: list[Row]
    time: Line | None
    cost: Line | None
    notes: list[str]
    doubts: tuple[str, ...] = ()

    @property
    def point(self) -> str:
        return describe(self.sweep)

    @property
    def timed_rows(self) -> list[Row]:
        return [row for row in self.rows if not row.overhead]


def fit_slopes(rows: Sequence[Row]) -> list[Slope]:
    return [_slope(series) for series in grouped(rows, lambda row: (row.estimator, row.point)).values()]


def _slope(series: Sequence[Row]) -> Slope:
    rows = [row for row in series if row.has_error]
    time = cost = None
    doubts = []
    if obstacle := _obstacle(series, rows):
        notes = [f"no slope: {obstacle}"]
    else:
        errors, seconds, costs = _resampled(rows)
        timed = [column for column, row in enumerate(rows) if not row.overhead]
        cost = _line(errors, costs, rows)
        if len(timed) >= FEWEST_POINTS:
            time = _line(errors[:, timed], seconds[:, timed], [rows[column] for column in timed])
        notes, doubts = list(_why_missing(rows, time, cost)), list(_doubts(rows, time, cost))
    if (time or cost) and (missing := len(series) - len(rows)):
        doubts.append(f"left out {missing} of {len(series)} points, with no finished run or no error")
    return Slope(
        series[0].estimator, series[0].sweep, len(series), rows, time, cost, notes + doubts, tuple(doubts)
    )


def _resampled(rows: Sequence[Row]) -> Array:
    """Log RMSE, time and cost, by sample and cell. Sample 0 is the runs as they are.

    The others redraw the target within its own error, and n − 1 of each cell's n runs, which makes up for the
    bootstrap's understating of a variance. Their first half takes its errors from the runs, which shows heavy
    tails; the second from a Gaussian fitted to them, since a few runs seldom show how far a square can stray.
    """
    random = np.random.default_rng(0)
    samples = 2 * _RESAMPLES
    target_noise = random.standard_normal((samples, 1))
    logs = np.empty((3, 1 + samples, len(rows)))
    for column, row in enumerate(rows):
        assert row.target and row.rmse
        errors = (np.array(row.estimates) - row.target.value) / row.rmse
        work = np.array([(run.seconds, run.cost) for run in row.runs], float).T
        drawn = random.integers(row.repetitions, size=(samples, row.repetitions - 1))
        redrawn = errors[drawn]
        redrawn[_RESAMPLES:] = random.normal(errors.mean(), errors.std(ddof=1), drawn[_RESAMPLES:].shape)
        redrawn += target_noise * (row.target.stderr / row.rmse)
        with np.errstate(all="ignore"):
            logs[:, 0, column] = np.log([row.rmse, *work.mean(axis=1)])
            logs[0, 1:, column] = math.log(row.rmse) + np.log((redrawn**2).mean(axis=1)) / 2
            logs[1:, 1:, column] = np.log(work[:, drawn].mean(axis=2))
    return logs


def _line(x: Array, y: Array, rows: Sequence[Row]) -> Line | None:
    """Returns the line through the samples of these rows, or None if its slope is too uncertain."""
    if not np.isfinite(y[0]).all() or np.ptp(x[0]) < 1e-9:
        return None
    with np.errstate(all="ignore"):
        centred = x - x.mean(axis=1, keepdims=True)
        slopes = (centred * (y - y[:, :1])).sum(axis=1) / (centred**2).sum(axis=1)
    slope = float(slopes[0])
    strays = [half[np.isfinite(half)] for half in np.split(abs(slopes[1:] - slope), 2)]
    intercept = float(y[0].mean() - slope * x[0].mean())
    if not all(half.size for half in strays):
        return None
    # Noise in the RMSE flattens a fitted line, and resampling flattens it again, so percentiles would lean
    # the wrong way. The interval is as wide on both sides as the resampled slopes stray.
    margin = max(float(np.quantile(half, 0.95)) for half in strays)
    if margin > _WIDEST_MARGIN * max(abs(slope), 1):
        return None
    errors = [row.rmse or 0.0 for row in rows]
    return Line(slope, intercept, slope - margin, slope + margin, min(errors), max(errors))


def _obstacle(series: Sequence[Row], rows: Sequence[Row]) -> str:
    """Returns why no line can be fitted to the rows that have an RMSE, or nothing if one can."""
    finished = sum(bool(row.runs) for row in series)
    if not finished:
        return "no run finished"
    if finished < FEWEST_POINTS:
        return f"too few points (it takes {FEWEST_POINTS} values of epsilon)"
    if len(rows) < FEWEST_POINTS:
        return "too few points with an RMSE above zero"
    if min(row.repetitions for row in rows) == 1:
        return "one repetition measures no RMSE"
    errors, costs = [row.rmse or 0.0 for row in rows], [row.cost or 0.0 for row in rows]
    if max(errors) < 2 * min(errors) and max(costs) > 30 * min(costs):
        return "the RMSE hardly falls, so a fixed bias or a wrong reference may dominate"
    if max(costs) < 1.1 * min(costs):
        return "the runs cost the same at every epsilon, as when the smallest sample is already enough"
    return ""


def _why_missing(rows: Sequence[Row], time: Line | None, cost: Line | None) -> Iterator[str]:
    """Yields the reason for each line that is missing, or one reason if it holds for both."""
    timed = [row for row in rows if not row.overhead]
    noise = "noise dominates, so add repetitions or widen the range of epsilon"
    of_cost = noise if all(row.cost for row in rows) else "some runs have no counted cost"
    if len(timed) < FEWEST_POINTS:
        of_time = "fixed overhead dominates too many points, so add finer values of epsilon"
    else:
        of_time = noise if all(row.seconds for row in timed) else "some runs have no time"
    if not (time or cost) and of_time == of_cost:
        yield f"no slope: {noise}"
        return
    if not time:
        yield f"no time slope: {of_time}"
    if not cost:
        yield f"no cost slope: {of_cost}"


def _doubts(rows: Sequence[Row], time: Line | None, cost: Line | None) -> Iterator[str]:
    errors, costs = [row.rmse or 0.0 for row in rows], [row.cost or 0.0 for row in rows]
    target = rows[-1].target
    if (time or cost) and min(row.repetitions for row in rows) < FEWEST_REPETITIONS:
        yield "so few repetitions may make the interval too narrow"
    if cost and costs[1] < 1.2 * costs[0]:
        yield "the coarsest runs all cost about the same (smallest sizes or pilots), which bends the slopes"
    if target and target.kind == "finest epsilon":
        yield "no reference: errors are against the finest epsilon's mean, which hides its bias"
    elif target and target.stderr > min(errors) / 3:
        yield "noisy reference: its standard error is over a third of the smallest RMSE"
