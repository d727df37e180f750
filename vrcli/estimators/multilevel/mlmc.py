import math
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from vrcli.errors import ConfigError, RunError
from vrcli.estimators.base import Estimator, SamplingName
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.multilevel.doubts import doubts
from vrcli.estimators.multilevel.levels import Levels
from vrcli.estimators.pilots import refining, survey
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Size, Steps
from vrcli.schemes import SCHEMES
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampling import SAMPLINGS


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
    """The coarsest level's; by default the fewest that are stable and pay for their level."""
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

    def depths(self, levels: int) -> list[int]:
        """How many terms of the bias the levels' weights may cancel."""
        return [0]

    def run(self, run: Run) -> Estimate:
        dynamics, sampling = self.dynamics(run.problem), SAMPLINGS[self.sampling]
        start, multiple = survey(run, dynamics), TimeGrid.uniform(run.problem, 1).steps
        paths = max(self.initial_paths or start.paths, start.paths * start.is_rare)
        if sampling.scramblings > 1:
            paths = 1 << (paths - 1).bit_length()

        def from_grid(coarsest: int) -> Estimate:
            levels = Levels(
                run, dynamics, multiple * math.ceil(coarsest / multiple), self.refinement, sampling, paths
            )

            def deepen() -> None:
                if len(levels.earlier) + len(levels.tallies) == self.max_levels:
                    raise RunError(
                        f"{self.method} reached max_levels = {self.max_levels} before its bias was known "
                        "to be within ε/2. Raise max_levels or refinement, or use a scheme of higher order."
                    )
                levels.deepen()
                if not self.steps:
                    levels.drop_coarsest_unless_it_pays()

            result = levels.converge(self.depths, deepen)
            return replace(result, warnings=(*result.warnings, *doubts(levels)))

        return from_grid(self.steps) if self.steps else refining(start.steps, from_grid)
