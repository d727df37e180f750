"""A hint shows what to write, and following it does not change what the problem means."""

import math
import re
from statistics import NormalDist

import pytest
from configs_support import brownian, changed, refusal, written
from support import sde

from vrcli.errors import ConfigError
from vrcli.symbolic.scope import Scope

PARAMETERS = dict.fromkeys(("sigma", "sigma_x", "kappa", "beta", "rho12", "K", "v1", "rate"), 1)


def fix_for(equation):
    with pytest.raises(ConfigError) as caught:
        sde(equation, {"x": 0}, "x", parameters=PARAMETERS)
    return caught.value.fix


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ("dx/dt = -x + sigma*xi", "dx = f dt + g dW"),
        ("dx/dt = -x + xi(t)", "dx = f dt + g dW"),
        ("dx = dirac(t - 0.5) dt", "events: [{at: c, set: {X: X + a}}]"),
        ("x'' = -x", "dx = v dt and dv = f dt"),
        ("x″ + x = 0", "dx = v dt and dv = f dt"),
        ("d^2x/dt^2 = -x", "dx = v dt and dv = f dt"),
        ("d²x/dt² = -x", "dx = v dt and dv = f dt"),
        ("dx = 0.5j*x dt", "two real states"),
        ("dx = 1/2x dt", "…/(2*x) or (…/2)*x"),
        ("dx = (x => 1) dt", "<= or >="),
        ("dx = (x > 1 | x < 0) dt", "'or'"),
        ("dx = sigma*x dB", "starts with dW"),
        ("dx = sigma*x dw", "starts with dW"),
        ("dx = sigma*x dB(t)", "starts with dW"),
        ("dx = sigma dZ_t", "starts with dW"),
        ("dx = wiggle(x) dt", "uniform"),
        ("dx = dW + dB", "a name of its own"),
        ("dx = sigma(1 + x) dW", "If it is a product, write sigma*(…)"),
        ("dx = x(0) dW", "Name the initial value"),
        ("dx = x(1 - 0.5) dW", "If it is a product"),
        ("dx = x(t - 0.5) dt", "Only x(t)"),
        ("dx = log(x, 10) dt", "log(x)/log(b)"),
        ("dx = kapa dt", "Did you mean 'kappa'? If not, define it"),
        ("dx = sigam_x dt", "Did you mean 'sigma_x'?"),
        ("dx = Sqrt(x) dt", "Did you mean 'sqrt'?"),
    ],
)
def test_a_hint_shows_what_to_write(equation, words):
    assert words in fix_for(equation)


NAMES = ["sigma2", "sigma_y", "sigmaX", "theta", "zeta", "rho21", "rho13", "k", "v2", "v", "x0", "date"]
FUNCTIONS = [
    "sinc",
    "erfinv",
    "logit",
    "atan2",
    "norminv",
    "normppf",
    "running_mean",
    "mean",
    "cot",
    "asin",
    "sqr",
]


@pytest.mark.parametrize("term", NAMES + [f"{name}(x)" for name in FUNCTIONS])
def test_another_name_is_not_offered_as_a_spelling(term):
    assert "Did you mean" not in fix_for(f"dx = {term} dt")


def test_another_key_or_parameter_is_not_offered_as_a_spelling():
    config = brownian(parameters=PARAMETERS)
    for override in ("parameters.sigma2=1", "sde.nonpositive=X", "sde.initial.X2=1", "steps=4"):
        assert "Did you mean" not in refusal(config, [override])


@pytest.mark.parametrize(
    ("name", "function", "x"),
    [
        *((name, getattr(math, name), 0.3) for name in ("log10", "log2", "log1p", "expm1", "erfc", "atanh")),
        *((name, getattr(math, name), x) for name in ("asin", "acos", "cbrt") for x in (-1, 0.3)),
        ("acosh", math.acosh, 1.3),
        ("sec", lambda x: 1 / math.cos(x), 0.3),
        ("csc", lambda x: 1 / math.sin(x), 0.3),
        ("cot", lambda x: math.tan(math.pi / 2 - x), 0.3),
        ("coth", lambda x: math.cosh(x) / math.sinh(x), 0.3),
        ("csch", lambda x: 2 / (math.exp(x) - math.exp(-x)), 0.3),
        ("normpdf", NormalDist().pdf, 0.3),
        ("sigmoid", lambda x: (1 + math.tanh(x / 2)) / 2, 0.3),
    ],
)
def test_the_formula_offered_for_a_function_is_that_function(name, function, x):
    formula = fix_for(f"dx = {name}(x) dt").partition(" as ")[2].removesuffix(".")
    assert Scope().number(re.sub(r"\bx\b", f"({x})", formula)) == pytest.approx(function(x))


def test_a_comma_between_thousands_is_not_turned_into_a_point(tmp_path):
    for old, new in (("K: 100", "K: 1,500"), ("S - K, 0", "S - 1,500, 0")):
        assert "1500; if decimals" in refusal(written(tmp_path, changed(old, new)))


@pytest.mark.parametrize(
    ("statistic", "words"),
    [("E[x^2]", "mean(…)"), ("corr(x, x^2)", "cov(a, b)/"), ("quantile(x, 0.9)", "distribution function")],
)
def test_a_statistic_that_is_not_built_in_gets_a_hint(statistic, words):
    with pytest.raises(ConfigError) as caught:
        sde(["dx = dW"], {"x": 0}, "x", statistics={"asked": statistic})
    assert words in caught.value.fix
