"""The schemes for stiff and long problems, at steps where Euler's explodes, and the choice among schemes."""

import math

import numpy as np
import pytest
from enumeration import moments
from support import chain_of, sde, solve, within

from vrcli.adaptation.pilots import _grows_faster_than_linearly
from vrcli.errors import ConfigError
from vrcli.schemes.selection import candidate_schemes

TWO_SPEEDS = sde(["dX = (Y^2 - 2*X) dt", "dY = -1e4*Y dt + 200 dW"], {"X": 0, "Y": 0}, "X")
STEEP_WELL = sde(["dX = -1000*sinh(X) dt + sqrt(1000) dW"], {"X": 3}, "X^2", 0.05)
DUFFING = sde(["dx = v dt", "dv = (x - x^3 - 0.2*v) dt + 0.4 dW"], {"x": 0, "v": 0}, "x^2", 60)


def boltzmann_square(energy):
    x = np.linspace(-8, 8, 4001)
    return np.average(x**2, weights=np.exp(-energy(x)))


def test_a_fast_gaussian_state_forces_a_slow_one_rightly_in_one_step():
    assert moments(chain_of(TWO_SPEEDS, "exponential", 1))[0] == pytest.approx(1 - math.exp(-2), abs=1e-9)


def test_the_exponential_step_is_exact_on_a_linear_system():
    problem = sde(["dX = (Y + t) dt", "dY = (-40*X - 300*Y) dt + 9 dW"], {"X": 1, "Y": 0}, "(X + Y)^2")
    assert moments(chain_of(problem, "exponential", 1)) == pytest.approx(
        moments(chain_of(problem, "exact", 1))
    )


def test_the_implicit_step_comes_in_from_a_far_start_to_the_stationary_law():
    result = solve("smc", STEEP_WELL, scheme="linearly_implicit", steps=100, paths=200_000)
    assert within(result, boltzmann_square(lambda x: 2 * np.cosh(x)))


def test_the_implicit_step_keeps_the_variance_of_a_fast_mode():
    problem = sde(["dX = -800*X dt + 40 dW"], {"X": 0}, "X^2")
    assert within(solve("smc", problem, scheme="linearly_implicit", steps=100, paths=50_000), 1)


def test_baoab_samples_the_boltzmann_law_at_a_long_step():
    result = solve("smc", DUFFING, scheme="baoab", steps=300, paths=100_000)
    assert within(result, boltzmann_square(lambda x: (x**4 / 4 - x**2 / 2) / 0.4))


@pytest.mark.parametrize(
    ("scheme", "problem", "reason"),
    [
        ("exponential", STEEP_WELL, "no linear part"),
        ("baoab", STEEP_WELL, "no state is a position"),
        (
            "linearly_implicit",
            sde(["dX[i] = -X[i]^3 dt + dW[i] for i in 1..50"], {"X": 0}, "X[1]"),
            "at most",
        ),
    ],
)
def test_refusals_say_why(scheme, problem, reason):
    with pytest.raises(ConfigError, match=reason):
        chain_of(problem, scheme, 1)


def scalar(equation, horizon=1, **keys):
    return sde([equation], {"X": 1}, "X", horizon, **keys)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (scalar("dX = -1e4*X dt + dW"), "exact"),
        (scalar("dX = sqrt(X) dW"), "noncentral_chi_squared"),
        (scalar("dX = (1 - X) dt + sqrt(X) dW"), "squared_gaussian euler"),
        (scalar("dX = (0.1 - X) dt + sqrt(X) dW"), "quadratic_exponential euler"),
        (scalar("dX = X^p dW", parameters={"p": 0.8}), "noncentral_chi_squared"),
        (scalar("dX = X^p dW", parameters={"p": 1.2}), "squared_gaussian euler"),
        (scalar("dX = X*(2 - X) dt + X dW"), "splitting gaussian_taylor2 euler"),
        (scalar("dX = X*(2 - X) dt + X dW", nonnegative=["X"]), "splitting euler"),
        (scalar("dX = sin(X) dt + cos(X) dW"), "gaussian_taylor2 splitting euler"),
        (scalar("dX = abs(X) dt + cos(X) dW"), "runge_kutta euler"),
        (scalar("dX = abs(X) dt + cos(X) dW1 + dW2"), "milstein euler"),
        (scalar("dX = sign(X) dt + dW"), "euler"),
        (sde(["dX = -1e4*X^3 dt + 10 dW"], {"X": 0}, "X"), "linearly_implicit euler"),
        (sde(["dX = (0.1 - X) dt + sqrt(X) dW"], {"X": 1}, "X < 0.01"), "noncentral_chi_squared"),
        (sde(["dX = (0.1 - X) dt + sqrt(X - X^2) dW"], {"X": 1}, "X < 0.01"), "quadratic_exponential euler"),
        (STEEP_WELL, "linearly_implicit euler"),
        (sde(["dc = dt", "dX = (c > 0.5) dt + dW"], {"c": 0, "X": 0}, "X"), "euler"),
        (TWO_SPEEDS, "exponential euler"),
        (DUFFING, "baoab quasi_symplectic euler"),
        (sde(["dX[i] = sin(sum(X[j] for j in 1..9)) dW[i] for i in 1..9"], {"X": 1}, "X[1]"), "euler"),
    ],
)
def test_the_structure_chooses_the_candidates(problem, expected):
    assert [each.scheme.name for each in candidate_schemes(problem)] == expected.split()


def test_long_implicit_steps_do_not_agree_on_a_wrong_law():
    problem = sde(["dX = -400*sinh(X) dt + 20 dW"], {"X": 0}, "integral(X^2)")
    # The start at 0 is forgotten within 1/800, which takes off less than 0.001.
    stationary = boltzmann_square(lambda x: 2 * np.cosh(x))
    assert abs(solve("auto", problem, 0.004).estimate - stationary) < 3 * 0.004


def test_a_stiff_double_well_is_crossed():
    problem = sde(["dX = 200*(X - X^3) dt + 10 dW"], {"X": 1}, {"mean": "X", "square": "X^2"})
    outputs = solve("auto", problem, 0.01).outputs
    assert abs(outputs["mean"].estimate) < 3 * 0.01
    assert abs(outputs["square"].estimate - boltzmann_square(lambda x: x**4 - 2 * x**2)) < 3 * 0.01


def test_the_work_in_a_double_well_does_not_depend_on_luck():
    problem = sde(["dX = (X - X^3) dt + dW"], {"X": 1}, "X", 4)
    costs = [solve("auto", problem, 0.002, seed).cost for seed in range(20)]
    assert max(costs) < 5 * np.median(costs)


@pytest.mark.parametrize(("drift", "can_explode"), [("exp(-X)", True), ("X*Y", True), ("Y - X", False)])
def test_explosions_are_watched_for_in_every_direction(drift, can_explode):
    problem = sde([f"dX = ({drift}) dt + dW1", "dY = dW2"], {"X": 1, "Y": 1}, "X")
    assert _grows_faster_than_linearly(problem) == can_explode
