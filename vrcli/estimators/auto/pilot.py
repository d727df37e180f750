"""A scheme's pilot measures corrections on ever finer grids, for as long as that costs little.

It advances in one of two ways. It adds a level if the forecast needs finer grids than have been seen. It
doubles the sample of a correction whose noise obscures the bias.
"""

import math
from collections.abc import Sequence

import numpy as np

from vrcli.adaptation.bias import FEWEST_CORRECTIONS, BiasController
from vrcli.adaptation.context import BIAS_SHARE, RunContext
from vrcli.adaptation.growth import double, extend
from vrcli.adaptation.hierarchy import CORRECTION, FINE, GridHierarchy
from vrcli.adaptation.pilots import pilot_chain, require_no_explosion
from vrcli.errors import RunError
from vrcli.estimators.auto.forecast import LONGEST_PILOTED_RUN, Forecast, forecasts
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import VALUE
from vrcli.simulation.sampling import Sampling, Sobol
from vrcli.simulation.tally import Tally

# A correction is noisy until it is known to this share of itself, or to half of the bias that is allowed.
_CORRECTION_PRECISION = 0.1
# The coarsest noisy corrections are the cheapest to double, and two of them give an order.
_DOUBLED_AT_ONCE = 2
# A new level that costs less than this share of the pilot so far is added however noisy the corrections are.
_CHEAP_LEVEL = 1 / 8
# A pilot whose forecast trails the best may spend proportionally less, but at least this share as much.
_LEAST_ALLOWANCE = 1 / 3
# Antithetic points are tried on the corrections if the run will cost this many times the pilot so far.
_WORTH_TRYING_ANTITHETIC = 30
# They are adopted if they cut variance × cost by this factor, which is well beyond the noise of the trial.
_CLEAR_GAIN = 4


class Pilot:
    """A pilot holds one scheme's measured corrections, and what they forecast.

    `forecast` is the cheapest way to use the scheme, and `next_cost` what the pilot will have cost after its
    next `advance`, or ∞ if nothing is left to measure.
    """

    def __init__(
        self, run: RunContext, dynamics: Dynamics, coarsest: TimeGrid, sampling: Sampling, paths: int
    ) -> None:
        self.run = run
        antithetic = dynamics.scheme.gains_from_antithetic_coupling
        self.hierarchy = GridHierarchy(run.problem, dynamics, coarsest, antithetic=antithetic)
        self._start(sampling, paths)
        is_long = self.forecast.cost > _WORTH_TRYING_ANTITHETIC * self.cost
        if is_long and self.controller.tallies and sampling.is_low_discrepancy:
            self._try_antithetic_points(paths)

    def _start(self, sampling: Sampling, paths: int) -> None:
        self.controller = BiasController(self.run, self.hierarchy, sampling, paths)
        self.coarsest = extend(self.run, self.run.tally(self.hierarchy.base(0), sampling, "coarsest"), paths)
        while not self.controller.can_judge(self.controller.finest_measured):
            self.controller.add_level()
        self.revise(base_gain=1.0)

    def _try_antithetic_points(self, paths: int) -> None:
        """Starts again on antithetic Sobol points, if they are clearly cheaper for the last correction.

        Corrections that are nearly odd in the noise show their bias far sooner on them.
        """
        antithetic = Sobol(antithetic=True)
        own, other = (
            self.controller.tallies[-1],
            self.controller.measure(self.controller.finest_measured, antithetic),
        )
        if _CLEAR_GAIN * self.run.cost_alone(other, CORRECTION) < self.run.cost_alone(own, CORRECTION):
            self._start(antithetic, paths)

    @property
    def cost(self) -> float:
        return _cost([self.coarsest, *self.controller.tallies])

    def forecast_from(self, first: int) -> Forecast:
        """Returns the cheapest forecast whose base is that level."""
        return min(
            forecasts(self.controller, self.coarsest, self._base_gain, first), key=lambda each: each.cost
        )

    def revise(self, base_gain: float) -> None:
        """Updates the forecast, and decides what the next `advance` does.

        `base_gain` is the factor by which a race has made the base cheaper than the pilot's own sampling.
        """
        controller, self._base_gain = self.controller, base_gain
        finest = controller.tallies[-1] if controller.tallies else self.coarsest
        self.run.outputs.revise(finest[FINE if controller.tallies else VALUE].mean)
        require_no_explosion(self.run, self.hierarchy.dynamics, self.coarsest, controller.tallies)
        self.forecast = min(forecasts(controller, self.coarsest, base_gain), key=lambda each: each.cost)

        self._to_double = self._noisy_corrections()[:_DOUBLED_AT_ONCE]
        new_level_cost = 2 * controller.first_paths * finest.cost_per_path
        may_add_level = len(self._to_double) < _DOUBLED_AT_ONCE or new_level_cost < _CHEAP_LEVEL * self.cost
        if controller.finest_measured < self.forecast.finest and may_add_level:
            self._to_double, self.next_cost = [], self.cost + new_level_cost
        elif self._to_double:
            self.next_cost = self.cost + _cost(self._to_double)
        else:
            self.next_cost = math.inf

    def advance(self) -> None:
        """Doubles the samples of the noisy corrections, or else adds a level."""
        for tally in self._to_double:
            double(self.run, tally)
        if not self._to_double:
            self.controller.add_level()
        self.revise(self._base_gain)

    def _noisy_corrections(self) -> list[Tally]:
        """Returns the corrections whose noise obscures the bias, the coarsest first."""
        if self.controller.is_exact:
            return []
        corrections, allowed = self.controller.corrections(), BIAS_SHARE * self.run.tolerances
        # The bias is a correction over 2^p − 1, so an order p below 1 magnifies the noise.
        magnified = corrections.errors / (2 ** np.minimum(self.controller.orders, 1) - 1)
        is_noisy = magnified > np.maximum(_CORRECTION_PRECISION * abs(corrections.means), allowed / 2)
        matters = is_noisy & corrections.is_evidence & (self.controller.orders < math.inf)
        return [self.controller.tallies[k] for k in np.flatnonzero(matters.any(axis=1))]


def first_cost(run: RunContext, dynamics: Dynamics, coarsest: TimeGrid, paths: int) -> float:
    """Returns roughly what a pilot costs until it can judge a bias: twice its finest level."""
    chain = pilot_chain(run, dynamics, coarsest.refined(2**FEWEST_CORRECTIONS))
    return 2 * paths * chain.steps * chain.cost_per_step


def _cost(tallies: Sequence[Tally]) -> float:
    return sum(tally.cost for tally in tallies)


def advance_pilots(pilots: Sequence[Pilot], share: float) -> list[Pilot]:
    """Advances each pilot until it has cost that share of the cheapest forecast, or less if it trails.

    Returns them in the order of their forecasts. One that fails is dropped while another is left.
    """
    running = list(pilots)
    while True:
        running.sort(key=lambda pilot: pilot.forecast.cost)
        cheapest = running[0].forecast.cost
        if not cheapest:
            return running
        weighted_costs = [
            pilot.next_cost / max(cheapest / pilot.forecast.cost, _LEAST_ALLOWANCE) for pilot in running
        ]
        if min(weighted_costs) > share * min(cheapest, LONGEST_PILOTED_RUN):
            return running
        pilot = running[weighted_costs.index(min(weighted_costs))]
        try:
            pilot.advance()
        except RunError:
            running.remove(pilot)
            if not running:
                raise
        pilot.run.report()
