"""Where paths stop early, noise is drawn in advance only for the first steps. The survivors then go on alone.

They go in blocks of steps, and those that have stopped are dropped after each. Their noise follows from a
seed of their own and the number of the step, so it does not depend on the other paths of the tile.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from vrcli import limits
from vrcli.errors import EventError, NonFiniteError
from vrcli.kernels import Array, Kernel, empty
from vrcli.kernels.streams import draw_seeded
from vrcli.kernels.tiles import padded
from vrcli.problem import Problem
from vrcli.problem.path_state import STOPPED, date_number
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import SAME_TIME
from vrcli.simulation.sampler import Layout, tile_width
from vrcli.symbolic.functions import Expr, Symbol

Paths = NDArray[np.intp]

# Noise is drawn in advance up to this many mean lifetimes, when 86% of exponential lifetimes have ended.
_MEAN_LIFETIMES = 2
# A finite grid is cut short only to this share or less, since the survivors go without Sobol points.
_WORTH_CUTTING = 1 / 4
# A block has this share of the steps before it, which bounds the work that is done on stopped paths. It has
# enough steps to hide the cost of calling kernels, and few enough for a narrow tile to stay in cache.
_BLOCK_SHARE, _FEWEST_STEPS, _MOST_STEPS = 1 / 2, 2, 2048


class Runner(Protocol):
    """This is what the runs of steps that a `Chain` starts need of it."""

    @property
    def problem(self) -> Problem: ...

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def steps(self) -> int: ...

    @property
    def parameters(self) -> Array: ...

    @property
    def table(self) -> Array: ...

    def __hash__(self) -> int: ...

    def kernel(self, outputs: Sequence[Expr], *rows: Sequence[Symbol]) -> Kernel: ...

    def take_steps(self, state: Array, noise: Sequence[Array], first_step: int) -> Array: ...

    def twice_as_long(self, refinement: int) -> Self: ...


def drawn_steps(problem: Problem, times: Array) -> int | None:
    """Returns how many steps of the grid have their noise drawn in advance, or None if no others follow."""
    steps = len(times) - 1
    # A backward sweep for derivatives needs the noise of every step.
    if problem.lifetime and not problem.wrt:
        end = _MEAN_LIFETIMES * problem.lifetime.mean
        if end <= _WORTH_CUTTING * times[-1]:
            return max(int(np.searchsorted(times, end * (1 - SAME_TIME))), 1)
    return steps if problem.is_open_ended else None


def never_stops(time: float) -> EventError:
    return EventError(
        f"the horizon is infinite, and some paths have still not stopped at t = {time:.3g}",
        "Give a finite horizon, or add an event that stops every path, such as {when: t >= 100, stop: true}.",
        ("sde", "horizon"),
    )


class Survivors:
    """This takes the `states` of chains whose grids each divide a common one of `steps` steps to their end.

    Each common step has `intervals` steps of the layout's noise, and `noise_for(number, noise)` turns that
    into the noise of one chain. A path goes on for as long as it runs in any chain.
    """

    def __init__(
        self,
        chains: Sequence[Runner],
        states: Sequence[Array],
        layout: Layout,
        steps: int,
        intervals: int = 1,
        noise_for: Callable[[int, list[Array]], list[Array]] = lambda _, noise: noise,
    ) -> None:
        self.chains, self.states, self.noise_for = chains, states, noise_for
        self.steps, self.intervals = steps, intervals
        self.groups = [group for group in layout.groups if not group.law.is_per_path]
        self.refinements = [chain.steps // steps for chain in chains]
        self.stopped_row = chains[0].dynamics.state.index(STOPPED)

    def finish(self, seeds: Array, taken: int) -> None:
        """Moves the states, in place, from the end of the common step number `taken` on."""
        running = np.arange(seeds.shape[-1])
        while taken < self.steps or self.chains[0].problem.is_open_ended:
            is_running = np.any([state[self.stopped_row, running] == 0 for state in self.states], axis=0)
            self._observe(running[~is_running], taken)
            if not len(running := running[is_running]):
                return
            if taken == self.steps:
                self._lengthen(running)
            longest = max(_MOST_STEPS // self.intervals, 1)
            block = min(max(math.ceil(_BLOCK_SHARE * taken), _FEWEST_STEPS), longest, self.steps - taken)
            widest = tile_width(block * self.intervals * sum(group.variables for group in self.groups))
            for first in range(0, len(running), widest):
                self._advance(running[first : first + widest], seeds, taken, block)
            taken += block

    def _lengthen(self, running: Paths) -> None:
        if broken := max(int((~np.isfinite(state[:, running])).any(axis=0).sum()) for state in self.states):
            raise NonFiniteError(broken, self.states[0].shape[-1])
        end = self.chains[0].problem.horizon
        if 2 * max(chain.steps for chain in self.chains) > limits.STEPS or end > limits.OPEN_HORIZON:
            raise never_stops(end)
        self.chains = [_twice_as_long(*each) for each in zip(self.chains, self.refinements, strict=True)]
        self.steps = self.chains[0].steps // self.refinements[0]

    def _advance(self, paths: Paths, seeds: Array, taken: int, block: int) -> None:
        own = _gathered(seeds, paths)
        noise = [
            draw_seeded(law.distribution, own, group, taken * self.intervals, block * self.intervals, count)
            for group, (law, count) in enumerate(self.groups)
        ]
        for number, (chain, state) in enumerate(zip(self.chains, self.states, strict=True)):
            first_step = taken * self.refinements[number]
            moved = chain.take_steps(_gathered(state, paths), self.noise_for(number, noise), first_step)
            state[:, paths] = moved[:, : len(paths)]

    def _observe(self, paths: Paths, taken: int) -> None:
        """Shows the last state of paths that have stopped to all the later dates."""
        dynamics = self.chains[0].dynamics
        if not (dynamics.frozen and len(paths)) or self.chains[0].problem.is_open_ended:
            return
        for chain, state, refinement in zip(self.chains, self.states, self.refinements, strict=True):
            frozen, later = _gathered(state, paths), chain.table[taken * refinement : -1]
            observations = (event for event in dynamics.model.events if event.is_observation)
            dates = [dynamics.table.index(date_number(event.schedule or 0)) for event in observations]
            kernel = chain.kernel([dynamics.frozen.get(x, x) for x in dynamics.state], dynamics.state)
            kernel(frozen, chain.parameters, later[later[:, dates].any(axis=1)], out=frozen)
            state[:, paths] = frozen[:, : len(paths)]


def _gathered(tile: Array, paths: Paths) -> Array:
    """Returns a tile of these paths, which the last of them fills up to a whole number of vectors."""
    gathered = empty(len(tile), padded(len(paths)))
    gathered[:, : len(paths)] = tile[:, paths]
    gathered[:, len(paths) :] = tile[:, paths[-1:]]
    return gathered


@functools.lru_cache(maxsize=64)
def _twice_as_long(chain: Runner, refinement: int) -> Runner:
    """Every tile needs the same longer chains, and their tables are worth keeping."""
    return chain.twice_as_long(refinement)
