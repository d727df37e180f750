"""A plan of derivatives repeats their sample, at any values of the inputs, with every choice fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.estimate import Estimate
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.sensitivities.reading import Reading
from vrcli.sensitivities.terms import Differentiated, Term
from vrcli.simulation.workers import Workers


class PlannedTerm(NamedTuple):
    sampler: Differentiated
    stream: Stream
    paths: int


@dataclass(frozen=True, eq=False)
class GradientPlan:
    """`may_move` is by derivative, and `further_bias` by derivative and output. It stands for every rerun."""

    terms: Sequence[PlannedTerm]
    may_move: np.ndarray
    further_bias: Array | float
    warnings: tuple[str, ...]

    def added_to(self, result: Estimate, problem: Problem, workers: Workers | None = None) -> Estimate:
        """Returns the answer to the problem with the derivatives of its outputs."""
        first = self.terms[0].sampler
        steps = {name: stencil.size for name, stencil in first.recipe.stencils.items()}
        recipe = first.recipe.with_steps(steps, first.chains[0].at(problem)) if steps else first.recipe
        terms = [
            Term(each.sampler.at(problem, recipe), each.stream, each.paths, workers) for each in self.terms
        ]
        result = replace(result, warnings=(*result.warnings, *self.warnings))
        return with_gradient(result, Reading.of(terms, self.may_move), self.further_bias)


def with_gradient(result: Estimate, reading: Reading, further_bias: Array | float) -> Estimate:
    """Returns the answer with the derivatives that its problem asks for."""
    sampler = reading.terms[0].sampler
    names = [",".join(each) for each in sampler.chains[0].problem.wrt]
    first, *others = (dict(zip(names, rows[1:], strict=False)) for rows in reading.estimates(further_bias))
    outputs = zip(result.other_outputs.items(), others, strict=True)
    return replace(
        result,
        gradient=first,
        other_outputs={name: replace(output, gradient=gradient) for (name, output), gradient in outputs},
    )
