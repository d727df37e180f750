"""A sampler turns noise into values, and knows nothing of where the noise comes from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.schemes.laws import Law, as_law

VALUE = "value"
"""The name of the one quantity of a sampler that names none."""

# A tile's working memory is about 4 MiB, which stays in the last-level cache. Sizes from 2^15 to 2^21 floats
# gave no net gain on the step benchmarks.
_TILE_FLOATS = 1 << 19
# Beyond this many paths, the cost of calling a kernel is already lost in its work.
_WIDEST_TILE = 1 << 14
# Below this many paths that cost shows, so a narrower tile may use twice the memory.
_WIDE_ENOUGH = 256


class Group(NamedTuple):
    """A step, or a whole path, draws this many independent variables from this law."""

    law: Law
    variables: int


@dataclass(frozen=True, eq=False)
class Layout:
    """A layout lists the groups of noise in a step, and each step's duration.

    The Brownian increments come first, and groups that are drawn once for a path come last.
    """

    groups: tuple[Group, ...]
    durations: Array

    def __post_init__(self) -> None:
        # A plugin may give a group as (name of the distribution, count).
        object.__setattr__(self, "groups", tuple(Group(as_law(law), count) for law, count in self.groups))

    @property
    def increments(self) -> Group:
        return self.groups[0]

    @property
    def size(self) -> int:
        """The number of random variables in a path."""
        steps = len(self.durations)
        return sum(variables if law.is_per_path else steps * variables for law, variables in self.groups)

    def draw(self, stream: Stream, first_path: int, width: int, steps: int | None = None) -> list[Array]:
        """Returns a (step, variable, path) tile of independent variables for each group."""
        steps = len(self.durations) if steps is None else steps
        return [
            group.law.draw(stream.child(k) if k else stream, steps, group.variables, first_path, width)
            for k, group in enumerate(self.groups)
        ]


class Sampler(Protocol):
    """A sampler returns a (row, path) tile and leaves the noise as it was. It is pickled to reach workers.

    Its rows are those of one quantity, `value`, unless it names several in an attribute `quantities`. Each
    quantity has a row for each of the problem's expectations.
    """

    @property
    def layout(self) -> Layout: ...

    @property
    def floats_per_path(self) -> int:
        """The working memory of one path sets the width of a tile."""

    def __call__(self, noise: Sequence[Array]) -> Array: ...


def keep_cached(old: object, new: object, *names: str) -> None:
    """Hands on those of these cached properties that are known, to a sampler for which they are the same."""
    known = vars(old)
    vars(new).update((name, known[name]) for name in names if name in known)


def tile_width(floats_per_path: int) -> int:
    """Returns a power of two that hides the cost of calling kernels, and whose tile stays in cache."""
    fitting = _TILE_FLOATS // max(floats_per_path, 1)
    fitting = max(fitting, min(2 * fitting, _WIDE_ENOUGH), LANES)
    return min(1 << (fitting.bit_length() - 1), _WIDEST_TILE)


def tiles(paths: range, widest: int) -> Iterator[tuple[int, int, slice]]:
    """Yields (first path, width, the part wanted) of aligned tiles that cover `paths`."""
    position = paths.start
    while position < paths.stop:
        first, width = position - position % LANES, widest
        while width > LANES and (first % width or first + width // 2 >= paths.stop):
            width //= 2
        yield first, width, slice(position - first, min(width, paths.stop - first))
        position = first + width
