"""A forecast is the cheapest choice of levels that a pilot's measurements allow, with its cost.

Under the optimal allocation a multilevel sum costs (Σ_l √(V_l C_l)/stderr)², for variances V_l and costs C_l
per path. So each level has a root cost √(V_l C_l)/stderr, and these add up.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vrcli.adaptation.bias import BiasController
from vrcli.adaptation.context import BIAS_SHARE, STDERR_SHARE, RunContext
from vrcli.adaptation.diagnostics import falling_rate
from vrcli.adaptation.extrapolation import level_weights
from vrcli.adaptation.growth import Term
from vrcli.adaptation.hierarchy import CORRECTION, FINE, GridHierarchy
from vrcli.adaptation.multilevel import depths_for
from vrcli.kernels import Array
from vrcli.simulation.chain import Chain
from vrcli.simulation.tally import Tally

# The forecast looks this many levels beyond the pilot's, which is past the limit on steps.
_FURTHEST_FORECAST = 30
# The root costs of further corrections fall as 2^(−rate·level), with the measured rate kept in this range:
# −½ where the variance does not fall at all, and 1 at a strong order of 3/2.
_SLOWEST_RATE, _FASTEST_RATE = -0.5, 1.0
# A correction also steps its coarse grid, which adds about 30% to the cost of the fine path, since the random
# numbers are shared. The antithetic twin makes it about twice the cost.
_COUPLED_COST, _ANTITHETIC_COST = 1.3, 2.0

LONGEST_PILOTED_RUN = 2e11
"""Pilots and races spend shares of a run's forecast cost, and take it to be this many operations at most.

They then end within a few seconds whatever ε is.
"""


@dataclass(frozen=True)
class Forecast:
    """The sum runs from the base level `first` to the level `finest`."""

    first: int
    finest: int
    base_root_cost: float
    corrections_root_cost: float

    @property
    def cost(self) -> float:
        return (self.base_root_cost + self.corrections_root_cost) ** 2


def forecasts(
    controller: BiasController[GridHierarchy], coarsest: Tally, base_gain: float, first: int | None = None
) -> Iterator[Forecast]:
    """Yields a forecast for the base level `first`, or for every one, at each depth of extrapolation.

    `coarsest` samples level 0. `base_gain` is the factor by which a race has made the base cheaper than the
    pilot's own sampling. The arrays `bases` and `corrections` hold root costs by level.
    """
    run, hierarchy = controller.run, controller.hierarchy
    bases = _root_costs(run, [Term(coarsest), *(Term(tally, FINE) for tally in controller.tallies)])
    bases[1:] /= math.sqrt(_ANTITHETIC_COST if hierarchy.antithetic else _COUPLED_COST)
    bases = np.minimum(bases, _on_random_paths(controller, coarsest)) / math.sqrt(base_gain)
    if controller.is_exact:
        yield Forecast(first=0, finest=0, base_root_cost=float(bases[0]), corrections_root_cost=0.0)
        return
    corrections = np.append(0.0, _root_costs(run, [Term(tally, CORRECTION) for tally in controller.tallies]))
    rate = np.clip(np.nan_to_num(falling_rate(corrections, 2)), _SLOWEST_RATE, _FASTEST_RATE)
    beyond = np.arange(1, _FURTHEST_FORECAST + 1)
    corrections = np.append(corrections, corrections[-1] * 2 ** (-rate * beyond))
    # A finer base has the same variance, and twice the cost for each level.
    bases = np.append(bases, bases[-1] * 2 ** (beyond / 2))
    # A level that has yet to be sampled costs its first paths, however small its variance is.
    first_sample = (
        controller.first_paths * hierarchy.steps(controller.finest_measured) * _cost_per_step(coarsest)
    )
    for costs in (bases, corrections):
        costs[-len(beyond) :] = np.maximum(costs[-len(beyond) :], np.sqrt(first_sample * 2.0**beyond))
    for depth in depths_for(hierarchy):
        needed = min(_finest_needed(controller, depth), len(bases) - 1)
        for base in range(needed - depth + 1) if first is None else [first]:
            finest = max(needed, base + depth)
            _, *weights = _weights(finest - base + 1, depth, hierarchy.dynamics.weak_order)
            root_cost = float(corrections[base + 1 : finest + 1] @ weights)
            yield Forecast(base, finest, float(bases[base]), root_cost)


def _on_random_paths(controller: BiasController[GridHierarchy], coarsest: Tally) -> Array:
    """Returns each base's root cost on random paths, which are cheaper where Sobol points gain nothing."""
    run, hierarchy = controller.run, controller.hierarchy
    if controller.sampling.antithetic:
        return np.full(controller.finest_measured + 1, math.inf)
    variances = [
        run.read(coarsest).sample_variance,
        *(run.read(t, FINE).sample_variance for t in controller.tallies),
    ]
    paths = (variances / (STDERR_SHARE * run.tolerances) ** 2).max(axis=1)
    steps = [hierarchy.steps(level) for level in range(len(paths))]
    roots: Array = np.sqrt(paths * steps * _cost_per_step(coarsest))
    return roots


def _cost_per_step(tally: Tally) -> float:
    assert isinstance(tally.sampler, Chain)
    return tally.sampler.cost_per_step


@functools.cache
def _weights(levels: int, depth: int, weak_order: float) -> Array:
    return level_weights(levels, depth, 2, weak_order)


def _root_costs(run: RunContext, terms: Sequence[Term]) -> Array:
    """Returns √(V·C)/stderr of each term, for the output that is hardest to pin down."""
    return np.sqrt([run.cost_alone(term.tally, term.quantity) for term in terms])


def _finest_needed(controller: BiasController[GridHierarchy], depth: int) -> int:
    """Returns the coarsest level whose bias is within its share of ε, be it measured or forecast."""
    target, level = BIAS_SHARE * controller.run.tolerances, controller.finest_measured
    further = float(controller.weak_error(level, depth).refinements_until(target).max())
    if further > 0:
        return level + math.ceil(further)
    while controller.can_judge(level - 1) and (controller.weak_error(level - 1, depth).bias <= target).all():
        level -= 1
    return level
