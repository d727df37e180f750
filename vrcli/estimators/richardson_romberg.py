"""Richardson–Romberg extrapolation combines several grids so that the leading terms of the bias cancel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from vrcli import limits
from vrcli.adaptation.context import BIAS_SHARE
from vrcli.adaptation.extrapolation import error_exponents, extrapolation_weights
from vrcli.adaptation.hierarchy import Combination, GridHierarchy, coupled_grids
from vrcli.adaptation.sample import Sample
from vrcli.errors import ConfigError
from vrcli.estimators.base import extrapolation_advice
from vrcli.estimators.features import SEVERAL_OUTPUTS
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared, SingleGrid
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.sizes import Number, Size
from vrcli.problem.spec import Canonical
from vrcli.schemes import SCHEMES
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import VALUE, Layout

_MOST_GRIDS = 12


@register("richardson_romberg")
class RichardsonRomberg(SingleGrid):
    """Multi-step Richardson–Romberg extrapolation (Pagès, 2007).

    Averages Σ α_r f(X^(r)) over grids of n, 2n, …, Rn steps, with weights that leave a bias of order
    n^−(R·rate), or n^−(R+1) on a second-order scheme. A path costs nR(R+1)/2 steps. On consistent increments
    the variance tends to Var f(X_T); on independent ones, to Σα² times that. `steps` is n.
    """

    supports = SEVERAL_OUTPUTS

    order: Annotated[Size, Field(le=_MOST_GRIDS)] = 2
    """R, the number of grids."""
    increments: Annotated[Literal["consistent", "independent"], Canonical] = "consistent"
    rate: Number | None = None
    """The error expands in powers of 1/n (1) or of 1/√n (1/2). By default, as payoff and `bridge` imply."""

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if self.rate not in (None, 0.5, 1):
            raise ConfigError(f"the rate must be 1 or 1/2, not {self.rate:g}", key=("rate",))
        if self.increments == "consistent" and not SCHEMES[self.scheme].law.is_gaussian:
            fix = "Use a Gaussian scheme, or `increments: independent`."
            raise ConfigError(
                f"{self.scheme}'s increments do not add up to consistent ones", fix, ("scheme",)
            )
        if (self.steps or 0) * self.order**2 > 2 * limits.STEPS:
            raise ConfigError(
                f"the grids together are over the limit of {limits.STEPS:,} steps", key=("steps",)
            )

    def advice(self, problem: Problem) -> list[str]:
        return [*super().advice(problem), *extrapolation_advice(self.scheme)]

    def _rate(self, problem: Problem) -> float:
        return self.rate or min(self.dynamics(problem).weak_order, 2)

    def _weights(self, problem: Problem) -> Combination:
        factors = range(1, self.order + 1)
        return dict(zip(factors, extrapolation_weights(factors, self._rate(problem)).tolist(), strict=True))

    def _order_left(self, problem: Problem) -> float:
        return error_exponents(self._rate(problem), self.order)[-1]

    def hierarchy(self, problem: Problem, coarsest: TimeGrid) -> GridHierarchy:
        plain = super().hierarchy(problem, coarsest)
        return replace(plain, combination=self._weights(problem), combined_order=self._order_left(problem))

    def bias_share(self, problem: Problem) -> float:
        """Returns the share at which the cost is least: variance = 2p·bias² at order p (Proposition 4.4)."""
        return min(1 / math.sqrt(2 * self._order_left(problem) + 1), BIAS_SHARE)

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        weights = self._weights(run.problem)
        quantities = {VALUE: weights} | {_grid_name(factor): {factor: 1.0} for factor in weights}
        coupled = coupled_grids(run.problem, chain.dynamics, TimeGrid.by_period(chain.times, 1), quantities)
        settings = {"order": self.order, "rate": self._rate(run.problem), "increments": self.increments}
        sampler = coupled if self.increments == "consistent" else _Uncoupled(coupled)
        return Prepared(sampler, settings | {"bridge": self.bridge})

    def sample(self, run: Run) -> Sample:
        sample, weights = super().sample(run), self._weights(run.problem)
        means = [float(run.read(sample.terms[0].tally, _grid_name(factor)).mean[0]) for factor in weights]
        return replace(sample, details={"weights": list(weights.values()), "means": means})


def _grid_name(factor: int) -> str:
    return f"grid {factor}"


@dataclass(frozen=True, eq=False)
class _Uncoupled:
    """This sampler has the same chains and weights, and gives each chain its own part of the noise."""

    coupled: Coupled

    def at(self, problem: Problem) -> "_Uncoupled":
        return _Uncoupled(self.coupled.at(problem))

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.coupled.quantities

    @cached_property
    def layout(self) -> Layout:
        chains = self.coupled.chains
        return Layout(chains[0].layout.groups, np.concatenate([chain.layout.durations for chain in chains]))

    @property
    def floats_per_path(self) -> int:
        return self.layout.size

    def __call__(self, noise: Sequence[Array]) -> Array:
        values, first = [], 0
        for chain in self.coupled.chains:
            values.append(chain([tile[first : first + chain.steps] for tile in noise]))
            first += chain.steps
        return self.coupled.combined(values)
