"""Derivatives, substitution and evaluation that visit each shared subexpression once."""

import functools
import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal

_remembered = functools.lru_cache(maxsize=1 << 17)
_LARGEST_EXPANSION = 2_000


@_remembered
def variables(expr: Expr) -> frozenset[Symbol]:
    return frozenset({expr} if expr.is_Symbol else ()).union(*map(variables, expr.args))


def depends(expr: Expr, symbols: Iterable[Symbol]) -> bool:
    return not variables(expr).isdisjoint(symbols)


@_remembered
def extent(expr: Expr) -> tuple[int, int]:
    """The number of nodes and the depth of the expression written out as a tree."""
    parts = [extent(arg) for arg in expr.args]
    return 1 + sum(size for size, _ in parts), 1 + max((depth for _, depth in parts), default=0)


@_remembered
def has_functional(expr: Expr) -> bool:
    return isinstance(expr, fn.PathFunctional) or any(map(has_functional, expr.args))


def nodes(*exprs: Expr) -> Iterator[Expr]:
    """Returns each distinct subexpression, inner ones first."""
    return iter(_in_order(*exprs))


# A plan walks the same expressions at every run.
@functools.lru_cache(maxsize=1024)
def _in_order(*exprs: Expr) -> tuple[Expr, ...]:
    seen: set[Expr] = set()

    def visit(expr: Expr) -> Iterator[Expr]:
        if expr not in seen:
            seen.add(expr)
            for arg in expr.args:
                yield from visit(arg)
            yield expr

    return tuple(node for expr in exprs for node in visit(expr))


def digest(exprs: Iterable[Expr], values: Mapping[Symbol, float], salt: str = "") -> str:
    """A hash of the expressions and of the values of the symbols in them, the same in every process."""
    hashed = hashlib.sha256(salt.encode())
    position: dict[Expr, int] = {}
    for node in nodes(sp.Tuple(*exprs)):
        position[node] = len(position)
        leaf = (str(node), values.get(node)) if node.is_Atom else type(node).__name__
        hashed.update(repr((leaf, [position[arg] for arg in node.args])).encode())
    return hashed.hexdigest()


def contains(expr: Expr, kinds: tuple[type, ...], symbols: Iterable[Symbol]) -> bool:
    """Whether one of these functions is applied to something that varies with the symbols."""
    watched = frozenset(symbols)
    return any(
        isinstance(node, kinds) and depends(node.args[0] if isinstance(node, fn.where) else node, watched)
        for node in nodes(expr)
    )


@_remembered
def derivative(expr: Expr, x: Symbol) -> Expr:
    """∂expr/∂x, almost everywhere: a jump contributes nothing."""
    if x not in variables(expr):
        return ZERO
    if expr.is_Symbol:
        return ONE
    args = expr.args
    inner = [derivative(arg, x) for arg in args]
    if expr.is_Add:
        return sp.Add(*inner)
    if expr.is_Mul:
        return sp.Add(*(sp.Mul(*args[:i], d, *args[i + 1 :]) for i, d in enumerate(inner) if d != 0))
    if expr.is_Pow:
        return sp.Mul(args[1], args[0] ** (args[1] - 1), inner[0])
    if isinstance(expr, fn.where):
        return inner[1] if inner[1] == inner[2] else fn.where(args[0], inner[1], inner[2])
    return sp.Add(*(slope * d for slope, d in zip(expr.slopes(*args), inner, strict=True) if d != 0))


def substitute_all(exprs: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> tuple[Expr, ...]:
    """Makes all the replacements at once, in each expression."""
    done = dict(replacements)

    def visit(expr: Expr) -> Expr:
        if expr not in done:
            args = tuple(map(visit, expr.args))
            done[expr] = expr if args == expr.args else expr.func(*args)
        return done[expr]

    return tuple(map(visit, exprs))


def substitute(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return substitute_all([expr], replacements)[0]


def evaluate(expr: Expr, values: Mapping[Symbol, float]) -> float:
    """The value at one point; NaN where there is none."""
    if expr.is_Symbol:
        return values[expr]
    known: dict[Expr, float] = {}
    for node in nodes(expr):
        try:
            known[node] = values[node] if node.is_Symbol else _apply(node, [known[a] for a in node.args])
        except (ArithmeticError, ValueError):
            known[node] = math.nan
    return known[expr]


def _apply(node: Expr, args: list[float]) -> float:
    if node.is_Number:
        return float(node.p / node.q) if node.is_Rational else float(node)
    if isinstance(node, fn.TABLE_PARTS):
        return float(node.compute(*args))
    if any(map(math.isnan, args[:1] if isinstance(node, fn.where) else args)):
        return math.nan
    if node.is_Add:
        return math.fsum(args)
    if node.is_Mul:
        return math.prod(args)
    return math.pow(*args) if node.is_Pow else float(node.compute(*args))


def simplified(expr: Expr) -> Expr:
    """The expression multiplied out, so that what can cancel does; unchanged if that would be huge."""
    return sp.expand(expr) if _expanded_terms(expr) <= _LARGEST_EXPANSION else expr


@_remembered
def _expanded_terms(expr: Expr) -> int:
    terms = [_expanded_terms(arg) for arg in expr.args]
    if expr.is_Add:
        count = sum(terms)
    elif expr.is_Pow:
        count = terms[0] ** min(abs(int(expr.exp)), 64)
    else:
        count = math.prod(terms)
    return min(count, _LARGEST_EXPANSION + 1)


def merge_powers(expr: Expr) -> Expr:
    """x^a·x^b as x^(a+b) in each term, which is finite at zero where one of its factors may not be."""
    if expr.is_Add:
        return sp.Add(*map(merge_powers, expr.args))
    exponents: dict[Expr, Expr] = {}
    others = []
    for factor in sp.Mul.make_args(expr):
        base, times = factor.as_base_exp()
        if isinstance(base, fn.power):
            exponents[base.args[0]] = exponents.get(base.args[0], ZERO) + times * base.args[1]
        else:
            others.append(factor)
    return sp.Mul(*others, *(fn.power(*pair) for pair in exponents.items()))


def is_zero(expr: Expr) -> bool:
    """True only with a proof."""
    return bool(expr == 0 or simplified(expr) == 0)


def hoist(exprs: Sequence[Expr], moving: Iterable[Symbol]) -> tuple[dict[Symbol, Expr], tuple[Expr, ...]]:
    """Splits off what does not vary with `moving`: named parts, and the expressions in terms of them."""
    moving = frozenset(moving)
    names: dict[Expr, Symbol] = {}

    @functools.cache
    def visit(expr: Expr) -> Expr:
        if expr.is_Number or expr in moving:
            return expr
        if not depends(expr, moving):
            return names.setdefault(expr, internal("hoisted", len(names)))
        if expr.is_Add or expr.is_Mul:
            still = expr.func(*(arg for arg in expr.args if not depends(arg, moving)))
            return expr.func(visit(still), *(visit(arg) for arg in expr.args if depends(arg, moving)))
        return expr.func(*map(visit, expr.args))

    rest = tuple(map(visit, exprs))
    return {name: expr for expr, name in names.items()}, rest
