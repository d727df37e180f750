"""Chains on different grids, driven by one Brownian path (Pagès, section 4.2.2).

Only the increments between the points of the union of the grids are drawn, and each chain sums its own.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from vrcli.kernels import Array, Kernel, empty, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.vectors import Vec, muladd, select, sqrt
from vrcli.meter import charge, derived
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import Layout
from vrcli.simulation.sampling import from_gaussian, mapped, product
from vrcli.symbolic.algebra import evaluate

Partition = tuple[tuple[tuple[int, float], ...], ...]


def union_grid(refinements: Sequence[int]) -> list[Fraction]:
    """The points of [0, 1] that some grid with one of these numbers of steps has."""
    return sorted({Fraction(k, steps) for steps in refinements for k in range(steps + 1)})


def _partition(points: Sequence[Fraction], steps: int) -> Partition:
    """For each step, the number of each interval in it and that interval's share of the step."""
    pieces = [
        (k, int(a * steps), float((b - a) * steps)) for k, (a, b) in enumerate(itertools.pairwise(points))
    ]
    return tuple(tuple((k, share) for k, step, share in pieces if step == own) for own in range(steps))


@dataclass(frozen=True, eq=False)
class Coupled:
    """Chains of one dynamics on uniform grids. Each quantity is a row of `weights` times their values."""

    chains: tuple[Chain, ...]
    weights: Array

    @cached_property
    def _periods(self) -> int:
        """The pattern of the union repeats this many times."""
        return math.gcd(*(chain.steps for chain in self.chains))

    @cached_property
    def _points(self) -> list[Fraction]:
        return union_grid([chain.steps // self._periods for chain in self.chains])

    @cached_property
    def layout(self) -> Layout:
        (_, count), *rest = self.chains[0].layout.groups
        return Layout(
            (("gaussian", count), *rest), np.tile(np.diff(np.array(self._points, float)), self._periods)
        )

    @property
    def floats_per_path(self) -> int:
        return self.layout.size + max(chain.floats_per_path for chain in self.chains) // 2

    @cached_property
    def _directions(self) -> Array:
        """For each bridged extremum, the unit vector of the Brownian motion that drives it at the start."""
        chain = self.chains[0]
        model, at_start = (
            chain.problem.model,
            chain.problem.start | dict(zip(chain.dynamics.state, chain.origin, strict=True)),
        )
        rows = np.array(
            [[evaluate(v, at_start) for v in model.volatility(e)] for e in chain.dynamics.bridged]
        )
        rows = np.where(
            np.isfinite(rows).all(axis=1, keepdims=True) & rows.any(axis=1, keepdims=True), rows, 1.0
        )
        return np.ravel(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    @cached_property
    def _partitions(self) -> list[Partition]:
        return [_partition(self._points, chain.steps // self._periods) for chain in self.chains]

    def noise_for(self, number: int, noise: Sequence[Array]) -> list[Array]:
        chain, partition, width = self.chains[number], self._partitions[number], noise[0].shape[-1]
        own = list(noise)
        if chain.steps != len(noise[0]):
            periods = [tile.reshape(self._periods, -1, width) for tile in noise]
            motions = self.layout.groups[0][1]
            for k, (law, count) in enumerate(self.layout.groups):
                if law == "exponential":
                    merged = _merge_extrema(partition, motions, count)(
                        periods[0], periods[k], self._directions
                    )
                else:
                    merged = _merge_increments(partition, count, law == "gaussian")(periods[k])
                own[k] = merged.reshape(chain.steps, count, width)
        return [from_gaussian(chain.dynamics.scheme.law, own[0]), *own[1:]]

    def __call__(self, noise: Sequence[Array]) -> Array:
        values = empty(len(self.chains), noise[0].shape[-1])
        for number, chain in enumerate(self.chains):
            values[number] = chain(self.noise_for(number, noise))
        return product(self.weights, values)


@dataclass(frozen=True, eq=False)
class Reflected:
    """A grid and its halving, averaged over a Brownian path and its reflection inside each coarse step.

    That cancels what is odd in the Brownian bridge, the Lévy areas among it, so that a Milstein or Taylor
    correction has a variance of order h² on any noise (Giles and Szpruch, 2014).
    """

    coupled: Coupled

    @property
    def layout(self) -> Layout:
        return self.coupled.layout

    @property
    def floats_per_path(self) -> int:
        return self.coupled.floats_per_path + self.layout.size

    def __call__(self, noise: Sequence[Array]) -> Array:
        twin = [
            mapped("mirror", tile) if k and law != "exponential" else _swapped_pairs(tile)
            for k, ((law, _), tile) in enumerate(zip(self.layout.groups, noise, strict=True))
        ]
        return 0.5 * (self.coupled(noise) + self.coupled(twin))


def _swapped_pairs(tile: Array) -> Array:
    swapped = empty(*tile.shape)
    swapped[::2], swapped[1::2] = tile[1::2], tile[::2]
    charge(4 * tile.size)
    return swapped


def _intervals(partition: Partition) -> int:
    return partition[-1][-1][0] + 1


@derived
def _merge_increments(partition: Partition, count: int, summed: bool) -> Kernel:
    """Brownian increments add up. An area term cannot, so a step takes that of its first interval."""

    def body(_: Position, fine: list[Vec]) -> Iterator[Vec]:
        for pieces, row in itertools.product(partition, range(count)):
            (first, share), *rest = pieces if summed else [(pieces[0][0], 1.0)]
            total = fine[first * count + row] * math.sqrt(share)
            for k, share in rest:
                total = muladd(fine[k * count + row], math.sqrt(share), total)
            yield total

    return trace_kernel(body, [_intervals(partition) * count])


@derived
def _merge_extrema(partition: Partition, motions: int, count: int) -> Kernel:
    """The exponential variable that gives a step the Brownian maximum M that its intervals have together.

    Given the step's rise b, 2M(M − b) is exactly exponential, so each chain keeps its own law. That holds for
    one extremum: two such variables would be dependent, and a chain on its own draws them independently. So
    any others take their first interval's.
    """

    def body(
        _: Position, increments: list[Vec], exponentials: list[Vec], directions: list[Vec]
    ) -> Iterator[Vec]:
        for pieces, row in itertools.product(partition, range(count)):
            if row:
                yield exponentials[pieces[0][0] * count + row]
                continue
            level = highest = exponentials[0].like(0.0)
            for k, share in pieces:
                rise = level.like(0.0)
                for w in range(motions):
                    rise = muladd(
                        increments[k * motions + w], directions[row * motions + w] * math.sqrt(share), rise
                    )
                spread = sqrt(muladd(rise, rise, exponentials[k * count + row] * (2 * share)))
                top, level = muladd(rise + spread, 0.5, level), level + rise
                highest = select(top > highest, top, highest)
            yield abs(2.0 * highest * (highest - level))

    intervals = _intervals(partition)
    return trace_kernel(body, [intervals * motions, intervals * count], [count * motions])
