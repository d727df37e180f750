"""A cell's runs as one row: their mean, its error, and what they cost."""

import math
import statistics
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from vrcli.report.floors import cells_at_smallest_samples, cells_on_floor
from vrcli.study.folder import Record, StoredCell

FEWEST_REPETITIONS = 5
"""Fewer say little about their own spread."""
ROUNDING = 1e-14
"""An error below this share of the value is rounding."""

Level = dict[str, float]
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Target:
    """What a row's errors are measured against."""

    kind: Literal["reference", "computed reference", "finest epsilon"]
    value: float
    stderr: float = 0.0


@dataclass(frozen=True)
class Row:
    """Statistics of the finished `runs`, each None where there is nothing to compute it from.

    `run_stderr` is the error that a single run claims. With `exercise`, `bound` says which bound `mean` is.
    `floor` marks a cell whose cost is on its floor, and which is left out of both fits. `overhead` marks one
    whose time is, and which is left out of the time fit.
    """

    estimator: str
    method: str
    epsilon: float | None
    sweep: dict[str, Any]
    runs: list[Record]
    failed: int
    target: Target | None
    mean: float | None
    stderr: float | None
    run_stderr: float | None
    variance: float | None
    seconds: float | None
    cpu_seconds: float | None
    cost: float | None
    bound: str | None
    lower: float | None
    lower_stderr: float | None
    gap: float | None
    floor: bool = False
    overhead: bool = False

    @property
    def repetitions(self) -> int:
        return len(self.runs)

    @property
    def point(self) -> str:
        """The sweep point as text, which also serves to group rows."""
        return describe(self.sweep)

    @cached_property
    def estimates(self) -> list[float]:
        return numbers(run.estimate for run in self.runs)

    @cached_property
    def times(self) -> list[float]:
        """Each run's CPU time, or its wall time if it is of a release that recorded no other."""
        return numbers(run.seconds if run.cpu_seconds is None else run.cpu_seconds for run in self.runs)

    @cached_property
    def time(self) -> float | None:
        """The mean of `times`, on which tables, slopes and conclusions rest."""
        return _mean(self.times)

    @cached_property
    def costs(self) -> list[float]:
        return numbers(run.cost for run in self.runs)

    @property
    def eased_epsilon(self) -> float | None:
        """The coarser accuracy at which a smoke run aimed, if it did."""
        return max(numbers(run.settings.get("smoke_epsilon") for run in self.runs), default=None)

    @property
    def coverage(self) -> float | None:
        """The share of the runs whose own 95% interval holds the reference."""
        if self.target is None or self.target.kind == "finest epsilon":
            return None
        intervals = [(run.low, run.high) for run in self.runs if run.low is not None and run.high is not None]
        return _mean([float(low <= self.target.value <= high) for low, high in intervals])

    @property
    def bias(self) -> float | None:
        return None if self.target is None or self.mean is None else self.mean - self.target.value

    @cached_property
    def rmse(self) -> float | None:
        if self.target is None:
            return None
        return _root_mean_square([estimate - self.target.value for estimate in self.estimates])

    @property
    def has_error(self) -> bool:
        """Whether the RMSE is known and above rounding, so that it has a place on a logarithmic axis."""
        return self.rmse is not None and ROUNDING * abs(self.mean or 0) < self.rmse < math.inf


def summarise(cells: Sequence[StoredCell]) -> list[Row]:
    """Rows by estimator and sweep point, in the study's order, and then from coarse ε to fine."""
    rows: list[Row] = []
    for own in grouped(map(row_of, cells), lambda row: row.estimator).values():
        for series in grouped(own, lambda row: row.point).values():
            series.sort(key=lambda row: -(row.epsilon or 0))
            fallback = _finest_mean(series)
            rows += [replace(row, target=row.target or fallback) for row in _with_floors(series)]
    return rows


def finest(rows: Iterable[Row]) -> list[Row]:
    """Of each estimator at each sweep point, the row with the least ε that has a finished run."""
    series = grouped((row for row in rows if row.runs), lambda row: (row.estimator, row.point))
    return [min(own, key=lambda row: row.epsilon or 0.0) for own in series.values()]


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def numbers(values: Iterable[Any]) -> list[float]:
    """`details` may come from any plugin, so nothing in it is trusted to be a number."""
    return [float(value) for value in values if is_number(value)]


def describe(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {spelt(value)}" for name, value in values.items())


def spelt(value: Any) -> str:
    """A value of the config, much as it was typed."""
    if isinstance(value, list):
        return f"[{', '.join(map(spelt, value))}]"
    return f"{value:.12g}" if is_number(value) else str(value)


def row_of(cell: StoredCell) -> Row:
    """Returns a cell's statistics, with no target unless it has a reference."""
    runs = [run for run in cell.runs if run.ok and is_number(run.estimate)]
    estimates, errors = numbers(run.estimate for run in runs), numbers(run.stderr for run in runs)
    bound = next((side for run in runs if (side := run.details.get("bound")) in ("upper", "lower")), None)

    def of_bounds(name: str) -> list[float]:
        return numbers(run.details.get(name) for run in runs) if bound else []

    target = None
    if cell.reference is not None:
        target = Target(
            "computed reference" if cell.reference_stderr else "reference",
            cell.reference,
            cell.reference_stderr,
        )
    return Row(
        cell.label,
        cell.method,
        cell.epsilon,
        cell.sweep,
        runs,
        failed=len(cell.runs) - len(runs),
        target=target,
        mean=_mean(estimates),
        stderr=_stderr(estimates, errors),
        run_stderr=_root_mean_square(errors),
        variance=_mean(numbers(run.variance for run in runs)),
        seconds=_mean(numbers(run.seconds for run in runs)),
        cpu_seconds=_mean(numbers(run.cpu_seconds for run in runs)),
        cost=_mean(numbers(run.cost for run in runs)),
        bound=bound,
        lower=_mean(of_bounds("lower")),
        lower_stderr=_stderr(of_bounds("lower"), of_bounds("lower_stderr")),
        gap=_mean(of_bounds("gap")),
    )


def levels_of(run: Record) -> list[Level]:
    """Returns the numbers of each level of a multilevel run, and no levels for any other."""
    stored = run.details.get("levels") or run.details.get("inner_levels")
    if not isinstance(stored, list) or not all(isinstance(level, dict) for level in stored):
        return []
    levels = [{name: value for name, value in level.items() if is_number(value)} for level in stored]
    if not all(level.keys() >= {"paths", "mean", "variance"} for level in levels):
        return []
    return [level | {"level": number} for number, level in enumerate(levels)]


def _with_floors(series: Sequence[Row]) -> list[Row]:
    """Marks the cells whose cost is on its floor, and those whose time is."""

    def on_floor(work: Callable[[Row], list[float]]) -> set[float]:
        cells = {row.epsilon: work(row) for row in series if row.epsilon and sum(work(row)) > 0}
        means = [statistics.fmean(each) for each in cells.values()]
        count = cells_on_floor(list(cells), means, [relative_stderr(each) for each in cells.values()])
        return set(list(cells)[:count])

    of_cost, of_time = on_floor(lambda row: row.costs), on_floor(lambda row: row.times)
    levels = {
        row.epsilon: [level for run in row.runs for level in levels_of(run)]
        for row in series
        if row.epsilon and row.runs
    }
    of_cost |= set(list(levels)[: cells_at_smallest_samples(list(levels.values()))])
    return [
        replace(row, floor=row.epsilon in of_cost, overhead=row.epsilon in of_cost | of_time)
        for row in series
    ]


def relative_stderr(values: Sequence[float]) -> float:
    """Returns the standard error of the mean of positive values, as a share of that mean."""
    return float(np.std(values) / np.mean(values)) / math.sqrt(max(len(values) - 1, 1))


def _finest_mean(series: Sequence[Row]) -> Target | None:
    """The estimator's own, since a delta or a dual bound does not tend to what its neighbours do."""
    for row in reversed(series):
        if row.epsilon is not None and row.mean is not None:
            return Target("finest epsilon", row.mean, row.stderr or 0.0)
    return None


def _mean(values: Sequence[float]) -> float | None:
    return statistics.mean(values) if values else None


def _root_mean_square(values: Sequence[float]) -> float | None:
    return math.hypot(*values) / math.sqrt(len(values)) if values else None


def _stderr(values: Sequence[float], claimed: Sequence[float]) -> float | None:
    """From the spread of the runs. One run has none, nor have runs that all missed a rare event."""
    spread = statistics.stdev(values) if len(set(values)) > 1 else _root_mean_square(claimed)
    return spread / math.sqrt(len(values)) if values and spread is not None else None
