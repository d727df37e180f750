"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

A value depends on its stream, its row and its path alone. So any block of paths can be drawn anywhere, in any
order, and drawn again.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.kernels import maths
from vrcli.kernels.kernel import Kernel, Position, trace_kernel
from vrcli.kernels.tiles import Array, empty
from vrcli.kernels.vectors import Vec, muladd, select, sqrt
from vrcli.meter import derived

_WORD = 0xFFFFFFFF
_ONE_BITS = 1023 << 52
_SIGN_BIT = 1 << 63
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Stream:
    """A named source of randomness. Streams with different names are independent."""

    name: str

    def child(self, *parts: object) -> "Stream":
        return Stream(self.name + repr(tuple(map(str, parts))))

    @cached_property
    def key(self) -> int:
        return int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:8], "little")

    def generator(self) -> np.random.Generator:
        """For the few numbers needed outside kernels."""
        return np.random.Generator(np.random.Philox(self.key))

    def draw(self, law: str, steps: int, count: int, first_path: int, width: int) -> Array:
        """A (step, variable, path) tile of gaussian, exponential, three_point or sign variables."""
        kernel = _generator(law)
        calls = -(-steps * count // kernel.outputs)
        out = empty(calls * kernel.outputs, width)
        kernel(as_scalars([self.key, first_path]), out=out.reshape(calls, kernel.outputs, width))
        return out[: steps * count].reshape(steps, count, width)


def as_scalars(integers: Sequence[int]) -> Array:
    """Integers travel into a kernel as the bits of floats."""
    return np.array(integers, np.uint64).view(np.float64)


def philox(counter: Sequence[Vec], key: Vec) -> list[Vec]:
    """Four 32-bit words, each in the low half of a 64-bit lane. The high halves hold leftovers."""
    c0, c1, c2, c3 = counter
    k0, k1 = key, key >> 32
    for _ in range(10):
        p0, p1 = (c0 & _WORD) * 0xD2511F53, (c2 & _WORD) * 0xCD9E8D57
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1, (p0 >> 32) ^ c3 ^ k1, p0
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return [c0, c1, c2, c3]


def split_mix(state: Vec) -> Vec:
    """Returns the output function of SplitMix64 (Steele, Lea and Flood, 2014), with Stafford's constants."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)


def seeded(law: str, seed: Vec, number: Vec) -> Vec:
    """Returns the variable with that number in the SplitMix64 sequence of a path's own 64-bit seed.

    It serves a path that needs an unknown number of variables, at a fifth of the cost of Philox.
    """
    return next(_LAWS[law](split_mix(seed + number * _GOLDEN_GAMMA)))


def skipped(seed: Vec, blocks: Vec, length: int) -> Vec:
    """Returns the seed whose sequence starts that many blocks further on. There are fewer than 2³² blocks."""
    return seed + (blocks & _WORD) * (length * _GOLDEN_GAMMA)


def draw_seeded(law: str, seeds: Array, sequence: int, first_step: int, steps: int, count: int) -> Array:
    """Returns a (step, variable, path) tile from one of the sequences of each path's own seed."""
    out = empty(steps, count, seeds.shape[-1])
    return _seeded_generator(law, count)(seeds, as_scalars([sequence, first_step]), out=out)


@derived
def _seeded_generator(law: str, count: int) -> Kernel:
    def body(position: Position, seeds: list[Vec], scalars: list[Vec]) -> list[Vec]:
        sequence, first_step = (scalar.bits() for scalar in scalars)
        seed, first = split_mix(seeds[0].bits()), (sequence << 48) + (first_step + position.step) * count
        values: list[Vec] = []
        while len(values) < count:
            values += _LAWS[law](split_mix(seed + (first + len(values)) * _GOLDEN_GAMMA))
        return values[:count]

    return trace_kernel(body, [1], [2])


def _fraction(bits: Vec, count: int) -> Vec:
    """The midpoint in (1, 2) of the cell that the top `count` bits choose."""
    cell = 1 << (52 - count)
    return (((bits >> 12) & ((1 << 52) - cell)) | (_ONE_BITS + cell // 2)).as_float()


def _gaussian(bits: Vec) -> Iterator[Vec]:
    """Box–Muller with 40 bits for the radius, which reaches 7.5, and 24 for the angle."""
    radius = sqrt(-2.0 * maths.log_of_uniform(2.0 - _fraction(bits, 40)))
    radius = (radius.bits() ^ (bits << 63)).as_float()
    sine, cosine = maths.small_sincos(muladd(_fraction(bits << 40, 22), math.pi / 2, -0.75 * math.pi))
    swap = (bits << 62) < 0
    yield radius * select(swap, sine, cosine)
    yield radius * select(swap, cosine, sine)


def _exponential(bits: Vec) -> Iterator[Vec]:
    yield -maths.log_of_uniform(2.0 - _fraction(bits, 51))


def _uniform(bits: Vec) -> Iterator[Vec]:
    yield _fraction(bits, 51) - 1.0


def _three_point(bits: Vec) -> Iterator[Vec]:
    """Successive base-6 digits of a 60-bit fraction; eight are uniform to 2⁻³⁹."""
    for _ in range(8):
        bits = bits & (2**60 - 1)
        bits = (bits << 2) + (bits << 1)
        yield select(bits < 2**60, math.sqrt(3), select(bits < 2**61, -math.sqrt(3), 0.0))


def _sign(bits: Vec) -> Iterator[Vec]:
    for shift in range(8):
        yield (((bits << shift) & _SIGN_BIT) | _ONE_BITS).as_float()


_LAWS: dict[str, Callable[[Vec], Iterator[Vec]]] = {
    "gaussian": _gaussian,
    "exponential": _exponential,
    "uniform": _uniform,
    "three_point": _three_point,
    "sign": _sign,
}


@derived
def _generator(law: str) -> Kernel:
    def body(position: Position, scalars: list[Vec]) -> list[Vec]:
        key, first_path = (scalar.bits() for scalar in scalars)
        path, call = first_path + position.path, position.step
        words = philox([path, path >> 32, call, call >> 32], key)
        halves = [(words[k] << 32) | (words[k + 1] & _WORD) for k in (0, 2)]
        return [value for bits in halves for value in _LAWS[law](bits)]

    return trace_kernel(body, scalars=[2])


def draw_cost(law: str) -> float:
    """Counted operations for one variable."""
    kernel = _generator(law)
    return kernel.cost / kernel.outputs
