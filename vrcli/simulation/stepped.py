"""A stepped variable takes separate values, such as the multiples of 0.1, and so can be exactly on a level.

Floats hold whole numbers exactly. Any other steps leave a rounding error, which `rounding` forgives.
"""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import sympy as sp

from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.problem.path_state import STOPPED
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, variables
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import Expr, Symbol

_WHOLE_FUNCTIONS = (fn.less, fn.at_most, fn.equal, fn.sign, fn.floor)


class Stepped(NamedTuple):
    """These are a model's stepped `variables`, those with `whole` steps, and what else is `moving`."""

    variables: frozenset[Symbol]
    whole: frozenset[Symbol]
    moving: frozenset[Symbol]

    def is_rounded(self, difference: Expr) -> bool:
        """Returns whether rounding in stepped variables can keep the difference from being exactly 0."""
        if not depends(difference, self.variables) or depends(difference, self.moving):
            return False
        terms = sp.Add.make_args(difference)
        match [term for term in terms if not _is_whole(term, self.whole)]:
            case []:
                return False
            case [term] if term.is_Rational:
                return bool(term.q > 2)
            case [term]:  # n − K is exact for any parameter K.
                return not (term.is_Symbol or (-term).is_Symbol) or depends(term, self.variables)
        return True


@derived
def stepped(model: Model) -> Stepped:
    """Returns the variables that only events change, by amounts that are not continuously distributed."""
    sources: dict[Symbol, list[Expr]] = {}
    for event in model.events:
        for x, value in event.assignments:
            if x not in model.moving:
                # The time of a date is no more random than a number.
                time = TIME if event.schedule is None else fn.HORIZON
                sources.setdefault(x, []).append(substitute(value, {TIME: time}))
    sources |= {each.symbol: [each.watched] for each in model.path_states if each.extremum}
    draws = draws_in(*(value for values in sources.values() for value in values), drawn=Drawn.PER_FIRING)
    varying = {*model.moving, *sources, *draws, *dict(model.random_starts)}

    def closed(among: Collection[Symbol], test: Callable[[Expr, set[Symbol]], bool]) -> frozenset[Symbol]:
        """Returns the largest set of these variables whose sources pass the test, given that set."""
        kept = set(among)
        while failing := {x for x in kept if not all(test(value, kept) for value in sources[x])}:
            kept -= failing
        return frozenset(kept)

    found = closed(sources, lambda value, kept: _followed(value) & varying <= kept)
    return Stepped(found, closed(found, _is_whole) | {STOPPED}, model.moving - found - {TIME})


@functools.lru_cache(maxsize=1 << 14)
def _followed(expr: Expr) -> frozenset[Symbol]:
    """Returns the variables that the expression's value follows continuously."""
    if isinstance(expr, (*_WHOLE_FUNCTIONS, fn.step_cell)):
        return frozenset()
    parts = expr.args[1:] if isinstance(expr, fn.where) else expr.args
    return frozenset().union(*map(_followed, parts)) if parts else variables(expr)


def _is_whole(expr: Expr, whole: Collection[Symbol]) -> bool:
    if expr.is_Add or expr.is_Mul or isinstance(expr, (*fn.KINKS, fn.where)):
        parts = expr.args[1:] if isinstance(expr, fn.where) else expr.args
        return all(_is_whole(part, whole) for part in parts)
    if expr.is_Pow:
        return bool(expr.exp > 0) and _is_whole(expr.base, whole)
    return bool(expr.is_Integer) or expr in whole or isinstance(expr, _WHOLE_FUNCTIONS)
