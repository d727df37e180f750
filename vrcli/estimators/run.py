"""A run is what an estimator is given: its context, and the ways to sample in it that plugins use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrcli.adaptation import growth
from vrcli.adaptation.context import BIAS_SHARE, FEWEST_PATHS, STDERR_SHARE, Progress, RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term
from vrcli.adaptation.sample import Sample, average
from vrcli.adaptation.tail_index import with_tail_warnings
from vrcli.estimators.coupled_grids import CoupledGrids
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally

__all__ = ["BIAS_SHARE", "FEWEST_PATHS", "STDERR_SHARE", "Progress", "Run"]


@dataclass(frozen=True, eq=False)
class Run(RunContext):
    """`dynamics` is that of the estimator that is running, where it is known."""

    dynamics: Dynamics | None = None

    def average(
        self,
        sampler: Sampler,
        paths: int | None,
        sampling: Sampling,
        fewest: int = FEWEST_PATHS,
        **known: Any,
    ) -> tuple[Estimate, Tally]:
        """Returns the mean of the sampler's first row over `paths`, or over as many as ε needs.

        `known` are further fields of the estimate: `bias`, `settings` and `details`.
        """
        times = np.cumsum([0.0, *sampler.layout.durations])
        if not (self.dynamics and self.dynamics.is_exact) and (
            message := self.problem.timeline.stepped_over(times)
        ):
            self.warn(message)
        sample = average(self, sampler, sampling, paths=paths, fewest=fewest, **known)
        return with_tail_warnings(self, sample).estimate(self), sample.terms[0].tally

    def coupled_grids(self, steps: int = 1, refinement: int = 2, antithetic: bool = False) -> CoupledGrids:
        """Returns the estimator's scheme on grids of steps·refinement^level steps, through every date."""
        assert self.dynamics is not None
        return CoupledGrids(self, self.dynamics, steps, refinement, antithetic)

    def extend(self, tally: Tally, paths: float, so_far: Callable[[], Estimate]) -> None:
        """Grows a tally to that many paths, on every worker and with reports of progress."""
        growth.extend(self, tally, paths, so_far)

    def narrow(self, tally: Tally, stderr: float, so_far: Callable[[], Estimate]) -> None:
        """Grows a tally until its first row has that standard error."""
        growth.grow(self, [Term(tally)], lambda: np.array([stderr]), so_far)

    def summary(self, tally: Tally, **known: Any) -> Estimate:
        """Returns the estimate that a tally's first row gives."""
        return Sample((Term(tally),), **known).estimate(self)

    def stderr_beside(self, bias: float) -> float:
        """Returns the standard error that leaves the RMSE just under ε."""
        return float(self.allowed_stderr(bias)[0])
