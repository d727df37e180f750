"""Several outputs, relative accuracies, time limits and plans."""

import json
import math

import numpy as np
import pytest
from scipy.special import ndtr
from study_support import lines, vrmc, written
from support import chain_of, sde, solve

import vrcli
from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Run
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.simulation.sampling import Sobol
from vrcli.simulation.tally import Tally
from vrcli.study import single, time_limit

OU = {
    "equations": ["dX = -X dt + dW1", "dY = dW2"],
    "initial": {"X": 1, "Y": 0},
    "horizon": 1,
    "correlation": 0.5,
}
CONFIG = {
    "sde": OU,
    "payoff": {"level": "X", "above": "Y > 1"},
    "statistics": {"spread": "std(X)", "together": "cov(X, Y)", "ratio": "above / level"},
}
VALUES = {
    "level": math.exp(-1),
    "above": ndtr(-1),
    "spread": math.sqrt((1 - math.exp(-2)) / 2),
    "together": 0.5 * (1 - math.exp(-1)),
    "ratio": ndtr(-1) * math.e,
}


def estimate(config=CONFIG, *arguments, **options):
    return vrcli.estimate(config, *arguments, workers=1, quiet=True, **options)


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto", "richardson_romberg"])
def test_epsilon_holds_for_each_output(method):
    results = [estimate(CONFIG, 0.01, method=method, set={"seed": seed}).outputs for seed in range(20)]
    assert list(results[0]) == list(VALUES)
    for name, value in VALUES.items():
        assert all(outputs[name].rmse <= 0.01 for outputs in results)
        errors = np.array([outputs[name].estimate - value for outputs in results])
        assert math.sqrt(np.mean(errors**2)) < 0.01 * (1 + 3 / math.sqrt(40))
    covered = [
        outputs[name].low <= value <= outputs[name].high
        for outputs in results
        for name, value in VALUES.items()
    ]
    assert np.mean(covered) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 50)  # the outputs of a run are dependent


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_the_delta_method_matches_the_spread_of_a_statistic(sampling):
    statistics = {"ratio": "mean(exp(X))/mean(exp(X/2))", "variance": "var(X)"}
    problem, seeds = sde(["dX = dW"], {"X": 0}, "X", statistics=statistics), 200
    results = [
        solve("smc", problem, seed=s, steps=1, paths=2048, sampling=sampling).outputs for s in range(seeds)
    ]
    for name, value in {"ratio": math.exp(3 / 8), "variance": 1}.items():
        ratio = np.mean([(r[name].estimate - value) ** 2 for r in results]) / np.mean(
            [r[name].stderr ** 2 for r in results]
        )
        assert ratio == pytest.approx(1, abs=4 * math.sqrt(3 / seeds))


def test_a_large_mean_does_not_swamp_a_variance():
    config = {
        "sde": {"equations": ["dX = dW"], "initial": {"X": 1e10}, "horizon": 1},
        "statistics": {"v": "var(X)"},
    }
    assert estimate(config, 1e-3).estimate == pytest.approx(1, abs=4e-3)


def test_a_statistic_with_no_value_is_an_error_that_names_it():
    with pytest.raises(RunError, match="'bad'"):
        estimate(CONFIG | {"statistics": {"bad": "log(mean(X) - 5)"}}, 0.1)


def test_one_digital_does_not_lower_the_order_of_another_output():
    problem = sde(["dX = -sin(X) dt + dW"], {"X": 0}, {"smooth": "X^2", "digital": "X > 1"})
    assert chain_of(problem, "weak_taylor2", 1).dynamics.weak_orders == (2, 0.5)


def test_only_the_output_that_no_path_reached_draws_a_warning():
    result = solve("smc", sde(["dX = dW"], {"X": 0}, {"near": "X > 0", "far": "X > 9"}), steps=1, paths=4096)
    assert result.outputs["far"].stderr > 0
    assert "of far," in result.warnings[0]


def test_a_method_without_the_feature_is_refused_at_its_line(tmp_path):
    result = vrmc("estimate", written(tmp_path, CONFIG), "--method", "rcv", "-e", 0.1)
    assert result.exit_code == 2
    assert "study.yaml:" in result.stderr and "several payoffs" in result.stderr and "mlmc" in result.stderr


def test_the_command_prints_every_output_and_a_study_records_them(tmp_path):
    path = written(
        tmp_path,
        CONFIG | {"name": "s", "epsilon": 0.02, "repetitions": 2, "reference": {"level": VALUES["level"]}},
    )
    found = json.loads(vrmc("estimate", path, "-e", 0.02, "--json").stdout)
    assert list(found["outputs"]) == list(VALUES)
    assert found["outputs"]["level"] == {
        name: found[name] for name in ("estimate", "stderr", "bias", "low", "high")
    }
    assert all(name in vrmc("estimate", path, "-e", 0.02).stdout for name in VALUES)
    assert vrmc("run", path, "--out", tmp_path, "--workers", 1).exit_code == 0
    first = lines(tmp_path / "s")[0]
    assert first["estimate"] == found["estimate"]
    assert first["outputs"] == {name: found["outputs"][name] for name in list(VALUES)[1:]}


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto"])
def test_a_relative_epsilon_follows_each_outputs_scale(method):
    payoffs = {"large": "1000*X", "small": "(X + 1)/1000", "nought": "Y"}
    outputs = estimate({"sde": OU, "payoff": payoffs}, "3%", method=method).outputs
    scales = {
        "large": 1000 / math.e,
        "small": (1 + 1 / math.e) / 1000,
        "nought": 0.1 * math.sqrt(2 / math.pi),
    }
    shares = [outputs[name].rmse / (0.03 * scale) for name, scale in scales.items()]
    assert max(shares) < 1.1  # the scales are themselves estimates
    assert method == "auto" or max(shares) > 0.8


def test_the_default_is_a_tenth_of_a_percent():
    config = {"sde": OU, "payoff": "X + 2"}
    assert estimate(config, method="smc", set={"scheme": "exact"}).stderr == pytest.approx(2.368e-3, rel=0.05)


def test_a_relative_epsilon_with_exercise():
    config = {"sde": {"equations": ["dS = 0.2*S dW"], "initial": {"S": 100}, "horizon": 1}, "exercise": 3}
    result = estimate(config | {"payoff": "max(S - 100, 0)"}, "0.2%")
    assert result.low < 7.965567 < result.high and result.stderr < 0.002 * 8


def test_an_option_in_eps_is_refused_under_a_relative_epsilon():
    config = {"sde": OU, "payoff": "X", "estimators": {"mlmc": {"initial_paths": "1/eps"}}}
    with pytest.raises(ConfigError, match="relative"):
        estimate(config, "1%", method="mlmc")


def test_no_share_of_epsilon_is_kept_for_a_bias_of_zero():
    assert solve("smc", sde(["dX = dW"], {"X": 0}, "X"), 0.002, scheme="exact").stderr > 0.96 * 0.002


def test_the_kurtosis_is_that_of_the_weighted_samples():
    chain, sampling = (
        chain_of(sde(["dX = dW"], {"X": 0}, "exp(X) + 100"), "euler", 1),
        Sobol(variance_scaled=True),
    )
    values = sampling.values(chain, Stream("k"), 0, 4096)[0]
    expected = np.mean((values - values.mean()) ** 4) / values.var() ** 2
    assert Tally(chain, sampling, Stream("k")).extend(4096)["value"].kurtosis[0] == pytest.approx(expected)


@pytest.fixture
def counted_clock(monkeypatch):
    """Time passes only as operations are counted, at 10⁹ a second, so that these tests repeat exactly."""
    from vrcli import meter
    from vrcli.interface import model

    class Clock:
        @staticmethod
        def monotonic():
            return 1 + 1e-9 * meter._totals.cost

        perf_counter = monotonic

    for module in (meter, single, time_limit, model):
        monkeypatch.setattr(module, "time", Clock)
    return Clock.monotonic


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto"])
def test_a_time_limit_gives_an_honest_answer_and_a_warning(method, counted_clock):
    config = {
        "sde": {"equations": ["dX = -X dt + sqrt(1 + X^2)/2 dW"], "initial": {"X": 1}, "horizon": 1},
        "payoff": "X",
    }
    began = counted_clock()
    result = estimate(config, 1e-12, method=method, max_seconds=2)
    assert 0.8 < counted_clock() - began < 2.1
    assert "not reached" in result.warnings[0]
    assert abs(result.estimate - 1 / math.e) < 4 * result.stderr + result.bias < 0.02


def test_a_time_limit_that_is_not_reached_changes_nothing(counted_clock):
    limited, free = estimate(CONFIG, 0.002, max_seconds=1000), estimate(CONFIG, 0.002)
    assert (limited.outputs, limited.warnings) == (free.outputs, ())


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto"])
def test_a_plan_repeats_its_answer_and_is_smooth_in_a_parameter(method):
    problem = sde(["dX = -k*X dt + sqrt(1 + X^2)/2 dW"], {"X": 1}, "X", parameters={"k": 1})
    estimator = methods()[method]()
    plan = estimator.plan(Run(problem, 0.003, Stream("plan")))
    answer = estimator.execute(Run(problem, 0.003, Stream("plan"))).estimate
    assert plan.run().estimate == pytest.approx(answer, rel=1e-12)
    slope = (plan.run(problem.with_values({"k": 1 + 1e-6})).estimate - answer) / 1e-6
    assert slope == pytest.approx(-1 / math.e, abs=0.02)


def test_the_large_values_of_a_coarse_pilot_do_not_loosen_a_relative_epsilon():
    friction = {"equations": ["dx = -sign(x) dt + dW"], "initial": {"x": 0}, "horizon": 40}
    result = estimate({"sde": friction, "payoff": "x^2"}, "10%")
    assert result.outputs["value"].rmse < 0.1 * result.estimate
    assert abs(result.estimate - 0.5) < 3 * 0.05  # the stationary law is Laplace's
