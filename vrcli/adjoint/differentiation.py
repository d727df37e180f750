"""Forward and reverse mode on an expression graph share one rule for each kind of node.

Each mode visits a shared subexpression once, so a product with the Jacobian costs a small multiple of the
expressions themselves (Griewank and Walther, Evaluating Derivatives, 2008, chapter 3). Derivatives hold
almost everywhere: a jump contributes nothing, and callers must refuse a problem in which that matters.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol

_cached = functools.lru_cache(maxsize=1 << 16)


def jacobian_vector_product(
    exprs: Iterable[Expr], tangents: Mapping[Symbol, Expr], *, nonnegative: tuple[Symbol, ...] = ()
) -> tuple[Expr, ...]:
    """Returns Σ_x ∂e/∂x · tangents[x] for each expression e, by forward mode.

    `nonnegative` names the states that the expressions see as max(x, 0).
    """
    exprs, inputs = tuple(exprs), frozenset(tangents)
    tangent = defaultdict(lambda: ZERO, tangents)
    for node in nodes(*exprs):
        if node.is_Symbol or not depends(node, inputs):
            continue
        if _only_replaces_zero(node):
            tangent[node] = tangent[node.args[0]]
        elif isinstance(node, fn.where):
            condition, if_true, if_false = node.args
            tangent[node] = _chosen(condition, tangent[if_true], tangent[if_false])
        else:
            moving = [(k, tangent[arg]) for k, arg in enumerate(node.args) if tangent[arg] != 0]
            tangent[node] = sp.Add(*(_partial(node, k, nonnegative) * speed for k, speed in moving))
    return tuple(tangent[expr] for expr in exprs)


def vector_jacobian_product(
    cotangents: Iterable[tuple[Expr, Expr]], inputs: Sequence[Expr], *, nonnegative: tuple[Symbol, ...] = ()
) -> tuple[Expr, ...]:
    """Returns Σ λ·∂e/∂x over the pairs (λ, e) for each input x, by reverse mode. The λ are held fixed.

    An input is any symbol (a state, a parameter or a column of the table), or a `table_entry`.
    """
    wanted = frozenset(x if x.is_Symbol else x.args[0] for x in inputs)
    entries = frozenset(x for x in inputs if not x.is_Symbol)
    terms: defaultdict[Expr, list[Expr]] = defaultdict(list)
    for cotangent, expr in cotangents:
        terms[expr].append(cotangent)
    in_a_branch: set[Expr] = set()
    for node in reversed(list(nodes(*terms))):
        if node.is_Symbol or node in entries or (adjoint := sp.Add(*terms[node])) == 0:
            continue
        if _only_replaces_zero(node):
            terms[node.args[0]].append(adjoint)
            if node in in_a_branch:
                in_a_branch.add(node.args[0])
            continue
        if isinstance(node, fn.where):
            condition, if_true, if_false = node.args
            terms[if_true].append(_chosen(condition, adjoint, ZERO))
            terms[if_false].append(_chosen(condition, ZERO, adjoint))
            in_a_branch.update((if_true, if_false))
            continue
        for k, arg in enumerate(node.args):
            if not depends(arg, wanted):
                continue
            partial = _partial(node, k, nonnegative)
            term = adjoint * partial
            if node in in_a_branch:
                in_a_branch.add(arg)
                # A branch that is not taken has the adjoint 0, and must give 0 even where it is undefined.
                if may_not_be_finite(partial):
                    term = fn.where(adjoint, term, ZERO)
            terms[arg].append(term)
    return tuple(sp.Add(*terms[x]) for x in inputs)


def has_pole(node: Expr) -> bool:
    """Returns whether this one operation can be infinite where its argument is 0."""
    return bool(node.exp < 0) if node.is_Pow else isinstance(node, (fn.power, fn.log))


@_cached
def may_not_be_finite(expr: Expr) -> bool:
    """Returns whether the expression can be infinite or undefined at a moderate value of its variables."""
    if has_pole(expr) or isinstance(expr, (fn.sqrt, fn.exp, fn.sinh, fn.cosh)):
        return True
    return any(map(may_not_be_finite, expr.args))


def _only_replaces_zero(node: Expr) -> bool:
    """Returns whether the node is where(x, x, c), as breaks a tie. It has the slope of x, at 0 as well."""
    return isinstance(node, fn.where) and node.args[0] == node.args[1]


def _partial(node: Expr, k: int, nonnegative: tuple[Symbol, ...]) -> Expr:
    """Returns the derivative of one operation in its argument number k."""
    args = node.args
    if node.is_Add:
        return ONE
    if node.is_Mul:
        partial = sp.Mul(*args[:k], *args[k + 1 :])
    elif node.is_Pow:
        partial = node.exp * node.base ** (node.exp - 1) if k == 0 else node * fn.log(node.base)
    else:
        partial = node.slopes(*args)[k]
    return _without_poles(partial, nonnegative)


@_cached
def _without_poles(expr: Expr, nonnegative: tuple[Symbol, ...]) -> Expr:
    """Below zero, max(x, 0) is flat. The infinite slope of a root must not turn that into 0·∞."""
    if not depends(expr, nonnegative) or isinstance(expr, fn.finite_or_zero):
        return expr
    if has_pole(expr):
        return fn.finite_or_zero(expr)
    args = tuple(_without_poles(arg, nonnegative) for arg in expr.args)
    return expr if args == expr.args else expr.func(*args)


def _chosen(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    return if_true if if_true == if_false else fn.where(condition, if_true, if_false)
