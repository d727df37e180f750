"""Each scheme's expectations, found by enumerating its noise through the compiled kernel."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
from enumeration import every_path, moments
from support import ROOT, chain_of, sde, shipped, solve, within

import vrcli
from vrcli.errors import ConfigError
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.schemes.selection import candidate_schemes
from vrcli.simulation.sampler import Layout

ORDERS = {"euler": 1, "milstein": 1, "weak_euler": 1, "weak_taylor2": 2, "gaussian_taylor2": 2}
DISCRETISED = {
    ("paper1_1d", "weak_euler"): {2: 0.781937635796, 4: 0.779910780514, 8: 0.783586275001},
    ("paper1_1d", "weak_taylor2"): {2: 0.826097704884, 4: 0.796907894656, 8: 0.790501323143},
    ("paper1_5d", "weak_euler"): {2: 0.001455642233, 4: 0.001139656567, 8: 0.001375614844},
    ("paper1_5d", "weak_taylor2"): {2: 0.018709275412, 4: 0.003697852867, 8: 0.002240390174},
}


def expectation(problem, scheme, steps):
    return moments(chain_of(problem, scheme, steps))[0]


@pytest.mark.parametrize(("name", "scheme"), DISCRETISED)
def test_the_discretised_values_of_the_papers_examples(name, scheme):
    for steps in (2, 4, 8) if name == "paper1_1d" else (2,):
        exact = DISCRETISED[name, scheme][steps]
        assert expectation(shipped(name), scheme, steps) == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize("scheme", ["weak_euler", "weak_taylor2"])
@pytest.mark.parametrize("steps", [2, 4, 8])
def test_the_five_dimensional_values_one_motion_at_a_time(scheme, steps):
    """Each motion adds its own independent part to ΣX, so E cos ΣX is a product; E sin X_i is 0."""
    chain = chain_of(shipped("paper1_5d"), scheme, steps)
    (alone,), chances = every_path(Layout(((chain.layout.groups[0][0], 1),), chain.layout.durations))
    value = 1
    for motion in np.eye(5):
        value *= np.exp(1j * chain.record([alone * motion[:, None]])[-1].sum(axis=0)) @ chances
    assert value == pytest.approx(DISCRETISED["paper1_5d", scheme][steps], abs=1e-11)


def test_levy_area_needs_its_area_terms():
    problem = shipped("levy_area")
    for steps in (1, 2, 3):
        assert expectation(problem, "weak_euler", steps) == pytest.approx(1 / 2 - 1 / (2 * steps))
        assert expectation(problem, "euler", steps) == pytest.approx(1 / 2 - 1 / (2 * steps))
        assert expectation(problem, "milstein", steps) == pytest.approx(1 / 2 - 1 / (4 * steps))
        assert expectation(problem, "weak_taylor2", steps) == pytest.approx(1 / 2)
        assert expectation(problem, "gaussian_taylor2", steps) == pytest.approx(1 / 2)


def test_area_terms_are_dropped_only_where_they_cancel():
    def areas(*equations, **keys):
        problem = sde(list(equations), {equation[1]: 1 for equation in equations}, "X", **keys)
        return sum(count for _, count in chain_of(problem, "weak_taylor2", 1).layout.groups[1:])

    assert chain_of(shipped("paper1_5d"), "weak_taylor2", 1).layout.groups == (("three_point", 5),)
    assert areas("dX = X * dW1 + 2*X * dW2") == 0
    assert areas("dX = X * dW1", "dY = sin(Y) * dW2", correlation=0.5) == 0
    assert areas("dX = dW1", "dY = X * dW2", correlation=1) == 0
    assert areas("dX = X * dW1 + dW2") == 1
    assert areas("dX = dW1", "dY = X * dW2", "dZ = Z * dW3") == 1


GENERAL = {
    "equations": [
        "dX = (sin(Y) - t*X) * dt + cos(Y + t) * dW1 + X/3 * dW2",
        "dY = X*Y/2 * dt + (1 + X^2/4) * exp(-t) * dW2",
    ],
    "initial": {"X": 0.4, "Y": -0.7},
    "payoff": "exp(X/2) * cos(Y) + X*Y^2",
    "correlation": -0.6,
    "discount": "0.3 + X*Y",
    "source": "t + X^2",
}


def taylor_coefficients():
    """u(h) = Σ (L + …)^k h^k / k! for GENERAL up to k = 2, by SymPy's own calculus."""
    import sympy as sp

    t, x, y = sp.symbols("t x y")
    drift = sp.Matrix([sp.sin(y) - t * x, x * y / 2])
    diffusion = sp.Matrix([[sp.cos(y + t), x / 3], [0, (1 + x**2 / 4) * sp.exp(-t)]])
    covariance = diffusion * sp.Matrix([[1, -0.6], [-0.6, 1]]) * diffusion.T

    def generator(g):
        first = (sp.Matrix([g]).jacobian([x, y]) * drift)[0]
        return g.diff(t) + first + (covariance * sp.hessian(g, [x, y])).trace() / 2 - (0.3 + x * y) * g

    payoff = sp.exp(x / 2) * sp.cos(y) + x * y**2
    rate = generator(payoff) + t + x**2
    return [float(g.subs({t: 0, x: 0.4, y: -0.7})) for g in (payoff, rate, generator(rate) / 2)]


def test_weak_orders_with_time_correlation_areas_discount_and_source():
    """One step of a scheme of weak order p is off by O(h^(p + 1))."""
    coefficients = taylor_coefficients()
    for scheme, order in ORDERS.items():
        errors = [
            expectation(sde(**GENERAL, horizon=h), scheme, 1) - np.polyval(coefficients[: order + 1][::-1], h)
            for h in (2**-9, 2**-10)
        ]
        assert math.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.05), scheme


@pytest.mark.parametrize("scheme", ORDERS)
def test_stratonovich_converges_to_its_own_value_at_the_schemes_order(scheme):
    problem, order = shipped("stratonovich"), ORDERS[scheme]
    for steps in (1, 2, 4):
        growth = sum((0.5 / steps) ** k / math.factorial(k) for k in range(order + 1))
        assert expectation(problem, scheme, steps) == pytest.approx(growth**steps)
    assert chain_of(problem, scheme, 1).dynamics.weak_order == order


def test_time_dependent_coefficients_are_read_at_each_steps_start():
    problem = sde(["dX = t * dt + t * dW"], {"X": 0}, "X")
    assert moments(chain_of(problem, "weak_euler", 4)) == pytest.approx((6 / 16, 14 / 64))
    assert moments(chain_of(problem, "weak_taylor2", 4)) == pytest.approx((1 / 2, 1 / 3 - 1 / 192))


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("rho", [-1, -0.3, 0.8])
def test_correlation(scheme, rho):
    problem = sde(["dX = 2 * dW1", "dY = 3 * dW2"], {"X": 0, "Y": 0}, "X*Y", correlation=rho)
    assert expectation(problem, scheme, 2) == pytest.approx(6 * rho)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1)])
def test_strong_orders_against_the_solution(scheme, order):
    def error(steps):
        chain = chain_of(shipped("paper1_1d"), scheme, steps)
        (noise,) = chain.draw(Stream("strong"), 0, 4096)
        return (chain.record([noise])[-1, 0] - np.arcsinh(noise.sum(axis=0)[0] / steps**0.5)).std()

    assert math.log2(error(16) / error(256)) / 4 == pytest.approx(order, abs=0.05)


def test_a_taylor_step_that_is_singular_at_zero_is_refused():
    with pytest.raises(ConfigError, match="not finite where"):
        solve("smc", shipped("heston"), scheme="weak_taylor2", steps=4, paths=100)


@pytest.mark.parametrize(
    ("noise", "start", "is_steep"),
    [
        ("1.5 + 0.5*tanh(1000*X)", 0.1, True),
        ("1 + 0.01*tanh(1e8*(X - 2))", 0, True),
        ("2 + cos(X) + X/sqrt(4*X^2 + 1e-6)", 0.1, True),
        ("2 + min(max(1000*X, -1), 1)", 0.2, True),
        ("0.01 + normcdf(300*X)", -0.02, True),
        ("exp(X)", 0, False),
        ("X/(0.5 + X)", 0.2, False),
        ("1 + 0.5*sin(3*X)", 0, False),
    ],
)
def test_auto_differentiates_no_steep_noise_and_a_scheme_that_does_is_warned_of(noise, start, is_steep):
    problem = sde([f"dX = ({noise}) dW"], {"X": start}, "X")
    tried = {each.scheme.name for each in candidate_schemes(problem)}
    assert is_steep == (tried <= {"euler", "runge_kutta"})
    assert is_steep == any("steep" in each for each in methods()["smc"](scheme="splitting").advice(problem))


def test_a_martingale_with_a_steep_volatility_keeps_its_mean_and_its_spread():
    config = ROOT / "tests" / "cases" / "traps" / "steep_volatility.yaml"
    assert within(vrcli.estimate(config, 0.01, quiet=True), 0.1)
    assert 1 < vrcli.load(config).paths(2000, times=4)["X"][:, -1].std() < 2


@pytest.mark.parametrize(
    ("noise", "jumps"),
    [
        ("where(X > 0, 2, 1) dW", True),
        ("(2 + sign(X - 50)) dW", True),
        ("(1 + floor(X)^2) dW", True),
        ("(1 + (X > 0)*(Y > 3)) dW", True),
        ("steps(X) dW", True),
        ("where(abs(X) < 1, X^2, 1) dW", False),
        ("where(Y > 0, 2, 1) dW", False),
    ],
)
def test_the_stratonovich_form_is_refused_where_the_noise_jumps_along_its_own_motion(noise, jumps):
    def problem(**keys):
        steps = {"points": [0, 1], "values": [1, 2], "interpolation": "step"}
        return sde([f"dX = {noise}", "dY = dW2"], {"X": 0, "Y": 0}, "X", tables={"steps": steps}, **keys)

    for attempt in (
        lambda: problem(calculus="stratonovich"),
        lambda: methods()["smc"](scheme="splitting").check(problem(), 0.01),
    ):
        with pytest.raises(ConfigError, match="the noise jumps as X moves") if jumps else nullcontext():
            attempt()
