"""A study's conclusion is each estimator's time at a common error, and where their lines cross."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from vrcli.report.alarms import differing_pairs
from vrcli.report.likeness import like_groups, reference_of
from vrcli.report.slopes import Line, Slope, stalls
from vrcli.report.summary import FEWEST_REPETITIONS, ROUNDING, Row, describe, finest, grouped
from vrcli.report.uncertainty import Mean, claimed_bias

Basis = Literal["interpolated", "at most", "scaled"]

# A crossing is reported up to this factor in the RMSE beyond the points of both lines. A slope that is known
# to 0.3 puts the time there off by a factor of 2.
_FURTHEST_CROSSING = 10.0
# No cell is scaled to a standard error more than this many times below its own, where a bias would be all.
_FURTHEST_SCALING = 100.0
# Lines are crossed in pairs among this many estimators, which is more than a picture can tell apart.
_MOST_LINES = 16
# An estimator that has no bias is taken to have one in this share of studies.
_FALSE_BIAS = 0.01
# A bias that is not resolved is taken at this many standard errors more than it seems.
_UNRESOLVED = 2.0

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

    `subject` says what they estimate, if others there estimate something else. `left_out` names those that
    have no such error or no time. `stalled` has the smallest error of each one that cannot reach the common
    one. `disputing` names those whose mean differs from the fastest's, with no reference to settle it.
    """

    sweep: dict[str, Any]
    measure: Literal["rmse", "stderr"]
    error: float
    standings: list[Standing]
    crossings: list[Crossing]
    left_out: list[str]
    stalled: dict[str, float] = field(default_factory=dict)
    is_scaled: bool = False
    subject: str = ""
    disputing: tuple[str, ...] = ()

    @property
    def point(self) -> str:
        return describe(self.sweep)

    @property
    def is_race(self) -> bool:
        return len(self.standings) + len(self.stalled) > 1

    @property
    def fastest(self) -> Standing:
        """This has the least time or bound. It wins unless one is `too_close`, `unranked` or `disputing`."""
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
        return Gain.of(standing.time, self.standings[0].time) if self.is_race else None

    def cost_gain(self, standing: Standing) -> Gain | None:
        return Gain.of(standing.cost, self.standings[0].cost) if self.is_race else None

    def variance_gain(self, standing: Standing) -> Gain | None:
        first = self.standings[0].variance
        return Gain(first / standing.variance, "") if first and standing.variance and self.is_race else None


def compare(rows: Sequence[Row], slopes: Sequence[Slope]) -> list[Comparison]:
    """Returns a comparison of the estimators of each thing, at each sweep point that has two estimators.

    It is measured if the study has an RMSE at several ε, and otherwise scaled from each finest cell.
    """
    has_curves = any(len(_measured(slope)) > 1 for slope in slopes)
    series = {(slope.estimator, slope.point): slope for slope in slopes}
    biases = {} if has_curves else _biases(finest(rows))
    disputes = grouped(
        (pair for pair in differing_pairs(rows) if not all(map(reference_of, pair))),
        lambda pair: pair[0].point,
    )
    comparisons = []
    for point, own in grouped(rows, lambda row: row.point).items():
        found = []
        for subject, alike in like_groups(own).items():
            if has_curves:
                comparison = _at_common_rmse([series[row.estimator, point] for row in alike])
            else:
                comparison = _scaled(alike, biases)
            if comparison:
                disputing = _disputing(comparison, disputes.get(point, []))
                found.append(replace(comparison, subject=subject, disputing=disputing))
        entered = {name for each in found for name in (*each.stalled, *(s.estimator for s in each.standings))}
        if len(entered) > 1:
            left_out = list(dict.fromkeys(row.estimator for row in own if row.estimator not in entered))
            comparisons += [replace(each, left_out=left_out) for each in found]
    return comparisons


def _disputing(comparison: Comparison, pairs: Sequence[tuple[Row, Row]]) -> tuple[str, ...]:
    differing = {frozenset(row.estimator for row in pair) for pair in pairs}
    fastest = comparison.fastest.estimator
    return tuple(each.estimator for each in comparison.standings if {fastest, each.estimator} in differing)


def _measured(slope: Slope) -> list[Row]:
    """Returns the cells that have a time, and enough runs to give an RMSE."""
    return [row for row in slope.rows if row.time and row.repetitions >= FEWEST_REPETITIONS]


def _at_common_rmse(slopes: Sequence[Slope]) -> Comparison | None:
    """Compares at the smallest RMSE that every converging estimator reached, so no time is extrapolated."""
    entrants = [slope for slope in slopes if _measured(slope)]
    if not entrants:
        return None
    smallest = {slope.estimator: min(row.rmse or 0.0 for row in _measured(slope)) for slope in entrants}
    converging = [slope for slope in entrants if not stalls(_measured(slope))]
    rmse = max(smallest[slope.estimator] for slope in converging or entrants)
    stalled = {name: error for name, error in smallest.items() if error > rmse}
    entrants = [slope for slope in entrants if slope.estimator not in stalled]
    standings = [
        Standing(
            slope.estimator,
            _work_at(rmse, _measured(slope), "time"),
            _work_at(rmse, _measured(slope), "cost") if _is_counted(slope.rows) else None,
        )
        for slope in entrants
    ]
    return Comparison(slopes[0].sweep, "rmse", rmse, standings, list(_crossings(entrants)), [], stalled)


def _is_counted(rows: Sequence[Row]) -> bool:
    return all(row.cost for row in rows)


def _work_at(rmse: float, rows: Sequence[Row], quantity: str) -> Work:
    """Reads the cells on either side, never a fitted line, which can pass far from them."""
    errors, amounts = np.array(sorted((row.rmse, getattr(row, quantity)) for row in rows)).T
    enough = float(amounts[errors <= rmse].min())
    if rmse > errors[-1]:
        return Work(enough, "at most")
    between = math.exp(np.interp(math.log(rmse), np.log(errors), np.log(amounts)))
    # Where a bias stops the RMSE from falling, a coarser ε may have reached it for less.
    return Work(min(between, enough), "interpolated")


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


def _biases(rows: Sequence[Row]) -> dict[tuple[str, str], float]:
    """Returns the bias beyond what its runs claim of each cell that has one, by estimator and sweep point.

    A sweep that keeps the reference is one of sizes. A bias that is clear at one of its points has not gone
    at the others, where it is taken at its upper confidence limit.
    """
    biases: dict[tuple[str, str], float] = {}
    referenced = (row for row in rows if reference_of(row))
    for own in grouped(referenced, lambda row: (row.estimator, row.target)).values():
        measured = []
        for row in own:
            assert row.target and row.bias is not None
            mean = Mean.of(row)
            mean = replace(mean, stderr=math.hypot(mean.stderr, row.target.stderr))
            is_clear = abs(row.bias) > claimed_bias(row) + mean.margin(_FALSE_BIAS / len(own))
            measured.append((row, abs(row.bias) + (0.0 if is_clear else _UNRESOLVED * mean.stderr), is_clear))
        if any(is_clear for _, _, is_clear in measured):
            biases |= {(row.estimator, row.point): bias for row, bias, _ in measured}
    return biases


def _scaled(rows: Sequence[Row], biases: dict[tuple[str, str], float]) -> Comparison | None:
    """Scales each cell to the smallest error of any, by work ∝ 1/(error² − bias²).

    Without a bias that is the efficiency of Glynn and Whitt (1992). A bias that a run claims is taken to
    shrink with its standard error, since that run chose its own steps.
    """
    entrants = []
    for row in rows:
        mean = Mean.of(row)
        # Runs that spread far more than they claim are taken at their spread.
        is_refuted = mean.degrees < row.repetitions
        stderr = mean.stderr * math.sqrt(row.repetitions) if is_refuted else row.run_stderr or 0.0
        if row.time and stderr > ROUNDING * abs(mean.value):
            bias = biases.get((row.estimator, row.point), 0.0)
            entrants.append((row, row.time, stderr if bias else math.hypot(stderr, claimed_bias(row)), bias))
    if not entrants:
        return None
    common = max(
        min(math.hypot(shrinking, bias) for _, _, shrinking, bias in entrants),
        max(shrinking for _, _, shrinking, _ in entrants) / _FURTHEST_SCALING,
    )
    standings, stalled = [], {}
    for row, time, shrinking, bias in entrants:
        own = math.hypot(shrinking, bias)
        if own > common <= bias:
            stalled[row.estimator] = bias
            continue
        factor = shrinking**2 / (common**2 - bias**2) if own > common else 1.0
        basis: Basis = "at most" if own < common else "scaled"
        cost = Work(factor * row.cost, basis) if row.cost else None
        standings.append(Standing(row.estimator, Work(factor * time, basis), cost, row.variance))
    has_bias = any(bias or claimed_bias(row) for row, _, _, bias in entrants)
    return Comparison(
        rows[0].sweep, "rmse" if has_bias else "stderr", common, standings, [], [], stalled, True
    )
