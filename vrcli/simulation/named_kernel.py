"""A chain's kernel can take its arrays by name, and look up the parameters and the tables itself."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.kernels.keywords import KeywordKernel
from vrcli.simulation.chain import Chain
from vrcli.symbolic.functions import Expr, Symbol

At = int | slice
"""The times of a call are one time's number for a tile of states, or a slice for a recorded path."""


class Table(NamedTuple):
    """These numbers change with time but not by path. `rows` has the values of `symbols` at each time."""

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
        kernel = chain.kernel(outputs, *tiles.values(), *noise, scalars=shared)
        self._noise_names = [f"noise {k}" for k in range(len(noise))]
        self._parameters = chain.parameters
        self._tables = {"times": chain.table[::stride]}
        self._tables |= {f"table {k}": table.rows for k, table in enumerate(tables)}
        self._kernel = KeywordKernel(
            kernel, (*tiles, *self._noise_names, "parameters", *self._tables, *scalars)
        )

    @property
    def outputs(self) -> int:
        return self._kernel.kernel.outputs

    @property
    def cost(self) -> int:
        """The counted operations for one path at one time."""
        return self._kernel.kernel.cost

    def __call__(
        self,
        *,
        at: At | NDArray[np.intp],
        noise: Sequence[Array] = (),
        out: Array | None = None,
        **arrays: Array,
    ) -> Array:
        arrays.update(zip(self._noise_names, noise, strict=True))
        for name, rows in self._tables.items():
            arrays[name] = rows[at]
        return self._kernel(parameters=self._parameters, out=out, **arrays)
