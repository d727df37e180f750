"""Interval bounds and array evaluation, against the scalar evaluator."""

import numpy as np
import pytest
import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.intervals import RULES, Interval, bounds, centred_bounds
from vrcli.symbolic.pointwise import FUNCTIONS, Point

x = sp.Symbol("x")
UNARY = "sqrt exp log sin cos tan sinh cosh tanh sech atan asinh erf normcdf absolute"
CONTINUOUS = [
    *(getattr(fn, name)(x) for name in UNARY.split()),
    *(x**n for n in (-3, -2, -1, 2, 3)),
    *(fn.power(x, fn.number(y)) for y in (-3, -2, -0.3, 0.3, 70, 71)),
    fn.power(fn.absolute(x), x),
    fn.power(fn.HALF, x),
    fn.maximum(x, 1 - x),
    fn.minimum(x, 1 - x),
    x * fn.sin(3 * x) - x**2 / (1 + x**2),
    fn.unless_finite(x) + fn.finite_or_zero(x),
]
JUMPING = [
    fn.sign(x),
    fn.floor(x),
    fn.less(x, 1 - x),
    fn.at_most(x**2, x),
    fn.equal(fn.floor(x), fn.ONE),
    fn.where(fn.floor(x), x, 5 - x),
]


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def test_every_function_of_the_language_has_a_value_and_bounds():
    primitives = set(fn.Primitive.__subclasses__())
    assert primitives - set(FUNCTIONS) == primitives - set(RULES) == set()


@pytest.mark.parametrize("expr", CONTINUOUS + JUMPING, ids=str)
def test_the_bounds_hold_every_value(expr):
    random = np.random.default_rng(0)
    low = np.r_[random.uniform(-4, 4, 30), 0, -1, -1]
    span = Interval(low, low + np.r_[10 ** random.uniform(-3, 0.7, 30), 1, 1, 2])
    points = np.linspace(*span, 8)
    values = np.array([[evaluate(expr, {x: float(point)}) for point in row] for row in points])
    defined = np.isfinite(values)
    np.testing.assert_allclose(Point({x: points})(expr)[defined], values[defined], rtol=1e-12, atol=1e-14)
    enclosures = [bounds(expr, x, span, {})]
    if expr in CONTINUOUS:
        enclosures.append(centred_bounds(expr, x, span, Point({x: points.mean(axis=0)})))
    slack = 1e-12 * (1 + abs(values))
    for least, greatest in enclosures:
        assert ((least <= values + slack) & (values - slack <= greatest))[defined].all()


@pytest.mark.parametrize("expr", CONTINUOUS + JUMPING, ids=str)
def test_the_bounds_close_in_on_the_value(expr):
    low, high = bounds(expr, x, Interval(np.array([1.3]), np.array([1.3 + 1e-9])), {})
    assert [low[0], high[0]] == pytest.approx([evaluate(expr, {x: 1.3})] * 2, rel=1e-6)


def test_the_mean_value_form_overestimates_to_second_order():
    span = Interval(np.array([0.499]), np.array([0.501]))
    low, high = centred_bounds(x - x**2, x, span, Point({x: 0.5}))
    assert 1e-6 <= high - low < 5e-6
