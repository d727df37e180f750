import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.estimators.base import Estimator, SamplingName
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.extrapolation import error_exponents, extrapolation_weights
from vrcli.estimators.pilots import Survey, combined, refining, steps_for_bias, survey
from vrcli.estimators.registry import register
from vrcli.estimators.run import BIAS_SHARE, FEWEST_PATHS, Run
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.sizes import Number, Paths, Size, Steps
from vrcli.problem.spec import Canonical
from vrcli.schemes import SCHEMES
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.sampling import SAMPLINGS, product


@register("richardson_romberg")
class RichardsonRomberg(Estimator):
    """Multi-step Richardson–Romberg extrapolation (Pagès, 2007).

    Averages Σ α_r f(X^(r)) over grids of n, 2n, …, Rn steps, with weights that leave a bias of order
    n^−(R·rate), or n^−(R+1) on a second-order scheme. A path costs nR(R+1)/2 steps. On consistent increments
    the variance tends to Var f(X_T); on independent ones, to Σα² times that.
    """

    order: Annotated[Size, Field(le=12)] = 2
    """R, the number of grids."""
    increments: Annotated[Literal["consistent", "independent"], Canonical] = "consistent"
    rate: Number | None = None
    """The error expands in powers of 1/n (1) or of 1/√n (1/2). By default, as payoff and `bridge` imply."""
    steps: Steps | None = None
    """The coarsest grid's."""
    paths: Paths | None = None
    sampling: SamplingName = "random"
    bridge: bool = False

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if self.rate not in (None, 0.5, 1):
            raise ConfigError(f"the rate must be 1 or 1/2, not {self.rate:g}", key=("rate",))
        if self.increments == "consistent" and SCHEMES[self.scheme].law != "gaussian":
            fix = "Use a Gaussian scheme, or `increments: independent`."
            raise ConfigError(
                f"{self.scheme}'s increments do not add up to consistent ones", fix, ("scheme",)
            )
        if (self.steps or 0) * self.order**2 > 2 * limits.STEPS:
            raise ConfigError(
                f"the grids together are over the limit of {limits.STEPS:,} steps", key=("steps",)
            )

    def left_to_choose(self, problem: Problem) -> list[str]:
        return [name for name in ("steps", "paths") if getattr(self, name) is None]

    def run(self, run: Run) -> Estimate:
        dynamics = self.dynamics(run.problem)
        rate = self.rate or min(dynamics.weak_order, 2)
        grids = range(1, self.order + 1)
        weights = dict(zip(grids, extrapolation_weights(grids, rate).tolist(), strict=True))

        def on_grid(requested: int, bias: float | None, fewest: int) -> Estimate:
            multiple = TimeGrid.uniform(run.problem, 1).steps
            steps = multiple * math.ceil(requested / multiple)
            coupled = combined(run, dynamics, steps, weights, *({r: 1.0} for r in grids))
            sampler: Sampler = coupled if self.increments == "consistent" else _Uncoupled(coupled)
            settings = {"steps": steps, "order": self.order, "rate": rate, "increments": self.increments}
            settings |= {"bridge": self.bridge} | (
                {"steps_requested": requested} if steps != requested else {}
            )
            result, tally = run.average(
                sampler, self.paths, SAMPLINGS[self.sampling], fewest, bias=bias, settings=settings
            )
            return replace(
                result, details={"weights": list(weights.values()), "means": tally.mean[1:].tolist()}
            )

        if self.steps:
            return on_grid(self.steps, None, FEWEST_PATHS if self.paths else survey(run, dynamics).paths)
        start = survey(run, dynamics)
        left = math.inf if dynamics.weak_order == math.inf else error_exponents(rate, self.order)[-1]
        # Proposition 4.4: the cost is least where the variance is 2·(the order left) times the squared bias.
        target = run.accuracy * min(1 / math.sqrt(2 * min(left, 12) + 1), BIAS_SHARE)

        def from_grid(coarsest: int) -> Estimate:
            pilot = Survey(coarsest, start.paths)
            return on_grid(*steps_for_bias(run, dynamics, pilot, target, weights, left), start.paths)

        return refining(start.steps, from_grid)


@dataclass(frozen=True, eq=False)
class _Uncoupled:
    """The same chains and weights, each chain on its own stretch of the noise."""

    coupled: Coupled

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
        return product(self.coupled.weights, np.concatenate(values))
