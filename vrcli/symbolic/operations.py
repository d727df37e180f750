"""The whitelist: every operator and function that an expression may use."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, did_you_mean
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import extent
from vrcli.symbolic.functions import Expr

LARGEST_MULTIPLIED_POWER = 64
_EXACT_BITS = 1100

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
_COMPARE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": fn.less,
    "<=": fn.at_most,
    ">": lambda a, b: fn.less(b, a),
    ">=": lambda a, b: fn.at_most(b, a),
    "==": fn.equal,
    "!=": lambda a, b: 1 - fn.equal(a, b),
}


def checked(expr: Expr) -> Expr:
    """Refuse an expression that has outgrown the limits, and round a number that has outgrown a float."""
    size, depth = extent(expr)
    if size > limits.EXPRESSION_TERMS or depth > limits.EXPRESSION_DEPTH:
        raise ConfigError(
            f"written out, the expression is over the limit of {limits.EXPRESSION_TERMS:,} terms "
            f"or {limits.EXPRESSION_DEPTH} levels"
        )
    factor, rest = expr.as_coeff_Mul()
    if max(abs(factor.p), factor.q).bit_length() < _EXACT_BITS // 2:
        return expr
    if not math.isfinite(float(factor)):
        raise ConfigError("a number is too large: the limit is about 1e308")
    return fn.number(float(factor)) * rest


def literal(text: str) -> Expr:
    if not math.isfinite(float(text)):
        raise ConfigError(f"the number {text[:40]} is too large: the limit is about 1e308")
    return fn.number(float(text))


def add(terms: Sequence[Expr], marks: Sequence[str]) -> Expr:
    return sp.Add(terms[0], *(-x if mark == "-" else x for mark, x in zip(marks, terms[1:], strict=True)))


def multiply(factors: Sequence[Expr], marks: Sequence[str]) -> Expr:
    result = factors[0]
    for mark, x in zip(marks, factors[1:], strict=True):
        if mark != "*" and x == 0:
            raise ConfigError("division by zero")
        if mark == "%":
            both_numbers = result.is_Number and x.is_Number
            result = result % x if both_numbers else result - x * fn.floor(result / x)
        else:
            result = checked(result * x if mark == "*" else result / x)
    return result


def compare(sides: Sequence[Expr], marks: Sequence[str]) -> Expr:
    pairs = zip(marks, itertools.pairwise(sides), strict=True)
    return sp.Mul(*(_COMPARE[mark](*pair) for mark, pair in pairs))


def is_multiplied_out(exponent: Expr) -> bool:
    """Whether x^exponent is a product of x or of its square root."""
    return bool(exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= LARGEST_MULTIPLIED_POWER)


def raised(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        rounded = fn.power(base, exponent)
        return base**exponent if exponent.is_Integer and is_multiplied_out(exponent) else rounded
    if not is_multiplied_out(exponent):
        return fn.power(base, exponent)
    result = base**exponent if exponent.is_Integer else fn.sqrt(base) ** exponent.p
    if any(part.is_Pow and abs(part.exp) > LARGEST_MULTIPLIED_POWER**2 for part in sp.Mul.make_args(result)):
        return fn.power(base, exponent)
    return result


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
    "ceil": (1, lambda x: -fn.floor(-x)),
    "pow": (2, raised),
    "where": (3, fn.where),
    "running_min": (1, fn.running_min),
    "running_max": (1, fn.running_max),
    "integral": (1, fn.integral),
    "average": (2, fn.average),
}
_REDUCTIONS: dict[str, Callable[..., Expr]] = {
    "sum": sp.Add,
    "prod": lambda *factors: multiply([fn.ONE, *factors], "*" * len(factors)),
    "min": functools.partial(_balanced, fn.minimum),
    "max": functools.partial(_balanced, fn.maximum),
}


def function(name: str, arguments: int, repeats: bool) -> Callable[..., Expr]:
    """The function of that name, if it takes that many arguments (with a `for` among them, if `repeats`)."""
    name = _SPELLINGS.get(name, name)
    if name in _REDUCTIONS:
        if arguments == 1 and not repeats and name in ("min", "max"):
            fix = f"Write {name}(a, b), {name}(X[i] for i in 1..n), or running_{name}(X) over time."
            raise ConfigError(f"{name} of a single value", fix)
        return _REDUCTIONS[name]
    if name not in _FIXED:
        raise ConfigError(f"unknown function '{name}'", did_you_mean(name, [*_FIXED, *_REDUCTIONS]))
    if repeats:
        raise ConfigError(f"{name} takes no 'for'", "Only sum, prod, min and max do.")
    wanted, apply = _FIXED[name]
    if arguments != wanted:
        fix = "A decimal number is written with a point." if arguments > wanted else ""
        raise ConfigError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {arguments}", fix)
    return apply
