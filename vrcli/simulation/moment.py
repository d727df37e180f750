"""A moment is a path at one time, as expressions of the step's start and noise. Events act on moments."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from vrcli import limits
from vrcli.errors import Key
from vrcli.problem import TIME, Model
from vrcli.problem.path_state import STOP_TIME, STOPPED, Event, Extremum, PathState
from vrcli.simulation.rounding import assignments_of, up_to_rounding
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, substitute_all, variables
from vrcli.symbolic.draws import Drawn, drawn_afresh, draws_in
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal, internals
from vrcli.symbolic.logic import chosen

LOG_DISCOUNT, ACCRUED, FAULT = internal("log_discount"), internal("accrued"), internal("fault")


class Fault(NamedTuple):
    """A fault is an error that a path can meet, with a fix and the key of its event."""

    cause: str
    fix: str
    key: Key


def firings(event: Event) -> Symbol:
    """Returns the variable that counts the firings of an event which can cross its boundary many times."""
    return internal(f"firings_of_{event.armed}")


def lapse(event: Event) -> Symbol:
    """Returns the variable that is 0 while a spent event's condition holds, and 1 once it is false.

    It is 2 if a comparison without noise made it false.
    """
    return internal(f"lapse_of_{event.armed}")


def missed(event: Event) -> Symbol:
    """Returns the variable that turns 1 when a spent event's condition turns true, and firing would matter.

    It would if it changed a state, or if it paid and more than noise had made the condition false.
    """
    return internal(f"missed_by_{event.armed}")


def effects(event: Event) -> tuple[Symbol, ...]:
    """Returns the variables that add up the size of a bounce's pay, and of its change to each state."""
    return internals(f"effect_of_{event.armed}", 1 + len(event.targets))


@dataclass(frozen=True)
class Accounts:
    """These are the discount factor and what has been earned so far, with the path state that they need."""

    discount: Expr
    accrued: Expr
    path_states: tuple[PathState, ...]
    can_stop: bool

    @classmethod
    def of(cls, model: Model) -> "Accounts":
        discount, accrued, path_states = fn.exp(-model.discount * TIME), ZERO, []
        if not variables(model.discount) <= set(model.parameters):
            path_states.append(PathState(LOG_DISCOUNT, rate=-model.discount))
            discount = fn.exp(LOG_DISCOUNT)
        if model.source != 0 or any(event.pay != 0 for event in model.events):
            path_states.append(PathState(ACCRUED, rate=discount * model.source))
            accrued = ACCRUED
        return cls(discount, accrued, tuple(path_states), model.can_stop)

    def on_own_clock(self, expr: Expr) -> Expr:
        """Returns the expression with the time of stopping for t, on a path that has stopped."""
        return substitute(expr, {TIME: fn.where(STOPPED, STOP_TIME, TIME)}) if self.can_stop else expr


def any_of(conditions: Iterable[Expr]) -> Expr:
    found = ZERO
    for condition in conditions:
        found = condition if found == 0 else chosen(condition, ONE, found)
    return found


def further(extremum: Extremum, so_far: Expr, reached: Expr) -> Expr:
    return fn.maximum(so_far, reached) if extremum.side > 0 else fn.minimum(so_far, reached)


@dataclass(eq=False)
class Moment:
    """`values` has the time and every variable of the state. `faults` is shared by all moments of a step."""

    model: Model
    accounts: Accounts
    values: dict[Symbol, Expr]
    faults: list[Fault]
    drawn: Drawn = Drawn.PER_FIRING
    firings: Iterator[int] = field(default_factory=itertools.count)

    def but(self, values: dict[Symbol, Expr]) -> "Moment":
        """Returns a new moment that differs in these values."""
        return replace(self, values=self.values | values)

    def of(self, expr: Expr) -> Expr:
        """Returns the expression's value at this moment."""
        return substitute(expr, self.values)

    def holds(self, event: Event) -> Expr:
        """Returns 1 where the event's condition holds at this moment, up to rounding."""
        condition = up_to_rounding(self.model, event.condition)
        return substitute(condition, self._inside_edges() if event.is_continuous else self.values)

    def _inside_edges(self) -> dict[Symbol, Expr]:
        """Returns the values without a scheme's overshoot of the edges."""
        model, values = self.model, self.values
        return values | {x: model.inside_edges(x, values[x]) for x in model.bounded_states}

    @property
    def is_running(self) -> Expr:
        return 1 - self.values[STOPPED] if self.model.can_stop else ONE

    def take(self, other: "Moment", where: Expr) -> None:
        """Takes the other moment's values on the paths where the condition holds."""
        self.values = {x: chosen(where, other.values[x], value) for x, value in self.values.items()}

    def fail(self, where: Expr, event: Event, cause: str, fix: str) -> None:
        """Ends the run with this error if the condition holds on any path."""
        if where != 0:
            if (fault := Fault(cause, fix, ("events", event.number - 1))) not in self.faults:
                self.faults.append(fault)
            code = fn.number(self.faults.index(fault) + 1)
            self.values[FAULT] = chosen(where, code, self.values[FAULT])

    def fire(self, event: Event, trigger: Expr, given: dict[Symbol, Expr] | None = None) -> Expr:
        """Fires the event on running paths where `trigger` is not 0 and its condition holds.

        Conditions are then tested again. `given` has values of further symbols, or another TIME, for this
        event alone. The result is 1 where it fired and 0 elsewhere.
        """
        given = self._draws(event) | (given or {})
        condition = self.but(given).holds(event)
        firing = chosen(trigger, condition * self.is_running, ZERO)
        self.act(event, firing, given)
        self.test_conditions(changed=event.targets)
        return firing

    def observe(self, event: Event, trigger: Expr, given: dict[Symbol, Expr]) -> None:
        """Makes the assignments of a path functional where `trigger` is not 0, on stopped paths too."""
        for symbol, value in assignments_of(self.model, event):
            seen = substitute(self.accounts.on_own_clock(value), self.values | given)
            self.values[symbol] = chosen(trigger, seen, self.values[symbol])
        self.follow_extrema(event.targets)

    def act(self, event: Event, firing: Expr, given: dict[Symbol, Expr] | None = None) -> None:
        """Pays, assigns and stops where `firing` is 1, and tests nothing."""
        values, model, given = self.values, self.model, self._draws(event) | (given or {})
        before = self._inside_edges() | given
        paid, *news = substitute_all(
            (self.accounts.discount * event.pay, *(value for _, value in assignments_of(model, event))),
            before,
        )
        if event.pay != 0:
            values[ACCRUED] = chosen(firing, values[ACCRUED] + paid, values[ACCRUED])
        for state, new in zip(event.targets, news, strict=True):
            for edge in (edge for edge in model.edges if edge.state == state and not event.stops):
                self.fail(chosen(firing, fn.less(edge.distance(new), ZERO), ZERO), event, *edge.set_beyond)
            values[state] = chosen(firing, self.inside_domain(state, new), values[state])
        if event.stops:
            values[STOP_TIME] = chosen(firing, before[TIME], values[STOP_TIME])
            values[STOPPED] = chosen(firing, ONE, values[STOPPED])
        self.follow_extrema(event.targets)
        if event.armed is not None:
            is_false = 1 - self.holds(event) if event.can_repeat and not event.repeat else ZERO
            values[event.armed] = chosen(firing, is_false, values[event.armed])
            sizes = (ONE, paid, *(values[x] - before[x] for x in event.targets))
            for total, size in zip((firings(event), *effects(event)), sizes, strict=True):
                if total in values:
                    values[total] += firing if size == 1 else chosen(firing, fn.absolute(size), ZERO)
        self.look_at(self._watching(event.targets))

    def look_at(self, events: Collection[Event]) -> None:
        """Notes where the events' conditions are false, which arms those that repeat."""
        for event in events:
            if event.repeat:
                self.values[event.armed] = chosen(self.holds(event), self.values[event.armed], ONE)
            elif lapse(event) in self.values:
                self._note_lapse(event)

    def _note_lapse(self, event: Event) -> None:
        values, holds, so_far = self.values, self.holds(event), self.values[lapse(event)]
        has_draws = draws_in(*event.expressions, drawn=Drawn.PER_FIRING)
        pays = ONE if has_draws and event.pay != 0 else 1 - fn.equal(event.pay, ZERO)
        changes = any_of(
            ONE if depends(new, has_draws) else 1 - fn.equal(new, x) for x, new in event.assignments
        )
        matters = self.of(any_of([fn.less(ZERO, lapse(event)) * changes, fn.less(ONE, lapse(event)) * pays]))
        values[missed(event)] = chosen(holds * self.is_running * matters, ONE, values[missed(event)])
        now = (1 - values[event.armed]) * (2 - self.of(up_to_rounding(self.model, event.without_noise)))
        values[lapse(event)] = chosen(holds, ZERO, fn.maximum(so_far, now))

    def _draws(self, event: Event) -> dict[Symbol, Expr]:
        return drawn_afresh(event.expressions, self.drawn, firing=next(self.firings))

    def inside_domain(self, state: Symbol, value: Expr) -> Expr:
        """Returns the nearest value that the state's walls allow, and zero if it is listed as nonnegative."""
        for wall in self.model.walls:
            if wall.state == state:
                value = (fn.minimum if wall.side > 0 else fn.maximum)(value, wall.level)
        return fn.maximum(value, ZERO) if state in self.model.nonnegative else value

    def follow_extrema(self, changed: Collection[Symbol]) -> None:
        """Shows the running extrema the present values of these variables."""
        changed = list(changed)
        for carried in self.model.path_states:
            if carried.extremum and depends(carried.watched, changed):
                so_far = self.values[carried.symbol]
                self.values[carried.symbol] = further(carried.extremum, so_far, self.of(carried.watched))
                changed.append(carried.symbol)

    def is_ready(self, event: Event) -> Expr:
        """Returns 1 where an event in continuous time may fire, if its condition holds."""
        return self.is_running * (ONE if event.armed is None else self.values[event.armed])

    def is_watching(self, event: Event) -> Expr:
        """Returns 1 where the event fires if the path goes on to cross one of its boundaries."""
        return self.is_running if event.repeat else self.is_ready(event)

    def test_conditions(
        self, changed: Collection[Symbol] | None = None, crossed: dict[Event, Expr] | None = None
    ) -> None:
        """Fires the events in continuous time whose conditions hold, in order, until none does.

        Only conditions on the `changed` variables are tested, if those are given. `crossed` is 1 where an
        event's boundary has just been reached, which rounding must not undo.
        """
        events, crossed = self.model.continuous_events, dict(crossed or {})
        pending = set(events) if changed is None else self._watching(changed)
        self.look_at(pending)
        self.values |= {x.armed: any_of([self.values[x.armed], crossed[x]]) for x in crossed if x.repeat}
        moved: list[Symbol] = []
        for _ in range(min(len(events) + 1, limits.EVENT_ROUNDS)):
            for event in (event for event in events if event in pending):
                holds, reached = self.holds(event), crossed.pop(event, ZERO)
                if event not in self._watching(moved):
                    holds = any_of([holds, reached])
                self.act(event, holds * self.is_ready(event))
                if not event.stops:
                    moved += event.targets
                    pending |= self._watching(event.targets)
                pending.remove(event)
        for event in (event for event in events if event in pending):
            self.fail(
                self.holds(event) * self.is_ready(event),
                event,
                "this event and others keep firing at one moment, each making the condition of another true",
                "Change a `set` so that the conditions become false.",
            )

    def _watching(self, changed: Collection[Symbol]) -> set[Event]:
        """Returns the events in continuous time whose conditions these variables can change."""
        changed = list(changed)
        for carried in self.model.path_states:
            if carried.extremum and depends(carried.watched, changed):
                changed.append(carried.symbol)
        return {event for event in self.model.continuous_events if depends(event.condition, changed)}
