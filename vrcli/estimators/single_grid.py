"""Methods that average one sampler on one time grid. They differ only in how they prepare it."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

from vrcli.estimators.base import Estimator, SamplingName
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.pilots import Survey, refining, steps_for_bias, survey
from vrcli.estimators.run import BIAS_SHARE, FEWEST_PATHS, Run
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Steps
from vrcli.simulation.chain import Chain
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import SAMPLINGS


@dataclass(frozen=True)
class Prepared:
    sampler: Sampler
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


class SingleGrid(Estimator):
    steps: Steps | None = None
    """Time steps, rounded up to fit any averaging dates."""
    paths: Paths | None = None
    sampling: SamplingName = "random"
    bridge: bool = False
    """Sample running extrema between the steps."""

    @abstractmethod
    def prepare(self, run: Run, chain: Chain) -> Prepared:
        """A sampler whose mean is that of the chain's value. Anything fitted uses other paths."""

    def left_to_choose(self, problem: Problem) -> list[str]:
        needs_steps = self.steps is None and self.dynamics(problem).weak_order < math.inf
        return ["steps"] * needs_steps + ["paths"] * (self.paths is None)

    def run(self, run: Run) -> Estimate:
        dynamics = self.dynamics(run.problem)
        unbiased = 0.0 if dynamics.weak_order == math.inf else None

        def on_grid(steps: int, bias: float | None, fewest: int) -> Estimate:
            chain = Chain.uniform(run.problem, dynamics, steps)
            prepared = self.prepare(run, chain)
            settings = {"steps": chain.steps, **prepared.settings}
            if chain.steps != steps:
                settings["steps_requested"] = steps
            if run.problem.model.has_extrema:
                settings["bridge"] = self.bridge
            known = {"bias": bias, "settings": settings, "details": prepared.details}
            return run.average(prepared.sampler, self.paths, SAMPLINGS[self.sampling], fewest, **known)[0]

        if not self.left_to_choose(run.problem):
            return on_grid(self.steps or TimeGrid.uniform(run.problem, 1).steps, unbiased, FEWEST_PATHS)
        start = survey(run, dynamics)
        if self.steps:
            return on_grid(self.steps, unbiased, start.paths)

        def from_grid(coarsest: int) -> Estimate:
            target, pilot = BIAS_SHARE * (run.epsilon or 0), Survey(coarsest, start.paths)
            return on_grid(
                *steps_for_bias(run, dynamics, pilot, target, {1: 1.0}, dynamics.weak_order), start.paths
            )

        return refining(start.steps, from_grid)
