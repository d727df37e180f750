"""Basis functions placed on a chain's grid, and functions fitted on them.

`at` picks the times: one time's number for any tile of states, or a slice for a recorded path.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import sympy as sp

from vrcli.kernels import Array, Kernel, empty
from vrcli.meter import derived
from vrcli.regression.functions import Functions
from vrcli.regression.least_squares import NormalEquations
from vrcli.regression.standardisation import standardisation_from, standardisation_symbols
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampling import product
from vrcli.symbolic.functions import Expr, Symbol, internals

At = int | slice

MOST_FUSED_COEFFICIENTS = 256


@dataclass(frozen=True, eq=False)
class Design:
    """`standardisation` has a row of values of `self.symbols` for each time."""

    chain: Chain
    functions: Functions
    standardisation: Array

    @classmethod
    def from_sample(cls, chain: Chain, functions: Functions, sample: Array) -> Self:
        return cls(chain, functions, standardisation_from(sample[:, : len(chain.problem.model.markov_state)]))

    @property
    def size(self) -> int:
        return len(self.functions)

    @property
    def cubes(self) -> int:
        """The regions that each have their own fit. Only a piecewise design has more than one."""
        return 1

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        return standardisation_symbols(len(self.chain.problem.model.markov_state))

    @cached_property
    def _features(self) -> Kernel:
        return self.chain.kernel(self.functions, self.chain.dynamics.state, scalars=[self.symbols])

    @cached_property
    def _fused(self) -> dict[int, Kernel]:
        return {}

    @property
    def cost(self) -> int:
        """Counted operations to evaluate the functions at one state."""
        return self._features.cost

    def features(self, states: Array, at: At, out: Array | None = None) -> Array:
        return self._features(
            states, self.chain.parameters, self.chain.table[at], self.standardisation[at], out=out
        )

    def regression(self, at: At) -> "Regression":
        return Regression(self, at)

    def predict(self, coefficients: Array, states: Array, at: At) -> Array:
        """(target, path) tiles from (target, function) coefficients. A few are applied in registers."""
        targets = coefficients.shape[-2]
        if targets * self.size > MOST_FUSED_COEFFICIENTS:
            out = empty(*states.shape[:-2], targets, states.shape[-1])
            return product(coefficients, self.features(states, at), out=out)
        if (kernel := self._fused.get(targets)) is None:
            symbols, sums = linear_combinations(self.functions, targets)
            kernel = self.chain.kernel(sums, self.chain.dynamics.state, scalars=[self.symbols, symbols])
            self._fused[targets] = kernel
        flat = coefficients.reshape(*coefficients.shape[:-2], -1)
        return kernel(states, self.chain.parameters, self.chain.table[at], self.standardisation[at], flat)


class Regression:
    """Least squares of targets on a design at the times `at`, a tile at a time."""

    def __init__(self, design: Design, at: At) -> None:
        self.design = design
        self.at = at
        self.equations = NormalEquations()

    def add(self, states: Array, targets: Array) -> None:
        self.equations.add(self.design.features(states, self.at), targets)

    def solve(self) -> Array:
        """Coefficients for `design.predict` at the same times."""
        return self.equations.solve()


@derived
def linear_combinations(functions: Functions, targets: int) -> tuple[tuple[Symbol, ...], tuple[Expr, ...]]:
    """Symbols for (target, function) coefficients, row by row, and each target's sum."""
    symbols, size = internals("coefficient", targets * len(functions)), len(functions)
    rows = (zip(symbols[k * size : (k + 1) * size], functions, strict=True) for k in range(targets))
    return symbols, tuple(sp.Add(*(c * f for c, f in row)) for row in rows)
