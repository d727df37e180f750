"""A third-party estimator for vrmc. pyproject.toml registers it as the method `tilted`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from vrcli.errors import ConfigError
from vrcli.estimators import Estimate, Estimator, Run
from vrcli.kernels import Array, empty
from vrcli.meter import charge
from vrcli.problem import Problem
from vrcli.problem.sizes import Number, Paths, Steps
from vrcli.schemes import SCHEMES
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import Layout
from vrcli.simulation.sampling import SAMPLINGS


class Tilted(Estimator):
    """Importance sampling that gives each Brownian motion a constant drift.

    Paths are driven by W + θt and weighted by exp(−θ·W_T − |θ|²T/2). Unbiased for the discretised problem.
    """

    tilt: Annotated[Number, Field(ge=-10, le=10)]
    """The drift θ."""
    steps: Steps
    paths: Paths | None = None

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if SCHEMES[self.scheme].law != "gaussian":
            raise ConfigError("tilted shifts Gaussian increments", "Use euler or milstein.", ("scheme",))

    def left_to_choose(self, problem: Problem) -> list[str]:
        return [] if self.paths else ["paths"]

    def run(self, run: Run) -> Estimate:
        chain = Chain.uniform(run.problem, self.dynamics(run.problem), self.steps)
        settings = {"steps": chain.steps, "tilt": self.tilt}
        result, _ = run.average(
            TiltedChain(chain, self.tilt), self.paths, SAMPLINGS["random"], settings=settings
        )
        return result


@dataclass(frozen=True)
class TiltedChain:
    """A sampler: it turns a tile of noise into a tile of values."""

    chain: Chain
    tilt: float

    @property
    def layout(self) -> Layout:
        return self.chain.layout

    @property
    def floats_per_path(self) -> int:
        return 2 * self.chain.floats_per_path

    def __call__(self, noise: Sequence[Array]) -> Array:
        normals, *others = noise  # ΔW/√h, by step, Brownian motion and path
        shifts = self.tilt * np.sqrt(self.layout.durations)
        shifted = np.add(normals, shifts[:, None, None], out=empty(*normals.shape))
        log_weights = -shifts @ normals.sum(axis=1) - normals.shape[1] * (shifts @ shifts) / 2
        charge(3 * normals.size)
        values = self.chain([shifted, *others])
        values *= np.exp(log_weights)
        return values
