"""The methods for `exercise` share their options, their checks, their grid, and how a bound is reported."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from vrcli import limits
from vrcli.adaptation.bias import BiasEvidence
from vrcli.adaptation.context import BIAS_SHARE
from vrcli.adaptation.estimate import Estimate
from vrcli.errors import ConfigError, at
from vrcli.estimators.base import Estimator, SamplingName, sizes_left_out
from vrcli.estimators.control.fitted import require_memory
from vrcli.estimators.features import CROSSINGS, DATED_EVENTS, JUMPS, WALLS
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.fit import training_floats
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import Policy
from vrcli.estimators.stopping.stepping import with_small_bias
from vrcli.estimators.stopping.symmetry import interchangeable
from vrcli.estimators.stopping.training import (
    FEWEST_OUTER,
    FIRST_PATHS,
    LOWER_PER_OUTER,
    family_for,
    first_outer_paths,
)
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Steps
from vrcli.regression.basis import Basis


@dataclass(frozen=True)
class Setting:
    """This is a grid, its estimated bias, and the fewest outer paths that show the payoff's spread."""

    grid: ExerciseGrid
    bias: float | None
    outer: int
    evidence: BiasEvidence | None = None

    @property
    def lower_paths(self) -> int:
        return LOWER_PER_OUTER * self.outer


class Stopping(Estimator):
    """A method for `exercise` settles the grid, and then computes its own bound on it."""

    stopping: ClassVar[bool | None] = True
    supports = frozenset({DATED_EVENTS, JUMPS, CROSSINGS, WALLS})
    basis_option: ClassVar[str] = "value_basis"
    """The name of the option that holds the policy's basis."""
    paths_option: ClassVar[str] = "value_paths"
    """The name of the option that holds the policy's training paths."""

    steps: Steps | None = None
    """Time steps from one date to the next."""
    paths: Paths | None = None
    sampling: SamplingName = "random"
    bridge: bool = False
    """Sample running extrema between the steps."""

    @abstractmethod
    def bound(self, run: Run, setting: Setting) -> Estimate: ...

    def grid(self, problem: Problem) -> ExerciseGrid:
        """Returns the grid of dates and steps.

        The states are ordered only under the automatic basis, since a user's may tell them apart.
        """
        ordered = getattr(self, self.basis_option).kind == "auto"
        classes = interchangeable(problem.model, problem.values) if ordered else ()
        return ExerciseGrid(problem, self.dynamics(problem), self.steps or 1, classes)

    def left_to_choose(self, problem: Problem) -> list[str]:
        return sizes_left_out(self.dynamics(problem), steps=self.steps, paths=self.paths)

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        grid = self.grid(problem)
        if not grid.motions:
            raise ConfigError(f"{self.method} needs an SDE with noise", "Add a dW term.")
        if grid.periods * grid.steps > limits.STEPS:
            cause = f"{grid.periods * grid.steps:,} steps in all is over the limit of {limits.STEPS:,}"
            raise ConfigError(cause, "`steps` counts from one date to the next.", ("steps",))
        paths = getattr(self, self.paths_option) or FIRST_PATHS
        with at(self.basis_option):
            family_for(getattr(self, self.basis_option), grid, paths)
        with at(self.paths_option):
            require_memory(training_floats(grid, paths), "the fit")

    def advice(self, problem: Problem) -> list[str]:
        messages = super().advice(problem)
        if self.steps and not self.dynamics(problem).is_exact:
            if too_coarse := problem.timeline.stepped_over(self.grid(problem).chain.times):
                messages.append(too_coarse)
            messages.append(
                f"the bounds are for the problem as {self.scheme} discretises it with `steps: {self.steps}`, "
                "and that bias is not measured; leave `steps` out to have it kept within epsilon"
            )
        return messages

    def run(self, run: Run) -> Estimate:
        grid = self.grid(run.problem)
        bias = 0.0 if grid.dynamics.is_exact else None
        if bias is None and not self.steps:
            grid, bias, _ = with_small_bias(run.phase("steps"), grid, BIAS_SHARE)
        outer = first_outer_paths(run, grid) if self.left_to_choose(run.problem) else FEWEST_OUTER
        return self.bound(run, Setting(grid, bias, outer))

    def described(self, run: Run, setting: Setting, policy: Policy, **sizes: Any) -> dict[str, Any]:
        """Returns the fields of an estimate that are known before it is sampled. The run keeps its policy."""
        run.fitted["policy"] = policy
        grid = setting.grid
        settings = {"steps": grid.steps, self.paths_option: policy.paths, **sizes}
        settings[f"{self.basis_option}_size"] = len(policy.features.functions)
        if grid.problem.model.has_extrema:
            settings["bridge"] = self.bridge
        return {"bias": setting.bias, "settings": settings}


class Dual(Stopping):
    """A dual method gives an upper bound, by inner simulation along each outer path."""

    inner_paths: Paths | None = None
    """Paths for each conditional expectation along an outer path."""
    value_paths: Paths | None = None
    """Paths on which the value functions and the policy are fitted."""
    value_basis: Basis = Basis()

    def left_to_choose(self, problem: Problem) -> list[str]:
        missing = super().left_to_choose(problem)
        return missing if self.inner_paths else [*missing, "inner_paths"]


def as_upper(upper: Estimate, *, lower: float, lower_stderr: float, **more: Any) -> Estimate:
    """Returns the estimate as an upper bound, with its lower bound and further details."""
    own = {"bound": "upper", "lower": lower, "lower_stderr": lower_stderr, "gap": upper.estimate - lower}
    return replace(upper, details={**own, **more})
