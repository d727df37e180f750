"""A method for rare events looks for one first, and samples plainly if there is none."""

from abc import abstractmethod

from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.pilots import first_sample_size, stable_grid
from vrcli.adaptation.retries import on_fine_enough_grids
from vrcli.adaptation.sample import Sample
from vrcli.errors import ConfigError
from vrcli.estimators.base import Planning, SchemeName
from vrcli.estimators.features import CROSSINGS, DATED_EVENTS, JUMPS, RANDOM_START, SEVERAL_OUTPUTS, WALLS
from vrcli.estimators.run import Run
from vrcli.problem import Problem
from vrcli.rare.detection import RareEvent, rare_event
from vrcli.rare.multilevel import multilevel_sample
from vrcli.schemes import SCHEMES
from vrcli.schemes.selection import candidate_schemes
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.simulation.sampling import Sampling


class RareEventMethod(Planning):
    """The answer is a multilevel sum, so the bias of the time step is within its share of ε."""

    supports = SEVERAL_OUTPUTS | {RANDOM_START, DATED_EVENTS, JUMPS, CROSSINGS, WALLS}

    scheme: SchemeName | None = None  # type: ignore[assignment]
    """Left out, it is the first that `auto` would try."""
    bridge: bool = True
    """Sample running extrema between the steps."""

    @abstractmethod
    def sample_event(self, run: Run, event: RareEvent) -> Sample | None:
        """Returns a sample that meets ε, or None if the event cannot be found."""

    def plain_sampling(self) -> Sampling:
        return Sampling()

    def dynamics(self, problem: Problem) -> Dynamics:
        suited = (scheme for scheme, _ in candidate_schemes(problem) if scheme.law.is_gaussian)
        scheme = SCHEMES[self.scheme] if self.scheme else next(suited)
        return discretise(problem.model, scheme, self.bridge and scheme.law.is_gaussian)

    def left_to_choose(self, problem: Problem) -> list[str]:
        return ["epsilon"]

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if not self.dynamics(problem).scheme.law.is_gaussian:
            cause = f"{self.method} needs Gaussian increments, and {self.scheme} has none"
            raise ConfigError(cause, "Use euler, or leave `scheme` out.", ("scheme",))

    def sample(self, run: Run) -> Sample:
        dynamics = self.dynamics(run.problem)

        def attempt(run: Run, refinement: int) -> Sample:
            event = rare_event(run, dynamics, refinement)
            if event and (sample := self.sample_event(run, event)):
                return sample
            grid = stable_grid(run, dynamics).refined(refinement)
            hierarchy = GridHierarchy(run.problem, dynamics, grid)
            return multilevel_sample(
                run, hierarchy, self.plain_sampling(), first_sample_size(run, dynamics, grid)
            )

        return on_fine_enough_grids(run, attempt)
