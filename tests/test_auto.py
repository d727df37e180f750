import math

import numpy as np
import pytest
from scipy.special import ndtr
from support import ROOT, reference, sde, shipped, solve

import vrcli
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.multilevel import MultilevelSum
from vrcli.errors import RunError
from vrcli.meter import Meter

SEEDS = 20
HARD = {
    **{"heston": 0.02, "cir_bond": 3e-3, "rare_digital": 1e-5, "cubic_drift": 0.01, "basket": 2e-3},
    **{"pages_barrier": 0.01, "pages_lookback": 0.02, "asian": 3e-3, "shifted_5d": 0.03, "levy_area": 3e-3},
}


def assert_meets(problem, value, epsilon, seeds=SEEDS, **options):
    """The RMSE has a relative standard error of 1/√(2·seeds), and 95% coverage one of 0.22/√seeds."""
    results = [solve("auto", problem, epsilon, seed, **options) for seed in range(seeds)]
    rmse = math.sqrt(np.mean([(result.estimate - value) ** 2 for result in results]))
    assert rmse < epsilon * (1 + 2 / math.sqrt(2 * seeds))
    assert np.mean([result.low <= value <= result.high for result in results]) > 0.95 - 0.66 / math.sqrt(
        seeds
    )
    return results


@pytest.mark.parametrize("name", HARD)
def test_it_meets_epsilon_on_hard_problems(name):
    results = assert_meets(shipped(name), reference(name), HARD[name])
    assert all(result.stderr > 0 and not result.warnings for result in results)


def test_samplings_that_pay_only_together_are_found_on_every_seed(monkeypatch):
    # The settings say only "sobol", so the winner is read where it starts the base sample.
    chosen, start_at = [], MultilevelSum.start_at

    def recording(levels, level, sampling, *sampler):
        chosen.append(sampling)
        start_at(levels, level, sampling, *sampler)

    monkeypatch.setattr(MultilevelSum, "start_at", recording)
    results = assert_meets(shipped("asian"), reference("asian"), 5e-5, seeds=8, smoothing="none")
    assert all(result.settings["sampling"].endswith("sobol") for result in results)
    assert len(chosen) == 8 and all(each.rotation and each.variance_scaled for each in chosen)


def test_fifty_assets():
    variance = 0.09 * (1 + 49 * 0.4) / 50
    forward, deviation = 100 * math.exp(0.03 - 0.045 + variance / 2), math.sqrt(variance)
    above = math.log(forward / 100) / deviation + deviation / 2
    price = math.exp(-0.03) * (forward * ndtr(above) - 100 * ndtr(above - deviation))
    assert_meets(shipped("basket", {"d": 50}), price, 5e-3, seeds=8)


def test_a_drift_that_jumps():
    # The stationary density is exp(−2|x|), and by T = 12 what is left of the start is far below ε.
    assert_meets(
        sde(["dX = -sign(X) * dt + dW"], {"X": 0}, "min(abs(X), 1)", 12), (1 - math.exp(-2)) / 2, 0.01, 8
    )


def test_a_barrier_on_both_sides():
    inside = (
        4
        / math.pi
        * sum((-1) ** k / n * math.exp(-((n * math.pi) ** 2) / 8) for k, n in enumerate((1, 3, 5)))
    )
    assert_meets(sde(["dX = dW"], {"X": 0}, "running_max(abs(X)) < 1"), inside, 0.003, seeds=6)


def test_an_occupation_time_follows_the_arcsine_law():
    assert_meets(sde(["dX = dW"], {"X": 0}, "integral(X > 0) < 0.25"), 1 / 3, 0.003)


def test_a_stratonovich_power_is_finite_at_zero():
    # Until it reaches zero, which takes eight standard deviations, S = (1 + W/8)⁴.
    problem = sde(["dS = 0.5*S^0.75 * dW"], {"S": 1}, "S", calculus="stratonovich", nonnegative=["S"])
    assert_meets(problem, 1 + 6 / 8**2 + 3 / 8**4, 0.003, seeds=4)


def test_a_rare_event_under_a_loose_epsilon_is_not_zero():
    result = solve("auto", shipped("rare_digital"), 0.01)
    assert result.estimate > 0 and result.low <= reference("rare_digital") <= result.high


def test_an_event_that_is_never_seen_draws_a_warning():
    result = solve("auto", shipped("rare_digital", {"K": 2000}), 0.01)
    assert result.stderr > 0 and "may have been missed" in " ".join(result.warnings)


def test_a_heavy_tail_draws_a_warning():
    assert "heavy tail" in " ".join(solve("auto", sde(["dX = dW"], {"X": 0}, "exp(7*X)"), 1e11).warnings)


def test_an_explosion_is_an_error():
    with pytest.raises(RunError):
        solve("auto", sde(["dX = X^2 * dt + dW"], {"X": 2}, "X"), 0.1)


def test_it_says_what_it_chose_and_why():
    result = solve("auto", shipped("shifted_5d"), 0.01)
    assert result.settings["scheme"] == "splitting"
    assert result.settings["sampling"].endswith("sobol")
    assert str(result.settings["coarsest_steps"]) in " ".join(result.details["reason"])


def test_a_long_run_gets_a_control_variate():
    (result,) = assert_meets(shipped("cubic_drift"), reference("cubic_drift"), 3e-4, seeds=1, scheme="euler")
    assert result.settings["control_variate"] == "refined_cv"


def test_the_users_choices_are_kept():
    settings = solve("auto", shipped("heston"), 0.05, scheme="euler", sampling="antithetic").settings
    assert (settings["scheme"], settings["sampling"]) == ("euler", "antithetic")


def test_it_counts_far_less_arithmetic_than_smc():
    costs = [solve(m, shipped("shifted_5d"), 0.02, scheme="gaussian_taylor2").cost for m in ("auto", "smc")]
    assert costs[0] < costs[1] / 20


@pytest.mark.parametrize("name", ["heston", "basket"])
def test_an_epsilon_out_of_reach_is_forecast_after_bounded_pilots(name, monkeypatch):
    class Forecast(Exception):
        pass

    def report(_, remaining_cost=None, so_far=None, is_rough=False):
        assert meter.cost < 2 * longest
        if so_far and remaining_cost > 10 * longest:
            raise Forecast

    longest, meter = 2e10, Meter()
    for module in ("pilot", "base_race"):
        monkeypatch.setattr(f"vrcli.estimators.auto.{module}.LONGEST_PILOTED_RUN", longest)
    monkeypatch.setattr(RunContext, "report", report)
    with pytest.raises(Forecast):
        vrcli.estimate(ROOT / "configs" / f"{name}.yaml", 1e-11, workers=1, quiet=True)
