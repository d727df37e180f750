"""A sample is kept as sums of powers of its deviations from an origin, so blocks of paths merge by addition.

The origin is the first sample. That keeps a large mean from swamping the variance, and the variance of a
constant at exactly zero.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vrcli.kernels import LANES, Array, Kernel, compile_kernel, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.streams import as_scalars
from vrcli.kernels.vectors import Vec, muladd, select
from vrcli.meter import derived
from vrcli.symbolic.functions import internals

Pairs = tuple[tuple[int, int], ...]
"""The pairs of rows whose covariance is wanted."""

_POWERS = 4
# One call adds up this many rows. Their sums, 16 KiB, then stay in the first-level cache.
_ROWS_AT_ONCE = 16


@dataclass(frozen=True)
class PowerSums:
    """`powers[k - 1]` is Σ d^k by (row, group), for the deviations d of `count` samples in each group.

    `products` is Σ d_i d_j for each wanted pair of rows, over all the groups.
    """

    origin: Array
    count: int
    powers: Array
    products: Array

    def __add__(self, other: "PowerSums") -> "PowerSums":
        count = self.count + other.count
        return PowerSums(self.origin, count, self.powers + other.powers, self.products + other.products)

    @property
    def samples(self) -> int:
        return self.count * int(self.powers.shape[-1])


class LaneSums:
    """This adds up (row, path) tiles, and keeps the sums apart by the path's number modulo LANES."""

    def __init__(self, origin: Array, pairs: Pairs) -> None:
        self.origin, self.pairs = origin, pairs
        self._rows = _Accumulator(origin, _POWERS)
        self._products = _Accumulator(np.zeros(len(pairs)), 1)

    def add(self, values: Array, wanted: slice) -> None:
        self._rows.add(values, wanted)
        if self.pairs:
            self._products.add(_product_kernel(len(values), self.pairs)(values, self.origin), wanted)

    @property
    def broken(self) -> int:
        """The number of samples that are not finite, or whose square is not."""
        return self._rows.broken

    def by_group(self, samples: int, groups: int) -> PowerSums:
        """Returns the sums by path number modulo `groups`, each of which has had equally many samples."""
        powers = self._rows.sums.reshape(_POWERS, len(self.origin), -1, groups).sum(axis=2)
        return PowerSums(self.origin, samples // groups, powers, self._products.sums.sum(axis=(0, 2)))


class _Accumulator:
    """Each batch of rows has a tile of running sums, below a first row that counts broken samples."""

    def __init__(self, origin: Array, powers: int) -> None:
        self.origin, self.powers = origin, powers
        self.batches = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(origin), _ROWS_AT_ONCE)]
        self.tiles = [np.zeros((1 + powers * len(origin[rows]), LANES)) for rows in self.batches]

    def add(self, values: Array, wanted: slice) -> None:
        by_lane = values.reshape(len(values), -1, LANES).swapaxes(0, 1)
        span = as_scalars([wanted.start, wanted.stop])
        for rows, tile in zip(self.batches, self.tiles, strict=True):
            origin = self.origin[rows]
            _adder(len(origin), self.powers)(tile, by_lane[:, rows], origin, span, out=tile)

    @property
    def broken(self) -> int:
        return max(int(tile[0].sum()) for tile in self.tiles)

    @property
    def sums(self) -> Array:
        """The sums by (power, row, lane)."""
        by_row = np.concatenate([np.empty((0, LANES)), *(tile[1:] for tile in self.tiles)])
        return by_row.reshape(-1, self.powers, LANES).swapaxes(0, 1)


@derived
def _adder(rows: int, powers: int) -> Kernel:
    def body(
        position: Position, sums: list[Vec], values: list[Vec], origin: list[Vec], span: list[Vec]
    ) -> Iterator[Vec]:
        (start, stop), (broken, *running) = span, sums
        path = position.step * LANES + position.path
        wanted = path.compare("sge", start.bits()) & (path < stop.bits())
        deviations = [select(wanted, x - centre, 0.0) for x, centre in zip(values, origin, strict=True)]
        size = functools.reduce(Vec.__add__, (d * d for d in deviations))
        yield broken + select(size < math.inf, 0.0, 1.0)
        for row, d in enumerate(deviations):
            own = running[row * powers : (row + 1) * powers]
            yield own[0] + d
            if powers == _POWERS:
                square = d * d
                yield from (own[1] + square, muladd(square, d, own[2]), muladd(square, square, own[3]))

    return trace_kernel(body, [1 + powers * rows, rows], [rows, 2])


@derived
def _product_kernel(rows: int, pairs: Pairs) -> Kernel:
    x, origin = internals("row", rows), internals("origin", rows)
    products = tuple((x[i] - origin[i]) * (x[j] - origin[j]) for i, j in pairs)
    return compile_kernel(products, (x,), (origin,))
