"""These duals are built on given value functions, and are measured against their own limit for those."""

import functools
import threading
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from vrcli.adaptation.context import BIAS_SHARE
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term, extend, grow_to_accuracy
from vrcli.adaptation.sample import Sample
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.base import Dual, Setting, as_upper
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.inner import enough_inner
from vrcli.estimators.stopping.nesting import InnerControl, Nested
from vrcli.estimators.stopping.policy import Policy
from vrcli.estimators.stopping.training import USUAL_PATHS, family_for, train
from vrcli.meter import Meter, charge, compiling
from vrcli.simulation.sampling import SAMPLINGS

_INNER_ORDER = 0.5
"""Inner noise raises the bound by at most a constant over this power of the inner paths."""

# A process keeps this many fitted value functions, enough for the cells of a study on a short sweep.
_KEPT = 8
_fitted: dict[Hashable, tuple[Policy, int]] = {}
_lock = threading.Lock()


class ValueDual(Dual):
    """Its martingale is made from fitted value functions, by one period of inner simulation."""

    def value_functions(self, run: Run, grid: ExerciseGrid) -> tuple[Policy, int]:
        """Returns the value functions, which every run that shares a stream shares, and the cost of the fit.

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
        """Returns what to take from each inner draw, and its settings."""
        return None, {}

    def bound(self, run: Run, setting: Setting) -> Estimate:
        policy, value_cost = self.value_functions(run, setting.grid)
        control, sizes = self.control(run, policy)
        inner, details = self.inner_paths, dict[str, float](value_cost=value_cost)
        if inner is None:
            halved = functools.partial(Nested, policy, control, halved=True)
            target = BIAS_SHARE * run.accuracy
            pilot = enough_inner(run, halved, setting.outer // 2, lambda _: target, _INNER_ORDER)
            inner, details["inner_bias"] = pilot.inner, pilot.bias
        tally = run.tally(Nested(policy, control, inner), SAMPLINGS[self.sampling], "test")
        term = Term(tally, "upper")

        def so_far() -> Estimate:
            known, lower = self.described(run, setting, policy, inner_paths=inner, **sizes), tally["lower"]
            upper = Sample((term,), **known).estimate(run)
            return as_upper(upper, lower=float(lower.mean[0]), lower_stderr=float(lower.stderr[0]), **details)

        extend(run, tally, self.paths or setting.outer, so_far)
        if self.paths is None:
            grow_to_accuracy(run, [term], None, so_far)
        return so_far()
