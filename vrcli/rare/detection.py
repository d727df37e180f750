"""A value is rare if a handful of a pilot's paths, or none of them, carry all that it varies by."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from vrcli.adaptation.context import FEWEST_PATHS, RunContext
from vrcli.adaptation.pilots import pilot_chain, stable_grid
from vrcli.kernels import Array
from vrcli.rare.routes import MOST_ROUTES, Route, routes_from, sides_of_switches
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED
from vrcli.schemes.laws import GAUSSIAN
from vrcli.schemes.stiffness import stiffness
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import tile_width
from vrcli.symbolic.algebra import depends

# A value is rare if it rests on fewer effective paths than this, (Σ|d|)²/Σd² for deviations d from its
# median. For an indicator they are the paths that hit, so among FEWEST_PATHS this is a probability of 0.4%.
_HANDFUL = 8
# The pilot starts with this many paths, which settle the matter for most problems.
_FIRST_PATHS = 256
# A search needs this many steps to see the shape of an excursion, and the second number where a running
# extremum must be reached by the increments and not inside one step.
_SEARCH_STEPS, _SEARCH_STEPS_FOR_EXTREMA = 16, 64
# It also takes this many steps in the drift's fastest time of decay. An exact transition needs the second
# number, as only over a short step does it follow the increment.
_STEPS_PER_DECAY, _TABULATED_STEPS_PER_DECAY = 0.5, 2
_MOST_SEARCH_STEPS = 512
# Only the jumps that are drawn with the path can be searched and shifted. They get this many variables.
_JUMP_VARIABLES = 48


@dataclass(frozen=True, eq=False)
class RareEvent:
    """`usual` is the median of each expectation's value, and `is_rare` marks those that seldom leave it.

    `chain` is on `grid`, which is fine enough to search on. `is_ordinary` marks the values that vary on many
    paths.
    """

    chain: Chain
    grid: TimeGrid
    usual: Array
    is_rare: NDArray[np.bool_]
    is_ordinary: NDArray[np.bool_]
    routes: tuple[Route, ...]

    @property
    def has_events(self) -> bool:
        return bool(self.chain.problem.model.own_events)

    def deviations(self, values: Array) -> Array:
        """Returns how far each rare value is from its usual one, by path."""
        deviations: Array = abs(values[self.is_rare] - self.usual[self.is_rare, None])
        return deviations


def rare_event(run: RunContext, dynamics: Dynamics, refinement: int) -> RareEvent | None:
    """Returns what is rare about the problem, or None if plain sampling sees enough of every value.

    Only a value with a threshold can be rare. The coarsest stable grid is refined by this factor.
    """
    model = run.problem.model
    has_threshold = np.array([not model.is_smooth(each) for each in model.expectations])
    is_random = np.array([depends(value, dynamics.state) for value in dynamics.values])
    if run.problem.is_open_ended or not model.is_random or not (has_threshold & is_random).any():
        return None
    stable = stable_grid(run, dynamics).refined(refinement)

    def look(chain: Chain, paths: int) -> tuple[Array, Array, NDArray[np.bool_]]:
        values = _sampled(run, chain, paths)
        usual = np.median(values, axis=1)
        effective = effective_paths(abs(values - usual[:, None]))
        is_rare = is_random & has_threshold & (effective < _HANDFUL)
        return usual, effective, is_rare & np.isfinite(values).all()

    with np.errstate(all="ignore"):
        coarse = pilot_chain(run, dynamics, stable)
        if not all(look(coarse, paths)[-1].any() for paths in (_FIRST_PATHS, FEWEST_PATHS)):
            return None
        # On a coarse grid, a path that explodes can pass for an event.
        grid = _search_grid(run, dynamics, stable)
        if jumps := dynamics.jumps:
            leading = max(_JUMP_VARIABLES // jumps.variables, 1)
            dynamics = replace(dynamics, jumps=replace(jumps, leading=leading))
        chain = Chain(run.problem, dynamics, grid.times)
        usual, effective, is_rare = look(chain, FEWEST_PATHS)
    if not is_rare.any():
        return None
    routes: list[Route] = []
    for row in np.flatnonzero(is_rare):
        expectation = model.expectations[row]
        routes += routes_from(model, expectation, not usual[row]) or sides_of_switches(model, expectation)
    distinct = tuple(dict.fromkeys(routes))
    if len(distinct) > MOST_ROUTES:
        run.warn(
            f"the rare event can happen in {len(distinct):,} ways, and only the first {MOST_ROUTES} are "
            "searched, so the answer may miss a part of it"
        )
    return RareEvent(chain, grid, usual, is_rare, ~is_rare & (effective > 0), distinct[:MOST_ROUTES])


def effective_paths(weights: Array) -> Array:
    """Returns Kish's effective sample size (Σw)²/Σw² along the last axis, or 0 where every weight is 0."""
    largest = weights.max(axis=-1, keepdims=True)
    scaled = weights / np.where(largest > 0, largest, 1.0)
    effective: Array = scaled.sum(axis=-1) ** 2 / np.maximum(np.vecdot(scaled, scaled), 1.0)
    return effective


def _sampled(run: RunContext, chain: Chain, paths: int) -> Array:
    stream, width = run.stream.child("rarity"), min(tile_width(chain.floats_per_path), paths)
    return np.hstack([chain(chain.draw(stream, first, width)) for first in range(0, paths, width)])


def _search_grid(run: RunContext, dynamics: Dynamics, stable: TimeGrid) -> TimeGrid:
    """Returns the refinement of the stable grid on which the event is searched for.

    Only the increments are shifted, so a step's other noise must be left with little to decide.
    """
    problem = run.problem
    has_other_noise = any(law not in (GAUSSIAN, JUMP_SEED, FIRING_DRAW) for law, _ in dynamics.noise)
    if dynamics.is_exact and not has_other_noise and not dynamics.step.table:
        return stable
    is_watched = problem.model.has_extrema or problem.model.continuous_events
    fewest = _SEARCH_STEPS_FOR_EXTREMA if is_watched else _SEARCH_STEPS
    per_decay = _TABULATED_STEPS_PER_DECAY if dynamics.step.table else _STEPS_PER_DECAY
    steps = min(max(fewest, per_decay * stiffness(problem, problem.model.drift)), _MOST_SEARCH_STEPS)
    halvings = math.ceil(math.log2(steps * stable.longest_step / problem.horizon) - 1e-9)
    return stable.refined(2 ** max(halvings, 0))
