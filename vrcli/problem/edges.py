"""An edge is an end of a state's domain, such as the level at which a root in its noise is zero."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, simplified, substitute, substitute_all
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers, raised
from vrcli.symbolic.printing import show

# Feller's ratio counts as 1 within this much, so that 2κθ = ξ² holds whichever way it is rounded.
_ROUNDING = fn.number(1e-12)


@dataclass(frozen=True)
class Edge:
    """`state` stays above `level` (`side` −1, a floor) or below it (`side` 1). The level is constant."""

    state: Symbol
    level: Expr
    side: int

    @property
    def is_zero_floor(self) -> bool:
        return self.side < 0 and self.level == 0

    @property
    def set_beyond(self) -> tuple[str, str]:
        """The cause and the fix of the error that an event takes the state off its domain."""
        x, level = self.state, show(self.level)
        if self.is_zero_floor:
            place, fix = "below zero", f"Write max(…, 0), or list {x} in sde.nonnegative."
        elif self.side < 0:
            place, fix = f"below {level}", f"Write max(…, {level})."
        else:
            place, fix = f"above {level}", f"Write min(…, {level})."
        return f"the event sets {x} {place}, where its equation has no meaning", fix

    def distance(self, value: Expr) -> Expr:
        """Returns how far inside the domain a value of the state is."""
        return self.side * (self.level - value)

    def at(self, distance: Expr) -> Expr:
        """Returns the value of the state that is this far inside."""
        return self.level - self.side * distance

    def clipped(self, value: Expr) -> Expr:
        return (fn.minimum if self.side > 0 else fn.maximum)(value, self.level)

    def measured(self, expr: Expr) -> Expr:
        """Returns the expression with the state's symbol standing for its distance from the edge.

        Polynomials are multiplied out, so that what cancels at the edge does so exactly.
        """
        x = self.state
        if self.is_zero_floor or not depends(expr, [x]):
            return expr
        if expr == x or (expr.is_Add and expr.is_polynomial(x)):
            return simplified(substitute(expr, {x: self.at(x)}))
        return expr.func(*map(self.measured, expr.args))


@dataclass(frozen=True)
class PowerOfDistance:
    """`watched` is offset + factor·distance^exponent, and so moves to this `side` as an edge gets nearer."""

    watched: Expr
    offset: Expr
    factor: Expr
    exponent: Expr
    side: int

    def value(self, distance: Expr) -> Expr:
        return self.offset + self.factor * raised(distance, self.exponent)

    def distance(self, value: Expr) -> Expr:
        """Inverts `value`. A value beyond the edge has a negative distance."""
        share = (value - self.offset) / self.factor
        return share if self.exponent == 1 else fn.sign(share) * raised(fn.absolute(share), 1 / self.exponent)


class ExactLaw(IntEnum):
    """This says how far a step needs the exact, noncentral χ² law near an edge."""

    NEEDLESS = 0
    HELPFUL = 1
    """`auto` takes it."""
    ADVISED = 2
    """Other schemes warn, as their bias is hard to measure."""
    NEEDED = 3
    """Other schemes are refused if they must choose their steps."""


@dataclass(frozen=True)
class WatchedEdge:
    """This is how a state moves near an edge that is watched closely, in continuous time.

    The distance d has the variance rate `variance_rate`·d^(2 − `power`), in which the state's symbol stands
    for d. `ratio` is Feller's: the limit at the edge of 2d·drift over that rate. d^power decays at the rate
    `reversion`. The `gauges` are the expressions through which the state is watched. An edge `absorbs` if
    the drift is 0 there.
    """

    edge: Edge
    power: Expr
    ratio: Expr
    variance_rate: Expr
    reversion: Expr
    gauges: tuple[PowerOfDistance, ...]
    absorbs: bool = False
    exact_law: ExactLaw = ExactLaw.NEEDLESS

    @staticmethod
    def is_reachable(ratio: Expr) -> Expr:
        """Returns 1 if a path can get to an edge that has this ratio, which is Feller's test."""
        return fn.less(ratio, 1 - _ROUNDING)


def radicands(*exprs: Expr) -> Iterator[Expr]:
    """Yields what stands under each root.

    An exponent that is still a parameter counts as fractional, so that a model holds on both sides of 1.
    """
    for node in nodes(*exprs):
        if isinstance(node, fn.sqrt) or (isinstance(node, fn.power) and not node.args[1].is_Integer):
            yield node.args[0]


def simple_zeros(expr: Expr, x: Symbol) -> list[Expr]:
    """Returns the values of x at which a polynomial changes sign, if its factors show them.

    The list is empty for any other expression.
    """
    terms = powers(expr, x)
    if not terms or not expr.is_polynomial(x):
        return []
    zeros = [ZERO] if min(terms) == 1 else []
    for written in [expr] if max(terms) == 2 else sp.Mul.make_args(expr):
        # Only a quadratic, or one times a power of x, is factored, since that is always quick.
        own = powers(written, x)
        is_quadratic = own and max(own) >= 2 and max(own) - min(own) <= 2
        for factor in sp.Mul.make_args(sp.factor(written) if is_quadratic else written):
            if (line := powers(factor, x)) and max(line) == 1:
                zeros.append(simplified(-line.get(ZERO, ZERO) / line[ONE]))
    return list(dict.fromkeys(zeros))


def guarded(exprs: Iterable[Expr], edges: Collection[Edge]) -> tuple[Expr, ...]:
    """Returns the expressions with max(e, 0) under each root whose e is zero at one of the edges.

    On an edge other than zero, e is zero only up to rounding, and could be negative.
    """
    exprs = tuple(exprs)
    roots = {
        node: node.func(fn.maximum(node.args[0], ZERO), *node.args[1:])
        for node in nodes(*exprs)
        if isinstance(node, fn.sqrt | fn.power) and _is_zero_at_an_edge(node.args[0], edges)
    }
    return substitute_all(exprs, roots)


def unguarded(exprs: Iterable[Expr], edges: Collection[Edge]) -> tuple[Expr, ...]:
    """Undoes `guarded`."""
    exprs = tuple(exprs)
    guards = (each for each in radicands(*exprs) if isinstance(each, fn.maximum) and each.args[1] == 0)
    return substitute_all(
        exprs, {guard: guard.args[0] for guard in guards if _is_zero_at_an_edge(guard.args[0], edges)}
    )


def _is_zero_at_an_edge(expr: Expr, edges: Collection[Edge]) -> bool:
    return any(not edge.is_zero_floor and edge.level in simple_zeros(expr, edge.state) for edge in edges)
