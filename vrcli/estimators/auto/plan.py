"""From a pilot's levels, the cheapest ones whose bias is within its share of ε."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vrcli.estimators.bias import UNMEASURED
from vrcli.estimators.extrapolation import level_weights
from vrcli.estimators.multilevel.diagnostics import falling_rate
from vrcli.estimators.multilevel.levels import Levels
from vrcli.estimators.run import BIAS_SHARE, STDERR_SHARE, Run
from vrcli.kernels import Array
from vrcli.simulation.sampling import Sampling

DEPTHS = (0, 1)
"""Deeper extrapolation leans on an expansion of the bias that a pilot cannot confirm."""

_FURTHEST_FORECAST = 30


@dataclass(frozen=True)
class Plan:
    """The base and the finest level, numbered as in the pilot.

    `base` and `corrections` are √cost: the whole run costs the square of their sum.
    """

    pilot: Levels
    first: int
    finest: int
    base: float
    corrections: float

    @property
    def cost(self) -> float:
        return (self.base + self.corrections) ** 2

    @property
    def steps(self) -> int:
        return self.pilot.steps(self.first)

    def levels(self, run: Run, sampling: Sampling) -> Levels:
        changes = self.pilot.changes() + [UNMEASURED] * self.first
        return replace(
            self.pilot,
            run=run,
            coarsest=self.steps,
            sampling=sampling,
            tallies=[],
            earlier=changes[: self.first],
            alongside=changes[self.first :],
        )


def cheapest_plan(pilot: Levels, base_gain: float, first: int | None = None) -> Plan:
    """With a base whose variance × cost is `base_gain` times under the pilot's. `first` fixes its grid."""
    if pilot.dynamics.weak_order == math.inf:
        return Plan(pilot, 0, 0, float(_root_costs(pilot, 0)[0]) / math.sqrt(base_gain), 0.0)
    return min(_plans(pilot, base_gain, first), key=lambda plan: plan.cost)


def _root_costs(levels: Levels, quantity: int) -> Array:
    """√(variance × cost)/error of each level's correction (0) or fine value (1)."""
    work = np.array([tally.variance[quantity] * tally.cost_per_path for tally in levels.tallies])
    roots: Array = np.sqrt(work) / (STDERR_SHARE * levels.run.accuracy)
    return roots


def _plans(levels: Levels, base_gain: float, first: int | None) -> Iterator[Plan]:
    """Every base grid, under the levels that each depth of extrapolation needs."""
    corrections, bases = _root_costs(levels, 0), _root_costs(levels, 1)
    # A level's cost includes its coarse grid and any reflection, which a base does without.
    bases[1:] /= math.sqrt(2 if levels.reflected else 1.3)
    beyond = np.arange(1, _FURTHEST_FORECAST + 1)
    growth = 2 ** -min(max(falling_rate(corrections, 2) or 0, -0.5), 1)
    corrections = np.append(corrections, corrections[-1] * growth**beyond)
    bases = np.append(bases, bases[-1] * math.sqrt(2) ** beyond) / math.sqrt(base_gain)
    for depth in DEPTHS:
        finest = min(max(_finest_needed(levels, depth), (first or 0) + depth), len(bases) - 1)
        weighted = corrections[: finest + 1] * level_weights(finest + 1, depth, 2, levels.dynamics.weak_order)
        for k in range(finest - depth + 1) if first is None else [first]:
            yield Plan(levels, k, finest, float(bases[k]), float(weighted[k + 1 :].sum()))


def _finest_needed(levels: Levels, depth: int) -> int:
    target, last = BIAS_SHARE * levels.run.accuracy, len(levels.tallies) - 1
    if (further := levels.decay(depth).refinements_until(target)) > 0:
        return last + math.ceil(further)
    while levels.is_deep_enough_to_judge(last - 1) and levels.decay(depth, last - 1).bias <= target:
        last -= 1
    return last
