"""This finds whether and when a step first passes through one of the boundaries of a coordinate.

A Brownian bridge of variance v, whose ends are at distances a and b before a boundary, reaches it with
probability exp(−2ab/v). Given that it does, θ/(1 − θ) for the share θ of the step that has then passed is
inverse Gaussian, with mean a/|b| and shape a²/v. It is drawn as by Michael, Schucany and Haas (1976).
Close to an edge where the noise vanishes, the distances and the probability are those of a Bessel bridge.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from vrcli.problem.path_state import Boundary, Event
from vrcli.simulation.bridge import log_ratio, variance_of
from vrcli.simulation.moment import Moment, any_of
from vrcli.simulation.motion import Motion, Span
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, simplified
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr
from vrcli.symbolic.logic import chosen

_INFINITE = 1 / TINY
# A path is put this far past a boundary, relative to its size, where rounding must not leave it short.
_PAST = fn.number(1e-13)


class Watch(NamedTuple):
    event: Event
    boundary: Boundary


class Passage(NamedTuple):
    """`reached` is 1 for the watches whose boundary the path meets, after the `share` of the span.

    `target` is the coordinate's value there.
    """

    coordinate: Expr
    reached: dict[Watch, Expr]
    share: Expr
    target: Expr


class _Bridge(NamedTuple):
    """The ends are at distances `a` and `b` before a level, which is met with the chance exp(−exponent)."""

    a: Expr
    b: Expr
    variance: Expr
    exponent: Expr


def first_passage(motion: Motion, span: Span, watches: Sequence[Watch]) -> Passage:
    """Returns the passage through the nearest of these boundaries, which share a coordinate with noise.

    The chance of reaching a farther one as well falls faster than any power of the step.
    """
    coordinate, start = watches[0].boundary.coordinate, span.start
    first, last = start.of(coordinate), span.end.of(coordinate)
    is_geometric = coordinate in motion.step.logarithmic
    rise = fn.sign(first) * log_ratio(last, first) if is_geometric else last - first

    starts, ends, watching = [], [], [_is_watching(each, start) for each in watches]
    for _, boundary in watches:
        level = start.of(boundary.level)
        gap = _log_gap(level, first) if is_geometric else level - first
        starts.append(boundary.side * gap)
        ends.append(boundary.side * (gap - rise))
    nearest = watching
    if len(watches) > 1:
        sums = [chosen(flag, a + b, _INFINITE) for flag, a, b in zip(watching, starts, ends, strict=True)]
        least = functools.reduce(fn.minimum, sums)
        nearest = [flag * fn.at_most(total, least) for flag, total in zip(watching, sums, strict=True)]

    def of_nearest(values: Sequence[Expr]) -> Expr:
        found = values[-1]
        for flag, value in zip(nearest[-2::-1], values[-2::-1], strict=True):
            found = chosen(flag, value, found)
        return found

    a, b = fn.absolute(of_nearest(starts)), of_nearest(ends)
    variance = fn.absolute(start.of(variance_of(motion.model, motion.step, coordinate))) * span.duration
    if not is_geometric and (growth := _growth_of_variance(motion, coordinate)) != 0:
        to_level = of_nearest([start.of(each.level) for _, each in watches]) - first
        at_start, at_level, at_end = (
            fn.sqrt(fn.maximum(variance + start.of(growth) * span.duration * move, TINY))
            for move in (ZERO, to_level, rise)
        )
        a, b, variance = 2 * a / (at_start + at_level), 2 * b / (at_end + at_level), ONE
    is_upper = any_of(flag for flag, (_, each) in zip(nearest, watches, strict=True) if each.side > 0)
    exponential = _exponential(motion, span, watches, is_upper)
    bridge = _Bridge(a, b, variance, exponent=2 * a * fn.maximum(b, ZERO) / fn.maximum(variance, TINY))
    if motion.model.approaches:
        level = of_nearest([start.of(each.level) for _, each in watches])
        is_strict = of_nearest([sp.Integer(each.is_strict) for _, each in watches])
        for side, is_facing in ((-1, 1 - is_upper), (1, is_upper)):
            if near := motion.model.approach_of(coordinate, side):
                bessel, distance = motion.bessel(near[0], span), near[1].distance(level)
                own = _Bridge(*bessel.gaps(distance), ONE, bessel.exponent(distance, is_strict))
                pairs = zip(own, bridge, strict=True)
                bridge = _Bridge(*(chosen(is_facing * bessel.is_on_domain, *pair) for pair in pairs))
    excess = exponential - bridge.exponent
    # An exponential variable has no memory, so its excess is a new one.
    uniform = fn.exp(-fn.maximum(excess, ZERO))
    crosses = fn.at_most(ZERO, excess)
    share = _share(bridge.a, fn.absolute(bridge.b), bridge.variance, motion.noise.gaussian(), uniform)
    reached = {watch: flag * crosses for watch, flag in zip(watches, nearest, strict=True)}
    return Passage(coordinate, reached, share, of_nearest([_target(each, start) for _, each in watches]))


def _is_watching(watch: Watch, start: Moment) -> Expr:
    event, boundary = watch
    gap = boundary.side * start.of(boundary.level - boundary.coordinate)
    return (fn.at_most if boundary.is_strict else fn.less)(ZERO, gap) * start.is_watching(event)


def _growth_of_variance(motion: Motion, u: Expr) -> Expr:
    """Returns dσ²/du for a coordinate u whose variance is linear in u, as a squared radius is, or else 0.

    Distances are then measured as ∫ du/σ (Lamperti's transform), which is the gap over the mean of σ at its
    two ends. A square-root process is left out: there the scheme's own error near 0 would cancel the
    bridge's on coarse grids, and hide the bias. Close to its root it takes the Bessel bridge.
    """
    model = motion.model
    if motion.has_extremum(u):
        return ZERO  # it shares the bridge, and must agree with the crossing
    rows = (row for x, row in zip(model.states, model.diffusion, strict=True) if depends(u, [x]))
    if any(depends(entry, model.moving) for row in rows for entry in row):
        return ZERO
    variance = simplified(variance_of(model, motion.step, u))
    x = next((x for x in model.states if depends(variance, [x]) and derivative(u, x) != 0), None)
    if x is None:
        return ZERO
    growth = sp.factor_terms(derivative(variance, x)) / sp.factor_terms(simplified(derivative(u, x)))
    if depends(growth, model.moving) or depends(simplified(variance - growth * u), model.moving):
        return ZERO
    return growth


def _log_gap(level: Expr, value: Expr) -> Expr:
    """Returns how far above a geometric state a level is, in logarithms. One across zero is out of reach."""
    sign = fn.sign(value)
    return sign * fn.log(fn.maximum(sign * level, TINY) / fn.maximum(fn.absolute(value), TINY))


def _exponential(motion: Motion, span: Span, watches: Sequence[Watch], is_upper: Expr) -> Expr:
    coordinate, sides = watches[0].boundary.coordinate, {boundary.side for _, boundary in watches}
    if len(sides) == 1:
        return motion.exponential(coordinate, sides.pop(), span)
    if motion.has_wall(coordinate) or motion.has_extremum(coordinate):
        return chosen(is_upper, *(motion.exponential(coordinate, side, span) for side in (1, -1)))
    return motion.noise.in_corridor(coordinate, is_upper, span.part)


def _share(a: Expr, b: Expr, variance: Expr, gaussian: Expr, uniform: Expr) -> Expr:
    """Returns the share θ of the step that has passed at the crossing.

    The two roots for θ/(1 − θ) are a²/q and q/b², in a form that neither cancels nor divides by a or b.
    """
    w = variance * gaussian**2 / 2
    q = a * b + w + fn.sqrt(w * (w + 2 * a * b)) + TINY
    is_early = fn.at_most(uniform * (q + a * b), q)
    return fn.where(is_early, a**2, q) / (q + fn.where(is_early, a**2, b**2))


def _target(boundary: Boundary, start: Moment) -> Expr:
    """Returns the coordinate's value just after the crossing, at which the event's comparison holds."""
    level = start.of(boundary.level)
    if boundary.coordinate.is_Symbol and not boundary.is_strict:
        return level
    size = fn.absolute(level) + fn.absolute(start.of(boundary.coordinate))
    return level + boundary.side * (_PAST * size + TINY)
