"""A value that varies on most paths may still have a rare part, as X + 10⁹·(X > 6) has.

A switch is a comparison, a maximum or a minimum. It is rare if all but a handful of a pilot's paths take one
side. The rare part is what the value gains over its form with every such switch held on its usual side.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.chain import Chain
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, substitute
from vrcli.symbolic.functions import ONE, ZERO, Expr
from vrcli.symbolic.pointwise import Point

# A part that N paths miss is worth about its size/N, and so shows beside their error only if it is far larger
# than the rest. It is searched for if it can be this many standard deviations of the rest. A cap or a far
# strike of an ordinary payoff comes to about 10.
_LARGE = 30


class RarePart(NamedTuple):
    """`expr` is 0 where each of the `switches` is on its usual side. `rest` has the remainder, by path."""

    expr: Expr
    switches: tuple[Expr, ...]
    rest: Array


class _Sides(NamedTuple):
    usual: Expr
    rare: Expr


def rare_part(chain: Chain, value: Expr, ends: Array, handful: int, stream: Stream) -> RarePart | None:
    """Returns the value's rare part if it can be large, from the states at which a pilot's paths end."""
    dynamics = chain.dynamics
    symbols = {
        **chain.problem.scope.values,
        **dict(zip(dynamics.table, chain.table[-1], strict=True)),
        **dict(zip(dynamics.state, ends, strict=True)),
    }
    point = Point(symbols)
    found = {node: _sides(node, point, handful) for node in nodes(value) if depends(node, dynamics.state)}
    switches = {node: sides for node, sides in found.items() if sides}
    if not switches:
        return None
    held = {node: sides.usual for node, sides in switches.items()}
    rest = point(_held(value, held))

    # Throwing the switches at random shows the size of a part that needs several of them at once.
    thrown, generator = Point(symbols), stream.generator()
    for node, sides in switches.items():
        is_thrown = generator.random(ends.shape[-1]) < 1 / 2
        thrown.known[node] = np.where(is_thrown, thrown(sides.rare), thrown(sides.usual))
    if np.ptp(rest) > 0 and np.fmax.reduce(abs(thrown(value) - rest)) > _LARGE * np.std(rest):
        return RarePart(_gain(value, held), tuple(switches), rest)
    return None


def _sides(node: Expr, point: Point, handful: int) -> _Sides | None:
    """Returns what a rare switch is on each of its sides, and None for any other node."""
    if isinstance(node, fn.less | fn.at_most | fn.equal):
        holds, if_so, if_not = point(node) > 0, ONE, ZERO
    elif isinstance(node, fn.maximum | fn.minimum):
        if_so, if_not = node.args
        holds = point(node) == point(if_so)
    else:
        return None
    if np.count_nonzero(holds) < handful:
        return _Sides(usual=if_not, rare=if_so)
    return _Sides(usual=if_so, rare=if_not) if np.count_nonzero(~holds) < handful else None


def _held(expr: Expr, held: Mapping[Expr, Expr]) -> Expr:
    """Returns the expression with the switches held, those inside the usual side of another too."""
    while (simpler := substitute(expr, held)) != expr:
        expr = simpler
    return expr


def _gain(expr: Expr, held: Mapping[Expr, Expr]) -> Expr:
    """Returns expr less its held form. Sums and products stay apart, so that routes can be read from it."""
    changing = [arg for arg in expr.args if _held(arg, held) != arg]
    if expr.is_Add:
        return sp.Add(*(_gain(term, held) for term in changing))
    if expr.is_Mul and len(changing) == 1:
        return sp.Mul(*(_gain(factor, held) if factor in changing else factor for factor in expr.args))
    if isinstance(expr, fn.where) and changing == [expr.args[0]] and _held(expr.args[0], held) == 0:
        condition, then, otherwise = expr.args
        return fn.where(condition, then - otherwise, ZERO)
    return expr - _held(expr, held)
