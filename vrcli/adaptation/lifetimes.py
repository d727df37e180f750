"""These pilots find the time scales that events set: how long paths run, and how often they cross a boundary.

Over steps much longer than these scales, all grids give the same wrong answer. So no correction would show
the bias, and the coarsest grid has to resolve them.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import sympy as sp

from vrcli import limits
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.hierarchy import require_reachable
from vrcli.adaptation.infinite_means import require_finite_means
from vrcli.adaptation.noiseless_motion import steps_for_later_stretches, steps_for_rotation
from vrcli.errors import EventError, NonFiniteError
from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.problem.path_state import STOP_TIME, STOPPED, Event, Wall
from vrcli.problem.problem import Lifetime
from vrcli.schemes.stiffness import steps_for_factors, stiffness
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, resolving_times
from vrcli.simulation.jump_steps import StepTooLong
from vrcli.simulation.moment import effects, firings
from vrcli.simulation.survivors import never_stops
from vrcli.symbolic.algebra import depends, evaluate
from vrcli.symbolic.functions import PERIOD_TIME, Symbol

Context = TypeVar("Context", bound=RunContext)

# The scales are needed only to a factor of two, which this many paths give. All runs use the same ones, so
# that `steps` means one grid in every repetition of a study.
_PATHS, _STREAM = 4 * LANES, Stream("lifetimes")
# A window of time is first simulated on this many steps.
_FEWEST_STEPS = 16
# No pilot takes more steps than this.
_MOST_STEPS = 1 << 17
# A window grows or shrinks by this factor.
_WINDOW_FACTOR = 4
# Each longer window gets more steps by this factor, so that it can see a small target.
_STEPS_FACTOR = 2 ** (1 / 3)
# The search for a long enough window ends after these counted operations, which take about a second.
_BUDGET = 1e10
# Noise is drawn for this many steps at a time.
_BLOCK = 1024
# The count of firings has settled if four times the steps raise it by less than this factor. A count that the
# steps limit grows by 4, and that of an event which restarts a diffusion on its boundary by 2.
_SETTLED_GROWTH = 1.4
# So few firings in all say nothing about their growth.
_FEW_FIRINGS = 64
# The thin layer at a wall asks for no more steps than this, as the coefficients hardly vary across it.
_MOST_STEPS_FOR_A_LAYER = 1024
# Nor does a rate that relaxes. A drift that needs more is left to the search for a stable grid.
_MOST_STEPS_FOR_A_RATE = 1024


def with_lifetime(run: Context, dynamics: Dynamics) -> Context:
    """Returns the run with its problem's lifetime, if paths can stop. Those that never do are an error."""
    problem = run.problem
    if problem.lifetime or problem.exercise or STOPPED not in dynamics.state:
        return run
    try:
        lifetime = _lifetime(*_until_all_have_stopped(problem, dynamics), dynamics)
    except NonFiniteError:
        if problem.is_open_ended:
            raise
        return run  # the search for a stable grid deals with it
    problem = problem.with_lifetime(lifetime)
    require_finite_means(problem, dynamics)
    return run.on(problem)


def _until_all_have_stopped(problem: Problem, dynamics: Dynamics) -> tuple[Problem, Array]:
    """Returns the problem on a finite horizon that the pilot's paths do not outlive, and their ends."""
    if not problem.is_open_ended:
        return problem, pilot_ends(problem, dynamics, problem.horizon, _FEWEST_STEPS)
    meter, steps, stopped = Meter(), float(_FEWEST_STEPS), dynamics.state.index(STOPPED)
    window = replace(problem, is_open_ended=False)
    ends = pilot_ends(window, dynamics, window.horizon, steps)
    while not ends[stopped].all():
        for_drift = max(stiffness(window, window.model.drift), steps_for_rotation(window))
        needed = max(len(resolving_times(window)), for_drift) * _WINDOW_FACTOR
        if needed > _MOST_STEPS or meter.cost > _BUDGET or window.horizon > limits.OPEN_HORIZON:
            raise never_stops(window.horizon)
        reached, window, steps = window.horizon, window.stretched(_WINDOW_FACTOR), steps * _STEPS_FACTOR
        try:
            ends = pilot_ends(window, dynamics, window.horizon, steps)
        except (NonFiniteError, StepTooLong):
            raise never_stops(reached) from None
    return window, ends


def _lifetime(problem: Problem, ends: Array, dynamics: Dynamics) -> Lifetime:
    """Shrinks the window until its steps resolve the times at which the paths stop."""
    stopped, stop_time = dynamics.state.index(STOPPED), dynamics.state.index(STOP_TIME)
    window = problem.horizon
    while True:
        times = np.where(ends[stopped] > 0, ends[stop_time], window)
        if not times.any():
            return Lifetime(window, window)
        if times.max() * _WINDOW_FACTOR > window:
            mean, weighted = times.mean(), times @ times / times.sum()
            return Lifetime(*(2.0 ** round(math.log2(time)) for time in (mean, weighted)))
        window = 2 * times.max()
        ends = pilot_ends(problem, dynamics, window, _FEWEST_STEPS)


def pilot_ends(
    problem: Problem, dynamics: Dynamics, window: float, steps: float, paths: int = _PATHS
) -> Array:
    """Returns the pilot's states at the time `window`, from that many steps or as many as it needs."""
    nodes = resolving_times(problem)
    nodes = np.append(nodes[nodes < window], window)
    if problem.model.has_boundaries:
        steps = max(steps, _steps_for_coefficients(problem) * window / problem.horizon)
    while True:
        chain = Chain(problem, dynamics, TimeGrid.through(nodes, min(steps, _MOST_STEPS)).times)
        try:
            return require_finite(_run(chain, paths))
        except NonFiniteError:
            if (steps := steps * _WINDOW_FACTOR) > _MOST_STEPS:
                raise


def _run(chain: Chain, paths: int) -> Array:
    dynamics = chain.dynamics
    state = chain.start(paths, chain.draw(_STREAM, 0, paths, steps=1))
    for first in range(0, chain.steps, _BLOCK):
        noise = chain.draw(_STREAM.child(first), 0, paths, steps=min(_BLOCK, chain.steps - first))
        chain.take_steps(state, noise[: len(dynamics.noise)], first)
        if not np.isfinite(state).all():
            break
        if STOPPED in dynamics.state and state[dynamics.state.index(STOPPED)].all():
            break
    chain.require_no_fault(state)
    return state


def resolving_steps(run: RunContext, dynamics: Dynamics) -> float:
    """Returns the number of equal steps from which on a grid sees the events, the walls and the factors."""
    problem, model, steps = run.problem, run.problem.model, 1.0
    if problem.lifetime and any(event.stops and event.schedule is None for event in model.events):
        steps = max(steps, problem.horizon / problem.lifetime.weighted_mean)
    if model.has_boundaries:
        steps = max(steps, _steps_for_coefficients(problem))
    elif depends(sp.Tuple(*model.running), model.states):
        steps = max(steps, steps_for_rotation(problem))
    if dynamics.jumps and dynamics.scheme.weak_order < math.inf and dynamics.jumps.weak_order < math.inf:
        # A step that is longer than the relaxation time overshoots, and can make a rate negative.
        steps = max(steps, min(stiffness(problem, model.drift), _MOST_STEPS_FOR_A_RATE))
    steps = max(steps, steps_for_later_stretches(problem))
    if steps > _MOST_STEPS:
        run.warn(
            f"paths stop, turn or cross their domain within 1/{steps:.3g} of the horizon, which the grids "
            "may not resolve, so the bias may be larger than estimated; shorten the horizon, or make it `inf`"
        )
    steps = max(min(steps, _MOST_STEPS), steps_for_factors(problem, dynamics.step))
    require_reachable(steps)
    return _steps_for_firings(problem, dynamics, steps)


def _steps_for_coefficients(problem: Problem) -> float:
    """Returns the steps that resolve the drift's relaxation and rotation, and every wall.

    Over a step in which the drift relaxes, a Brownian bridge would reach every boundary.
    """
    model = problem.model
    for_walls = (_steps_for_wall(problem, wall) for wall in model.walls)
    return max(stiffness(problem, model.drift), steps_for_rotation(problem), *for_walls)


def _steps_for_wall(problem: Problem, wall: Wall) -> float:
    """Returns the steps over the horizon that a reflecting wall needs.

    A step must reach only one of two walls. If the noise varies, a step must also be shorter than the time
    σ²/b² for which a path stays away from a wall that the drift b presses it against.
    """
    model, level = problem.model, evaluate(wall.level, problem.start)
    point = problem.start | {wall.state: level, PERIOD_TIME: 0.0}
    loadings = model.loadings(wall.state)
    variance = model.covariation(loadings, loadings)
    drift = model.drift[model.states.index(wall.state)]
    rates = [0.0]
    if depends(variance, model.states) and (at_wall := evaluate(variance, point)) > 0:
        pressure = max(wall.side * evaluate(drift, point), 0.0)
        rates.append(min(pressure**2 / at_wall, _MOST_STEPS_FOR_A_LAYER / problem.horizon))
    for other in model.walls:
        if other.state == wall.state and (half := (evaluate(other.level, point) - level) / 2):
            point[wall.state] = level + half
            rates.append(evaluate(variance, point) / half**2)
    return float(np.nanmax(rates)) * problem.horizon


def _steps_for_firings(problem: Problem, dynamics: Dynamics, steps: float) -> float:
    """Returns the steps from which on the count of firings no longer grows.

    One step finds only a few crossings, so a coarser grid misses some. A ball that comes to rest has
    infinitely many, and it is enough that what they pay and change in all no longer grows.
    """
    events = [event for event in problem.model.continuous_events if firings(event) in dynamics.state]
    if not events:
        return steps

    def totals(steps: float) -> dict[Symbol, float]:
        ends = pilot_ends(problem, dynamics, problem.horizon, steps)
        return dict(zip(dynamics.state, ends.sum(axis=1), strict=True))

    def is_growing(event: Event) -> bool:
        count, sizes = firings(event), [x for x in effects(event) if x in finer]
        grows = [finer[x] > _SETTLED_GROWTH * coarser[x] for x in (count, *sizes)]
        return finer[count] > _FEW_FIRINGS and grows[0] and (not sizes or any(grows[1:]))

    finer = totals(steps)
    while True:
        coarser, finer = finer, totals(4 * steps)
        if not (event := next(filter(is_growing, events), None)):
            return steps
        steps *= 4
        if 4 * steps > _MOST_STEPS:
            raise EventError(
                f"the event fires without end: {finer[firings(event)] / _PATHS:,.0f} times on a path of "
                f"{steps:,.0f} steps, and more often on every finer grid",
                "Make its `set` move the state well away from the boundary, or stop the path once its "
                "bounces are small. For a wall, use sde.reflect.",
                ("events", event.number - 1, "when"),
            )
