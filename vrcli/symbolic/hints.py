"""These errors say what to write where a text is not in the expression language.

Following a hint must never change what the problem means. So a hint gives an exact equivalent, and where a
text has two readings it gives both, each with its condition.
"""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from vrcli.errors import ConfigError
from vrcli.symbolic import spelling


class Token(NamedTuple):
    """`kind` is number, name, mark or end."""

    kind: str
    text: str


PERCENT = "% is the remainder; write 5% as 0.05."
POSITIVE_PART = "Write the positive part of x as max(x, 0)."
DERIVATIVES = "Write x' = f as dx = f dt, and x'' = f as two equations, dx = v dt and dv = f dt."

_BROWNIAN_NAME = (
    "A Brownian motion's name starts with dW. Give each one a name of its own: dW1, dW2 or dW[i]."
)
_OTHER_BROWNIAN_NAME = re.compile(r"d[BbZzw](_\w+|[0-9]*|t)")
_DEFINE = "define it under `parameters`"
_WHITE_NOISE = (
    "If it is white noise, write dx/dt = f + g*{0} as dx = f dt + g dW, with a dW of its own for each noise "
    "(in Itô's sense, unless `calculus: stratonovich`)."
)
_NOISE_NAME = re.compile(r"(xi|ξ|eta|η|zeta|ζ|noise)(_\w+|[0-9]+)?")
_IMPULSE = (
    "An impulse a*dirac(t - c) in dX/dt is a jump: write events: [{at: c, set: {X: X + a}}]. "
    "The pulse a*(c <= t < c + h)/h comes near it for a short h."
)
_COMPLEX = (
    "If it is imaginary, write z = x + iy as two real states: dz = 0.5j*z dt is dx = -0.5*y dt and "
    "dy = 0.5*x dt."
)

_FOR_TOKEN = {
    "=": "An expression has no 'name =' before it. A comparison is ==, <= or >=.",
    "|": "Write |x| as abs(x), and join two comparisons with 'or'.",
    "&": "Join two comparisons with 'and'.",
    "!": "Write 'not' before a comparison, and n! as prod(k for k in 1..n).",
    ",": "A list goes in square brackets, and a name takes one index.",
    "√": "Write sqrt(x), with all that is under the root inside the brackets.",
    "∘": "Write * and set `calculus: stratonovich`, which then holds for every dW of every equation.",
    "\\": "Write it as plain text, not as LaTeX.",
    "for": "A 'for' goes in a list, in sum, prod, min or max, or after an equation or a named output.",
    "mod": "Write the remainder as a % b.",
    **dict.fromkeys("'\"′’", DERIVATIVES),
    **dict.fromkeys(("if", "?"), "Write where(condition, a, b)."),
    "{": "Group with round brackets. An indicator is a comparison in them, as in (S > K).",
}
_FOR_NAME = {
    "eps": f"As the accuracy it is known only in an estimator's options, with `epsilon`. Or {_DEFINE}.",
    "t": "The time is known in the equations, `define`, the outputs, `discount` and `source`.",
    "e": f"If it is Euler's number, write e^x as exp(x). If not, {_DEFINE}.",
    "not": "Put what it negates in brackets: not (…).",
    "dirac": _IMPULSE,
    **dict.fromkeys(("inf", "nan"), "Only finite numbers can be used."),
}
_EQUIVALENTS = {
    "log10": "log(x)/log(10)",
    "log2": "log(x)/log(2)",
    "log1p": "log(1 + x)",
    "expm1": "exp(x) - 1",
    "erfc": "1 - erf(x)",
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "cot": "1/tan(x)",
    "coth": "1/tanh(x)",
    "csch": "1/sinh(x)",
    "cbrt": "sign(x)*abs(x)^(1/3)",
    "normpdf": "exp(-x^2/2)/sqrt(2*pi)",
    "sigmoid": "1/(1 + exp(-x))",
    "relu": "max(x, 0)",
    **dict.fromkeys(("asin", "arcsin"), "2*atan(x/(1 + sqrt(1 - x^2)))"),
    **dict.fromkeys(("acos", "arccos"), "pi/2 - 2*atan(x/(1 + sqrt(1 - x^2)))"),
    **dict.fromkeys(("atanh", "arctanh"), "log((1 + x)/(1 - x))/2"),
    **dict.fromkeys(("acosh", "arccosh"), "log(x + sqrt(x^2 - 1))"),
}
_FOR_FUNCTION = {
    **{name: f"Write {name}(x) as {text}." for name, text in _EQUIVALENTS.items()},
    **dict.fromkeys(("dirac", "diracdelta", "dirac_delta", "delta", "δ"), _IMPULSE),
    **dict.fromkeys(("heaviside", "step"), "A comparison is 0 or 1: write (x > 0), or (x >= 0) for 1 at 0."),
    **dict.fromkeys(
        ("mean", "var", "std", "cov"),
        "Moments over the paths stand under `statistics`, as in statistics: {spread: std(X)}. "
        "A mean over dates is average(e, dates).",
    ),
    **dict.fromkeys(
        ("corr", "correlation"), "Under `statistics`, a correlation is cov(a, b)/(std(a)*std(b))."
    ),
    **dict.fromkeys(
        ("quantile", "median", "percentile"),
        "Outputs are functions of means. Give the distribution function as payoffs such as X <= 1.5.",
    ),
    "sqr": "Write a square as x^2, and a square root as sqrt(x).",
}


def decimal_comma(whole: str, fraction: str, excerpt: str, line: int = 0) -> ConfigError:
    digits = re.split(r"\D", whole)[-1]
    fix = f"Write {whole}.{fraction} with a point"
    if len(fraction) == 3 and fraction.isdigit() and len(digits) <= 3 and not digits.startswith("0"):
        fix = f"If the comma separates thousands, write {whole}{fraction}; if decimals, {whole}.{fraction}"
    fix += ". Between two values, put a space after the comma."
    return ConfigError(f"a decimal comma in '{excerpt}'", fix, line=line)


def unexpected(
    earlier: Token, before: Token, found: Token, after: Token, wanted: str, excerpt: str
) -> ConfigError:
    """Explains the token `found`, from the two before it and the one after."""
    left, text = before.text, found.text
    fix = PERCENT if left == "%" else _FOR_TOKEN.get(text, "")
    if found.kind == "end":
        cause = f"'{excerpt}' ends where {wanted} should follow" if excerpt else "the expression is empty"
        return ConfigError(cause, fix)
    if text == "," and left.isdigit() and after.kind == "number" and wanted != "']'":
        return decimal_comma(left, after.text, excerpt)
    follows_value = before.kind in ("number", "name") or left in (")", "]")
    if not fix and follows_value and (found.kind != "mark" or text == "("):
        cause = f"no operator between '{left}' and '{text}' in '{excerpt}'"
        return ConfigError(cause, _for_missing_operator(earlier, before, found))
    return ConfigError(f"unexpected {text!r} where {wanted} should be, in '{excerpt}'", fix)


def _for_missing_operator(earlier: Token, before: Token, found: Token) -> str:
    left, right = before.text, "(…)" if found.text == "(" else found.text
    if before.kind == found.kind == "number":
        return "Write a number with no spaces in it, or put an operator between two."
    product = f"{left}*{right}"
    if _OTHER_BROWNIAN_NAME.fullmatch(right):
        return f"{_BROWNIAN_NAME} If {right} is a state's differential or a number, put a * before it."
    if earlier.text in ("/", "%", "^", "**"):
        # On paper 1/2x is often 1/(2x).
        return f"A product needs its *: write …{earlier.text}({product}) or (…{earlier.text}{left})*{right}."
    if before.kind == "number" and right in ("j", "i", "J", "im"):
        return f"{_COMPLEX} If it is a product, write {product}."
    if before.kind == "number" and right in ("k", "K", "M", "d", "D", "bp"):
        return f"If it is a product, write {product}. A number has no suffix: write 1e3 or 1e-4."
    if left == ")" and found.text == "(":
        return "If it is a product, write (…)*(…). To take a value at a date, name it under `define` first."
    if before.kind == "name":
        return f"If it is a product, write {product}; if {left} is a function, {left}({right})."
    return f"Did you mean {product}?"


def unknown_function(name: str, functions: Collection[str]) -> ConfigError:
    lower = name.lower()
    # asin, sinc and logit are not slips for sin, sinh and log.
    is_variant = any(
        lower != other and other in (lower[: len(other)], lower[-len(other) :]) for other in functions
    )
    close = [other for other in functions if spelling.is_one_slip(lower, other)]
    if lower in _FOR_FUNCTION:
        fix = _FOR_FUNCTION[lower]
    elif _NOISE_NAME.fullmatch(name):
        fix = f"{_WHITE_NOISE.format(name + '(t)')} If it is a function of time, give it under `define`."
    elif _OTHER_BROWNIAN_NAME.fullmatch(name):
        fix = _BROWNIAN_NAME
    elif lower in functions:
        fix = f"Did you mean '{lower}'?"
    elif len(close) == 1 and not is_variant and not lower.startswith("norm"):
        fix = f"Did you mean '{close[0]}'? If it is a function of your own, give it under `define`."
    else:
        fix = f"A function of your own goes under `define`. Built in are {' '.join(sorted(functions))}."
    return ConfigError(f"unknown function '{name}'", fix)


def not_a_function(name: str, varies: bool) -> ConfigError:
    fix = f"If it is a product, write {name}*(…); if it is an entry of a list, {name}[…]."
    if varies:
        return ConfigError(f"'{name}' takes only t or a fixed date in round brackets", fix)
    return ConfigError(f"'{name}' is not a function", fix)


def delay(name: str) -> ConfigError:
    return ConfigError(
        f"{name}(…) at a time that moves with t is a delay, which is not supported",
        f"Only {name}(t) and a fixed date can be read. If it is a product, write {name}*(…).",
    )


def unknown_name(name: str, known: Iterable[str]) -> ConfigError:
    return ConfigError(f"unknown name '{name}'", _for_unknown_name(name, set(known)))


def _for_unknown_name(name: str, known: set[str]) -> str:
    if name in _FOR_NAME:
        return _FOR_NAME[name]
    if name == "dt" or name.startswith("dW"):
        return "A differential can stand only in sde.equations."
    if name[0] == "d" and name[1:] in known:
        return f"A state's differential is known only in the equations after its own. Or {_DEFINE}."
    if name.startswith(("dB", "dZ", "dw")):
        return _BROWNIAN_NAME
    if name.endswith(("dt", "dW")) and name[:-2] in known:
        return f"Did you mean {name[:-2]} * {name[-2:]}?"
    if _NOISE_NAME.fullmatch(name):
        return f"{_WHITE_NOISE.format(name)} If it is a number, {_DEFINE}."
    if re.fullmatch("W(_?[0-9]+|_t)?", name):
        return (
            f"If it is a Brownian motion, make it a state: dB = dW, from B = 0. If it is a number, {_DEFINE}."
        )
    if (timed := re.fullmatch("(.+?)_?([0tT])", name)) and timed[1] in known and "t" in known:
        return (
            f"If it is {timed[1]} at time {timed[2]}, an output can use {timed[1]}({timed[2]}). Or {_DEFINE}."
        )
    close = "eps" if name in ("epsilon", "ε") and "eps" in known else spelling.misspelling_of(name, known)
    if close:
        return f"Did you mean '{close}'? If not, {_DEFINE}."
    return f"Define it under `parameters`. {spelling.known(known)}".strip()
