"""The schemes that match moments, against closed forms: moments by quadrature, and values by sampling."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.stats import ncx2
from support import chain_of, sde, solve, within

from vrcli.adjoint.recursions import adjoint_recursion
from vrcli.errors import ConfigError
from vrcli.kernels.streams import Stream
from vrcli.schemes.selection import candidate_schemes
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative

QE, SG, CHI = "quadratic_exponential", "squared_gaussian", "noncentral_chi_squared"
HESTON = ["dS = r*S dt + sqrt(v)*S dW1", "dv = k*(m - v) dt + s*sqrt(v) dW2"]


def heston(payoff="S", horizon=1, v=0.04, rho=-0.7, equations=HESTON, **changed):
    parameters = {"r": 0.03, "k": 1.5, "m": 0.05, "s": 0.4, "rho": rho} | changed
    return sde(equations, {"S": 100, "v": v}, payoff, horizon, correlation="rho", parameters=parameters)


def one_step(problem, scheme):
    """The states after one step, on a fine product grid of the two increments, and the weights."""
    fine, (coarse, weights) = np.linspace(-9, 9, 4001), np.polynomial.hermite_e.hermegauss(12)
    noise = np.array(np.meshgrid(coarse, fine)).reshape(1, 2, -1)
    chances = np.outer(np.exp(-(fine**2) / 2), weights).ravel()
    return chain_of(problem, scheme, 1).record([noise])[-1], chances / chances.sum()


def paths(problem, scheme, steps, count=4096):
    chain = chain_of(problem, scheme, steps)
    return chain.record(chain.draw(Stream("domain"), 0, count))


@pytest.mark.parametrize(
    ("scheme", "v", "k", "m", "s", "rho"),
    [
        (SG, 0.04, 1.5, 0.05, 0.4, -0.7),
        (SG, 0.0, 2, 0.125, 1, 0.5),
        (SG, 0.04, 1.5, 0.05, 0, -0.7),
        (QE, 0.3, 1.5, 0.05, 0.4, -0.7),
        (QE, 0.01, 0.5, 0.04, 1, -0.9),
        (QE, 0.01, 0.5, 0.04, 1, 0.3),
        (QE, 0.04, 0, 0.04, 1, -1),
        (QE, 0.04, 1.5, 0.05, 1e-12, -0.7),
        (QE, 0.04, 1.5, 0.05, 0, -0.7),
        (QE, 0, 1, 0, 1, -0.7),
    ],
)
def test_two_moments_of_the_variance_and_the_forward_are_exact(scheme, v, k, m, s, rho):
    (asset, variance), chances = one_step(heston(v=v, k=k, m=m, s=s, rho=rho), scheme)
    psi, kept = (1 - math.exp(-k)) / k if k else 1, v * math.exp(-k)
    mean = kept + k * m * psi
    assert variance.min() >= 0
    assert variance @ chances == pytest.approx(mean, rel=1e-5)
    assert (variance - mean) ** 2 @ chances == pytest.approx(s**2 * psi * (kept + k * m * psi / 2), rel=1e-5)
    assert asset @ chances == pytest.approx(100 * math.exp(0.03), rel=1e-5)


@pytest.mark.parametrize("scheme", [QE, SG])
def test_without_volatility_of_variance_the_asset_is_lognormal(scheme):
    (asset, _), chances = one_step(heston(v=0.05, s=0, k=6), scheme)
    assert np.log(asset / 100) ** 2 @ chances == pytest.approx(0.05 + (0.03 - 0.025) ** 2)


@pytest.mark.parametrize("scheme", [QE, SG])
@pytest.mark.parametrize(
    "equations",
    [
        HESTON,
        HESTON[::-1],
        ["dv = k*(m - v) dt + s*sqrt(v) dW1", "dS = r*S dt + sqrt(v)*S dW2"],
        [HESTON[0], "dv = k*(m - v) dt + s*sqrt(v)*(0.6*dW1 + 0.8*dW2)"],
    ],
)
def test_an_asset_is_lognormal_in_an_increment_of_its_own(scheme, equations):
    dynamics = chain_of(heston(equations=equations), scheme, 1).dynamics
    step, (asset, variance) = dynamics.step, sp.symbols("S v")
    updates = dict(zip(dynamics.model.states, step.updates, strict=True))
    (y,) = (y for y in step.noise[0].symbols if not depends(updates[variance], [y]))
    growth = updates[asset] / asset
    assert isinstance(growth, fn.exp) and not depends(growth, [asset])
    assert depends(growth, [y]) and not depends(derivative(growth.args[0], y), [y])
    assert step.logarithmic == step.exact_means == (asset,)


def test_no_exact_mean_is_claimed_where_the_asset_may_be_a_strict_local_martingale():
    problem = sde(["dS = a*S dW1", "da = a dW2"], {"S": 1, "a": 1}, "S", correlation=0.5)
    assert chain_of(problem, SG, 1).dynamics.step.exact_means == ()


def test_two_variances_and_two_assets_keep_their_covariance():
    equations = [
        "dA = sqrt(u)*A dW1 + sqrt(v)*A dW2",
        "dB = -sqrt(v)*B dW2",
        "du = (0.04 - u) dt + 0.3*sqrt(u) dW3",
        "dv = (0.09 - v) dt + 0.3*sqrt(v) dW4",
    ]
    correlation = [[1, 0, -0.5, 0], [0, 1, 0, 0.4], [-0.5, 0, 1, 0], [0, 0.4, 0, 1]]
    problem = sde(equations, {"A": 1, "B": 1, "u": 0.04, "v": 0.09}, "log(A*B)", correlation=correlation)
    # The noise of v cancels in log AB, whose mean is −½∫(u + 2v) dt.
    result = solve("smc", problem, scheme=SG, steps=8, paths=100_000)
    assert within(result, -0.11)
    assert result.stderr**2 * 100_000 == pytest.approx(0.04, rel=0.25)


KNOWN = {
    "heston, Fourier integral": (
        heston("max(S - 100, 0)", 10, r=0, k=0.5, m=0.04, s=1, rho=-0.9),
        QE,
        64,
        13.08467014,
    ),
    "3/2 model, Fourier integral": (
        sde(
            ["dS = sqrt(v)*S dW1", "dv = 20.48*v*(0.218 - v) dt + 3.2*v^1.5 dW2"],
            {"S": 100, "v": 0.06},
            "max(S - 100, 0)",
            0.5,
            correlation=-0.99,
        ),
        SG,
        16,
        8.997754,
    ),
    "sabr, finite differences": (
        sde(
            ["dF = a*sqrt(F) dW1", "da = 0.8*a dW2"],
            {"F": 0.07, "a": 0.4},
            "max(F - 0.07, 0)",
            10,
            correlation=-0.6,
        ),
        QE,
        64,
        0.04659,
    ),
    "bessel": (sde(["dR = 0.75/R dt + dW"], {"R": 0.2}, "R^2", 2), SG, 1, 0.04 + 2.5 * 2),
    "strict local martingale": (
        sde(["dM = 0.2*M^p dW"], {"M": 1}, "M", 100, parameters={"p": 1.5}),
        SG,
        128,
        1 - math.exp(-0.5),
    ),
    "extinction": (
        sde(["dN = -0.1*N dt + sqrt(2*N) dW"], {"N": 3}, "N <= 0", 4),
        CHI,
        1,
        math.exp(-0.3 / math.expm1(0.4)),
    ),
    "extinction, in steps": (
        sde(["dN = 0.2*N dt + sqrt(2*N) dW"], {"N": 3}, "N <= 0", 4),
        CHI,
        5,
        math.exp(0.6 / math.expm1(-0.8)),
    ),
    # With n = 2 − 2p, the chance of absorption is that of a gamma variable of shape 1/n to exceed 2/(n²T).
    "absorbed cev": (sde(["dX = X^0.75 dW"], {"X": 1}, "X <= 0", 4), CHI, 1, 3 * math.exp(-2)),
    "heterozygosity": (
        sde(["dX = sqrt(max(X*(1 - X), 0)) dW"], {"X": 0.3}, "X*(1 - X)", 1),
        QE,
        32,
        0.21 / math.e,
    ),
    "fixation with selection": (
        sde(["dX = X*(1 - X) dt + sqrt(X*(1 - X)) dW"], {"X": 0.3}, "X", 12),
        CHI,
        192,
        math.expm1(-0.6) / math.expm1(-2),
    ),
    "logistic growth, finite differences": (
        sde(["dN = 1.5*N*(1 - N/2000) dt + 0.6*N dW"], {"N": 10}, "N", 10),
        "splitting",
        64,
        1757.877,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_values(name):
    problem, scheme, steps, value = KNOWN[name]
    assert within(solve("smc", problem, scheme=scheme, steps=steps, paths=100_000), value)


def test_the_exact_absorbed_step_is_a_martingale_and_has_no_pathwise_derivative():
    problem = sde(["dX = X^p dW"], {"X": 1}, "X", 2, parameters={"p": 0.2})
    assert within(solve("smc", problem, scheme=CHI, paths=400_000), 1)
    dynamics = chain_of(problem, CHI, 1).dynamics
    with pytest.raises(ConfigError, match="pathwise derivative"):
        adjoint_recursion(dynamics, dynamics.value, problem.model.states)
    assert chain_of(problem, QE, 1).dynamics.step.is_continuous


@pytest.mark.parametrize("scheme", [QE, CHI])
def test_long_steps_stay_on_the_domain(scheme):
    frequency = paths(sde(["dX = (0.1 - 0.3*X) dt + 2*sqrt(X*(3 - X)) dW"], {"X": 1}, "X", 5), scheme, 5)
    assert 0 <= frequency.min() < 1e-12 and frequency.max() == 3
    absorbed = paths(sde(["dX = X^0.3 dW"], {"X": 1}, "X", 5), scheme, 5)[:, 0]
    assert absorbed.min() == 0 and not absorbed[1:][absorbed[:-1] == 0].any()
    assert paths(sde(["dN = 5*N*(1 - N) dt + 2*N dW"], {"N": 3}, "N", 5), "splitting", 2).min() > 0
    assert np.isfinite(paths(heston(horizon=30, s=3, rho=0.9), QE, 3)).all()


@pytest.mark.parametrize(
    ("scheme", "equation", "start", "reason"),
    [
        (SG, "dX = (0.1 - X) dt + sqrt(X) dW", 1, "outweighs its drift"),
        (SG, "dX = (1 - t - X) dt + sqrt(X) dW", 1, "outweighs its drift"),
        (SG, "dX = X^0.2 dW", 1, "outweighs its drift"),
        (SG, "dX = sqrt(X*(1 - X)) dW", 0.5, "no power of X"),
        (SG, "dX = 0.75/X dt + dW", -1, "starts below zero"),
        (SG, "dX = 0.6*X^2 dt + X^1.5 dW", 1, "explodes"),
        (QE, "dX = (-0.1 - X) dt + sqrt(X) dW", 1, "pushes it below zero"),
        (QE, "dX = dt + sqrt(X*(1 - X)) dW", 0.5, "pushes it past"),
        (QE, "dX = X^(one + 0.3) dW", 1, r"not in \(0, 1\]"),
        (QE, "dX = sin(X) dt + dW", 1, "no moments to match"),
        ("splitting", "dX = (1 - X) dt + sqrt(X) dW", 1, "not proportional"),
    ],
)
def test_refusals_say_why(scheme, equation, start, reason):
    problem = sde([equation], {"X": start}, "X", parameters={"one": 1})
    with pytest.raises(ConfigError, match=reason):
        solve("smc", problem, scheme=scheme, steps=2, paths=64)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        (["dX = (0.1 - X) dt + sqrt(2*X) dW1", "dY = X dt + Y^0.7 dW2"], "XY"),
        (["dX = sqrt(Y)*X dW1", "dY = dt + sqrt(max(Y, 0)) dW2"], "Y"),
        (["dX = (Y - X) dt + sqrt(X) dW1", "dY = dW2"], ""),
        (["dX = (0.5 - t) dt + sqrt(X) dW1", "dY = X dt + sqrt(Y) dW2"], ""),
        (["dX = sqrt(1 + X) dW1", "dY = sqrt(abs(Y)) dW2"], ""),
        (["dX = sqrt(X) dW1 + dW2", "dY = Y dW2"], ""),
        (["dX = (0.1 - tanh(X)) dt + sqrt(X) dW1", "dY = log(Y) dt + sqrt(Y) dW2"], "X"),
        (["dX = -X*log(X) dt + (X*(2 - X))^0.75 dW1", "dY = (1/Y + sin(Y)) dt + sqrt(Y) dW2"], "X"),
    ],
)
def test_the_equations_say_which_states_stay_nonnegative(equations, expected):
    model = sde(equations, {"X": 1, "Y": 1}, "X").model
    assert "".join(map(str, model.kept_nonnegative)) == expected


def test_euler_truncates_an_implied_state_as_it_does_a_listed_one():
    def problem(**keys):
        return sde(["dX = (0.1 - X) dt + sqrt(X) dW"], {"X": 0.1}, "X", **keys)

    implied = paths(problem(), "euler", 8)
    assert implied.min() < 0
    assert (implied == paths(problem(nonnegative=["X"]), "euler", 8)).all()


@pytest.mark.parametrize("steps", [1, 4])
def test_an_absorbing_root_is_reached_with_fellers_probability(steps):
    """The term in c makes X a factor and not an asset. At c = 0, P(X(t) = 0) is exp(−2X(0)/t)."""
    problem = sde(["dX = -c*X^2 dt + sqrt(X) dW"], {"X": 1}, "X", parameters={"c": 0})
    is_extinct = paths(problem, CHI, steps, count=32768)[-1, 0] == 0
    assert abs(is_extinct.mean() - math.exp(-2)) < 4 * is_extinct.std() / math.sqrt(is_extinct.size)


@pytest.mark.parametrize(("inflow", "steps"), [(0.0008, 1), (0.008, 1), (0.008, 3), (0.5, 1)])
def test_a_square_root_process_has_the_noncentral_chi_squared_law(inflow, steps):
    problem = sde(["dr = (a - 0.2*r) dt + 0.4*sqrt(r) dW"], {"r": 0.05}, "r", 3, parameters={"a": inflow})
    scale = 0.16 * -math.expm1(-0.6) / 0.8
    law = ncx2(4 * inflow / 0.16, 0.05 * math.exp(-0.6) / scale, scale=scale)
    rates, ranks = paths(problem, CHI, steps, count=65536)[-1, 0], np.array([0.3, 0.6, 0.9, 0.99])
    below = (rates <= law.ppf(ranks)[:, None]).mean(axis=1)
    assert (abs(below - ranks) < 4 * np.sqrt(ranks * (1 - ranks) / rates.size)).all()


def test_a_mutation_rate_of_zero_absorbs_and_so_does_a_state_that_feeds_another():
    """At u = 0, the first is fixed with probability X(0). The second is extinct with exp(−2X(0)/t)."""
    mutating = sde(["dX = u*(1 - 2*X) dt + sqrt(X*(1 - X)) dW"], {"X": 0.3}, "X", 20, parameters={"u": 0})
    feeding = sde(["dX = sqrt(X) dW1", "dY = (X - Y) dt + dW2"], {"X": 1, "Y": 0}, "Y")
    for problem, steps, end, chance in [(mutating, 160, 1, 0.3), (feeding, 1, 0, math.exp(-2))]:
        assert candidate_schemes(problem)[0].scheme.name == CHI
        is_there = paths(problem, CHI, steps, count=16384)[-1, 0] == end
        assert abs(is_there.mean() - chance) < 4 * is_there.std() / math.sqrt(is_there.size)


def test_a_negative_power_of_a_square_root_process_is_exact_in_one_step():
    """The reciprocal of a three-dimensional Bessel process has the mean 2Φ(1/√t) − 1."""
    result = solve("auto", sde(["dM = M^2 dW"], {"M": 1}, "M"), 0.002)
    assert (result.settings["steps"], result.bias) == (1, 0)
    assert within(result, math.erf(1 / math.sqrt(2)))
