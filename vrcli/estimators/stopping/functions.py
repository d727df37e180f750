"""The default basis for value functions: products of a few pieces of the problem, the most useful first."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from vrcli.estimators.stopping.symmetry import Classes, operands
from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.regression.functions import Functions, distinct
from vrcli.regression.standardisation import standardisation_symbols
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, substitute, variables
from vrcli.symbolic.functions import ONE, Expr, internal

TIME_LEFT = internal("time_left")

_MOST_SWITCHES = 3
_HIGHEST_GRADE = 7.0
_KNOTS = (0.0, -1.0, 1.0, -0.5, 0.5, -1.5, 1.5, -2.0, 2.0)

Graded = list[tuple[float, Expr]]
"""Functions, each with a grade: the lower, the sooner it joins the basis. A product's grades add up."""


@dataclass(frozen=True)
class Family:
    """`functions` are written in the state and in the placement of the state followed by `indices`.

    `direction` is the mix of Brownian motions that moves the payoff, where that is not one of them alone.
    """

    functions: Functions
    indices: Functions = ()
    direction: Functions = ()


@derived
def automatic(model: Model, classes: Classes, size: int) -> Family:
    """At most `size` functions of states whose `classes` are in falling order.

    An index is a combination of states that the payoff turns on, such as a basket or a spread.
    """
    state = model.markov_state
    payoff, ranks = _on_ordered(model, classes)
    switches = _switches(payoff, state)
    watched = switches or [payoff]
    combined = [s for s in watched if len(variables(s) & set(state)) > 1]
    # A payoff need not be defined between its dates: one with integral(S)/t is not at time 0.
    indices = tuple(map(fn.finite_or_zero, combined))
    leading = {*indices, *(x for s in watched if s not in combined for x in variables(s))}
    symbols, polynomials, linear, splines = (
        standardisation_symbols(len(state) + len(indices)),
        [],
        [],
        Graded(),
    )
    for i, x in enumerate((*state, *indices)):
        scale, offset, low, high = symbols[4 * i : 4 * i + 4]
        z = x * scale + offset
        bounded = fn.minimum(fn.maximum(z, low), high)
        bounded /= fn.sqrt(1 + bounded**2 / 9)
        grade = 1.0 if x in leading else 1 + 0.2 * ranks[x] if x in ranks else 1.2 + 0.1 * min(len(state), 12)
        polynomials.append([(k * grade, bounded**k) for k in range(1, 7)])
        linear.append((grade + 0.5, z))
        if x in leading:
            start = 1.5 + 0.5 * min(len(state), 4)
            splines += [
                (start + 0.15 * k, fn.maximum(bounded - fn.number(knot), fn.ZERO) ** 2)
                for k, knot in enumerate(_KNOTS)
            ]
    neighbours = [
        (ranks[a] + ranks[b], a - b) for a, b in _neighbours(model, classes) if {a, b} <= set(ranks)
    ]
    blurred = [_blurred(model, switch, 0.4) for switch in switches]
    blurred += [
        _blurred(model, gap, 0.6 + 0.6 * rank) for rank, gap in sorted(neighbours, key=lambda x: x[0])[:2]
    ]
    own = [(0.5, fn.finite_or_zero(payoff))] if depends(payoff, state) else []
    graded = heapq.merge(
        _products([*polynomials, *blurred, splines]), sorted(own + linear, key=_grade), key=_grade
    )
    direction = tuple(map(fn.finite_or_zero, model.volatility(watched[0])))
    is_mixed = sum(loading != 0 for loading in direction) > 1
    return Family(distinct(f for _, f in itertools.islice(graded, size)), indices, direction * is_mixed)


def _grade(item: tuple[float, Expr]) -> float:
    return item[0]


def _neighbours(model: Model, classes: Classes) -> Iterator[tuple[Expr, Expr]]:
    return ((model.states[i], model.states[k]) for group in classes for i, k in itertools.pairwise(group))


def _on_ordered(model: Model, classes: Classes) -> tuple[Expr, dict[Expr, int]]:
    """The payoff with each best or worst of a class read off, and that class's ranks from that end."""
    payoff, ranks = model.payoff, dict[Expr, int]()
    for group in classes:
        members = [model.states[i] for i in group]
        for kind, order in ((fn.minimum, members[::-1]), (fn.maximum, members)):
            for node in [node for node in nodes(payoff) if isinstance(node, kind)][::-1]:
                if kept := _unbeaten(operands(node), order):
                    payoff = substitute(payoff, {node: _nested(kind, kept)})
                    ranks |= {x: rank for rank, x in enumerate(order)}
    return payoff, ranks


def _unbeaten(compared: Sequence[Expr], order: Sequence[Expr]) -> list[Expr]:
    """What is left if the operands include x + c for every x in `order`, of which the first wins."""
    for winner in compared:
        losers = {winner - order[0] + x for x in order[1:]}
        if not depends(winner - order[0], order) and losers <= set(compared):
            return [x for x in compared if x not in losers]
    return []


def _nested(kind: type, items: Sequence[Expr]) -> Expr:
    return items[0] if len(items) == 1 else kind(items[0], _nested(kind, items[1:]))


def _switches(payoff: Expr, state: Sequence[Expr]) -> list[Expr]:
    """What changes sign at the payoff's outermost kinks and jumps."""
    kinds = (fn.maximum, fn.minimum, fn.absolute, fn.sign, fn.less, fn.at_most)
    found = (node.args[0] - sum(node.args[1:]) for node in nodes(payoff) if isinstance(node, kinds))
    return list(dict.fromkeys(s for s in found if depends(s, state)))[-_MOST_SWITCHES:][::-1]


def _blurred(model: Model, switch: Expr, grade: float) -> Graded:
    """Steps, ramps and bumps around a switch, as wide as the spread that the time left gives it."""
    loadings = model.loadings(switch)
    if (variance := model.covariation(loadings, loadings)) == 0:
        return []
    spread = fn.sqrt(fn.absolute(variance) * TIME_LEFT)
    step = fn.finite_or_zero(fn.tanh(switch / spread * 4 / 5))
    bump = 1 - step**2
    hump, ramp = fn.finite_or_zero(spread * bump), fn.finite_or_zero(switch * step)
    shapes = (step, hump, ramp, step * bump, bump**2, step * bump**2)
    return [(grade + extra, shape) for extra, shape in zip((0, 0.7, 0.9, 1.5, 2.2, 3), shapes, strict=True)]


def _products(factors: Sequence[Graded]) -> Iterator[tuple[float, Expr]]:
    """Every product of at most one function from each list, by rising grade."""
    tie = itertools.count()
    queue: list[tuple[float, int, int, Expr, Expr]] = [(0.0, next(tie), 0, ONE, ONE)]
    while queue:
        grade, _, first, a, b = heapq.heappop(queue)
        yield grade, (product := a * b)
        for position in range(first, len(factors)):
            for more, factor in factors[position]:
                if grade + more <= _HIGHEST_GRADE:
                    heapq.heappush(queue, (grade + more, next(tie), position + 1, product, factor))
