"""What an estimator is given: a problem without its answer, an accuracy, randomness and workers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vrcli.estimators.estimate import Estimate
from vrcli.kernels import LANES
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally
from vrcli.simulation.workers import Workers
from vrcli.symbolic.algebra import depends

# Shares of ε whose squares add up to just under 1.
BIAS_SHARE = 0.5
STDERR_SHARE = 0.85
FEWEST_PATHS = 2048


@dataclass(frozen=True)
class Progress:
    """The counted cost forecast to remain, and the answer so far if there is one."""

    remaining_cost: float
    so_far: Estimate | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """`shared` is the same for every run of a study on this problem, for what they should all fit alike."""

    problem: Problem
    epsilon: float | None
    stream: Stream
    shared: Stream = field(default_factory=lambda: Stream("shared"))
    workers: Workers | None = None
    observer: Callable[[Progress], None] | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def accuracy(self) -> float:
        """ε, which an estimator's `check` has required if a size was left out."""
        assert self.epsilon is not None
        return self.epsilon

    def stderr_beside(self, bias: float) -> float:
        """The standard error that leaves the RMSE just under ε."""
        return math.sqrt((BIAS_SHARE**2 + STDERR_SHARE**2) * self.accuracy**2 - bias**2)

    def phase(self, *name: object) -> "Run":
        """The same run on independent random numbers."""
        return replace(self, stream=self.stream.child(*name))

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def report(self, remaining_cost: float, so_far: Estimate | None = None) -> None:
        if self.observer:
            self.observer(Progress(remaining_cost, so_far))

    def average(
        self,
        sampler: Sampler,
        paths: int | None,
        sampling: Sampling,
        fewest: int = FEWEST_PATHS,
        **known: Any,
    ) -> tuple[Estimate, Tally]:
        """The mean of the sampler's first quantity over `paths`, or over as many as ε needs.

        `known` are further fields of the estimate, for the answers reported on the way as well.
        """
        tally = Tally(sampler, sampling, self.stream.child("test"))

        def so_far() -> Estimate:
            return self.summary(tally, **known)

        self.extend(tally, paths or fewest, so_far)
        if paths is None:
            self.narrow(tally, STDERR_SHARE * self.accuracy, so_far)
        return so_far(), tally

    def extend(self, tally: Tally, paths: float, so_far: Callable[[], Estimate]) -> None:
        """Grow a tally to that many paths, on every worker and with reports of progress."""

        def report() -> None:
            self.report((paths - tally.paths) * tally.cost_per_path, so_far())

        tally.extend(paths, self.workers, report if self.observer else None)

    def narrow(self, tally: Tally, stderr: float, so_far: Callable[[], Estimate]) -> None:
        """Grow a tally until its first quantity has that standard error."""
        while (excess := float(tally.stderr[0] / stderr) ** 2) > 1:
            # Sobol points want powers of two, and gain on the square-root law as they go.
            growth = (
                1.02 * excess if tally.sampling.scramblings == 1 else 2 ** math.ceil(math.log2(excess) / 3)
            )
            self.extend(tally.remembering(), math.ceil(tally.paths * growth), so_far)

    def summary(self, tally: Tally, **known: Any) -> Estimate:
        stderr = float(tally.stderr[0])
        warnings: tuple[str, ...] = ()
        if stderr == 0 and self._may_have_missed_an_event(tally):
            stderr = max(abs(float(tally.mean[0])), 1.0) / tally.paths
            warnings = (unseen_event(tally.paths),)
        sizes = {"paths": tally.paths, "sampling": tally.sampling.name}
        return Estimate(
            float(tally.mean[0]),
            stderr,
            float(tally.variance[0]),
            warnings=warnings,
            degrees_of_freedom=tally.degrees_of_freedom,
            skewness=float(tally.skewness[0]),
            **{**known, "settings": {**known.get("settings", {}), **sizes}},
        )

    def _may_have_missed_an_event(self, tally: Tally) -> bool:
        """Antithetic pairs that all agree are no sign of one if the paths in them differ."""
        model, sampler = self.problem.model, tally.sampler
        if not model.noises or model.has_smooth_payoff or not depends(model.rewards, model.markov_state):
            return False
        return not tally.sampling.mirrored or not np.ptp(
            sampler(sampler.layout.draw(tally.stream, 0, LANES))[0]
        )


def unseen_event(paths: int) -> str:
    return (
        f"all {paths:,} paths gave the same value, so an event rarer than about {3 / paths:.1g} may have "
        "been missed; the error bar only allows for one that pays about 1"
    )
