"""The whitelist: every operator and function that an expression may use."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic import hints
from vrcli.symbolic.algebra import extent
from vrcli.symbolic.draws import DISTRIBUTIONS
from vrcli.symbolic.functions import Expr

LARGEST_MULTIPLIED_POWER = 64
_EXACT_BITS = 550
_GROUP = 16

_SAME_NAME = "sqrt exp log sign floor sin cos tan sinh cosh tanh sech atan asinh erf normcdf"
_SPELLINGS = {
    "ln": "log",
    "arctan": "atan",
    "arsinh": "asinh",
    "arcsinh": "asinh",
    "sgn": "sign",
    "ceiling": "ceil",
    "norm_cdf": "normcdf",
    "maximum": "max",
    "minimum": "min",
    "product": "prod",
}
MOMENTS = {"mean": 1, "var": 1, "std": 1, "cov": 2}
"""These functions are known under `statistics`, and take this many arguments."""
_COMPARE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": fn.less,
    "<=": fn.at_most,
    ">": lambda a, b: fn.less(b, a),
    ">=": lambda a, b: fn.at_most(b, a),
    "==": fn.equal,
    "!=": lambda a, b: 1 - fn.equal(a, b),
}


def checked(expr: Expr) -> Expr:
    """Refuses an expression that has outgrown the limits, and rounds a number that has outgrown a float."""
    size, depth = extent(expr)
    # A name or a number alone has depth 1, and is no level of nesting.
    if size > limits.EXPRESSION_TERMS or depth - 1 > limits.EXPRESSION_DEPTH:
        raise ConfigError(
            f"written out, the expression is over the limit of {limits.EXPRESSION_TERMS:,} terms "
            f"or {limits.EXPRESSION_DEPTH} levels"
        )
    terms = sp.Add.make_args(expr)
    rounded = tuple(map(_rounded, terms))
    return expr if rounded == terms else sp.Add(*rounded)


@functools.lru_cache(maxsize=1 << 14)
def _rounded(term: Expr) -> Expr:
    if _has_huge_exponent(term):
        raise ConfigError(f"an exponent is over the limit of {limits.EXPONENT:,}")
    factor, rest = term.as_coeff_Mul()
    if max(abs(factor.p), factor.q).bit_length() < _EXACT_BITS:
        return term
    if not math.isfinite(float(factor)):
        raise ConfigError("a number is too large: the limit is about 1e308")
    return fn.number(float(factor)) * rest


def _has_huge_exponent(term: Expr) -> bool:
    return any(part.is_Pow and abs(part.exp.p) > limits.EXPONENT for part in sp.Mul.make_args(term))


def _grouped(combine: Callable[..., Expr], *items: Expr) -> Expr:
    """A long sum or product, a few at a time, so that exact numbers are rounded before they grow costly."""
    while len(items) > _GROUP:
        items = tuple(checked(combine(*items[i : i + _GROUP])) for i in range(0, len(items), _GROUP))
    return combine(*items)


@functools.lru_cache(maxsize=1024)
def literal(text: str) -> Expr:
    if not math.isfinite(float(text)):
        raise ConfigError(f"the number {text[:40]} is too large: the limit is about 1e308")
    return fn.number(float(text))


def add(terms: Sequence[Expr], marks: Sequence[str]) -> Expr:
    signed = (-x if mark == "-" else x for mark, x in zip(marks, terms[1:], strict=True))
    return _grouped(sp.Add, terms[0], *signed)


def multiply(factors: Sequence[Expr], marks: Sequence[str], floor: Callable[[Expr], Expr] = fn.floor) -> Expr:
    pending = [factors[0]]
    for mark, x in zip(marks, factors[1:], strict=True):
        if mark != "*" and x == 0:
            raise ConfigError("division by zero")
        if mark == "%":
            dividend = checked(_grouped(sp.Mul, *pending))
            pending = [dividend - x * floor(checked(dividend / x))]
        else:
            pending.append(x if mark == "*" else 1 / x)
    return _grouped(sp.Mul, *pending)


def compare(sides: Sequence[Expr], marks: Sequence[str]) -> Expr:
    pairs = zip(marks, itertools.pairwise(sides), strict=True)
    return sp.Mul(*(_COMPARE[mark](*pair) for mark, pair in pairs))


def is_multiplied_out(exponent: Expr) -> bool:
    """Whether x^exponent is a product of x or of its square root."""
    return bool(exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= LARGEST_MULTIPLIED_POWER)


def raised(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        if abs(base) > 1 and float(exponent) * math.log10(abs(float(base))) > 309:
            raise ConfigError(f"{float(base):g}^{float(exponent):g} is too large: the limit is about 1e308")
        rounded = fn.power(base, exponent)
        return base**exponent if exponent.is_Integer and is_multiplied_out(exponent) else rounded
    if not is_multiplied_out(exponent):
        return fn.power(base, exponent)
    result = base**exponent if exponent.is_Integer else fn.sqrt(base) ** exponent.p
    return fn.power(base, exponent) if _has_huge_exponent(result) else result


def ceil(x: Expr, floor: Callable[[Expr], Expr] = fn.floor) -> Expr:
    return -floor(-x)


def _balanced(pair: Callable[[Expr, Expr], Expr], *items: Expr) -> Expr:
    if len(items) == 1:
        return items[0]
    if not items:
        raise ConfigError("min or max over an empty range")
    half = len(items) // 2
    return pair(_balanced(pair, *items[:half]), _balanced(pair, *items[half:]))


_FIXED: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, getattr(fn, name)) for name in _SAME_NAME.split()},
    "abs": (1, fn.absolute),
    "ceil": (1, ceil),
    "pow": (2, raised),
    "where": (3, fn.where),
    "running_min": (1, fn.running_min),
    "running_max": (1, fn.running_max),
    "integral": (1, fn.integral),
    "average": (2, fn.average),
}
_REDUCTIONS: dict[str, Callable[..., Expr]] = {
    "sum": functools.partial(_grouped, sp.Add),
    "prod": functools.partial(_grouped, sp.Mul),
    "min": functools.partial(_balanced, fn.minimum),
    "max": functools.partial(_balanced, fn.maximum),
}


def is_function(name: str) -> bool:
    name = _SPELLINGS.get(name, name)
    return name in _FIXED or name in _REDUCTIONS


def function(name: str, arguments: int, repeats: bool) -> Callable[..., Expr]:
    """The function of that name, if it takes that many arguments (with a `for` among them, if `repeats`)."""
    name = _SPELLINGS.get(name, name)
    if name in _REDUCTIONS:
        if arguments == 1 and not repeats:
            over_time = {"sum": ", or integral(X) over time", "prod": ""}.get(
                name, f", or running_{name}(X) over time"
            )
            raise ConfigError(
                f"{name} of a single value", f"Write {name}(a, b) or {name}(X[i] for i in 1..n){over_time}."
            )
        return _REDUCTIONS[name]
    if name not in _FIXED:
        raise hints.unknown_function(name, [*_FIXED, *_REDUCTIONS, *DISTRIBUTIONS])
    if repeats:
        raise ConfigError(f"{name} takes no 'for'", "Only sum, prod, min and max do.")
    wanted, apply = _FIXED[name]
    if apply in (fn.running_min, fn.running_max) and arguments == 2:
        return apply
    if apply is fn.average and arguments == 1:
        fix = "Write average(e, 12) or average(e, [0.5, 1]) on dates, or integral(e)/T in continuous time."
        raise ConfigError("average takes 2 arguments, not 1", fix)
    if arguments != wanted:
        fix = "If one is a decimal comma, write a point." if arguments > wanted else ""
        if apply is fn.log:
            fix = f"Write a logarithm to the base b as log(x)/log(b). {fix}"
        raise ConfigError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {arguments}", fix)
    return apply
