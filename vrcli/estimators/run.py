"""What an estimator is given: a problem without its answer, an accuracy, randomness and workers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from vrcli.estimators.estimate import Estimate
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
        goal = paths or fewest

        def report() -> None:
            self.report((goal - tally.paths) * tally.cost_per_path, self.summary(tally, **known))

        tally.extend(goal, self.workers, report if self.observer else None)
        while paths is None and (excess := (tally.stderr[0] / (STDERR_SHARE * self.accuracy)) ** 2) > 1:
            # Sobol points want powers of two, and gain on the square-root law as they go.
            growth = 1.02 * excess if sampling.scramblings == 1 else 2 ** math.ceil(math.log2(excess) / 3)
            goal = math.ceil(tally.paths * growth)
            tally.extend(goal, self.workers, report if self.observer else None)
        return self.summary(tally, **known), tally

    def summary(self, tally: Tally, **known: Any) -> Estimate:
        model, stderr = self.problem.model, float(tally.stderr[0])
        warnings: tuple[str, ...] = ()
        random_payoff = model.noises and depends(model.payoff, model.markov_state)
        if (
            stderr == 0
            and random_payoff
            and not model.has_smooth_payoff
            and tally.sampling.paths_per_sample == 1
        ):
            stderr = max(abs(float(tally.mean[0])), 1.0) / tally.paths
            warnings = (unseen_event(tally.paths),)
        sizes = {"paths": tally.paths, "sampling": tally.sampling.name}
        return Estimate(
            float(tally.mean[0]),
            stderr,
            float(tally.variance[0]),
            warnings=warnings,
            degrees_of_freedom=tally.degrees_of_freedom,
            **{**known, "settings": {**known.get("settings", {}), **sizes}},
        )


def unseen_event(paths: int) -> str:
    return (
        f"all {paths:,} paths gave the same value, so an event rarer than about {3 / paths:.1g} may have "
        "been missed; the error bar only allows for one that pays about 1"
    )
