"""A plan is what the pilots chose: samplers with their schemes and grids, samplings, and numbers of paths.

Running it takes no decision. So at other values of the parameters it uses the same grids and the same random
numbers, and its answer is as smooth in them as the payoff allows.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term
from vrcli.adaptation.sample import Sample
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.tally import Tally
from vrcli.simulation.workers import Workers


@runtime_checkable
class Rebindable(Sampler, Protocol):
    """Such a sampler can be moved to a problem that differs only in the values of its parameters."""

    def at(self, problem: Problem) -> Self: ...


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan repeats a sample with every choice fixed.

    `sample` is the one that the plan was found with. Its estimate of the bias stands for every rerun."""

    problem: Problem
    sample: Sample

    def run(self, problem: Problem | None = None, workers: Workers | None = None) -> Estimate:
        """Returns the plan's estimate for its own problem, or for one from `problem.with_values`."""
        problem = problem or self.problem
        if problem.model is not self.problem.model:
            raise ValueError("a plan runs only on the model that it was made for")
        terms = tuple(_repeated(term, problem, workers) for term in self.sample.terms)
        return replace(self.sample, terms=terms).estimate(RunContext(problem, None, Stream("plan")))


def _repeated(term: Term, problem: Problem, workers: Workers | None) -> Term:
    planned = term.tally
    if not isinstance(planned.sampler, Rebindable):
        raise TypeError(f"{type(planned.sampler).__name__} cannot run at other values of the parameters")
    tally = Tally(planned.sampler.at(problem), planned.sampling, planned.stream, planned.pairs)
    return replace(term, tally=tally.extend(planned.paths, workers))
