"""What the methods for `exercise` share: options, checks, the grid, and how a bound is reported."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.estimators.base import Estimator, SamplingName
from vrcli.estimators.control.fitted import require_memory
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.run import BIAS_SHARE, Run
from vrcli.estimators.stopping.fit import training_floats
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import Policy
from vrcli.estimators.stopping.stepping import with_small_bias
from vrcli.estimators.stopping.symmetry import interchangeable
from vrcli.estimators.stopping.training import FEWEST_OUTER, FIRST_PATHS, family_for, revealing_paths
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Steps
from vrcli.regression.basis import Basis


@dataclass(frozen=True)
class Setting:
    """A grid, its estimated time-step bias, and the fewest outer paths that show the payoff's spread."""

    grid: ExerciseGrid
    bias: float | None
    outer: int


class Stopping(Estimator):
    stopping: ClassVar[bool | None] = True
    policy_keys: ClassVar[tuple[str, str]] = ("value_basis", "value_paths")
    """The options that hold the policy's basis and its training paths."""

    steps: Steps | None = None
    """Time steps from one date to the next."""
    paths: Paths | None = None
    sampling: SamplingName = "random"
    bridge: bool = False
    """Sample running extrema between the steps."""

    @abstractmethod
    def bound(self, run: Run, setting: Setting) -> Estimate: ...

    def grid(self, problem: Problem) -> ExerciseGrid:
        """The states are ordered only under the automatic basis: a user's may tell them apart."""
        ordered = getattr(self, self.policy_keys[0]).kind == "auto"
        classes = interchangeable(problem.model, problem.values) if ordered else ()
        return ExerciseGrid(problem, self.dynamics(problem), self.steps or 1, classes)

    def left_to_choose(self, problem: Problem) -> list[str]:
        needs_steps = self.steps is None and self.dynamics(problem).weak_order < math.inf
        return ["steps"] * needs_steps + ["paths"] * (self.paths is None)

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        grid, (basis_key, paths_key) = self.grid(problem), self.policy_keys
        if not grid.motions:
            raise ConfigError(f"{self.method} needs an SDE with noise", "Add a dW term.")
        if grid.periods * grid.steps > limits.STEPS:
            cause = f"{grid.periods * grid.steps:,} steps in all is over the limit of {limits.STEPS:,}"
            raise ConfigError(cause, "`steps` counts from one date to the next.", ("steps",))
        paths = getattr(self, paths_key) or FIRST_PATHS
        with at(basis_key):
            family_for(getattr(self, basis_key), grid, paths)
        with at(paths_key):
            require_memory(training_floats(grid, paths), "the fit")

    def advice(self, problem: Problem) -> list[str]:
        messages = super().advice(problem)
        if self.steps and self.dynamics(problem).weak_order < math.inf:
            messages.append(
                f"the bounds are for the problem as {self.scheme} discretises it with `steps: {self.steps}`, "
                "and that bias is not measured; leave `steps` out to have it kept within epsilon"
            )
        return messages

    def run(self, run: Run) -> Estimate:
        grid = self.grid(run.problem)
        bias = 0.0 if grid.dynamics.weak_order == math.inf else None
        if bias is None and not self.steps:
            grid, bias = with_small_bias(run.phase("steps"), grid, BIAS_SHARE * run.accuracy)
        outer = revealing_paths(run, grid) if self.left_to_choose(run.problem) else FEWEST_OUTER
        return self.bound(run, Setting(grid, bias, outer))

    def described(self, setting: Setting, policy: Policy, **sizes: Any) -> dict[str, Any]:
        """The fields of an estimate that are known before it is sampled."""
        grid = setting.grid
        settings = {"steps": grid.steps, self.policy_keys[1]: policy.paths, **sizes}
        settings[f"{self.policy_keys[0]}_size"] = len(policy.features.functions)
        if grid.problem.model.has_extrema:
            settings["bridge"] = self.bridge
        return {"bias": setting.bias, "settings": settings}


class Dual(Stopping):
    inner_paths: Paths | None = None
    """Paths for each conditional expectation along an outer path."""
    value_paths: Paths | None = None
    """Paths on which the value functions and the policy are fitted."""
    value_basis: Basis = Basis()

    def left_to_choose(self, problem: Problem) -> list[str]:
        return super().left_to_choose(problem) + ["inner_paths"] * (self.inner_paths is None)


def as_upper(upper: Estimate, lower: float, lower_stderr: float, **more: Any) -> Estimate:
    own = {"bound": "upper", "lower": lower, "lower_stderr": lower_stderr, "gap": upper.estimate - lower}
    return replace(upper, details={**own, **more})
