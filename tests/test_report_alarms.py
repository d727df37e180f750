"""Missed accuracies and disagreements: that they are found, that chance raises few, and `--strict`."""

import numpy as np
import pytest
from study_support import STUDY, vrmc, written
from synthetic import power_law, run, stored

import vrcli
from vrcli.errors import RunError
from vrcli.report import Report
from vrcli.study.folder import read_study

GRID = [0.1, 0.05, 0.025]


@pytest.fixture
def messages(tmp_path):
    def of(runs, **about):
        return [
            alarm.message for alarm in Report.of(read_study(stored(tmp_path, runs, **about)), tmp_path).alarms
        ]

    return of


def law(label, repetitions, bias=0.0, spread=1.0, seed=0, **fields):
    """Estimates of 1 + bias, with an honest standard error of spread·ε."""
    return [
        each | {"estimate": 1 + bias + spread * (each["estimate"] - 1), "stderr": spread * each["epsilon"]}
        for each in power_law(label, -2, GRID, repetitions, seed, **fields)
    ]


@pytest.mark.parametrize("repetitions", [1, 2, 5, 20])
@pytest.mark.parametrize("reference", [1.0, None])
def test_a_large_study_that_just_meets_epsilon_raises_none(messages, repetitions, reference):
    # Each has an RMSE of ε, and the biases have both signs. At 5% a test, dozens would be flagged.
    runs = [
        each | {"estimate": each["estimate"] + (-1) ** seed * 0.6 * each["epsilon"]}
        for seed in range(60)
        for each in law(f"e{seed}", repetitions, spread=0.8, seed=seed)
    ]
    assert messages(runs, reference=reference) == []


@pytest.mark.parametrize("repetitions", [1, 2, 20])
def test_a_bias_or_a_spread_misses_epsilon(messages, repetitions):
    (biased,) = messages(law("a", repetitions, bias=22 * GRID[-1], spread=0.5), reference=1.0)
    assert biased.startswith("a misses its ε in 3 of 3 cells: at ε = 0.025 its error is 22 times ε")
    for reference in (1.0, None):
        (noisy,) = messages(law("a", repetitions, spread=5), reference=reference)
        assert "misses its ε" in noisy


def test_many_runs_show_a_small_miss(messages):
    assert messages(law("a", 100, spread=1.6), reference=1.0)


def test_a_noisy_reference_is_allowed_for(messages):
    assert messages(law("a", 20, bias=0.2), reference=1.0)
    assert not messages(law("a", 20, bias=0.2), reference=1.0, reference_stderr=0.1)


@pytest.mark.parametrize("repetitions", [1, 2, 20])
def test_the_odd_one_out_is_named_once(messages, repetitions):
    runs = law("a", repetitions) + law("b", repetitions, seed=1) + law("wrong", repetitions, bias=1.0)
    (message,) = messages(runs)
    assert message.startswith("wrong disagrees with") and "standard errors apart" in message


def test_without_epsilon_only_the_claimed_errors_are_allowed(messages):
    assert messages([run("a", 1.0, stderr=0.01), run("b", 1.2, stderr=0.01)])
    assert not messages([run("a", 1.0, stderr=0.01), run("b", 1.2, stderr=0.01, bias=0.2)])


def test_bounds_need_only_be_in_order(messages):
    def bound(side, bias, label=""):
        return law(label or side, 10, bias, details={"bound": side, "gap": 1.0})

    apart = bound("lower", -0.5) + bound("lower", -0.9, "worse") + bound("upper", 0.5)
    assert messages(apart) == messages(apart, reference=1.0) == []
    assert "gives the lower bound" in messages(bound("lower", 0.5) + bound("upper", -0.5))[0]
    assert "misses" in messages(bound("lower", 0.5), reference=1.0)[0]
    assert "misses" in messages(bound("upper", 2.0), reference=1.0)[0]


def test_a_smoke_run_answers_only_for_its_bias(messages):
    assert not messages(law("a", 3, spread=10), reference=1.0, smoke=True)
    assert messages(law("a", 3, bias=1.0), reference=1.0, smoke=True)


# One Euler step of dX = 2X dt gives 3, where the truth is 7.39.
WRONG = STUDY | {
    "parameters": {"mu": 2},
    "epsilon": 0.1,
    "estimators": {
        "coarse": {"method": "smc", "scheme": "euler", "steps": 1, "paths": 2000},
        "exact": {"method": "smc", "scheme": "exact", "steps": 1, "paths": 2000},
    },
}


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("vrcli.report.pictures.draw", lambda report: [])


def test_strict_turns_the_warnings_into_status_1(tmp_path, no_pictures):
    command = ["run", written(tmp_path, WRONG), "--out", tmp_path, "--workers", 1]
    lenient, strict = vrmc(*command), vrmc(*command, "--strict")
    assert (lenient.exit_code, strict.exit_code) == (0, 1)
    page = (tmp_path / "growth" / "report.html").read_text("utf-8")
    for fact in ("coarse misses its ε", "coarse disagrees with exact"):
        assert f"warning: {fact}" in lenient.stderr and fact in page
    assert vrmc(*command, "--strict", "--set", "parameters.mu=0.1").exit_code == 0


def test_a_strict_run_in_python_checks_every_output(tmp_path, no_pictures):
    config = WRONG | {"payoff": {"one": "X/1000", "two": "X"}, "reference": {"two": float(np.exp(2))}}
    with pytest.raises(RunError, match="coarse misses its ε in two"):
        vrcli.run(config, out=tmp_path, strict=True, workers=1, quiet=True)
    assert len(vrcli.run(config, out=tmp_path, workers=1, quiet=True).alarms) == 2
