"""Owen-scrambled Sobol points, as normal or exponential variables.

Neighbouring paths belong to different scramblings: path p is point p // 32 of scrambling
p % 32. The scramble is Laine and Karras's hash, in which each digit is flipped by a function of the
digits before it; the additive seed makes every point exactly uniform.
"""

import functools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import maths
from vrcli.kernels.direction_numbers import MOST_DIMENSIONS as MOST_DIMENSIONS
from vrcli.kernels.direction_numbers import direction_numbers
from vrcli.kernels.kernel import Kernel, Position, trace_kernel
from vrcli.kernels.streams import Stream
from vrcli.kernels.tiles import LANES, Array, empty
from vrcli.kernels.vectors import Vec
from vrcli.meter import derived

MOST_POINTS = 1 << 32
SCRAMBLINGS = LANES


@derived
def directions(dimensions: int) -> NDArray[np.uint64]:
    return np.array([direction_numbers(d) for d in range(dimensions)], np.uint64).reshape(dimensions, 32)


@functools.lru_cache(maxsize=64)
def _seeds(stream: Stream, dimensions: int) -> Array:
    """Sixty-four random bits for each dimension and scrambling."""
    return stream.generator().bit_generator.random_raw((dimensions, SCRAMBLINGS)).view(np.float64)


@functools.lru_cache(maxsize=64)
def _first_points(dimensions: int, count: int) -> NDArray[np.uint64]:
    points = np.zeros((dimensions, 1), np.uint64)
    for number in directions(dimensions).T[: count.bit_length() - 1]:
        points = np.hstack([points, points ^ number[:, None]])
    return points


def draw_sobol(law: str, stream: Stream, dimensions: range, first_path: int, width: int) -> Array:
    """A (dimension, path) tile. `width` is a power of two that divides `first_path`."""
    first, count, chosen = first_path // SCRAMBLINGS, width // SCRAMBLINGS, slice(dimensions.start, None)
    assert first_path % width == 0 and first < MOST_POINTS
    numbers = directions(dimensions.stop)[chosen, [k for k in range(32) if first >> k & 1]]
    offset = np.bitwise_xor.reduce(numbers, axis=1, keepdims=True)
    points = (_first_points(dimensions.stop, count)[chosen] ^ offset).view(np.float64)
    kernel = _sized(law, count)
    return kernel(points, _seeds(stream, dimensions.stop)[chosen], out=empty(len(points), 1, width))[:, 0]


def _mixed(x: Vec) -> Vec:
    """MurmurHash3's finaliser, a bijection on 32 bits."""
    x = (x ^ (x >> 16)) * 0x85EBCA6B
    x = (x ^ (x >> 13)) * 0xC2B2AE35
    return x ^ (x >> 16)


def _scrambled(x: Vec, shift: Vec, multiplier: Vec) -> Vec:
    x = (x ^ (x * 0x3D20ADEA)) + shift
    x = x * (multiplier | 1)
    x = x ^ (x * 0x05526C56)
    return x ^ (x * 0x53A22864)


@derived
def _sized(law: str, points: int) -> Kernel:
    """One piece of machine code serves tiles of any number of points."""
    return replace(_generator(law), scalars=(points, SCRAMBLINGS))


@derived
def _generator(law: str) -> Kernel:
    def body(position: Position, points: list[Vec], seeds: list[Vec]) -> list[Vec]:
        point, seed = position.by_run(points).bits(), position.by_lane(seeds).bits()
        x, first_seed, second_seed = (bits.cast("trunc", "i32") for bits in (point, seed, seed >> 32))
        x = _scrambled(x, first_seed, second_seed)
        # Digits past the 32nd are filled at random, so that the tails reach as far as a float allows.
        digits, filler = (v.cast("zext", "i64") for v in (x.intrinsic("bitreverse"), _mixed(x ^ second_seed)))
        shifted = ((digits << 20) | (filler >> 12) | (1024 << 52) | 1).as_float()
        centred = shifted - 3.0
        return [
            maths.normal_quantile(centred)
            if law == "gaussian"
            else -maths.log_of_uniform(0.5 - 0.5 * centred)
        ]

    return trace_kernel(body, scalars=[1, SCRAMBLINGS])
