"""SymPy expressions → vector arithmetic, with common factors pulled out and nothing computed twice."""

import functools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import sympy as sp

from vrcli.kernels import lookup, maths
from vrcli.kernels.kernel import Kernel, Position, trace_kernel
from vrcli.kernels.vectors import Indicator, Program, Vec, muladd, select, sqrt
from vrcli.meter import derived
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute
from vrcli.symbolic.functions import Expr, Symbol

Group = tuple[Symbol, ...]
Name = TypeVar("Name")

_LONGEST_CHAIN = 8
_EXACTING, _ROUNDING = ("less", "at_most", "equal", "sign", "floor"), 1e-12
_ELEMENTARY = "exp log power sin cos tan sinh cosh tanh sech atan asinh erf normcdf"


@derived
def compile_kernel(
    outputs: tuple[Expr, ...], rows: tuple[Group, ...], scalars: tuple[Group, ...] = ()
) -> Kernel:
    """The kernel that evaluates `outputs`. Symbols in `rows` differ by path; those in `scalars` do not."""

    def body(position: Position, *groups: list[Vec]) -> Iterator[Vec]:
        inputs = {
            symbol: vector
            for symbols, vectors in zip((*rows, *scalars), groups, strict=True)
            for symbol, vector in zip(symbols, vectors, strict=True)
        }
        lowering = _Lowering(position.program, inputs)
        return (lowering.lower(sp.sympify(output, strict=True)) for output in outputs)

    return trace_kernel(body, [len(group) for group in rows], [len(group) for group in scalars])


def lowered(exprs: Mapping[Name, Expr], inputs: Mapping[Symbol, Vec]) -> dict[Name, Vec]:
    """Expressions inside a traced kernel, for a body that feeds the results of some into others."""
    lowering = _Lowering(next(iter(inputs.values())).program, dict(inputs))
    return {name: lowering.lower(expr) for name, expr in exprs.items()}


def _unless_nan(result: Vec, a: Vec, b: Vec) -> Vec:
    return select(a.compare("uno", b), math.nan, result)


def _indicator(predicate: str) -> Callable[[Vec, Vec], Vec]:
    return lambda a, b: _unless_nan(select(a.compare(predicate, b), 1.0, 0.0), a, b)


def _where(condition: Vec, a: Vec, b: Vec) -> Vec:
    if isinstance(condition, Indicator):
        return select(condition.mask, a, b)
    return _unless_nan(select(condition.compare("oeq", 0.0), b, a), condition, condition)


def _extremum(bounded: Callable[[Vec, Vec], Vec]) -> Callable[[Vec, Vec], Vec]:
    def apply(a: Vec, b: Vec) -> Vec:
        a, b = (a, b) if a.varies else (b, a)
        return bounded(a, b) if b.name.startswith("splat") else _unless_nan(bounded(a, b), a, b)

    return apply


_FUNCTIONS: dict[str, Callable[..., Vec]] = {
    **{name: getattr(maths, name) for name in _ELEMENTARY.split()},
    "sqrt": sqrt,
    "normal_quantile": lambda p: maths.normal_quantile(muladd(p, 2.0, -1.0)),
    "absolute": abs,
    "finite_or_zero": lambda x: select(abs(x) < math.inf, x, 0.0),
    "unless_rounding": lambda x, rounding: select(abs(x) < rounding, 0.0, x),
    "unless_finite": lambda x: x - x,
    "floor": lambda x: x.intrinsic("floor"),
    "sign": lambda x: select(x > 0.0, 1.0, select(x < 0.0, -1.0, x)),
    "less": _indicator("olt"),
    "at_most": _indicator("ole"),
    "equal": _indicator("oeq"),
    "maximum": _extremum(maths.at_least),
    "minimum": _extremum(maths.at_most),
    "where": _where,
}


class _Term(NamedTuple):
    """A factor that all paths share, times powers of those that vary. A base is (expression, inverted)."""

    shared: Expr
    powers: Counter[tuple[Expr, bool]]


class _Lowering:
    def __init__(self, program: Program, inputs: dict[Symbol, Vec]) -> None:
        self.program = program
        self.known: dict[Expr, Vec] = dict(inputs)
        self.varying = frozenset(symbol for symbol, vector in inputs.items() if vector.varies)

    def lower(self, expr: Expr) -> Vec:
        if expr not in self.known:
            self.known[expr] = self._lower(expr)
        return self.known[expr]

    def _lower(self, expr: Expr) -> Vec:
        if expr.is_Number:
            return self.program.constant(expr.p / expr.q if expr.is_Rational else float(expr))
        if expr.is_Symbol:
            raise ValueError(f"{expr} is not an input of the kernel")
        if expr.is_Pow:
            if not expr.exp.is_Integer:
                return maths.power(*map(self.lower, expr.args))
            return self.power((expr.base, bool(expr.exp < 0)), abs(int(expr.exp)))
        if isinstance(expr, fn.TABLE_PARTS):
            return self.table_part(expr)
        if type(expr).__name__ in _EXACTING and not depends(expr, self.varying):
            return self.forgiving(expr)
        if not (expr.is_Add or expr.is_Mul):
            return _FUNCTIONS[type(expr).__name__](*map(self.lower, expr.args))
        if not depends(expr, self.varying):
            return functools.reduce(operator.add if expr.is_Add else operator.mul, map(self.lower, expr.args))
        return self.sum([self.term(term) for term in sp.Add.make_args(expr)])

    def table_part(self, expr: Expr) -> Vec:
        if isinstance(expr, fn.CELLS):
            return self.search(expr).cell()
        if isinstance(expr, (fn.table_entry, fn.table_edge)):
            return lookup.fetch(*map(self.lower, expr.args))
        value, note, *arguments = expr.args
        if isinstance(expr, fn.in_cell):
            return self.in_cell(value, note)
        result = self.lower(value)
        # A search puts a NaN in some cell, and only a polynomial of higher degree would show it.
        for axis, x in zip(note.axes, map(self.lower, arguments), strict=True):
            if axis.degree == 0:
                result = _unless_nan(result, x, x)
        return result

    def search(self, cell: Expr) -> lookup.Search:
        table, axis, argument = cell.args
        x = self.lower(argument)
        if isinstance(cell, fn.step_cell):
            x = muladd(abs(x), fn.STEP_ROUNDING, x)
        return lookup.Search(table, self.lower(table), int(axis), x)

    def in_cell(self, value: Expr, cell: Expr) -> Vec:
        """If paths differ only in which of a few cells they are in, each value is computed once a step."""
        if isinstance(cell, fn.CELLS) and depends(cell, self.varying):
            search, is_shared = (
                self.search(cell),
                not depends(substitute(value, {cell: fn.ZERO}), self.varying),
            )
            if is_shared and search.axis.cells <= lookup.FEW_CELLS:
                return search.chosen(lambda k: self.lower(substitute(value, {cell: sp.Integer(k)})))
        return self.lower(value)

    def forgiving(self, jump: Expr) -> Vec:
        """A jump in time counts as reached within rounding: a grid's 3·0.1 is the user's 0.3."""
        function, (first, *rest) = _FUNCTIONS[type(jump).__name__], map(self.lower, jump.args)
        terms = (abs(self.lower(term)) for arg in jump.args for term in sp.Add.make_args(arg))
        rounding = functools.reduce(operator.add, terms) * _ROUNDING
        edge = rest[0] if rest else (first + 0.5).intrinsic("floor")
        return function(select(abs(first - edge) < rounding, edge, first), *rest)

    def term(self, expr: Expr) -> _Term:
        shared, powers = [], Counter[tuple[Expr, bool]]()
        for factor in sp.Mul.make_args(expr):
            if not depends(factor, self.varying):
                shared.append(factor)
            elif factor.is_Pow and factor.exp.is_Integer:
                powers[factor.base, bool(factor.exp < 0)] = abs(int(factor.exp))
            else:
                powers[factor, False] = 1
        return _Term(sp.Mul(*shared), powers)

    def power(self, base: tuple[Expr, bool], exponent: int) -> Vec:
        if exponent == 1:
            return 1.0 / self.lower(base[0]) if base[1] else self.lower(base[0])
        return self.power(base, exponent // 2) * self.power(base, exponent - exponent // 2)

    def sum(self, terms: Sequence[_Term]) -> Vec:
        """Horner's rule in several variables: pull out the base in the most terms, and repeat."""
        constant = sp.Add(*(term.shared for term in terms if not term.powers))
        terms = [term for term in terms if term.powers]
        products: list[list[Vec]] = []
        while len(terms) > 1:
            base, count = Counter(base for term in terms for base in term.powers).most_common(1)[0]
            if count == 1:
                break
            holding = [term for term in terms if base in term.powers]
            terms = [term for term in terms if base not in term.powers]
            exponent = min(term.powers[base] for term in holding)
            rest = [_Term(term.shared, term.powers - Counter({base: exponent})) for term in holding]
            products.append([self.power(base, exponent), self.sum(rest)])
        for term in terms:
            factors = [self.power(*item) for item in term.powers.items()]
            products.append(factors if term.shared == 1 else [*factors, self.lower(term.shared)])
        if constant != 0 or not products:
            products.append([self.lower(constant)])
        return _accumulate(sorted(products, key=lambda factors: len(factors) > 1))


def _accumulate(products: Sequence[list[Vec]]) -> Vec:
    if len(products) > _LONGEST_CHAIN:
        return _accumulate(products[::2]) + _accumulate(products[1::2])
    total: Vec = functools.reduce(operator.mul, products[0])
    for *leading, last in products[1:]:
        total = muladd(functools.reduce(operator.mul, leading), last, total) if leading else total + last
    return total
