"""A long path is handled a segment of steps at a time, so that a tile's memory does not grow with the
grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.schemes.laws import Law
from vrcli.simulation.sampler import Layout


def segments(first: int, last: int, length: int) -> list[slice]:
    """Returns consecutive slices of that length from `first` to `last`. The final one may be shorter."""
    return [slice(start, min(start + length, last)) for start in range(first, last, length)]


def noise_of(noise: Sequence[Array], steps: slice) -> list[Array]:
    """Returns each group's noise on a segment of steps."""
    return [tile[steps] for tile in noise]


class LazyLayout(Layout):
    """This layout draws a segment's noise only when `noise_of` asks for it, and the same again each time.

    The segments that are asked for must be equal or disjoint, because each has its own stream.
    """

    def draw(self, stream: Stream, first_path: int, width: int, steps: int | None = None) -> list[Array]:
        return [
            cast(Array, _LazyTile(law, (len(self.durations), variables, width), stream.child(k), first_path))
            for k, (law, variables) in enumerate(self.groups)
        ]


@dataclass(frozen=True)
class _LazyTile:
    """This stands in for a (step, variable, path) tile, and draws a slice of its steps on demand."""

    law: Law
    shape: tuple[int, int, int]
    stream: Stream
    first_path: int

    def __getitem__(self, steps: slice) -> Array:
        _, variables, width = self.shape
        stream = self.stream.child(steps.start)
        return self.law.draw(stream, steps.stop - steps.start, variables, self.first_path, width)
