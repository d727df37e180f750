"""A value is rare if a handful of a pilot's paths, or none of them, carry all that it varies by."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vrcli.adaptation.context import FEWEST_PATHS, CoarsePilot, RunContext
from vrcli.adaptation.far_grid import FAR_STEPS, far_factor
from vrcli.adaptation.pilots import pilot_chain, stable_grid
from vrcli.kernels import Array
from vrcli.rare.parts import RarePart, rare_part
from vrcli.rare.routes import MOST_ROUTES, Route, routes_from, routes_to_part, sides_of_switches
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED
from vrcli.schemes.laws import GAUSSIAN
from vrcli.schemes.stiffness import stiffness
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.randomness import random_values
from vrcli.simulation.sampler import tile_width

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
# Where it is watched in between, it needs this many, or the bridge makes the last of the climb. On a maximum
# over 20 times of decay, that cut the cost of splitting fourfold.
_WATCHED_STEPS_PER_DECAY = 8
MOST_SEARCH_STEPS = 512
# Only the jumps that are drawn with the path can be searched and shifted. They get this many variables.
_JUMP_VARIABLES = 48


@dataclass(frozen=True, eq=False)
class RareEvent:
    """`usual` is the median of each expectation's value, and `is_rare` marks those that seldom leave it.

    `chain` is on `grid`, which is fine enough to search on. `is_ordinary` marks the values that vary on many
    paths. A value with one of the `parts` is both: `chain` gives that part alone, and `whole` all of it.
    """

    chain: Chain
    grid: TimeGrid
    usual: Array
    is_rare: NDArray[np.bool_]
    is_ordinary: NDArray[np.bool_]
    routes: tuple[Route, ...]
    whole: Dynamics
    parts: dict[int, RarePart]

    @property
    def has_events(self) -> bool:
        return bool(self.chain.problem.model.own_events)

    def deviations(self, values: Array) -> Array:
        """Returns how far each rare value is from its usual one, by path."""
        deviations: Array = abs(values[self.is_rare] - self.usual[self.is_rare, None])
        return deviations

    def with_rest(self, samples: Array) -> Array:
        """Returns samples on the scale of the whole values, from (row, path) samples of the chain's."""
        whole = samples.copy()
        for row, part in self.parts.items():
            whole[row] += np.resize(part.rest, samples.shape[1])
        return whole


class _Pilot(NamedTuple):
    """These are what a sample shows of each value. `is_rare` includes those that have a rare part."""

    usual: Array
    is_rare: NDArray[np.bool_]
    is_ordinary: NDArray[np.bool_]
    parts: dict[int, RarePart]


def rare_event(run: RunContext, dynamics: Dynamics, refinement: int) -> RareEvent | None:
    """Returns what is rare about the problem, or None if plain sampling sees enough of every value.

    Only a value with a threshold can be rare. The coarsest stable grid is refined by this factor.
    """
    model = run.problem.model
    has_threshold = np.array([not model.is_smooth(each) for each in model.expectations])
    is_random = random_values(run.problem, dynamics)
    if run.problem.is_open_ended or not (has_threshold & is_random).any():
        return None
    stable = stable_grid(run, dynamics).refined(refinement)

    def look(chain: Chain, paths: int) -> _Pilot:
        return _pilot(run, chain, paths, may_be_rare=is_random & has_threshold)

    with np.errstate(all="ignore"):
        coarse = pilot_chain(run, dynamics, stable)
        if not all(look(coarse, paths).is_rare.any() for paths in (_FIRST_PATHS, FEWEST_PATHS)):
            return None
        # On a coarse grid, a path that explodes can pass for an event.
        grid = _search_grid(run, dynamics, stable)
        if jumps := dynamics.jumps:
            leading = max(_JUMP_VARIABLES // jumps.variables, 1)
            dynamics = replace(dynamics, jumps=replace(jumps, leading=leading))
        chain = Chain(run.problem, dynamics, grid.times)
        usual, is_rare, is_ordinary, parts = look(chain, FEWEST_PATHS)
    if not is_rare.any():
        return None
    if not dynamics.is_exact and grid.is_as_fine_as(run.trusted_steps) and grid.steps < FAR_STEPS:
        # A threshold that the grid steps over is no rare event, and would be searched for in vain.
        with np.errstate(all="ignore"):
            far = look(replace(chain, times=grid.refined(far_factor(grid.steps)).times), _FIRST_PATHS)
        differs = ~far.is_rare | (abs(far.usual - usual) > run.tolerances.max())
        if (differs & is_rare & ~is_ordinary).any():
            raise CoarsePilot(grid.resolution)
    routes: list[Route] = []
    for row in np.flatnonzero(is_rare).tolist():
        each = model.expectations[row]
        if row in parts:
            routes += routes_to_part(model, parts[row].expr, parts[row].switches)
        else:
            routes += routes_from(model, each, not usual[row]) or sides_of_switches(model, each)
    distinct = tuple(dict.fromkeys(routes))
    if len(distinct) > MOST_ROUTES:
        run.warn(
            f"the rare event can happen in {len(distinct):,} ways, and only the first {MOST_ROUTES} are "
            "searched, so the answer may miss a part of it"
        )
    if parts:
        values = tuple(parts[row].expr if row in parts else x for row, x in enumerate(dynamics.values))
        chain = replace(chain, dynamics=replace(dynamics, values=values))
    return RareEvent(chain, grid, usual, is_rare, is_ordinary, distinct[:MOST_ROUTES], dynamics, parts)


def effective_paths(weights: Array) -> Array:
    """Returns Kish's effective sample size (Σw)²/Σw² along the last axis, or 0 where every weight is 0."""
    largest = weights.max(axis=-1, keepdims=True)
    scaled = weights / np.where(largest > 0, largest, 1.0)
    effective: Array = scaled.sum(axis=-1) ** 2 / np.maximum(np.vecdot(scaled, scaled), 1.0)
    return effective


def _pilot(run: RunContext, chain: Chain, paths: int, may_be_rare: NDArray[np.bool_]) -> _Pilot:
    stream, width = run.stream.child("rarity"), min(tile_width(chain.floats_per_path), paths)
    noises = (chain.draw(stream, first, width) for first in range(0, paths, width))
    tiles = [chain.advance(chain.start(width, noise), noise) for noise in noises]
    ends, values = np.hstack(tiles), np.hstack([chain.value(tile) for tile in tiles])
    usual = np.median(values, axis=1)
    effective = effective_paths(abs(values - usual[:, None]))
    may_be_rare = may_be_rare & np.isfinite(values).all()
    is_rare = may_be_rare & (effective < _HANDFUL)
    pilot = _Pilot(usual, is_rare, is_ordinary=~is_rare & (effective > 0), parts={})
    for row in np.flatnonzero(may_be_rare & (effective > 0)).tolist():
        if part := rare_part(chain, chain.dynamics.values[row], ends, _HANDFUL, stream.child("switches")):
            pilot.parts[row], pilot.usual[row] = part, 0.0
            pilot.is_rare[row] = pilot.is_ordinary[row] = True
    return pilot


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
    if_tabulated = _WATCHED_STEPS_PER_DECAY if is_watched else _TABULATED_STEPS_PER_DECAY
    per_decay = if_tabulated if dynamics.step.table else _STEPS_PER_DECAY
    steps = max(fewest, run.trusted_steps, per_decay * stiffness(problem, problem.model.drift))
    steps = min(steps, MOST_SEARCH_STEPS)
    halvings = math.ceil(math.log2(steps * stable.longest_step / problem.horizon) - 1e-9)
    return stable.refined(2 ** max(halvings, 0))
