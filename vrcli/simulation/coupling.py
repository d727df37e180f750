"""Chains on different grids are coupled when one Brownian path drives them (Pagès, 2007, section 4.2.2).

Only the increments between the points of the union of the grids are drawn, and each chain sums its own.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.kernels import Array, empty
from vrcli.kernels.products import product
from vrcli.problem import Problem
from vrcli.schemes.coarsening import Coarsening, Partition, Piece, intervals_in
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import VALUE, Group, Layout, keep_cached
from vrcli.simulation.survivors import Survivors
from vrcli.symbolic.algebra import evaluate

# What is left of a unit vector, after those before it are projected out, is rounding error below this.
_DEPENDENT = 1e-6
# A step that spans more steps of another chain than this gets its noise from that chain's, one prime factor
# at a time. The kernel that adds up intervals is unrolled, and would otherwise take long to compile.
_LONGEST_MERGE = 16


@functools.lru_cache(maxsize=256)
def union_grid(refinements: tuple[int, ...]) -> list[Fraction]:
    """Returns the points of [0, 1] that some uniform grid with one of these numbers of steps has."""
    return sorted({Fraction(k, steps) for steps in refinements for k in range(steps + 1)})


@functools.lru_cache(maxsize=256)
def _partition(refinements: tuple[int, ...], steps: int) -> Partition:
    """Returns the intervals of the union grid that make up each of that many equal steps of [0, 1]."""
    by_step: list[list[Piece]] = [[] for _ in range(steps)]
    for interval, (start, end) in enumerate(itertools.pairwise(union_grid(refinements))):
        by_step[int(start * steps)].append(Piece(interval, share=float((end - start) * steps)))
    return tuple(map(tuple, by_step))


def _prime_factors(number: int) -> Iterator[int]:
    """Yields them from the largest down, with repeats."""
    for prime, power in sorted(sp.factorint(number).items(), reverse=True):
        yield from [int(prime)] * power


class _Pattern(NamedTuple):
    """The union of the grids repeats `shares`, the relative lengths of its intervals, in each common step.

    `merges` has, for each chain, the partitions that lead in turn from those intervals to its own steps.
    """

    common_steps: int
    shares: Array
    merges: tuple[tuple[Partition, ...], ...]


@functools.lru_cache(maxsize=256)
def _pattern(steps: tuple[int, ...]) -> _Pattern:
    """Returns the pattern of chains with these numbers of steps."""
    sources = [
        min((other for other in steps if other % own == 0 and other > _LONGEST_MERGE * own), default=own)
        for own in steps
    ]
    common_steps, periods = math.gcd(*steps), math.gcd(*sources)
    refinements = tuple(sorted({source // periods for source in sources}))
    shares = np.diff(np.array(union_grid(refinements), float))
    merges = []
    for own, source in zip(steps, sources, strict=True):
        stages = [_partition((prime,), 1) for prime in _prime_factors(source // own)]
        if source // periods < len(shares):
            stages.insert(0, _partition(refinements, source // periods))
        merges.append(tuple(stages))
    repeats = periods // common_steps
    return _Pattern(common_steps, np.tile(shares / repeats, repeats), tuple(merges))


@dataclass(frozen=True, eq=False)
class Coupled:
    """This sampler combines chains of one dynamics, whose grids each divide the steps of a common one evenly.

    Row k of `weights` times the chains' values is the quantity `quantities[k]`.
    """

    chains: tuple[Chain, ...]
    weights: Array
    quantities: tuple[str, ...] = (VALUE,)

    def at(self, problem: Problem) -> "Coupled":
        moved = replace(self, chains=tuple(chain.at(problem) for chain in self.chains))
        if moved.chains[0].times is self.chains[0].times:
            keep_cached(self, moved, "layout")
        if not self.chains[0].dynamics.bridged:
            keep_cached(self, moved, "directions")
        return moved

    @cached_property
    def _pattern(self) -> _Pattern:
        return _pattern(tuple(chain.steps for chain in self.chains))

    @cached_property
    def layout(self) -> Layout:
        chain = self.chains[0]
        increments, *others = chain.layout.groups
        refinement = chain.steps // self._pattern.common_steps
        common = np.diff(chain.times[::refinement])[: math.ceil(len(chain.layout.durations) / refinement)]
        durations = np.outer(common, self._pattern.shares).ravel()
        return Layout((Group(GAUSSIAN, increments.variables), *others), durations)

    @property
    def floats_per_path(self) -> int:
        """The chains run one at a time, each on coarsened noise of about half the size of the finest's."""
        values = (len(self.chains) + len(self.weights)) * len(self.chains[0].dynamics.values)
        return self.layout.size + max(chain.floats_per_path for chain in self.chains) // 2 + values

    @cached_property
    def directions(self) -> Array:
        """The Brownian motion that drives each bridged extremum at the start, made orthogonal to the earlier.

        The two sides of a corridor are never used together, and so may be opposite.
        """
        chain = self.chains[0]
        dynamics, model = chain.dynamics, chain.dynamics.model
        directions = np.zeros((len(dynamics.bridged), len(dynamics.increments.symbols)))
        if directions.shape[1] != model.noises:
            return directions  # an exact law has taken the place of some motion
        at_start = chain.problem.start | dict(zip(dynamics.state, chain.origin, strict=True))
        at_start |= dict(zip(dynamics.table, chain.table[0], strict=True))
        opposite = {max(pair): min(pair) for pair in dynamics.corridors}
        basis: list[Array] = []
        for row, watched in enumerate(dynamics.bridged):
            if row in opposite:
                directions[row] = -directions[opposite[row]]
            elif watched != 0 and model.noises:
                direction = np.array([evaluate(x, at_start) for x in model.volatility(watched)])
                if not (np.isfinite(direction).all() and direction.any()):
                    direction = np.ones_like(direction)
                direction /= np.linalg.norm(direction)
                for earlier in basis:
                    direction -= (direction @ earlier) * earlier
                if (length := np.linalg.norm(direction)) > _DEPENDENT:
                    directions[row] = direction / length
                    basis.append(directions[row])
        return directions

    def noise_for(self, number: int, noise: Sequence[Array]) -> list[Array]:
        """Returns the noise of the chain with this number, from the noise of the union of the grids."""
        increments, *others = self.gaussian_noise_for(number, noise)
        return [self.chains[number].dynamics.scheme.law.from_gaussian(increments), *others]

    def gaussian_noise_for(self, number: int, noise: Sequence[Array]) -> list[Array]:
        """Returns that noise before its increments are given the scheme's law."""
        own, width = list(noise), noise[0].shape[-1]
        by_step = [group for group in self.layout.groups if not group.law.is_per_path]
        for partition in self._pattern.merges[number]:
            repeats = len(own[0]) // intervals_in(partition)
            patterns = [tile.reshape(repeats, -1, width) for tile in own[: len(by_step)]]
            how = Coarsening(partition, increments=patterns[0], directions=self.directions)
            own[: len(by_step)] = [
                group.law.coarsened(tile, how).reshape(repeats * len(partition), group.variables, width)
                for group, tile in zip(by_step, patterns, strict=True)
            ]
        return own

    def combined(self, values: Sequence[Array]) -> Array:
        """Returns the quantities, from a tile of values for each chain."""
        rows, width = values[0].shape
        stacked, combined = empty(len(values), rows, width), empty(len(self.weights), rows, width)
        for number, tile in enumerate(values):
            stacked[number] = tile
        product(self.weights, stacked.swapaxes(0, 1), out=combined.swapaxes(0, 1))
        return combined.reshape(-1, width)

    def __call__(self, noise: Sequence[Array]) -> Array:
        rest, seeds = self.chains[0].without_seeds(noise)
        if seeds is None:
            return self.combined([chain(self.noise_for(k, noise)) for k, chain in enumerate(self.chains)])
        states = [
            chain.take_steps(chain.start(seeds.shape[-1], noise), self.noise_for(number, rest))
            for number, chain in enumerate(self.chains)
        ]
        common_steps, intervals = self._pattern.common_steps, len(self._pattern.shares)
        survivors = Survivors(self.chains, states, self.layout, common_steps, intervals, self.noise_for)
        survivors.finish(seeds, taken=len(noise[0]) // intervals)
        return self.combined([chain.value(state) for chain, state in zip(self.chains, states, strict=True)])


@dataclass(frozen=True, eq=False)
class AntitheticCoupling:
    """This averages a grid and its halving over a path and its antithetic twin.

    The twin has the two fine increments of each coarse step exchanged. That cancels what is odd in the
    Brownian bridge, the Lévy areas among it, so that a Milstein or Taylor correction has a variance of order
    h² on any noise (Giles and Szpruch, 2014). It doubles the cost.
    """

    coupled: Coupled

    def at(self, problem: Problem) -> "AntitheticCoupling":
        return AntitheticCoupling(self.coupled.at(problem))

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.coupled.quantities

    @property
    def layout(self) -> Layout:
        return self.coupled.layout

    @property
    def floats_per_path(self) -> int:
        return self.coupled.floats_per_path + self.layout.size

    def __call__(self, noise: Sequence[Array]) -> Array:
        twin = [
            group.law.reversed_in_pairs(tile) for group, tile in zip(self.layout.groups, noise, strict=True)
        ]
        return 0.5 * (self.coupled(noise) + self.coupled(twin))
