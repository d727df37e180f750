"""An estimator is a block of options that can check a problem and run on it."""

import math
import re
from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.lapses import warn_of_missed_firings
from vrcli.adaptation.lifetimes import with_lifetime
from vrcli.adaptation.pilots import with_scales
from vrcli.adaptation.plan import Plan
from vrcli.adaptation.sample import Sample
from vrcli.adaptation.tail_index import with_tail_warnings
from vrcli.adaptation.weak_error import SLOWEST_ORDER
from vrcli.errors import ConfigError, RunError, did_you_mean
from vrcli.estimators.features import EXERCISE, Feature, require_exercise, require_supported
from vrcli.estimators.run import Run
from vrcli.estimators.smoothing_option import smoothed_dynamics
from vrcli.meter import Meter, compiling
from vrcli.plugin_files import is_plugin_module
from vrcli.problem import Problem
from vrcli.problem.spec import Canonical, Keys, canonical
from vrcli.schemes import SCHEMES
from vrcli.schemes.cautions import cautions, require_measurable_bias
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.algebra import depends

if TYPE_CHECKING:
    from vrcli.sensitivities.plan import GradientPlan


def _scheme_name(value: Any) -> Any:
    if not isinstance(name := canonical(value), str) or name not in SCHEMES:
        raise ValueError(f"unknown scheme '{value}'. {did_you_mean(str(name), SCHEMES)}")
    return name


class _KnownSchemes:
    """This lists the schemes when a schema is asked for, by which time plugins have added theirs."""

    @staticmethod
    def __get_pydantic_json_schema__(*_: object) -> dict[str, Any]:
        return {"enum": list(SCHEMES)}


SchemeName = Annotated[str, BeforeValidator(_scheme_name), _KnownSchemes]
SamplingName = Annotated[Literal["random", "antithetic", "sobol"], Canonical]


def sizes_left_out(dynamics: Dynamics, *, steps: int | None, paths: int | None) -> list[str]:
    """Returns the names of those of the two sizes that have to be chosen. An exact step needs no choice."""
    missing = []
    if steps is None and not dynamics.is_exact:
        missing.append("steps")
    if paths is None:
        missing.append("paths")
    return missing


def extrapolation_advice(scheme: str) -> list[str]:
    """Returns the warning that a method which extrapolates owes on a scheme whose bias is irregular."""
    if SCHEMES[scheme].has_regular_bias:
        return []
    return [
        f"the bias of {scheme} is no series in the step, so extrapolation may leave more of it than estimated"
    ]


class Estimator(Keys):
    """A method is a subclass that declares its options as fields, writes `run`, and is registered.

    The first line of its docstring is what `vrmc list` shows.
    """

    method: ClassVar[str] = ""
    stopping: ClassVar[bool | None] = False
    """Whether it is for problems with `exercise`; None for both kinds."""
    supports: ClassVar[frozenset[Feature]] = frozenset()
    """The further features of a problem that it can deal with."""

    scheme: SchemeName = "euler"

    def __init_subclass__(cls, **options: Any) -> None:
        """Names a plugin file's class `RheeGlynn` as the method `rhee_glynn`, unless it has its own name."""
        super().__init_subclass__(**options)
        if is_plugin_module(cls.__module__) and "method" not in vars(cls):
            cls.method = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    @abstractmethod
    def run(self, run: Run) -> Estimate: ...

    def check(self, problem: Problem, epsilon: float | None) -> None:
        """Raises ConfigError, keyed by the option at fault, if this cannot run soundly. Simulates nothing."""
        self.check_features(problem)
        try:
            dynamics = self.dynamics(problem)
            dynamics.scheme.check(problem, dynamics.step)
            if {"steps", "epsilon"}.intersection(self.left_to_choose(problem)):
                require_measurable_bias(problem, dynamics.scheme, dynamics.step)
        except ConfigError as error:
            if error.key[:1] != ("smoothing",):
                error.key = ("scheme", *error.key)
            raise
        if epsilon is None and (missing := self.left_to_choose(problem)):
            fix = f"Give {' and '.join(f'`{name}`' for name in missing)}, or `epsilon` to have it chosen."
            raise ConfigError(
                f"{self.method} has no accuracy to aim at",
                fix if missing != ["epsilon"] else "Give `epsilon`.",
            )

    def check_features(self, problem: Problem) -> None:
        """Raises ConfigError if the problem is of a kind that the method does not support."""
        if self.stopping:
            require_exercise(self.method, problem)
        require_supported(
            self.method, self.supports if self.stopping is False else {*self.supports, EXERCISE}, problem
        )

    def left_to_choose(self, problem: Problem) -> list[str]:
        """Returns the sizes that were left out and need ε, or ["epsilon"] if the method always does."""
        return []

    def advice(self, problem: Problem) -> list[str]:
        """Returns the warnings that are known before any simulation."""
        messages, dynamics = list(problem.timeline.warnings), self.dynamics(problem)
        messages += cautions(problem, dynamics.scheme, dynamics.step)
        watched = (each.watched for each in problem.model.path_states if each.extremum)
        if (
            any(depends(each, problem.model.moving) for each in watched)
            and not dynamics.watches_between_steps
        ):
            messages.append(
                "a running minimum or maximum is watched only on the time grid, which leaves a bias of order "
                "1/√steps; `bridge: true` on a Gaussian scheme samples it between the steps"
            )
        elif dynamics.scheme.law.outcomes and dynamics.weak_order <= SLOWEST_ORDER:
            messages.append(
                f"{dynamics.scheme.name} puts the paths on a lattice, which resolves a jump only to order "
                "1/√steps; a Gaussian scheme has no such bias"
            )
        return messages

    def dynamics(self, problem: Problem) -> Dynamics:
        bridge, kinds = getattr(self, "bridge", False), getattr(self, "smoothing", ())
        return smoothed_dynamics(problem, SCHEMES[self.scheme], bridge, kinds)

    def prepared(self, run: Run) -> Run:
        """Returns the run with this method's advice, and a pilot's scales where the outputs need them."""
        for message in self.advice(run.problem):
            run.warn(message)
        dynamics = self.dynamics(run.problem)
        run = with_lifetime(run, dynamics)
        warn_of_missed_firings(run, dynamics)
        if run.relative is not None or run.outputs.has_statistics:
            run = with_scales(run, dynamics)
        return replace(run, dynamics=dynamics)

    def execute(self, run: Run) -> Estimate:
        """Returns what `run` does, timed and counted, with every warning attached."""
        self.advice(run.problem)  # its derivations stay off the clock
        meter = Meter()
        run = self.prepared(run)
        result = self.completed(run, self.run(run), meter)
        if not run.problem.wrt:
            return result
        return self.completed(run, self.differentiated(run, result).answer, meter)

    @property
    def given_sizes(self) -> tuple[int | None, int | None]:
        """The steps and the paths that the user has given a method of one grid."""
        return None, None

    def differentiated(self, run: Run, result: Estimate, deadline: float = math.inf) -> "GradientPlan":
        """Samples the derivatives of an answer to a prepared run. The plan's `answer` has them."""
        with compiling():
            from vrcli.estimators.derivatives import GivenSizes, sample_derivatives

        return sample_derivatives(run, result, GivenSizes(*self.given_sizes), deadline)

    def completed(self, run: RunContext, result: Estimate, meter: Meter) -> Estimate:
        """Returns the result with the method's name, the run's warnings and what the meter has read."""
        result = replace(
            result,
            method=result.method or self.method,
            first_output=run.outputs.names[0],
            settings={"scheme": self.scheme, **result.settings},
            warnings=tuple(dict.fromkeys((*run.warnings, *result.warnings))),
            cpu_seconds=meter.cpu_seconds,
            seconds=meter.seconds,
            cost=meter.cost,
        )
        for name, output in result.outputs.items():
            if math.isfinite(output.estimate + output.stderr):
                continue
            if run.outputs.has_statistics:
                raise RunError(
                    f"the output '{name}' has no finite value at the estimated means. "
                    "Check for a division by zero, or a root or logarithm of a negative number."
                )
            raise RunError(f"{self.method} gave a non-finite result. Use more steps.")
        return result


class Planning(Estimator):
    """Such a method's answer is a weighted sum of sample means, so that its choices can be kept as a plan."""

    @abstractmethod
    def sample(self, run: Run) -> Sample:
        """Makes every choice that the options leave open, and samples until ε is met."""

    def run(self, run: Run) -> Estimate:
        return with_tail_warnings(run, self.sample(run)).estimate(run)

    def plan(self, run: Run) -> Plan:
        """Returns the choices that meet ε, which can then be run without pilots."""
        run = self.prepared(run)
        sample = with_tail_warnings(run, self.sample(run))
        settings = {"scheme": self.scheme, **sample.settings}
        sample = replace(sample, settings=settings, warnings=(*run.warnings, *sample.warnings))
        return Plan(run, sample)

    def plan_with_derivatives(self, run: Run) -> Plan:
        """Returns the plan, which also gives any derivatives that the problem asks for."""
        plan = self.plan(run)
        if not run.problem.wrt:
            return plan
        assert isinstance(plan.context, Run)
        # Only a run gives the duality gap.
        result = plan.run(workers=run.workers) if run.problem.exercise else plan.sample.estimate(plan.context)
        result = replace(result, cost=int(plan.cost))
        return replace(plan, derivatives=self.differentiated(plan.context, result))
