"""Means and sums of squares that merge without cancellation (Chan, Golub and LeVeque)."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vrcli.kernels import LANES, Array, Kernel, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.streams import as_scalars
from vrcli.kernels.vectors import Vec, muladd, select
from vrcli.meter import derived


@dataclass(frozen=True)
class Moments:
    """`count` samples behind each entry of `mean`; `squares` is the sum of squared deviations from it."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "Moments":
        """Over the last axis."""
        count = values.shape[-1]
        # Measuring from the first sample keeps the variance of a constant at exactly zero.
        deviations = values - values[..., :1]
        shift = deviations.sum(axis=-1) / count
        squares = np.maximum(np.vecdot(deviations, deviations) - count * shift**2, 0)
        return cls(count, values[..., 0] + shift, squares)

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / count
        return Moments(
            count, self.mean + gap * share, self.squares + other.squares + gap**2 * (self.count * share)
        )

    @property
    def variance(self) -> Array:
        return self.squares / max(self.count - 1, 1)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.variance / self.count)


class LaneSums:
    """Running sums over (quantity, path) tiles, kept apart by path number modulo LANES.

    Sums are of deviations from the first sample, which keeps the variance of a constant at exactly zero.
    """

    def __init__(self, first_sample: Array) -> None:
        self.origin = np.where(np.isfinite(first_sample), first_sample, 0.0)
        self.sums = np.zeros((2 * len(first_sample) + 2, LANES))
        self._add = _adder(len(first_sample))

    def add(self, values: Array, wanted: slice) -> None:
        by_lane = values.reshape(len(values), -1, LANES).swapaxes(0, 1)
        self._add(self.sums, by_lane, self.origin, as_scalars([wanted.start, wanted.stop]), out=self.sums)

    @property
    def broken(self) -> int:
        """The number of samples that are not finite, or whose square is not."""
        return int(self.sums[1].sum())

    def moments(self, groups: int) -> Moments:
        """By (quantity, path number modulo `groups`). The groups must have had equally many samples."""
        counts, _, *rest = self.sums.reshape(len(self.sums), -1, groups).sum(axis=1)
        count, first, second = int(counts[0]), np.array(rest[::2]), np.array(rest[1::2])
        return Moments(count, self.origin[:, None] + first / count, np.maximum(second - first**2 / count, 0))


@derived
def _adder(quantities: int) -> Kernel:
    def body(
        position: Position, sums: list[Vec], values: list[Vec], origin: list[Vec], span: list[Vec]
    ) -> Iterator[Vec]:
        path = position.step * LANES + position.path
        wanted = path.compare("sge", span[0].bits()) & (path < span[1].bits())
        deviations = [
            select(wanted, value - centre, 0.0) for value, centre in zip(values, origin, strict=True)
        ]
        size = functools.reduce(
            lambda total, x: muladd(x, x, total), deviations[1:], deviations[0] * deviations[0]
        )
        yield sums[0] + select(wanted, 1.0, 0.0)
        yield sums[1] + select(size < math.inf, 0.0, 1.0)
        for k, deviation in enumerate(deviations, 1):
            yield sums[2 * k] + deviation
            yield muladd(deviation, deviation, sums[2 * k + 1])

    return trace_kernel(body, [2 * quantities + 2, quantities], [quantities, 2])
