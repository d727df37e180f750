import math
from dataclasses import replace

import numpy as np

from vrcli.errors import RunError
from vrcli.estimators.bias import Change, decay
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.registry import register
from vrcli.estimators.run import BIAS_SHARE, STDERR_SHARE, Run
from vrcli.estimators.stopping.base import Setting, as_upper
from vrcli.estimators.stopping.inner import FEWEST_INNER, MOST_INNER
from vrcli.estimators.stopping.nesting import Nested
from vrcli.estimators.stopping.value_dual import ValueDual
from vrcli.kernels import Array
from vrcli.simulation.sampling import SAMPLINGS
from vrcli.simulation.tally import Tally

_FEWEST_ON_A_LEVEL = 64


@register("multilevel_dual")
class MultilevelDual(ValueDual):
    """The nested dual, telescoped over the number of inner draws so that most outer paths use few.

    With U_n the nested dual on n inner draws, U_{n_L} = U_{n_0} + Σ_l (U_{n_l} − U_{n_l/2}). A correction
    compares all n_l draws with their two halves on the same outer path, and level l gets paths in proportion
    to √(variance/cost). Costs ε^−2 log²ε at best (Belomestny, Schoenmakers and Dickmann, 2013).

    `inner_paths` is the finest level's, rounded up to fit the doublings, and `paths` the coarsest level's.
    """

    def bound(self, run: Run, setting: Setting) -> Estimate:
        policy, value_cost = self.value_functions(run, setting.grid)
        finest = self.inner_paths or 8 * FEWEST_INNER
        doublings = max(int(math.log2(finest / FEWEST_INNER)), 0)
        coarsest, levels = math.ceil(finest / 2**doublings), _Levels()

        def add_level() -> None:
            number = len(levels.tallies)
            sampler = Nested(policy, None, coarsest << number, halved=number > 0)
            tally = Tally(sampler, SAMPLINGS[self.sampling], run.stream.child("level", number))
            first = max((self.paths or setting.outer) >> 2 * number, _FEWEST_ON_A_LEVEL * (number > 0))
            levels.tallies.append(tally.extend(first, run.workers))

        def so_far() -> Estimate:
            base, inner = levels.tallies[0], [coarsest << k for k in range(len(levels.tallies))]
            upper = run.summary(base, **self.described(setting, policy, inner_paths=inner[-1]))
            stderr = math.hypot(upper.stderr, *(change.stderr for change in levels.changes))
            mean = upper.estimate + sum(change.mean for change in levels.changes)
            upper = replace(upper, estimate=mean, stderr=stderr, variance=stderr**2 * base.paths)
            table = [
                {"inner_paths": n, "paths": tally.paths, "mean": mean, "variance": float(variance)}
                for n, tally, mean, variance in zip(
                    inner, levels.tallies, levels.means, levels.variances, strict=True
                )
            ]
            lower = float(base.mean[1]), float(base.stderr[1])
            return as_upper(upper, *lower, value_cost=value_cost, inner_levels=table)

        for _ in range(doublings + 1):
            add_level()
        while True:
            wanted = levels.allocation(self.paths, STDERR_SHARE * (run.epsilon or 0))
            short = [(t, n) for t, n in zip(levels.tallies, wanted, strict=True) if n > 1.02 * t.paths]
            for tally, paths in short:
                run.extend(tally, math.ceil(paths), so_far)
            if short:
                continue
            if self.inner_paths or decay(levels.changes, 2, order=1).bias <= BIAS_SHARE * run.accuracy:
                return so_far()
            if coarsest << len(levels.tallies) > 16 * MOST_INNER:
                raise RunError(
                    f"the bias needs more than {16 * MOST_INNER:,} inner paths. Ask for less accuracy."
                )
            add_level()


class _Levels:
    def __init__(self) -> None:
        self.tallies: list[Tally] = []

    @property
    def changes(self) -> list[Change]:
        return [Change(-float(tally.mean[-1]), float(tally.stderr[-1])) for tally in self.tallies[1:]]

    @property
    def means(self) -> list[float]:
        return [float(self.tallies[0].mean[0]), *(change.mean for change in self.changes)]

    @property
    def variances(self) -> Array:
        return np.array([self.tallies[0].variance[0], *(tally.variance[-1] for tally in self.tallies[1:])])

    def allocation(self, coarsest_paths: int | None, stderr: float) -> Array:
        """Giles's N_l ∝ √(V_l/C_l), scaled to the coarsest level's paths or else to a standard error."""
        costs = np.array([tally.cost_per_path for tally in self.tallies])
        shares: Array = np.sqrt(self.variances / costs)
        if coarsest_paths is None:
            return shares * float(shares @ costs) / stderr**2
        return shares * (coarsest_paths / float(shares[0]) if shares[0] else 0.0)
