"""This finds the edges that a problem watches closely, and says by Feller's test whether they are reached.

A level that is watched in continuous time is close to an edge if no usual grid resolves the gap between them.
The noise then changes so much inside a step that the path is no Brownian bridge.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.meter import derived
from vrcli.problem.edges import Edge, ExactLaw, PowerOfDistance, WatchedEdge, simple_zeros, unguarded
from vrcli.problem.implied_edges import (
    Numbers,
    inward_drift,
    nearest_edges,
    noise_powers,
    over_time,
    points_inwards,
)
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, is_zero, nodes, substitute, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, ZERO, Expr, Symbol, internal
from vrcli.symbolic.pointwise import Point
from vrcli.symbolic.powers import lowest_power, powers, raised, squared

# A level's gap from the edge takes n steps to resolve if the noise covers it in 1/n of the horizon, or of the
# time that it needs from the start. Beyond this count the level is close: on a square-root process, the
# Brownian bridge then took 10 to 100 times as many steps as the Bessel bridge.
_CLOSE_STEPS = 8
# Pilots do not resolve a gap that takes more steps than this.
_PILOT_STEPS = 256
# No run resolves a gap that takes more steps than this.
_MOST_STEPS = 1 << 16
# A start is out of reach of the edge if its squared distance is this many variances: 6 standard deviations.
_OUT_OF_REACH = 36
# A limit at an edge is taken at this distance from it.
_NEAR = 1e-30
# The power n is kept above this, so that d^n keeps its digits. Any smooth coordinate gives weak order 1.
_LEAST_POWER = 0.25
# Without the exact law, the chance of getting close has a bias of order h^ν. Up to this index ν, it can hide
# in the noise of the corrections between grids. The value is chosen, not tuned.
_HIDDEN_INDEX = 1.5
# Below this index no grid is fine enough. It is just under ½, so that Brownian motion passes.
_HOPELESS_INDEX = 0.49
# Any other watched expression has lost its noise where its variance rate is below this share of the first.
# The value is chosen, not tuned.
_LOST_NOISE = 1e-5
# Newton's method halves the distance to a double root, so this many steps get to any level that matters.
_NEWTON_STEPS = 24

_VALUE = internal("watched_value")


class _Place(Enum):
    """This is where a level lies, as seen from an edge."""

    FAR = auto()
    CLOSE = auto()
    ON_THE_EDGE = auto()
    BEYOND = auto()


class _WatchedLevel(NamedTuple):
    """Something changes where `gap`, a function of _VALUE, changes sign as `watched` moves to this `side`."""

    watched: Expr
    side: int
    gap: Expr
    is_wall: bool = False


def with_approaches(model: Model, start: Numbers) -> Model:
    """Returns the model with the edges that it watches closely, given the parameters and initial values."""
    found = tuple(_approaches(model, _typical(model, start))) if _watched_levels(model) else ()
    return model if found == model.approaches else replace(model, approaches=found)


def unhandled_levels(model: Model, start: Numbers) -> Iterator[Expr]:
    """Yields each watched expression whose noise vanishes at its level, where no `WatchedEdge` covers that.

    Levels that the drift carries it through are left out.
    """
    start = _typical(model, start)
    for level in _watched_levels(model):
        if not model.approach_of(level.watched, level.side) and _loses_its_noise(model, level, start):
            yield level.watched


@derived
def asks_only_for_a_touch(model: Model) -> bool:
    """Returns whether all that is asked of the path between the steps is if its one state has met an edge.

    The Bessel bridge answers that exactly, but not when the edge was met, nor how near the path came.
    """
    extrema = [each.symbol for each in model.path_states if each.extremum]
    if len(model.approaches) != 1 or model.moving != {TIME, model.approaches[0].edge.state, *extrema}:
        return False
    for each in _watched_levels(model):
        near = model.approach_of(each.watched, each.side)
        if each.is_wall or not near or not is_zero(substitute(each.gap, {_VALUE: near[1].offset})):
            return False
    rest = substitute(model.rewards, dict.fromkeys(_comparisons(model, extrema), _VALUE))
    is_timed = model.can_stop and (model.discount != 0 or depends(rest, [TIME]))
    all_stop = all(event.stops and event.is_continuous for event in model.own_events)
    return all_stop and model.source == 0 and not is_timed and not depends(rest, extrema)


def _comparisons(model: Model, symbols: list[Symbol]) -> Iterator[Expr]:
    switches = (
        node for node in nodes(model.rewards) if isinstance(node, fn.less | fn.at_most | fn.equal | fn.sign)
    )
    return (node for node in switches if depends(node, symbols))


@derived
def _watched_levels(model: Model) -> list[_WatchedLevel]:
    """Returns the walls, the boundaries of events, and the comparisons of running extrema."""
    found = [_WatchedLevel(wall.state, wall.side, _VALUE - wall.level, is_wall=True) for wall in model.walls]
    found += [
        _WatchedLevel(each.coordinate, each.side, _VALUE - each.level)
        for event in model.events
        for each in event.boundaries
    ]
    for carried in model.path_states:
        if carried.extremum:
            for node in _comparisons(model, [carried.symbol]):
                gap = substitute(node.args[0] - sp.Add(*node.args[1:]), {carried.symbol: _VALUE})
                found.append(_WatchedLevel(carried.watched, carried.extremum.side, gap))
    return [each for each in found if model.loadings(each.watched)]


def _typical(model: Model, start: Numbers) -> dict[Symbol, float]:
    """Returns the start with the path state, but in the middle of the horizon."""
    point = {**start, TIME: start[HORIZON] / 2, PERIOD_TIME: start[HORIZON] / 2}
    for carried in model.path_states:
        point[carried.symbol] = evaluate(carried.initial, point)
    return point


def _approaches(model: Model, start: Numbers) -> Iterator[WatchedEdge]:
    for x in model.states:
        watched = [each for each in _watched_levels(model) if variables(each.watched) & model.moving == {x}]
        if not watched:
            continue
        levels = [
            edge.level
            for level in _levels(model, x)
            for edge in nearest_edges(x, [level], [start[x]], start)
            if _is_edge(model, edge, start)
        ]
        for edge in nearest_edges(x, levels, [start[x]], start):
            if _is_edge(model, edge, start) and (approach := _approach(model, edge, watched, start)):
                yield approach


@derived
def _levels(model: Model, x: Symbol) -> list[Expr]:
    """Returns zero, and each value of the state at which a polynomial in its noise is zero."""
    sums = (node for node in nodes(*model.diffusion[model.states.index(x)]) if node.is_Add)
    return list(dict.fromkeys([ZERO, *(level for each in sums for level in simple_zeros(each, x))]))


@derived
def _variance(model: Model, edge: Edge) -> Expr:
    """Returns the state's variance rate, with its symbol standing for the distance from the edge."""
    row = unguarded(model.diffusion[model.states.index(edge.state)], model.edges)
    noise = {k: edge.measured(entry) for k, entry in enumerate(row) if entry != 0}
    crossed = (noise[k] * noise[n] * model.correlation[k][n] for k in noise for n in noise if k != n)
    return sp.Add(*map(squared, noise.values()), *crossed)


def _order_of_variance(model: Model, edge: Edge, start: Numbers) -> float:
    return 2 * min((evaluate(p, start) for p in noise_powers(model, edge)), default=0.0)


def _is_edge(model: Model, edge: Edge, start: Numbers) -> bool:
    """Returns whether the noise vanishes at the edge, or a pole of the drift repels the state from it."""
    near = {**start, edge.state: _NEAR}
    if _order_of_variance(model, edge, start) > 0:
        is_inside = evaluate(_variance(model, edge), near) >= 0
        return is_inside and points_inwards(model, edge, start, set(model.kept_nonnegative))
    drift = inward_drift(model, edge)
    return evaluate(lowest_power(drift, edge.state), start) <= -1 and evaluate(drift, near) > 0


def _approach(model: Model, edge: Edge, levels: list[_WatchedLevel], start: Numbers) -> WatchedEdge | None:
    """Returns the approach to the edge, if one of the levels is close to it."""
    power = 2 - _order_of_variance(model, edge, start)
    gauges = {each: gauge for each in levels if (gauge := _gauge(edge, each.watched, start))}
    facing = {each: gauge for each, gauge in gauges.items() if gauge.side == each.side}
    # In d^n the noise is that of a square-root process, which covers about `spread` over the horizon.
    initial = spread = 0.0
    if power > 0:
        rate = evaluate(_variance(model, edge), {**start, edge.state: _NEAR}) / _NEAR ** (2 - power)
        initial, spread = (
            evaluate(edge.distance(edge.state), start) ** power,
            rate * power**2 / 4 * start[HORIZON],
        )

    def places(steps: int) -> Iterator[tuple[_WatchedLevel, _Place]]:
        closest = (max(spread, initial) / steps) ** (1 / power) if power > 0 else 0.0
        return ((each, _place(each, gauge, max(closest, _NEAR), start)) for each, gauge in facing.items())

    if all(place == _Place.FAR for _, place in places(_CLOSE_STEPS)):
        return None
    approach = _local_law(model, edge, fn.number(round(power, 12)), tuple(dict.fromkeys(gauges.values())))
    drifts = over_time(inward_drift(model, edge), {**start, edge.state: _NEAR})
    ratios = [f for f in over_time(approach.ratio, start) if math.isfinite(f)]
    felt = {_Place.CLOSE, _Place.ON_THE_EDGE}
    if not any(approach.is_reachable(fn.number(f)) for f in ratios):
        felt.remove(_Place.ON_THE_EDGE)

    def matters_at(steps: int) -> bool:
        return any(place in felt and not each.is_wall for each, place in places(steps))

    index = min((abs(f - 1) / float(approach.power) for f in ratios), default=math.inf)
    absorbs = max(map(abs, drifts)) < math.sqrt(_NEAR)
    # Reversion to the edge brings the start nearer.
    decay = max(*over_time(approach.reversion, start), 0.0) * start[HORIZON]
    is_in_reach = initial * math.exp(-decay) < _OUT_OF_REACH * spread
    need = _need_of_exact_law(index, absorbs, is_in_reach, matters_at)
    return replace(approach, absorbs=absorbs, exact_law=need)


def _need_of_exact_law(
    index: float, absorbs: bool, is_in_reach: bool, matters_at: Callable[[int], bool]
) -> ExactLaw:
    """Grades an edge by its index ν, and by the finest grid on which a level is still close to it."""
    if index < _HOPELESS_INDEX and is_in_reach and matters_at(_MOST_STEPS):
        return ExactLaw.NEEDED
    # An edge that absorbs is met once, so its bias does not pile up over many visits. The half is chosen.
    if index < (_HIDDEN_INDEX / 2 if absorbs else _HIDDEN_INDEX) and matters_at(_PILOT_STEPS):
        return ExactLaw.ADVISED
    return ExactLaw.HELPFUL if matters_at(_CLOSE_STEPS) else ExactLaw.NEEDLESS


def _place(level: _WatchedLevel, gauge: PowerOfDistance, closest: float, start: Numbers) -> _Place:
    """Returns where the level is, given the distance from the edge within which it is close."""
    values = [evaluate(gauge.value(_VALUE), {**start, _VALUE: distance}) for distance in (closest, 0)]
    with np.errstate(all="ignore"):
        point = Point({**start, _VALUE: np.array([*values, level.side / _NEAR])})
        before, on, beyond = np.sign(point(level.gap)) * np.ones(3)
    if on == 0:
        return _Place.ON_THE_EDGE
    if before * on <= 0:
        return _Place.CLOSE
    return _Place.BEYOND if on * beyond < 0 else _Place.FAR


@derived
def _local_law(model: Model, edge: Edge, power: Expr, gauges: tuple[PowerOfDistance, ...]) -> WatchedEdge:
    x, drift, variance = edge.state, inward_drift(model, edge), _variance(model, edge)
    n = max(power, fn.number(_LEAST_POWER))
    variance_rate = variance / raised(x, 2 - n)
    if power <= 0:
        return WatchedEdge(edge, n, 2 * ONE, variance_rate, ZERO, gauges)
    near = fn.number(_NEAR)
    ratio = 2 * near * substitute(drift, {x: near}) / fn.maximum(substitute(variance, {x: near}), fn.TINY)
    growth = (powers(drift, x) or {}).get(ONE, ZERO)
    return WatchedEdge(edge, n, ratio, variance_rate, -n * growth, gauges)


def _gauge(edge: Edge, watched: Expr, start: Numbers) -> PowerOfDistance | None:
    """Returns the expression as a constant plus a multiple of a positive power of the distance, or None."""
    terms = dict(powers(edge.measured(watched), edge.state) or {})
    offset = terms.pop(ZERO, ZERO)
    if len(terms) != 1:
        return None
    ((exponent, factor),) = terms.items()
    if not evaluate(exponent, start) > 0 or not (size := evaluate(factor, start)):
        return None
    return PowerOfDistance(watched, offset, factor, exponent, side=-1 if size > 0 else 1)


def _loses_its_noise(model: Model, level: _WatchedLevel, start: Numbers) -> bool:
    """Follows the gradient from the start to the level, and compares the variance rates at both."""
    gap, variance, drift, gradient = _towards_level(model, level)
    if not depends(variance, model.states) or level.is_wall:
        return False
    point = dict(start)
    for _ in range(_NEWTON_STEPS):
        if not (excess := evaluate(gap, point)):
            break
        slopes = {x: evaluate(slope, point) for x, slope in gradient.items()}
        if not (length := sum(slope * slope for slope in slopes.values())) > 0:
            break
        point |= {x: point[x] - excess * slope / length for x, slope in slopes.items()}
        point |= {x: evaluate(inside, point) for x, inside in model.truncations.items()}
    # A state's own noise may be small without being degenerate, as a geometric one's is.
    share = _NEAR if level.watched.is_Symbol else _LOST_NOISE
    is_lost = evaluate(variance, point) < share * evaluate(variance, start)
    return is_lost and not level.side * evaluate(drift, point) > 0


@derived
def _towards_level(model: Model, level: _WatchedLevel) -> tuple[Expr, Expr, Expr, dict[Symbol, Expr]]:
    """Returns the gap, the variance rate and the drift of what is watched, and the gradient of the gap."""
    gap, loadings = substitute(level.gap, {_VALUE: level.watched}), model.loadings(level.watched)
    gradient = {model.states[i]: slope for i, slope in model.gradient(gap).items()}
    moved = {x: slope for x, slope in gradient.items() if x in model.driven and depends(level.watched, [x])}
    return gap, model.covariation(loadings, loadings), model.generator(level.watched), moved
