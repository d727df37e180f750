"""These kernels turn the noise of short intervals into the noise of the steps that the intervals make up.

A tile here is (repeat, interval × variable, path): the same pattern of intervals repeats along the grid.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from vrcli.kernels import Array, Kernel, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.vectors import Vec, muladd, select, sqrt
from vrcli.meter import derived


class Piece(NamedTuple):
    """An interval, by its number in the pattern, and the share of its step that it covers."""

    interval: int
    share: float


Partition = tuple[tuple[Piece, ...], ...]
"""The pieces of each step in the pattern."""


@dataclass(frozen=True)
class Coarsening:
    """This says how intervals make up steps, and holds the path's Brownian increments on the intervals.

    `directions` has a row for each bridged extremum: the unit vector of the Brownian motion that drives it,
    or zeros if it is not to be shared.
    """

    partition: Partition
    increments: Array
    directions: Array

    def variables_in(self, tile: Array) -> int:
        return int(tile.shape[1]) // intervals_in(self.partition)


def summed(tile: Array, how: Coarsening) -> Array:
    """Returns Σ √share·y for each step, which is standard Gaussian again."""
    return _weighted_sums(how.partition, how.variables_in(tile))(tile)


def first_of_each(tile: Array, how: Coarsening) -> Array:
    """Returns the variables of each step's first interval."""
    firsts = tuple((Piece(pieces[0].interval, 1.0),) for pieces in how.partition)
    return _weighted_sums(firsts, how.variables_in(tile), intervals_in(how.partition))(tile)


def last_of_each(tile: Array, how: Coarsening) -> Array:
    """Returns the variables of each step's last interval."""
    lasts = tuple((Piece(pieces[-1].interval, 1.0),) for pieces in how.partition)
    return _weighted_sums(lasts, how.variables_in(tile), intervals_in(how.partition))(tile)


def with_same_maximum(tile: Array, how: Coarsening) -> Array:
    """Returns the exponential variable that gives a step the Brownian maximum M of its intervals together.

    Given the step's increment b, 2M(M − b) is exactly exponential, so each grid keeps its own law. A grid on
    its own draws its variables independently, so directions that are used together must be orthogonal. A
    variable with no direction takes its first interval's value.
    """
    are_shared = tuple(bool(direction.any()) for direction in how.directions)
    kernel = _merged_maximum(how.partition, how.variables_in(how.increments), are_shared)
    return kernel(how.increments, tile, how.directions.ravel())


def intervals_in(partition: Partition) -> int:
    return partition[-1][-1].interval + 1


@derived
def _weighted_sums(partition: Partition, count: int, intervals: int | None = None) -> Kernel:
    def body(_: Position, fine: list[Vec]) -> Iterator[Vec]:
        for (first, *rest), row in itertools.product(partition, range(count)):
            total = fine[first.interval * count + row] * math.sqrt(first.share)
            for piece in rest:
                total = muladd(fine[piece.interval * count + row], math.sqrt(piece.share), total)
            yield total

    return trace_kernel(body, [(intervals or intervals_in(partition)) * count])


@derived
def _merged_maximum(partition: Partition, motions: int, are_shared: tuple[bool, ...]) -> Kernel:
    count = len(are_shared)

    def body(
        _: Position, increments: list[Vec], exponentials: list[Vec], directions: list[Vec]
    ) -> Iterator[Vec]:
        for pieces, row in itertools.product(partition, range(count)):
            if not are_shared[row]:
                yield exponentials[pieces[0].interval * count + row]
                continue
            level = highest = exponentials[0].like(0.0)
            for interval, share in pieces:
                rise = level.like(0.0)
                for w in range(motions):
                    weight = directions[row * motions + w] * math.sqrt(share)
                    rise = muladd(increments[interval * motions + w], weight, rise)
                spread = sqrt(muladd(rise, rise, exponentials[interval * count + row] * (2 * share)))
                top, level = muladd(rise + spread, 0.5, level), level + rise
                highest = select(top > highest, top, highest)
            yield abs(2.0 * highest * (highest - level))

    intervals = intervals_in(partition)
    return trace_kernel(body, [intervals * motions, intervals * count], [count * motions])
