"""A tape keeps the costly intermediate values of each step, which the backward pass then reads.

Arithmetic is cheaper to repeat than to store, but an elementary function takes tens of operations. The taped
values are further rows of the state, so recording a path records them too.
"""

from typing import NamedTuple

from vrcli.meter import derived
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, substitute_all
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal

_CHEAP = (*fn.DISCONTINUITIES, *fn.KINKS, fn.finite_or_zero, fn.unless_finite, fn.unless_rounding)


class Tape(NamedTuple):
    """After a step, `dynamics` holds that step's values of `symbols` in the last rows of its state.

    `exprs` are the given expressions, written in those symbols.
    """

    dynamics: Dynamics
    symbols: tuple[Symbol, ...]
    exprs: tuple[Expr, ...]


@derived
def tape_for(dynamics: Dynamics, exprs: tuple[Expr, ...]) -> Tape:
    """Returns the tape of the elementary functions that both the step and these expressions evaluate."""
    by_path = {*dynamics.state, *(y for group in dynamics.noise for y in group.symbols)}
    costly = [
        node
        for node in nodes(*dynamics.updates)
        if isinstance(node, fn.Primitive) and not isinstance(node, _CHEAP) and depends(node, by_path)
    ]
    names = {node: internal("taped", k) for k, node in enumerate(costly)}
    rewritten = substitute_all(exprs, names)
    used = set(nodes(*rewritten))
    taped = {name: (ZERO, node) for node, name in names.items() if name in used}
    return Tape(dynamics.carrying(taped) if taped else dynamics, tuple(taped), rewritten)
