"""This module says in words what a problem's events and walls do."""

from collections.abc import Callable, Iterator, Sequence

import sympy as sp

from vrcli.problem.describe_draws import written_draws
from vrcli.problem.path_state import Event, date_number
from vrcli.problem.problem import Problem
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, substitute
from vrcli.symbolic.draws import Drawn
from vrcli.symbolic.functions import Expr

_MOST_LINES, _MOST_DATES = 24, 6


def describe_events(problem: Problem, shown: Callable[[Expr], str]) -> Iterator[str]:
    """Yields a line for each wall and for each event, in the order in which they fire."""
    model = problem.model
    for wall in model.walls[:_MOST_LINES]:
        side = "below" if wall.side > 0 else "above"
        yield f"wall: {wall.state} is reflected at {shown(wall.level)}, and stays {side} it"
    if len(model.walls) > _MOST_LINES:
        yield f"… ({len(model.walls)} walls in all)"
    for event in model.own_events[:_MOST_LINES]:
        yield _sentence(event, problem, shown)
    if len(model.own_events) > _MOST_LINES:
        yield f"… ({len(model.own_events)} events in all)"


def _sentence(event: Event, problem: Problem, shown: Callable[[Expr], str]) -> str:
    written: dict[Expr, Expr] = {each.symbol: sp.Symbol(each.written) for each in event.constants}
    for carried in problem.model.path_states:
        written[carried.symbol] = substitute(carried.written, written)
    if event.schedule is not None:
        written[date_number(event.schedule)] = sp.Symbol("date")
    draws = written_draws(event.expressions, Drawn.PER_FIRING)
    written |= draws.forms

    def text(expr: Expr) -> str:
        return shown(substitute(expr, written))

    actions = [f"pay {text(event.pay)}"] if event.pay != 0 else []
    if event.assignments:
        actions.append("set " + ", ".join(f"{x} = {text(value)}" for x, value in event.assignments))
    if event.stops:
        actions.append("stop")
    notes = draws.notes + [
        f"{each.written} = {_figures([evaluate(entry, problem.scope.values) for entry in each.entries])}"
        for each in event.constants
    ]
    if event.is_continuous and not event.stops:
        again = (
            "again each time the condition turns true"
            if event.repeat
            else "again if that makes the condition false"
        )
        notes.append(again if event.can_repeat else "once")
    ending = f" ({'; '.join(notes)})" if notes else ""
    return f"event {event.number}: {_trigger(event, problem, text)}, {', then '.join(actions)}{ending}"


def _trigger(event: Event, problem: Problem, text: Callable[[Expr], str]) -> str:
    if event.is_continuous:
        return f"as soon as {_condition(event.condition, problem, text)}"
    if event.schedule is None:
        trigger = f"at the rate {text(event.rate)}"
    elif event.schedule in problem.repeating:
        trigger = f"every {problem.schedules[event.schedule][0]:.10g}"
    else:
        trigger = f"at t = {_figures(problem.schedules[event.schedule])}"
    return trigger if event.condition == 1 else f"{trigger}, if {_condition(event.condition, problem, text)}"


def _condition(expr: Expr, problem: Problem, text: Callable[[Expr], str], holds: bool = True) -> str:
    """Returns the condition or its negation with `and` and `or`, which the algebra has as products."""
    if expr.is_Add and not (1 - expr).is_Add:
        return _condition(1 - expr, problem, text, not holds)
    if expr.is_Mul:
        parts = [_condition(part, problem, text, holds) for part in expr.args]
        joint, other = (" and ", " or ") if holds else (" or ", " and ")
        return joint.join(f"({part})" if other in part else part for part in parts)
    if not isinstance(expr, fn.less | fn.at_most):
        return text(expr) if holds else f"not {text(expr)}"
    lower, upper = expr.args if holds else expr.args[::-1]
    equality = "" if isinstance(expr, fn.less) == holds else "="
    if problem.scope.is_constant(lower):
        return f"{text(upper)} >{equality} {text(lower)}"
    return f"{text(lower)} <{equality} {text(upper)}"


def _figures(values: Sequence[float]) -> str:
    texts = [f"{value:.10g}" for value in values]
    return ", ".join(texts if len(texts) <= _MOST_DATES else [*texts[: _MOST_DATES - 2], "…", texts[-1]])
