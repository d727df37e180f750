"""A plan is what the pilots chose: samplers with their schemes and grids, samplings, and numbers of paths.

Running it takes no decision. So at other values of the parameters it uses the same grids and the same random
numbers, and its answer is as smooth in them as the payoff allows. Its errors are measured afresh.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Protocol, Self, cast, runtime_checkable

import numpy as np

from vrcli.adaptation.bias import credible_bias
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import means_of
from vrcli.adaptation.sample import Sample
from vrcli.errors import ConfigError, UnfitPlan
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.schemes.base import Condition
from vrcli.schemes.stiffness import steps_for_factors
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, moved_times, resolving_times
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.tally import Tally
from vrcli.simulation.workers import Workers
from vrcli.smoothing.kinds import FOURIER_CONTROLS

# An RMSE of more than this many times ε is reported. A plan aims just under ε, and an error from 32
# scramblings is uncertain by 13%, so chance alone does not reach this.
_REPORTED_EXCESS = 1.5
# Fourier controls are unreliable beyond the paths that they were fitted on.
# At this many times ε, a new fit is worth the step that it makes in the answer.
_EXCESS_OF_A_STALE_FIT = 5


@runtime_checkable
class Rebindable(Sampler, Protocol):
    """Such a sampler can be moved to a problem that differs only in the values of its parameters."""

    def at(self, problem: Problem) -> Self: ...


class Derivatives(Protocol):
    def added_to(self, result: Estimate, problem: Problem, workers: Workers | None) -> Estimate:
        """Returns the answer to the problem with the derivatives of its outputs."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan repeats the `sample` of a run with every choice fixed."""

    context: RunContext
    sample: Sample
    derivatives: Derivatives | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(tally.sampler, Rebindable) for tally in self._tallies):
            raise ConfigError("this method's sampler cannot be moved to other values", "Plan with `auto`.")
        # Printing a plan does this too, and no answer may depend on whether it was printed.
        self.context.outputs.revise(means_of(self.sample.terms))

    @property
    def problem(self) -> Problem:
        return self.context.problem

    @property
    def cost(self) -> float:
        """The operations that the samples of one run take."""
        return sum(tally.cost for tally in self._tallies)

    @property
    def can_miss_something(self) -> bool:
        """Whether it has chosen a grid or a change of measure, which suits only values like its own."""
        return self.sample.evidence is not None or "rare_event" in self.sample.settings

    def run(self, problem: Problem | None = None, workers: Workers | None = None) -> Estimate:
        """Returns the plan's estimate for its own problem, or for one from `problem.with_values`.

        Raises UnfitPlan, or NonFiniteError, where something that the plan rests on has ceased to hold.
        """
        problem = problem or self.problem
        self._require_fit(problem)
        result = self._estimate(problem, workers, {})
        has_waves = any(FOURIER_CONTROLS in each.smoothing for each in self._dynamics)
        if has_waves and self.shortfall(result, _EXCESS_OF_A_STALE_FIT):
            raise UnfitPlan("its control variates were fitted to other paths")
        return self.derivatives.added_to(result, problem, workers) if self.derivatives else result

    def _estimate(
        self, problem: Problem, workers: Workers | None, samplers: Mapping[Tally, Sampler]
    ) -> Estimate:
        """Returns the estimate with every sampler moved to the problem, or replaced from `samplers`."""
        run = RunContext(problem, self.context.epsilon, self.context.stream, relative=self.context.relative)
        run.outputs.floors = self.context.outputs.floors
        sample = self.sample
        repeated = {
            tally: tally.repeated(samplers.get(tally) or cast(Rebindable, tally.sampler).at(problem), workers)
            for tally in self._tallies
        }
        terms = tuple(replace(term, tally=repeated[term.tally]) for term in sample.terms)
        bias = sample.bias
        if sample.evidence:
            run.outputs.revise(means_of(terms))
            tallies = tuple(repeated[tally] for tally in sample.evidence.tallies)
            bias = self._bias_from(replace(sample.evidence, tallies=tallies).bias(run))
            for dynamics in self._dynamics:
                bias = credible_bias(run, dynamics, bias)
        warnings = tuple(dict.fromkeys((*sample.warnings, *problem.timeline.warnings)))
        return replace(sample, terms=terms, bias=bias, warnings=warnings).estimate(run)

    def shortfall(self, answer: Estimate, excess: float = _REPORTED_EXCESS) -> str | None:
        """Returns a warning if an answer of this plan has errors well above the accuracy that was planned."""
        values, errors = np.array(
            [(each.estimate, self._rmse(answer, name)) for name, each in answer.outputs.items()]
        ).T
        context = self.context
        tolerances = context.tolerances
        if context.relative is not None:
            tolerances = context.relative * np.fmax(abs(values), context.outputs.floors)
        if not (missed := errors > excess * np.maximum(tolerances, self._errors_beyond_epsilon)).any():
            return None
        worst = int(
            np.argmax(np.where(missed, errors / np.maximum(tolerances, np.finfo(float).tiny ** 0.5), 0))
        )
        name, output = list(answer.outputs.items())[worst]
        where = f" in {name}" if len(values) > 1 else ""
        parts = f"standard error {output.stderr:.2g}, bias {output.bias or 0:.2g}"
        if (gap := answer.details.get("gap")) is not None:
            parts += f", duality gap {gap:.2g}"
        return (
            f"at these values the plan has an error of about {errors[worst]:.2g}{where} ({parts}), "
            f"and ε is {tolerances[worst]:.2g}. Make a new plan at them"
        )

    def _rmse(self, answer: Estimate, output: str) -> float:
        return answer.outputs[output].rmse

    @cached_property
    def _errors_beyond_epsilon(self) -> Array:
        """These are the plan's own errors where sizes that the user gave left them above ε, and else 0."""
        errors = np.array([each.rmse for each in self.sample.estimate(self.context).outputs.values()])
        return np.where(errors > self.context.tolerances, errors, 0.0)

    @cached_property
    def _tallies(self) -> Iterable[Tally]:
        evidence = self.sample.evidence.tallies if self.sample.evidence else ()
        return dict.fromkeys((*(term.tally for term in self.sample.terms), *evidence))

    def _bias_from(self, measured: Array) -> Array:
        """Returns the bias at new values, where the last corrections alone give the bias `measured`.

        The planned bias came from more corrections, and so differs from what the last ones gave then. An
        excess is added again, and shrinks if the bias does. A deficit is kept as a ratio.
        """
        planned, before = np.asarray(self.sample.bias, float), self._measured_bias
        ratio = np.divide(measured, before, out=np.ones_like(measured), where=before > 0)
        kept = (planned - before) * np.minimum(ratio, 1)
        bias: Array = np.where(planned < before, planned * ratio, measured + kept)
        return bias

    @cached_property
    def _measured_bias(self) -> Array:
        assert self.sample.evidence
        return self.sample.evidence.bias(self.context)

    @cached_property
    def _dynamics(self) -> Iterable[Dynamics]:
        return dict.fromkeys(_dynamics_in((*(tally.sampler for tally in self._tallies), self.derivatives)))

    @cached_property
    def _conditions(self) -> Iterable[Condition]:
        """These are what the scheme and the smoothing of any sampler ask of the values."""
        return dict.fromkeys(condition for each in self._dynamics for condition in each.step.conditions)

    def _require_fit(self, problem: Problem) -> None:
        if problem.model.edges != self.problem.model.edges:
            raise UnfitPlan("the states have other edges at these values")
        if problem.model.approaches != self.problem.model.approaches:
            raise UnfitPlan("a watched level is nearer to an edge of its state, or farther from it")
        if problem.model is not self.problem.model:
            raise ValueError("a plan runs only on the model that it was made for")
        for condition in self._conditions:
            if not condition.holds(problem):
                raise UnfitPlan(condition.cause)
        steps = self.sample.settings.get("steps")
        if self.sample.evidence and isinstance(steps, int):
            for step in (dynamics.step for dynamics in self._dynamics):
                needed = steps_for_factors(problem, step)
                if 2 * needed > steps and needed > steps_for_factors(self.problem, step):
                    raise UnfitPlan("a factor varies faster than the plan's grid can follow")
        # Refinements cannot show the bias from a short feature that every grid steps over.
        if self.sample.evidence and len(problem.timeline.resolving_times):
            coarsest = TimeGrid.through(resolving_times(self.problem), 1)
            if problem.timeline.stepped_over(moved_times(coarsest.refined(2).times, self.problem, problem)):
                raise UnfitPlan("a function of time varies faster than the plan's grid can follow")


def _dynamics_in(part: object) -> Iterator[Dynamics]:
    """Yields every dynamics that a sampler holds, through any wrappers, so that no wrapper can hide one."""
    if isinstance(part, Dynamics):
        yield part
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _dynamics_in(item)
    elif is_dataclass(part) and not isinstance(part, Problem):
        yield from _dynamics_in([getattr(part, each.name, None) for each in fields(part)])
