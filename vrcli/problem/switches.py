"""A switch is a comparison, sign, floor or table's cell that depends on time and parameters alone.

It jumps at known times, and with those on the grid it is constant over each step. To hold a switch is to
evaluate it at PERIOD_TIME, the middle of the period between two switching times that the step lies in. A
scheme that looks at either end of a step then sees the value from inside it.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from vrcli.problem.crossings import crossings, require_few_switches
from vrcli.problem.periods import SHORTEST
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes, substitute, substitute_all, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, TIME, ZERO, Expr, Symbol
from vrcli.symbolic.pointwise import SWITCHES, Array

# The crossings found so far are merged each time that this many have been added.
_MOST_UNMERGED = 1_000_000


def hold_switches(expr: Expr, parameters: frozenset[Symbol]) -> Expr:
    """Rewrites an expression so that its functions of time alone are smooth in TIME inside each period.

    Each switch gets PERIOD_TIME for TIME, a kink (max, min, abs) chooses its branch by such a switch, and an
    equality that holds only at instants becomes 0. A kink under a root, a logarithm or a division stays as
    written, since it may guard the domain: a held max(sin t, 0) can round to below zero at a period's end.
    """
    return _holder(parameters, keep_guards=True)(expr, False)


def hold_all(expr: Expr, parameters: frozenset[Symbol]) -> Expr:
    """Holds the switches and every kink, so that all the switching times can be read from the result."""
    return _holder(parameters, keep_guards=False)(expr, False)


def instants(exprs: Sequence[Expr], parameters: frozenset[Symbol]) -> list[Expr]:
    """Returns the equalities that `hold_switches` drops, with the switches inside them held."""
    hold = functools.partial(hold_all, parameters=parameters)
    equalities = (node for node in nodes(*exprs) if isinstance(node, fn.equal))
    return [fn.equal(*map(hold, node.args)) for node in equalities if hold(node) == 0]


@functools.lru_cache(maxsize=16)
def _holder(parameters: frozenset[Symbol], keep_guards: bool) -> Callable[[Expr, bool], Expr]:
    known_in_advance = parameters | {TIME, PERIOD_TIME}

    def of_time_alone(*exprs: Expr) -> bool:
        used = frozenset().union(*map(variables, exprs))
        return TIME in used and used <= known_in_advance

    @functools.lru_cache(maxsize=1 << 14)
    def hold(expr: Expr, keep_kinks: bool) -> Expr:
        if not depends(expr, [TIME]):
            return expr
        if isinstance(expr, fn.table_value):
            # The arguments only say what was called, and must not make a step table seem to vary in a period.
            value, *notes = expr.args
            return fn.table_value(hold(value, False), *substitute_all(notes, {TIME: PERIOD_TIME}))
        if isinstance(expr, SWITCHES + fn.CELLS):
            keep_kinks = False
        elif isinstance(expr, (fn.sqrt, fn.log, fn.power)) or (expr.is_Pow and expr.exp < 0):
            keep_kinks = keep_guards
        args = tuple(hold(arg, keep_kinks) for arg in expr.args)
        if isinstance(expr, fn.where) and of_time_alone(args[0]):
            return fn.where(ONE - _held_equality(hold(expr.args[0], False), ZERO), *args[1:])
        if isinstance(expr, SWITCHES + fn.CELLS + fn.KINKS) and not keep_kinks and of_time_alone(*args):
            return _held(expr.func, *args)
        return expr if args == expr.args else expr.func(*args)

    return hold


def _held(kind: Expr, *args: Expr) -> Expr:
    if kind is fn.equal:
        return _held_equality(*args)
    if kind is fn.absolute:
        return _held(fn.sign, *args) * args[0]
    if kind is fn.maximum:
        return fn.where(_held(fn.less, *args), args[1], args[0])
    if kind is fn.minimum:
        return fn.where(_held(fn.less, *args), args[0], args[1])
    return kind(*substitute_all(args, {TIME: PERIOD_TIME}))


def _held_equality(a: Expr, b: Expr) -> Expr:
    """Returns 0 for `t == 1`, but keep `max(t, 1) == 1`, whose sides can agree for a whole period."""
    slope = derivative(a - b, TIME)
    if slope != 0 and not depends(slope, [PERIOD_TIME]):
        return ZERO
    return substitute(fn.equal(a, b), {TIME: PERIOD_TIME})


class Switching(NamedTuple):
    """These are the edges of the periods, from 0 to T, and the crossings of each switch behind them."""

    edges: Array
    crossings: dict[Expr, Array]
    proven: bool


def switching_of(held: Sequence[Expr], parameters: Mapping[Symbol, float], horizon: float) -> Switching:
    """Finds the crossings of every held switch, each on the periods of the switches inside it."""
    found: dict[Expr, Array] = {}
    proven, unmerged = True, 0
    for switch in nodes(*held):
        if not isinstance(switch, SWITCHES + fn.CELLS) or not depends(switch, [PERIOD_TIME]):
            continue
        if not variables(switch) <= {PERIOD_TIME, *parameters}:
            continue
        inner = [node for node in nodes(*switch.args) if node in found]
        running = substitute(switch, {PERIOD_TIME: TIME} | {node: node for node in inner})
        result = crossings(running, period_edges([found[node] for node in inner], horizon), parameters)
        found[switch], proven = result.times, proven and result.proven
        # Merging now and then refuses a great many fast switches before all of them are solved for.
        unmerged += len(result.times)
        if unmerged > _MOST_UNMERGED:
            period_edges(list(found.values()), horizon)
            unmerged = 0
    return Switching(period_edges(list(found.values()), horizon), found, proven)


def period_edges(times: Sequence[Array], horizon: float) -> Array:
    """Returns 0, the times in order, and T. Of times too close to have a period between them, one is kept."""
    shortest = SHORTEST * horizon
    inside = np.sort(np.concatenate([[0.0], *times]))
    inside = inside[(inside >= 0) & (inside < horizon - shortest)]
    inside = inside[1:][np.diff(inside) > shortest]
    require_few_switches(len(inside))
    # 3/(1/12) is not quite 36. A time within a few units in the last place of a short decimal becomes it.
    decimals = np.round(inside, 11 - math.ceil(math.log10(horizon)))
    inside = np.where(abs(decimals - inside) <= 4 * np.spacing(inside), decimals, inside)
    return np.concatenate([[0.0], inside, [horizon]])
