"""The inlined functions against mpmath at 200 bits."""

import math

import mpmath
import numpy as np
import pytest
from scipy.special import ndtri

from vrcli.kernels import compile_kernel, maths, trace_kernel
from vrcli.symbolic import functions as fn

X, Y = fn.internals("x", 2)
EXACT = {
    **{
        name: getattr(mpmath, name)
        for name in ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sech"]
    },
    **{"atan": mpmath.atan, "asinh": mpmath.asinh, "erf": mpmath.erf},
    "normcdf": lambda x: mpmath.ncdf(min(max(x, -50), 50)),
}


def compiled(name, *values):
    symbols = (X, Y)[: len(values)]
    return compile_kernel((getattr(fn, name)(*symbols),), (symbols,))(np.array(values, float))[0]


def ulps(found, exact):
    if abs(exact) > np.finfo(float).max:
        return 0 if found == math.copysign(math.inf, exact) else math.inf
    return float(abs(found - exact) / math.ulp(float(exact)))


def arguments(name):
    random = np.random.default_rng(1)
    widest = 13 if name in ("sin", "cos", "tan") else 308
    sizes = 10.0 ** np.concatenate([random.uniform(-320, widest, 150), random.uniform(-3, 3, 400)])
    points = np.concatenate([sizes, np.arange(1, 60) * math.pi / 2, random.uniform(700, 750, 30)])
    return points if name in ("log", "sqrt") else points * random.choice([-1, 1], len(points))


@pytest.mark.parametrize("name", EXACT)
def test_within_a_few_ulp_over_the_whole_range(name):
    points = arguments(name)
    with mpmath.workprec(200):
        bounded = np.clip(points, -1e4, 1e4) if name in ("exp", "sinh", "cosh", "sech") else points
        exact = [EXACT[name](mpmath.mpf(x)) for x in bounded]
        assert max(map(ulps, compiled(name, points), exact)) <= 5


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_huge_angles_are_reduced_exactly(name):
    points = 10.0 ** np.random.default_rng(2).uniform(13, 308, 200)
    with mpmath.workprec(1200):
        exact = [float(EXACT[name](mpmath.mpf(x))) for x in points]
    np.testing.assert_allclose(compiled(name, points), exact, rtol=0, atol=1e-15)


def test_power_within_a_few_ulp():
    random = np.random.default_rng(3)
    bases, exponents = 10.0 ** random.uniform(-30, 30, 400), random.uniform(-9, 9, 400)
    with mpmath.workprec(200):
        exact = [mpmath.power(x, y) for x, y in zip(bases, exponents, strict=True)]
        assert max(map(ulps, compiled("power", bases, exponents), exact)) <= 5


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"])
def test_infinities_zero_and_nan_are_as_in_numpy(name):
    points = np.array([math.inf, -math.inf, math.nan, 0.0, -1.0])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(name, points), getattr(np, name)(points), rtol=1e-15)


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("atan", (math.pi / 2, -math.pi / 2)),
        ("asinh", (math.inf, -math.inf)),
        ("erf", (1, -1)),
        ("sech", (0, 0)),
        ("normcdf", (1, 0)),
    ],
)
def test_limits_at_infinity(name, limits):
    np.testing.assert_array_equal(compiled(name, [math.inf, -math.inf, math.nan]), [*limits, math.nan])


@pytest.mark.parametrize("name", ["maximum", "minimum", "less", "at_most", "equal"])
def test_comparisons_do_not_hide_a_nan(name):
    assert np.isnan(compiled(name, [math.nan, 1], [1, math.nan])).all()


def test_normal_quantile():
    tails = 1 - 2.0 ** -np.arange(1, 53)
    centred = np.concatenate([np.linspace(-0.999, 0.999, 500), tails, -tails])
    found = trace_kernel(lambda _, q: [maths.normal_quantile(q[0])], [1])(centred[None])[0]
    np.testing.assert_allclose(found, -np.sign(centred) * ndtri((1 - abs(centred)) / 2), rtol=1e-10)
