"""Running extrema, integrals and averages, against closed forms and enumerated paths."""

import itertools
import math

import numpy as np
import pytest
from support import chain_of, reference, sde, shipped, solve, within

from vrcli.kernels.streams import Stream
from vrcli.simulation.coupling import Coupled

PRICES = {"pages_lookback": 57.4746, "pages_barrier": 8.5436, "asian": 7.4342}
STEPS = 12

# Each payoff again, on an array of paths whose first column is the start.
PAYOFFS = {
    "max(S - running_min(S), 0)": lambda s: s[:, -1] - s.min(axis=1),
    "max(S - K, 0) * (running_max(S) <= 160)": lambda s: (
        np.maximum(s[:, -1] - 120, 0) * (s.max(axis=1) <= 160)
    ),
    "max(integral(S)/T - K, 0)": lambda s: np.maximum(np.trapezoid(s) / STEPS - 120, 0),
    "max(average(S, 4) - K, 0)": lambda s: np.maximum(s[:, 3::3].mean(axis=1) - 120, 0),
}


def brownian(payoff, start=0):
    return sde(["dX = dW"], {"X": start}, payoff)


def enumerated(payoff):
    """The mean and variance over all of weak_euler's paths on `asian`'s SDE."""
    signs, step = np.array(list(itertools.product((-1, 1), repeat=STEPS))), 0.25 / STEPS
    growth = np.cumprod(1 + 0.02 * step + 0.5 * math.sqrt(step) * signs, axis=1)
    values = math.exp(-0.02 * 0.25) * PAYOFFS[payoff](120 * np.column_stack([np.ones(len(signs)), growth]))
    return values.mean(), values.var()


@pytest.mark.parametrize("name", PRICES)
def test_prices_on_the_exact_scheme(name):
    result = solve("smc", shipped(name), scheme="exact", bridge=True, paths=2**19, sampling="sobol")
    assert reference(name) == pytest.approx(PRICES[name], abs=5e-5)
    assert result.stderr < 1e-3 * PRICES[name]
    assert within(result, PRICES[name], slack=5e-5)


@pytest.mark.parametrize(
    ("name", "steps", "bias"),
    [("pages_lookback", 10, 0.02), ("pages_barrier", 10, 0.05), ("asian", 13, 0.001)],
)
def test_prices_by_extrapolation(name, steps, bias):
    """The allowances for bias are what Pagès found at n = 10."""
    options = {"order": 3, "bridge": True, "paths": 2**20, "sampling": "sobol"}
    assert within(
        solve("richardson_romberg", shipped(name), steps=steps, **options), PRICES[name], slack=bias
    )


def test_the_barrier_on_the_grid_is_the_papers():
    """Pagès found 9.09 from 1e8 paths, which leave a standard error of 0.025."""
    result = solve("richardson_romberg", shipped("pages_barrier"), order=3, steps=10, paths=2_000_000)
    assert within(result, 9.09, errors=3, slack=0.025)


@pytest.mark.parametrize("method", ["mlmc", "ml2r"])
@pytest.mark.parametrize(
    ("name", "epsilon"), [("pages_lookback", 0.7), ("pages_barrier", 0.4), ("asian", 0.05)]
)
def test_multilevel_meets_epsilon(method, name, epsilon):
    problem = shipped(name)
    results = [solve(method, problem, epsilon, seed, bridge=True) for seed in range(32)]
    errors = np.array([result.estimate - PRICES[name] for result in results]) / epsilon
    # The mean of 32 squared standard normals has a standard error of 0.25.
    assert np.mean(errors**2) < 1 + 2 * 0.25
    assert sum(result.low <= PRICES[name] <= result.high for result in results) >= 28


def test_mlmc_meets_epsilon_without_a_bridge():
    problem = shipped("pages_lookback")
    errors = np.array(
        [solve("mlmc", problem, 1, seed).estimate - PRICES["pages_lookback"] for seed in range(16)]
    )
    assert np.mean(errors**2) < 1 + 2 * 0.35


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        ("running_max(X)", math.sqrt(2 / math.pi)),
        ("running_min(2*X + 1)", 1 - 2 * math.sqrt(2 / math.pi)),
        ("running_max(X) < 1", math.erf(1 / math.sqrt(2))),
    ],
)
@pytest.mark.parametrize("steps", [1, 5])
def test_the_bridge_is_exact_for_brownian_motion(payoff, value, steps):
    assert within(solve("smc", brownian(payoff), steps=steps, paths=400_000, bridge=True), value)


def test_a_maximum_on_the_grid_follows_spitzers_identity():
    value = sum(1 / math.sqrt(2 * math.pi * k * 8) for k in range(1, 9))
    assert within(solve("smc", brownian("running_max(X)"), steps=8, paths=400_000), value)


def test_bridged_grids_share_one_brownian_maximum():
    problem = brownian("running_max(X)")
    coupled = Coupled(tuple(chain_of(problem, "euler", n, bridge=True) for n in (2, 4, 6, 8)), np.eye(4))
    maxima = coupled(coupled.layout.draw(Stream("test"), 0, 1024))
    assert maxima.std(axis=1).min() > 0.5
    assert np.ptp(maxima, axis=0).max() < 1e-7


def test_levels_telescope_with_two_bridged_extrema():
    """A coarse grid must have the same law beside a fine one as on its own. Feller: E range² = 4 log 2."""
    problem = brownian("(running_max(X) - running_min(X))^2")
    result = solve("mlmc", problem, 0.01, bridge=True, steps=1)
    assert within(result, 4 * math.log(2), slack=0.005)


def test_the_bridge_makes_corrections_small():
    problem = shipped("pages_lookback", {"sigma": 0.3})
    levels = solve("mlmc", problem, 0.05, bridge=True, scheme="milstein").details["levels"]
    assert levels[-1]["variance"] < 1e-3 * levels[-1]["fine_variance"]
    assert all(level["check"] < 1 for level in levels)


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        ("integral(X)^2", 1 / 3),
        ("integral(t * X^2)", 1 / 3),
        ("average(X^2, 4)", 5 / 8),
        ("average(X, 2)^2", 5 / 8),
    ],
)
def test_integrals_and_averages(payoff, value):
    problem = brownian(payoff)
    assert within(solve("smc", problem, steps=32, paths=200_000), value, slack=1 / 32**2)
    assert within(solve("mlmc", problem, 0.003), value, slack=0.0015)


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize("method", ["smc", "rcv", "trcv", "rrcv", "srcv", "refined_cv"])
def test_control_variates_see_the_functionals(method, payoff):
    mean, variance = enumerated(payoff)
    training = {} if method == "smc" else {"training_paths": 10_000}
    result = solve(
        method, shipped("asian", payoff=payoff), scheme="weak_euler", steps=STEPS, paths=50_000, **training
    )
    assert within(result, mean)
    if method == "smc":
        assert result.variance == pytest.approx(variance, rel=0.05)
    else:
        assert result.variance < variance / (2 if "running_max" in payoff else 10)


def test_a_basis_with_the_average_makes_its_variance_vanish():
    """Given X and the average so far, what is still expected is linear in them."""
    problem, basis = brownian("average(X, 4)", start=1), {"kind": "polynomial", "degree": 1}
    result = solve(
        "rrcv", problem, scheme="weak_euler", steps=4, basis=basis, training_paths=100_000, paths=1000
    )
    assert result.variance < 1e-3
    assert within(result, 1, slack=1e-12)


@pytest.mark.parametrize(
    ("method", "options"), [("smc", {}), ("richardson_romberg", {}), ("trcv", {"training_paths": 500})]
)
def test_a_grid_is_rounded_up_to_the_dates_and_says_so(method, options):
    rounded, fitting = (solve(method, shipped("asian"), steps=n, paths=1000, **options) for n in (20, 26))
    assert (rounded.settings["steps"], rounded.settings["steps_requested"]) == (26, 20)
    assert "steps_requested" not in fitting.settings
    assert rounded.estimate == fitting.estimate


def test_a_grid_fits_every_average():
    problem = sde(["dX = dt"], {"X": 0}, "average(X, 4) + 10*average(X, 6)")
    result = solve("smc", problem, steps=5, paths=64)
    assert result.settings["steps"] == 8  # the two sets of dates share two
    assert chain_of(problem, "euler", 5).steps == 12
    assert result.estimate == pytest.approx(5 / 8 + 10 * 7 / 12)


def test_the_coarsest_level_is_rounded_up_to_the_dates():
    result = solve("mlmc", shipped("asian"), 0.2, steps=5)
    assert result.settings["coarsest_steps"] == 13


@pytest.mark.parametrize(
    ("name", "bridge", "warned"),
    [("pages_barrier", False, True), ("pages_barrier", True, False), ("asian", False, False)],
)
def test_a_barrier_watched_only_on_the_grid_draws_a_warning(name, bridge, warned):
    result = solve("smc", shipped(name), steps=13, paths=1000, bridge=bridge)
    assert any("bias" in warning and "bridge: true" in warning for warning in result.warnings) == warned
