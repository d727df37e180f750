"""This module builds a problem from its keys."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from vrcli.errors import ConfigError, at
from vrcli.problem.bindings import Bindings, symbol_named
from vrcli.problem.conditions import with_event_boundaries
from vrcli.problem.correlation import read_correlation
from vrcli.problem.equations import read_coefficients, read_states
from vrcli.problem.feller import with_approaches
from vrcli.problem.functionals import PathMemory, refuse_functionals
from vrcli.problem.implied_edges import with_edges
from vrcli.problem.inputs import with_wrt
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.problem.names import bare_name, is_derived, read_constants, read_definitions
from vrcli.problem.open_ended import is_infinite, open_ended_constants, require_an_end
from vrcli.problem.path_state import STOPPED
from vrcli.problem.problem import Problem
from vrcli.problem.random_starts import as_random, extremes, require_defined, typical, with_random_starts
from vrcli.problem.read_events import read_events, states_without_equation
from vrcli.problem.read_outputs import with_outputs
from vrcli.problem.spec import ProblemSpec
from vrcli.problem.steepness import stratonovich_warnings
from vrcli.problem.tables import entry_named, tables_in
from vrcli.problem.walls import read_walls, require_draws_inside, require_inside
from vrcli.symbolic import functions as fn
from vrcli.symbolic import spelling
from vrcli.symbolic.algebra import depends, merge_powers, substitute
from vrcli.symbolic.budget import one_budget
from vrcli.symbolic.dates import read_dates, require_increasing
from vrcli.symbolic.draws import Drawn
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.scope import Entry, Meaning, Scope, Text
from vrcli.symbolic.syntax import normalise


def build_problem(
    spec: ProblemSpec, sweep: Mapping[str, Text] | None = None, free: Collection[str] = ()
) -> Problem:
    """Returns the problem, with each name in `sweep` overriding a parameter. Errors carry the key at fault.

    The model makes no use of the values of the parameters named in `free`: an exponent of 1 stays a symbol,
    and so does a correlation of 0. `Problem.with_values` can then give them any value. A count, an index or a
    date cannot be free. The inputs in `wrt` always are.
    """
    if not spec.wrt:
        return _built(spec, sweep, free)
    return with_wrt(lambda inputs: _built(spec, sweep, [*free, *inputs]), spec.wrt, spec.parameters)


@one_budget()
def _built(spec: ProblemSpec, sweep: Mapping[str, Text] | None, free: Collection[str]) -> Problem:
    sde, free = spec.sde, [normalise(name).replace(" ", "") for name in free]
    parameters = {**spec.parameters, **(sweep or {})}
    is_open_ended = is_infinite(sde.horizon, parameters)
    if is_open_ended:
        constants = open_ended_constants(spec, parameters, free)
    else:
        constants = read_constants(parameters, sde.horizon, free, spec.tables)
    scope, horizon = constants.scope, constants.scope.values[HORIZON]
    defined = {*scope.names, *map(bare_name, spec.define)}
    with at("sde", "equations"):
        states, state_names = read_states(sde.equations, scope, defined)
    without_equation = states_without_equation(spec, state_names, scope)
    states += tuple(x for meaning in without_equation.values() for x in _members(meaning))
    state_names |= without_equation
    if not states:
        fix = "Give one, and check any range after 'for'."
        raise ConfigError("the equations define no state", fix, ("sde", "equations"))
    if spec.events and "stopped" not in {*defined, *state_names}:
        scope = scope.including(stopped=STOPPED if any(event.stop for event in spec.events) else fn.ZERO)
    for name in free:
        if (
            name not in scope.names
            and name not in state_names
            and not entry_named(name, tables_in(scope.values))
        ):
            symbol_named(name, {**scope.values, **dict.fromkeys(states, 0.0)})
    with at("define"):
        scope = read_definitions(spec.define, replace(scope, names={**scope.names, "t": TIME, **state_names}))
    with at("sde", "equations"):
        coefficients = read_coefficients(sde.equations, scope, defined)
    with at("sde", "correlation"):
        correlation = read_correlation(sde.correlation, coefficients.drivers, scope)
        hidden_values = correlation.hidden_values(scope.values)
        if hidden_values is None:
            raise ConfigError("this correlation cannot be factorised with its parameters free")
    with at("sde", "initial"):
        initial, random = _initial(sde.initial, states, state_names, scope, constants.random)
        lowest = {
            x: extremes(random[x], scope)[0] if x in random else scope.value(initial[x]) for x in initial
        }
    with at("sde", "nonnegative"):
        floored = {x for name in sde.nonnegative for x in _states_named(name, state_names, scope)}
        if negative := [x for x in states if x in floored and lowest[x] < 0]:
            fix = "Put its draw inside max(…, 0)." if negative[0] in random else ""
            raise ConfigError(f"{negative[0]} is listed as nonnegative but starts below zero", fix)
    with at("exercise"):
        exercise = _exercise(spec.exercise, scope)

    with at("sde", "reflect"):
        walls = read_walls(sde.reflect, states, scope, constants.random)
        require_inside(walls, {**scope.values, **{x: scope.value(initial[x]) for x in states}})
        require_draws_inside(walls, random, scope)

    still = len(states) - len(coefficients.drift)
    model = Model(
        states,
        coefficients.drift + (fn.ZERO,) * still,
        coefficients.diffusion + ((fn.ZERO,) * len(coefficients.drivers),) * still,
        walls=walls,
        factor=correlation.factor_pattern.rows,
        correlation=correlation.pattern.rows,
        nonnegative=tuple(x for x in states if x in floored),
    )
    model = with_random_starts(model, random)
    if sde.calculus == "stratonovich":
        model = _as_ito(model)
    model = replace(
        model, discount=_rate(spec, "discount", model, scope), source=_rate(spec, "source", model, scope)
    )
    if depends(sp.Tuple(*model.rates), [STOPPED]):
        cause = "`stopped` has no use in the equations, the discount or the source"
        raise ConfigError(cause, "Leave it out: they all end when the path stops.", ("sde", "equations"))
    memory = PathMemory(horizon, exercise, is_open_ended)
    with at("events"):
        events = read_events(spec.events, model, scope, memory)
    model, warnings = with_outputs(replace(model, events=events), spec, scope, memory)
    model = with_event_boundaries(model, scope)
    if is_open_ended:
        require_an_end(model, exercise)

    values = {**scope.values, **hidden_values, **{centre.symbol: 0.0 for centre in model.centres}}
    starts = tuple(scope.value(initial[x]) for x in model.states)
    model = with_edges(model, replace(scope, values=values), starts)
    start = values | dict(zip(model.states, starts, strict=True))
    model = with_approaches(model, start)
    calculus_warnings = stratonovich_warnings(model, start) if sde.calculus == "stratonovich" else []
    formulas = constants.formulas | {x: entry for x, entry in initial.items() if is_derived(entry)}
    return Problem(
        replace(model, parameters=tuple(sorted(values, key=str))),
        replace(scope, values=values, folds=None),
        initial=starts,
        horizon=horizon,
        exercise=exercise,
        driver_names=coefficients.drivers,
        schedules=tuple(schedule.times for schedule in memory.schedules),
        warnings=(*constants.warnings, *warnings, *calculus_warnings),
        bindings=Bindings(formulas, tuple(scope.folds or ()), correlation),
        is_open_ended=is_open_ended,
        repeating=tuple(number for schedule, number in memory.schedules.items() if schedule.repeats),
    )


def _states_named(text: str, state_names: Mapping[str, Meaning], scope: Scope) -> list[Symbol]:
    name = normalise(text).removesuffix("(0)")
    if name.startswith("[") or " for " in name:
        listed = scope.entries(name)
        states = [x for family in state_names.values() for x in _members(family)]
        if not isinstance(listed, list) or any(x not in states for x in listed):
            raise ConfigError(f"'{text}' is not a list of states")
        return listed
    family = name.partition("[")[0]
    if family not in state_names:
        raise ConfigError(f"'{text}' is not a state", spelling.correction(name, state_names))
    return _members(state_names[family] if name == family else scope.expression(name))


def _members(meaning: Meaning) -> list[Symbol]:
    return [meaning[i] for i in sorted(meaning)] if isinstance(meaning, Mapping) else [meaning]


def _initial(
    given: Mapping[str, Any],
    states: tuple[Symbol, ...],
    state_names: Mapping[str, Meaning],
    scope: Scope,
    random_parameters: Mapping[Symbol, Expr],
) -> tuple[dict[Symbol, Entry], dict[Symbol, Expr]]:
    """Returns the initial values, with a typical one for each that is random, and the random ones."""
    initial: dict[Symbol, Entry] = {}
    random, drawing = dict(random_parameters), replace(scope, drawn=Drawn.PER_PATH)
    for name in sorted(given, key=lambda name: "[" in name):
        with at(name):
            named = _states_named(name, state_names, scope)
            items = drawing.entries(given[name])
            if not isinstance(items, list):
                # Each component reads a draw again, and so gets one of its own.
                is_random = as_random(items, {}) is not None
                items = [items, *(drawing.entries(given[name]) if is_random else items for _ in named[1:])]
            if len(items) != len(named):
                raise ConfigError(f"{len(items)} initial values for {len(named)} states")
            if f"{name}(0)" in given:
                raise ConfigError(f"the initial value of {named[0]} is given twice", "Keep one.")
            for state, item in zip(named, items, strict=True):
                initial[state] = item
                if (start := as_random(item, random_parameters)) is None:
                    scope.value(item)
                    random.pop(state, None)
                else:
                    require_defined(start, scope)
                    random[state] = start
    if missing := [x for x in states if x not in initial]:
        raise ConfigError(f"the initial value of {missing[0]} is missing", "Add it under sde.initial.")
    return initial | {x: typical(start, scope) for x, start in random.items()}, random


def _exercise(given: Any, scope: Scope) -> tuple[float, ...]:
    if given is None:
        return ()
    entries = scope.entries(given)
    times: tuple[float, ...] = read_dates(entries, scope).times
    if isinstance(entries, list):
        require_increasing(entries, scope)
    if times[-1] == 0:
        raise ConfigError("the last exercise time must be after 0")
    return times


def _rate(spec: ProblemSpec, key: str, model: Model, scope: Scope) -> Expr:
    """Reads `discount` or `source`."""
    with at(key):
        rate = scope.expression(getattr(spec, key))
        refuse_functionals([rate])
    return substitute(rate, model.floors)


def _as_ito(model: Model) -> Model:
    """Adds ½ Σ_k d⟨σ_k, B_k⟩/dt to each drift."""
    corrections = (
        sp.Add(*(model.covariation(model.loadings(entry), {k: fn.HALF}) for k, entry in enumerate(row)))
        for row in model.diffusion
    )
    return replace(
        model, drift=tuple(a + merge_powers(b) for a, b in zip(model.drift, corrections, strict=True))
    )
