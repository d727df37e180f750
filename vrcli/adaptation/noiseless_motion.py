"""Noise shows a grid every part of a function sooner or later. Motion without noise does not.

A rotation can be at the same phase on every node of several grids, and a noiseless state can pass through a
pulse between two nodes. Those grids agree with each other, so the coarsest has to resolve the motion.
"""

import numpy as np
import sympy as sp

from vrcli import limits
from vrcli.adaptation.context import RunContext
from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import TIME, Model, Problem
from vrcli.problem.clocks import clocks, noiseless_states
from vrcli.problem.timeline import BESIDE, timeline_of
from vrcli.schemes.stiffness import jacobian_at
from vrcli.simulation.chain import Chain
from vrcli.simulation.grid import TimeGrid
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative, substitute_all
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.pointwise import Point

# A pulse asks for no more steps than this, and draws a warning if it needs them.
_MOST_STEPS = 1 << 14
# A window is short if it is crossed within this share of the horizon, as for those that move with the state.
_SHORT_WINDOW = 1 / 64
# The pilot's range of a state is widened by this share at each end, for the peaks between its nodes.
_MARGIN = 0.05
# With `horizon: inf`, functions of time are followed for this many stretches. A stretch is about a lifetime,
# so an exponential tail leaves 1e-7 of the paths.
_STRETCHES = 16


def steps_for_rotation(problem: Problem) -> float:
    """Returns the angle in radians by which the drift, linearised at the start, turns over the horizon.

    A mode that decays faster than it turns does not count.
    """
    model = problem.model
    if len(model.states) < 2:
        return 0.0
    gradients = [model.gradient(drift) for drift in model.drift]
    jacobian = jacobian_at(problem.start | {TIME: problem.horizon / 2}, gradients)
    modes = np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0.0))
    return float(modes.imag[modes.imag > -modes.real].max(initial=0.0)) * problem.horizon


def steps_for_later_stretches(problem: Problem) -> float:
    """Returns the steps with which the grid of an open-ended problem, repeated, sees the later features."""
    model = problem.model
    if not problem.is_open_ended or not depends(sp.Tuple(*model.followed), [TIME, *clocks(model)]):
        return 0.0
    longer = problem.stretched(_STRETCHES)
    line = longer.timeline
    later = (times[times > problem.horizon] for times in (line.switching_times, line.resolving_times))
    cells = np.concatenate([np.diff(times) for times in later])
    return problem.horizon / float(cells[cells > 2 * BESIDE * longer.horizon].min(initial=np.inf))


@derived
def functions_of_noiseless_states(model: Model) -> dict[Symbol, list[Expr]]:
    """Returns what a grid follows that is nonlinear in each noiseless state. The timeline has the clocks."""
    found = {
        x: [
            expr
            for expr in model.followed
            if contains(expr, fn.DISCONTINUITIES, [x]) or depends(derivative(expr, x), [x])
        ]
        for x in noiseless_states(model)
        if x not in clocks(model)
    }
    return {x: exprs for x, exprs in found.items() if exprs}


def resolving_pulses(run: RunContext, grid: TimeGrid, chain: Chain, path: Array) -> TimeGrid:
    """Returns the grid, refined until no noiseless state crosses a short feature within one step.

    `path` is a pilot's record on the chain. A scheme's error moves the crossing, so all steps are refined.
    """
    problem, model, steps = run.problem, run.problem.model, 0.0
    seen = problem.start | dict(zip(model.markov_state, path.swapaxes(0, 1), strict=False))
    for x, exprs in functions_of_noiseless_states(model).items():
        values = path[:, model.states.index(x)]
        if not 0 < (extent := float(np.ptp(values))) < np.inf:
            continue
        lowest, extent = values.min() - _MARGIN * extent, (1 + 2 * _MARGIN) * extent
        with np.errstate(all="ignore"):
            drift = Point(seen | {TIME: chain.times[: len(path), None]})
            speeds = np.broadcast_to(abs(drift(model.drift[model.states.index(x)])), values.shape)
        line = _along_range(problem, exprs, x, float(lowest), extent)
        # Each feature is crossed at the greatest speed of the pilot's steps that come near it.
        places, pace = (values - lowest) / extent, np.nan_to_num(speeds) * problem.horizon / extent
        window, smooth = (_crossings_in(each, places, pace) for each in line)
        if window * _SHORT_WINDOW > 1 or smooth > _MOST_STEPS:
            run.warn(
                f"{x} passes through a short window or pulse at times that no grid can hold, so the bias may "
                "be larger than estimated. Write it as a function of t, or as events with `when`"
            )
        steps = max(steps, window, smooth)
    steps = min(steps, _MOST_STEPS)
    return grid if grid.is_as_fine_as(steps) else TimeGrid.through(grid.nodes, steps)


def _along_range(problem: Problem, exprs: list[Expr], x: Symbol, low: float, extent: float) -> list[Array]:
    """Returns the switches and the resolving points of the functions of x, as shares of its range."""
    along = {TIME: fn.number(problem.horizon / 2), x: fn.number(low) + fn.number(extent) * TIME}
    states = dict.fromkeys(problem.model.markov_state, 0.0)
    states |= zip(problem.model.states, problem.initial, strict=True)
    try:
        line = timeline_of(substitute_all(exprs, along), problem.scope.values, states, 1.0)
    except ConfigError:  # too many switches to list
        return [np.linspace(0, 1, limits.SWITCHING_TIMES), np.empty(0)]
    return [line.switching_times, line.resolving_times]


def _crossings_in(points: Array, places: Array, pace: Array) -> float:
    """Returns the horizon over the shortest time that a path takes from one of the points to the next."""
    widths = np.diff(points)
    low, high = np.minimum(places[:-1], places[1:]), np.maximum(places[:-1], places[1:])
    if not len(widths):
        return 0.0
    first, last = np.searchsorted(points[1:], low.ravel()), np.searchsorted(points[:-1], high.ravel())
    fastest = np.maximum(pace[:-1], pace[1:]).ravel()
    spans = {*zip(first.tolist(), last.tolist(), strict=True)}
    narrowest = {span: widths[slice(*span)].min(initial=np.inf) for span in spans}
    return float((fastest / [narrowest[span] for span in zip(first, last, strict=True)]).max())
