"""A sample is a weighted sum of independent tallies. It gives an estimate, and the plan that repeats it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vrcli.adaptation.bias import BiasEvidence
from vrcli.adaptation.context import FEWEST_PATHS, RunContext
from vrcli.adaptation.estimate import Estimate, OutputEstimate
from vrcli.adaptation.growth import Term, extend, grow_to_accuracy, means_of
from vrcli.kernels import LANES, Array
from vrcli.simulation.chain import Chain
from vrcli.simulation.randomness import random_values
from vrcli.simulation.sampler import VALUE, Sampler
from vrcli.simulation.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Sample:
    """The first term samples the problem's own values, and any others are corrections to it.

    `bias` is by output, or None where it was not estimated. The other fields go into the estimate as they
    are.
    """

    terms: tuple[Term, ...]
    bias: Array | float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    evidence: BiasEvidence | None = None
    """The corrections that the bias was judged from."""

    def estimate(self, run: RunContext) -> Estimate:
        """Returns the estimate. The degrees of freedom of a sum are Welch and Satterthwaite's."""
        values = run.outputs.revise(means_of(self.terms))
        means = [run.read(term.tally, term.quantity) for term in self.terms]
        weights = np.array([[term.weight] for term in self.terms])
        squares = (weights * [mean.stderr[: len(values)] for mean in means]) ** 2
        total = squares.sum(axis=0)
        shares = np.divide(squares, total, out=np.full_like(squares, 1 / len(means)), where=total > 0)
        freedom = 1 / (shares**2 / [[mean.degrees_of_freedom] for mean in means]).sum(axis=0)
        skewness = (np.sign(weights) * shares**1.5 * [mean.skewness[: len(values)] for mean in means]).sum(
            axis=0
        )

        first, stderr, warnings = self.terms[0].tally, np.sqrt(total), list(self.warnings)
        if unseen := [
            k for k in np.flatnonzero(total == 0).tolist() if self._may_have_missed_an_event(run, k)
        ]:
            stderr[unseen] = np.maximum(abs(values[unseen]), 1.0) / first.paths
            names = [run.outputs.names[k] for k in unseen] if len(values) > 1 else []
            warnings.append(unseen_event(first.paths, names))
        biases = (
            [None] * len(values) if self.bias is None else np.broadcast_to(self.bias, len(values)).tolist()
        )
        outputs = {
            name: OutputEstimate(
                estimate=float(values[k]),
                stderr=float(stderr[k]),
                bias=biases[k],
                degrees_of_freedom=float(freedom[k]),
                skewness=float(skewness[k]),
            )
            for k, name in enumerate(run.outputs.names)
        }
        paths = sum(term.tally.paths for term in self.terms)
        return Estimate.of_outputs(
            outputs,
            variance=float(total[0] * paths),
            settings={**self.settings, "paths": paths, "sampling": first.sampling.name},
            details=self.details,
            warnings=tuple(warnings),
        )

    def _may_have_missed_an_event(self, run: RunContext, output: int) -> bool:
        """Samples that all agree are suspect if the value has a threshold that no path may have crossed."""
        model, tally = run.problem.model, self.terms[0].tally
        rows = run.outputs.expectations_of(output)
        if not model.is_random or all(model.is_smooth(model.expectations[row]) for row in rows):
            return False
        if isinstance(tally.sampler, Chain):
            dynamics = tally.sampler.dynamics
            if (
                all(map(dynamics.is_smooth, rows))
                or not random_values(run.problem, dynamics)[list(rows)].any()
            ):
                return False
        if not tally.sampling.antithetic:
            return True
        # Antithetic pairs that all agree are no sign of one if the paths in them differ.
        single_paths = tally.sampler(tally.sampler.layout.draw(tally.stream, 0, LANES))
        return not np.ptp(single_paths[list(rows)], axis=1).any()


def unseen_event(paths: int, names: list[str]) -> str:
    of_outputs = f" of {', '.join(names[:6])}{', …' if len(names) > 6 else ''}" if names else ""
    return (
        f"all {paths:,} paths gave the same value{of_outputs}, so an event rarer than about {3 / paths:.1g} "
        "may have been missed; the error bar only allows for one that pays about 1"
    )


def average(
    run: RunContext,
    sampler: Sampler,
    sampling: Sampling,
    *,
    paths: int | None,
    fewest: int = FEWEST_PATHS,
    quantity: str = VALUE,
    **known: Any,
) -> Sample:
    """Returns a sample of that many `paths`, or else of as many as ε needs. `known` are its other fields."""
    term = Term(run.tally(sampler, sampling, "test"), quantity)
    sample = Sample((term,), **known)
    extend(run, term.tally, paths or fewest, lambda: sample.estimate(run))
    if paths is None:
        grow_to_accuracy(run, [term], sample.bias, lambda: sample.estimate(run))
    return sample
