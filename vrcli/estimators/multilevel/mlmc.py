import math
from typing import Annotated

import numpy as np
from pydantic import Field

from vrcli.errors import ConfigError, RunError
from vrcli.estimators.base import Estimator, SamplingName
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.multilevel.levels import Levels
from vrcli.estimators.pilots import refining, survey
from vrcli.estimators.registry import register
from vrcli.estimators.run import BIAS_SHARE, STDERR_SHARE, Run
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Size, Steps
from vrcli.schemes import SCHEMES
from vrcli.simulation.sampling import SAMPLINGS

_FIRST_LEVELS = 3


@register("mlmc")
class Multilevel(Estimator):
    """Adaptive multilevel Monte Carlo (Giles, 2008).

    E P_L = E P_0 + Σ_l E[P_l − P_{l−1}], each term from its own coupled paths, N_l ∝ √(V_l/C_l). Levels are
    added until the bias is under ε/2. If V_l falls faster than C_l grows it costs ε^−2; under Euler,
    ε^−2 (log ε)².
    """

    refinement: Annotated[Size, Field(ge=2, le=64)] = 2
    """The factor between the steps of neighbouring levels."""
    steps: Steps | None = None
    """The coarsest level's; by default the fewest on which the scheme is stable."""
    initial_paths: Paths | None = None
    """The first sample of each level."""
    max_levels: Size = 20
    sampling: SamplingName = "random"
    bridge: bool = False

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if SCHEMES[self.scheme].law != "gaussian":
            cause = (
                f"{self.method} adds fine increments up to coarse ones, which {self.scheme}'s do not allow"
            )
            raise ConfigError(cause, "Use euler, milstein or gaussian_taylor2.", ("scheme",))

    def left_to_choose(self, problem: Problem) -> list[str]:
        return ["epsilon"]

    def weights(self, levels: Levels) -> Array:
        return np.ones(len(levels))

    def bias(self, levels: Levels) -> float:
        """The corrections still to come, extrapolated from each of the three finest."""
        means, rate = levels.floored(levels.column("mean"), fastest=levels.dynamics.weak_order)
        decay = self.refinement**rate
        return float(max(mean / decay**back for back, mean in enumerate(means[:0:-1][:3])) / (decay - 1))

    def run(self, run: Run) -> Estimate:
        dynamics = self.dynamics(run.problem)
        start = survey(run, dynamics)
        exact = dynamics.weak_order == math.inf
        paths = (
            1 << (self.initial_paths - 1).bit_length()
            if self.initial_paths and self.sampling == "sobol"
            else self.initial_paths
        )
        first_sample = max(paths or 0, start.paths) if start.is_rare else paths or start.paths

        def from_grid(coarsest: int) -> Estimate:
            multiple = run.problem.model.grid_multiple
            levels = Levels(
                run,
                dynamics,
                multiple * math.ceil(coarsest / multiple),
                self.refinement,
                SAMPLINGS[self.sampling],
            )

            def so_far() -> Estimate:
                return levels.estimate(self.weights(levels), 0.0 if exact else self.bias(levels))

            def deepen() -> None:
                if len(levels) == self.max_levels:
                    raise RunError(
                        f"{self.method} reached max_levels = {self.max_levels} with its bias over ε/2. "
                        "Raise max_levels or refinement, or use a scheme of higher order."
                    )
                levels.add(first_sample)

            while len(levels) < (1 if exact else _FIRST_LEVELS):
                deepen()
            while True:
                levels.fill(self.weights(levels), STDERR_SHARE * run.accuracy, so_far)
                if exact or self.bias(levels) <= BIAS_SHARE * run.accuracy:
                    return so_far()
                deepen()

        return from_grid(self.steps) if self.steps else refining(start.steps, from_grid)
