"""Longstaff and Schwartz's lower bound is the value of an exercise policy that is fitted by regression."""

from typing import ClassVar

from vrcli.adaptation.context import BIAS_SHARE
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term, extend, grow_to_accuracy
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.base import Setting, Stopping
from vrcli.estimators.stopping.bracket import lower_bound
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.estimators.stopping.training import USUAL_PATHS, train, train_to_gap
from vrcli.problem.sizes import Paths
from vrcli.regression.basis import Basis
from vrcli.simulation.sampling import SAMPLINGS


@register("longstaff_schwartz")
class LongstaffSchwartz(Stopping):
    """A lower bound: the value of a fitted exercise policy, on fresh paths, less a fitted martingale.

    E[g_τ − M_τ], where τ is the first date at which the payoff reaches the fitted continuation value
    (Longstaff and Schwartz, 2001) and M is the martingale fitted with it. Unbiased for the policy's value,
    whatever the fit. Costs ε^−2.
    """

    basis_option: ClassVar[str] = "basis"
    paths_option: ClassVar[str] = "training_paths"

    training_paths: Paths | None = None
    """Left out, they grow until the policy's duality gap is within ε/2."""
    basis: Basis = Basis()

    def _policy(self, run: Run, setting: Setting) -> Policy:
        if self.training_paths or run.epsilon is None:
            return train(run, setting.grid, self.basis, self.training_paths or USUAL_PATHS)
        trained = train_to_gap(run, setting.grid, self.basis, setting.outer, BIAS_SHARE)
        if trained.gap > run.epsilon:
            run.warn(
                f"the lower bound may fall short of the price by {trained.gap:.2g}, the policy's duality gap"
            )
        return trained.policy

    def bound(self, run: Run, setting: Setting) -> Estimate:
        policy = self._policy(run, setting)
        tally = run.tally(Rollout(policy, setting.grid), SAMPLINGS[self.sampling], "test")

        def so_far() -> Estimate:
            return lower_bound(run, policy, tally, **self.described(run, setting, policy))

        extend(run, tally, self.paths or setting.lower_paths, so_far)
        if self.paths is None:
            # The policy's shortfall is a bias that is not known, and it keeps its share of ε.
            grow_to_accuracy(run, [Term(tally)], None, so_far)
        return so_far()
