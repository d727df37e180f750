"""These methods average one sampler on one time grid. They differ only in how they prepare it."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

from vrcli.adaptation.bias import BiasController, ChosenLevel, credible_bias
from vrcli.adaptation.context import BIAS_SHARE, FEWEST_PATHS
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.pilots import first_sample_size, stable_grid
from vrcli.adaptation.retries import retrying_on_finer_grids, until_confirmed
from vrcli.adaptation.sample import Sample, average
from vrcli.estimators.base import Planning, SamplingName, sizes_left_out
from vrcli.estimators.run import Run
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Steps
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import SAMPLINGS, Sobol
from vrcli.smoothing import with_fitted_controls


@dataclass(frozen=True)
class Prepared:
    """A sampler comes with the settings and the details that the estimate should record about it."""

    sampler: Sampler
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


class SingleGrid(Planning):
    """The grid is given by `steps`, or else is the coarsest whose bias is within its share of ε."""

    steps: Steps | None = None
    """Time steps. Each period between dates and switching times gets its share of them, rounded up."""
    paths: Paths | None = None
    sampling: SamplingName = "random"
    bridge: bool = False
    """Sample running extrema between the steps."""

    @abstractmethod
    def prepare(self, run: Run, chain: Chain) -> Prepared:
        """Returns a sampler whose mean is that of the chain's values. Anything fitted uses other paths."""

    def hierarchy(self, problem: Problem, coarsest: TimeGrid) -> GridHierarchy:
        """Returns the refinements of a grid, with the bias that this method has on each."""
        return GridHierarchy(problem, self.dynamics(problem), coarsest)

    @property
    def given_sizes(self) -> tuple[int | None, int | None]:
        return self.steps, self.paths

    def bias_share(self, problem: Problem) -> float:
        return BIAS_SHARE

    def left_to_choose(self, problem: Problem) -> list[str]:
        return sizes_left_out(self.dynamics(problem), steps=self.steps, paths=self.paths)

    def advice(self, problem: Problem) -> list[str]:
        messages = super().advice(problem)
        if self.steps and not self.dynamics(problem).is_exact:
            too_coarse = problem.timeline.stepped_over(TimeGrid.of(problem, self.steps).times)
            if too_coarse:
                messages.append(too_coarse)
        return messages

    def sample(self, run: Run) -> Sample:
        problem, sampling = run.problem, SAMPLINGS[self.sampling]
        dynamics = with_fitted_controls(problem, self.dynamics(problem), sampling, run.stream)
        known_bias = 0.0 if dynamics.is_exact else None
        if not self.left_to_choose(problem):
            return self._on_grid(
                run, dynamics, TimeGrid.of(problem, self.steps or 1), known_bias, FEWEST_PATHS
            )
        stable = stable_grid(run, dynamics)
        if self.steps:
            fewest = retrying_on_finer_grids(lambda k: first_sample_size(run, dynamics, stable.refined(k)))
            return self._on_grid(run, dynamics, TimeGrid.of(problem, self.steps), known_bias, fewest)

        def attempt(refinement: int) -> Sample:
            hierarchy = self.hierarchy(problem, stable.refined(refinement))
            if dynamics.smoothing:
                hierarchy = replace(hierarchy, dynamics=dynamics)

            def choose(run: Run) -> tuple[BiasController[GridHierarchy], ChosenLevel]:
                fewest = first_sample_size(run, dynamics, hierarchy.coarsest)
                controller = BiasController(run.phase("bias"), hierarchy, Sobol(), fewest)
                return controller, controller.choose_level(self.bias_share(problem))

            controller, (level, bias) = until_confirmed(run, choose)
            bias = credible_bias(run, dynamics, bias)
            sample = self._on_grid(run, dynamics, hierarchy.grid(level), bias, controller.first_paths)
            return replace(sample, evidence=controller.evidence(level))

        return retrying_on_finer_grids(attempt)

    def _on_grid(
        self, run: Run, dynamics: Dynamics, grid: TimeGrid, bias: Array | float | None, fewest: int
    ) -> Sample:
        prepared = self.prepare(run, Chain(run.problem, dynamics, grid.times))
        settings = {"steps": grid.steps, **prepared.settings}
        if self.steps and grid.steps != self.steps:
            settings["steps_requested"] = self.steps
        if run.problem.model.has_extrema:
            settings["bridge"] = dynamics.watches_between_steps
        sampling = SAMPLINGS[self.sampling]
        sample = average(
            run, prepared.sampler, sampling, paths=self.paths, fewest=fewest, bias=bias, settings=settings
        )
        return replace(sample, details=prepared.details)
