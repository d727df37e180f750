"""A payoff with infinite variance draws a warning, and a skewed one with a finite variance does not."""

import math

import numpy as np
import pytest
from support import ROOT, sde, solve

import vrcli
from vrcli.adaptation.tail_index import heavy_index

SEEDS = 6


def warned(method, payoff, epsilon, **keys):
    problem = sde(["dX = dW"], {"X": 0}, payoff, **keys)
    options = {"scheme": "exact"} if method == "smc" else {}
    return [" ".join(solve(method, problem, epsilon, seed, **options).warnings) for seed in range(SEEDS)]


@pytest.mark.parametrize("index", [0.8, 1.5, 2])
def test_the_index_of_a_pareto_law_is_found_on_either_side(index):
    values = np.random.default_rng(0).pareto(index, 1 << 19)
    assert heavy_index(values) == heavy_index(-values) == pytest.approx(index, rel=4 / math.sqrt(362))


def test_a_light_tail_that_few_samples_reach_is_not_taken_for_a_power():
    gaussian = np.random.default_rng(0).standard_normal(1 << 18)
    assert heavy_index(np.maximum(gaussian - 3, 0)) == heavy_index(1.0 * (gaussian > 3.5)) == math.inf
    assert heavy_index(np.maximum(gaussian - 4.3, 0)) is None


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.parametrize("payoff", ["exp(0.3*X^2)", "-abs(X)^-0.6"])
def test_an_infinite_variance_draws_a_warning(method, payoff):
    """Both tails have the index 5/3."""
    assert sum("heavy tail" in text for text in warned(method, payoff, 0.05)) >= SEEDS - 1


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.parametrize("payoff", ["exp(X)", "max(exp(0.6*X) - 3, 0)", "abs(X)^-0.3", "X^4"])
def test_a_finite_variance_draws_none(method, payoff):
    assert not any(warned(method, payoff, 0.05))


def test_the_output_is_named_and_a_statistic_is_judged_by_its_own_tail():
    texts = warned("smc", "abs(X)^-0.3", 0.05, statistics={"spread": "var(abs(X)^-0.3)"})
    assert sum("samples of spread" in text for text in texts) >= SEEDS - 1


def test_a_few_hits_that_no_further_paths_add_to_draw_a_warning():
    result = solve("smc", sde(["dX = dW"], {"X": 0}, "X > 4.6"), scheme="exact", paths=1 << 20)
    assert result.estimate > 0 and "handful" in result.warnings[0]


def test_a_tail_that_the_method_has_tamed_draws_none():
    """The payoff is lognormal with σ = 3.9."""
    result = vrcli.estimate(ROOT / "tests/cases/dates/hull_white.yaml", 2.7e-4, workers=1, quiet=True)
    assert not result.warnings and abs(result.estimate - math.exp(-2)) < 4 * 2.7e-4
