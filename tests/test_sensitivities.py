"""Derivatives against closed forms, which are differentiated here by differences of fourth order."""

import warnings
from collections.abc import Callable
from math import asin, exp, expm1, hypot, log, pi, sqrt
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import yaml
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import gammaincc
from scipy.special import ndtr as cdf
from support import ROOT

import vrcli

SHIPPED = {path.stem: path for path in sorted((ROOT / "tests" / "cases" / "sensitivities").glob("*.yaml"))}
BROWNIAN, GEOMETRIC = ["dX = m dt + s dW"], ["dS = r*S dt + s*S dW"]
PAIR, MARKET = ["dX = s dW1", "dY = u dW2"], {"S": 100, "r": 0.05, "s": 0.2, "K": 105}
APART = {"X": 0.5, "Y": 0.3, "s": 1, "u": 1}


class Known(NamedTuple):
    """`truth` takes the `values` as attributes, and gives the output or a list of the outputs."""

    config: dict
    values: dict
    wrt: list
    truth: Callable

    def derivative(self, names, values):
        if not names:
            return np.atleast_1d(self.truth(SimpleNamespace(**values)))
        name, *others = names
        step = 0.004 * min(abs(values[name]) or 1, 10)
        at = {k: self.derivative(others, values | {name: values[name] + k * step}) for k in (-2, -1, 1, 2)}
        return (8 * (at[1] - at[-1]) - at[2] + at[-2]) / (12 * step)

    def check(self, answer, moved=None):
        """Each error is within 4 standard errors of its bias, and each interval within ±15%."""
        for name in self.wrt:
            truths = self.derivative(name.split(","), self.values | (moved or {}))
            for output, truth in zip(answer.outputs.values(), truths, strict=True):
                found = output.gradient[name]
                assert abs(found.estimate - truth) <= 4 * found.stderr + found.bias + 1e-7, (name, truth)
                assert found.high - found.low <= 0.3 * abs(truth) + 1e-3, name


def known(equations, values, wrt, truth, sde=None, **keys):
    """The `values` X, Y and S are initial values, T is the horizon, and the others are parameters."""
    initial = {name: values[name] for name in "XYS" if name in values}
    parameters = {name: value for name, value in values.items() if name not in (*initial, "T")}
    block = {"equations": equations, "initial": initial, "horizon": values.get("T", 1), **(sde or {})}
    return Known({"parameters": parameters, "sde": block, **keys}, {"T": 1} | values, wrt.split(), truth)


def density(x):
    return exp(-x * x / 2) / sqrt(2 * pi)


def call(spot, strike, rate, volatility, expiry):
    deviation = volatility * sqrt(expiry)
    d = (log(spot / strike) + rate * expiry) / deviation + deviation / 2
    return spot * cdf(d) - strike * exp(-rate * expiry) * cdf(d - deviation)


def passage(p):
    """The probability that Brownian motion with drift reaches b by T."""
    gap, drift, deviation = p.b - p.X, p.m * p.T, p.s * sqrt(p.T)
    return cdf((drift - gap) / deviation) + exp(2 * p.m * gap / p.s**2) * cdf((-drift - gap) / deviation)


def folded(mean, deviation):
    return 2 * deviation * density(mean / deviation) + mean * (2 * cdf(mean / deviation) - 1)


def bond(p):
    """The formula of Cox, Ingersoll and Ross."""
    root = sqrt(p.k**2 + 2 * p.xi**2)
    below = 2 * root + (p.k + root) * expm1(root * p.T)
    level = (2 * root * exp((p.k + root) * p.T / 2) / below) ** (2 * p.k * p.theta / p.xi**2)
    return level * exp(-2 * expm1(root * p.T) / below * p.X)


def same_sign(p):
    return cdf(p.X / p.s) * cdf(p.Y / p.u) + cdf(-p.X / p.s) * cdf(-p.Y / p.u)


def compound_tail(p):
    """P(a Poisson sum of exponentials > K)."""
    counts = np.arange(1, 30)
    return exp(-p.rate) * np.cumprod(p.rate / counts) @ gammaincc(counts, p.K / p.size)


def statistics(p):
    price, mean = call(p.S, p.K, p.r, p.s, 1), p.S * exp(p.r)
    return [price, mean * sqrt(expm1(p.s**2)), price / p.K, price / mean]


KNOWN = {
    "horizon and second derivatives": known(
        GEOMETRIC,
        MARKET,
        "T T,T S,T s,s S,K",
        lambda p: call(p.S, p.K, p.r, p.s, p.T),
        payoff="max(S - K, 0)",
        discount="r",
    ),
    "digital whose mean is on the strike": known(
        BROWNIAN, {"X": 0, "m": 0, "s": 1, "K": 0}, "X m K", lambda p: cdf(p.X + p.m - p.K), payoff="X > K"
    ),
    "correlation of zero": known(
        PAIR,
        APART | {"X": 0, "Y": 0, "rho": 0},
        "rho",
        lambda p: 0.25 + asin(p.rho) / (2 * pi),
        sde={"correlation": "rho"},
        payoff="X > 0 and Y > 0",
    ),
    "jump in a factor of the smoothed state": known(PAIR, APART, "X Y s", same_sign, payoff="X*Y > 0"),
    "the same in an event": known(
        PAIR,
        APART | {"T": 2},
        "X Y",
        same_sign,
        events=[{"at": 1, "when": "X*Y > 0", "pay": 1, "stop": True}],
    ),
    "threshold along the direction of preintegration": known(
        PAIR,
        APART,
        "X Y",
        lambda p: cdf((p.X - p.Y) / sqrt(1.25)),
        payoff="average(X - Y, 2) > 0",
    ),
    "smoothed state without noise": known(
        PAIR, APART | {"u": 0}, "X Y s", lambda p: cdf((p.X - p.Y) / p.s), payoff="X > Y"
    ),
    "rate and size of jumps": known(
        ["dX = s dW"],
        {"X": 0, "s": 0, "rate": 1, "size": 1, "K": 1.5},
        "rate size K",
        compound_tail,
        events=[{"rate": "rate", "set": {"X": "X + exponential(size)"}}],
        payoff="X > K",
    ),
    "corner of the squared Gaussian step": known(
        ["dX = k*(theta - X) dt + xi*sqrt(X) dW"],
        {"X": 0.04, "k": 1, "theta": 0.04, "xi": 0.4, "T": 2},
        "X theta",
        bond,
        sde={"nonnegative": ["X"]},
        payoff=1,
        discount="X",
        scheme="squared_gaussian",
    ),
    "first passage": known(
        BROWNIAN,
        {"X": 0, "m": 0.2, "s": 1, "b": 1},
        "X m s b T",
        passage,
        events=[{"when": "X >= b", "stop": True}],
        payoff="stopped",
    ),
    "no horizon": known(
        BROWNIAN,
        {"X": 0, "m": 0.5, "s": 1, "b": 1, "r": 0.3},
        "b r",
        lambda p: exp(p.b * (p.m - sqrt(p.m**2 + 2 * p.r))),
        sde={"horizon": "inf"},
        events=[{"when": "X >= b", "pay": 1, "stop": True}],
        discount="r",
    ),
    "wall": known(
        ["dX = s dW"],
        {"X": 0.3, "s": 1, "a": 0},
        "X s a",
        lambda p: p.a + folded(p.X - p.a, p.s),
        sde={"reflect": ["X >= a"]},
        payoff="X",
    ),
    "rare event": known(
        BROWNIAN, {"X": 0, "m": 0, "s": 1, "b": 5}, "s b", lambda p: cdf(-p.b / p.s), payoff="X > b"
    ),
    "statistics": known(
        GEOMETRIC,
        MARKET,
        "S s K s,s",
        statistics,
        payoff={"price": "max(S - K, 0)"},
        discount="r",
        statistics={"spread": "std(S)", "per_strike": "price / K", "ratio": "price / mean(S)"},
    ),
    "variance far from zero": known(
        BROWNIAN,
        {"X": 1000, "m": 0, "s": 1},
        "X",
        lambda p: [p.X, 1, 1],
        statistics={"a": "mean(X)", "b": "var(X)", "c": "cov(X, X(0.5))/0.5"},
    ),
    "constants that cancel": known(
        BROWNIAN, {"X": 0, "m": 1, "s": 1}, "T m", lambda p: p.m, statistics={"speed": "mean(X)/T"}
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_derivative_has_its_closed_form(name):
    case = KNOWN[name]
    case.check(vrcli.load(case.config).estimate("0.5%", wrt=case.wrt, workers=1, quiet=True))


def test_the_intervals_of_the_shipped_cases_are_narrow_and_cover():
    """The entries of a list share their noise, so the cases count alike. The share has an error of 0.03."""
    shares = []
    for name, path in SHIPPED.items():
        config, hits = yaml.safe_load(path.read_text("utf-8")), []
        for seed in range(1 if name == "basket" else 3):
            answer = vrcli.load(path, set={"seed": seed}).estimate(config["epsilon"], workers=1, quiet=True)
            for key, truth in config["x-gradient"].items():
                found = answer.gradient[key]
                assert found.high - found.low < 0.2 * abs(truth), (name, key)
                assert abs(found.estimate - truth) <= 4.5 * found.stderr + found.bias, (name, key)
                hits.append(found.low <= truth <= found.high)
        shares.append(np.mean(hits))
    assert np.mean(shares) >= 0.95 - 2 * 0.03


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_a_table_has_a_derivative_in_each_entry(interpolation):
    """A table is linear in its entries, so each derivative is the mean of a cardinal function."""
    points, units = [-1, 0, 0.5, 2], np.eye(4)
    cardinal = {
        "step": lambda x, unit: unit[np.searchsorted(points, x, side="right") - 1],
        "linear": lambda x, unit: np.interp(x, points, unit),
        "cubic": lambda x, unit: CubicSpline(points, unit, bc_type="natural")(x),
    }[interpolation]
    table = {"points": points, "values": [1, 3, 2, 5], "interpolation": interpolation}
    config = known(["dX = dW"], {"X": 0}, "", None, payoff="f(X)", tables={"f": table}).config
    gradient = vrcli.load(config).estimate("0.5%", wrt="f", workers=1, quiet=True).gradient
    for found, unit in zip(gradient.values(), units, strict=True):
        mean = quad(lambda x, unit=unit: cardinal(np.clip(x, -1, 2), unit) * density(x), -8, 8, points=points)
        assert abs(found.estimate - mean[0]) <= 4 * found.stderr + found.bias < 0.01


def test_jumps_of_no_size_leave_the_derivatives_of_early_exercise():
    config = yaml.safe_load(SHIPPED["bermudan"].read_text("utf-8"))
    model = vrcli.load(config | {"events": [{"rate": 0.5, "set": {"S": "1*S"}}]})
    gradient = model.estimate("1%", workers=1, quiet=True).gradient
    for name, truth in config["x-gradient"].items():
        found = gradient[name]
        assert abs(found.estimate - truth) <= 4 * found.stderr + found.bias < 0.1 * abs(truth)


SPREAD = known(PAIR, APART, "X Y", lambda p: cdf((p.X - p.Y) / hypot(p.s, p.u)), payoff="X > Y")
BARRIER = KNOWN["first passage"]._replace(wrt=["X"])


@pytest.mark.parametrize(
    ("case", "values", "why"),
    [
        (SPREAD, {"u": 0.5}, None),
        (SPREAD, {"u": 0}, "no longer smooth"),
        (BARRIER, {"X": 0.1}, None),
        (BARRIER, {"X": 0.93}, "too long"),
    ],
)
def test_a_plans_derivatives_hold_at_other_values_or_it_is_replaced(case, values, why):
    plan = vrcli.load(case.config).plan(0.002, wrt=case.wrt, workers=1, quiet=True)
    with warnings.catch_warnings(action="ignore"):
        answer = plan.run(values)
    case.check(answer, values)
    assert why in answer.warnings[0] if why else not answer.warnings


def test_workers_change_no_derivative():
    one, two = (vrcli.load(SHIPPED["merton"]).estimate(0.002, workers=k, quiet=True) for k in (1, 2))
    assert one.gradient == two.gradient


INDEXED = {
    "parameters": {"n": 2, "j": 2, "date": 0.5, "s": [1, 2], "v": "s[1]^2"},
    "sde": {"equations": ["dX[i] = s[i] dW[i] for i in 1..n"], "initial": {"X": 0}, "horizon": 1},
    "payoff": "X[j](date)^2 + v",
}


def test_all_leaves_out_counts_indices_dates_and_derived_parameters():
    gradient = vrcli.load(INDEXED).estimate(0.01, wrt="all", workers=1, quiet=True).gradient
    found = {name: each.estimate for name, each in gradient.items()}
    assert found == pytest.approx({"X[1]": 0, "X[2]": 0, "s[1]": 2, "s[2]": 2}, abs=1e-4)


@pytest.mark.parametrize(
    ("wrt", "message"),
    [
        ("sigma", "'sigma' is neither a parameter nor a state"),
        ("X[3]", r"'X\[3\]' is neither"),
        ("n", "'n' cannot be varied, because it decides a range's end"),
        ("j", "'j' cannot be varied, because it decides an index"),
        ("date", "'date' cannot be varied, because it decides a date"),
        ("T", "horizon of a problem with dates"),
        ("v,v,v", "neither a name nor a pair"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(wrt, message):
    with pytest.raises(vrcli.ConfigError, match=message):
        vrcli.load(INDEXED).estimate(wrt=wrt, workers=1, quiet=True)
