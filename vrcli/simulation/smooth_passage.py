"""This finds whether and when a step passes through a boundary that has no noise across it.

Whether it does is read from the ends of the step and the turning point between them. The time is the root of
the parabola that leaves the start with its slope, which is exact under a constant force and otherwise wrong
by O(h³). So a path can leave a boundary and come back within one step, as a bouncing ball does.
"""

from dataclasses import replace

import sympy as sp

from vrcli.problem import TIME, Model
from vrcli.problem.path_state import Boundary
from vrcli.simulation.bridge import is_brownian, log_ratio
from vrcli.simulation.moment import Moment, any_of
from vrcli.simulation.motion import Motion, Span
from vrcli.simulation.passage import Passage, Watch
from vrcli.simulation.rounding import rounding_of, size_of
from vrcli.simulation.turning import slope_of, turning_point
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, variables
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr
from vrcli.symbolic.logic import chosen
from vrcli.symbolic.pointwise import ROUNDING

# A path that must be on one side of a boundary is put this far from it, relative to the size of the terms.
_CLEARANCE = fn.number(4 * ROUNDING)


def smooth_passage(motion: Motion, span: Span, watch: Watch) -> Passage:
    """Returns the first passage from before the boundary to past it."""
    (event, boundary), start = watch, span.start
    coordinate, side = boundary.coordinate, boundary.side
    first, last = start.of(coordinate), span.end.of(coordinate)
    target = _beside(boundary, start, side) if boundary.is_strict else start.of(boundary.level)
    is_before, crosses = 1 - is_past(boundary, start), is_past(boundary, span.end)
    if coordinate in motion.step.logarithmic and is_brownian(motion.model, motion.step, coordinate):
        share = fn.absolute(log_ratio(target, first)) / fn.maximum(fn.absolute(log_ratio(last, first)), TINY)
    elif turn := turning_point(coordinate, start, span.end, span.duration):
        turns_past = is_past(boundary, span.end, turn.value)
        if event.repeat:
            is_before = any_of([is_before, crosses * (1 - turns_past)])
        # If the path turns beyond the boundary, the crossing is sought before the turn.
        last, within = chosen(turns_past, turn.value, last), chosen(turns_past, turn.share, ONE)
        crosses = any_of([crosses, turns_past])
        early = span.duration * fn.finite_or_zero(start.of(slope_of(motion.model, coordinate)))
        share = within * _rising_root(side * (first - target), side * within * early, side * (last - target))
        # A path that only touches the boundary does so at its turn.
        touches = 1 - is_past(replace(boundary, is_strict=True), span.end, last)
        share = chosen(touches, within, share)
    else:
        share = fn.absolute(target - first) / fn.maximum(fn.absolute(last - first), TINY)
    reached = start.is_watching(event) * is_before * crosses
    return Passage(coordinate, {watch: reached}, fn.minimum(share, ONE), target)


def _rising_root(first: Expr, slope: Expr, last: Expr) -> Expr:
    """Returns where on [0, 1] the parabola with these ends and this first slope rises through zero."""
    bend = last - first - slope
    root = fn.sqrt(fn.maximum(slope**2 - 4 * bend * first, TINY**2))
    # Of the two forms of the root, this takes the one that does not cancel.
    is_rising = fn.less(ZERO, slope)
    above, below = fn.where(is_rising, -2 * first, root - slope), fn.where(is_rising, root + slope, 2 * bend)
    return fn.maximum(fn.minimum(above / fn.maximum(below, TINY), ONE), ZERO)


def is_past(boundary: Boundary, moment: Moment, value: Expr | None = None) -> Expr:
    """Returns 1 where the boundary's comparison holds up to rounding, for the coordinate or that value."""
    value = moment.of(boundary.coordinate) if value is None else value
    rounding = moment.of(rounding_of(moment.model, boundary.coordinate - boundary.level))
    excess = boundary.side * (value - moment.of(boundary.level))
    return fn.less(rounding, excess) if boundary.is_strict else fn.at_most(-rounding, excess)


def _beside(boundary: Boundary, moment: Moment, side: int) -> Expr:
    """Returns a value of the coordinate that is just clear of the boundary, on that side."""
    size = size_of(moment.model, boundary.coordinate - boundary.level)
    return moment.of(boundary.level + side * (_CLEARANCE * size + TINY))


def placed(moment: Moment, boundary: Boundary, span: Span, *, past: bool) -> Moment:
    """Returns the moment, moved to where the boundary's comparison only just holds, or only just fails.

    Newton's method moves it along the gradient, in the states or else in time. A second step, of twice the
    length, is taken only where the first fell short.
    """
    coordinate, side = boundary.coordinate, boundary.side if past else -boundary.side
    target = _beside(boundary, moment, side) if past == boundary.is_strict else moment.of(boundary.level)
    if coordinate.is_Symbol:
        return moment.but({coordinate: target})
    movable = sorted(variables(coordinate) & moment.model.moving - {TIME}, key=str) or [TIME]
    for is_second in (False, True):
        miss = target - moment.of(coordinate)
        miss = chosen(
            fn.less(moment.of(rounding_of(moment.model, coordinate - boundary.level)), fn.absolute(miss)),
            miss,
            ZERO,
        )
        if is_second:
            miss = 2 * side * fn.maximum(side * miss, ZERO)
        slopes = {x: fn.finite_or_zero(moment.of(derivative(coordinate, x))) for x in movable}
        length = miss / fn.maximum(sp.Add(*(slope**2 for slope in slopes.values())), TINY)
        moved = {x: moment.values[x] + length * slope for x, slope in slopes.items()}
        if TIME in moved:
            moved[TIME] = fn.minimum(fn.maximum(moved[TIME], span.start.values[TIME]), span.end.values[TIME])
        moment = moment.but(moved)
    return moment


def bounces(model: Model) -> dict[Watch, Expr]:
    """Returns the boundaries from which a path can bounce, each with the speed of approach.

    Their events can repeat, and events set a variable in the coordinate's slope, such as a velocity.
    """
    found = {}
    for event in (event for event in model.continuous_events if event.can_repeat):
        for boundary in event.boundaries:
            slope = slope_of(model, boundary.coordinate)
            if slope is not None and depends(slope, model.set_on_crossing - variables(boundary.coordinate)):
                found[Watch(event, boundary)] = boundary.side * slope
    return found
