"""An event in continuous time fires inside a step: the path goes to its first boundary, and on from there.

The state at the crossing is its conditional mean, given the ends of the step and that the path is then on the
boundary. This has weak order 1, like the crossing probability itself (Gobet, 2000).
"""

import functools

import sympy as sp

from vrcli.problem import TIME
from vrcli.problem.path_state import STOPPED, Event
from vrcli.schemes import ROOT_STEP
from vrcli.schemes.base import dot
from vrcli.simulation.bridge import log_ratio
from vrcli.simulation.moment import Moment, any_of
from vrcli.simulation.motion import Motion, Span
from vrcli.simulation.passage import Passage, Watch, first_passage
from vrcli.simulation.rounding import up_to_rounding
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, simplified, substitute
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr, Symbol, internals
from vrcli.symbolic.logic import chosen

# A step looks for this many crossings in turn. Any further one is found at its end, and counts as bias.
_CROSSINGS = 2
# Newton's method takes this many steps to a curved boundary, each at most this many standard deviations long.
_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 3, 3


class Crossings:
    """This fires a model's events in continuous time.

    A moment here also holds the Brownian motions since the start of the step, as `self.brownian`.
    """

    def __init__(self, motion: Motion) -> None:
        self.motion, self.model = motion, motion.model
        model, events = self.model, self.model.continuous_events
        self.watches: dict[Expr, list[Watch]] = {}
        for event in events:
            for boundary in event.boundaries:
                self.watches.setdefault(boundary.coordinate, []).append(Watch(event, boundary))
        self.all_stop = all(event.stops for event in events)
        self.assigned = {x for event in events if not event.stops for x in event.targets}
        noise = sp.Tuple(*(entry for row in model.diffusion for entry in row))
        self.brownian = internals("B", model.drivers) if depends(noise, self.assigned) else ()
        self.extrema = [each.symbol for each in motion.carried if each.extremum]
        integrals = (each.symbol for each in motion.carried if each.rate != 0)
        self.interpolated = (
            TIME,
            *(x for x in model.states if x in model.moving),
            *integrals,
            *self.brownian,
        )

    def end_of(self, span: Span) -> Moment:
        """Returns the end of a whole step, after the events inside it and those that hold at its end."""
        end = span.end.but({})
        if self.watches:
            driven = (ROOT_STEP * dot(row, self.motion.step.noise[0].symbols) for row in self.model.factor)
            start = span.start.but(dict.fromkeys(self.brownian, ZERO))
            end = self._end_of(
                span._replace(start=start, end=end.but(dict(zip(self.brownian, driven, strict=False))))
            )
        end.test_conditions()
        end.values = {x: end.values[x] for x in span.end.values}
        return end

    def _end_of(self, span: Span) -> Moment:
        before, share, crossed = self._first_crossing(span)
        after = before.but({})
        after.test_conditions(crossed=crossed)
        at_end = {TIME: span.end.values[TIME]}
        result = frozen = after.but(at_end)
        if not self.all_stop:
            rest = Span(after, after.but(at_end), (1 - share) * span.duration, span.part + 1)
            rest = self._continued(rest, before, span.end)
            result = self._end_of(rest) if rest.part < _CROSSINGS else rest.end
            if self.model.can_stop:
                result.take(frozen, where=after.values[STOPPED])
        end = span.end.but({})
        end.take(result, where=any_of(crossed.values()))
        return end

    def _first_crossing(self, span: Span) -> tuple[Moment, Expr, dict[Event, Expr]]:
        """Returns the moment of the first crossing, its share of the span, and 1 for the events it fires."""
        # Boundaries are written in the extrema so far.
        span = span._replace(end=span.end.but({x: span.start.values[x] for x in self.extrema}))
        passages = [
            self._guarded(span, first_passage(self.motion, span, each)) for each in self.watches.values()
        ]
        share, are_first = passages[0].share, [ONE]
        if len(passages) > 1:
            shares = [chosen(any_of(each.reached.values()), each.share, ONE) for each in passages]
            share = functools.reduce(fn.minimum, shares)
            are_first = [fn.at_most(each, share) for each in shares]
        between = self._between(span, share)
        moment, crossed = between.but({}), dict[Event, Expr]()
        for passage, is_first in zip(passages, are_first, strict=True):
            on_boundary = self._on_boundary(between, passage, span.duration)
            where = is_first * any_of(passage.reached.values()) if len(passages) > 1 else ONE
            for x, value in on_boundary.values.items():
                if value != between.values[x]:
                    moment.values[x] = chosen(where, value, moment.values[x])
            for (event, _), reached in passage.reached.items():
                crossed[event] = any_of([crossed.get(event, ZERO), is_first * reached])
        moment.follow_extrema(self.interpolated)
        return moment, share, crossed

    def _guarded(self, span: Span, passage: Passage) -> Passage:
        """Returns the passage without the crossings at which the rest of the condition fails."""
        if all(boundary.guard == 1 for _, boundary in passage.reached):
            return passage
        there = self._on_boundary(self._between(span, passage.share), passage, span.duration)
        reached = {
            watch: chosen(flag, there.of(up_to_rounding(self.model, watch.boundary.guard, True)), ZERO)
            for watch, flag in passage.reached.items()
        }
        return passage._replace(reached=reached)

    def _between(self, span: Span, share: Expr) -> Moment:
        start, end = span.start.values, span.end.values
        return span.start.but({x: start[x] + share * (end[x] - start[x]) for x in self.interpolated})

    def _on_boundary(self, moment: Moment, passage: Passage, duration: Expr) -> Moment:
        """Moves each variable by its regression on the coordinate, until that has its target value."""
        model, coordinate = self.model, passage.coordinate
        loadings = model.loadings(coordinate)
        variance = model.covariation(loadings, loadings)
        own = {x: model.loadings(x) for x in model.states} | {
            b: {k: ONE} for k, b in enumerate(self.brownian)
        }
        covariances = {x: c for x in own if (c := model.covariation(own[x], loadings)) != 0}
        is_curved = any(depends(slope, model.states) for slope in model.gradient(coordinate).values())
        for _ in range(_NEWTON_STEPS if is_curved else 1):
            rate = fn.maximum(fn.absolute(moment.of(variance)), TINY)
            length = (passage.target - moment.of(coordinate)) / rate
            if is_curved:
                longest = _LONGEST_NEWTON_STEP * fn.sqrt(duration / rate)
                length = fn.maximum(fn.minimum(length, longest), -longest)
            moved = {x: moment.values[x] + length * moment.of(c) for x, c in covariances.items()}
            moment = moment.but({x: self._on_domain(x, moment, value) for x, value in moved.items()})
        return moment.but({coordinate: passage.target}) if coordinate.is_Symbol else moment

    def _on_domain(self, x: Symbol, moment: Moment, value: Expr) -> Expr:
        """Keeps a move, which is large only on a coarse grid, from leaving the state's domain."""
        if x in self.motion.step.logarithmic:
            half = moment.values[x] / 2
            value = fn.where(fn.less(value * half, half**2), half, value)
        else:
            value = self.model.inside_edges(x, value)
        return moment.inside_domain(x, value)

    def _continued(self, rest: Span, before: Moment, unchanged: Moment) -> Span:
        """Returns the rest of the step after the events, given the end that it would have had without them.

        Each state keeps its remaining increment, corrected by an Euler step for what the events changed in
        its coefficients. A drift that pulls the state back is taken implicitly, which is stable.
        """
        model, after, end = self.model, rest.start, rest.end.values
        increments = [unchanged.values[b] - before.values[b] for b in self.brownian]
        end |= {b: unchanged.values[b] for b in self.brownian}
        changed = []
        for x, drift, row in zip(model.states, model.drift, map(list, model.diffusion), strict=True):
            if not depends(sp.Tuple(x, drift, *row), self.assigned):
                end[x] = unchanged.values[x]
                continue
            changed.append(x)
            if is_geometric := x in self.motion.step.logarithmic:
                drift, *row = (simplified(substitute(c, {fn.maximum(x, ZERO): x}) / x) for c in (drift, *row))
            push, *spreads = (after.of(c) - before.of(c) for c in (drift, *row))
            damping = (
                ONE if is_geometric else 1 - fn.minimum(after.of(derivative(drift, x)), ZERO) * rest.duration
            )
            correction = push * rest.duration / damping + (dot(spreads, increments) if increments else ZERO)
            if is_geometric:
                end[x] *= fn.exp(log_ratio(unchanged.values[x], before.values[x]) + correction)
            else:
                end[x] += unchanged.values[x] - before.values[x] + correction
                end[x] = substitute(model.truncations.get(x, x), {x: end[x]})
        return self.motion.completed(rest, reflected=changed)
