"""A race compares unbiased ways to sample one mean, by the cost at which each would reach ε.

That cost is variance × cost per path/ε², for the output that is hardest to pin down.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.growth import extend
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally

Choice = TypeVar("Choice")

# Sobol points gain on the others as the sample grows past the trial's, so they win unless they trail by this.
_SOBOL_HEAD_START = 1.5
# Entrants within this factor of the best run on. The variance of 32 scramblings is known to ±25%, and rates
# of convergence differ enough to make up the rest over a few doublings.
_CLOSE = 8
# Each further round multiplies their samples by this.
_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Entrant(Generic[Choice]):
    """`choice` is whatever the caller needs to know about the entrant if it wins."""

    name: str
    tally: Tally
    choice: Choice


class Race(Generic[Choice]):
    """Each entrant starts with `paths` paths, on random numbers that the answer never uses."""

    def __init__(self, run: RunContext, paths: int) -> None:
        self.run, self.paths = run, paths
        self.entrants: list[Entrant[Choice]] = []

    def enter(self, name: str, sampler: Sampler, sampling: Sampling, choice: Choice) -> Entrant[Choice]:
        tally = extend(self.run, self.run.tally(sampler, sampling, "race", name), self.paths)
        self.entrants.append(Entrant(name, tally, choice))
        return self.entrants[-1]

    def forecast(self, entrant: Entrant[Choice]) -> float:
        """Returns the entrant's cost at ε. One that has seen no variance has seen too little, and gets ∞."""
        cost = self.run.cost_alone(entrant.tally)
        return cost if cost > 0 else math.inf

    def _rank(self, entrant: Entrant[Choice]) -> float:
        if entrant.tally.sampling.is_low_discrepancy:
            return self.forecast(entrant) / _SOBOL_HEAD_START
        return self.forecast(entrant)

    @property
    def best(self) -> Entrant[Choice]:
        return min(self.entrants, key=self._rank)

    def lengthen(self, affords: Callable[[float], bool], fewest: int) -> None:
        """Runs the leaders on while there are `fewest` of them and two more rounds would be affordable.

        Sobol points are best judged near the size at which they will run.
        """
        while True:
            bound = _CLOSE * self._rank(self.best)
            close = [entrant.tally for entrant in self.entrants if self._rank(entrant) < bound]
            if len(close) < fewest or not affords(_GROWTH**2 * sum(tally.cost for tally in close)):
                return
            for tally in close:
                extend(self.run, tally, _GROWTH * tally.paths)
