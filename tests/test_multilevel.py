import math

import numpy as np
import pytest
from known_answers import assert_promise_kept, outcomes
from support import reference, sde, shipped, solve

from vrcli.adaptation.extrapolation import level_weights
from vrcli.adaptation.weak_error import Corrections, fit_weak_error
from vrcli.errors import ConfigError, RunError

CALL = sde(["dS = 0.05*S * dt + 0.2*S * dW"], {"S": 100}, "max(S - 100, 0)", discount=0.05)


@pytest.mark.parametrize(("scheme", "beta"), [("euler", 1), ("milstein", 2)])
def test_diagnostics_show_giless_rates(scheme, beta):
    details = solve("mlmc", CALL, 0.005, scheme=scheme, steps=1, initial_paths=100_000).details
    assert details["beta"] == pytest.approx(beta, abs=0.2)
    assert details["gamma"] == pytest.approx(1, abs=0.3)
    assert details["alpha"] == pytest.approx(1, abs=0.4)
    assert all(level["check"] < 1 and level["kurtosis"] > 1 for level in details["levels"])


def test_paths_follow_variance_over_cost():
    levels = solve("mlmc", CALL, 0.005, steps=1).details["levels"]
    ratios = [level["paths"] / math.sqrt(level["variance"] / level["cost"]) for level in levels]
    assert max(ratios) < 1.3 * min(ratios)


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
@pytest.mark.parametrize("method", ["mlmc", "ml2r"])
def test_epsilon_is_met_under_every_sampling(method, sampling):
    errors = [
        solve(method, shipped("paper1_1d"), 0.02, seed, sampling=sampling, scheme="milstein").estimate
        - reference("paper1_1d")
        for seed in range(20)
    ]
    assert math.sqrt(np.mean(np.square(errors))) < 0.02 * (1 + 3 / math.sqrt(40))


def test_the_level_cap_is_a_failure():
    with pytest.raises(RunError, match="max_levels = 4"):
        solve("mlmc", shipped("pages_lookback"), 0.5, max_levels=4)


def test_discrete_increments_are_refused():
    with pytest.raises(ConfigError, match="euler, milstein"):
        solve("mlmc", CALL, 0.1, scheme="weak_euler")


def test_ml2r_weights():
    np.testing.assert_allclose(level_weights(3, 2, 2, 1), [1, 2 / 3, 8 / 3])


def changes(bias, count=6):
    return [(bias(2 ** (k + 1)) - bias(2**k), 1e-9) for k in range(count)]


def measured(*outputs):
    """Corrections from a list of (mean, standard error) for each output."""
    means, errors = np.array(outputs).T
    return Corrections(means, errors)


def bias_of(corrections, order, depth=0):
    return fit_weak_error(measured(corrections), np.array([float(order)]), depth).bias[0]


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_bias_of_a_pure_power_is_found(order):
    assert bias_of(changes(lambda n: n**-order), order) == pytest.approx(64**-order, rel=1e-3)


def test_a_slower_fall_than_the_theorys_is_believed():
    assert bias_of(changes(lambda n: n**-0.6), 2) == pytest.approx(64**-0.6, rel=1e-3)


def test_a_change_through_zero_does_not_end_the_search():
    assert bias_of([(1, 1e-9), (0.5, 1e-9), (0, 1e-9)], 1) >= 0.125


def test_noise_leaves_the_prediction_standing():
    known = changes(lambda n: 1 / n, 3)
    assert bias_of([*known, (1.0, 1.0), (0.0, 1e140)], 1) == pytest.approx(1 / 32, rel=0.2)


def test_extrapolation_is_credited_with_the_next_term():
    assert bias_of(changes(lambda n: 1 / n + 1 / n**2), 1, depth=1) == pytest.approx(2 / 64**2, rel=0.05)


def test_each_output_has_its_own_order():
    corrections = measured(changes(lambda n: n**-0.5), changes(lambda n: n**-2), changes(lambda n: 1 / n))
    model = fit_weak_error(corrections, np.array([0.5, 2, math.inf]))
    np.testing.assert_allclose(model.bias, [64**-0.5, 64**-2, 0], rtol=1e-3)


def test_changes_that_do_not_fall_are_noticed():
    assert measured(changes(math.log), changes(lambda n: n**-0.5)).is_stalled().tolist() == [True, False]


@pytest.mark.parametrize(
    ("means", "is_irregular"), [([64, 16, 4, 1], False), ([130, 18, 0, -2], True), ([9, 40, 10, 2.5], False)]
)
def test_corrections_that_fall_too_fast_or_change_sign_are_irregular(means, is_irregular):
    corrections = Corrections(np.array(means, float)[:, None], errors=np.full((4, 1), 1.0))
    assert corrections.is_irregular(np.array([4.0])) == is_irregular


def test_a_bias_that_changes_sign_is_not_read_off_the_coarse_grids():
    assert_promise_kept(outcomes("volatility/changing_bias", 10))
