import itertools
import math
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import yaml
from manufactured import VALUE, manufactured
from support import CONFIGS, chain_of, sde, shipped, solve, within

from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Run
from vrcli.estimators.gradient.milstein_tretyakov import MilsteinTretyakov
from vrcli.kernels import empty
from vrcli.kernels.streams import Stream

VARIATES, GRADIENTS = ("control", "importance", "combined"), ("value", "pathwise", "malliavin")
PAIRS = list(itertools.product(VARIATES, GRADIENTS))
LAWS = {"sign": {-1.0: 1 / 2, 1.0: 1 / 2}, "three_point": {-(3**0.5): 1 / 6, 0.0: 2 / 3, 3**0.5: 1 / 6}}


def polynomial(degree):
    return {"kind": "polynomial", "degree": degree}


def reduced(problem, **options):
    sizes = {"basis": polynomial(2), "training_paths": 10_000, "paths": 20_000}
    return solve("milstein_tretyakov", problem, **sizes | options)


def prepared(chain, **options):
    estimator = MilsteinTretyakov(scheme=chain.dynamics.scheme.name, basis=polynomial(2), **options)
    return estimator.prepare(Run(chain.problem, None, Stream("prepared")), chain).sampler


def exact_mean(sampler):
    """Over every value of the discrete noise."""
    steps, groups = len(sampler.layout.durations), sampler.layout.groups
    laws = [LAWS[law] for law, count in groups for _ in range(steps * count)]
    values = np.array(list(itertools.product(*laws))).T
    chances = np.array(list(itertools.product(*(law.values() for law in laws)))).prod(axis=1)
    noise = [empty(steps, count, len(chances)) for _, count in groups]
    for tile, rows in zip(noise, np.split(values, np.cumsum([steps * n for _, n in groups])), strict=False):
        tile[:] = rows.reshape(tile.shape)
    return sampler(noise)[0] @ chances


@pytest.mark.parametrize(("variate", "gradient"), PAIRS)
def test_every_pair_solves_the_heat_equation(variate, gradient):
    result = reduced(shipped("heat"), variate=variate, gradient=gradient, steps=50)
    assert within(result, 10)
    assert result.variance < 200 / (40 if variate == "importance" else 300)


@pytest.mark.parametrize(("variate", "gradient"), PAIRS)
def test_every_pair_with_discount_source_and_correlation(variate, gradient):
    problem, grid = manufactured(), {"scheme": "gaussian_taylor2", "steps": 32}
    result = reduced(problem, variate=variate, gradient=gradient, **grid)
    assert within(result, VALUE, slack=3e-4)
    plain = solve("smc", problem, paths=20_000, **grid)
    assert result.variance < plain.variance / (12 if variate == "importance" else 40)


@pytest.mark.parametrize(
    ("scheme", "steps", "options"),
    [
        ("weak_euler", 6, {"refit_every": 3}),
        ("weak_euler", 5, {"gradient": "malliavin", "training_steps": 3, "start": 0.3}),
        ("weak_taylor2", 4, {"gradient": "pathwise", "refit_every": 2}),
    ],
)
def test_the_control_variate_has_mean_zero_exactly_however_bad_the_fit(scheme, steps, options):
    chain = chain_of(manufactured(), scheme, steps)
    sampler = prepared(chain, training_paths=20, sampling="antithetic", **options)
    assert exact_mean(sampler) == pytest.approx(exact_mean(chain), abs=1e-10)
    noise = chain.draw(Stream("any"), 0, 32)
    assert abs(sampler(noise) - chain(noise)).max() > 0.1


def on_times(problem, scheme, times):
    return replace(chain_of(problem, scheme, 1), times=np.array(times))


@pytest.mark.parametrize("gradient", ["value", "pathwise"])
def test_macro_steps_respect_dates_and_changes_of_step_length(gradient):
    problem = sde("dX = -X * dt + dW", {"X": 1}, "average(X, 2)^2", discount="X/4")
    chain = on_times(problem, "weak_euler", [0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1])
    options = {"gradient": gradient, "refit_every": 2, "training_steps": 3, "sampling": "antithetic"}
    sampler = prepared(chain, training_paths=500, **options)
    schedule = sampler.design.schedule
    assert schedule.macro_chain.times.tolist() == [0, 0.1, 0.2, 0.4, 0.5, 0.7, 0.8, 1]
    assert schedule.training.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert exact_mean(sampler) == pytest.approx(exact_mean(chain), abs=1e-10)
    noise = chain.draw(Stream("any"), 0, 4096)
    assert sampler(noise).var() < chain(noise).var() / 2


@pytest.mark.parametrize("gradient", ["value", "pathwise"])
def test_fits_are_not_interpolated_across_a_date(gradient):
    """With two fits between dates, doing so would multiply the variance by more than a hundred."""
    options = {"gradient": gradient, "basis": polynomial(3), "steps": 96, "paths": 8000}
    coarse, fine = (reduced(shipped("asian"), training_steps=n, **options) for n in (24, 96))
    assert coarse.variance < 2 * fine.variance


@pytest.mark.parametrize(("variate", "gradient"), PAIRS)
def test_every_pair_on_unequal_steps(variate, gradient):
    times = [*np.linspace(0, 1, 23), *np.linspace(1, 9, 32)[1:], *np.linspace(9, 10, 18)[1:]]
    chain = on_times(shipped("heat"), "euler", times)
    sampler = prepared(chain, variate=variate, gradient=gradient, refit_every=2, training_paths=10_000)
    values = sampler(sampler.layout.draw(Stream("paths"), 0, 1 << 14))[0]
    assert abs(values.mean() - 10) < 4 * values.std() / math.sqrt(len(values))
    assert values.var() < 200 / (10 if variate == "importance" else 100)


def test_area_terms_join_the_control_variate():
    problem = sde(["dX = dW1", "dY = X * dW2"], {"X": 1, "Y": 0}, "Y")
    result = reduced(problem, scheme="weak_taylor2", gradient="pathwise", basis=polynomial(0), steps=3)
    # Left out, the three steps' areas would leave a variance of 3·(h/2)² = 1/12.
    assert within(result, 0)
    assert result.variance < 1e-4


@pytest.mark.parametrize("variate", VARIATES[1:])
@pytest.mark.parametrize(("scheme", "refit_every"), [("weak_euler", 2), ("weak_taylor2", 1)])
def test_the_likelihood_ratio_of_discrete_noise_is_exact(variate, scheme, refit_every):
    """On four steps, Girsanov's ratio would be off by many of these standard errors."""
    problem = sde("dX = -X * dt + dW", {"X": 0.3}, "exp(X)", discount="X/2", source="X")
    options = {"scheme": scheme, "steps": 4, "refit_every": refit_every}
    result = reduced(problem, variate=variate, training_paths=200, paths=1e6, **options)
    assert within(result, exact_mean(chain_of(problem, scheme, 4)))
    assert result.stderr < 5e-4


@pytest.mark.parametrize(("payoff", "value"), [("X^3 + X", 0), ("-X^2", -1), ("max(X - 1, 0)", 0.0833155)])
def test_importance_sampling_where_the_value_reaches_zero_or_is_negative(payoff, value):
    problem = sde("dX = dW", {"X": 0}, payoff)
    result = reduced(problem, variate="importance", basis=polynomial(3), steps=40)
    assert within(result, value)
    assert result.variance < solve("smc", problem, steps=1, paths=20_000).variance / 5


def test_the_error_falls_as_the_root_of_both_sample_sizes():
    """The variance is 4T²/M_r (4.16), which a variate integrated to first order would swamp with 2."""
    options = {"gradient": "pathwise", "basis": polynomial(1), "steps": 20}
    for training_paths, paths in (400, 1000), (400, 4000), (6400, 1000):
        sizes = {"training_paths": training_paths, "paths": paths}
        results = [reduced(shipped("heat"), seed=seed, **options, **sizes) for seed in range(40)]
        predicted = 20 / math.sqrt(training_paths * paths)
        stated, realised = np.sqrt(np.mean([(r.stderr**2, (r.estimate - 10) ** 2) for r in results], axis=0))
        assert stated == pytest.approx(predicted, rel=0.25)
        assert realised == pytest.approx(predicted, rel=0.5)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_fits_hold_across_many_segments(gradient):
    problem = sde("dX = -X * dt + dW", {"X": 1}, "X^2", discount=0.5)
    result = reduced(problem, scheme="exact", gradient=gradient, steps=1100, training_paths=3000, paths=2000)
    assert within(result, math.exp(-0.5) * (0.5 + math.exp(-2) / 2))
    assert result.variance < 0.003


def test_pathwise_slopes_survive_strong_friction():
    """Over this horizon the fundamental matrix has a condition number of e^60."""
    problem = sde(["dX = (Y - 3*X) * dt + dW1", "dY = dW2"], {"X": 0, "Y": 0}, "X", horizon=20)
    result = reduced(problem, gradient="pathwise", basis=polynomial(0), steps=200, training_paths=100)
    assert result.variance < 1e-20


def test_start_leaves_the_variance_of_the_time_before_it():
    result = reduced(shipped("heat"), steps=100, start=5, paths=1e5)
    assert result.variance == pytest.approx(2 * 5**2, rel=0.05)
    assert result.settings["fits"] == 50


def test_a_coarse_training_grid_is_interpolated_in_time():
    """u = (T − t + 1)·x is linear in time, so four fits lose nothing where holding them would."""
    problem = sde("dX = dW", {"X": 0}, "X", source="X")
    options = {"gradient": "pathwise", "basis": polynomial(0), "training_paths": 100, "start": 0.25}
    coarse, fine = (reduced(problem, steps=200, training_steps=n, **options) for n in (4, 200))
    assert (coarse.settings["fits"], fine.settings["fits"]) == (4, 150)
    assert coarse.cost < fine.cost * 1.5
    assert coarse.variance == pytest.approx(fine.variance, rel=0.1)
    blended = reduced(problem, steps=200, training_steps=40, **options | {"start": 0})
    assert blended.variance < 2e-4  # holding each fit would leave 1/(3·40²)


def test_the_binary_option_with_the_papers_time_dependent_basis():
    basis = yaml.safe_load((CONFIGS / "binary_option.yaml").read_text(encoding="utf-8"))["basis"]
    result = reduced(
        shipped("binary_option"), basis=basis, scheme="exact", steps=300, start=0.01, refit_every=5
    )
    assert within(result, 0.635483)
    assert result.variance < 0.445 / 12


def test_a_basis_may_divide_by_the_time_left():
    basis = {"kind": "custom", "functions": ["normcdf(X / sqrt(T - t))", "exp(-X^2 / (T - t)) / sqrt(T - t)"]}
    result = reduced(sde("dX = dW", {"X": 0}, "X > 0"), basis=basis, steps=100)
    assert within(result, 0.5)
    assert result.variance < 0.25 / 8


@pytest.mark.parametrize(("a", "gibbs", "variance"), [(0, 0.75, 0.02), (0.5, 0.649429, 0.03)])
def test_the_oscillators_have_the_papers_variance(a, gibbs, variance):
    options = {"scheme": "quasi_symplectic", "steps": 250, "start": 2, "refit_every": 2}
    result = reduced(shipped("oscillators", {"a": a}), **options)
    assert within(result, gibbs)
    assert result.variance < variance


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_other_samplings(sampling):
    result = reduced(shipped("heat"), variate="combined", scheme="weak_taylor2", steps=20, sampling=sampling)
    assert within(result, 10)
    assert result.stderr < 0.01


def test_path_functionals_and_roots_at_zero():
    for name, grid in ("asian", {"steps": 24}), ("cir_bond", {"steps": 20, "variate": "combined"}):
        result = reduced(shipped(name), basis={"kind": "auto"}, **grid)
        plain = solve("smc", shipped(name), steps=grid["steps"], paths=4e5)
        assert within(result, plain.estimate, slack=3 * plain.stderr)
        assert result.variance < plain.variance / 15


def test_sizes_left_out_are_chosen():
    result = solve("milstein_tretyakov", manufactured(), epsilon=0.005, basis=polynomial(2))
    assert abs(result.estimate - VALUE) < 3 * 0.005
    assert result.stderr < 0.005


def test_a_sampler_gives_each_path_the_same_value_in_any_tile_or_process():
    sampler = prepared(chain_of(shipped("heat"), "euler", 600), training_paths=100, variate="combined")
    wide = sampler(sampler.layout.draw(Stream("paths"), 0, 128))
    copy = pickle.loads(pickle.dumps(sampler))
    np.testing.assert_array_equal(copy(copy.layout.draw(Stream("paths"), 64, 64)), wide[:, 64:])


@pytest.mark.parametrize("gradient", ["value", "pathwise"])
def test_memory_does_not_grow_with_the_steps(gradient):
    def peak(steps):
        tracemalloc.start()
        try:
            sizes = {"steps": steps, "training_paths": 1024, "paths": 1024}
            reduced(shipped("heat"), scheme="weak_euler", gradient=gradient, **sizes)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)
    # Storing the longer run's paths would take 130 MB.
    assert peak(16_000) < 1.25 * peak(1_000) + 2e6 < 25e6


@pytest.mark.parametrize(
    ("name", "options", "key", "reason"),
    [
        ("binary_option", {"gradient": "pathwise"}, "gradient", "discontinuous"),
        ("oscillators", {"gradient": "malliavin"}, "gradient", "singular"),
        ("asian", {"gradient": "malliavin"}, "gradient", "path functional"),
        ("heat", {"start": 10}, "start", "horizon"),
        ("heat", {"basis": {"kind": "piecewise", "degree": 1, "cells": 4}}, "basis", "one set of functions"),
    ],
)
def test_refusals(name, options, key, reason):
    with pytest.raises(ConfigError, match=reason) as caught:
        reduced(shipped(name), steps=12, **options)
    assert caught.value.key[0] == key


def test_an_unstable_training_grid_is_named():
    with pytest.raises(RunError, match="`training_steps` at 10"):
        reduced(shipped("cubic_drift"), steps=1000, training_steps=10)
