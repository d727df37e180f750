"""Andersen and Broadie's upper bound adds a policy's duality gap to its value."""

import functools
from dataclasses import replace

from vrcli.adaptation.context import BIAS_SHARE, STDERR_SHARE
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import extend
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.base import Dual, Setting
from vrcli.estimators.stopping.bracket import Bracket
from vrcli.estimators.stopping.gap import Gap, fewest_outer
from vrcli.estimators.stopping.inner import enough_inner
from vrcli.estimators.stopping.policy import Policy
from vrcli.estimators.stopping.training import USUAL_PATHS, train, train_to_gap
from vrcli.simulation.sampling import SAMPLINGS


@register("andersen_broadie")
class AndersenBroadie(Dual):
    """The tightest upper bound: a policy's value plus its duality gap, from inner paths run to exercise.

    The martingale is that of the policy's own value (Andersen and Broadie, 2004), so the gap is of second
    order in the error of the fit. Inner paths are hedged, start only where exercise could be optimal, and
    are fewer where the decision is clear. Their noise raises the bound by about 1/`inner_paths`.

    `paths` are the gap's outer paths. If they are given, the policy's value gets as much work as the gap.
    """

    def _policy(self, run: Run, setting: Setting) -> Policy:
        shared = replace(run, stream=run.shared)
        if self.value_paths or run.epsilon is None:
            return train(shared, setting.grid, self.value_basis, self.value_paths or USUAL_PATHS)
        return train_to_gap(shared, setting.grid, self.value_basis, setting.outer, share=1).policy

    def bound(self, run: Run, setting: Setting) -> Estimate:
        policy, inner = self._policy(run, setting), self.inner_paths
        outer = fewest_outer(policy, setting.outer)
        if inner is None:
            sampler, target = functools.partial(Gap, policy), BIAS_SHARE * run.accuracy
            inner = enough_inner(run, sampler, outer, lambda _: target, order=1).inner
        bracket = Bracket(
            run, policy, inner, SAMPLINGS[self.sampling], **self.described(run, setting, policy)
        )
        bracket.start(setting.lower_paths, gap_paths=self.paths or 2 * outer)
        if self.paths is None:
            bracket.narrow(lambda: STDERR_SHARE * run.accuracy)
        else:
            matching = bracket.gap.cost / bracket.lower.cost_per_path
            extend(run, bracket.lower, max(int(matching), self.paths), bracket.estimate)
        return bracket.estimate()
