"""A problem's keys → the problem."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, at, did_you_mean
from vrcli.problem.correlation import as_parameters, factorise, read_correlation
from vrcli.problem.equations import read_coefficients, read_states
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.problem.names import read_constants, read_definitions
from vrcli.problem.outputs import DEFAULT_OUTPUT, Expectation, Output
from vrcli.problem.path_state import Event, Extremum, PathState
from vrcli.problem.problem import Problem
from vrcli.problem.spec import ProblemSpec
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import has_functional, merge_powers, nodes, substitute, substitute_all
from vrcli.symbolic.budget import one_budget
from vrcli.symbolic.functions import Expr, Symbol, internal
from vrcli.symbolic.printing import show
from vrcli.symbolic.scope import Meaning, Scope, Text
from vrcli.symbolic.syntax import normalise


@one_budget()
def build_problem(spec: ProblemSpec, sweep: Mapping[str, Text] | None = None) -> Problem:
    """The problem, with each name in `sweep` overriding a parameter. Errors carry the key at fault."""
    sde = spec.sde
    constants = read_constants({**spec.parameters, **(sweep or {})}, sde.horizon)
    values = dict(constants.values)
    constants, horizon = replace(constants, values=values), values[HORIZON]
    with at("sde", "equations"):
        states, state_names = read_states(sde.equations, constants)
    with at("define"):
        scope = read_definitions(
            spec.define, replace(constants, names={**constants.names, "t": TIME, **state_names})
        )
    with at("sde", "equations"):
        coefficients = read_coefficients(sde.equations, scope)
        _refuse_functionals([*coefficients.drift, *itertools.chain(*coefficients.diffusion)])
    with at("sde", "correlation"):
        correlation = read_correlation(sde.correlation, coefficients.drivers, scope)
    with at("sde", "initial"):
        initial = _initial(sde.initial, states, state_names, scope)
    with at("sde", "nonnegative"):
        floored = {x for name in sde.nonnegative for x in _states_named(name, state_names, scope)}
        if negative := [x for x, value in zip(states, initial, strict=True) if x in floored and value < 0]:
            raise ConfigError(f"{negative[0]} is listed as nonnegative but starts below zero")
    with at("exercise"):
        exercise = _exercise(_spelt_out(spec.exercise, scope), horizon, scope)
    terms = {}
    for key in ("payoff", "discount", "source"):
        with at(key):
            terms[key] = scope.expression(getattr(spec, key))
            _refuse_functionals([terms[key]] if key != "payoff" else [])

    model = Model(
        states,
        coefficients.drift,
        coefficients.diffusion,
        factor=as_parameters("factor", factorise(correlation), values),
        correlation=as_parameters("correlation", correlation, values),
        parameters=tuple(sorted(values, key=str)),
        nonnegative=tuple(x for x in states if x in floored),
    )
    if sde.calculus == "stratonovich":
        model = _as_ito(model)
    payoff, discount, source = substitute_all(terms.values(), model.floors)
    model = replace(model, discount=discount, source=source)
    with at("payoff"):
        model, schedules = _with_payoff(model, payoff, scope)
    return Problem(model, scope, initial, horizon, exercise, coefficients.drivers, schedules)


def as_seen_by(model: Model, expr: Expr, scope: Scope) -> Expr:
    """Further text of the user's, in the model's terms: states floored, path functionals as its state."""
    floors = model.floors
    expr = substitute(expr, floors | {floored: floored for floored in floors.values()})
    carried = {_described(each.written, scope): each.symbol for each in model.path_states}
    while found := _innermost_functional(expr):
        if (symbol := carried.get(_described(found, scope))) is None:
            raise ConfigError(f"{show(found)} is not carried", "Only the payoff's own path functionals are.")
        expr = substitute(expr, {found: symbol})
    return expr


def _states_named(text: str, state_names: Mapping[str, Meaning], scope: Scope) -> list[Symbol]:
    name = normalise(text)
    family = name.partition("[")[0]
    if family not in state_names:
        raise ConfigError(f"'{text}' is not a state", did_you_mean(name, state_names))
    meaning = state_names[family] if name == family else scope.expression(name)
    return [meaning[i] for i in sorted(meaning)] if isinstance(meaning, Mapping) else [meaning]


def _spelt_out(given: Any, scope: Scope) -> Any:
    """The name of a list stands for its items."""
    if isinstance(given, str) and isinstance(vector := scope.names.get(normalise(given)), Mapping):
        return [f"{given}[{i}]" for i in sorted(vector)]
    return given


def _initial(
    given: Mapping[str, Any], states: tuple[Symbol, ...], state_names: Mapping[str, Meaning], scope: Scope
) -> tuple[float, ...]:
    values: dict[Symbol, float] = {}
    for name in sorted(given, key=lambda name: "[" in name):
        with at(name):
            named = _states_named(name, state_names, scope)
            items = _spelt_out(given[name], scope)
            items = items if isinstance(items, list) else [scope.number(items)] * len(named)
            if len(items) != len(named):
                raise ConfigError(f"{len(items)} initial values for {len(named)} states")
            values.update(zip(named, map(scope.number, items), strict=True))
    if missing := [x for x in states if x not in values]:
        raise ConfigError(f"the initial value of {missing[0]} is missing", "Add it under sde.initial.")
    return tuple(values[x] for x in states)


def _exercise(given: Any, horizon: float, scope: Scope) -> tuple[float, ...]:
    if given is None:
        return ()
    count = (
        len(given) if isinstance(given, list) else scope.whole(scope.expression(given), "a count of dates")
    )
    _check_dates(count)
    if not isinstance(given, list):
        return tuple(horizon * (k / count) for k in range(1, count + 1))
    times = [horizon if math.isclose(time, horizon) else time for time in map(scope.number, given)]
    if times != sorted(set(times)) or times[0] < 0 or not 0 < times[-1] <= horizon:
        raise ConfigError(f"exercise times must increase, between 0 and the horizon {horizon:g}")
    return tuple(times)


def _check_dates(count: int) -> None:
    if not 1 <= count <= limits.DATES:
        raise ConfigError(
            f"the number of dates must be from 1 to the limit of {limits.DATES:,}, not {count:.12g}"
        )


def _innermost_functional(*exprs: Expr) -> Expr | None:
    return next(
        (node for node in nodes(*filter(has_functional, exprs)) if isinstance(node, fn.PathFunctional)), None
    )


def _described(functional: Expr, scope: Scope) -> tuple[str, Expr, int]:
    argument, *count = functional.args
    dates = scope.whole(count[0], "the number of dates") if count else 1
    _check_dates(dates)
    return type(functional).__name__, argument, dates


def _refuse_functionals(exprs: Iterable[Expr]) -> None:
    if found := _innermost_functional(*exprs):
        raise ConfigError(f"{type(found).__name__} can only be used in the payoff")


def _as_ito(model: Model) -> Model:
    """Add ½ Σ_k d⟨σ_k, B_k⟩/dt to each drift."""
    corrections = (
        sp.Add(*(model.covariation(model.loadings(entry), {k: fn.HALF}) for k, entry in enumerate(row)))
        for row in model.diffusion
    )
    return replace(
        model, drift=tuple(a + merge_powers(b) for a, b in zip(model.drift, corrections, strict=True))
    )


def _with_payoff(model: Model, payoff: Expr, scope: Scope) -> tuple[Model, tuple[tuple[float, ...], ...]]:
    path_states: list[PathState] = []
    events: list[Event] = []
    schedules: dict[tuple[float, ...], int] = {}
    while found := _innermost_functional(payoff):
        kind, argument, count = _described(found, scope)
        if len(path_states) >= limits.DIMENSION:
            raise ConfigError(f"the payoff is over the limit of {limits.DIMENSION} path functionals")
        symbol = internal(kind, len(path_states))
        if kind == "integral":
            path_states.append(PathState(symbol, rate=argument, written=found))
        elif kind == "average":
            dates = tuple(scope.values[HORIZON] * (k / count) for k in range(1, count + 1))
            schedule = schedules.setdefault(dates, len(schedules))
            path_states.append(PathState(symbol, written=found))
            events.append(Event(schedule, ((symbol, symbol + argument / count),)))
        else:
            extremum = Extremum(1 if kind == "running_max" else -1, argument)
            path_states.append(PathState(symbol, initial=argument, extremum=extremum, written=found))
        payoff = substitute(payoff, {found: symbol})
    mean = internal("mean", 0)
    model = replace(
        model,
        path_states=tuple(path_states),
        events=tuple(events),
        expectations=(Expectation(mean, payoff),),
        outputs=(Output(DEFAULT_OUTPUT, mean),),
    )
    return model, tuple(schedules)
