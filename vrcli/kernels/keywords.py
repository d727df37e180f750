"""A traced kernel can take its arrays by keyword, so that two of one shape cannot change places."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from vrcli.kernels.kernel import Kernel, Position, trace_kernel
from vrcli.kernels.tiles import Array
from vrcli.kernels.vectors import Vec


@dataclass(frozen=True)
class KeywordKernel:
    """This is a `Kernel` whose groups have `names`. `out` may overwrite only the first group of rows."""

    kernel: Kernel
    names: tuple[str, ...]

    @classmethod
    def traced(
        cls, body: Callable[..., Iterable[Vec]], *, rows: Mapping[str, int], scalars: Mapping[str, int]
    ) -> "KeywordKernel":
        """Returns the kernel of `body`, which gets each group by keyword as a list of that many vectors."""
        names = (*rows, *scalars)

        def by_position(_: Position, *groups: list[Vec]) -> Iterable[Vec]:
            return body(**dict(zip(names, groups, strict=True)))

        return cls(trace_kernel(by_position, list(rows.values()), list(scalars.values())), names)

    def __call__(self, *, out: Array | None = None, **arrays: Array) -> Array:
        if arrays.keys() != set(self.names):
            raise TypeError(f"expected {sorted(self.names)}, got {sorted(arrays)}")
        return self.kernel(*[arrays[name] for name in self.names], out=out)
