"""This moves a path over a step, or over the rest of one: its walls, its integrals and its extrema."""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

from vrcli.problem import Model
from vrcli.problem.edges import WatchedEdge
from vrcli.problem.path_state import Extremum, PathState, Wall
from vrcli.schemes import Step
from vrcli.simulation.bessel import BesselBridge
from vrcli.simulation.bridge import BridgeNoise, Reached, bridge_extremum
from vrcli.simulation.moment import Moment, further
from vrcli.simulation.turning import turning_point
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends
from vrcli.symbolic.functions import TINY, ZERO, Expr, Symbol


class Span(NamedTuple):
    """A span is a whole step (`part` 0), or what is left of one after that many crossings."""

    start: Moment
    end: Moment
    duration: Expr
    part: int = 0


class Motion:
    """`orders` has the weak order that each path state's own discretisation allows.

    With `bridge`, extrema are sampled between the ends of a step. Walls always are. `integrals` has the
    growth over a whole step of those path states that are integrated in advance.
    """

    def __init__(self, model: Model, step: Step, carried: Collection[PathState], bridge: bool) -> None:
        self.model, self.step, self.carried, self.bridge = model, step, carried, bridge
        self.noise = BridgeNoise()
        self.orders: dict[Symbol, float] = {}
        self.integrals: dict[Symbol, Expr] = {}

    def completed(self, free: Span, reflected: Collection[Symbol]) -> Span:
        """Returns the span with these states reflected at their walls, and with the path state carried."""
        for approach in self.model.approaches:
            x = approach.edge.state
            free = free._replace(
                end=free.end.but({x: self.bessel(approach, free).kept_inside(free.end.values[x])})
            )
        end = free.end.but({})
        for wall in self.model.walls:
            if wall.state in reflected:
                end.values[wall.state] = self._reflected(wall, free, end.values[wall.state])
        for state in {wall.state for wall in self.model.walls}:
            end.values[state] = end.inside_domain(state, end.values[state])
        span = free._replace(end=end)
        for carried in self.carried:
            if carried.extremum:
                self._follow_extremum(carried.symbol, carried.extremum, free, span)
            elif carried.symbol in self.integrals:
                end.values[carried.symbol] = carried.symbol + self.integrals[carried.symbol]
            elif carried.rate != 0:
                self._integrate(carried.symbol, carried.rate, span)
        return span

    def _reflected(self, wall: Wall, free: Span, end: Expr) -> Expr:
        """The end is pushed back by as much as the free path went beyond the wall (Lépingle, 1995)."""
        reached = self._extremum(Extremum(wall.side, wall.state), free).value
        beyond = fn.maximum(wall.side * (reached - wall.level), ZERO)
        if wall.state in self.step.logarithmic:
            return fn.where(fn.less(ZERO, beyond), end * wall.level / reached, end)
        return end - wall.side * beyond

    def _integrate(self, symbol: Symbol, rate: Expr, span: Span) -> None:
        """The trapezoidal rule keeps a weak order of up to 2, or of 1 on a discontinuous rate."""
        start, end = span.start, span.end
        end.values[symbol] = start.values[symbol] + span.duration * (start.of(rate) + end.of(rate)) / 2
        self.orders[symbol] = 1 if contains(rate, fn.DISCONTINUITIES, self.model.markov_state) else 2

    def _follow_extremum(self, symbol: Symbol, extremum: Extremum, free: Span, span: Span) -> None:
        """Watching only at the ends of the steps has weak order ½, and the Brownian bridge has order 1."""
        watched = extremum.watched
        walls = [wall for wall in self.model.walls if depends(watched, [wall.state])]
        reached, order = span.end.of(watched), 0.5
        if self.bridge:
            faces_wall = any(wall.state == watched and wall.side == extremum.side for wall in walls)
            reached, is_exact = self._extremum(extremum, free if faces_wall else span)
            if faces_wall:
                reached = span.end.inside_domain(watched, reached)
            if turn := turning_point(watched, span.start, span.end, span.duration):
                reached = further(extremum, reached, turn.value)
            # Two extrema of one bridge are dependent, and here they are drawn independently.
            order = math.inf if is_exact and len(self.noise.bridged) == 1 else 1
            if any(wall.state != watched for wall in walls):
                order = 0.5
        reached = self.model.inside_edges(watched, reached)
        span.end.values[symbol] = further(extremum, span.start.values[symbol], reached)
        self.orders[symbol] = order

    def _extremum(self, extremum: Extremum, span: Span) -> Reached:
        exponential = self.exponential(extremum.watched, extremum.side, span)
        brownian = bridge_extremum(
            self.model,
            self.step,
            span.end.values,
            extremum,
            exponential,
            before=span.start.values,
            duration=span.duration,
        )
        if not (near := self.model.approach_of(extremum.watched, extremum.side)):
            return brownian
        approach, gauge = near
        bessel = self.bessel(approach, span)
        reached = gauge.value(bessel.least_distance(exponential))
        return Reached(fn.where(bessel.is_on_domain, reached, brownian.value), is_exact=False)

    def bessel(self, approach: WatchedEdge, span: Span) -> BesselBridge:
        return BesselBridge(approach, span.start.values, span.end.values, span.duration)

    def has_extremum(self, watched: Expr) -> bool:
        return self.bridge and any(each.extremum and each.watched == watched for each in self.carried)

    def has_wall(self, watched: Expr) -> bool:
        return any(wall.state == watched for wall in self.model.walls)

    def exponential(self, watched: Expr, side: int, span: Span) -> Expr:
        """Returns the exponential variable of an extremum.

        Between a wall and another wall or a boundary, the nearer side draws, and the other takes the opposite
        quantile. Grids can then share the variable that matters.
        """
        if near := self.model.approach_of(watched, side):
            watched, side = near[0].edge.state, near[0].edge.side
        levels = [(wall.side, wall.level) for wall in self.model.walls if wall.state == watched]
        boundaries = (each for event in self.model.continuous_events for each in event.boundaries)
        levels += [
            (each.side, span.start.of(each.level)) for each in boundaries if each.coordinate == watched
        ]
        above, below = ([level for own, level in levels if own == wanted] for wanted in (1, -1))
        if not (above and below and self.has_wall(watched)) or self.has_extremum(watched) or span.part:
            return self.noise.exponential(watched, side, span.part)
        middle = (functools.reduce(fn.minimum, above) + functools.reduce(fn.maximum, below)) / 2
        is_upper = fn.less(middle, span.start.of(watched))
        near = self.noise.in_corridor(watched, is_upper, span.part)
        far = -fn.log(fn.maximum(1 - fn.exp(-near), TINY))
        return fn.where(is_upper, near, far) if side > 0 else fn.where(is_upper, far, near)
