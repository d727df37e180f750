"""A study raises an alarm where a cell clearly misses its ε, or two estimators clearly disagree.

Each of the two is a family of tests with one small chance of a false alarm, however large the study.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from scipy.special import chdtri

from vrcli.report.likeness import are_of_one_value, derivative_of, reference_of
from vrcli.report.summary import FEWEST_REPETITIONS, ROUNDING, Row, finest, grouped
from vrcli.report.uncertainty import (
    CLAIMED_DEGREES,
    FALSE_ALARMS,
    Mean,
    allowed_bias,
    differ,
    excess_kurtosis,
)
from vrcli.report.wording import accuracies, figures, printable, to_error

# Methods aim at ε from pilots. With many runs, even the few percent by which they err would be significant.
_TOLERATED = 1.1


@dataclass(frozen=True)
class Alarm:
    """The `message` is a whole sentence about these `estimators`."""

    message: str
    estimators: tuple[str, ...]


def alarms(rows_by_output: dict[str, list[Row]], is_smoke: bool) -> list[Alarm]:
    """Returns the alarms of every output. A study's only output needs no name."""
    found, outputs = [], len(rows_by_output)
    for output, rows in rows_by_output.items():
        where = f" in {printable(output)}" if output else ""
        found += [*_misses(rows, where, outputs, is_smoke), *_disagreements(rows, where, outputs)]
    return found


def _misses(rows: Sequence[Row], where: str, outputs: int, is_smoke: bool) -> Iterator[Alarm]:
    """Yields one alarm for each estimator, which quotes its worst cell."""
    rows = [row for row in rows if row.runs and row.epsilon]
    written = accuracies(row.epsilon for row in rows)
    finest_rows = {(row.estimator, row.point): row for row in finest(rows)}
    for estimator, own in grouped(rows, lambda row: row.estimator).items():
        missed = []
        for row in own:
            # A cell has three tests: of its bias, of its errors' size and of the errors that it claims.
            chance = FALSE_ALARMS / (3 * len(rows) * outputs)
            error, least = _error(row, finest_rows[estimator, row.point], chance, is_smoke)
            if least > _TOLERATED * (aim := row.eased_epsilon or row.epsilon or 0.0):
                missed.append((error / aim, row))
        if missed:
            ratio, row = max(missed, key=lambda pair: pair[0])
            cell = ", ".join(filter(None, (f"ε = {written(row.epsilon)}", printable(row.point))))
            count = f" in {len(missed)} of {len(own)} cells" if len(own) > 1 else ""
            yield Alarm(
                f"{printable(estimator)} misses its ε{where}{count}: "
                f"at {cell} its error is {figures(ratio, 2)} times ε.",
                (estimator,),
            )


def _error(row: Row, finest_row: Row, chance: float, is_smoke: bool) -> tuple[float, float]:
    """Returns a cell's RMSE, and a bound that the true one is above but for that chance in each test.

    A smoke run's paths are cut, so only its bias counts.
    """
    mean, runs = Mean.of(row), row.repetitions
    low, high = _true_range(row, finest_row, chance)
    truth = min(max(mean.value, low), high)
    bias = abs(mean.value - truth)
    least = bias - mean.margin(chance)
    if is_smoke:
        return bias, least
    rmse = math.hypot(*(estimate - truth for estimate in row.estimates)) / math.sqrt(runs)
    degrees = 2 * runs / (2 + max(excess_kurtosis([row]), 0.0))
    least = max(least, rmse * math.sqrt(degrees / chdtri(degrees, chance)) - ROUNDING * abs(truth))
    if runs < FEWEST_REPETITIONS and row.run_stderr:
        degrees = runs * CLAIMED_DEGREES
        least = max(least, row.run_stderr * math.sqrt(degrees / chdtri(degrees, chance)))
        rmse = max(rmse, row.run_stderr)
    if reference_of(row) and not row.bound:
        rmse = max(rmse, row.rmse or 0.0)
    return rmse, least


def _true_range(row: Row, finest_row: Row, chance: float) -> tuple[float, float]:
    """Returns where the cell's expectation may lie without any bias that ε answers for.

    No ε closes a duality gap, so a lower bound may be anywhere below the price, and an upper one as far
    above it as its own gap. Without a reference, the estimator's finest cell stands in, with its own errors.
    """
    if reference := reference_of(row):
        centre, slack = reference.value, Mean(reference.value, reference.stderr, math.inf).margin(chance)
    else:
        best = Mean.of(finest_row)
        centre, slack = best.value, best.margin(chance) + allowed_bias(finest_row)
    below = math.inf if row.bound == "lower" else 0.0
    above = 0.0 if row.bound != "upper" else math.inf if row.gap is None else max(row.gap, 0.0)
    return centre - slack - below, centre + slack + above


def differing_pairs(rows: Sequence[Row], outputs: int = 1) -> list[tuple[Row, Row]]:
    """Returns the pairs of estimators whose finest cells differ at a sweep point, each lower one first."""
    points = grouped(finest(rows), lambda row: (row.point, derivative_of(row))).values()
    pairs = [
        pair
        for alike in points
        for pair in itertools.combinations(sorted(alike, key=lambda row: row.mean or 0.0), 2)
    ]
    return [(low, high) for low, high in pairs if differ(low, high, len(pairs) * outputs)]


def _contradict(low: Row, high: Row) -> bool:
    """Returns whether two cells that differ cannot both be right. Bounds only have to be in order."""
    if low.bound or high.bound:
        return low.bound != "lower" and high.bound != "upper"
    return are_of_one_value(low, high)


def _disagreements(rows: Sequence[Row], where: str, outputs: int) -> Iterator[Alarm]:
    """Yields an alarm for the estimator that disagrees most often, and so on with the pairs that are left."""
    pairs = [pair for pair in differing_pairs(rows, outputs) if _contradict(*pair)]
    while pairs:
        ((estimator, _),) = Counter(row.estimator for pair in pairs for row in pair).most_common(1)
        own = [pair for pair in pairs if estimator in (pair[0].estimator, pair[1].estimator)]
        pairs = [pair for pair in pairs if estimator not in (pair[0].estimator, pair[1].estimator)]
        labels = tuple(dict.fromkeys([estimator, *(row.estimator for pair in own for row in pair)]))
        worst = max(own, key=lambda pair: _errors_apart(*pair))
        at, apart = f"at {printable(worst[0].point)}, " if worst[0].point else "", _errors_apart(*worst)
        distance = f", {figures(apart, 2)} standard errors apart" if math.isfinite(apart) else ""
        yield Alarm(
            f"{printable(estimator)} disagrees with {', '.join(map(printable, labels[1:]))}{where}, by more "
            f"than their errors and ε allow: {at}{' and '.join(map(_stated, worst))}{distance}.",
            labels,
        )


def _errors_apart(low: Row, high: Row) -> float:
    first, second = Mean.of(low), Mean.of(high)
    stderr = math.hypot(first.stderr, second.stderr)
    return (second.value - first.value) / stderr if stderr else math.inf


def _stated(row: Row) -> str:
    mean, kind = Mean.of(row), f"the {row.bound} bound " if row.bound else ""
    return f"{printable(row.estimator)} gives {kind}{to_error(mean.value, mean.stderr)}"
