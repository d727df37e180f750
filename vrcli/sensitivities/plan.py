"""A finished sample of derivatives goes into an answer, or into a plan that repeats it at other values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.estimate import Estimate
from vrcli.errors import UnfitPlan
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.sensitivities import diagnostics
from vrcli.sensitivities.continuity import Continuity
from vrcli.sensitivities.exercise import StoppingRule
from vrcli.sensitivities.reading import Reading
from vrcli.sensitivities.sample import GradientSample
from vrcli.sensitivities.terms import Differentiated, Term
from vrcli.simulation.workers import Workers

# A step has become too long once its bias is above this multiple of the error that the plan had, and above
# this share of the derivative. Its size is then in doubt too, as when the stencil reaches across a barrier.
_GROWN, _SHARE = 3, 0.02


class PlannedTerm(NamedTuple):
    sampler: Differentiated
    stream: Stream
    paths: int


@dataclass(frozen=True, eq=False)
class GradientPlan:
    """`answer` is that of the sample. Its `further_bias` and `warnings` stand for every rerun.

    `error` is the sample's, by (derivative, output).
    """

    answer: Estimate
    terms: Sequence[PlannedTerm]
    may_move: np.ndarray
    error: Array
    further_bias: Array | float
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, sample: GradientSample) -> "GradientPlan":
        reading = sample.read()
        result, warnings = sample.result, tuple(diagnostics.warnings(sample, reading))
        answer = replace(
            with_gradient(result, reading, sample.further_bias),
            details={
                **result.details,
                "reason": [*result.details.get("reason", ()), diagnostics.reason(sample)],
            },
            warnings=(*result.warnings, *warnings),
        )
        terms = [PlannedTerm(term.sampler, term.stream, term.paths) for term in sample.terms]
        return cls(answer, terms, sample.may_move, reading.error, sample.further_bias, warnings)

    def under(self, rule: StoppingRule) -> "GradientPlan":
        """Returns the plan with another stopping rule, such as a policy that was fitted at other values."""
        terms = [
            each._replace(sampler=replace(each.sampler, rules=(rule,) * len(each.sampler.rules)))
            for each in self.terms
        ]
        return replace(self, terms=terms)

    def added_to(self, result: Estimate, problem: Problem, workers: Workers | None = None) -> Estimate:
        """Returns an answer to the problem with the derivatives of its outputs, or raises UnfitPlan."""
        first = self.terms[0].sampler
        chain, pathwise = first.chains[0].at(problem), first.recipe.pathwise
        if rough := pathwise - Continuity(chain, first.tilt).pathwise(tuple(sorted(pathwise))):
            raise UnfitPlan(f"the paths are no longer smooth in {min(rough)}")
        steps = {name: stencil.size for name, stencil in first.recipe.stencils.items()}
        recipe = first.recipe.with_steps(steps, chain) if steps else first.recipe
        terms = [
            Term(each.sampler.at(problem, recipe), each.stream, each.paths, workers) for each in self.terms
        ]
        reading = Reading(terms, self.may_move)
        allowed = np.maximum(_GROWN * self.error, _SHARE * reading.sizes)
        is_biased = (reading.has_differencing_bias & (reading.differencing_bias > allowed)).any(axis=1)
        if is_biased.any():
            name = ",".join(recipe.derivatives[is_biased.argmax()])
            raise UnfitPlan(f"the step of the difference in {name} is too long")
        result = replace(result, warnings=(*result.warnings, *self.warnings))
        return with_gradient(result, reading, self.further_bias)


def with_gradient(result: Estimate, reading: Reading, further_bias: Array | float) -> Estimate:
    """Returns the answer with the derivatives that its problem asks for."""
    names = [",".join(each) for each in reading.terms[0].finest.problem.wrt]
    first, *others = (dict(zip(names, rows[1:], strict=False)) for rows in reading.estimates(further_bias))
    outputs = zip(result.other_outputs.items(), others, strict=True)
    return replace(
        result,
        gradient=first,
        other_outputs={name: replace(output, gradient=gradient) for (name, output), gradient in outputs},
    )
