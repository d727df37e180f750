"""What a period ends with is expanded in the state x at its start and its scaled Brownian increment ξ.

    target ≈ C(x) + Σ_k a_k(x) φ_k(ξ)

C is the conditional mean. Every φ_k has mean zero given x, so the sum is a martingale increment whatever the
a_k are, and it serves as a control variate. C and the a_k are fitted in one regression, which leaves each
with only the noise that the others cannot explain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from vrcli.estimators.stopping.functions import TIME_LEFT
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.problem.path_state import STOPPED
from vrcli.regression.functions import Family, Functions, combination
from vrcli.regression.least_squares import NormalEquations
from vrcli.regression.noise_terms import noise_terms
from vrcli.regression.standardisation import standardisation_from, standardisation_symbols
from vrcli.schemes import Noise
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.named_kernel import NamedKernel, Table
from vrcli.symbolic.functions import ONE, Expr, Symbol, internal, internals

IS_DATE, IS_LAST = internal("is_date"), internal("is_last")
"""These are 1 at a node that is an exercise date, and at the last node, and otherwise 0."""

PATHS_PER_COEFFICIENT = 25
"""A fit of K coefficients on N paths adds about K/N of the target's variance. This keeps that to 4%."""

_PILOT_PATHS, _PILOT_FLOATS = 1024, 1 << 21
"""The basis is standardised on this many paths, or on as many as fit in this many floats."""
_RIDGE_IN_PATHS = 0.03
"""The ridge weighs as much as this share of one path. It keeps nearly collinear functions from growing on
paths unlike any in training, and is too small to matter where there are paths."""
_LINEAR_WEIGHT = 2.5
"""A linear term explains more than a curved one, so it gets this many times the basis functions."""
_DIRECTION_SHARE = 0.25
"""The term along a family's direction gets this share of what the others get, and its square half of it."""


def is_running(model: Model) -> Expr:
    """Returns 0 on a path that an event has stopped, and 1 on any other.

    Nothing is left to chance on a stopped path, so it is kept out of every fit and has no martingale.
    """
    return 1 - STOPPED if model.can_stop else ONE


@dataclass(frozen=True, eq=False)
class Features:
    """A family of functions on an exercise grid. `table` has what they need to know of each node."""

    grid: ExerciseGrid
    family: Family
    table: Table

    @classmethod
    def from_pilot(cls, grid: ExerciseGrid, family: Family, stream: Stream) -> Self:
        """Standardises the family's coordinates at each node on a pilot sample of paths."""
        chain, coordinates = grid.chain, (*grid.problem.model.markov_state, *family.indices)
        paths = max(min(_PILOT_FLOATS // grid.floats_per_path, _PILOT_PATHS) // LANES, 1) * LANES
        kernel = NamedKernel(chain, coordinates, tiles={"state": grid.dynamics.state}, stride=grid.steps)
        sample = kernel(state=grid.walk(chain.draw(stream, 0, paths)), at=slice(None))
        end, last_period = grid.nodes[-1], np.diff(grid.nodes)[-1]
        columns = {
            TIME_LEFT: np.maximum(end - grid.nodes, last_period),
            IS_DATE: grid.is_date,
            IS_LAST: grid.nodes == end,
        }
        table = Table(
            symbols=(*columns, *standardisation_symbols(len(coordinates))),
            rows=np.column_stack([*columns.values(), standardisation_from(sample)]),
        )
        return cls(grid, family, table)

    @property
    def functions(self) -> Functions:
        return self.family.functions

    def kernel(
        self,
        outputs: Sequence[Expr],
        *,
        tiles: Mapping[str, Sequence[Symbol]],
        tables: Sequence[Table] = (),
        scalars: Mapping[str, Sequence[Symbol]] | None = None,
    ) -> NamedKernel:
        """Compiles outputs that may use the functions. The kernel's times and table rows are nodes."""
        grid, tables = self.grid, (self.table, *tables)
        return NamedKernel(
            grid.chain, outputs, tiles=tiles, tables=tables, scalars=scalars, stride=grid.steps
        )


@dataclass(frozen=True)
class Expansion:
    """C combines all the `functions`, and the coefficient a_k of `terms[k]` the first `sizes[k]` of them."""

    functions: Functions
    terms: Functions
    sizes: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.functions) + sum(self.sizes)

    @cached_property
    def regressors(self) -> Functions:
        """The functions, followed by their products with each term in turn."""
        pairs = zip(self.terms, self.sizes, strict=True)
        return (*self.functions, *(term * f for term, size in pairs for f in self.functions[:size]))

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        """The coefficients of the regressors."""
        return internals("fitted", self.size)

    @cached_property
    def conditional_mean(self) -> Expr:
        """C(x)."""
        return combination(self.symbols[: len(self.functions)], self.functions)

    @cached_property
    def martingale(self) -> Expr:
        """Σ_k a_k(x) φ_k(ξ)."""
        coefficients, start = [], len(self.functions)
        for size in self.sizes:
            coefficients.append(combination(self.symbols[start : start + size], self.functions[:size]))
            start += size
        return combination(coefficients, self.terms)


@derived
def expansion(family: Family, xi: Functions, *, degree: int, curved: int, budget: int) -> Expansion:
    """Returns an expansion with about `budget` coefficients in its martingale.

    The terms are the components of ξ, the Hermite products up to a total `degree` of its first `curved`
    components, and the first two Hermite polynomials of its component along the family's direction. Up to
    degree 2 they have mean zero for any increments of variance 1. Higher degrees need Gaussian ones.
    """
    weights = dict.fromkeys(xi, _LINEAR_WEIGHT)
    for term in noise_terms((Noise(GAUSSIAN, xi[:curved]),), hermite_degree=degree, highest_order=degree):
        weights.setdefault(term, 1.0)
    if direction := family.direction[: len(xi)]:
        along, weight = combination(direction, xi[: len(direction)]), _DIRECTION_SHARE * sum(weights.values())
        weights[along] = weight
        if degree > 1:
            weights[along**2 - combination(direction, direction)] = weight / 2
    total, most = sum(weights.values()), len(family.functions)
    sizes = tuple(min(max(int(budget * weight / total), 1), most) for weight in weights.values())
    result = Expansion(family.functions, terms=tuple(weights), sizes=sizes)
    _ = result.regressors, result.conditional_mean, result.martingale  # derived here, where no clock runs
    return result


def fitted_coefficients(equations: NormalEquations, paths: int) -> Array:
    """Solves the equations of one target over that many paths, and returns (…, regressor) coefficients."""
    return equations.solve(ridge=_RIDGE_IN_PATHS / paths).squeeze(axis=-2)
