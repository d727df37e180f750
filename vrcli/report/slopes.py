"""How time and cost grow as the RMSE falls: lines on log axes, with intervals for their slopes.

An RMSE from a few runs is noisy, and regressing on a noisy quantity flattens a slope. So log work and log
RMSE are each regressed on log ε, which is exact, and the slope is the ratio of the two rates.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, polygamma

from vrcli.report.floors import FEWEST_POINTS
from vrcli.report.summary import FEWEST_REPETITIONS, Row, describe, grouped, relative_stderr
from vrcli.report.uncertainty import excess_kurtosis, rmse_degrees, rmse_with_bias

_Z95 = 1.96
# A slope is given only if the RMSE's rate is known to within this, where 1 is usual. It takes three halvings
# of ε with 4 runs each, or two with 8. A limit on the slope's own interval would let only flat slopes pass.
_WIDEST_MARGIN = 0.55
# The RMSE's rate must also be this many times its margin, so that the interval ends within 5 times the slope.
_CLEAR_FALL = 1.25
# A cost whose exponent in ε rises by this much after the first step is not yet on its asymptote.
_CURVED = 0.5
# A bias of this many standard errors of one run makes up nine tenths of the RMSE.
_DOMINANT_BIAS = 2.0


@dataclass(frozen=True)
class Line:
    """This is log y = intercept + slope · log RMSE, with the slope's 95% interval and the range fitted.

    The interval reaches further on the steep side.
    """

    slope: float
    intercept: float
    low: float
    high: float
    smallest_rmse: float
    largest_rmse: float

    @property
    def margin(self) -> float:
        """This is half the width of the interval."""
        return (self.high - self.low) / 2

    def __call__(self, rmse: float) -> float:
        return math.exp(self.intercept + self.slope * math.log(rmse))


@dataclass(frozen=True)
class Slope:
    """These are the lines of one estimator at one sweep point, each None unless its points support it.

    `rows` are those of its `cells` that have an RMSE, and `fitted_rows` those of them in the cost fit.
    `notes` say why a line is missing, and end with the `doubts`, which are about the lines that are there.
    """

    estimator: str
    sweep: dict[str, Any]
    cells: int
    rows: list[Row]
    fitted_rows: list[Row]
    time: Line | None
    cost: Line | None
    notes: list[str]
    doubts: tuple[str, ...] = ()

    @property
    def point(self) -> str:
        return describe(self.sweep)

    @property
    def timed_rows(self) -> list[Row]:
        """These are the rows of the time fit."""
        return [row for row in self.fitted_rows if not row.overhead]


@dataclass(frozen=True)
class Rate:
    """This is the slope of a quantity's logarithm on log ε, with the variance of that estimate."""

    value: float
    variance: float

    @property
    def margin(self) -> float:
        return _Z95 * math.sqrt(self.variance)


def fit_slopes(rows: Sequence[Row], fit_below: float | None = None) -> list[Slope]:
    """Fits each estimator at each sweep point, on the cells off its floor whose ε is at most `fit_below`."""
    series = grouped(rows, lambda row: (row.estimator, row.point)).values()
    return [_slope(each, math.inf if fit_below is None else fit_below) for each in series]


def _slope(series: Sequence[Row], fit_below: float) -> Slope:
    rows = [row for row in series if row.has_error]
    chosen = [row for row in rows if row.epsilon and row.epsilon <= fit_below]
    fitted = [row for row in chosen if not row.floor]
    time = cost = None
    notes, doubts = [], []
    if obstacle := _obstacle(series, rows, chosen, fitted):
        notes.append(f"no slope: {obstacle}")
    elif fall := _fall_of_rmse(fitted):
        timed = [row for row in fitted if not row.overhead]
        if not all(row.time for row in fitted):
            notes.append("no time slope: some runs have no time")
        elif len(timed) < FEWEST_POINTS:
            notes.append(
                "no time slope: fixed overhead dominates too many points, so add finer values of epsilon"
            )
        else:
            # Overhead does not touch the RMSE, whose rate is therefore that of every fitted cell.
            time = _line(timed, lambda row: row.times, *fall)
            if (local := _fall_of_rmse(timed)) and abs(local[0].value - fall[0].value) > local[0].margin:
                doubts.append(
                    "the time slope takes the RMSE's rate from every point, and the timed ones differ"
                )
        if all(row.cost for row in fitted):
            cost = _line(fitted, lambda row: row.costs, *fall)
        else:
            notes.append("no cost slope: some runs have no counted cost")
    else:
        notes.append("no slope: noise dominates, so add repetitions or widen the range of epsilon")
    if time or cost:
        doubts += _doubts(fitted)
        if missing := len(series) - len(rows):
            doubts.append(f"left out {missing} of {len(series)} points, with no finished run or no error")
    estimator, sweep = series[0].estimator, series[0].sweep
    return Slope(estimator, sweep, len(series), rows, fitted, time, cost, notes + doubts, tuple(doubts))


def _weights(rows: Sequence[Row]) -> NDArray[np.float64]:
    """Returns w such that the least-squares slope of any y on log ε is w·y."""
    logs = np.log([row.epsilon or 0.0 for row in rows])
    weights: NDArray[np.float64] = (logs - logs.mean()) / (len(logs) * logs.var())
    return weights


def _fall_of_rmse(rows: Sequence[Row]) -> tuple[Rate, float] | None:
    """Returns the RMSE's rate and the divisor that stands for it in a ratio, or None if it is too uncertain.

    With ν degrees of freedom, log RMSE has the variance ψ′(ν/2)/4 and is low by about 1/(2ν). The reciprocal
    of a noisy rate b is high on average, and that of b + var(b)/b is not (Fuller, 1977).
    """
    weights, kurtosis = _weights(rows), excess_kurtosis(rows)

    def halved_degrees(kurtosis: float) -> NDArray[np.float64]:
        return np.array([rmse_degrees(row, kurtosis) / 2 for row in rows])

    def variance(kurtosis: float) -> float:
        return float(weights**2 @ polygamma(1, halved_degrees(kurtosis))) / 4

    def rate(shift: float) -> float:
        return float(weights @ np.log([rmse_with_bias(row, (row.bias or 0.0) + shift) for row in rows]))

    target = rows[-1].target
    assert target
    halves = halved_degrees(kurtosis)
    shortfalls = (np.log(halves) - digamma(halves)) / 2
    if target.kind == "finest epsilon" and not rows[-1].bias:
        # Errors about a cell's own mean have lost a degree of freedom.
        shortfalls[-1] -= math.log1p(-1 / rows[-1].repetitions) / 2
    value = rate(0.0) + float(weights @ shortfalls)
    with np.errstate(divide="ignore"):
        of_target = sum((rate(side * target.stderr) - rate(0.0)) ** 2 for side in (-1, 1)) / 2
    # A few runs seldom show how far a square can stray, so the interval assumes Gaussian tails at least.
    fall = Rate(value, variance(max(kurtosis, 0.0)) + of_target)
    if fall.margin > _WIDEST_MARGIN or not value > _CLEAR_FALL * fall.margin:
        return None
    return fall, value + variance(kurtosis) / value


def _line(rows: Sequence[Row], work: Callable[[Row], list[float]], fall: Rate, divisor: float) -> Line:
    """Returns the line through the centre of these cells.

    Its interval has every s for which the work's rate less s times the RMSE's could be 0 (Fieller, 1954).
    """
    weights, logs = _weights(rows), np.log([np.mean(work(row)) for row in rows])
    noise = np.array([relative_stderr(work(row)) for row in rows])
    rise = Rate(float(weights @ logs), float(weights**2 @ noise**2))
    slope, errors = rise.value / divisor, [row.rmse or 0.0 for row in rows]
    leading = fall.value**2 - fall.margin**2
    centre = rise.value * fall.value / leading
    reach = math.sqrt((rise.value * fall.margin) ** 2 + leading * rise.margin**2) / leading
    intercept = float(logs.mean() - slope * np.log(errors).mean())
    return Line(slope, intercept, centre - reach, centre + reach, min(errors), max(errors))


def _obstacle(
    series: Sequence[Row], rows: Sequence[Row], chosen: Sequence[Row], fitted: Sequence[Row]
) -> str:
    """Returns why no line can be fitted, or nothing if one can. Each list is a part of the one before."""
    finished = sum(bool(row.runs) for row in series)
    if not finished:
        return "no run finished"
    if finished < FEWEST_POINTS:
        return f"too few points (it takes {FEWEST_POINTS} values of epsilon)"
    if len(rows) < FEWEST_POINTS:
        return "too few points with an RMSE above zero"
    if len(chosen) < FEWEST_POINTS:
        return f"too few points in the chosen range (it takes {FEWEST_POINTS} values of epsilon)"
    if min(row.repetitions for row in chosen) == 1:
        return "one repetition measures no RMSE"
    costs = [row.cost or 0.0 for row in chosen]
    if not fitted and max(costs) <= 2 * min(costs):
        return "the runs cost the same at every epsilon, or nearly, as when the smallest sample is enough"
    if len(fitted) < FEWEST_POINTS:
        return (
            "too many points are on the floor of pilots and smallest samples, so add finer values of epsilon"
        )
    errors, costs = [row.rmse or 0.0 for row in fitted], [row.cost or 0.0 for row in fitted]
    if max(errors) < 2 * min(errors) and max(costs) > 30 * min(costs) > 0:
        return "the RMSE hardly falls, so a fixed bias or a wrong reference may dominate"
    return ""


def _doubts(rows: Sequence[Row]) -> Iterator[str]:
    target = rows[-1].target
    if min(row.repetitions for row in rows) < FEWEST_REPETITIONS:
        yield "so few repetitions may make the interval too narrow"
    if all(row.cost for row in rows):
        coarse, fine = (
            _weights(end) @ np.log([row.cost or 0.0 for row in end]) for end in (rows[:2], rows[1:])
        )
        if coarse - fine > _CURVED:
            yield "the cost steepens as epsilon falls, so finer values may give a steeper slope"
    if stalls(rows):
        yield "the RMSE stalls at the finest epsilon, which steepens the slopes"
    if target and target.kind == "finest epsilon":
        yield "no reference: errors are against the finest epsilon's mean, which hides its bias"
    elif target and target.stderr > min(row.rmse or 0.0 for row in rows) / 3:
        yield "noisy reference: its standard error is over a third of the smallest RMSE"


def stalls(rows: Sequence[Row]) -> bool:
    """Returns whether the error falls more slowly than √ε over the last halving of ε.

    An RMSE from a few runs is too noisy to tell, so this looks at its dominant part, which is known well: a
    bias (from fixed steps), or the runs' own standard error (from fixed paths) where that misses ε. Nothing
    shows that the bias of a single cell would fall.
    """
    last = rows[-1]
    bias, stderr = abs(last.bias or 0.0), last.run_stderr or 0.0
    is_biased = bias > _DOMINANT_BIAS * max(stderr, (last.stderr or 0.0) * math.sqrt(last.repetitions))
    coarser = [row for row in rows if last.epsilon and (row.epsilon or 0.0) >= 2 * last.epsilon]
    if not (coarser and last.epsilon):
        return is_biased and bias > (last.epsilon or 0.0)
    before = coarser[-1]
    fall = math.sqrt((before.epsilon or 0.0) / last.epsilon)
    if is_biased:
        return (before.rmse or 0.0) < fall * bias
    return stderr > last.epsilon and (before.run_stderr or 0.0) < fall * stderr
