"""Ten kicks of 0.1 add up to 0.9999999999999999, and must still meet the condition V >= 1.

A difference that only rounding keeps from 0 is therefore taken as 0: between the sides of a comparison, and
in the sums that give a stepped variable its value or an event its rate.
"""

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.problem.path_state import Event, PathState
from vrcli.simulation.stepped import stepped
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes, variables
from vrcli.symbolic.functions import ZERO, Expr, Symbol
from vrcli.symbolic.pointwise import ROUNDING

# A sum has cancelled if it is below this share of its terms. A state that comes down to 0 in k steps is left
# with up to about k²·1e-17 of one step, so this allows for 10,000 of them.
_CANCELLED = fn.number(1e-9)
_COMPARISONS = (fn.less, fn.at_most, fn.equal, fn.sign)


@derived
def up_to_rounding(model: Model, expr: Expr, only_stepped: bool = False) -> Expr:
    """Returns the expression with the sides of each comparison taken as equal if only rounding parts them."""

    def forgiving(written: Expr, node: Expr) -> Expr:
        if isinstance(node, fn.floor) and stepped(model).is_rounded(written.args[0]):
            return fn.floor(node.args[0] + rounding_of(model, written.args[0]))
        if not isinstance(node, _COMPARISONS):
            return node
        difference = _difference(written)
        if only_stepped and not stepped(model).is_rounded(difference):
            return node
        if (rounding := rounding_of(model, difference)) == 0:
            return node
        return node.func(fn.unless_rounding(_difference(node), rounding), *(ZERO for _ in node.args[1:]))

    return _rewritten(expr, forgiving)


@derived
def assignments_of(model: Model, event: Event) -> tuple[tuple[Symbol, Expr], ...]:
    """Returns the event's assignments, under which a stepped variable comes back to exactly 0."""
    found = stepped(model)
    rounded = found.variables - found.whole
    return tuple((x, _cancelling(model, value) if x in rounded else value) for x, value in event.assignments)


def with_steps_up_to_rounding(model: Model) -> Model:
    """Returns the model in which each comparison of stepped variables means what it does in a condition."""
    if not stepped(model).variables:
        return model

    def read(expr: Expr) -> Expr:
        return up_to_rounding(model, expr, True)

    def read_state(carried: PathState) -> PathState:
        extremum = carried.extremum and replace(carried.extremum, watched=read(carried.watched))
        return replace(carried, initial=read(carried.initial), rate=read(carried.rate), extremum=extremum)

    def read_event(event: Event) -> Event:
        return replace(
            event,
            rate=None if event.rate is None else read(_cancelling(model, event.rate)),
            pay=read(event.pay),
            assignments=tuple((x, read(value)) for x, value in event.assignments),
            boundaries=tuple(
                replace(each, coordinate=read(each.coordinate), level=read(each.level))
                for each in event.boundaries
            ),
        )

    return replace(
        model.with_coefficients(lambda row: map(read, row)),
        discount=read(model.discount),
        source=read(model.source),
        path_states=tuple(map(read_state, model.path_states)),
        events=tuple(map(read_event, model.events)),
        expectations=tuple(replace(each, integrand=read(each.integrand)) for each in model.expectations),
    )


def _cancelling(model: Model, expr: Expr) -> Expr:
    """Returns the expression with each sum of stepped variables taken as 0 where its terms cancel."""

    def cancelling(written: Expr, node: Expr) -> Expr:
        if isinstance(written, _COMPARISONS):
            return written  # Its sides have their own, finer allowance.
        if not (node.is_Add and stepped(model).is_rounded(written)):
            return node
        return fn.unless_rounding(node, _CANCELLED * sp.Add(*map(fn.absolute, node.args)))

    return _rewritten(expr, cancelling)


def _difference(comparison: Expr) -> Expr:
    first, *second = comparison.args
    return first - sp.Add(*second)


def _rewritten(expr: Expr, rule: Callable[[Expr, Expr], Expr]) -> Expr:
    """Rewrites the inner nodes first. The rule gets each as it was written, and with its parts rewritten."""
    done: dict[Expr, Expr] = {}
    for node in nodes(expr):
        args = tuple(done[arg] for arg in node.args)
        done[node] = rule(node, node if args == node.args else node.func(*args))
    return done[expr]


def rounding_of(model: Model, difference: Expr) -> Expr:
    """Returns the distance from zero within which a difference counts as zero.

    A diffusion is on a level with probability 0, so its comparisons stay as they are.
    """
    if depends(difference, _diffusing(model)) or not depends(difference, [TIME, *model.markov_state]):
        return ZERO
    return fn.number(ROUNDING) * size_of(model, difference)


def size_of(model: Model, difference: Expr) -> Expr:
    """Returns the size of the terms, and of the fixed kicks and drifts behind them, which counts at 0."""
    terms = dict.fromkeys(sp.Add.make_args(difference))
    moves = [(x, value - x) for event in model.own_events for x, value in event.assignments]
    moves += [(x, drift * TIME) for x, drift in zip(model.states, model.drift, strict=True)]
    for x, move in moves:
        if variables(change := move * derivative(difference, x)) <= {TIME, *model.parameters}:
            terms[change] = None
    if (slope := derivative(difference, TIME)) != 0:
        terms[TIME * fn.finite_or_zero(slope)] = None
    return sp.Add(*map(fn.absolute, terms))


@derived
def _diffusing(model: Model) -> frozenset[Symbol]:
    """Returns the states with noise of their own, and the path functionals of those."""
    found = set(model.driven)
    for carried in model.path_states:
        if depends(carried.written, found):
            found.add(carried.symbol)
    return frozenset(found)
