"""A study's conclusion is each estimator's time at a common error, and where their lines cross."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from vrcli.report.slopes import Line, Slope, stalls
from vrcli.report.summary import FEWEST_REPETITIONS, ROUNDING, Row, describe, finest, grouped

Basis = Literal["fitted", "interpolated", "at most", "scaled"]

# A crossing is reported up to this factor in the RMSE beyond the points of both lines. A slope that is known
# to 0.3 puts the time there off by a factor of 2.
_FURTHEST_CROSSING = 10.0
# No cell is scaled to a standard error more than this many times below its own, where a bias would be all.
_FURTHEST_SCALING = 100.0
# Lines are crossed in pairs among this many estimators, which is more than a picture can tell apart.
_MOST_LINES = 16

CLEAR_GAIN = 1.5
"""A smaller gain may be the noise of a few runs."""


@dataclass(frozen=True)
class Work:
    """This is the time or the counted cost of reaching an error, and how it was read from the cells."""

    amount: float
    basis: Basis

    @property
    def is_bound(self) -> bool:
        return self.basis == "at most"


@dataclass(frozen=True)
class Gain:
    """This is the first estimator's work over another's. It is a bound if one of the two is."""

    factor: float
    bound: Literal["", "at least", "at most"]

    @classmethod
    def of(cls, own: Work | None, first: Work | None) -> "Gain | None":
        if own is None or first is None:
            return None
        if own is first:
            return cls(1.0, "")
        if own.is_bound and first.is_bound:
            return None
        return cls(
            first.amount / own.amount, "at least" if own.is_bound else "at most" if first.is_bound else ""
        )


@dataclass(frozen=True)
class Standing:
    """This is what one estimator takes to reach the common error."""

    estimator: str
    time: Work
    cost: Work | None
    variance: float | None = None
    """The variance per path, where the comparison rests on a single cell."""


@dataclass(frozen=True)
class Crossing:
    """Below this RMSE the line of `faster` lies under that of `slower`, in that `quantity`."""

    faster: str
    slower: str
    rmse: float
    is_extrapolated: bool
    quantity: Literal["time", "cost"]


@dataclass(frozen=True)
class Comparison:
    """This compares the estimators at one sweep point, at a common `error` of the kind `measure`.

    `left_out` names those that have no such error or no time. `stalled` has the smallest RMSE of each one
    whose RMSE stops falling above the common one.
    """

    sweep: dict[str, Any]
    measure: Literal["rmse", "stderr"]
    error: float
    standings: list[Standing]
    crossings: list[Crossing]
    left_out: list[str]
    stalled: dict[str, float] = field(default_factory=dict)

    @property
    def point(self) -> str:
        return describe(self.sweep)

    @property
    def fastest(self) -> Standing:
        """This has the least time or bound. It is the winner only if none is `too_close` or `unranked`."""
        return min(self.standings, key=lambda standing: standing.time.amount)

    @property
    def unranked(self) -> list[Standing]:
        """These others have only an upper bound on their time, and so may be faster still."""
        return [each for each in self.standings if each is not self.fastest and each.time.is_bound]

    @property
    def too_close(self) -> list[Standing]:
        """These others take so little longer than the fastest that noise may have decided."""
        limit = CLEAR_GAIN * self.fastest.time.amount
        return [each for each in self.standings if each is not self.fastest and each.time.amount < limit]

    def speed_up(self, standing: Standing) -> Gain | None:
        return Gain.of(standing.time, self.standings[0].time)

    def cost_gain(self, standing: Standing) -> Gain | None:
        return Gain.of(standing.cost, self.standings[0].cost)

    def variance_gain(self, standing: Standing) -> Gain | None:
        first = self.standings[0].variance
        return Gain(first / standing.variance, "") if first and standing.variance else None


def compare(rows: Sequence[Row], slopes: Sequence[Slope]) -> list[Comparison]:
    """Returns a comparison for each sweep point that has two estimators to compare.

    It is at a common RMSE if the study measures one at several ε, and otherwise at a common standard error.
    """
    has_curves = any(len(_measured(slope)) > 1 for slope in slopes)
    if has_curves:
        found = map(_at_common_rmse, grouped(slopes, lambda slope: slope.point).values())
    else:
        found = map(_at_common_stderr, grouped(rows, lambda row: row.point).values())
    return [comparison for comparison in found if comparison]


def _measured(slope: Slope) -> list[Row]:
    """Returns the cells that have a time, and enough runs to give an RMSE."""
    return [row for row in slope.rows if row.time and row.repetitions >= FEWEST_REPETITIONS]


def _at_common_rmse(slopes: Sequence[Slope]) -> Comparison | None:
    """Compares at the smallest RMSE that every converging estimator reached, so no time is extrapolated."""
    entrants = [slope for slope in slopes if _measured(slope)]
    if len(entrants) < 2:
        return None
    smallest = {slope.estimator: min(row.rmse or 0.0 for row in _measured(slope)) for slope in entrants}
    converging = [slope for slope in entrants if not stalls(_measured(slope))]
    rmse = max(smallest[slope.estimator] for slope in converging or entrants)
    stalled = {name: error for name, error in smallest.items() if error > rmse}
    entrants = [slope for slope in entrants if slope.estimator not in stalled]
    standings = [
        Standing(
            slope.estimator,
            _work_at(rmse, _measured(slope), "time", slope.time),
            _work_at(rmse, _measured(slope), "cost", slope.cost) if _is_counted(slope.rows) else None,
        )
        for slope in entrants
    ]
    left_out = [slope.estimator for slope in slopes if not _measured(slope)]
    return Comparison(slopes[0].sweep, "rmse", rmse, standings, list(_crossings(entrants)), left_out, stalled)


def _is_counted(rows: Sequence[Row]) -> bool:
    return all(row.cost for row in rows)


def _work_at(rmse: float, rows: Sequence[Row], quantity: str, line: Line | None) -> Work:
    """Reads the fitted line within its own points, and elsewhere the cells on either side."""
    if line and line.smallest_rmse <= rmse <= line.largest_rmse:
        return Work(line(rmse), "fitted")
    errors, amounts = np.array(sorted((row.rmse, getattr(row, quantity)) for row in rows)).T
    if rmse > errors[-1]:
        return Work(float(amounts.min()), "at most")
    between = math.exp(np.interp(math.log(rmse), np.log(errors), np.log(amounts)))
    # Where a bias stops the RMSE from falling, a coarser ε may have reached it for less.
    return Work(min(between, float(amounts[errors <= rmse].min())), "interpolated")


def _crossings(slopes: Sequence[Slope]) -> Iterator[Crossing]:
    """Crosses the time lines of each pair, or their cost lines if either has no time line."""
    fitted = [slope for slope in slopes if slope.time or slope.cost][:_MOST_LINES]
    for one, other in itertools.combinations(fitted, 2):
        crossing = None
        if one.time and other.time:
            crossing = _crossing({one.estimator: one.time, other.estimator: other.time}, "time")
        elif one.cost and other.cost:
            crossing = _crossing({one.estimator: one.cost, other.estimator: other.cost}, "cost")
        if crossing:
            yield crossing


def _crossing(lines: dict[str, Line], quantity: Literal["time", "cost"]) -> Crossing | None:
    (slower, steep), (faster, flat) = sorted(lines.items(), key=lambda named: named[1].slope)
    # Lines that may be parallel could cross anywhere.
    if flat.slope - steep.slope <= max(math.hypot(steep.margin, flat.margin), ROUNDING):
        return None
    log_rmse = (steep.intercept - flat.intercept) / (flat.slope - steep.slope)
    beyond = max(
        max(math.log(line.smallest_rmse) - log_rmse, log_rmse - math.log(line.largest_rmse))
        for line in (steep, flat)
    )
    if beyond > math.log(_FURTHEST_CROSSING):
        return None
    return Crossing(faster, slower, math.exp(log_rmse), is_extrapolated=beyond > 0, quantity=quantity)


def _at_common_stderr(rows: Sequence[Row]) -> Comparison | None:
    """Scales each finest cell by work ∝ stderr⁻², which is the efficiency of Glynn and Whitt (1992)."""
    entrants = [
        (row, row.run_stderr, row.time)
        for row in finest(rows)
        if row.time and row.run_stderr and row.run_stderr > ROUNDING * abs(row.mean or 0.0)
    ]
    if len(entrants) < 2:
        return None
    errors = [stderr for _, stderr, _ in entrants]
    common, standings = max(min(errors), max(errors) / _FURTHEST_SCALING), []
    for row, stderr, seconds in entrants:
        factor = max(stderr / common, 1.0) ** 2
        basis: Basis = "at most" if stderr < common else "scaled"
        cost = Work(factor * row.cost, basis) if row.cost else None
        standings.append(Standing(row.estimator, Work(factor * seconds, basis), cost, row.variance))
    compared = {standing.estimator for standing in standings}
    left_out = list(dict.fromkeys(row.estimator for row in rows if row.estimator not in compared))
    return Comparison(rows[0].sweep, "stderr", common, standings, [], left_out)
