"""A weighted ensemble (Huber and Kim, 1996) copies the paths that near an event, and thins out the others.

After each stage, the paths are sorted into bins by their distance to the event. Each bin is resampled to a
number of paths that share its weight. That leaves every mean as it was, however poor the bins are. The paths
of an ensemble are dependent, so one sample is the sum over a whole ensemble.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from vrcli.kernels import LANES, Array, Kernel, compile_kernel
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.rare.bins import Bins
from vrcli.rare.guidance import Stage
from vrcli.rare.resampling import Labels, resampled
from vrcli.rare.usual import usual_values
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import VALUE, Group, Layout, Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains

# The generator gives each path up to four variables at a time, so short steps draw this many together.
_DRAWN_TOGETHER = 8
# The offset of systematic resampling stays this far from 0 and 1, beyond the rounding of a cumulative sum.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Ensembles(Sampling):
    """Each sample is an independent ensemble of `size` paths."""

    size: int = 1

    @property
    def name(self) -> str:
        return "weighted ensembles"

    @property
    def description(self) -> str:
        return self.name

    @property
    def paths_per_sample(self) -> int:
        return self.size


@dataclass(frozen=True, eq=False)
class Splitting:
    """Ensembles of `size` paths are resampled every `stride` of the `steps` steps of the coarsest grid.

    `importances` is by (stage, bin), and `drifts` by (stage, motion, bin). Called on a chain, or on coupled
    chains, this returns their sampler.
    """

    bins: Bins
    size: int
    steps: int
    stride: int
    importances: Array
    drifts: Array

    def __call__(self, sampler: Sampler) -> "Ensemble":
        assert isinstance(sampler, Chain | Coupled)
        return Ensemble(sampler, self, usual_values(sampler))


@dataclass(frozen=True, eq=False)
class Ensemble:
    """This samples another sampler's mean. Coupled paths are resampled together, so that they stay close.

    The noise that it is given only names the random numbers that it draws for itself, a step at a time.
    """

    sampler: Chain | Coupled
    splitting: Splitting
    usual: Array

    def at(self, problem: Problem) -> "Ensemble":
        return self.splitting(self.sampler.at(problem))

    @property
    def quantities(self) -> tuple[str, ...]:
        return getattr(self.sampler, "quantities", (VALUE,))

    @cached_property
    def layout(self) -> Layout:
        return Layout((Group(GAUSSIAN, 1),), self._chains[0].times[-1:])

    @property
    def floats_per_path(self) -> int:
        """This is set so high that a tile has the fewest ensembles, as each is wide enough by itself."""
        return self.splitting.size * LANES * LANES

    @property
    def _chains(self) -> tuple[Chain, ...]:
        return self.sampler.chains if isinstance(self.sampler, Coupled) else (self.sampler,)

    @cached_property
    def _first_step(self) -> Coupled:
        """Every step of the coarsest grid divides its noise among the chains as the first does."""
        steps = self.splitting.steps
        chains = (replace(chain, times=chain.times[: chain.steps // steps + 1]) for chain in self._chains)
        return Coupled(tuple(chains), np.empty(0))

    def _noise_by_step(self, stream: Stream, width: int) -> Iterator[list[Array]]:
        whole = self._first_step.layout
        layout = replace(whole, groups=tuple(group for group in whole.groups if not group.law.is_per_path))
        steps, together = len(layout.durations), math.ceil(_DRAWN_TOGETHER / max(layout.size, 1))
        for batch in itertools.count():
            tiles = layout.draw(stream.child(batch), 0, width, together * steps)
            for k in range(together):
                yield [tile[k * steps : (k + 1) * steps] for tile in tiles]

    def _noise_for(self, number: int, noise: list[Array], state: Array, time: int) -> list[Array]:
        """Returns one chain's share of a step's noise.

        A coarse step takes its bridge from the maximum of the fine Brownian path. Where the extremum rises as
        that path falls, as |x| does for x < 0, it is taken from the mirror image, which has the same law.
        """
        chain = self._chains[number]
        if number == len(self._chains) - 1 or not self._mirror_sign:
            return self._first_step.noise_for(number, noise)
        side = self._mirror_sign(state, chain.parameters, chain.table[time])
        increments, *others = self._first_step.noise_for(number, [noise[0] * side, *noise[1:]])
        return [increments * side, *others]

    @property
    def _mirror_sign(self) -> Kernel | None:
        """This kernel gives −1 where a lone extremum moves against the direction that the coupling uses."""
        chain = self._chains[0]
        if len(chain.dynamics.bridged) != 1:
            return None
        return _mirror_sign_kernel(chain.dynamics, tuple(self._first_step.directions[0].tolist()))

    def _tilt(self, increments: Array, shifts: Array) -> Array:
        """Shifts a step's increments in place by (motion, path) shifts, and returns the likelihood ratios."""
        durations = self._first_step.layout.durations
        kernel = _tilting_kernel(len(durations), len(shifts))
        tilted = kernel(
            increments.reshape(-1, increments.shape[-1]), shifts, np.sqrt(durations / durations.sum())
        )
        increments[:] = tilted[1:].reshape(increments.shape)
        ratios: Array = tilted[0]
        return ratios

    def _labels(self, states: list[Array], step: int) -> Labels:
        times = [step * chain.steps // self.splitting.steps for chain in self._chains]
        # Resampling could drop a broken path before anything has seen it.
        return self.splitting.bins.labels(self._chains, [require_finite(state) for state in states], times)

    def simulate(
        self, stream: Stream, ensembles: int, history: list[Stage] | None = None
    ) -> tuple[list[Array], Array]:
        """Returns each chain's states and each path's weight at the horizon, and adds stages to `history`."""
        chains, splitting = self._chains, self.splitting
        width, generator = ensembles * splitting.size, stream.child("offsets").generator()
        draws = chains[0].draw(stream.child("start"), 0, width, steps=1)
        states, weights = [chain.start(width, draws) for chain in chains], np.full(width, 1 / splitting.size)
        labels, noise_by_step = self._labels(states, 0), self._noise_by_step(stream, width)
        for stage, first in enumerate(range(0, splitting.steps, splitting.stride)):
            offsets = generator.uniform(_ROUNDING, 1 - _ROUNDING, ensembles)
            parents, weights = resampled(
                labels.reshape(ensembles, -1), weights, splitting.importances[stage], offsets
            )
            states, before = [state.take(parents, axis=1) for state in states], labels.take(parents)
            steps = range(first, min(first + splitting.stride, splitting.steps))
            shifts, ratios, increments = splitting.drifts[stage].take(before, axis=1), np.ones(width), []
            for step, noise in zip(steps, noise_by_step, strict=False):
                ratios *= self._tilt(noise[0], shifts)
                increments.append(noise[0])
                for number, (chain, state) in enumerate(zip(chains, states, strict=True)):
                    time = step * chain.steps // splitting.steps
                    chain.advance(state, self._noise_for(number, noise, state, time), time)
            labels = self._labels(states, steps.stop)
            if history is not None:
                history.append(
                    Stage(before, labels, weights, ratios, np.concatenate(increments).mean(axis=0))
                )
            weights = weights * ratios
        return states, weights

    def sums(self, values: Array, weights: Array) -> Array:
        """Returns each ensemble's sample, by (row, ensemble)."""
        weighted = (values - self.usual) * weights
        sums: Array = self.usual + weighted.reshape(len(values), -1, self.splitting.size).sum(axis=-1)
        return sums

    def __call__(self, noise: Sequence[Array]) -> Array:
        states, weights = self.simulate(Stream(noise[0].tobytes().hex()), noise[0].shape[-1])
        values = [chain.value(state) for chain, state in zip(self._chains, states, strict=True)]
        combined = self.sampler.combined(values) if isinstance(self.sampler, Coupled) else values[0]
        return self.sums(combined, weights)


@derived
def _tilting_kernel(intervals: int, motions: int) -> Kernel:
    """The kernel gives the likelihood ratio, and then y + √share·θ for the y of each interval and motion."""
    gaussians, shifts = fn.internals("untilted", intervals * motions), fn.internals("shift", motions)
    roots = fn.internals("root_share", intervals)
    means = [root * shift for root in roots for shift in shifts]
    exponent = sp.Add(*(-mean * (y + mean / 2) for y, mean in zip(gaussians, means, strict=True)))
    tilted = (y + mean for y, mean in zip(gaussians, means, strict=True))
    return compile_kernel((fn.exp(exponent), *tilted), (gaussians, shifts), (roots,))


@derived
def _mirror_sign_kernel(dynamics: Dynamics, direction: tuple[float, ...]) -> Kernel | None:
    model = dynamics.model
    loadings = model.volatility(dynamics.bridged[0])
    along = sp.Add(*(fn.number(entry) * loading for entry, loading in zip(direction, loadings, strict=True)))
    if not contains(along, fn.DISCONTINUITIES, dynamics.state):
        return None
    side = fn.where(fn.less(along, fn.ZERO), -fn.ONE, fn.ONE)
    return compile_kernel((side,), (dynamics.state,), (model.parameters, dynamics.table))
