"""What a period ends with, as a function of the state at its start and a polynomial of its shock.

    target ≈ c(x) + Σ_k a_k(x) φ_k(shock)

Every φ_k has mean zero given x, so the sum, the *hedge*, is a martingale increment whatever the a_k are.
Fitting c and the a_k together leaves each with only the noise that the others cannot explain.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import sympy as sp

from vrcli.estimators.stopping.functions import TIME_LEFT, Family
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.kernels import Array, Kernel
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.regression.design import At
from vrcli.regression.functions import Functions
from vrcli.regression.least_squares import solve
from vrcli.regression.noise_terms import noise_terms
from vrcli.regression.standardisation import standardisation_from, standardisation_symbols
from vrcli.schemes import Noise
from vrcli.symbolic.functions import Expr, Symbol, internal, internals

IS_DATE, IS_LAST = internal("is_date"), internal("is_last")

PATHS_PER_COEFFICIENT = 25
_PLACEMENT_FLOATS = 1 << 21
_RIDGE = 0.03


@dataclass(frozen=True, eq=False)
class Features:
    """A family of functions placed at a grid's nodes. `standardisation` has a row of `symbols` for each."""

    grid: ExerciseGrid
    family: Family
    standardisation: Array

    @classmethod
    def from_pilot(cls, grid: ExerciseGrid, family: Family, stream: Stream) -> Self:
        chain = grid.chain
        width = max(min(_PLACEMENT_FLOATS // grid.floats_per_path, 1024) // 32, 1) * 32
        coordinates = chain.kernel((*grid.problem.model.markov_state, *family.indices), grid.dynamics.state)
        sample = coordinates(
            grid.walk(chain.draw(stream, 0, width)), chain.parameters, chain.table[:: grid.steps]
        )
        left = np.maximum(grid.nodes[-1] - grid.nodes, grid.nodes[-1] - grid.nodes[-2])
        is_last = grid.nodes == grid.nodes[-1]
        return cls(grid, family, np.column_stack([left, grid.is_date, is_last, standardisation_from(sample)]))

    @property
    def functions(self) -> Functions:
        return self.family.functions

    @property
    def symbols(self) -> tuple[Symbol, ...]:
        coordinates = len(self.grid.problem.model.markov_state) + len(self.family.indices)
        return (TIME_LEFT, IS_DATE, IS_LAST, *standardisation_symbols(coordinates))

    def kernel(
        self, outputs: Sequence[Expr], *rows: Sequence[Symbol], fitted: Sequence[Symbol] = ()
    ) -> Kernel:
        """Takes tiles for `rows`, then `*self.at(nodes)`, then the values of `fitted` if there are any."""
        return self.grid.chain.kernel(outputs, *rows, scalars=[self.symbols, *[fitted] * bool(fitted)])

    def at(self, nodes: At) -> tuple[Array, Array, Array]:
        chain = self.grid.chain
        return chain.parameters, chain.table[:: self.grid.steps][nodes], self.standardisation[nodes]


@dataclass(frozen=True)
class Expansion:
    """c uses all the functions, and a_k the first `sizes[k]`. Coefficients are in that order."""

    functions: Functions
    terms: Functions
    sizes: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.functions) + sum(self.sizes)

    @cached_property
    def columns(self) -> Functions:
        pairs = zip(self.terms, self.sizes, strict=True)
        return (*self.functions, *(term * f for term, size in pairs for f in self.functions[:size]))

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        return internals("fitted", self.size)

    @cached_property
    def conditional_mean(self) -> Expr:
        return combination(self.symbols, self.functions)

    @cached_property
    def martingale(self) -> Expr:
        starts = itertools.accumulate(self.sizes, initial=len(self.functions))
        pairs = zip(starts, self.sizes, strict=False)
        return combination([combination(self.symbols[k:], self.functions[:n]) for k, n in pairs], self.terms)


@derived
def expansion(family: Family, shock: Functions, degree: int, curved: int, budget: int) -> Expansion:
    """With about `budget` coefficients in the hedge, of which the terms that explain most get most.

    Its terms are the shock, Hermite products up to a total `degree` in its first `curved` coordinates, and
    the first two Hermite polynomials of its component along the family's direction.
    """
    products = noise_terms((Noise("gaussian", shock[:curved]),), degree, degree)
    weights = dict.fromkeys(shock, 2.5) | {term: 1.0 for term in products if term not in shock}
    if direction := family.direction[: len(shock)]:
        along, share = combination(direction, shock), sum(weights.values()) / 4
        weights[along] = share
        if degree > 1:
            weights[along**2 - combination(direction, direction)] = share / 2
    total, most = sum(weights.values()), len(family.functions)
    sizes = tuple(min(max(int(budget * weight / total), 1), most) for weight in weights.values())
    made = Expansion(family.functions, tuple(weights), sizes)
    _ = made.columns, made.conditional_mean, made.martingale  # the algebra stays off the clock
    return made


def combination(weights: Sequence[Expr], functions: Functions) -> Expr:
    return sp.Add(*(weight * f for weight, f in zip(weights, functions, strict=False)))


def least_squares(gram: Array, paths: int) -> Array:
    """From the Gram matrices of the columns followed by the target.

    A ridge that weighs a small part of one path keeps nearly collinear columns from running away on paths
    unlike any in training.
    """
    return solve(gram[..., :-1, :-1], gram[..., -1:, :-1], _RIDGE / paths)[..., 0, :]
