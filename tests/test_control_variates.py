"""rcv, rrcv, trcv, srcv and tsrcv. Where the noise can be enumerated, means and variances are exact."""

import math
import pickle

import numpy as np
import pytest
from enumeration import every_path, moments
from support import chain_of, sde, shipped, solve, within
from test_schemes import DISCRETISED, GENERAL

from vrcli.errors import ConfigError
from vrcli.estimators import Run
from vrcli.estimators.control.lookup import LookedUp, controlled
from vrcli.estimators.control.martingale import STEPS, Controlled
from vrcli.estimators.control.rrcv import Telescoped
from vrcli.estimators.control.values import Values
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.regression.basis import Basis
from vrcli.regression.noise_terms import count_terms, noise_terms

METHODS = ["rcv", "rrcv", "trcv", "srcv", "tsrcv"]
WEAK = ["weak_euler", "weak_taylor2"]
QUADRATIC = {"kind": "polynomial", "degree": 2}
CUBIC = {"kind": "polynomial", "degree": 3, "extra": ["payoff"]}


def fitted(method, chain, seed=0, **options):
    estimator = methods()[method](scheme=chain.dynamics.scheme.name, **options)
    return estimator.prepare(Run(chain.problem, None, Stream(f"fit {seed}")), chain).sampler


def design_of(chain, **basis):
    return Basis(**basis).designs(chain, chain.record(chain.draw(Stream("place"), 0, 256)))[0]


def non_commuting(count):
    equations = [f"dX[i] = cos(sum(X[k] for k in 1..{count})) * dW[i] for i in 1..{count}"]
    return sde(equations, {"X": 0.1}, "X[1] + X[2]^2")


@pytest.mark.parametrize("scheme", WEAK)
def test_the_terms_represent_any_payoff_exactly(scheme):
    """Theorems 3.1 and 3.5, with each coefficient averaged over the paths that share a past."""
    chain = chain_of(sde(**GENERAL), scheme, 3)
    dynamics, (noise, chances) = chain.dynamics, every_path(chain.layout)
    kernel = chain.kernel(noise_terms(dynamics.noise, 2), *dynamics.noise_symbols)
    rest = payoff = chain(noise)[0]
    for j, terms in enumerate(kernel(*noise, chain.parameters, chain.table[STEPS])):
        pasts = (len(terms) + 1) ** j
        terms, weights = terms.reshape(len(terms), pasts, -1), chances.reshape(pasts, -1)
        a = (terms * payoff.reshape(pasts, -1) * weights).sum(axis=-1) / weights.sum(axis=-1)
        rest = rest - (a[..., None] * terms).sum(axis=0).ravel()
    np.testing.assert_allclose(rest, payoff @ chances, atol=1e-10)


@pytest.mark.parametrize(("scheme", "lag"), [("weak_euler", 1 / 3), ("weak_taylor2", 0)])
def test_exact_value_functions_leave_no_variance(scheme, lag):
    chain = chain_of(shipped("levy_area"), scheme, 3)
    design = design_of(chain, kind="custom", functions=[f"Y^2 + (T - t)*(X^2 + (T - t - {lag})/2)"])
    given = Telescoped(Values(design, dict.fromkeys((1, 2), np.ones((1, 1)))))
    # The targets of srcv carry no noise, so a basis that spans the q_j gives them exactly.
    for sampler in (given, fitted("srcv", chain, training_paths=2000, basis=QUADRATIC)):
        mean, variance = moments(sampler)
        assert mean == pytest.approx((1 - lag) / 2)
        assert variance < 1e-18


@pytest.mark.parametrize("method", ["rcv", "rrcv"])
def test_with_a_spanning_basis_the_variance_falls_as_one_over_n(method):
    chain = chain_of(sde(["dX = (1 - X) * dt + dW"], {"X": 0}, "X^2"), "weak_taylor2", 4)

    def variance(paths):
        samplers = (fitted(method, chain, seed, training_paths=paths, basis=QUADRATIC) for seed in range(40))
        return np.mean([moments(sampler)[1] for sampler in samplers])

    assert math.log(variance(256) / variance(16384), 64) == pytest.approx(1, abs=0.12)


def test_the_motivating_example():
    """Section 2.1: dX = σX dW under Euler, with f = x² and two Hermite terms."""
    sigma, steps = 0.4, 4
    chain = chain_of(sde([f"dX = {sigma}*X * dW"], {"X": 1}, "X^2"), "euler", steps)
    basis, growth = {"kind": "custom", "functions": ["X^2"]}, 1 + sigma**2 / steps
    exact = np.outer(growth ** np.arange(steps)[::-1], [2 * sigma / steps**0.5, 2**0.5 * sigma**2 / steps])
    given = Controlled(design_of(chain, **basis), noise_terms(chain.dynamics.noise, 2), exact[..., None])
    np.testing.assert_allclose(given(chain.draw(Stream("test"), 0, 256)), growth**steps, rtol=1e-12)
    for paths in (10**3, 10**6):
        found = fitted("rcv", chain, training_paths=paths, basis=basis).coefficients[..., 0]
        assert abs(found - exact).max() < 4 * 3 / paths**0.5  # a target's deviation is under 3


@pytest.mark.parametrize("scheme", WEAK)
@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_the_discretised_value(method, scheme):
    problem, exact = shipped("paper1_1d"), DISCRETISED["paper1_1d", scheme][4]
    sizes = {"steps": 4, "training_paths": 500, "paths": 2000}
    results = [solve(method, problem, seed=seed, scheme=scheme, basis=CUBIC, **sizes) for seed in range(100)]
    assert sum(result.low <= exact <= result.high for result in results) >= 88
    assert abs(sum((result.estimate - exact) / result.stderr for result in results)) < 4 * 10


@pytest.mark.parametrize("method", METHODS)
def test_the_five_dimensional_example(method):
    chain = chain_of(shipped("paper1_5d"), "weak_taylor2", 2)
    mean, variance = moments(fitted(method, chain, training_paths=50_000, basis=CUBIC | {"degree": 2}))
    assert mean == pytest.approx(DISCRETISED["paper1_5d", "weak_taylor2"][2], abs=1e-10)
    assert variance < moments(chain)[1] / (3 if method == "rcv" else 15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "basis", [QUADRATIC, {"kind": "piecewise", "degree": 1, "cells": 2}], ids=["one", "cubes"]
)
def test_discount_source_correlation_and_path_functionals(method, basis):
    problem = sde(
        ["dX = (1 - X) * dt + cos(Y)/2 * dW1", "dY = t * dt + dW2"],
        {"X": 0.5, "Y": 0},
        "average(X, 3) + integral(X*Y) + running_max(Y)/4",
        correlation=0.5,
        discount="0.5 + X/4",
        source="X + t*Y",
    )
    chain = chain_of(problem, "weak_taylor2", 3)
    sampler = pickle.loads(pickle.dumps(fitted(method, chain, training_paths=40_000, basis=basis)))
    (mean, variance), (exact, plain) = moments(sampler), moments(chain)
    assert mean == pytest.approx(exact, abs=1e-10)
    assert variance < plain / 10


@pytest.mark.parametrize("method", ["rcv", "trcv"])
def test_more_hermite_terms_leave_less_variance_on_a_gaussian_scheme(method):
    problem = sde(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "X^3 + X*Y + Y + 1")
    sizes = {"scheme": "exact", "training_paths": 200_000, "paths": 50_000, "basis": QUADRATIC}
    results = [solve(method, problem, hermite_degree=degree, **sizes) for degree in (1, 2, 3)]
    terms, left = ([3, 8, 15], [6, 6, 0]) if method == "rcv" else ([2, 5, 9], [7, 6, 0])
    assert [result.settings["terms"] for result in results] == terms
    assert [result.variance for result in results] == pytest.approx(left, rel=0.2, abs=0.05)
    assert all(within(result, 1) for result in results)


def test_a_bridged_maximum_with_hermite_terms():
    problem = sde(["dX = dW"], {"X": 0}, "running_max(X)")
    result = solve("trcv", problem, steps=8, bridge=True, training_paths=20_000, paths=20_000)
    assert within(result, math.sqrt(2 / math.pi))
    assert result.variance < (1 - 2 / math.pi) / 8


def test_clip_bounds_coefficients_by_a_root_h_and_values_by_a():
    chain = chain_of(sde(["dX = dW"], {"X": 0}, "3*X"), "weak_euler", 4)
    options = {"training_paths": 5000, "basis": {"kind": "polynomial", "degree": 1}}
    for method in ("rcv", "srcv"):
        assert moments(fitted(method, chain, clip=1, **options)) == pytest.approx((0, (3 - 1) ** 2))
    # With q_1 … q_3 clipped to nothing, only the last step's quarter of the variance goes.
    assert moments(fitted("rrcv", chain, clip=1e-9, **options)) == pytest.approx((0, 9 * 3 / 4))


def test_looking_up_the_increment_gives_the_same_values():
    equations = ["dX = dW1", "dY = X * dW2", "dZ = Y * dW3"]
    problem = sde(equations, {"X": 1, "Y": 1, "Z": 0}, "Z^2", discount="X^2", source="Y")
    chain = chain_of(problem, "weak_taylor2", 3)
    design, terms = design_of(chain, **QUADRATIC), noise_terms(chain.dynamics.noise, 2)
    coefficients = np.random.default_rng(0).normal(size=(3, len(terms), design.size))
    quick, noise = controlled(design, terms, coefficients, None), chain.draw(Stream("test"), 0, 512)
    assert isinstance(quick, LookedUp)
    np.testing.assert_allclose(quick(noise), Controlled(design, terms, coefficients)(noise), atol=1e-9)


def test_the_numbers_of_terms():
    noise = chain_of(shipped("paper1_5d"), "weak_taylor2", 1).dynamics.noise
    with_areas = chain_of(non_commuting(5), "weak_taylor2", 1).dynamics.noise
    signs = chain_of(shipped("paper1_5d"), "weak_euler", 1).dynamics.noise
    for group, weight, count in [(noise, None, 242), (noise, 2, 20), (with_areas, 2, 30), (signs, 1, 5)]:
        assert count_terms(group, 2, weight) == len(set(noise_terms(group, 2, weight))) == count


@pytest.mark.parametrize(("method", "instead"), [("rcv", "trcv"), ("rrcv", "trcv"), ("srcv", "tsrcv")])
def test_too_many_terms_are_refused_with_a_method_that_works(method, instead):
    problem, sizes = non_commuting(5), {"scheme": "weak_taylor2", "steps": 2, "paths": 20_000}
    with pytest.raises(ConfigError, match=f"248,831 terms.*truncated method {instead}"):
        methods()[method](**sizes).check(problem, None)
    result = solve(instead, problem, training_paths=20_000, basis=QUADRATIC | {"degree": 1}, **sizes)
    plain = solve("smc", problem, seed=1, **sizes)
    assert within(result, plain.estimate, slack=4 * plain.stderr)
    assert result.variance < 0.7 * plain.variance


@pytest.mark.parametrize("paths", [40, 300])
def test_thin_strata_are_harmless(paths):
    """243 strata and 22 functions, on fewer training paths than would give each stratum two."""
    chain = chain_of(shipped("paper1_5d"), "weak_taylor2", 2)
    mean, variance = moments(fitted("tsrcv", chain, training_paths=paths, basis=CUBIC | {"degree": 2}))
    assert mean == pytest.approx(DISCRETISED["paper1_5d", "weak_taylor2"][2], abs=1e-9)
    assert variance < moments(chain)[1] / 15


@pytest.mark.parametrize("method", METHODS)
def test_equations_without_noise(method):
    problem = sde(["dX = -X * dt"], {"X": 1}, "X")
    result = solve(method, problem, scheme="weak_euler", steps=2, training_paths=50, paths=50)
    assert (result.estimate, result.stderr) == pytest.approx((0.25, 0))


@pytest.mark.parametrize("method", METHODS)
def test_sizes_left_out_meet_epsilon(method):
    result = solve(method, shipped("paper1_1d"), 0.01, scheme="weak_taylor2")
    assert result.stderr < 0.01
    assert abs(result.estimate - 0.789640) < 0.03


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("rrcv", {"scheme": "euler"}, "is Gaussian"),
        ("tsrcv", {"scheme": "milstein"}, "is Gaussian"),
        ("rcv", {"scheme": "weak_euler", "hermite_degree": 3}, "is for Gaussian schemes"),
        ("srcv", {"scheme": "weak_euler", "training_paths": 1e10}, "GiB of memory"),
    ],
)
def test_unsound_options_are_refused(method, options, cause):
    with pytest.raises(ConfigError, match=cause):
        solve(method, shipped("paper1_1d"), steps=4, paths=100, **options)
