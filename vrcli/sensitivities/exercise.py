"""With `exercise`, each path keeps the date at which a policy stops it, and its cash flow is differentiated.

At the optimal policy, moving the dates changes the value only to second order (the envelope theorem).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.schemes import Noise
from vrcli.schemes.laws import RESIDUAL
from vrcli.sensitivities.pathwise import Pathwise
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ONE, ZERO, internal

_STOPS, _HAS_STOPPED, _CASH_FLOW = internal("stops"), internal("has_stopped"), internal("exercised_for")


class StoppingRule(Protocol):
    def __call__(self, chain: Chain, noise: Sequence[Array]) -> Array:
        """Returns a (step, 1, path) tile that is 1 where the rule stops at a step's start, or else 0."""


@derived
def with_given_stops(dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics whose value is that at the first step which a further row of noise marks."""
    stops_now = fn.where(_HAS_STOPPED, ZERO, _STOPS)
    carried = {
        _HAS_STOPPED: (ZERO, fn.where(_STOPS, ONE, _HAS_STOPPED)),
        _CASH_FLOW: (ZERO, fn.where(stops_now, dynamics.value, _CASH_FLOW)),
    }
    return replace(
        dynamics.carrying(carried),
        noise=(*dynamics.noise, Noise(RESIDUAL, (_STOPS,))),
        values=(fn.where(_HAS_STOPPED, _CASH_FLOW, dynamics.value),),
    )


@dataclass(frozen=True, eq=False)
class RecordedStops:
    """This samples what `with_given_stops` does, from whole paths. It holds where jumps split the steps."""

    chain: Chain

    @property
    def floats_per_path(self) -> int:
        return self.chain.floats_per_path

    def at(self, problem: Problem) -> "RecordedStops":
        return RecordedStops(self.chain.at(problem))

    def __call__(self, noise: Sequence[Array]) -> Array:
        own = list(noise)
        stops = own.pop(len(self.chain.dynamics.noise))
        dates = np.where(stops.any(axis=0), stops.argmax(axis=0), self.chain.steps)
        values = self.chain.value(self.chain.record(own), at=slice(None))
        cash_flows: Array = np.take_along_axis(values, dates[None], axis=0)[0]
        return cash_flows


@dataclass(frozen=True, eq=False)
class Exercised:
    """The rule decides on the paths of `chain`, and `stopped` differentiates them with those stops given."""

    rule: StoppingRule
    chain: Chain
    stopped: Pathwise

    @property
    def floats_per_path(self) -> int:
        return self.stopped.floats_per_path + self.chain.steps * len(self.chain.origin)

    @property
    def rows(self) -> int:
        return self.stopped.rows

    def add_to(self, sums: Array, noise: Sequence[Array], weights: Array) -> None:
        # The stops are one more group of each step's noise, so they precede those drawn once for a path.
        by_step, stops = len(self.chain.dynamics.noise), self.rule(self.chain, noise)
        self.stopped.add_to(sums, [*noise[:by_step], stops, *noise[by_step:]], weights)

    def finished(self, sums: Array) -> Array:
        return self.stopped.finished(sums)
