"""A schedule says at which times the functions are fitted, and at which the variate is evaluated.

The variate is evaluated once in each macro step. That is a run of equal steps of the chain, with no mandatory
time inside it, so that it can stand for one long step of the scheme.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.regression.design import Design
from vrcli.simulation.chain import Chain
from vrcli.simulation.grid import SAME_TIME, TimeGrid, date_numbers, mandatory_times

# A macro step is unrolled in one kernel. These bounds on its steps and its operations keep compiling short.
_LONGEST_MACRO_STEP = 16
_MACRO_STEP_OPERATIONS = 2_000
# Each fit has a Gram matrix. There are as many fits as 16 MiB of those allow, within these bounds.
_GRAM_FLOATS = 1 << 21
_FEWEST_FITS, _MOST_FITS = 32, 4096
# Lengths that differ by less than this share of a step differ only by the rounding of the grid's times.
_ROUNDING = 1e-6


def most_fits(functions: int) -> int:
    """Returns the bound on the number of fits of a basis of that size, however fine the grid."""
    return min(max(_GRAM_FLOATS // functions**2, _FEWEST_FITS), _MOST_FITS)


class Interpolation(NamedTuple):
    """At the end of each macro step, the fit is (1 − `weight`)·fit[`before`] + `weight`·fit[`before` + 1]."""

    before: NDArray[np.intp]
    weight: Array


class FitsInSegment(NamedTuple):
    """These are the `numbers` of some fits, and their times' `positions` on a segment's recorded path."""

    numbers: slice
    positions: slice


@dataclass(frozen=True, eq=False)
class Schedule:
    """Macro step k runs from time number `edges[k]` of `chain` to `edges[k + 1]`.

    The variate begins with macro step `first_macro_step`. `fit_steps` are time numbers of the `training`
    chain, and a fit is made at each from number `first_fit` on.
    """

    chain: Chain
    edges: NDArray[np.intp]
    first_macro_step: int
    training: Chain
    fit_steps: range
    first_fit: int

    @classmethod
    def planned(
        cls,
        chain: Chain,
        *,
        training_steps: int,
        start: float,
        refit_every: int,
        functions: int,
        fits_at_horizon: bool,
    ) -> Self:
        """Returns the schedule for the method's options. Malliavin weights give no fit at the horizon."""
        tolerance = SAME_TIME * chain.problem.horizon
        affordable = max(int(_MACRO_STEP_OPERATIONS / chain.cost_per_step), 1)
        edges = _macro_step_edges(chain, longest=min(refit_every, _LONGEST_MACRO_STEP, affordable))
        first_macro_step = min(int(np.searchsorted(chain.times[edges], start - tolerance)), len(edges) - 2)

        training = _training_chain(chain, training_steps, fewest=1 if fits_at_horizon else 2)
        last = training.steps if fits_at_horizon else training.steps - 1
        spacing = max(refit_every * training.steps // chain.steps, math.ceil(last / most_fits(functions)))
        spacing = min(spacing, last)
        fit_steps = range(last % spacing, last + 1, spacing)

        first_needed = chain.times[edges[first_macro_step + 1]]
        first_fit = max(int(np.searchsorted(training.times[fit_steps], first_needed + tolerance)) - 1, 0)
        if fits_at_horizon and fit_steps[first_fit] == 0:
            first_fit += 1  # at time 0 all paths are at one point, where a fit has no slope (Remark 3.3)
        return cls(chain, edges, first_macro_step, training, fit_steps, first_fit)

    @cached_property
    def macro_chain(self) -> Chain:
        """The chain that takes one step for each macro step."""
        if len(self.edges) == len(self.chain.times):
            return self.chain
        return replace(self.chain, times=self.chain.times[self.edges])

    @cached_property
    def fit_chain(self) -> Chain:
        """The chain on the times of `fit_steps`, at which the basis is standardised."""
        return replace(self.chain, times=self.training.times[self.fit_steps])

    @cached_property
    def interpolation(self) -> Interpolation:
        """The linear interpolation in time between the fits, which are counted from `first_fit`.

        An event changes the value as a function of the state. So where a date lies between a time and one of
        its two fits, the other one serves alone.
        """
        problem, fit_times, ends = (
            self.chain.problem,
            self.fit_chain.times[self.first_fit :],
            self.macro_chain.times[1:],
        )
        position = np.interp(ends, fit_times, np.arange(len(fit_times)))
        before = (position + _ROUNDING).astype(np.intp)
        after = np.minimum(before + 1, len(fit_times) - 1)

        def dates_passed(times: Array) -> NDArray[np.intp]:
            return np.searchsorted(problem.dates, times + 2 * SAME_TIME * problem.horizon)

        before_applies = dates_passed(fit_times[before]) == dates_passed(ends)
        after_applies = dates_passed(fit_times[after]) == dates_passed(ends)
        blends = (before_applies == after_applies) & (position - before > _ROUNDING)
        return Interpolation(
            before=np.where(after_applies & ~before_applies, after, before),
            weight=np.where(blends, position - before, 0.0),
        )

    def fits_in(self, steps: slice, first: int = 0) -> FitsInSegment:
        """Returns the fits, from number `first` on, that lie in a segment of the training steps.

        A time that two segments share belongs to the earlier one.
        """

        def fits_up_to(step: int) -> int:
            return len(range(self.fit_steps.start, min(step + 1, self.fit_steps.stop), self.fit_steps.step))

        low = max(fits_up_to(steps.start), first) if steps.start else first
        numbers = slice(low, max(fits_up_to(steps.stop), low))
        if not (inside := self.fit_steps[numbers]):
            return FitsInSegment(numbers, positions=slice(0))
        return FitsInSegment(
            numbers, slice(inside[0] - steps.start, inside[-1] - steps.start + 1, inside.step)
        )


@dataclass(frozen=True, eq=False)
class ScheduledDesign(Design):
    """This is a basis that is standardised on `schedule.fit_chain`."""

    schedule: Schedule


def _macro_step_edges(chain: Chain, longest: int) -> NDArray[np.intp]:
    """Cuts each period of equal steps into macro steps of one length, and what is left into single steps.

    That needs two kernels at most. The length is the one that gives the fewest macro steps.
    """
    lengths = np.diff(chain.times)
    is_edge = date_numbers(chain.times, mandatory_times(chain.problem)) > 0
    is_edge[[0, -1]] = True
    is_edge[1:-1] |= abs(np.diff(lengths)) > _ROUNDING * lengths[1:]
    periods = np.flatnonzero(is_edge)
    counts = np.diff(periods)
    length = min(range(1, longest + 1), key=lambda n: int((counts // n + counts % n).sum()))
    for first, last in itertools.pairwise(periods):
        is_edge[first:last:length] = True
        is_edge[last - (last - first) % length : last] = True
    return np.flatnonzero(is_edge)


def _training_chain(chain: Chain, steps: int, fewest: int) -> Chain:
    """Returns the chain on a grid of that many steps through the mandatory times, if that is any coarser."""
    grid = TimeGrid.of(chain.problem, max(min(steps, chain.steps), fewest))
    if fewest <= chain.steps <= grid.steps:
        return chain
    return replace(chain, times=grid.times)
