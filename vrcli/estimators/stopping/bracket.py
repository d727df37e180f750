"""A policy's value is a lower bound, and its duality gap, which is sampled apart, makes it an upper one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term, extend, grow
from vrcli.adaptation.sample import Sample
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.base import as_upper
from vrcli.estimators.stopping.gap import Gap
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.kernels import Array
from vrcli.simulation.sampler import VALUE
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally


def lower_bound(run: Run, policy: Policy, tally: Tally, **known: Any) -> Estimate:
    """Returns the estimate that a sample of the policy's cash flows gives."""
    result = Sample((Term(tally),), **known).estimate(run)
    if policy.stops_at_once:
        result = replace(result, stderr=0.0, warnings=())
    details = {"bound": "lower", "lower": result.estimate, "lower_stderr": result.stderr, "gap": None}
    return replace(result, details=details)


class Bracket:
    """A bracket is the pair of samples behind a lower and an upper bound.

    `lower` samples the policy's value, and `gap` its gap with up to `inner` inner paths at a date.
    """

    def __init__(self, run: Run, policy: Policy, inner: int, sampling: Sampling, **known: Any) -> None:
        self.run, self.policy, self.inner, self.known = run, policy, inner, known
        self.lower = run.tally(Rollout(policy, policy.grid), sampling, "test")
        self.gap = run.tally(Gap(policy, inner), Sampling(), "gap")

    def estimate(self) -> Estimate:
        lower, gap = lower_bound(self.run, self.policy, self.lower, **self.known), self.gap["gap"]
        stderr = float(np.hypot(lower.stderr, gap.stderr[0]))
        third_moment = lower.skewness * lower.stderr**3 + float(gap.skewness[0] * gap.stderr[0] ** 3)
        skewness = third_moment / stderr**3 if stderr**3 else 0.0
        sizes = {"paths": self.gap.paths, "inner_paths": self.inner, "lower_paths": self.lower.paths}
        upper = replace(
            lower,
            estimate=lower.estimate + float(gap.mean[0]),
            stderr=stderr,
            variance=stderr**2 * self.gap.paths,
            settings={**lower.settings, **sizes},
            skewness=skewness,
            degrees_of_freedom=min(lower.degrees_of_freedom, gap.degrees_of_freedom),
        )
        return as_upper(
            upper,
            lower=lower.estimate,
            lower_stderr=lower.stderr,
            lower_skewness=lower.skewness,
            gap_stderr=float(gap.stderr[0]),
            inner_bias=float(self.gap["inner_bias"].mean[0]),
        )

    def start(self, lower_paths: int, gap_paths: int) -> None:
        extend(self.run, self.lower, lower_paths)
        extend(self.run, self.gap, gap_paths, self.estimate)

    def narrow(self, stderr: Callable[[], float]) -> None:
        """Samples until the upper bound has that standard error, which may be relative to the value."""

        def target() -> Array:
            self.run.outputs.revise(self.lower[VALUE].mean)
            return np.array([stderr()])

        grow(self.run, [Term(self.lower), Term(self.gap, "gap")], target, self.estimate)
