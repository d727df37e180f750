"""A kernel whose arguments are passed by name, so that two arrays of one shape cannot change places."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vrcli.kernels import Array
from vrcli.simulation.chain import Chain
from vrcli.symbolic.functions import Expr, Symbol

At = int | slice
"""The times of a call: one time's number for a tile of states, or a slice for a recorded path."""


class Table(NamedTuple):
    """Numbers that change with time but not by path: `rows` has the values of `symbols` at each time."""

    symbols: Sequence[Symbol]
    rows: Array


class NamedKernel:
    """Evaluates `outputs` at some of a chain's times, and supplies the parameters and tables itself.

    A call gives, by name, a tile for each group of `tiles` and flat values for each group of `scalars`. With
    `uses_noise` it also gives `noise`, which has a tile for each group of the chain's noise. The only input
    that `out` may overwrite is the first of `tiles`. Times are counted in units of `stride` steps.
    """

    def __init__(
        self,
        chain: Chain,
        outputs: Sequence[Expr],
        *,
        tiles: Mapping[str, Sequence[Symbol]] | None = None,
        uses_noise: bool = False,
        tables: Sequence[Table] = (),
        scalars: Mapping[str, Sequence[Symbol]] | None = None,
        stride: int = 1,
    ) -> None:
        tiles, scalars = tiles or {}, scalars or {}
        noise = chain.dynamics.noise_symbols if uses_noise else ()
        shared = [*(table.symbols for table in tables), *scalars.values()]
        self._kernel = chain.kernel(outputs, *tiles.values(), *noise, scalars=shared)
        self._tile_names, self._scalar_names = tuple(tiles), tuple(scalars)
        self._names, self._noise_groups = {*tiles, *scalars}, len(noise)
        self._parameters = chain.parameters
        self._tables = (chain.table[::stride], *(table.rows for table in tables))

    @property
    def outputs(self) -> int:
        return self._kernel.outputs

    @property
    def cost(self) -> int:
        """The counted operations for one path at one time."""
        return self._kernel.cost

    def __call__(
        self, *, at: At | Array, noise: Sequence[Array] = (), out: Array | None = None, **arrays: Array
    ) -> Array:
        if arrays.keys() != self._names or len(noise) != self._noise_groups:
            raise TypeError(
                f"expected {sorted(self._names)} and {self._noise_groups} groups of noise, "
                f"got {sorted(arrays)} and {len(noise)}"
            )
        return self._kernel(
            *[arrays[name] for name in self._tile_names],
            *noise,
            self._parameters,
            *[table[at] for table in self._tables],
            *[arrays[name] for name in self._scalar_names],
            out=out,
        )
