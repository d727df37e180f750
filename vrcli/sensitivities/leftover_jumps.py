"""Bisection finds any jump that smoothing has left in a path's values.

Integrating over one direction of the noise removes a jump only if that direction crosses it. Along Y, the
indicator of X·Y > 0 keeps its jump at X = 0, and so does any threshold in a state whose noise is zero.
"""

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.sensitivities.noise import Tilt, WeightedNoise
from vrcli.simulation.chain import Chain

# A jump that one pair of paths in 50 straddles is missed with a probability below 1%.
_PAIRS = 256
# The change across a segment is compared after these numbers of halvings. Between them a Lipschitz value
# shrinks it 256 times and a square root 16 times, while a jump keeps it.
_FIRST_HALVINGS, _FURTHER_HALVINGS = 12, 8
# A change below this share of the largest value is put down to rounding.
_ROUNDING = 1e-9


def finds_jump(chain: Chain, tilt: Tilt | None) -> bool:
    """Returns whether some value jumps on a straight line between the Gaussian noises of two paths."""
    with np.errstate(all="ignore"):
        segments = _Segments(chain, WeightedNoise(chain.layout, tilt))
        rounding = _ROUNDING * abs(segments.at_low).max(axis=1, keepdims=True)
        before, after = segments.halved(_FIRST_HALVINGS), segments.halved(_FURTHER_HALVINGS)
        return bool((after > np.maximum(before / 2, rounding)).any())


class _Segments:
    """Each path has a segment from `low` to `low + length` of its line, with values at both ends."""

    def __init__(self, chain: Chain, noise: WeightedNoise) -> None:
        self.chain = chain
        self.start, end = (noise(Stream("jumps").child(k), 0, _PAIRS)[0] for k in range(2))
        ends = zip(chain.layout.groups, self.start, end, strict=True)
        self.directions = [last - first if group.law.is_gaussian else None for group, first, last in ends]
        self.low, self.length = np.zeros(_PAIRS), 1.0
        self.at_low, self.at_high = self._values(self.low), self._values(self.low + 1)
        spread = abs(self.at_high - self.at_low).max(axis=1, keepdims=True)
        self.spread = np.where(spread > 0, spread, 1.0)

    def halved(self, times: int) -> Array:
        """Keeps the half with the larger change that many times, and returns each value's change."""
        for _ in range(times):
            self.length /= 2
            middle = self._values(self.low + self.length)
            is_upper = self._size(self.at_high - middle) > self._size(middle - self.at_low)
            self.low += is_upper * self.length
            self.at_low = np.where(is_upper, middle, self.at_low)
            self.at_high = np.where(is_upper, self.at_high, middle)
        return abs(self.at_high - self.at_low)

    def _size(self, change: Array) -> Array:
        size: Array = (abs(change) / self.spread).max(axis=0)
        return size

    def _values(self, positions: Array) -> Array:
        noise = [tile.copy() for tile in self.start]
        for tile, direction in zip(noise, self.directions, strict=True):
            if direction is not None:
                tile += positions * direction
        return self.chain(noise)
