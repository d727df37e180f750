"""Owen-scrambled Sobol points, as normal or exponential variables.

Neighbouring paths belong to different scramblings: path p is point p // scramblings of scrambling
p % scramblings. The scramble is Laine and Karras's hash, in which each digit is flipped by a function of the
digits before it; the additive seed makes every point exactly uniform.
"""

import functools
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import maths
from vrcli.kernels.kernel import Kernel, Position, trace_kernel
from vrcli.kernels.streams import Stream
from vrcli.kernels.tiles import Array, empty
from vrcli.kernels.vectors import Vec, select
from vrcli.meter import derived

MOST_DIMENSIONS = 1100
MOST_POINTS = 1 << 32
_TILE_BITS = 10


@derived
def _primitive_polynomials() -> tuple[list[int], list[list[int]]]:
    """Joe and Kuo's table as SciPy ships it. Importing scipy.stats for it would double our start-up."""
    scipy = find_spec("scipy")
    assert scipy and scipy.origin
    with np.load(Path(scipy.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"][:MOST_DIMENSIONS].tolist(), table["vinit"][:MOST_DIMENSIONS].tolist()


@functools.cache
def _directions(dimension: int) -> list[int]:
    """Direction numbers with their bits reversed, so that the first digit is the lowest bit."""
    polynomials, starts = _primitive_polynomials()
    polynomial = polynomials[dimension]
    degree = polynomial.bit_length() - 1
    m = starts[dimension][:degree] if dimension else [1] * 32
    while len(m) < 32:
        value = m[-degree]
        for k in range(1, degree + 1):
            if polynomial >> (degree - k) & 1:
                value ^= m[-k] << k
        m.append(value)
    return [int(f"{value:0{k + 1}b}"[::-1], 2) for k, value in enumerate(m)]


@derived
def directions(dimensions: int) -> NDArray[np.uint64]:
    return np.array([_directions(d) for d in range(dimensions)], np.uint64).reshape(dimensions, 32)


@functools.lru_cache(maxsize=256)
def _seeds(stream: Stream) -> NDArray[np.uint64]:
    return stream.generator().integers(1 << 32, size=(MOST_DIMENSIONS, 2), dtype=np.uint64)


def draw_sobol(
    law: str, stream: Stream, dimensions: range, scramblings: int, first_path: int, width: int
) -> Array:
    """A (dimension, path) tile. `width` is a power of two that divides `first_path`."""
    first_point = first_path // scramblings
    assert first_path % width == 0 and width <= scramblings << _TILE_BITS and first_point < MOST_POINTS
    chosen = slice(dimensions.start, dimensions.stop)
    numbers = directions(dimensions.stop)[chosen]
    table = np.empty((len(dimensions), _TILE_BITS + 3), np.uint64)
    table[:, 0] = np.bitwise_xor.reduce(numbers[:, [k for k in range(32) if first_point >> k & 1]], axis=1)
    table[:, 1:3] = _seeds(stream)[chosen]
    table[:, 3:] = numbers[:, :_TILE_BITS]
    return _generator(law, scramblings)(table.view(np.float64), out=empty(len(table), 1, width))[:, 0]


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
def _generator(law: str, scramblings: int) -> Kernel:
    def body(position: Position, scalars: list[Vec]) -> list[Vec]:
        x, first_seed, second_seed, *numbers = (scalar.bits().cast("trunc", "i32") for scalar in scalars)
        path = position.path.cast("trunc", "i32")
        for k, number in enumerate(numbers):
            x = select((path & (scramblings << k)).compare("ne", 0), x ^ number, x)
        scrambling = (path & (scramblings - 1)) * 0x9E3779B9
        x = _scrambled(x, _mixed(first_seed + scrambling), _mixed(second_seed + scrambling))
        # Digits past the 32nd are filled at random, so that the tails reach as far as a float allows.
        digits, filler = (v.cast("zext", "i64") for v in (x.intrinsic("bitreverse"), _mixed(x ^ second_seed)))
        shifted = ((digits << 20) | (filler >> 12) | (1024 << 52) | 1).as_float()
        centred = shifted - 3.0
        return [
            maths.normal_quantile(centred)
            if law == "gaussian"
            else -maths.log_of_uniform(0.5 - 0.5 * centred)
        ]

    return trace_kernel(body, scalars=[_TILE_BITS + 3])
