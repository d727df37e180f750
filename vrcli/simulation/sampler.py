"""A sampler turns noise into values, and knows nothing of where the noise comes from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream

_TILE_FLOATS = 1 << 19
_WIDEST_TILE = 1 << 14
_WIDE_ENOUGH = 256


@dataclass(frozen=True, eq=False)
class Layout:
    """The (law, count) of each group of noise in a step, increments first, and each step's duration."""

    groups: tuple[tuple[str, int], ...]
    durations: Array

    @property
    def size(self) -> int:
        return len(self.durations) * sum(count for _, count in self.groups)

    def draw(self, stream: Stream, first_path: int, width: int, steps: int | None = None) -> list[Array]:
        steps = len(self.durations) if steps is None else steps
        return [
            (stream.child(k) if k else stream).draw(law, steps, count, first_path, width)
            for k, (law, count) in enumerate(self.groups)
        ]


class Sampler(Protocol):
    """Gives a (quantity, path) tile, and leaves the noise as it was. It is pickled to reach workers."""

    @property
    def layout(self) -> Layout: ...

    @property
    def floats_per_path(self) -> int:
        """The working memory, which sets the width of a tile."""

    def __call__(self, noise: Sequence[Array]) -> Array: ...


def tile_width(floats_per_path: int) -> int:
    """A power of two: wide enough to hide the cost of calling kernels, and small enough to stay in cache."""
    fitting = _TILE_FLOATS // max(floats_per_path, 1)
    fitting = max(fitting, min(2 * fitting, _WIDE_ENOUGH), LANES)
    return min(1 << (fitting.bit_length() - 1), _WIDEST_TILE)


def tiles(paths: range, widest: int) -> Iterator[tuple[int, int, slice]]:
    """(first path, width, the part wanted) of aligned tiles, each a power of two wide, that cover `paths`."""
    position = paths.start
    while position < paths.stop:
        first, width = position - position % LANES, widest
        while width > LANES and (first % width or first + width // 2 >= paths.stop):
            width //= 2
        yield first, width, slice(position - first, min(width, paths.stop - first))
        position = first + width
