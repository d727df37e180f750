"""Noise that is drawn a stretch of steps at a time, so that a tile's memory does not grow with the grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.sampler import Layout


@dataclass(frozen=True)
class _Undrawn:
    """Stands for a (step, variable, path) tile. A slice of steps is drawn when asked for, always alike."""

    law: str
    shape: tuple[int, int, int]
    stream: Stream
    first_path: int

    def __getitem__(self, steps: slice) -> Array:
        _, count, width = self.shape
        stream = self.stream.child(steps.start)
        return stream.draw(self.law, steps.stop - steps.start, count, self.first_path, width)


class LazyLayout(Layout):
    """Its noise may be read only through `stretch`, in slices that do not overlap."""

    def draw(self, stream: Stream, first_path: int, width: int, steps: int | None = None) -> list[Array]:
        return [
            cast(Array, _Undrawn(law, (len(self.durations), count, width), stream.child(k), first_path))
            for k, (law, count) in enumerate(self.groups)
        ]


def stretch(noise: Sequence[Array], steps: slice) -> list[Array]:
    return [tile[steps] for tile in noise]


def stretches(first: int, last: int, length: int) -> Iterator[slice]:
    return (slice(start, min(start + length, last)) for start in range(first, last, length))
