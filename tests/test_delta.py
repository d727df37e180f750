import math
from statistics import NormalDist

import numpy as np
import pytest
from manufactured import SLOPES, manufactured
from support import sde, shipped, solve, within

from vrcli.errors import ConfigError
from vrcli.estimators import Run
from vrcli.estimators.gradient.delta import Delta
from vrcli.kernels.streams import Stream
from vrcli.simulation.chain import Chain

NORMAL = NormalDist()
D1, D2 = 0.35, 0.15
CALL_DELTA, DIGITAL_DELTA = NORMAL.cdf(D1), math.exp(-0.05) * NORMAL.pdf(D2) / 20


def black_scholes(payoff, spot=100):
    return sde("dS = 0.05*S * dt + 0.2*S * dW", {"S": spot}, payoff, discount=0.05)


@pytest.mark.parametrize(("scheme", "steps"), [("exact", 1), ("exact", 5), ("euler", 64)])
@pytest.mark.parametrize(
    ("payoff", "via", "delta"),
    [
        ("max(S - 100, 0)", "pathwise", CALL_DELTA),
        ("max(S - 100, 0)", "malliavin", CALL_DELTA),
        ("S > 100", "malliavin", DIGITAL_DELTA),
    ],
)
def test_black_scholes(payoff, via, delta, scheme, steps):
    result = solve("delta", black_scholes(payoff), wrt="S", via=via, scheme=scheme, steps=steps, paths=4e5)
    assert within(result, delta, slack=0.002 * delta * (scheme == "euler"))
    assert result.stderr < 0.005 * delta
    assert not result.warnings


@pytest.mark.parametrize("wrt", SLOPES)
@pytest.mark.parametrize("via", ["pathwise", "malliavin"])
def test_discount_source_and_correlation(via, wrt):
    result = solve("delta", manufactured(), wrt=wrt, via=via, scheme="gaussian_taylor2", steps=16, paths=1e6)
    assert within(result, SLOPES[wrt], slack=0.002)
    assert result.stderr < 0.015


def test_malliavin_weights_are_exact_on_one_exact_step_of_a_linear_system():
    equations = ["dX = (Y - 2*X) * dt + dW1 + dW2", "dY = -Y * dt + dW2 - dW3"]
    problem = sde(equations, {"X": 0, "Y": 0}, "X")
    result = solve("delta", problem, wrt="Y", via="malliavin", scheme="exact", paths=1e6)
    assert within(result, math.exp(-1) - math.exp(-2))
    assert result.bias == 0


@pytest.mark.parametrize("via", ["pathwise", "malliavin"])
def test_one_of_many_correlated_states(via):
    """The geometric mean of ten assets is one asset, of lower volatility and with a dividend."""
    variance = 0.09 * (0.1 + 0.9 * 0.4)
    dividend = (0.09 - variance) / 2
    delta = math.exp(-dividend) * NORMAL.cdf((0.03 - dividend + variance / 2) / math.sqrt(variance)) / 10
    assert within(
        solve("delta", shipped("basket"), wrt="S[d - 1]", via=via, scheme="exact", paths=1e6), delta
    )


@pytest.mark.parametrize(
    ("payoff", "via"),
    [
        ("max(average(S, 4) - 100, 0)", "pathwise"),
        ("average(S, 4) > 100", "malliavin"),
        ("S(0.25) + running_min(S, [0.5, 0.75]) > 200", "malliavin"),
        ("max(S - S(0) / 2 - S(0.5) / 2, 0)", "pathwise"),
        ("max(integral(S) - 100, 0)", "pathwise"),
        ("max(running_max(S) - 110, 0)", "pathwise"),
    ],
)
def test_path_functionals_against_a_difference_of_prices(payoff, via):
    grid = {"scheme": "exact", "steps": 8, "bridge": "running_max" in payoff}
    up, down = (
        solve("smc", black_scholes(payoff, spot), sampling="sobol", paths=2**18, **grid).estimate
        for spot in (100.5, 99.5)
    )
    result = solve("delta", black_scholes(payoff), via=via, paths=4e5, **grid)
    assert within(result, up - down, slack=0.005 * (up - down))


@pytest.mark.parametrize("via", ["pathwise", "malliavin"])
def test_unequal_steps(via):
    """The average of X at times ½ and 1 has the delta (e^(−½) + e^(−1))/2."""
    problem, estimator = sde("dX = -X * dt + dW", {"X": 0}, "average(X, 2)"), Delta(via=via, scheme="exact")
    chain = Chain(problem, estimator.dynamics(problem), np.array([0, 0.02, 0.1, 0.5, 0.55, 1]))
    sampler = estimator.prepare(Run(problem, None, Stream("delta")), chain).sampler
    (deltas,) = sampler(sampler.layout.draw(Stream("paths"), 0, 1 << 18))
    error = deltas.mean() - (math.exp(-0.5) + math.exp(-1)) / 2
    assert abs(error) < 4 * deltas.std() / math.sqrt(len(deltas)) + 1e-12


@pytest.mark.parametrize("scheme", ["euler", "splitting", "quadratic_exponential"])
def test_weights_follow_the_schemes_own_factor_of_the_correlation(scheme):
    """S is a martingale that is proportional to its start, so its delta is 1 in S and 0 in Y."""
    equations = ["dS = 0.3*S*exp(Y) * dW1", "dY = -Y * dt + 0.4 * dW2"]
    problem = sde(equations, {"S": 1, "Y": 0}, "S - 1", correlation=-0.7)
    for wrt, delta in ("S", 1), ("Y", 0):
        result = solve("delta", problem, wrt=wrt, via="malliavin", scheme=scheme, steps=64, paths=4e4)
        assert within(result, delta)
        assert result.stderr < 0.02


def test_a_date_at_time_zero():
    """The mean of X at times 0, ½ and 1 has the delta 1 in X and ½ in Y."""
    problem = sde(["dX = Y * dt + dW1", "dY = dW2"], {"X": 0, "Y": 0}, "average(X, [0, 0.5, 1])")
    options = {"scheme": "exact", "steps": 2, "paths": 1e5}
    assert solve("delta", problem, wrt="X", **options).estimate == pytest.approx(1)
    assert within(solve("delta", problem, wrt="Y", via="malliavin", **options), 0.5)
    with pytest.raises(ConfigError, match="from time 0"):
        solve("delta", problem, wrt="X", via="malliavin", **options)


def test_the_bias_that_is_controlled_is_the_deltas():
    """Started at zero, Euler has the price exactly on any grid, and the delta e² only in the limit."""
    result = solve("delta", sde("dX = 2*X * dt + dW", {"X": 0}, "X"), epsilon=0.02)
    assert abs(result.estimate - math.exp(2)) < 0.02
    assert result.settings["steps"] > 500


def test_a_root_at_zero_is_finite_and_is_flagged_only_where_the_variation_meets_it():
    assert "divides by r" in solve("delta", shipped("cir_bond"), steps=20, paths=1e4).warnings[0]
    assert not solve("delta", shipped("heston"), wrt="S", steps=20, paths=1e4).warnings


def test_a_study_is_told_whose_reference_it_needs():
    assert "`reference`" in Delta().advice(black_scholes("S"))[-1]


@pytest.mark.parametrize(
    ("problem", "options", "key", "reason"),
    [
        (lambda: black_scholes("S > 100"), {}, "via", "discontinuous.*Use `via: malliavin`"),
        (lambda: shipped("pages_barrier"), {}, "via", "discontinuous.*do not apply"),
        (lambda: sde("dX = -sign(X) * dt + dW", {"X": 0}, "X"), {}, "via", "drift is discontinuous"),
        (lambda: shipped("oscillators"), {"wrt": "P[1]", "via": "malliavin"}, "via", "rank 3 for 6"),
        (lambda: shipped("heston"), {"wrt": "S", "via": "malliavin"}, "via", "singular where v reaches zero"),
        (
            lambda: sde(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "X", correlation=1),
            {"wrt": "X", "via": "malliavin"},
            "via",
            "singular at the start",
        ),
        (lambda: black_scholes("running_max(S)"), {"via": "malliavin"}, "via", "from time 0"),
        (lambda: black_scholes("S - S(0)"), {"via": "malliavin"}, "via", "from time 0"),
        (lambda: shipped("heston"), {}, "wrt", "needs `wrt`"),
        (lambda: shipped("heston"), {"wrt": "kappa"}, "wrt", "not a state"),
        (lambda: shipped("oscillators"), {"wrt": "Q"}, "wrt", r"such as Q\[1\]"),
    ],
)
def test_refusals(problem, options, key, reason):
    with pytest.raises(ConfigError, match=reason) as caught:
        solve("delta", problem(), steps=4, paths=10, **options)
    assert caught.value.key == (key,)
