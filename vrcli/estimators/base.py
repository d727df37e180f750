"""An estimator is a block of options that can check a problem and run on it."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, WithJsonSchema

from vrcli.errors import ConfigError, RunError, at, did_you_mean
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.registry import methods
from vrcli.estimators.run import Run
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.problem.spec import Canonical, Keys, canonical
from vrcli.schemes import SCHEMES
from vrcli.simulation.dynamics import Dynamics, discretise


def _scheme_name(value: Any) -> Any:
    if not isinstance(name := canonical(value), str) or name not in SCHEMES:
        raise ValueError(f"unknown scheme '{value}'. {did_you_mean(str(name), SCHEMES)}")
    return name


SchemeName = Annotated[str, BeforeValidator(_scheme_name), WithJsonSchema({"enum": list(SCHEMES)})]
SamplingName = Annotated[Literal["random", "antithetic", "sobol"], Canonical]


class Estimator(Keys):
    """Subclass it, declare options as fields, write `run`, and register it. The docstring's first line is
    what `vrmc list` shows.
    """

    method: ClassVar[str] = ""
    stopping: ClassVar[bool | None] = False
    """Whether it is for problems with `exercise`; None for both kinds."""

    scheme: SchemeName = "euler"

    @abstractmethod
    def run(self, run: Run) -> Estimate: ...

    def check(self, problem: Problem, epsilon: float | None) -> None:
        """Raise ConfigError, keyed by the option at fault, if this cannot run soundly. Simulates nothing."""
        stopping = bool(problem.exercise)
        if self.stopping not in (None, stopping):
            fitting = ", ".join(
                name for name, other in methods().items() if other.stopping in (None, stopping)
            )
            cause = "cannot price a problem with `exercise`" if stopping else "needs `exercise` dates"
            raise ConfigError(f"{self.method} {cause}", f"Methods that fit: {fitting}.")
        with at("scheme"):
            dynamics = self.dynamics(problem)
            dynamics.scheme.check(problem, dynamics.step)
        if epsilon is None and (missing := self.left_to_choose(problem)):
            fix = f"Give {' and '.join(f'`{name}`' for name in missing)}, or `epsilon` to have it chosen."
            raise ConfigError(
                f"{self.method} has no accuracy to aim at",
                fix if missing != ["epsilon"] else "Give `epsilon`.",
            )

    def left_to_choose(self, problem: Problem) -> list[str]:
        """The sizes that were left out and need ε; ["epsilon"] for a method that always does."""
        return []

    def advice(self, problem: Problem) -> list[str]:
        """Warnings that are known before any simulation."""
        if self.dynamics(problem).weak_order > 0.5:
            return []
        if not problem.model.has_extrema:
            return [
                f"{self.scheme} puts the paths on a lattice, which resolves a jump only to order 1/√steps; "
                "a Gaussian scheme has no such bias"
            ]
        return [
            "a running minimum or maximum is watched only on the time grid, which leaves a bias of order "
            "1/√steps; `bridge: true` on a Gaussian scheme samples it between the steps"
        ]

    def dynamics(self, problem: Problem) -> Dynamics:
        return discretise(problem.model, SCHEMES[self.scheme], getattr(self, "bridge", False))

    def execute(self, run: Run) -> Estimate:
        """`run`, timed and counted, with every warning attached."""
        for message in self.advice(run.problem):
            run.warn(message)
        meter = Meter()
        result = self.run(run)
        if not math.isfinite(result.estimate + result.stderr):
            raise RunError(f"{self.method} gave a non-finite result. Use more steps.")
        return replace(
            result,
            method=result.method or self.method,
            settings={"scheme": self.scheme, **result.settings},
            warnings=tuple(dict.fromkeys((*run.warnings, *result.warnings))),
            seconds=meter.seconds,
            cost=meter.cost,
        )
