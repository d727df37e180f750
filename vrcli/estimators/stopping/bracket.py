"""A policy's value and its duality gap, sampled apart: their sum is the upper bound."""

import math
from dataclasses import replace
from typing import Any

from vrcli.estimators.estimate import Estimate
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.base import as_upper
from vrcli.estimators.stopping.gap import Gap
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally


def lower_bound(run: Run, policy: Policy, tally: Tally, **known: Any) -> Estimate:
    result = run.summary(tally, **known)
    if policy.stops_at_once:
        result = replace(result, stderr=0.0, warnings=())
    details = {"bound": "lower", "lower": result.estimate, "lower_stderr": result.stderr, "gap": None}
    return replace(result, details=details)


class Bracket:
    def __init__(self, run: Run, policy: Policy, inner: int, sampling: Sampling, **known: Any) -> None:
        self.run, self.policy, self.inner, self.known = run, policy, inner, known
        self.lower = Tally(Rollout(policy, policy.grid), sampling, run.stream.child("test"))
        self.gap = Tally(Gap(policy, inner), Sampling(), run.stream.child("gap"))

    def estimate(self) -> Estimate:
        lower, gap = lower_bound(self.run, self.policy, self.lower, **self.known), self.gap
        stderr = math.hypot(lower.stderr, gap.stderr[0])
        sizes = {"paths": gap.paths, "inner_paths": self.inner, "lower_paths": self.lower.paths}
        upper = replace(
            lower,
            estimate=lower.estimate + float(gap.mean[0]),
            stderr=stderr,
            variance=stderr**2 * gap.paths,
            settings={**lower.settings, **sizes},
            degrees_of_freedom=min(lower.degrees_of_freedom, gap.degrees_of_freedom),
        )
        return as_upper(
            upper,
            lower.estimate,
            lower.stderr,
            gap_stderr=float(gap.stderr[0]),
            inner_bias=float(gap.mean[1]),
        )

    def shares(self, stderr: float) -> tuple[float, float]:
        """The standard errors of the value and of the gap that give their sum this one at the least cost."""
        lower, gap = (math.sqrt(t.variance[0] * t.cost_per_path) for t in (self.lower, self.gap))
        share = min(max(lower / (lower + gap), 0.1), 0.9) if lower + gap else 0.5
        return stderr * math.sqrt(share), stderr * math.sqrt(1 - share)

    def start(self, lower_paths: int, outer: int) -> None:
        self.lower.extend(lower_paths, self.run.workers)
        self.run.extend(self.gap, outer, self.estimate)

    def narrow(self, stderr: float) -> None:
        for tally, share in zip((self.lower, self.gap), self.shares(stderr), strict=True):
            self.run.narrow(tally, share, self.estimate)
