"""Pagès's multi-step extrapolation, against his tables and exact expectations."""

import math

import numpy as np
import pytest
from support import chain_of, reference, sde, shipped, solve, within

from vrcli.adaptation.extrapolation import extrapolation_weights, level_weights
from vrcli.errors import ConfigError
from vrcli.kernels import LANES, empty
from vrcli.simulation.coupling import Coupled

ROOT_2, ROOT_3 = math.sqrt(2), math.sqrt(3)

# Expectations on pages_call by numerical convolution, good to about 0.001. Order 1 is the Euler scheme.
EXACT = {
    2: (45.362, 46.478, 42.938, 42.249),
    4: (45.920, 43.694, 42.556, 42.890),
    6: (45.319, 43.047, 42.789, 42.977),
    8: (44.807, 42.903, 42.895, 42.972),
    10: (44.442, 42.881, 42.934, 42.964),
}
WEIGHTS = {
    (2, 1): (-1, 2),
    (3, 1): (1 / 2, -4, 9 / 2),
    (4, 1): (-1 / 6, 4, -27 / 2, 32 / 3),
    (5, 1): (1 / 24, -8 / 3, 81 / 4, -128 / 3, 625 / 24),
    (2, 0.5): (-(1 + ROOT_2), ROOT_2 * (1 + ROOT_2)),
    (3, 0.5): np.array([ROOT_3 - ROOT_2, -2 * (ROOT_3 - 1), 3 * (ROOT_2 - 1)]) / (2 * ROOT_2 - ROOT_3 - 1),
    (4, 0.5): (
        -(1 + ROOT_2) * (1 + ROOT_3) / 2,
        4 * (3 / 2 + ROOT_2) * (ROOT_3 + ROOT_2),
        -3 / 2 * (ROOT_3 + ROOT_2) * (2 + ROOT_3) * (3 + ROOT_3),
        4 * (2 + ROOT_2) * (2 + ROOT_3),
    ),
}


def extrapolate(problem, epsilon=None, **options):
    return solve("richardson_romberg", problem, epsilon, **options)


@pytest.mark.parametrize(("order", "rate"), WEIGHTS)
def test_weights_are_the_papers(order, rate):
    result = extrapolate(shipped("pages_call"), order=order, rate=rate, steps=1, paths=64)
    assert result.details["weights"] == pytest.approx(list(WEIGHTS[order, rate]), rel=1e-11)
    assert result.estimate == pytest.approx(np.dot(result.details["weights"], result.details["means"]))


@pytest.mark.parametrize("order", range(2, 9))
def test_weights_follow_both_closed_forms(order):
    grids = range(1, order + 1)
    whole = [(-1) ** (order - r) * r**order / math.factorial(r) / math.factorial(order - r) for r in grids]
    half = [whole[r - 1] / 2 * math.prod(1 + math.sqrt(k / r) for k in grids) for r in grids]
    assert extrapolation_weights(grids, 1) == pytest.approx(whole, rel=1e-9)
    assert extrapolation_weights(grids, 0.5) == pytest.approx(half, rel=1e-6)


def test_ml2r_weights_are_lemaire_and_pages():
    assert level_weights(3, 2, 2, 1) == pytest.approx([1, 2 / 3, 8 / 3])


@pytest.mark.parametrize("steps", EXACT)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_exact_table(order, steps):
    """Through the put, whose payoff is bounded, and the Euler scheme's known mean of S."""
    put = extrapolate(
        shipped("pages_call", payoff="max(K - S, 0)"), order=order, steps=steps, paths=2**19, sampling="sobol"
    )
    grids = steps * np.arange(1, order + 1)
    forward = math.exp(-0.15) * (100 * (1 + 0.15 / grids) ** grids - 100) @ put.details["weights"]
    assert put.stderr < (0.01, 0.02, 0.06, 0.2)[order - 1]
    assert within(put, EXACT[steps][order - 1] - forward, slack=0.001)


@pytest.mark.parametrize("increments", ["consistent", "independent"])
def test_the_call_and_each_schemes_mean(increments):
    result = extrapolate(shipped("pages_call"), order=3, steps=2, paths=2_000_000, increments=increments)
    assert within(result, EXACT[2][2], slack=0.001)
    one_scheme = 115 / math.sqrt(2_000_000)
    assert result.details["means"] == pytest.approx([EXACT[n][0] for n in (2, 4, 6)], abs=4 * one_scheme)


@pytest.mark.parametrize(("order", "draws"), [(2, 2), (3, 4), (4, 6), (5, 10), (6, 12), (7, 18)])
def test_consistent_increments_are_those_of_one_brownian_motion(order, draws):
    """They are linear in the draws, so unit vectors give their covariance exactly."""
    problem, steps = sde(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "X*Y"), 2
    grids = [steps * r for r in range(1, order + 1)]
    coupled = Coupled(tuple(chain_of(problem, "euler", grid) for grid in grids), np.eye(order))
    assert coupled.layout.size == 2 * steps * draws

    units = empty(steps * draws, 2, LANES * math.ceil(coupled.layout.size / LANES))
    units[:] = np.eye(coupled.layout.size, units.shape[-1]).reshape(units.shape)
    rows = np.vstack(
        [np.array(coupled.noise_for(r, [units])[0]).reshape(-1, units.shape[-1]) for r in range(order)]
    )

    start, end = np.array([(k / grid, (k + 1) / grid) for grid in grids for k in range(grid)]).T
    overlap = np.maximum(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0)
    expected = overlap / np.sqrt(np.outer(end - start, end - start))
    assert rows @ rows.T == pytest.approx(np.kron(expected, np.eye(2)), abs=1e-12)


@pytest.mark.parametrize(("order", "squares"), [(2, 5), (3, 73 / 2), (4, 5617 / 18)])
def test_variance_tends_to_the_payoffs_or_to_a_multiple(order, squares):
    problem, paths = shipped("pages_call", {"sigma": 0.3}, payoff="S"), 100_000
    payoffs = 100**2 * math.expm1(0.3**2)
    # The standard error of a sample variance, at this lognormal's kurtosis of 4.6.
    noise = math.sqrt(3.6 / paths)

    def ratio(steps, increments):
        return (
            extrapolate(problem, order=order, steps=steps, paths=paths, increments=increments).variance
            / payoffs
        )

    assert ratio(128, "consistent") == pytest.approx(1, abs=4 * noise + 0.005)
    assert ratio(128, "independent") == pytest.approx(squares, rel=4 * noise + 0.005)


def test_consistent_variance_falls_towards_its_limit():
    """The put is bounded, so its sample variance is steady even at this volatility."""
    put = shipped("pages_call", payoff="max(K - S, 0)")
    limit = solve("smc", put, scheme="exact", paths=200_000).variance
    excess = [extrapolate(put, order=4, steps=n, paths=100_000).variance / limit - 1 for n in (8, 32, 128)]
    assert excess[0] > 3 * excess[1] > 9 * excess[2] > 0


@pytest.mark.parametrize("order", range(2, 8))
def test_the_bias_has_the_promised_order(order):
    growth = sde(["dX = X * dt"], {"X": 1}, "X")
    coarse, fine = (
        abs(extrapolate(growth, order=order, steps=n, paths=64).estimate - math.e) for n in (4, 8)
    )
    assert order - 0.75 < math.log2(coarse / fine) < order


@pytest.mark.parametrize(
    ("name", "bridge", "rate"),
    [
        ("pages_call", False, 1),
        ("asian", False, 1),
        ("pages_barrier", False, 0.5),
        ("pages_barrier", True, 1),
    ],
)
def test_the_rate_follows_from_the_payoff_and_the_bridge(name, bridge, rate):
    result = extrapolate(shipped(name), steps=13, paths=64, bridge=bridge)
    assert result.settings["rate"] == rate
    assert result.details["weights"] == pytest.approx(list(WEIGHTS[2, rate]))


@pytest.mark.parametrize("order", [2, 3])
def test_sizes_left_out_meet_epsilon(order):
    problem, epsilon = shipped("pages_call"), 0.5
    results = [extrapolate(problem, epsilon, order=order, seed=seed) for seed in range(12)]
    errors = np.array([result.estimate - reference("pages_call") for result in results]) / epsilon
    # The mean of 12 squared standard normals has a standard error of 0.41.
    assert np.mean(errors**2) < 1 + 2 * 0.41
    # Proposition 4.4 leaves the squared bias one part in 2R + 1.
    assert all(result.bias <= 1.001 * epsilon / math.sqrt(2 * order + 1) for result in results)


def test_independent_increments_suit_a_discrete_scheme():
    """±1 increments give E X² = (1 + 1/n)^n on dX = X dW."""
    problem = sde(["dX = X * dW"], {"X": 1}, "X^2")
    options = {"scheme": "weak_euler", "steps": 2, "paths": 400_000}
    assert within(extrapolate(problem, increments="independent", **options), 2 * 1.25**4 - 1.5**2)
    with pytest.raises(ConfigError, match="increments: independent"):
        extrapolate(problem, **options)


def test_other_rates_are_refused():
    with pytest.raises(ConfigError, match="1 or 1/2"):
        extrapolate(shipped("pages_call"), rate=0.3, steps=2, paths=64)
