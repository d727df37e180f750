"""Where a sampler's noise comes from: independent draws, antithetic pairs or scrambled Sobol points."""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from vrcli.kernels import Array, compile_kernel, empty
from vrcli.kernels.sobol import SCRAMBLINGS, draw_sobol
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.symbolic import functions as fn

_MOST_SOBOL_INCREMENTS = 1024
_MOST_SOBOL_EXTREMA = 64
_WHOLE_PATH_STEPS = 32
_LEADING_COMPONENTS = 16
_WIDENING = 1.5
# A matrix product does about this many multiply-adds in the time of one counted kernel operation.
PRODUCT_SPEEDUP = 1.5


@dataclass(frozen=True, eq=False)
class Sampling:
    """Independent draws. Errors come from the spread of samples, or of `scramblings` means if above 1.

    If `mirrored`, a sample is the mean of a path and its mirror image.
    """

    scramblings: ClassVar[int] = 1
    mirrored: bool = False

    @property
    def name(self) -> str:
        return "antithetic" if self.mirrored else "random"

    @property
    def paths_per_sample(self) -> int:
        return 1 + self.mirrored

    def values(self, sampler: Sampler, stream: Stream, first: int, width: int) -> Array:
        return self._sampled(sampler, sampler.layout.draw(stream, first, width))

    def _sampled(self, sampler: Sampler, noise: list[Array]) -> Array:
        values = sampler(noise)
        return (
            0.5
            * (values + sampler([g.law.antithetic(tile) for g, tile in zip(sampler.layout.groups, noise)]))
            if self.mirrored
            else values
        )


@dataclass(frozen=True, eq=False)
class Sobol(Sampling):
    """Sobol coordinates drive W_T, then the principal components of the bridge from 0 to W_T.

    On a long grid they drive the leading components and the rest is pseudo-random. `rotation` is a
    pair U, V such that I + UV is orthogonal. It turns the first coordinates toward what matters most.

    If `widened`, the first coordinate is drawn from a wider Gaussian and each value weighted to make up for
    it. What grew without bound at the ends of the unit interval then vanishes there, so the error of a
    nearly one-dimensional problem falls as points^−3/2, not 1/points.
    """

    scramblings: ClassVar[int] = SCRAMBLINGS
    rotation: tuple[Array, Array] | None = None
    widened: bool = False

    @property
    def name(self) -> str:
        return "antithetic sobol" if self.mirrored else "sobol"

    def values(self, sampler: Sampler, stream: Stream, first: int, width: int) -> Array:
        layout = sampler.layout
        used = leading_components(layout) * layout.groups[0][1]
        leading = draw_sobol("gaussian", stream, range(used), first, width)
        if not (self.widened and used):
            return self._sampled(sampler, self._noise(layout, leading, stream, first))
        leading[:1] *= _WIDENING
        weight = mapped("weight", leading[None, :1])[0]
        values: Array = weight * self._sampled(sampler, self._noise(layout, leading, stream, first))
        return values

    def _noise(self, layout: Layout, leading: Array, stream: Stream, first: int) -> list[Array]:
        used, width = leading.shape
        if self.rotation and (size := len(self.rotation[0])) <= used:
            leading[:size] += product(self.rotation[0], product(self.rotation[1], leading[:size]))
        steps, noise = len(layout.durations), [path_increments(layout, leading, stream, first)]
        for k, (law, count) in enumerate(layout.groups[1:], 1):
            if law == "exponential" and steps * count <= _MOST_SOBOL_EXTREMA:
                tile = draw_sobol(law, stream, range(used, used + steps * count), first, width)
                noise.append(tile.reshape(steps, count, width))
            else:
                noise.append(stream.child(k).draw(law, steps, count, first, width))
        return noise


SAMPLINGS = {sampling.name: sampling for sampling in (Sampling(), Sampling(mirrored=True), Sobol())}


def product(matrix: Array, tile: Array, out: Array | None = None) -> Array:
    """matrix @ tile, counted."""
    result: Array = np.matmul(matrix, tile, out=out)
    charge(result.size * matrix.shape[-1] / PRODUCT_SPEEDUP)
    return result


def leading_components(layout: Layout) -> int:
    steps = len(layout.durations)
    wanted = steps if steps <= _WHOLE_PATH_STEPS else _LEADING_COMPONENTS
    return min(wanted, _MOST_SOBOL_INCREMENTS // max(layout.groups[0][1], 1))


@functools.lru_cache(maxsize=64)
def _components(layout: Layout) -> Array:
    """Orthonormal columns of increments: a constant, then cosines of rising frequency."""
    durations = layout.durations / layout.durations.sum()
    midpoints = np.cumsum(durations) - durations / 2
    waves = np.cos(np.pi * np.outer(midpoints, range(leading_components(layout))))
    columns, triangle = np.linalg.qr(np.sqrt(durations)[:, None] * waves)
    return np.ascontiguousarray(columns * np.where(triangle.diagonal() < 0, -1.0, 1.0))


def path_increments(layout: Layout, leading: Array, stream: Stream, first: int) -> Array:
    """The increments whose leading components, by component and then by Brownian motion, are given."""
    (law, count), components, width = layout.groups[0], _components(layout), leading.shape[-1]
    steps, driven = components.shape
    if steps == 1:
        return law.from_gaussian(leading[None])
    by_motion = leading.reshape(driven, count, width).swapaxes(0, 1)
    increments = empty(steps, count, width)
    if driven == steps:
        product(components, by_motion, out=increments.swapaxes(0, 1))
        return law.from_gaussian(increments)
    rest = stream.draw("gaussian", steps, count, first, width)
    missing = by_motion - product(components.T, rest.swapaxes(0, 1))
    product(components, missing, out=increments.swapaxes(0, 1))
    return law.from_gaussian(mapped("sum", increments, rest))


_Y, _Z = fn.internals("y", 2)
_SIXTH = fn.number(NormalDist().inv_cdf(5 / 6))
_MAPS = {
    "mirror": -_Y,
    "sum": _Y + _Z,
    "weight": fn.number(_WIDENING) * fn.exp(fn.number((_WIDENING**-2 - 1) / 2) * _Y**2),
    "sign": 1 - 2 * fn.less(_Y, 0),
    "three_point": fn.number(math.sqrt(3)) * (fn.less(_SIXTH, _Y) - fn.less(_Y, -_SIXTH)),
}


def mapped(name: str, *tiles: Array) -> Array:
    """One of the maps above, applied to every value."""
    kernel = compile_kernel((_MAPS[name],), ((_Y,), (_Z,))[: len(tiles)])
    steps, count, width = tiles[0].shape
    return kernel(*(tile.reshape(steps * count, 1, width) for tile in tiles)).reshape(steps, count, width)


def from_gaussian(law: str, increments: Array) -> Array:
    """Increments of another law with the same quantiles."""
    return increments if law == "gaussian" else mapped(law, increments)
