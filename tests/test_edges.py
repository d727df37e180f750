"""Edges of a state's domain: roots that are not at zero, and the chance of getting to one."""

import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from scipy import special, stats
from support import sde, solve, within

import vrcli
from vrcli.errors import ConfigError, EventError
from vrcli.estimators.registry import methods
from vrcli.problem.edges import Edge, WatchedEdge
from vrcli.schemes.selection import candidate_schemes
from vrcli.simulation.bessel import BesselBridge
from vrcli.symbolic.functions import ONE, TIME, ZERO, internals, number
from vrcli.symbolic.pointwise import Point

CHI = "noncentral_chi_squared"

# In each of these, u is the process du = (0.03 − u)/2 dt + 0.3√u dW from 0.02.
SHIFTED = {
    "floor": ("dX = 0.5*(0.02 - X) dt + 0.3*sqrt(X + 0.01) dW", 0.01, "X + 0.01"),
    "guarded": ("dX = 0.5*(0.02 - X) dt + 0.3*sqrt(max(X + 0.01, 0)) dW", 0.01, "X + 0.01"),
    "ceiling": ("dX = 0.5*(0.97 - X) dt + 0.3*sqrt(1 - X) dW", 0.98, "1 - X"),
    "scaled": ("dX = 0.5*(0.03 - a*X - b)/a dt + 0.3/a*(a*X + b)^0.5 dW", "(0.02 - b)/a", "a*X + b"),
}


def shifted(name, payoff, **keys):
    equation, start, u = SHIFTED[name]
    return sde([equation], {"X": start}, payoff, 2, define={"u": u}, parameters={"a": -3, "b": 0.1}, **keys)


@pytest.mark.parametrize("name", SHIFTED)
@pytest.mark.parametrize(
    ("scheme", "steps", "slack"), [("quadratic_exponential", 2, 0), ("euler", 128, 3e-5)]
)
def test_a_shifted_root_has_the_moments_of_the_plain_one(name, scheme, steps, slack):
    kept = math.exp(-1)
    square = (0.03 - 0.01 * kept) ** 2 + 0.18 * (1 - kept) * (0.02 * kept + 0.015 * (1 - kept))
    problem = shifted(name, "u^2")
    assert candidate_schemes(problem)[0].scheme.name == "quadratic_exponential"
    assert within(solve("smc", problem, scheme=scheme, steps=steps, paths=50_000), square, slack=slack)


@pytest.mark.parametrize(("scheme", "steps"), [("quadratic_exponential", 32), ("euler", 256)])
def test_a_jacobi_process_stays_between_its_two_roots(scheme, steps):
    problem = sde(["dX = -0.2*X dt + sqrt(1 - X^2) dW"], {"X": 0.5}, "X^2")
    square = 1 / 1.4 + (0.25 - 1 / 1.4) * math.exp(-1.4)
    assert within(solve("smc", problem, scheme=scheme, steps=steps, paths=20_000), square, slack=3e-3)


def test_shifted_sabr_has_the_price_of_a_mixture_of_cev_models():
    """The χ² formula, averaged over 20,000 paths of the volatility with controls, gives 122.64 ± 0.06."""
    equations = ["dF = a*(F + 0.02)^0.5 dW1", "da = 0.4*a dW2"]
    result = solve("auto", sde(equations, {"F": 0.03, "a": 0.06}, "1e4*max(F - 0.03, 0)", 5), 0.5)
    assert within(result, 122.64, slack=0.3)


def test_an_event_cannot_set_a_state_beyond_a_shifted_root():
    problem = shifted("ceiling", "X", events=[{"at": 1, "set": {"X": 1.5}}])
    with pytest.raises(EventError, match="sets X above 1, where"):
        solve("smc", problem, steps=2, paths=64)


CIR = "dv = 2*(0.04 - v) dt + s*sqrt(v) dW"


def stopped_at(condition, equations=(CIR,), initial=None, payoff="stopped", s=0.5, **keys):
    events = [{"when": condition, "stop": True}]
    return sde(list(equations), initial or {"v": 0.04}, payoff, events=events, parameters={"s": s}, **keys)


def chance_of_falling_to(level, s=0.5):
    """The Laplace transform of the time of passage is a ratio of Tricomi's functions, here inverted at 1."""

    def transform(rate):
        ends = (mpmath.hyperu(rate / 2, 0.16 / s**2, 4 * v / s**2) for v in (0.04, max(level, 1e-60)))
        return next(ends) / next(ends) / rate

    return float(mpmath.invertlaplace(transform, 1, method="stehfest", degree=12))


@pytest.mark.parametrize("ratio", [0.05, 0.5, 0.9, 1, 1.6])
def test_the_bessel_bridge_against_scipys_functions(ratio):
    x, (first, last, given) = sp.Symbol("x"), internals("test", 3)
    approach = WatchedEdge(Edge(x, ZERO, -1), ONE, number(ratio), 4 * ONE, ZERO, ())
    bridge = BesselBridge(approach, {x: first, TIME: ZERO}, {x: last}, ONE)
    z = np.array([1e-6, 0.01, 0.5, 2, 3.9, 4.1, 7, 50])
    ends = {first: 2 * z, last: z / 2}
    with np.errstate(all="ignore"):
        touch = np.exp(-Point(ends)(bridge.exponent(ZERO, ZERO)))
        exact = 1 - special.ive(1 - ratio, z) / special.ive(ratio - 1, z) if ratio < 1 else 0 * z
        assert touch == pytest.approx(exact, abs=1e-6)
        for exponential in (0.01, 0.3, 2):
            least = Point(ends | {given: exponential})(bridge.least_distance(given))
            assert ((least == 0) == (exponential > -np.log(exact))).all()
            depth = Point(ends | {given: least})(bridge.exponent(given, ZERO))
            assert depth[least > 1e-50] == pytest.approx(exponential, abs=2e-3)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: stopped_at("v <= 0"),
        lambda: sde(
            [CIR], {"v": 0.04}, "running_min(sqrt(v)) <= 0", parameters={"s": 0.5}, nonnegative=["v"]
        ),
        lambda: stopped_at("X >= 1", ["dX = 2*(0.96 - X) dt + s*sqrt(1 - X) dW"], {"X": 0.96}),
    ],
)
def test_a_root_is_touched_with_the_exact_chance_in_one_step(problem):
    result = solve("auto", problem(), 1e-3)
    assert (result.settings["steps"], result.bias, result.warnings) == (1, 0, ())
    assert within(result, chance_of_falling_to(0))


def test_the_time_of_a_touch_still_needs_steps():
    """Feller's diffusion from 1 is extinct by t with the chance exp(−2/t)."""
    result = solve("auto", stopped_at("X <= 0", ["dX = sqrt(X) dW"], {"X": 1}, "t", horizon=2), 5e-3)
    assert within(result, 2 - 2 * special.expn(2, 1), slack=2.5e-3)


@pytest.mark.parametrize(("s", "level"), [(0.38, 1e-4), (0.4, 1e-8), (0.5, 1e-3)])
def test_a_level_that_no_step_resolves_is_reached_with_the_right_chance(s, level):
    problem = stopped_at(f"v <= {level}", s=s)
    assert [each.scheme.name for each in candidate_schemes(problem)] == [CHI]
    result = solve("smc", problem, scheme=CHI, steps=16, paths=100_000)
    assert within(result, chance_of_falling_to(level, s))


def test_hestons_variance_touches_zero_and_the_asset_stays_a_martingale():
    equations, payoffs = ["dS = sqrt(v)*S dW1", f"{CIR}2"], {"touch": "stopped", "asset": "S"}
    problem = stopped_at("v <= 0", equations, {"S": 1, "v": 0.04}, payoffs, correlation=-0.7)
    result = solve("smc", problem, scheme=CHI, steps=16, paths=50_000)
    assert within(result, chance_of_falling_to(0)) and within(result.other_outputs["asset"], 1, slack=1e-3)


def test_fellers_ratio_may_vary_in_time():
    """Paths can touch zero only in the first period, where a squared Bessel process has a known chance."""
    problem = stopped_at("x <= 0", ["dx = where(t < 1, 0.3, 0.6) dt + sqrt(x) dW"], {"x": 0.25}, horizon=2)
    assert within(solve("smc", problem, scheme=CHI, steps=4, paths=50_000), special.gammaincc(0.4, 0.5))


@pytest.mark.parametrize(
    ("equation", "condition"),
    [
        ("dv = 2*(0.04 - v) dt + 0.4*sqrt(v) dW", "v <= 0"),
        ("dv = (0.55 - 1.1*v) dt + sqrt(v*(1 - v)) dW", "v <= 0 or v >= 1"),
        ("dv = (0.04 - v) dt + v^0.75 dW", "running_min(v) <= 0"),
        ("dv = v*(1 - v) dt + 3*v dW", "v <= 0"),
    ],
)
def test_no_step_of_eulers_gets_to_an_edge_that_fails_fellers_test(equation, condition):
    problem = stopped_at(condition, [equation], horizon=5)
    assert solve("smc", problem, steps=8, paths=4096, bridge=True).estimate == 0


def test_euler_is_refused_or_warned_of_where_its_chance_of_a_touch_is_wrong():
    with pytest.raises(ConfigError, match=f"v is watched at or near 0.*Use the scheme {CHI}"):
        solve("mlmc", stopped_at("v <= 0"), 0.01)
    assert "falls too slowly" in solve("smc", stopped_at("v <= 0"), steps=4, paths=256).warnings[0]
    assert not solve("smc", stopped_at("v <= 0.02"), steps=4, paths=256).warnings


@pytest.mark.parametrize(("level", "is_warned"), [(0, True), (0.25, False)])
def test_a_point_in_the_plane_is_warned_of(level, is_warned):
    problem = stopped_at(f"x^2 + y^2 <= {level}", ["dx = dW1", "dy = dW2"], {"x": 1, "y": 0})
    assert is_warned == any("vanishes" in each for each in methods()["smc"]().advice(problem))


def test_paths_of_a_square_root_process_have_its_low_quantiles():
    config = {"sde": {"equations": [CIR], "initial": {"v": 0.04}, "horizon": 5}, "parameters": {"s": 0.5}}
    ends = vrcli.load(config | {"payoff": "v"}).paths(40_000, times=4)["v"][:, -1]
    # By then the law is the stationary one, a gamma law.
    below = (ends < stats.gamma(0.64, scale=1 / 16).ppf(0.01)).mean()
    assert abs(below - 0.01) < 4 * math.sqrt(0.01 / 40_000)


@pytest.mark.parametrize("radicand", ["x*(1 - x)*(2 - x)", "x*(1 - x^2)", "x - x^3", "x*(1 - x)*(1 + x^2)"])
def test_a_polynomial_of_higher_degree_keeps_both_edges(radicand):
    problem = sde([f"dx = sqrt({radicand}) dW"], {"x": 0.5}, "x")
    assert [(edge.level, edge.side) for edge in problem.model.edges] == [(0, -1), (1, 1)]
    assert within(solve("smc", problem, scheme="euler", steps=256, paths=2000), 0.5)
