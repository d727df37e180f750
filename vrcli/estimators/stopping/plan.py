"""A plan for optimal stopping fits its policy again at each run, with the same basis on the same noise.

A policy that was kept would compare a new payoff with an old continuation value, and soon lose much.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.plan import Plan
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.fit import fit_policy
from vrcli.estimators.stopping.gap import Gap
from vrcli.estimators.stopping.given_stops import PolicyStops
from vrcli.estimators.stopping.policy import Rollout
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.simulation.tally import Tally
from vrcli.simulation.workers import Workers

if TYPE_CHECKING:
    from vrcli.sensitivities.plan import GradientPlan


@dataclass(frozen=True, eq=False)
class PolicyPlan(Plan):
    """`sample` is that of the lower bound, and `gap` that of the duality gap.

    The estimate is the lower bound, since the inner paths of the upper one change with every decision.
    """

    gap: Tally = field(kw_only=True)

    @property
    def cost(self) -> float:
        return super().cost + self.gap.cost

    def run(self, problem: Problem | None = None, workers: Workers | None = None) -> Estimate:
        problem = problem or self.problem
        self._require_fit(problem)
        planned = cast(Gap, self.gap.sampler)
        old = planned.policy
        policy = fit_policy(
            Run(problem, None, old.stream), old.grid.at(problem), old.features.family, old.paths
        )
        lower = self._estimate(problem, workers, {self.sample.terms[0].tally: Rollout(policy, policy.grid)})
        if policy.stops_at_once:
            lower = replace(lower, stderr=0.0, warnings=self.sample.warnings)
        gap = self.gap.repeated(Gap(policy, planned.inner), workers)["gap"]
        upper_stderr = math.hypot(lower.stderr, gap.stderr[0])
        third_moment = lower.skewness * lower.stderr**3 + float(gap.skewness[0] * gap.stderr[0] ** 3)
        bounds = {
            "bound": "lower",
            "lower": lower.estimate,
            "lower_stderr": lower.stderr,
            "upper": lower.estimate + float(gap.mean[0]),
            "upper_stderr": upper_stderr,
            "upper_skewness": third_moment / upper_stderr**3 if upper_stderr**3 else 0.0,
            "gap": float(gap.mean[0]),
            "gap_stderr": float(gap.stderr[0]),
        }
        result = replace(lower, details={**lower.details, **bounds})
        if not self.derivatives:
            return result
        derivatives = cast("GradientPlan", self.derivatives).under(PolicyStops(policy))
        return derivatives.added_to(result, problem, workers)

    def _rmse(self, answer: Estimate, output: str) -> float:
        """Returns the RMSE, in which the gap counts as a bias of the lower bound."""
        return math.hypot(answer.stderr, (answer.bias or 0.0) + answer.details["gap"])

    @property
    def _errors_beyond_epsilon(self) -> Array:
        own = self.sample.estimate(self.context)
        return np.array([math.hypot(own.stderr, (own.bias or 0.0) + self.gap["gap"].mean[0])])
