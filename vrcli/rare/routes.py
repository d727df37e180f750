"""A route is one way for a payoff to leave its usual value: a set of margins that are all positive.

The payoff's comparisons and kinks give the margins. Each side of an `or`, a maximum or an absolute value is a
route of its own, so that a search that follows the nearest of them cannot lose the others.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy as sp

from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.problem.outputs import Expectation
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, substitute
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.printing import show

MOST_ROUTES = 64
"""Each route costs a search, so a part of a payoff that has more of them than this is not taken apart."""


class Margin(NamedTuple):
    """`expr` has to be positive at the horizon, or else at some time if `at_any_time`.

    Where `expr` is what a running extremum watches, `reached` is the margin of the extremum itself.
    """

    expr: Expr
    at_any_time: bool = False
    reached: Expr | None = None


Route = tuple[Margin, ...]

_ALWAYS: list[Route] = [()]
_COMPARISONS = (fn.less, fn.at_most)
# The two margins of an equality are raised by this much, so that both are positive where it holds.
_SLACK = fn.number(1e-9)


@derived
def routes_from(model: Model, expectation: Expectation, usual_is_zero: bool) -> list[Route]:
    """Returns the routes on which the value is not its usual one, or none if its form does not show them."""
    if expectation.is_payoff and model.source != 0:
        return []
    integrand = expectation.integrand
    routes = _Reader(model).nonzero(integrand if usual_is_zero else integrand - 1)
    return routes if all(routes) else []


@derived
def routes_to_part(model: Model, part: Expr, switches: tuple[Expr, ...]) -> list[Route]:
    """Returns the routes on which a rare part is not 0, or failing that, those to its switches' sides."""
    reader = _Reader(model)
    if all(routes := reader.nonzero(part)):
        return routes
    margins = (Margin(difference) for each in switches for difference in _differences(each))
    return [route for margin in margins for route in reader.positive(margin) if route]


def in_words(model: Model, route: Route) -> str:
    written: dict[Expr, Expr] = {}
    for carried in model.path_states:
        if carried.written != 0:
            written[carried.symbol] = substitute(carried.written, written)
    return " and ".join(f"{show(substitute(margin.expr, written))} > 0" for margin in route)


@derived
def sides_of_switches(model: Model, expectation: Expectation) -> list[Route]:
    """Returns a route to each side of every comparison and kink that the value depends on."""
    rewards = model.rewards_of(expectation)
    routes = (route for each in rewards for route in _sides(model, each, each is not expectation.integrand))
    return list(dict.fromkeys(routes))


@derived
def boundaries_of_events(model: Model) -> frozenset[Route]:
    """Returns the routes across the conditions of continuous events. A path that touches one has taken it."""
    conditions = (event.condition for event in model.continuous_events)
    return frozenset(route for each in conditions for route in _sides(model, each, at_any_time=True))


def _sides(model: Model, expr: Expr, at_any_time: bool) -> Iterator[Route]:
    reader = _Reader(model)
    for node in nodes(expr):
        if isinstance(node, (*_COMPARISONS, fn.equal, fn.maximum, fn.minimum)):
            difference = node.args[0] - node.args[1]
        elif isinstance(node, fn.sign):
            difference = node.args[0]
        else:
            continue
        for margin in (difference, -difference):
            yield from filter(None, reader.positive(Margin(margin, at_any_time)))


class _Reader:
    """Each method returns routes that together hold every path on which its argument is as its name says."""

    def __init__(self, model: Model) -> None:
        self.state = model.markov_state
        self.extrema = {each.symbol: each.extremum for each in model.path_states if each.extremum}

    def nonzero(self, expr: Expr) -> list[Route]:
        if expr == 0:
            return []
        if not depends(expr, self.state):
            return _ALWAYS
        if isinstance(expr, _COMPARISONS):
            return self.positive(Margin(expr.args[1] - expr.args[0]))
        if isinstance(expr, fn.equal):
            return _all(self.positive(Margin(each + _SLACK)) for each in _differences(expr))
        if isinstance(expr, fn.maximum | fn.minimum) and fn.ZERO in expr.args:
            side = 1 if isinstance(expr, fn.maximum) else -1
            return self.positive(Margin(side * sp.Add(*expr.args)))
        if isinstance(expr, fn.where):
            condition, then, otherwise = expr.args
            holds = _all([self.nonzero(condition), self.nonzero(then)])
            return _any([holds, _all([self.zero(condition), self.nonzero(otherwise)])])
        if (condition := _negated_condition(expr)) is not None:
            return self.zero(condition)
        if expr.is_Mul or isinstance(expr, fn.minimum):
            return _all(map(self.nonzero, expr.args))
        if expr.is_Add or isinstance(expr, fn.maximum):
            return _any(map(self.nonzero, expr.args))
        if (expr.is_Pow and expr.exp.is_positive) or isinstance(expr, fn.sqrt | fn.absolute):
            return self.nonzero(expr.args[0])
        return _ALWAYS

    def zero(self, condition: Expr) -> list[Route]:
        if isinstance(condition, _COMPARISONS):
            return self.positive(Margin(condition.args[0] - condition.args[1]))
        if isinstance(condition, fn.equal):
            return _any(self.positive(Margin(each)) for each in _differences(condition))
        if (negated := _negated_condition(condition)) is not None:
            return self.nonzero(negated)
        if condition.is_Mul or isinstance(condition, fn.minimum):
            return _any(map(self.zero, condition.args))
        if isinstance(condition, fn.maximum):
            return _all(map(self.zero, condition.args))
        return _ALWAYS

    def positive(self, margin: Margin) -> list[Route]:
        if not depends(margin.expr, self.state):
            return _ALWAYS
        pieces = list(itertools.islice(self._pieces(margin), MOST_ROUTES + 1))
        return [(piece,) for piece in pieces] if len(pieces) <= MOST_ROUTES else [(margin,)]

    def _pieces(self, margin: Margin) -> Iterator[Margin]:
        """Yields margins whose maximum is this one."""
        terms = sp.Add.make_args(margin.expr)
        is_alone = sum(depends(term, self.state) for term in terms) == 1
        for term in terms:
            factor, node = term.as_coeff_Mul()
            if isinstance(node, fn.maximum if factor > 0 else fn.minimum):
                options = node.args
            elif isinstance(node, fn.absolute) and factor > 0:
                options = (node.args[0], -node.args[0])
            elif node.is_Pow and node.exp == 2 and factor > 0 and is_alone:
                options = (node.base * fn.absolute(node.base), -node.base * fn.absolute(node.base))
            elif is_alone and node in self.extrema and factor * self.extrema[node].side > 0:
                watched = substitute(margin.expr, {node: self.extrema[node].watched})
                yield from self._pieces(Margin(watched, at_any_time=True, reached=margin.expr))
                return
            else:
                continue
            for option in options:
                yield from self._pieces(margin._replace(expr=margin.expr - term + factor * option))
            return
        yield margin


def _negated_condition(expr: Expr) -> Expr | None:
    """Returns c if the expression is ±(1 − c) for a condition c, which is how `not` and `or` are held."""
    if expr.is_Add:
        for condition in (1 - expr, 1 + expr):
            if _is_condition(condition):
                return condition
    return None


def _is_condition(expr: Expr) -> bool:
    if expr.is_Add:
        return not (1 - expr).is_Add and _is_condition(1 - expr)
    if expr.is_Mul or isinstance(expr, fn.maximum | fn.minimum):
        return all(map(_is_condition, expr.args))
    return isinstance(expr, (*_COMPARISONS, fn.equal))


def _differences(comparison: Expr) -> tuple[Expr, Expr]:
    a, b = comparison.args
    return a - b, b - a


def _any(alternatives: Iterable[list[Route]]) -> list[Route]:
    routes = list(dict.fromkeys(itertools.chain(*alternatives)))
    return routes if all(routes) else _ALWAYS


def _all(requirements: Iterable[list[Route]]) -> list[Route]:
    routes = _ALWAYS
    for options in requirements:
        if len(routes) == 1 or len(routes) * len(options) <= MOST_ROUTES:
            routes = [(*route, *option) for route in routes for option in options]
    return routes
