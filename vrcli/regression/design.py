"""A design is a basis standardised at every time of a chain's grid. It evaluates, fits and predicts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from vrcli.kernels import Array, empty
from vrcli.kernels.products import product
from vrcli.regression.functions import Functions, linear_combinations
from vrcli.regression.least_squares import NormalEquations
from vrcli.regression.standardisation import standardisation_from, standardisation_symbols
from vrcli.simulation.chain import Chain
from vrcli.simulation.named_kernel import At, NamedKernel, Table
from vrcli.symbolic.functions import Symbol

MOST_FUSED_COEFFICIENTS = 256
"""Up to this many coefficients are applied in the kernel that evaluates the basis, so that its values are
never stored. More go through a matrix product, which keeps the kernel short."""


@dataclass(frozen=True, eq=False)
class Design:
    """The `functions` on a chain's grid, with a row of `standardisation` for each of its times."""

    chain: Chain
    functions: Functions
    standardisation: Array

    @classmethod
    def from_sample(cls, chain: Chain, functions: Functions, sample: Array) -> Self:
        """Standardises the functions on a (time, variable, path) sample of the chain's paths."""
        dimension = len(chain.problem.model.markov_state)
        return cls(chain, functions, standardisation_from(sample[:, :dimension]))

    @property
    def size(self) -> int:
        return len(self.functions)

    @property
    def cubes(self) -> int:
        """The number of regions that each have their own fit. Only a piecewise design has more than one."""
        return 1

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        """The symbols whose values are a row of `standardisation`."""
        return standardisation_symbols(len(self.chain.problem.model.markov_state))

    @property
    def cost(self) -> int:
        """The counted operations to evaluate the functions at one state."""
        return self._features.cost

    def features(self, states: Array, at: At, out: Array | None = None) -> Array:
        """Returns the (…, function, path) values of the basis at these states and times."""
        return self._features(state=states, at=at, out=out)

    def regression(self, at: At) -> "Regression":
        """Starts a least-squares fit at each of these times."""
        return Regression(self, at)

    def predict(self, coefficients: Array, states: Array, at: At) -> Array:
        """Returns the (…, target, path) values of a fit that has (…, target, function) coefficients."""
        *times, targets, _ = coefficients.shape
        if targets * self.size > MOST_FUSED_COEFFICIENTS:
            out = empty(*states.shape[:-2], targets, states.shape[-1])
            return product(coefficients, self.features(states, at), out=out)
        if targets not in self._fused_by_targets:
            symbols, sums = linear_combinations(self.functions, targets)
            self._fused_by_targets[targets] = self._kernel(sums, coefficients=symbols)
        return self._fused_by_targets[targets](
            state=states, coefficients=coefficients.reshape(*times, -1), at=at
        )

    @cached_property
    def _features(self) -> NamedKernel:
        return self._kernel(self.functions)

    @cached_property
    def _fused_by_targets(self) -> dict[int, NamedKernel]:
        return {}

    def _kernel(self, outputs: Functions, **scalars: tuple[Symbol, ...]) -> NamedKernel:
        return NamedKernel(
            self.chain,
            outputs,
            tiles={"state": self.chain.dynamics.state},
            tables=[Table(self.symbols, self.standardisation)],
            scalars=scalars,
        )


class Regression:
    """A least-squares fit of targets on a design at the times `at`, which takes its paths by tiles."""

    def __init__(self, design: Design, at: At) -> None:
        self.design = design
        self.at = at
        self.equations = NormalEquations()

    def add(self, states: Array, targets: Array) -> None:
        self.equations.add(self.design.features(states, self.at), targets)

    def solve(self) -> Array:
        """Returns the coefficients for `design.predict` at the same times."""
        return self.equations.solve()
