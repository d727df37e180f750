"""Under a time limit, a method is run at ever finer accuracies, and the best answer is kept.

One run at an ε that is out of reach would spend its time on pilots, or on a grid far finer than the paths
that fit could justify. A run at a reachable accuracy balances bias and noise, whatever the method. Each run
takes several times as long as the one before, so the earlier ones cost little.
"""

import math
import time
from dataclasses import replace

import numpy as np

from vrcli.adaptation.context import Progress
from vrcli.adaptation.pilots import with_scales
from vrcli.errors import RunError
from vrcli.estimators import Estimate, Estimator, Run
from vrcli.kernels import Array
from vrcli.meter import OutOfTime, time_limit

# The first run aims at this share of the outputs' scales, which a few thousand paths give on most problems.
_FIRST_ACCURACY = 0.05
# A run is planned to take at most this many times as long as the one before, as its time is extrapolated.
_LONGEST_REACH = 24
# A run that is not the last may take this share of the time that is left.
_INTERMEDIATE_SHARE = 1 / 12
# The last run is planned to take this share. It is then usually cut short, and its answer so far is used.
_LAST_SHARE = 1.2
# Time grows as RMSE^−p, with p measured within these bounds: from Sobol points to an order of ½.
_LOWEST_EXPONENT, _USUAL_EXPONENT, _HIGHEST_EXPONENT = 1.0, 2.0, 4.0
# Past the limit, a first answer is waited for this many seconds more. Compiling alone can take some of them.
_GRACE_SECONDS = 10.0
# With `wrt`, this share of the time is kept for the derivatives.
_DERIVATIVES_SHARE = 0.4


class TimeLimited:
    """`best` is the answer whose worst output is nearest to its ε. `deadline` is on the monotonic clock."""

    def __init__(self, estimator: Estimator, run: Run, deadline: float) -> None:
        self.estimator, self.run, self.deadline = estimator, run, deadline
        self._asked, self._final_deadline = run, deadline
        if run.problem.wrt:
            self.run = replace(run, problem=replace(run.problem, wrt=()))
            self.deadline -= _DERIVATIVES_SHARE * max(deadline - time.monotonic(), 0)
        self.best: Estimate | None = None
        self.has_met_epsilon = False
        self._floors: Array = np.zeros(1)

    def best_answer(self) -> Estimate:
        try:
            with time_limit(self._is_over):
                self._run_in_turn()
        except OutOfTime:
            if self.best is None:
                raise RunError(
                    "the pilot runs gave no answer within the time limit. Allow more time."
                ) from None
        except RunError as error:
            if self.best is None:
                raise
            self.run.warn(f"a run at a finer accuracy failed: {error}")
        assert self.best is not None
        if self._asked.problem.wrt:
            self.best = self._differentiated(self.best)
        return self.best

    def _differentiated(self, best: Estimate) -> Estimate:
        """Returns the answer with the derivatives that the rest of the time gives."""
        run = self.estimator.prepared(self._asked)
        best = replace(best, first_output=run.outputs.names[0])
        try:
            with time_limit(lambda: time.monotonic() > self._final_deadline + _GRACE_SECONDS):
                return self.estimator.differentiated(run, best, self._final_deadline).answer
        except OutOfTime:
            raise RunError(
                "the derivatives had no first sample within the time limit. Allow more time."
            ) from None

    def _is_over(self) -> bool:
        return time.monotonic() > self.deadline + (0 if self.best else _GRACE_SECONDS)

    def _run_in_turn(self) -> None:
        """Runs at `slack` times ε, and lowers `slack` toward 1 as far as the time that is left allows.

        `excess` is a run's RMSE over ε, and `reach` the next run's planned time over this one's.
        """
        slack, exponent = 1.0, _USUAL_EXPONENT
        if self.estimator.left_to_choose(self.run.problem):
            scaled = with_scales(replace(self.run), self.estimator.dynamics(self.run.problem))
            self._floors = scaled.outputs.floors
            slack = max(float((_FIRST_ACCURACY * scaled.outputs.scales / scaled.tolerances).max()), 1.0)
        earlier: Estimate | None = None
        while slack > 1:
            result = self._execute(slack)
            self._consider(result)
            excess, left = min(self._excess(result), slack), self.deadline - time.monotonic()
            if excess <= 1:
                self.best, self.has_met_epsilon = result, True
            if left < result.seconds:
                return
            if earlier and result.seconds > earlier.seconds and 0 < excess < self._excess(earlier):
                measured = math.log(result.seconds / earlier.seconds, self._excess(earlier) / excess)
                exponent = min(max(measured, _LOWEST_EXPONENT), _HIGHEST_EXPONENT)
            reach = _LAST_SHARE * left / result.seconds
            if reach > _LONGEST_REACH:
                reach = min(max(_INTERMEDIATE_SHARE * left / result.seconds, 2), _LONGEST_REACH)
            slack, earlier = max(excess / reach ** (1 / exponent), 1.0), result
        self.best, self.has_met_epsilon = self._execute(1.0), True

    def _execute(self, slack: float) -> Estimate:
        """Returns the answer at `slack` times ε. At ε itself it is the same as without a time limit."""
        run = self.run if slack == 1 else self.run.phase("at", slack)
        warnings = list(run.warnings)

        def observe(progress: Progress) -> None:
            if progress.so_far and not self.has_met_epsilon:
                self._consider(replace(progress.so_far, warnings=(*warnings, *progress.so_far.warnings)))
            self.run.report(progress.remaining_cost, self.best, progress.is_rough)

        relative = None if run.relative is None else slack * run.relative
        epsilon = slack * (run.epsilon or 0.0)
        return self.estimator.execute(
            replace(run, epsilon=epsilon, relative=relative, observer=observe, warnings=warnings)
        )

    def _consider(self, result: Estimate) -> None:
        if self.best is None or self._excess(result) < self._excess(self.best):
            self.best = result

    def _excess(self, result: Estimate) -> float:
        """Returns the largest ratio of an output's RMSE to its ε. Half of a duality gap counts as bias."""
        outputs = result.outputs.values()
        errors = np.hypot([output.rmse for output in outputs], (result.details.get("gap") or 0.0) / 2)
        if self.run.relative is None:
            return float(errors.max()) / self.run.accuracy
        scales = np.maximum([abs(output.estimate) for output in outputs], self._floors)
        with np.errstate(divide="ignore"):
            return float(
                np.divide(
                    errors, self.run.relative * scales, out=np.zeros_like(errors), where=errors > 0
                ).max()
            )
