"""An event in continuous time fires inside a step: the path goes to its first boundary, and on from there.

The state at the crossing is its conditional mean, given the ends of the step and that the path is then on the
boundary. This has weak order 1, like the crossing probability itself (Gobet, 2000). Where a boundary has no
noise across it, the time of crossing says nothing of the noise, so the state is drawn from its bridge.
"""

import functools
from typing import NamedTuple

import sympy as sp

from vrcli.problem import TIME
from vrcli.problem.conditions import WITHOUT_END
from vrcli.problem.path_state import STOPPED, Boundary, Event
from vrcli.schemes import ROOT_STEP
from vrcli.schemes.base import dot
from vrcli.simulation.continuation import continued
from vrcli.simulation.moment import Moment, any_of, further
from vrcli.simulation.motion import Motion, Span
from vrcli.simulation.passage import Passage, Watch, first_passage
from vrcli.simulation.rounding import up_to_rounding
from vrcli.simulation.smooth_passage import bounces, is_past, placed, smooth_passage
from vrcli.simulation.turning import Cubic, slope_of, turning_point
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr, Symbol, internal, internals
from vrcli.symbolic.logic import chosen
from vrcli.symbolic.pointwise import ROUNDING

# A step looks for this many crossings in turn. Any further one is found at its end, and counts as bias.
_CROSSINGS = 2
# Newton's method takes this many steps to a curved boundary, each at most this many standard deviations long.
_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 3, 3

MAY_CUT = internal("may_cut")
"""This is 1 for as long as a step with jumps may be cut at a further crossing."""


class Cut(NamedTuple):
    """Where `happens` is 1, a piece of a step with jumps ends at a crossing, after this `share` of it.

    `brownian` has the independent Brownian motions' increments until then, and `before` the value of each
    variable just before the events.
    """

    happens: Expr
    share: Expr
    brownian: tuple[Expr, ...]
    before: tuple[tuple[Symbol, Expr], ...]


class CrossingEvents:
    """This fires a model's events in continuous time.

    Where they can change the rate of a jump, a piece ends at its first crossing, as `cut` says, and the
    path's clock takes the rest of the step. A moment here also holds the independent Brownian motions since
    the start of the step, as `self.brownian`.
    """

    def __init__(self, motion: Motion) -> None:
        self.motion, self.model = motion, motion.model
        model, events = self.model, self.model.continuous_events
        self.noisy: dict[Expr, list[Watch]] = {}
        self.smooth: list[Watch] = []
        for watch in (Watch(event, boundary) for event in events for boundary in event.boundaries):
            is_smooth = model.variance(coordinate := watch.boundary.coordinate) == 0
            (self.smooth if is_smooth else self.noisy.setdefault(coordinate, [])).append(watch)
        self.bounces = bounces(model)
        self.all_stop = all(event.stops for event in events)
        self.cuts = model.crossings_reach_a_rate
        self.cut: Cut | None = None
        noise = sp.Tuple(*(entry for row in model.diffusion for entry in row))
        self.brownian = (
            internals("W", model.noises) if self.cuts or depends(noise, model.set_on_crossing) else ()
        )
        self.extrema = {each.symbol: each.extremum for each in motion.carried if each.extremum}
        self.integrals = {each.symbol: each.rate for each in motion.carried if each.rate != 0}
        self.interpolated = (
            TIME,
            *(x for x in model.states if x in model.moving),
            *self.integrals,
            *self.brownian,
        )
        self._bridges: dict[int, list[Symbol]] = {}

    def end_of(self, span: Span) -> Moment:
        """Returns the end of a whole step, after the events inside it and those that hold at its end."""
        end = span.end.but({})
        if self.noisy or self.smooth:
            driven = (ROOT_STEP * y for y in self.motion.step.noise[0].symbols)
            start = span.start.but(dict.fromkeys(self.brownian, ZERO))
            end = self._end_of(
                span._replace(start=start, end=end.but(dict(zip(self.brownian, driven, strict=False))))
            )
        end.test_conditions()
        end.values = {x: end.values[x] for x in span.end.values}
        return end

    def _end_of(self, span: Span) -> Moment:
        before, share, crossed = self._first_crossing(span)
        happens, after = any_of(crossed.values()), self._after_events(before, crossed, span)
        at_end = {TIME: span.end.values[TIME]}
        result = frozen = after.but(at_end)
        if self.cuts:
            brownian = tuple(before.values[w] for w in self.brownian)
            result, self.cut = after, Cut(happens, share, brownian, tuple(before.values.items()))
        elif not self.all_stop:
            rest = Span(after, after.but(at_end), (1 - share) * span.duration, span.part + 1)
            rest = continued(self.motion, rest, before, span.end, self.brownian)
            result = self._end_of(rest) if rest.part < _CROSSINGS else self._held_back(rest)
            if self.model.can_stop:
                result.take(frozen, where=after.values[STOPPED])
        end = self._held_back(span)
        end.take(result, where=happens)
        return end

    def _first_crossing(self, span: Span) -> tuple[Moment, Expr, dict[Watch, Expr]]:
        """Returns the moment of the first crossing, its share of the span, and 1 for what is crossed then."""
        # Boundaries are written in the extrema so far.
        span = span._replace(end=span.end.but({x: span.start.values[x] for x in self.extrema}))
        passages = [self._strictly(span, first_passage(self.motion, span, x)) for x in self.noisy.values()]
        passages += [smooth_passage(self.motion, span, watch) for watch in self.smooth]
        passages = [self._guarded(span, passage) for passage in passages]
        share, are_first = passages[0].share, [ONE]
        if len(passages) > 1:
            shares = [chosen(any_of(each.reached.values()), each.share, ONE) for each in passages]
            share = functools.reduce(fn.minimum, shares)
            are_first = [fn.at_most(each, share) for each in shares]
        between = self._between(span, share)
        moment, crossed = between.but({}), dict[Watch, Expr]()
        for passage, is_first in zip(passages, are_first, strict=True):
            where = is_first * any_of(passage.reached.values()) if len(passages) > 1 else ONE
            for x, value in self._on_boundary(between, passage, span).values.items():
                if value != between.values[x]:
                    moment.values[x] = chosen(where, value, moment.values[x])
            crossed |= {watch: is_first * reached for watch, reached in passage.reached.items()}
        moment.follow_extrema(self.interpolated)
        for x, extremum in self.extrema.items() if self.motion.bridge else ():
            if turn := turning_point(extremum.watched, span.start, moment, share * span.duration):
                moment.values[x] = further(extremum, moment.values[x], turn.value)
        return moment, share, crossed

    def _strictly(self, span: Span, passage: Passage) -> Passage:
        """Returns a bridge's passage without the strict boundaries that the path only touches.

        It does if the noise is switched off. And a boundary that is not strict comes an instant before a
        strict one at the same level, so its event may keep the path from going on.
        """
        reached, target = dict(passage.reached), passage.target
        has_noise = fn.less(ZERO, span.start.of(self.model.variance(passage.coordinate)))
        for watch in (watch for watch in reached if watch.boundary.is_strict):
            reached[watch] *= any_of([has_noise, is_past(watch.boundary, span.end)])
            for other, flag in passage.reached.items():
                if not other.boundary.is_strict and other.boundary.side == watch.boundary.side:
                    reached[watch] *= 1 - flag
                    target = chosen(flag, span.start.of(other.boundary.level), target)
        return passage._replace(reached=reached, target=target)

    def _guarded(self, span: Span, passage: Passage) -> Passage:
        """Returns the passage without the crossings that cannot fire their events."""
        guards = {watch: self._guard(watch.boundary) for watch in passage.reached}
        # The cubic and the states can disagree on a grazing path, which a bounce would send through the wall.
        guards |= {x: guards[x] * fn.at_most(ZERO, self.bounces[x]) for x in guards if x in self.bounces}
        reached = {x: flag * MAY_CUT if self.cuts else flag for x, flag in passage.reached.items()}
        if guards := {watch: guard for watch, guard in guards.items() if guard != 1}:
            there = self._on_boundary(self._between(span, passage.share), passage, span)
            reached |= {
                watch: chosen(reached[watch], there.of(guard), ZERO) for watch, guard in guards.items()
            }
        return passage._replace(reached=reached)

    def _guard(self, boundary: Boundary) -> Expr:
        """Returns 1 where the rest of the condition holds, and the boundary is within the state's domain."""
        model, side = self.model, boundary.side
        ends = [
            x.level for x in model.walls + model.edges if (x.state, x.side) == (boundary.coordinate, side)
        ]
        compared = fn.less if boundary.is_strict else fn.at_most
        is_within = sp.Mul(*(compared(side * boundary.level, side * end) for end in ends))
        return is_within * up_to_rounding(model, boundary.guard)

    def _after_events(self, before: Moment, crossed: dict[Watch, Expr], span: Span) -> Moment:
        """Returns the moment after the events of a crossing.

        A path that bounces is put just clear of the boundary, as its condition is false an instant later.
        """
        by_event: dict[Event, Expr] = {}
        for (event, _), flag in crossed.items():
            by_event[event] = any_of([by_event.get(event, ZERO), flag])
        after = before.but({})
        after.test_conditions(crossed=by_event)
        for watch, flag in crossed.items():
            (event, boundary), coordinate = watch, watch.boundary.coordinate
            gap = fn.absolute(coordinate - boundary.level)
            slack = fn.number(ROUNDING) * fn.absolute(boundary.level)
            stays = flag * after.is_running * fn.at_most(after.of(gap), before.of(gap + slack))
            if watch in self.bounces:
                leaves = stays * fn.less(after.of(self.bounces[watch]), ZERO)
                after.take(placed(after, boundary, span, past=False), where=leaves)
                after.look_at([event])
            elif event.repeat and watch not in self.smooth:
                has_noise = fn.less(ZERO, self.model.variance(coordinate))
                after.fail(stays * after.of(has_noise * self._guard(boundary)), event, *WITHOUT_END)
        return after

    def _held_back(self, span: Span) -> Moment:
        """Returns the span's end, put back before any boundary of a bounce that it has passed unseen.

        The next step then starts with that bounce. So a ball whose bounces become shorter than the steps
        rests on the floor, with a speed of O(h).
        """
        start, end = span.start, span.end.but({})
        for event, boundary in self.bounces:
            has_passed = (1 - is_past(boundary, start)) * is_past(boundary, end)
            is_missed = has_passed * start.is_watching(event) * end.of(self._guard(boundary))
            held = placed(end, boundary, span, past=False)
            moved = [x for x in self.interpolated if held.values[x] != end.values[x]]
            held.values |= {
                x: start.values[x] for x, each in self.extrema.items() if depends(each.watched, moved)
            }
            held.follow_extrema(moved)
            end.take(held, where=is_missed)
        return end

    def _between(self, span: Span, share: Expr) -> Moment:
        """Returns the path after that share of the span.

        Beside a boundary with no noise, what is smooth follows its cubic, and the rest its Brownian bridge.
        """
        model, start, end = self.model, span.start, span.end
        values = {x: start.values[x] + share * (end.values[x] - start.values[x]) for x in self.interpolated}
        chord = start.but(values)
        if not self.smooth:
            return chord
        for x, slope in ({x: slope_of(model, x) for x in model.states} | self.integrals).items():
            if slope is not None and depends(slope, [*model.moving, *self.integrals]):
                values[x] = Cubic.of(x, slope, start, end, span.duration).at(share)
        if span.part not in self._bridges:
            self._bridges[span.part] = [self.motion.noise.gaussian() for _ in range(model.noises)]
        spread = fn.sqrt(fn.maximum(share * (1 - share) * span.duration, TINY**2))
        bridge = [spread * z for z in self._bridges[span.part]]
        values |= {w: values[w] + move for w, move in zip(self.brownian, bridge, strict=False)}
        for x in model.driven:
            move = dot([start.of(each) for each in model.volatility(x)], bridge)
            values[x] = self._on_domain(x, chord, values[x] + move)
        return start.but(values)

    def _on_boundary(self, moment: Moment, passage: Passage, span: Span) -> Moment:
        """Moves each variable by its regression on the coordinate, until that has its target value."""
        model, coordinate = self.model, passage.coordinate
        if (variance := model.variance(coordinate)) == 0:
            (watch,) = passage.reached
            return placed(moment, watch.boundary, span, past=True)
        loadings = model.loadings(coordinate)
        covariances = {x: model.covariation(model.loadings(x), loadings) for x in model.states}
        covariances |= zip(self.brownian, model.volatility(coordinate), strict=False)
        covariances = {x: covariance for x, covariance in covariances.items() if covariance != 0}
        is_curved = any(depends(slope, model.states) for slope in model.gradient(coordinate).values())
        for _ in range(_NEWTON_STEPS if is_curved else 1):
            rate = fn.maximum(fn.absolute(moment.of(variance)), TINY)
            length = (passage.target - moment.of(coordinate)) / rate
            if is_curved:
                longest = _LONGEST_NEWTON_STEP * fn.sqrt(span.duration / rate)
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
