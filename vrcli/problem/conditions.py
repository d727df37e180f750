"""This module splits a condition into the smooth boundaries at which a diffusion can make it true.

A condition becomes a tree of `and` and `or` over comparisons with no abs, max or min left on top: max(a, b) ≥
c is a ≥ c or b ≥ c. Each comparison that moves in continuous time is a boundary, and the rest is its guard.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from vrcli.errors import ConfigError, at
from vrcli.problem.model import TIME, Model
from vrcli.problem.path_state import Boundary, Event
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, evaluate, substitute, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr
from vrcli.symbolic.scope import Scope

# A sum of n absolute values has 2^n faces. Beyond this many kinks in one sum, it is left as one boundary.
_MOST_KINKS = 3

WITHOUT_END = (
    "with `repeat: true` the event fires without end, as noise crosses its boundary infinitely often",
    "Make its `set` move the state away from the boundary, or write `repeat: false`.",
)
"""These are the cause and the fix of that error."""


@dataclass(frozen=True)
class _Comparison:
    """This holds where `excess` is above zero, or is zero and the comparison is not strict."""

    excess: Expr
    is_strict: bool

    def at(self, excess: Expr) -> Expr:
        """Returns 1 if the comparison holds with that excess, and otherwise 0."""
        return (fn.less if self.is_strict else fn.at_most)(ZERO, excess)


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
            boundaries = splitter.boundaries(event.condition, repeats=bool(event.repeat))
        if event.repeat:
            _require_an_end(model, scope, event, boundaries)
            boundaries += tuple(_from_inside(model, boundaries))
        return replace(event, boundaries=boundaries, without_noise=splitter.without_noise(event.condition))

    return replace(model, events=tuple(completed(e) if e.is_continuous else e for e in model.events))


def _require_an_end(model: Model, scope: Scope, event: Event, boundaries: Sequence[Boundary]) -> None:
    """Refuses an event that repeats if all its boundaries are sure to have noise, and nothing leaves them.

    Where that is not sure, a path that meets such a boundary raises the error.
    """
    variances = [substitute(model.variance(x.coordinate), {x.coordinate: x.level}) for x in boundaries]
    is_noisy = variances and all(scope.is_constant(x) and evaluate(x, scope.values) > 0 for x in variances)
    if is_noisy and not any(x.stops or depends(event.condition, x.targets) for x in model.continuous_events):
        raise ConfigError(*WITHOUT_END, ("events", event.number - 1, "repeat"))


def _from_inside(model: Model, boundaries: Sequence[Boundary]) -> Iterator[Boundary]:
    """Yields each boundary that has noise across it, as it is seen from where the condition holds.

    A diffusion that reaches it from there makes the condition false and at once true again.
    """
    for each in boundaries:
        if (variance := model.variance(each.coordinate)) != 0:
            guard = each.guard * fn.less(ZERO, variance)
            yield replace(each, side=-each.side, is_strict=not each.is_strict, guard=guard)


class _Splitter:
    def __init__(self, model: Model, scope: Scope) -> None:
        self.model, self.scope = model, scope
        # Inside a step, a running maximum is the larger of its value so far and of what it watches.
        self.extrema = {
            each.symbol: (fn.maximum if each.extremum.side > 0 else fn.minimum)(each.symbol, each.watched)
            for each in model.path_states
            if each.extremum
        }
        self.moving = model.moving - self.extrema.keys()

    def boundaries(self, condition: Expr, repeats: bool) -> tuple[Boundary, ...]:
        """Returns the boundaries. If the event `repeats`, their guards also ask that it was false before."""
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
        found = (
            self._boundary(
                each, _truth_at(tree, each, True) * (1 - _truth_at(tree, each, False) if repeats else ONE)
            )
            for each in moving
        )
        # Time never falls to a level.
        return tuple(each for each in found if (each.coordinate, each.side) != (TIME, -1))

    def without_noise(self, condition: Expr) -> Expr:
        """Returns the condition, with each comparison that has noise across it taken to hold."""
        tree = self._tree(substitute(condition, self.extrema), holds=True)
        variances = {each: self.model.variance(each.excess) for each in _comparisons(tree)}
        noisy = (
            x for x, v in variances.items() if not self.scope.is_constant(v) or evaluate(v, self.scope.values)
        )
        return _truth(tree, dict.fromkeys(noisy, ONE))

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


def _truth_at(tree: _Tree, crossed: _Comparison, is_past: bool) -> Expr:
    """Returns the condition as 0 or 1, just where one of its comparisons has come to hold, or just before."""
    # A strict comparison last fails on its boundary, and any other first holds there.
    excess = fn.number(is_past + crossed.is_strict - 1)
    excesses = {crossed.excess: excess, -crossed.excess: -excess}
    return _truth(tree, {x: x.at(excesses[x.excess]) for x in _comparisons(tree) if x.excess in excesses})


def _truth(tree: _Tree, known: Mapping[_Comparison, Expr]) -> Expr:
    """Returns the condition as 0 or 1, given the values of some of its comparisons."""
    if isinstance(tree, _Comparison):
        return known.get(tree, tree.at(tree.excess))
    parts = [_truth(part, known) for part in tree.parts]
    return sp.Mul(*parts) if tree.needs_all else 1 - sp.Mul(*(1 - part for part in parts))
