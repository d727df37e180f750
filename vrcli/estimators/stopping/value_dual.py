"""The duals that are built on given value functions, and measured against their own limit for those."""

import functools
import threading
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from vrcli.estimators.estimate import Estimate
from vrcli.estimators.run import BIAS_SHARE, STDERR_SHARE, Run
from vrcli.estimators.stopping.base import Dual, Setting, as_upper
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.inner import enough_inner
from vrcli.estimators.stopping.nesting import InnerControl, Nested
from vrcli.estimators.stopping.policy import Policy
from vrcli.estimators.stopping.training import USUAL_PATHS, family_for, train
from vrcli.meter import Meter, charge, compiling
from vrcli.simulation.sampling import SAMPLINGS
from vrcli.simulation.tally import Tally

LIFT_ORDER = 0.5
"""Inner noise lifts the bound by at most a constant over this power of the inner paths."""

_KEPT = 8
_fitted: dict[Hashable, tuple[Policy, int]] = {}
_lock = threading.Lock()


class ValueDual(Dual):
    def value_functions(self, run: Run, grid: ExerciseGrid) -> tuple[Policy, int]:
        """The same for every run that shares a stream, and what they cost to fit.

        They are the method's input, so no run's time or cost includes them, whichever run comes first.
        """
        paths, problem = self.value_paths or USUAL_PATHS, run.problem
        with compiling(), _lock:
            family = family_for(self.value_basis, grid, paths)
            key = (
                problem.fingerprint,
                problem.values,
                run.shared,
                self.scheme,
                self.bridge,
                grid.steps,
                family,
                paths,
            )
            if key not in _fitted:
                if len(_fitted) == _KEPT:
                    del _fitted[next(iter(_fitted))]
                meter = Meter()
                _fitted[key] = (
                    train(replace(run, stream=run.shared), grid, self.value_basis, paths),
                    meter.cost,
                )
                charge(-meter.cost)
            return _fitted[key]

    def control(self, run: Run, policy: Policy) -> tuple[InnerControl | None, dict[str, Any]]:
        """What to take from each inner draw, and its settings."""
        return None, {}

    def bound(self, run: Run, setting: Setting) -> Estimate:
        policy, value_cost = self.value_functions(run, setting.grid)
        control, sizes = self.control(run, policy)
        inner, details = self.inner_paths, dict[str, float](value_cost=value_cost)
        if inner is None:
            halved = functools.partial(Nested, policy, control, halved=True)
            target = BIAS_SHARE * run.accuracy
            pilot = enough_inner(run, halved, setting.outer // 2, lambda _: target, LIFT_ORDER)
            inner, details["inner_bias"] = pilot.inner, pilot.lift
        tally = Tally(Nested(policy, control, inner), SAMPLINGS[self.sampling], run.stream.child("test"))

        def so_far() -> Estimate:
            upper = run.summary(tally, **self.described(setting, policy, inner_paths=inner, **sizes))
            return as_upper(upper, float(tally.mean[1]), float(tally.stderr[1]), **details)

        run.extend(tally, self.paths or setting.outer, so_far)
        if self.paths is None:
            run.narrow(tally, STDERR_SHARE * run.accuracy, so_far)
        return so_far()
