"""This module splits a condition into the smooth boundaries at which a diffusion can make it true.

A condition becomes a tree of `and` and `or` over comparisons with no abs, max or min left on top: max(a, b) ≥
c is a ≥ c or b ≥ c. Each comparison that moves in continuous time is a boundary, and the rest is its guard.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import sympy as sp

from vrcli.errors import ConfigError, at
from vrcli.problem.model import TIME, Model
from vrcli.problem.path_state import Boundary, Event
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr
from vrcli.symbolic.scope import Scope

# A sum of n absolute values has 2^n faces. Beyond this many kinks in one sum, it is left as one boundary.
_MOST_KINKS = 3


@dataclass(frozen=True)
class _Comparison:
    """This holds where `excess` is above zero, or is zero and the comparison is not strict."""

    excess: Expr
    is_strict: bool


@dataclass(frozen=True)
class _Junction:
    needs_all: bool
    parts: tuple["_Comparison | _Junction", ...]


_Tree = _Comparison | _Junction


def with_event_boundaries(model: Model, scope: Scope) -> Model:
    """Returns the model with the boundaries of each event that fires in continuous time."""
    if not model.continuous_events:
        return model
    splitter = _Splitter(model, scope)

    def completed(event: Event) -> Event:
        with at("events", event.number - 1, "when"):
            return replace(event, boundaries=splitter.boundaries(event.condition))

    return replace(model, events=tuple(completed(e) if e.is_continuous else e for e in model.events))


class _Splitter:
    def __init__(self, model: Model, scope: Scope) -> None:
        self.scope = scope
        # Inside a step, a running maximum is the larger of its value so far and of what it watches.
        self.extrema = {
            each.symbol: (fn.maximum if each.extremum.side > 0 else fn.minimum)(each.symbol, each.watched)
            for each in model.path_states
            if each.extremum
        }
        self.moving = model.moving - self.extrema.keys()

    def boundaries(self, condition: Expr) -> tuple[Boundary, ...]:
        tree = self._tree(substitute(condition, self.extrema), holds=True)
        moving = [each for each in dict.fromkeys(_comparisons(tree)) if depends(each.excess, self.moving)]
        if any(contains(each.excess, fn.DISCONTINUITIES, self.moving - {TIME}) for each in moving):
            raise ConfigError(
                "a side of this condition jumps as the state moves, so it has no boundary to watch",
                "Join plain comparisons with `and` and `or`, in place of where, sign or floor.",
            )
        if any(contains(each.excess, (fn.floor,), [TIME]) for each in moving):
            fix = "Switch a state of its own with `at` or `every` events, and test that state here."
            raise ConfigError("a condition that stands alone cannot have a floor or a remainder of t", fix)
        return tuple(self._boundary(each, guard=_truth(tree, given=each)) for each in moving)

    def _tree(self, condition: Expr, holds: bool) -> _Tree:
        """Returns the tree of the condition, or of its negation."""
        if depends(condition, self.moving):
            if isinstance(condition, fn.less | fn.at_most):
                excess, is_strict = condition.args[1] - condition.args[0], isinstance(condition, fn.less)
                return self._split(excess, is_strict) if holds else self._split(-excess, not is_strict)
            if isinstance(condition, fn.equal):
                a, b = condition.args
                return self._tree(fn.at_most(a, b) * fn.at_most(b, a), holds)
            if condition.is_Add:
                return self._tree(1 - condition, not holds)
            if condition.is_Pow:
                return self._tree(condition.base, holds)
            if isinstance(condition, fn.where):
                test, a, b = condition.args
                branches = ((True, a), (False, b))
                both = (_Junction(True, (self._tree(test, x), self._tree(y, holds))) for x, y in branches)
                return _Junction(False, tuple(both))
            if condition.is_Mul or isinstance(condition, fn.minimum | fn.maximum):
                needs_all = isinstance(condition, fn.maximum) != holds
                return _Junction(needs_all, tuple(self._tree(part, holds) for part in condition.args))
        return _Comparison(condition if holds else 1 - condition, is_strict=True)

    def _split(self, excess: Expr, is_strict: bool) -> _Tree:
        terms = [(term, *self._factored(term)) for term in sp.Add.make_args(excess)]
        kinks = [(term, factor, rest) for term, factor, rest in terms if isinstance(rest, fn.KINKS)]
        if not 0 < len(kinks) <= _MOST_KINKS or not (sign := self._sign(kinks[0][1])):
            return _Comparison(excess, is_strict)
        term, factor, kink = kinks[0]
        branches = (kink.args[0], -kink.args[0]) if isinstance(kink, fn.absolute) else kink.args
        parts = (self._split(excess - term + factor * branch, is_strict) for branch in branches)
        return _Junction(needs_all=isinstance(kink, fn.minimum) == (sign > 0), parts=tuple(parts))

    def _factored(self, term: Expr) -> tuple[Expr, Expr]:
        """Returns the product of the factors that only events change, and that of the others."""
        still = [part for part in sp.Mul.make_args(term) if not depends(part, self.moving)]
        return sp.Mul(*still), sp.Mul(*(part for part in sp.Mul.make_args(term) if part not in still))

    def _sign(self, factor: Expr) -> int:
        """Returns the factor's sign, or 0 if it is not known."""
        if not self.scope.can_fold(factor) or (value := self.scope.value(factor)) == 0:
            return 0
        if variables(factor):
            self.scope.fixed(fn.sign(factor), "the side of a boundary")
        return 1 if value > 0 else -1

    def _boundary(self, comparison: _Comparison, guard: Expr) -> Boundary:
        terms = sp.Add.make_args(comparison.excess)
        coordinate = sp.Add(*(term for term in terms if depends(term, self.moving)))
        level, side = coordinate - comparison.excess, 1
        factor, rest = self._factored(coordinate)
        if sign := self._sign(factor):
            coordinate, level, side = rest, level / factor, sign
        if coordinate.could_extract_minus_sign():
            coordinate, level, side = -coordinate, -level, -side
        return Boundary(coordinate, level, side, comparison.is_strict, guard)


def _comparisons(tree: _Tree) -> Iterator[_Comparison]:
    if isinstance(tree, _Comparison):
        yield tree
    else:
        for part in tree.parts:
            yield from _comparisons(part)


def _truth(tree: _Tree, given: _Comparison) -> Expr:
    """Returns the condition as 0 or 1, where one of its comparisons is known to hold."""
    if isinstance(tree, _Comparison):
        return ONE if tree == given else (fn.less if tree.is_strict else fn.at_most)(ZERO, tree.excess)
    parts = [_truth(part, given) for part in tree.parts]
    return sp.Mul(*parts) if tree.needs_all else 1 - sp.Mul(*(1 - part for part in parts))
