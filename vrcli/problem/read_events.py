"""This module reads the key `events`."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.functionals import PathMemory
from vrcli.problem.model import TIME, Model
from vrcli.problem.names import checked_name
from vrcli.problem.path_state import STOP_TIME, STOPPED, DateConstant, Event, PathState
from vrcli.problem.spec import EventSpec, ProblemSpec, listed
from vrcli.symbolic import logic, spelling
from vrcli.symbolic.algebra import depends, substitute
from vrcli.symbolic.dates import SAME_DATE, read_date
from vrcli.symbolic.draws import Drawn, refuse_draws_in_functionals
from vrcli.symbolic.folding import snapped
from vrcli.symbolic.functions import ONE, Expr, Symbol, internal
from vrcli.symbolic.scope import Meaning, Reader, Scope, Text
from vrcli.symbolic.syntax import Node, free_names, normalise, parse, parse_repeated

Indices = dict[str, Expr]


class _Date(NamedTuple):
    time: float
    indices: Indices


def states_without_equation(
    spec: ProblemSpec, with_equation: Mapping[str, Meaning], scope: Scope
) -> dict[str, Meaning]:
    """Returns the names in `sde.initial` that have no equation and that some event sets."""
    assigned = {_family(key) for event in spec.events for key in event.set}
    names: dict[str, Meaning] = {}
    for key, given in spec.sde.initial.items():
        if (name := _family(key)) in with_equation or name not in assigned:
            continue
        with at("sde", "initial", key):
            checked_name(name, {**scope.names, **dict.fromkeys(spec.define, ONE)})
            reader, node = Reader(scope), parse_repeated(normalise(key).removesuffix("(0)"))
            indices = [reader.index_of(each) for each in reader.unrolled(node)]
            is_list = isinstance(given, list) or parse_repeated(str(given)).kind in ("list", "for")
            if indices == [None] and (is_list or isinstance(scope.names.get(str(given)), Mapping)):
                indices = list(range(1, len(scope.entries(given)) + 1))
            if indices == [None]:
                names.setdefault(name, sp.Symbol(name))
            else:
                earlier = names[name] if isinstance(names.get(name), Mapping) else {}
                names[name] = {**earlier, **{i: sp.Symbol(f"{name}[{i}]") for i in indices}}
            if len(indices) > limits.DIMENSION or len(names) > limits.DIMENSION:
                raise ConfigError(f"the dimension is over the limit of {limits.DIMENSION} states")
    return names


def _family(key: str) -> str:
    return normalise(key).removesuffix("(0)").partition("[")[0].strip()


def read_events(
    specs: Sequence[EventSpec], model: Model, scope: Scope, memory: PathMemory
) -> tuple[Event, ...]:
    """Returns the events. Their path state and their schedules go to `memory`."""
    memory.has_events = bool(specs)
    if any(spec.stop for spec in specs):
        memory.path_states += [
            PathState(STOPPED, written=sp.Symbol("stopped")),
            PathState(STOP_TIME, written=TIME),
        ]
    events: list[Event] = []
    for position, spec in enumerate(specs):
        with at(position):
            for event in _Reading(spec, position + 1, model, scope, memory).events():
                events.append(event)
                if len(events) > limits.EVENTS:
                    raise ConfigError(
                        f"written out, the events are over the limit of {limits.EVENTS}",
                        "An `at … for i` counts once if i picks only numbers and parameters.",
                    )
    return tuple(events)


def read_period(given: Text, scope: Scope) -> float:
    if (period := scope.fixed(scope.expression(given), "a date")) <= 0:
        raise ConfigError(f"the period must be positive, not {period:g}")
    return period


class _ByDateReader(Reader):
    """This reads an event once for all its dates. Whatever the indices of a date pick becomes a constant."""

    def __init__(self, scope: Scope, dates: Sequence[_Date], number: int) -> None:
        super().__init__(scope)
        self.dates, self.number = dates, number
        self.constants: dict[tuple[Expr, ...], DateConstant] = {}

    def read(self, node: Node) -> Expr:
        own = self.dates[0].indices.keys() - self.indices.keys()
        if own.isdisjoint(free_names(node)):
            return super().read(node)
        if node.kind == "name":
            return self._constant(node)
        try:
            return super().read(node)
        except ConfigError:
            return self._constant(node)

    def _constant(self, node: Node) -> Expr:
        plain, entries = Reader(self.scope), []
        for date in self.dates:
            plain.indices = {**date.indices, **self.indices}
            entries.append(entry := plain.read(node))
            # A free parameter has to stay in the step's expressions, to be differentiated there.
            if not self.scope.can_fold(entry):
                raise ConfigError("this differs by date, and is not a constant")
            self.scope.value(entry)
        symbol = internal("by_date", self.number, len(self.constants))
        written = node.text if node.kind == "name" else f"{node.text}[…]"
        return self.constants.setdefault(tuple(entries), DateConstant(symbol, tuple(entries), written)).symbol


class _Reading:
    """This turns one entry of the list into an event, or into several if its trigger has a `for`."""

    def __init__(self, spec: EventSpec, number: int, model: Model, scope: Scope, memory: PathMemory) -> None:
        self.spec, self.number, self.model, self.scope, self.memory = spec, number, model, scope, memory

    def events(self) -> Iterator[Event]:
        spec = self.spec
        triggers = [key for key in ("at", "every", "rate") if getattr(spec, key) is not None]
        if len(triggers) > 1:
            cause = f"an event has one trigger, and this has `{triggers[0]}` and `{triggers[1]}`"
            raise ConfigError(cause, "Write two events. Only `when` goes with another trigger.")
        if not triggers and spec.when is None:
            raise ConfigError("the event has no trigger", "Give `at`, `every`, `rate` or `when`.")
        if spec.pay is None and not spec.set and not spec.stop:
            raise ConfigError("the event does nothing", "Give `pay`, `set` or `stop: true`.")
        if triggers and spec.repeat is not None:
            cause = f"`repeat` goes with `when` alone, and this event has `{triggers[0]}`"
            raise ConfigError(
                cause, "To fire only once, set a state of its own and test it in `when`.", ("repeat",)
            )
        if spec.at is not None or spec.every is not None:
            with at(triggers[0]):
                dates = self._listed_dates() if spec.every is None else self._multiples(spec.every)
            yield from self._dated(dates)
            return
        key, reader = "rate" if triggers else "when", Reader(self.scope)
        with at(key):
            turns = [
                (body, reader.indices) for body in reader.unrolled(parse_repeated(str(getattr(spec, key))))
            ]
        for body, reader.indices in turns:
            yield self._event(reader, first=0.0, trigger=body)

    def _listed_dates(self) -> list[_Date]:
        reader, dates = Reader(self.scope), []
        for item in listed(self.spec.at):
            tree = parse_repeated(str(item))
            for part in tree.children if tree.kind == "list" else [tree]:
                for body in reader.unrolled(part):
                    for entry in listed(reader.entries(body)):
                        dates.append(_Date(read_date(entry, self.scope), reader.indices))
                    _check_count(len(dates))
        dates.sort(key=lambda date: date.time)
        for earlier, later in itertools.pairwise(dates):
            if later.time - earlier.time < SAME_DATE * self.memory.horizon:
                fix = "The dates of one event must differ. To fire twice, write two events."
                raise ConfigError(f"the date {later.time:.10g} is listed twice", fix)
        return dates

    def _multiples(self, every: Text) -> list[_Date]:
        period, horizon = read_period(every, self.scope), self.memory.horizon
        _check_count(horizon / period - 1)
        if not (count := math.floor(snapped(horizon / period))):
            cause = f"the period {period:.10g} is longer than the horizon {horizon:.10g}, so it never fires"
            raise ConfigError(cause, "Give it in the horizon's units. For the start, write `at: 0`.")
        return [_Date(read_date(k * period, self.scope), {}) for k in range(1, count + 1)]

    def _dated(self, dates: Sequence[_Date]) -> Iterator[Event]:
        """Yields one event for all the dates, unless an index picks more than a constant: a state, say."""
        if not dates:
            return
        if len({tuple(date.indices) for date in dates}) == 1:
            reader = _ByDateReader(self.scope, dates, self.number)
            try:
                event = self._on_dates(reader, dates)
            except ConfigError:
                if not dates[0].indices:
                    raise
            else:
                yield replace(event, constants=tuple(reader.constants.values()))
                return
        for date in dates:
            plain = Reader(self.scope)
            plain.indices = date.indices
            yield self._on_dates(plain, [date])

    def _on_dates(self, reader: Reader, dates: Sequence[_Date]) -> Event:
        event = self._event(reader, first=dates[0].time)
        times = self.memory.merged([date.time for date in dates])
        schedule = self.memory.schedule(times, repeats=self.spec.every is not None)
        return replace(event, schedule=schedule, at_start=times[0] == 0)

    def _event(self, reader: Reader, first: float, trigger: Node | None = None) -> Event:
        """Reads the event without its dates. `trigger` is its rate, or its condition if that stands alone."""
        spec, event = self.spec, Event(stops=self.spec.stop, number=self.number)
        is_continuous = trigger is not None and spec.rate is None
        condition, drawing = ONE, replace(self.scope, drawn=Drawn.PER_FIRING)
        # What decides the moment of firing cannot have a draw that is made at that moment.
        reader.scope = self.scope if is_continuous else drawing
        if spec.when is not None:
            with at("when"):
                condition = reader.read(trigger if trigger and is_continuous else parse(str(spec.when)))
                if not logic.is_condition(condition, self.scope):
                    fix = "Write a comparison, such as S >= 100. For a time, use `at`."
                    raise ConfigError("`when` takes a condition", fix)

        def seen(expr: Expr) -> Expr:
            refuse_draws_in_functionals(expr)
            floored = substitute(self.scope.defined(expr), self.model.floors)
            return self.memory.in_event(floored, first, may_be_early=depends(condition, [TIME]))

        with at("when"):
            event = replace(event, condition=seen(condition))
        if trigger and not is_continuous:
            with at("rate"):
                reader.scope = self.scope
                event = replace(event, rate=seen(reader.read(trigger)))
        reader.scope = drawing
        if spec.pay is not None:
            with at("pay"):
                event = replace(event, pay=seen(reader.read(parse(str(spec.pay)))))
        assignments: dict[Symbol, Expr] = {}
        for key, text in spec.set.items():
            with at("set", key):
                for body in reader.unrolled(parse_repeated(str(text))):
                    if (state := self._target(key, reader)) in assignments:
                        raise ConfigError(f"{state} is set twice", "Keep one.")
                    assignments[state] = seen(reader.read(body))
        if is_continuous and not spec.stop:
            event = replace(event, armed=internal("armed", len(self.memory.path_states)), repeat=spec.repeat)
            self.memory.path_states.append(PathState(event.armed, initial=ONE, written=event.armed))
        return replace(event, assignments=tuple(assignments.items()))

    def _target(self, key: str, reader: Reader) -> Symbol:
        names = {_family(x.name) for x in self.model.states}
        if _family(key) not in names:
            fix = "Give it a start under sde.initial, and no value under `parameters` or `define`."
            raise ConfigError(f"'{key}' is not a state", f"{fix} {spelling.correction(key, names)}".strip())
        if (state := reader.read(parse(key))) not in self.model.states:
            raise ConfigError(
                f"'{key}' is not a state", "Write a state's name, with its index if it has one."
            )
        return state


def _check_count(dates: float) -> None:
    if dates > limits.DATES:
        raise ConfigError(f"the event is over the limit of {limits.DATES:,} dates")
