"""A scheme's pilot: coupled runs on ever finer grids, grown for as long as they cost little."""

import math
from collections.abc import Sequence
from dataclasses import replace

from vrcli.errors import RunError
from vrcli.estimators.auto.plan import cheapest_plan
from vrcli.estimators.multilevel.levels import Levels
from vrcli.estimators.run import BIAS_SHARE, Run
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampling import Sobol
from vrcli.simulation.tally import Tally

_SHARPENED_AT_ONCE = 2
_SHARP = 0.1
_FAR_BEHIND = 3
_WORTH_MIRRORING, _CLEARLY = 30, 4


class Pilot:
    """`gain` is the factor by which the base grid is known to beat the pilot's own variance × cost."""

    def __init__(self, run: Run, dynamics: Dynamics, steps: int, paths: int) -> None:
        # Euler's leading error is even in the Brownian bridge, so reflection would gain it nothing.
        self._start(
            Levels(run, dynamics, steps, 2, Sobol(), paths, reflected=dynamics.scheme.name != "euler")
        )
        if len(self.levels.tallies) > 1 and self.plan.cost > _WORTH_MIRRORING * _spent(self.levels.tallies):
            self._try_mirroring()

    def _start(self, levels: Levels) -> None:
        self.levels = levels
        levels.deepen()
        while levels.dynamics.weak_order < math.inf and not levels.is_deep_enough_to_judge():
            levels.deepen()
        self.replan(1.0)

    def _try_mirroring(self) -> None:
        """Corrections that are nearly odd in the noise show their bias far sooner on antithetic points."""
        levels, mirrored = self.levels, Sobol(mirrored=True)
        own, other = levels.tallies[-1], levels.sample(len(levels.tallies) - 1, sampling=mirrored)
        if _CLEARLY * other.variance[0] * other.cost_per_path < own.variance[0] * own.cost_per_path:
            self._start(replace(levels, sampling=mirrored, tallies=[]))

    def replan(self, gain: float) -> None:
        """Update `plan`, and `next_cost`: what the pilot will have cost after its next move."""
        levels, self.gain, self.plan = self.levels, gain, cheapest_plan(self.levels, gain)
        spent, deepening = _spent(levels.tallies), 2 * levels.first_paths * levels.tallies[-1].cost_per_path
        self._to_sharpen = self._blurred()
        is_short = len(levels.tallies) <= self.plan.finest
        if is_short and (len(self._to_sharpen) < _SHARPENED_AT_ONCE or 8 * deepening < spent):
            self._to_sharpen, self.next_cost = [], spent + deepening
        else:
            self.next_cost = spent + _spent(self._to_sharpen) if self._to_sharpen else math.inf

    def advance(self) -> None:
        for tally in self._to_sharpen:
            tally.extend(2 * tally.paths, self.levels.run.workers)
        if not self._to_sharpen:
            self.levels.deepen()
        self.replan(self.gain)

    def _blurred(self) -> list[Tally]:
        """The first corrections whose noise blurs the bias of the finest level."""
        levels = self.levels
        if len(levels.tallies) == 1:
            return []
        target, first = BIAS_SHARE * levels.run.accuracy, levels.first_trusted_change() + 1
        corrections = levels.tallies[first:]
        blurred = [t for t in corrections if t.stderr[0] > max(_SHARP * abs(t.mean[0]), target / 2)]
        return blurred[:_SHARPENED_AT_ONCE]


def _spent(tallies: Sequence[Tally]) -> float:
    return sum(tally.paths * tally.cost_per_path for tally in tallies)


def grow(pilots: list[Pilot], share: float) -> None:
    """Advance each until it has cost that share of the cheapest plan, or less if it is behind.

    Sorts them by the cost of their plans, and drops one that fails while another is left.
    """
    while True:
        pilots.sort(key=lambda pilot: pilot.plan.cost)
        if not (cheapest := pilots[0].plan.cost):
            return
        handicapped = [p.next_cost * min(p.plan.cost / cheapest, _FAR_BEHIND) for p in pilots]
        if min(handicapped) > share * cheapest:
            return
        pilot = pilots[handicapped.index(min(handicapped))]
        try:
            pilot.advance()
        except RunError:
            pilots.remove(pilot)
            if not pilots:
                raise
        pilot.levels.run.report(cheapest)
