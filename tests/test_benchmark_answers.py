"""The true values of the benchmark's random instances agree with values that were found in other ways."""

import math
import sys

import numpy as np
import pytest
import yaml
from known_answers import CASES
from scipy.linalg import expm
from support import ROOT

from vrcli.config import load_request

sys.path.append(str(ROOT / "experiments"))
from bench import answers, families
from bench.families.stiffness import logistic_mean


def well(sigma, payoff, high, at_high=None):
    return answers.backward_equation(lambda x: x - x**3, sigma, payoff, -1, 8, -2, high, at_high=at_high)


def far_put():
    cumulant = answers.heston_cumulants(0.01, 4, 0.25, 1, -0.5, 0.01)
    lowest = answers.heston_lowest_moment(4, 1, -0.5, 0.01)
    return math.exp(-1e-4) * answers.fourier_far_put(cumulant, 100 * math.exp(-1e-4), 90, lowest)


HARD = {
    "heston_andersen": lambda: answers.fourier_call(
        answers.heston_cumulants(0.04, 0.5, 0.04, 1, -0.9, 10), 100, 100
    ),
    "heston_digital": lambda: answers.fourier_digital(
        answers.heston_cumulants(0.0175, 1.5768, 0.0398, 0.5751, -0.5711, 1), 100, 95
    ),
    "heston_far_put": far_put,
    "three_halves_call": lambda: answers.fourier_call(
        answers.three_halves_cumulants(0.06, 20.48, 0.218, 3.2, -0.99, 0.5), 100, 100
    ),
    "corridor": lambda: math.exp(-0.05) * answers.double_knock_out(lambda _: 1, 100, 85, 120, 0.05, 0.2, 1),
    "daily_barrier": lambda: (
        math.exp(-0.05) * answers.discrete_down_and_out_call(100, 100, 80, 0.05, 0.2, 1, 252)
    ),
    "stiff": lambda: answers.gibbs_mean(np.square, lambda x: 2 * np.cosh(x), 6),
    "population": lambda: logistic_mean(1.5, 2000, 0.6, 10, 10),
    "either_tail": lambda: answers.backward_equation(np.negative, 1, np.zeros_like, 0, 4, -3.8, 3.8, 1, 1),
    "well_at_the_end": lambda: well(0.2, lambda x: np.heaviside(x.round(9), 0.5), 2),
    "well_crossing": lambda: well(0.22, np.zeros_like, 0.5, at_high=1),
}


@pytest.mark.parametrize("name", HARD)
def test_the_formulas_give_the_hard_cases_references(name):
    case = yaml.safe_load((CASES / "hard" / f"{name}.yaml").read_text("utf-8"))
    assert HARD[name]() == pytest.approx(float(case["reference"]), abs=float(case["epsilon"]) / 100)


def test_the_arithmetic_asian_is_the_shipped_one():
    known = yaml.safe_load((ROOT / "configs" / "asian.yaml").read_text("utf-8"))["reference"]
    call = answers.arithmetic_asian(120, 120, 0.02, 0.5, 0.25, 13)[1]
    assert math.exp(-0.005) * call == pytest.approx(known, abs=1e-7)


def test_uncorrelated_sabr_is_cev_on_the_clock_of_its_variance():
    increments = np.random.default_rng(0).normal(size=(20_000, 100)) * 0.6 * math.sqrt(0.04)
    variances = np.exp(2 * np.cumsum(increments - 0.6**2 * 0.04 / 2, axis=1))
    clocks = 0.04 * (0.5 + variances.sum(axis=1) - variances[:, -1] / 2)
    calls = answers.cev_call(1, 1.2, 0.8, 0.3, clocks)
    stderr = calls.std() / math.sqrt(len(calls))
    assert answers.sabr_call(1, 1.2, 0.8, 0.3, 0.6, 4) == pytest.approx(calls.mean(), abs=4 * stderr)


def test_fixation_is_the_limit_of_the_moments():
    """E p^n obeys m_n' = n(n − 1)(m_{n−1} − m_n)/2, and tends to the chance of fixation as 1/n."""
    n = np.arange(1, 201)
    rates = n * (n - 1) / 2
    moments = expm(1.2 * (np.diag(rates[1:], -1) - np.diag(rates))) @ 0.4**n
    assert answers.fixation(0.4, 1.2) == pytest.approx(2 * moments[199] - moments[99], abs=1e-4)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_an_instance_is_a_config_that_its_seed_fixes(family):
    config = families.instance(family, 1, 0)
    assert config == families.instance(family, 1, 0)
    assert load_request(config, config["epsilon"]).epsilon < config["reference"] / 40
