"""When the functions are fitted, and when the variate is worked out from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.regression.design import Design
from vrcli.simulation.chain import Chain
from vrcli.simulation.grid import TimeGrid

_LONGEST_STRIDE = 16
_STRIDE_OPERATIONS = 2_000
_GRAM_FLOATS = 1 << 21
_FEWEST_FITS, _MOST_FITS = 32, 4096


def most_fits(functions: int) -> int:
    """Each fit has a Gram matrix, so their number is bounded however fine the grid."""
    return min(max(_GRAM_FLOATS // functions**2, _FEWEST_FITS), _MOST_FITS)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The variate takes `stride` steps of `chain` at a time, from stride number `first_stride` on.

    `nodes` are evenly spaced steps of `training`, with a fit at each from number `first_fit` on.
    """

    chain: Chain
    stride: int
    first_stride: int
    training: Chain
    nodes: range
    first_fit: int

    @classmethod
    def planned(
        cls, chain: Chain, training_steps: int, start: float, refit_every: int, functions: int, at_end: bool
    ) -> Self:
        """`at_end` says whether there can be a fit at T."""
        problem = chain.problem
        longest = min(refit_every, _LONGEST_STRIDE, max(int(_STRIDE_OPERATIONS / chain.cost_per_step), 1))
        between_dates = chain.steps // TimeGrid.uniform(problem, 1).steps
        stride = max(length for length in range(1, longest + 1) if between_dates % length == 0)
        strides = chain.steps // stride
        first_stride = min(math.ceil(start / problem.horizon * strides - 1e-9), strides - 1)

        training = Chain.uniform(problem, chain.dynamics, max(min(training_steps, chain.steps), 2 - at_end))
        last = training.steps - (not at_end)
        spacing = max(refit_every * training.steps // chain.steps, math.ceil(last / most_fits(functions)))
        nodes = range(last, -1, -min(spacing, last))[::-1]
        first_needed = (first_stride + 1) * training.steps // strides
        # At time 0 all paths are at one point, where a fitted value has no slope (Remark 3.3).
        first_fit = max((first_needed - nodes.start) // nodes.step, int(at_end and nodes.start == 0))
        return cls(chain, stride, first_stride, training, nodes, min(first_fit, len(nodes) - 1))

    @cached_property
    def strides(self) -> Chain:
        """The grid with one step for each stride."""
        chain = self.chain
        return (
            chain if self.stride == 1 else Chain(chain.problem, chain.dynamics, chain.times[:: self.stride])
        )

    @cached_property
    def fits(self) -> Chain:
        """The grid of the nodes, on which a basis is placed."""
        return Chain(self.chain.problem, self.chain.dynamics, self.training.times[self.nodes])

    @cached_property
    def interpolation(self) -> tuple[NDArray[np.intp], Array]:
        """For the end of each stride: the last fit not after it, from the first on, and the next's weight."""
        times = self.fits.times[self.first_fit :]
        position = np.interp(self.strides.times[1:], times, np.arange(len(times)))
        before = (position + 1e-6).astype(np.intp)
        return before, np.where(position - before > 1e-6, position - before, 0.0)

    def nodes_in(self, steps: slice, first: int = 0) -> tuple[slice, slice]:
        """The nodes from number `first` on that these training steps reach: by number, and on their path."""
        nodes = self.nodes
        low = max((steps.start - nodes.start) // nodes.step + 1 if steps.start else 0, first)
        high = max((steps.stop - nodes.start) // nodes.step + 1, low)
        reached = nodes[low:high]
        on_path = (
            slice(reached[0] - steps.start, reached[-1] - steps.start + 1, nodes.step)
            if reached
            else slice(0)
        )
        return slice(low, high), on_path


@dataclass(frozen=True, eq=False)
class ScheduledDesign(Design):
    """A basis placed on `schedule.fits`."""

    schedule: Schedule
