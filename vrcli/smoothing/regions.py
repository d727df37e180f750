"""A condition on a path is read here as a region of the Gaussian s: an interval, or all but an interval."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from vrcli.smoothing.exponentials import Expansion, NotSmoothable
from vrcli.smoothing.roots import HalfLine, Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes, substitute
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal
from vrcli.symbolic.logic import chosen

_EXTREMUM = internal("extremum")


class Region(NamedTuple):
    """This is the intersection of some half-lines, or with `is_union` their union."""

    sides: tuple[HalfLine, ...]
    is_union: bool = False

    @property
    def complement(self) -> "Region":
        return Region(tuple(side.complement for side in self.sides), not self.is_union)

    def only_if(self, condition: Expr) -> "Region":
        """Returns the region where a condition that is free of s holds, and the empty set elsewhere."""
        sides = (
            HalfLine(chosen(condition, side.value, -ONE), chosen(condition, side.slope, ZERO), side.or_zero)
            for side in self.sides
        )
        return Region(tuple(sides), self.is_union)


def intersection(regions: Sequence[Region]) -> Region:
    if len(regions) == 1:
        return regions[0]
    if any(region.is_union and len(region.sides) > 1 for region in regions):
        raise NotSmoothable("a condition mixes `and` with `or` on the same noise")
    return Region(tuple(side for region in regions for side in region.sides))


def region_of(condition: Expr, s: Symbol, roots: Roots, expand: Expansion) -> Region:
    """Returns the values of s at which a condition holds."""

    def region(expr: Expr) -> Region:
        if not depends(expr, [s]):
            return Region((HalfLine(ONE, ZERO),)).only_if(expr)
        if isinstance(expr, fn.less | fn.at_most):
            gap = expand(expr.args[1] - expr.args[0])
            return Region((roots.where_positive(gap, or_zero=isinstance(expr, fn.at_most)),))
        if isinstance(expr, fn.where) and expr.args[2] == 0 and not depends(expr.args[0], [s]):
            return region(expr.args[1]).only_if(expr.args[0])
        if expr.is_Mul:
            fixed = sp.Mul(*(factor for factor in expr.args if not depends(factor, [s])))
            return intersection([region(each) for each in expr.args if depends(each, [s])]).only_if(fixed)
        if expr.is_Add and not (1 - expr).is_Add:
            return region(1 - expr).complement
        raise NotSmoothable("a condition is not made of comparisons")

    return region(condition)


def with_plain_comparisons(expr: Expr) -> Expr:
    """Returns the expression with K < min(a, b) written as (K < a)·(K < b), and so for max and abs."""
    comparisons = (node for node in nodes(expr) if isinstance(node, fn.less | fn.at_most))
    return substitute(expr, {node: _plain(node) for node in comparisons})


def _plain(comparison: Expr) -> Expr:
    if not isinstance(comparison, fn.less | fn.at_most):
        return comparison
    gap = comparison.args[1] - comparison.args[0]
    for term in sp.Add.make_args(gap):
        node = term.as_coeff_Mul()[1]
        if not isinstance(node, fn.KINKS):
            continue
        slope = derivative(substitute(gap, {node: _EXTREMUM}), _EXTREMUM)
        if slope.is_Number and slope != 0:
            branches = (node.args[0], -node.args[0]) if isinstance(node, fn.absolute) else node.args
            first, second = (_plain(substitute(comparison, {node: branch})) for branch in branches)
            needs_both = isinstance(node, fn.minimum) == bool(slope > 0)
            return first * second if needs_both else 1 - (1 - first) * (1 - second)
    return comparison
