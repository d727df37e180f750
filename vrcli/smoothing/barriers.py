"""A barrier is a comparison that asks whether a path has kept to one side of a fixed level.

It may be written with an extremum, in continuous time or on dates, or with a count of the dates on the wrong
side. Each spelling is turned here into a symbol that is 1 if the path has survived.
"""

from collections.abc import Collection
from typing import NamedTuple

import sympy as sp

from vrcli.problem.path_state import date_number
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.paths import moved_by, updates_of
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes, substitute, substitute_all, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal


class Level(NamedTuple):
    """`survived` says that side·(level − extremum) is positive, or with `or_zero` at least zero."""

    survived: Symbol
    level: Expr
    or_zero: bool


class DiscreteBarrier(NamedTuple):
    """A path survives if `at_start` is 1, and `margin` is positive after each step on which `date` is not 0.

    With `or_zero` it also survives a margin of zero.
    """

    survived: Symbol
    date: Symbol
    margin: Expr
    or_zero: bool
    at_start: Expr


def levels_of(
    dynamics: Dynamics, values: tuple[Expr, ...], extremum: Symbol, side: int
) -> tuple[list[Level], tuple[Expr, ...]]:
    """Returns the levels with which an extremum is compared, and the values in terms of their symbols."""
    levels: dict[tuple[Expr, bool], Level] = {}
    replacements = {}
    for node in nodes(*values):
        if not isinstance(node, fn.less | fn.at_most):
            continue
        gap = node.args[1] - node.args[0]
        slope = derivative(gap, extremum)
        is_fixed = variables(gap) - {extremum} <= set(dynamics.model.parameters)
        if is_fixed and slope.is_Number and slope != 0 and not depends(gap - slope * extremum, [extremum]):
            means_survival = bool(slope * side < 0)
            key = (extremum - gap / slope, isinstance(node, fn.at_most) == means_survival)
            symbol = internal(f"survived_{extremum.name[1:]}", len(levels))
            survived = levels.setdefault(key, Level(symbol, *key)).survived
            replacements[node] = survived if means_survival else 1 - survived
    return list(levels.values()), _freed_of(dynamics, substitute_all(values, replacements), extremum)


def _freed_of(dynamics: Dynamics, values: tuple[Expr, ...], state: Symbol) -> tuple[Expr, ...]:
    if depends(sp.Tuple(*values), [state]) or moved_by(dynamics, [state]) != [state]:
        raise NotSmoothable("an extremum or a count is used otherwise than to compare it with a fixed level")
    return values


def discrete_barriers(
    dynamics: Dynamics, among: Collection[Symbol]
) -> tuple[dict[Symbol, list[DiscreteBarrier]], tuple[Expr, ...]]:
    """Returns the barriers of each of these states that serves as one, and the values in their terms."""
    found, values, updates = {}, dynamics.values, updates_of(dynamics)
    initial = dict(zip(dynamics.state, dynamics.initial, strict=True))
    for event in dynamics.model.events:
        date = date_number(event.schedule or 0)
        for state in (state for state, _ in event.assignments if state in among):
            update = updates[state]
            if not (isinstance(update, fn.where) and update.args[::2] == (date, state)):
                continue
            on_date = update.args[1]
            if extremum := _extremum(on_date, state, date):
                side, watched = extremum
                levels, values = levels_of(dynamics, values, state, side)
                found[state] = [
                    DiscreteBarrier(
                        survived,
                        date,
                        side * (level - watched),
                        or_zero,
                        _holds(side * (level - initial[state]), or_zero) if event.at_start else ONE,
                    )
                    for survived, level, or_zero in levels
                ]
            elif breach := _counted(on_date, state):
                survived = internal(f"survived_{state.name[1:]}")
                none = (fn.equal(state, ZERO), fn.equal(ZERO, state), fn.at_most(state, ZERO))
                replacements = dict.fromkeys(none, survived) | {fn.less(ZERO, state): 1 - survived}
                values = _freed_of(dynamics, substitute_all(values, replacements), state)
                margin, or_zero = breach.args[0] - breach.args[1], isinstance(breach, fn.less)
                at_start = fn.equal(initial[state], ZERO)
                found[state] = [DiscreteBarrier(survived, date, margin, or_zero, at_start)]
    return found, values


def _holds(margin: Expr, or_zero: bool) -> Expr:
    return fn.at_most(ZERO, margin) if or_zero else fn.less(ZERO, margin)


def _extremum(on_date: Expr, state: Symbol, date: Symbol) -> tuple[int, Expr] | None:
    """Returns the side and the watched value, if the state is an extremum over the dates."""
    if isinstance(on_date, fn.where) and on_date.args[0] == fn.equal(date, ONE):
        _, watched, later = on_date.args
        for side, further in ((1, fn.maximum), (-1, fn.minimum)):
            if later == further(state, watched) and not depends(watched, [state]):
                return side, watched
    return None


def _counted(on_date: Expr, state: Symbol) -> Expr | None:
    """Returns the comparison, if the state counts the dates on which one holds."""
    weight, counted = substitute(on_date, {state: ZERO}).as_coeff_Mul()
    if weight > 0 and isinstance(counted, fn.less | fn.at_most) and on_date == state + weight * counted:
        return counted
    return None
