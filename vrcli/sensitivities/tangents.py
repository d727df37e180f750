"""Tangents say how each input moves the numbers that a chain's kernels read. They make a derivative total."""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.adjoint.pullbacks import Targets
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.sensitivities.continuity import column_sources
from vrcli.sensitivities.recipe import WIDENINGS
from vrcli.sensitivities.stencils import fitting_stencil, scale_of, shifted, slopes_of
from vrcli.simulation.chain import Chain
from vrcli.symbolic.functions import Symbol
from vrcli.symbolic.tables import TableSymbol

# The table is computed numerically, so it is differenced, over this share of an input.
_STEP = 1e-4
# At twice that step the quotient may change by this share of itself, or by the next of its column's size over
# the input's. More means that the table has a jump or a root there.
_AGREEMENT, _ROUNDING = 1e-4, 1e-7
# A column that is zero on paper holds the rounding of the others, so none counts as smaller than this share.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Tangents:
    chain: Chain
    inputs: tuple[str, ...]

    @cached_property
    def _slopes(self) -> list[dict[Symbol, float]]:
        return slopes_of(self.chain.problem, self.inputs)

    @cached_property
    def targets(self) -> Targets:
        moved = dict.fromkeys(x for slopes in self._slopes for x in slopes)
        sources = column_sources(self.chain.dynamics)
        return Targets(
            numbers=tuple(sorted((x for x in moved if not isinstance(x, TableSymbol)), key=lambda x: x.name)),
            columns=tuple(
                x for x in self.chain.dynamics.table if not sources.get(x, frozenset()).isdisjoint(moved)
            ),
            tables=tuple(x for x in moved if isinstance(x, TableSymbol)),
        )

    @cached_property
    def of_numbers(self) -> Array:
        """The slopes by (input, number)."""
        position = {x: k for k, x in enumerate(self.targets.numbers)}
        matrix = np.zeros((len(self.inputs), len(position)))
        for row, slopes in zip(matrix, self._slopes, strict=True):
            for x, slope in slopes.items():
                if x in position:
                    row[position[x]] = slope
        return matrix

    @cached_property
    def of_columns(self) -> Array:
        """The slopes by (input, time, column). They are NaN where there are none."""
        chain, columns = self.chain, self.targets.columns
        sources = frozenset().union(*map(column_sources(chain.dynamics).__getitem__, columns))
        chosen = [chain.dynamics.table.index(x) for x in columns]
        found = np.zeros((len(self.inputs), len(chain.times), len(columns)))
        for tangent, name, slopes in zip(found, self.inputs, self._slopes, strict=True):
            if not sources.isdisjoint(slopes):
                tangent[:] = _table_slope(chain, name)[:, chosen]
        return found

    @property
    def of_tables(self) -> dict[Symbol, tuple[list[int], list[int]]]:
        """For each table, the inputs that are its entries, and their places among its flattened values."""
        return _entries(self.chain.problem, self.inputs)


def _table_slope(chain: Chain, name: str) -> Array:
    scale = scale_of(name, chain.problem)
    stencil = fitting_stencil(name, _STEP * scale, chain)

    @functools.cache
    def change(offset: float) -> Array:
        return shifted(chain, ((name, offset),)).table - chain.table

    near, far = (
        np.sum([weight * change(offset) for offset, weight in stencil.weights(1, widening).items()], axis=0)
        for widening in WIDENINGS
    )
    sizes = np.maximum(abs(chain.table).max(axis=0), _NEGLIGIBLE * abs(chain.table).max())
    allowed = _AGREEMENT * abs(near).max(axis=0) + _ROUNDING * sizes / scale
    return np.where(abs(far - near) <= allowed, near, np.nan)


@functools.lru_cache(maxsize=4)
def _entries(problem: Problem, inputs: tuple[str, ...]) -> dict[Symbol, tuple[list[int], list[int]]]:
    found: dict[Symbol, tuple[list[int], list[int]]] = {}
    rows = {name: row for row, name in enumerate(inputs)}
    for table in problem.tables.values():
        if places := {name: place for place, name in enumerate(table.entries) if name in rows}:
            found[table.symbol] = ([rows[name] for name in places], list(places.values()))
    return found
