"""Some equations keep a state on one side of a level by themselves, and have no meaning beyond it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem.edges import Edge, radicands, simple_zeros
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.problem.random_starts import extremes
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, evaluate, simplified, substitute, variables
from vrcli.symbolic.functions import PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import lowest_power, powers
from vrcli.symbolic.scope import Scope

# A factor that varies in time has its sign tested at this many equally spaced times.
_TESTED_TIMES = 65

Numbers = Mapping[Symbol, float]


def with_edges(model: Model, scope: Scope, initial: Sequence[float]) -> Model:
    """Returns the model with the edges that its equations imply at these values.

    Such an edge is the nearest level, on either side of the start, at which something under a root changes
    sign. There the state's noise vanishes as a fractional power, and its drift does not point outwards, given
    that the other states keep to their edges.
    """
    values, random = scope.values, dict(model.random_starts)
    found: list[Edge] = []
    for x, start in zip(model.states, initial, strict=True):
        if not (slopes := _zeros_under_roots(model).get(x)):
            continue
        for edge in nearest_edges(x, slopes, extremes(random[x], scope) if x in random else [start], values):
            is_listed = x in model.nonnegative and edge.side < 0 and _value(edge.level, values) <= 0
            # A start on a level could take it for a floor or for a ceiling.
            faces_away = edge.side * _value(slopes[edge.level], values) > 0 or replace(edge, side=-1) in found
            if not (is_listed or faces_away) and _noise_has_root(model, edge, values):
                found.append(edge)
    while True:
        nonnegative = {*model.nonnegative, *(edge.state for edge in found if edge.is_zero_floor)}
        kept = [edge for edge in found if points_inwards(model, edge, values, nonnegative)]
        if kept == found:
            return model if tuple(found) == model.edges else replace(model, edges=tuple(found))
        found = kept


def nearest_edges(
    x: Symbol, levels: Iterable[Expr], starts: Sequence[float], values: Numbers
) -> Iterator[Edge]:
    """Yields the nearest of the levels below all the starts, and the nearest above. A start may be on one."""
    by_value = {_value(level, values): level for level in levels}
    if below := [value for value in by_value if value <= min(starts)]:
        yield Edge(x, by_value[max(below)], -1)
    if above := [value for value in by_value if value >= max(starts)]:
        yield Edge(x, by_value[min(above)], 1)


def over_time(expr: Expr, values: Numbers) -> list[float]:
    """Returns the expression's values at times all over the horizon, or its one value if it is constant."""
    times = np.linspace(0, values[HORIZON], _TESTED_TIMES if depends(expr, [TIME, PERIOD_TIME]) else 1)
    return [_value(expr, {**values, TIME: t, PERIOD_TIME: t}) for t in times.tolist()]


# A plan asks for the edges at every run, so the algebra is done once.
@derived
def _zeros_under_roots(model: Model) -> dict[Symbol, dict[Expr, Expr]]:
    """Returns for each state the levels at which a radicand changes sign, each with the radicand's slope."""
    zeros: dict[Symbol, dict[Expr, Expr]] = {}
    assigned = {x for event in model.own_events for x in event.targets}
    for written in radicands(*model.coefficients):
        is_guarded = isinstance(written, fn.maximum) and written.args[1] == 0
        radicand = written.args[0] if is_guarded else written
        for x in variables(radicand).intersection(model.states):
            levels = simple_zeros(radicand, x)
            # Under max(…, 0) an event may take the state past the level, and a root at zero needs no shift.
            if is_guarded and (x in assigned or levels == [ZERO]):
                continue
            for level in levels:
                zeros.setdefault(x, {})[level] = substitute(derivative(radicand, x), {x: level})
    return zeros


@derived
def noise_powers(model: Model, edge: Edge) -> list[Expr]:
    """Returns the lowest power of the distance from the edge in each term of the state's noise."""
    row = model.diffusion[model.states.index(edge.state)]
    return [lowest_power(edge.measured(entry), edge.state) for entry in row if entry != 0]


@derived
def inward_drift(model: Model, edge: Edge) -> Expr:
    """Returns the drift of the distance from the edge, for which the state's symbol stands."""
    return edge.measured(-edge.side * model.drift[model.states.index(edge.state)])


def _noise_has_root(model: Model, edge: Edge, values: Numbers) -> bool:
    """Every term of the noise must vanish at the edge, and not all as the first power."""
    exponents = noise_powers(model, edge)
    return all(_value(p, values) > 0 for p in exponents) and any(p != 1 for p in exponents)


def points_inwards(model: Model, edge: Edge, values: Numbers, nonnegative: set[Symbol]) -> bool:
    """Returns whether the drift at the edge never points outwards while these states are nonnegative."""
    if (inflow := _inflow(model, edge)) is None:
        return False
    lowest, terms = inflow
    return _value(lowest, values) >= 0 and all(
        (rest == 1 or all(each.as_base_exp()[0] in nonnegative for each in sp.Mul.make_args(rest)))
        and all(value >= 0 for value in over_time(factor, values))
        for factor, rest in terms
    )


@derived
def _inflow(model: Model, edge: Edge) -> tuple[Expr, list[tuple[Expr, Expr]]] | None:
    """Returns the lowest power of the distance in the drift, and the terms of the drift at the edge.

    Each term is given as a factor that is free of the states, and the rest.
    """
    x, drift = edge.state, inward_drift(model, edge)
    if (lowest := lowest_power(drift, x)).is_negative:
        return None
    if (terms := powers(drift, x)) is not None:
        inflow = terms.get(ZERO, ZERO)
    else:
        staying = (term for term in sp.Add.make_args(drift) if not lowest_power(term, x).is_positive)
        try:
            inflow = substitute(sp.Add(*staying), {x: ZERO})
        except ConfigError:
            return None
    parts = sp.Add.make_args(simplified(inflow)) if depends(inflow, model.states) else [inflow]
    return lowest, [part.as_independent(*model.states, as_Add=False) for part in parts if part != 0]


def _value(expr: Expr, values: Numbers) -> float:
    """The value is NaN if it varies with anything else."""
    return evaluate(expr, values) if variables(expr) <= values.keys() else np.nan
