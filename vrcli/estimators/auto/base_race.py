"""On the base grid, variants of Sobol points, antithetic pairs and a fitted control variate race.

An entrant is tried only if its trial costs a small share of what the base is still forecast to cost.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from vrcli.adaptation.race import Entrant, Race
from vrcli.estimators.auto import explanation
from vrcli.estimators.auto.control_variate import fitted_control_variate
from vrcli.estimators.auto.forecast import LONGEST_PILOTED_RUN
from vrcli.estimators.auto.pilot import Pilot
from vrcli.estimators.run import Run
from vrcli.simulation.rotation import gradient_rotation, probing_paths, rotated_coordinates
from vrcli.simulation.sampling import SAMPLINGS, Sampling, Sobol

Settings = dict[str, Any]

# One trial may cost this share of what the run would save if the base were free.
_TRIAL_SHARE = 0.15
# All the trials together may cost this share.
_RACE_SHARE = 0.25
# Setting a trial up takes about a millisecond of Python, or as long as this many counted operations.
_TRIAL_OVERHEAD = 1e7
# Random paths enter the race if the Sobol trial puts them within this factor, which allows for its noise.
_NEAR = 2


class BaseRace:
    """A base race finds the cheapest way to sample the level that the pilot forecasts as the best base."""

    def __init__(self, run: Run, pilot: Pilot) -> None:
        self.run, self.pilot, self.level = run, pilot, pilot.forecast.first
        self.chain = pilot.hierarchy.chain(self.level)
        self._corrections_root_cost = pilot.forecast.corrections_root_cost
        self._race: Race[Settings] = Race(run, pilot.controller.first_paths)
        self._may_fit = True

    def hold(self, required: Sampling | None) -> None:
        """Runs the whole race, or only among variants of the sampling that the user has required."""
        self._enter(required or self.pilot.controller.sampling)
        if (
            required is None
            and self.best.tally.sampling.is_low_discrepancy
            and self._sobol_gains_little()
            and self._affords(self._plain_cost * self._race.paths)
        ):
            self._enter(SAMPLINGS["random"])
        if required is None or required.is_low_discrepancy:
            self._try_rotation()
            self._try_variance_scaling()
        if required is None and self._affords(self.best.tally.cost):
            leader = self.best.tally.sampling
            self._enter(replace(leader, antithetic=not leader.antithetic))
            if leader.is_low_discrepancy and self._sobol_gains_little():
                self._enter(SAMPLINGS["antithetic"])
        self._race.lengthen(self._affords, fewest=1)
        self._report()
        self._try_control_variate([required] if required else [self.best.tally.sampling, SAMPLINGS["random"]])
        self._race.lengthen(self._affords, fewest=2)
        self._report()

    def _report(self) -> None:
        if (base := self._race.forecast(self.best)) < math.inf:
            self.run.report((math.sqrt(base) + self._corrections_root_cost) ** 2, is_rough=True)

    def moved(self, required: Sampling | None) -> "BaseRace":
        """Returns the race on the pilot's new base. A control variate that has lost is not fitted again."""
        race = BaseRace(self.run.phase("again"), self.pilot)
        race._may_fit = bool(self.best.choice) or not any(entrant.choice for entrant in self._race.entrants)
        race.hold(required)
        return race

    @property
    def best(self) -> Entrant[Settings]:
        """The leader. Its `choice` holds the settings of its control variate, if it has one."""
        return self._race.best

    @property
    def gain(self) -> float:
        """The factor by which the leader is cheaper than the pilot's own sampling."""
        first, best = self._race.forecast(self._race.entrants[0]), self._race.forecast(self.best)
        return first / best if max(first, best) < math.inf else 1.0

    def verdict(self) -> list[str]:
        """Returns the sentences that tell the user how the race ended."""
        return explanation.of_race(self._race, self.chain)

    @property
    def _budget(self) -> float:
        """The counted operations that the next trial may take."""
        base, corrections = math.sqrt(self._race.forecast(self.best)), self._corrections_root_cost
        saving = (base + corrections) ** 2 - corrections**2 if base < math.inf else 0.0
        saving = min(saving, LONGEST_PILOTED_RUN)
        spent = sum(entrant.tally.cost for entrant in self._race.entrants)
        return min(_TRIAL_SHARE * saving, _RACE_SHARE * saving - spent)

    def _affords(self, cost: float) -> bool:
        return cost + _TRIAL_OVERHEAD < self._budget

    @property
    def _plain_cost(self) -> float:
        return self.chain.steps * self.chain.cost_per_step

    def _sobol_gains_little(self) -> bool:
        """Returns whether random paths, which are cheaper to draw, may rival the leader in some output."""
        tally = self.best.tally
        mean = self.run.read(tally)
        return bool(
            (mean.sample_variance * self._plain_cost < _NEAR * mean.variance * tally.cost_per_path).any()
        )

    def _enter(self, sampling: Sampling) -> None:
        self._race.enter(sampling.description, self.chain, sampling, {})

    def _try_rotation(self) -> None:
        """Enters Sobol points whose first coordinates are rotated toward the value's gradient."""
        chain, leader = self.chain, self.best.tally
        if not chain.dynamics.scheme.law.is_gaussian or rotated_coordinates(chain.layout) < 2:
            return
        if not self._affords(probing_paths(chain.layout) * leader.cost_per_path + leader.cost):
            return
        # The rotation serves the output that is hardest to pin down.
        hardest = int(np.argmax(self.run.read(leader).variance / self.run.tolerances**2))
        jacobian = self.run.outputs.jacobian
        weights = (np.eye(len(chain.dynamics.values)) if jacobian is None else jacobian)[hardest]
        stream = self.run.stream.child("gradient")
        if rotation := gradient_rotation(chain, stream, chain.dynamics.has_jump, weights):
            self._enter(Sobol(leader.sampling.antithetic, rotation))

    def _try_variance_scaling(self) -> None:
        """Enters every Sobol entrant again with its variance scaled.

        The leader alone would not do, since noise from the tails can hide what a rotation gains.
        """
        for tally in [entrant.tally for entrant in reversed(self._race.entrants)]:
            if isinstance(tally.sampling, Sobol) and self._affords(tally.cost):
                self._enter(replace(tally.sampling, variance_scaled=True))

    def _try_control_variate(self, samplings: list[Sampling]) -> None:
        # The fit is a function of the model's state, which no longer gives a smoothed value.
        if not self._may_fit or self.chain.dynamics.smoothing:
            return
        if fitted := fitted_control_variate(self.run, self.pilot.hierarchy, self.level, self._budget):
            for sampling in samplings:
                name = f"a fitted control variate on {sampling.description}"
                self._race.enter(name, fitted.sampler, sampling, fitted.settings)
