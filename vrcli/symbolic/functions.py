"""The functions of the expression language, as SymPy nodes.

They are our own classes because SymPy's rewrite their arguments: slowly, into complex numbers, and at
unbounded cost on hostile text. These fold constants and know their derivatives, and nothing more.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from statistics import NormalDist
from typing import Any, ClassVar, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError

Expr: TypeAlias = Any
Symbol: TypeAlias = Any

ZERO, ONE, HALF = sp.S.Zero, sp.S.One, sp.S.Half


def number(value: float) -> Expr:
    """The shortest decimal that rounds to `value`, held exactly so that terms can cancel."""
    exact = Fraction(repr(float(value)))
    return sp.Rational(exact.numerator, exact.denominator)


TINY = number(1e-100)
"""This keeps a divisor or a logarithm's argument from zero, and its cube is still a float."""


def internal(name: str, *index: int) -> Symbol:
    """A symbol that no user's name can collide with."""
    return sp.Symbol("$" + "_".join((name, *map(str, index))))


def internals(name: str, count: int) -> tuple[Symbol, ...]:
    return tuple(internal(name, i) for i in range(count))


# PERIOD_TIME is the middle of the period, between two switching times, that holds the current step.
TIME, PERIOD_TIME = internal("t"), internal("period_time")
HORIZON = internal("T")


class Primitive(sp.Function):  # type: ignore[misc]
    """`compute` gives the value on floats; `slopes` the partial derivatives, almost everywhere."""

    compute: ClassVar[Callable[..., float]]
    slopes: ClassVar[Callable[..., tuple[Expr, ...]]]
    is_commutative = True
    _living: ClassVar[WeakValueDictionary[tuple[type, tuple[Expr, ...]], Expr]] = WeakValueDictionary()

    def __new__(cls, *args: Expr, **options: Any) -> Any:
        # Equal nodes are one object. SymPy compares copies as trees, which for a step takes exponential time.
        node = super().__new__(cls, *args, **options)
        return cls._living.setdefault((cls, node.args), node) if isinstance(node, cls) else node

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        if not all(arg.is_Number for arg in args):
            return None
        values = [float(arg) for arg in args]
        try:
            return number(cls.compute(*values))
        except (ArithmeticError, ValueError):
            shown = ", ".join(f"{value:g}" for value in values)
            raise ConfigError(f"{cls.__name__}({shown}) is not a finite real number") from None


def _primitive(name: str, compute: Callable[..., float], slopes: Callable[..., tuple[Expr, ...]]) -> Any:
    members = {"compute": staticmethod(compute), "slopes": staticmethod(slopes), "__module__": __name__}
    return type(name, (Primitive,), members)


def _flat(*args: Expr) -> tuple[Expr, ...]:
    return (ZERO,) * len(args)


def _sech(x: float) -> float:
    return 2 * math.exp(-abs(x)) / (1 + math.exp(-2 * abs(x)))


sqrt: Any = _primitive("sqrt", math.sqrt, lambda x: (HALF / sqrt(x),))
exp: Any = _primitive("exp", math.exp, lambda x: (exp(x),))
log = _primitive("log", math.log, lambda x: (1 / x,))
sin: Any = _primitive("sin", math.sin, lambda x: (cos(x),))
cos: Any = _primitive("cos", math.cos, lambda x: (-sin(x),))
tan: Any = _primitive("tan", math.tan, lambda x: (1 + tan(x) ** 2,))
sinh: Any = _primitive("sinh", math.sinh, lambda x: (cosh(x),))
cosh: Any = _primitive("cosh", math.cosh, lambda x: (sinh(x),))
tanh: Any = _primitive("tanh", math.tanh, lambda x: (sech(x) ** 2,))
sech: Any = _primitive("sech", _sech, lambda x: (-sech(x) * tanh(x),))
atan = _primitive("atan", math.atan, lambda x: (1 / (1 + x**2),))
asinh = _primitive("asinh", math.asinh, lambda x: (1 / sqrt(1 + x**2),))
erf = _primitive("erf", math.erf, lambda x: (number(2 / math.sqrt(math.pi)) * exp(-(x**2)),))
normcdf = _primitive(
    "normcdf",
    lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    lambda x: (number(1 / math.sqrt(2 * math.pi)) * exp(-(x**2) / 2),),
)
normal_quantile: Any = _primitive(
    "normal_quantile",
    lambda p: NormalDist().inv_cdf(p) if 0 < p < 1 else math.nan,
    lambda p: (number(math.sqrt(2 * math.pi)) * exp(normal_quantile(p) ** 2 / 2),),
)
power: Any = _primitive("power", math.pow, lambda x, y: (y * power(x, y - 1), power(x, y) * log(x)))

sign = _primitive("sign", lambda x: float(x > 0) - float(x < 0), _flat)
floor = _primitive("floor", math.floor, _flat)
less = _primitive("less", operator.lt, _flat)
at_most = _primitive("at_most", operator.le, _flat)
equal = _primitive("equal", operator.eq, _flat)
absolute = _primitive("absolute", abs, lambda x: (sign(x),))
maximum = _primitive("maximum", max, lambda x, y: (less(y, x), at_most(x, y)))
minimum = _primitive("minimum", min, lambda x, y: (less(x, y), at_most(y, x)))
where = _primitive("where", lambda c, a, b: a if c else b, _flat)
unless_finite = _primitive("unless_finite", lambda x: x - x, _flat)
finite_or_zero = _primitive("finite_or_zero", float, lambda x: (ONE,))
# unless_rounding(x, r) is 0 if |x| < r, and otherwise x. It only mends an error, so its slope is always 1.
unless_rounding = _primitive("unless_rounding", lambda x, r: 0.0 if abs(x) < r else x, lambda *_: (ONE, ZERO))

# A step table's argument has reached a point if it is short by this share of its size: 3·0.1 is 0.3.
STEP_ROUNDING = 1e-12


def _cell(table: Any, axis: float, x: Any) -> Any:
    return np.where(np.isnan(x), np.nan, np.searchsorted(table.edges[int(axis)][1:], x, side="right"))


def _step_cell(table: Any, axis: float, x: Any) -> Any:
    return _cell(table, axis, np.maximum(x, x * (1 + np.sign(x) * STEP_ROUNDING)))


def _fetch(table: Any, position: Any) -> Any:
    return np.where(np.isnan(position), np.nan, table.data[np.nan_to_num(position).astype(int)])


def _first(value: Any, *_notes: Any) -> Any:
    return value


def _slopes_of_first(_value: Expr, *notes: Expr) -> tuple[Expr, ...]:
    return (ONE, *_flat(*notes))


# These are the parts of a call of a table, which `lookup` puts together. Their `compute` also takes arrays.
# table_cell(table, axis, x) is the number of the cell that holds x. So is step_cell, for a table that jumps.
table_cell = _primitive("table_cell", _cell, _flat)
step_cell = _primitive("step_cell", _step_cell, _flat)
# Both read `Table.data`: table_entry(table, position) is a coefficient, and table_edge a cell's left edge.
table_entry: Any = _primitive("table_entry", _fetch, lambda table, k: (table_entry(table.tangent, k), ZERO))
table_edge = _primitive("table_edge", _fetch, _flat)
# in_cell(e, cell) and table_value(e, table, *arguments) are e. The rest tells kernels and printing what e is.
in_cell = _primitive("in_cell", _first, _slopes_of_first)
table_value = _primitive("table_value", _first, _slopes_of_first)

CELLS = (table_cell, step_cell)
TABLE_PARTS = (*CELLS, table_entry, table_edge, in_cell, table_value)

DISCONTINUITIES = (sign, floor, less, at_most, equal, step_cell, where)
KINKS = (absolute, maximum, minimum)


class Dates(sp.AtomicExpr):  # type: ignore[misc]
    """These are the increasing `times` at which a functional looks at the path. `text` shows them."""

    __slots__ = ("text", "times")
    is_commutative = True

    def __new__(cls, times: tuple[float, ...], text: str) -> Any:
        dates = super().__new__(cls)
        dates.times, dates.text = times, text
        return dates

    def __getnewargs__(self) -> tuple[tuple[float, ...], str]:
        return self.times, self.text

    def _hashable_content(self) -> tuple[tuple[float, ...], str]:
        return self.times, self.text

    def _sympystr(self, _printer: Any) -> str:
        return repr(self.times)


class PathFunctional(sp.Function):  # type: ignore[misc]
    """A function of the whole path so far. The problem turns each into extra state.

    Its arguments are an expression and, unless it watches that in continuous time, its `Dates`.
    """

    is_commutative = True


class running_min(PathFunctional):
    pass


class running_max(PathFunctional):
    pass


class integral(PathFunctional):
    pass


class average(PathFunctional):
    pass


class at_date(PathFunctional):
    """This is the value of an expression at one date, which is written S(0.5)."""
