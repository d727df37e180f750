"""Coarse grids can agree on a wrong answer. A far finer one must then make the method refine, or warn."""

import math

import numpy as np
import pytest
import yaml
from scipy.stats import norm
from support import ROOT, chain_of, sde, solve

import vrcli
from vrcli.adaptation import retries
from vrcli.adaptation.bias import BiasController
from vrcli.adaptation.hierarchy import CORRECTION, GridHierarchy, coupled_grids
from vrcli.adaptation.local_error import local_error
from vrcli.estimators import Run
from vrcli.kernels.streams import Stream
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampling import Sampling

CASES = ROOT / "tests" / "cases" / "traps"
PHASE = (["dX = 2*pi dt + 0.1 dW"], {"X": 0}, "integral(cos(X)^2)", 16)


def solved(name, method, loosened=1):
    file = CASES / f"{name}.yaml"
    case = yaml.safe_load(file.read_text(encoding="utf-8"))
    epsilon = loosened * case["epsilon"]
    result = vrcli.estimate(file, epsilon, method=method, workers=1, quiet=True)
    return result, (result.estimate - case["reference"]) / epsilon


@pytest.mark.parametrize("method", ["auto", "mlmc", "smc"])
@pytest.mark.parametrize("name", ["band_rate", "dose_area", "phase", "wavy_volatility", "window"])
def test_what_coarse_grids_miss_is_found(name, method):
    result, error = solved(name, method)
    assert abs(error) < 3
    assert not result.warnings


@pytest.mark.parametrize(("name", "loosened"), [("band_bermudan", 1), ("digital_table", 2)])
def test_it_is_found_with_exercise_and_with_a_jump(name, loosened):
    result, error = solved(name, "auto", loosened)
    assert abs(error) < 3
    assert not result.warnings


def test_a_threshold_that_coarse_grids_never_reach_is_not_a_rare_event():
    """C is below 20 for good long before the shorter horizon, which coarse grids do resolve."""
    equations = ["dA = -2*A dt", "dC = (2*A - 0.7*C) dt + 0.1*C dW"]
    short, result = (
        solve("auto", sde(equations, {"A": 100, "C": 0}, "integral(C > 20)", horizon), epsilon)
        for horizon, epsilon in ((6, 0.02), (168, 0.2))
    )
    assert abs(result.estimate - short.estimate) < 3 * 0.2
    assert not result.warnings


@pytest.mark.parametrize(
    ("kick", "payoff", "value"),
    [
        ({"at": 37.3}, "running_max(V)", 0.1 ** (1 / 9)),
        ({"every": 24}, "integral(V)", 4 * 0.02),
        ({"rate": 0.04}, "integral(V)", 4 * 0.02),
    ],
)
def test_a_transient_that_is_shorter_than_a_far_step_is_found(kick, payoff, value):
    """A kick gives V = (e^−50t − e^−500t)/0.9."""
    equations = ["dg = -500*g dt", "dV = (g - 50*V) dt + 1e-4 dW"]
    problem = sde(equations, {"g": 0, "V": 0}, payoff, 100, events=[kick | {"set": {"g": "g + 500"}}])
    assert solve("auto", problem, 0.02 * value**0.5).estimate == pytest.approx(
        value, abs=3 * 0.02 * value**0.5
    )


@pytest.mark.parametrize("method", ["auto", "mlmc", "smc"])
def test_a_doubt_that_costs_too_much_to_settle_warns_and_widens(method, monkeypatch):
    monkeypatch.setattr(retries, "_AFFORDABLE", 0)
    monkeypatch.setattr(retries, "_AFFORDABLE_MULTIPLE", 0)
    result = solve(method, sde(*PHASE), 0.1)
    assert abs(result.estimate - 8) > 4
    assert result.low < 8 < result.high
    assert any("may not resolve the problem" in warning for warning in result.warnings)


def test_a_feature_of_mean_zero_on_the_far_sample_shows_in_its_variance():
    """X passes ½ with noise that only a fine grid gives to Y, so Var Y = 100² × 0.02."""
    equations = ["dX = dt + 0.01 dW1", "dY = 100*(0.51 < X < 0.53) dW2"]
    result = solve("mlmc", sde(equations, {"X": 0, "Y": 0}, "Y + 1e-4*Y^2"), 0.2)
    assert result.settings["steps"] >= 32
    assert result.stderr > 0.1


def test_derivatives_start_from_the_grids_that_proved_fine_enough():
    config = yaml.safe_load((CASES / "band_rate.yaml").read_text(encoding="utf-8"))
    config = {"sde": config["sde"], "parameters": {"a": 1}, "source": "a*(0.5 < X < 1)"}
    result = vrcli.estimate(config, 0.02, wrt="a", workers=1, quiet=True)
    assert result.gradient["a"].estimate == pytest.approx(0.5, abs=0.06)


def test_sample_paths_resolve_a_band_that_a_grid_and_its_halving_miss():
    equations = ["dX = dt + 0.0001 dW", "dY = 400*(0.501 < X < 0.5035) dt + 0.1 dW"]
    config = {"sde": {"equations": equations, "initial": {"X": 0, "Y": 0}, "horizon": 1}, "payoff": "Y"}
    assert vrcli.load(config).paths(200)["Y"][:, -1].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("noise", "stalls"),
    [("1 + 0.5*sin(40*X)", True), ("1 + 0.5*sin(X)", False), ("where(X > 0, 2, 1)", False), ("1", False)],
)
@pytest.mark.parametrize("scheme", ["euler", "weak_euler"])
def test_only_a_ripple_stalls_the_local_error(noise, stalls, scheme):
    chain = chain_of(sde([f"dX = ({noise}) dW"], {"X": 0}, "X"), scheme, 8)
    assert local_error(chain, 121, Stream("test")).stalls == stalls


def test_paths_that_a_ripple_drives_apart_are_not_taken_for_chaos():
    """The value is that of the independent simulator, to 0.0023. On 32 Taylor steps it comes out as 0.64."""
    ripple = sde(["dX = 10.3*(1 + 0.584*sin(7.79*X)) dW"], {"X": 14}, "integral(50*(X >= 13.74))", 0.02)
    errors = [solve("auto", ripple, 0.01, seed).estimate - 0.5929 for seed in range(4)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.02


def test_a_correction_without_a_straddling_pair_is_not_known_to_be_zero():
    """The drift is so weak that no pair straddles the jump, whose size is 5."""
    problem = sde(["dX = 1e-9*sin(X) dt + dW"], {"X": 0}, "5*(X > 1.5)")
    run = Run(problem, 0.01, Stream("test"))
    hierarchy = GridHierarchy(problem, chain_of(problem, "euler", 1).dynamics, TimeGrid.of(problem, 4))
    correction = run.read(BiasController(run, hierarchy, Sampling(), 4096).measure(1, Sampling()), CORRECTION)
    share = norm.sf(1.5)
    assert correction.mean == 0
    jump = 5 * math.sqrt(1 - 3 * share * (1 - share))  # as the fourth moment over the second shows it
    assert correction.stderr == pytest.approx(jump * math.sqrt(3) / 4096, rel=0.1)


@pytest.mark.parametrize("factors", [(1, 2, 14), (1, 2, 242), (1, 3, 147), (1, 2, 3, 4, 6, 98, 196, 294)])
def test_grids_of_any_fineness_share_a_brownian_path_and_its_maximum(factors):
    problem = sde(["dX = dW"], {"X": 0}, {"end": "X", "top": "running_max(X)"})
    dynamics = chain_of(problem, "euler", 1, bridge=True).dynamics
    coupled = coupled_grids(problem, dynamics, TimeGrid.of(problem, 2), {str(k): {k: 1.0} for k in factors})
    values = coupled(coupled.layout.draw(Stream("test"), 0, 64)).reshape(len(factors), 2, -1)
    np.testing.assert_allclose(values, np.broadcast_to(values[-1], values.shape), atol=1e-7)
