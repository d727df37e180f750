"""A time grid is a set of mandatory times, with a number of equal steps in each period between them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vrcli import limits
from vrcli.errors import ConfigError, UnfitPlan
from vrcli.kernels import Array
from vrcli.problem import Problem

SAME_TIME = 1e-12
"""Times that differ by less than this share of the horizon differ only by rounding, as 3·0.1 and 0.3 do."""

# Rounding must not add a step where a count is a whole number on paper.
_WHOLE = 1e-9


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The period from `nodes[k]` to `nodes[k + 1]` has `counts[k]` equal steps."""

    nodes: Array
    counts: NDArray[np.int64]

    @classmethod
    def through(cls, nodes: Array, steps: float) -> "TimeGrid":
        """Returns the grid that gives each period ⌈steps·length/T⌉ steps."""
        return cls(nodes, _rounded_up(steps * np.diff(nodes) / nodes[-1]))

    @classmethod
    def by_period(cls, nodes: Array, steps: int) -> "TimeGrid":
        """Returns the grid that gives every period that many steps, whatever its length."""
        return cls(nodes, np.full(len(nodes) - 1, steps))

    @classmethod
    def of(cls, problem: Problem, steps: int) -> "TimeGrid":
        """Returns the grid that the option `steps` stands for."""
        return cls.through(mandatory_times(problem), steps)

    @classmethod
    def uniform(cls, problem: Problem, steps: int) -> "TimeGrid":
        """Returns equal steps, whose number is rounded up until every date is on the grid."""
        multiple = _common_denominator(problem)
        return cls.by_period(np.array([0.0, problem.horizon]), multiple * math.ceil(steps / multiple))

    def refined(self, factor: float) -> "TimeGrid":
        """Returns the grid with that many times the steps. A whole factor divides each step evenly."""
        return TimeGrid(self.nodes, _rounded_up(self.counts.astype(float) * factor))

    @cached_property
    def steps(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def longest_step(self) -> float:
        return float((np.diff(self.nodes) / self.counts).max())

    @property
    def resolution(self) -> float:
        """The number of the longest steps that would fill the horizon."""
        return float(self.nodes[-1]) / self.longest_step

    def is_as_fine_as(self, steps: float) -> bool:
        """Returns whether no step is longer than those of a uniform grid with that many."""
        return reaches(self.resolution, steps)

    @cached_property
    def times(self) -> Array:
        period = np.repeat(np.arange(len(self.counts)), self.counts)
        taken = np.arange(self.steps) - (np.cumsum(self.counts) - self.counts)[period]
        lengths = np.diff(self.nodes) / self.counts
        return np.append(self.nodes[period] + taken * lengths[period], self.nodes[-1])


def reaches(resolution: float, steps: float) -> bool:
    """Returns whether a grid's resolution is at least that many steps, but for rounding."""
    return resolution >= steps * (1 - _WHOLE)


def mandatory_times(problem: Problem) -> Array:
    """Returns the times on every grid: 0, T, the dates, and the times at which a coefficient switches."""
    ends = np.array([0.0, problem.horizon])
    return merged(merged(ends, problem.dates), problem.timeline.switching_times)


def moved_times(times: Array, old: Problem, new: Problem) -> Array:
    """Returns a grid of one problem, stretched period by period to the mandatory times of the other."""
    if old.horizon == new.horizon and (
        old.timeline is new.timeline
        or np.array_equal(old.timeline.switching_times, new.timeline.switching_times)
    ):
        return times
    before, after = mandatory_times(old), mandatory_times(new)
    dates_before, dates_after = (date_numbers(nodes, old.dates) for nodes in (before, after))
    if len(before) != len(after) or (dates_before != dates_after).any():
        raise UnfitPlan("the equations switch at other times than the plan's grid can be moved to")
    return np.interp(times, before, after)


def resolving_times(problem: Problem) -> Array:
    """Returns the mandatory times, and those that a grid needs to see each short smooth feature in time."""
    return merged(mandatory_times(problem), problem.timeline.resolving_times)


def merged(nodes: Array, further: Iterable[float]) -> Array:
    """Returns the nodes with those of the further times that lie among them and are new beyond rounding."""
    tolerance = SAME_TIME * nodes[-1]
    times = np.unique(np.fromiter(further, float))
    times = times[(np.diff(times, prepend=-math.inf) > tolerance) & (times < nodes[-1])]
    is_new = np.searchsorted(nodes, times - tolerance) == np.searchsorted(nodes, times + tolerance)
    return np.union1d(nodes, times[is_new])


def date_numbers(times: Array, dates: Iterable[float]) -> Array:
    """Returns k for each time that is the k-th of the dates, and 0 for every other."""
    wanted, tolerance = np.fromiter(dates, float), 2 * SAME_TIME * times[-1]
    positions = np.minimum(np.searchsorted(times, wanted - tolerance), len(times) - 1)
    is_there = abs(times[positions] - wanted) <= tolerance
    numbers = np.zeros(len(times))
    numbers[positions[is_there]] = np.flatnonzero(is_there) + 1
    return numbers


def _rounded_up(counts: Array) -> NDArray[np.int64]:
    return np.maximum(np.ceil(counts - _WHOLE), 1).astype(np.int64)


def _common_denominator(problem: Problem) -> int:
    """Returns the fewest equal steps that end on every date of an event."""
    multiple = 1
    for date in {date for dates in problem.schedules for date in dates}:
        share = date / problem.horizon
        if abs(share * multiple - round(share * multiple)) <= SAME_TIME * multiple:
            continue
        nearest = Fraction(share).limit_denominator(limits.STEPS)
        multiple = math.lcm(multiple, nearest.denominator)
        if abs(nearest - share) > SAME_TIME or multiple > limits.STEPS:
            raise ConfigError(
                f"this method takes equal steps, and no {limits.STEPS:,} or fewer of them end on every date",
                "Use smc, mlmc or auto, whose grids go through any dates.",
            )
    return multiple
