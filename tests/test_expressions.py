"""The expression language against Python's own parser and arithmetic."""

import math
import re
from statistics import NormalDist

import pytest
import sympy as sp
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from vrcli.errors import ConfigError
from vrcli.symbolic.algebra import derivative, evaluate
from vrcli.symbolic.printing import show
from vrcli.symbolic.scope import Scope

X, Y, A = sp.symbols("x y a")
POINT = {X: 0.7310585, Y: -1.3247179, A: 2.6854520}
SCOPE = Scope({"x": X, "y": Y, "a": A}, {A: POINT[A]})
SAME = ["sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asinh", "erf"]
UNARY = {name: getattr(math, name) for name in SAME} | {
    "ln": math.log,
    "arctan": math.atan,
    "arsinh": math.asinh,
    "abs": math.fabs,
    "sech": lambda x: 1 / math.cosh(x),
    "normcdf": NormalDist().cdf,
}
JUMPS = {"floor": math.floor, "ceil": math.ceil, "sign": lambda x: (x > 0) - (x < 0)}
PYTHON = (
    UNARY | JUMPS | {"min": min, "max": max, "where": lambda c, a, b: a if float(c) else b, "pi": math.pi}
)


def ours(text):
    return evaluate(SCOPE.expression(text), POINT)


def pythons(text, nudge=0.0):
    """None where there is no real value. A nudge moves every number, to show if rounding decides."""
    moves = iter(1 + nudge * math.sin(k) for k in range(1, 1000))
    text = re.sub(r"(?<![a-z])([0-9.]+(e-?[0-9]+)?|[xya]\b|pi)", lambda m: f"({m[0]}*{next(moves)})", text)
    try:
        value = eval(
            text.replace("^", "**"), {"__builtins__": {}, **PYTHON, **{str(k): v for k, v in POINT.items()}}
        )
        return float(value) if math.isfinite(value) else None
    except (ArithmeticError, ValueError, TypeError):
        return None


LEAVES = ["x", "y", "a", "x", "y", "pi", "0", "1", "2", "3", "0.5", ".25", "7.", "1e-3", "1.5e2"]
MARKS = [" + ", " - ", "*", "/", "^", "**", " % ", " < ", " >= ", " * -", "^-"]
FORMS = [
    *(form.replace("?", mark) for form in ("{}?{}", "{}?({})", "({})?{}") for mark in MARKS),
    *(name + "({})" for name in (*UNARY, *JUMPS)),
    *["-{}", "min({}, {})", "max({}, {})", "where({}, {}, {})"] * 2,
]


@st.composite
def formulas(draw):
    def grown(depth):
        form = draw(st.sampled_from(LEAVES if depth >= draw(st.integers(1, 4)) else FORMS))
        return form.format(*(grown(depth + 1) for _ in range(form.count("{}"))))

    return grown(0)


@settings(max_examples=600)
@given(formulas())
@example("-x^2 + 2^3^2 - 2^-x*y")
@example("x/y/a - x - y - a")
@example("-7 % 3 + y % a")
def test_a_formula_has_pythons_value(text):
    # Python skips the rest of a false chain of comparisons, and its 1 % 1e-3 is not 0.
    assume(len(re.findall("[<>]", text)) < 2 and not ("%" in text and "1e-3" in text))
    expected, nudged = pythons(text), [pythons(text, nudge) for nudge in (1e-11, -1e-11)]
    assume(expected is not None)
    assume(
        all(value is None or math.isclose(value, expected, rel_tol=1e-6, abs_tol=1e-9) for value in nudged)
    )
    try:
        value = ours(text)
    except ConfigError as error:
        # Python goes on through infinities, and reads 5 % -1 where we see a percentage.
        assert re.search("percentage|finite|too large|division by zero", str(error))
        assume(False)
    assert value == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert ours(show(SCOPE.expression(text))) == pytest.approx(expected, rel=1e-6, abs=1e-9)


TOKENS = [
    *"xya012()[],.+-*/^%<>=! ",
    "..",
    "for",
    " in ",
    "sum(",
    "max(",
    "1e308",
    "e",
    "²",
    "−",
    "9^9",
    "dt",
]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_an_expression_or_a_config_error(text):
    try:
        expr = SCOPE.expression(text)
    except ConfigError as error:
        assert error.cause
    else:
        assert expr.free_symbols <= POINT.keys()
        assert not expr.has(sp.I, sp.zoo, sp.oo, sp.nan)


@pytest.mark.parametrize("name", UNARY)
def test_derivatives_match_difference_quotients(name):
    expr, h = SCOPE.expression(f"{name}(x^2) * x^a * max(x, y)"), 1e-6
    above, below = (evaluate(expr, POINT | {X: POINT[X] + step}) for step in (h, -h))
    assert evaluate(derivative(expr, X), POINT) == pytest.approx((above - below) / (2 * h), rel=1e-7)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sum(i^2 for i in 1..10)", 385),
        ("prod(i for i in 1..20)", math.factorial(20)),
        ("sum(i*j for i in 1..3 for j in i..3)", 25),
        ("max(-(i - 3)^2 for i in 1..9) + min(i for i in 4..5)", 4),
        ("sum(i for i in 1..0) + prod(i for i in 1..0)", 1),
        ("sum(1/i for i in 1..2000)", math.fsum(1 / i for i in range(1, 2001))),
        ("(1 < 2 < 3) + 2*(3 > 2 > 1) + 4*(1 < 3 < 2)", 3),
        ("where(a > 0, 1, 1/0)", 1),
        ("(1 == 1) + (1 != 1) + (2 <= 2)", 2),
        ("10⁻³ × 2² − ½", -0.496),
        ("max(1,2) + max(1,2,3)", 5),
    ],
)
def test_values(text, value):
    assert SCOPE.number(text) == pytest.approx(value, rel=1e-13)


def test_whole_numbers_survive_rounding():
    for n in range(1, 200):
        scope = Scope({"n": A}, {A: float(n)})
        assert [scope.number(f"{k} % n") for k in (n, 3 * n + 1, -1)] == [0, 1 % n, n - 1]
        assert scope.number(f"floor({n}/n) + ceil({7 * n}/n)") == 8
        assert scope.size(f"1/{1 / n!r}") == n


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "x.real", "(lambda: 1)()", "x if y else a", "[x]", "'x'", "sqrt(-1)", "1/(a - a)"],
)
def test_refused(text):
    with pytest.raises(ConfigError):
        SCOPE.expression(text)
