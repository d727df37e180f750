"""Random draws in parameters, initial values and events."""

import math
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import chain_of, sde, solve, within

from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.config import load_request
from vrcli.errors import ConfigError
from vrcli.kernels.streams import Stream
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampling import Sobol
from vrcli.study.single import run_of

CASES = Path(__file__).parent / "cases" / "events"


def still(payoff, initial=0, **keys):
    return sde(["dX = 0 dt"], {"X": initial}, payoff, **keys)


def assert_means(problem, sampling="random", **values):
    outputs = solve("smc", problem, scheme="exact", paths=1 << 15, sampling=sampling).outputs
    for name, value in values.items():
        assert within(outputs[name], value, slack=1e-12), name


@pytest.mark.parametrize(("name", "epsilon"), [("doses", 0.02), ("random_start", 4e-4)])
def test_cases(name, epsilon):
    path = CASES / f"{name}.yaml"
    cell, known = load_request(path, epsilon), yaml.safe_load(path.read_text(encoding="utf-8"))["reference"]
    result = cell.estimator.execute(run_of(cell))
    assert abs(result.estimate - known) <= 3.5 * epsilon
    assert name != "doses" or result.bias == 0


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_moments_of_each_distribution(sampling):
    parameters = {"a": "normal(1, 2)", "b": "uniform(1, 4)", "c": "exponential(3)"}
    payoff = {"a1": "a", "a2": "a^2", "b1": "b", "b2": "b^2", "c1": "c", "c2": "c^2"}
    assert_means(still(payoff, parameters=parameters), sampling, a1=1, a2=5, b1=2.5, b2=7, c1=3, c2=18)


def test_each_draw_written_is_independent_and_a_name_is_one_draw():
    parameters = {
        "a": "normal(0, 1) - normal(0, 1)",
        "b": "2*a",
        "c": "[normal(0, 1) for i in 1..2]",
        "d": "sum(normal(0, 1) for i in 1..3)",
    }
    payoff = {"a": "a^2", "b": "b - 2*a", "c": "c[1]*c[2]", "d": "d^2", "start": "X - a"}
    assert_means(still(payoff, "a", parameters=parameters), a=2, b=0, c=0, d=3, start=0)


def test_each_component_has_its_own_start_even_past_the_sobol_coordinates():
    problem = sde(["dX[i] = 0 dt for i in 1..70"], {"X": "normal(0, 1)"}, "sum(X[i] for i in 1..70)^2")
    assert_means(problem, "sobol", value=70)


def test_draws_are_fresh_at_each_firing_and_shared_through_a_definition():
    events = [
        {"at": [0, 0.5, 1], "set": {"X": "X + z", "Y": "Y + z"}},
        {"at": 0.5, "set": {"X": "X + z", "Y": "Y + z"}},
    ]
    payoff = {"spread": "X^2", "apart": "abs(X - Y)"}
    problem = sde(["dX = 0 dt"], {"X": 0, "Y": 0}, payoff, events=events, define={"z": "normal(0, 1)"})
    assert_means(problem, spread=4, apart=0)


def test_a_random_volatility_keeps_the_scheme_exact():
    problem = sde(["dS = s*S dW"], {"S": 1}, "log(S)", parameters={"s": "uniform(0, 1)"})
    result = solve("auto", problem, 1e-3)
    assert result.bias == 0 and within(result, -1 / 6)


def test_a_random_speed_of_mean_reversion():
    problem = sde(["dX = -k*X dt + dW"], {"X": 1}, "X", parameters={"k": "uniform(0, 2)"})
    assert abs(solve("mlmc", problem, 0.005).estimate + math.expm1(-2) / 2) < 3.5 * 0.005


def test_grids_share_their_draws():
    events = [{"every": 0.5, "set": {"X": "X + normal(0, 1)"}}]
    problem = sde(
        ["dX = a dt + dW"], {"X": "normal(0, 1)"}, "X", parameters={"a": "normal(0, 1)"}, events=events
    )
    dynamics = chain_of(problem, "euler", 2).dynamics
    coupled = GridHierarchy(problem, dynamics, TimeGrid.of(problem, 2), antithetic=True).correction(2)
    correction, fine = Sobol().values(coupled, Stream("levels"), 0, 1024)
    assert fine.var() == pytest.approx(5, rel=0.15) and abs(correction).max() < 1e-12


def test_a_recorded_path_starts_at_its_draw():
    chain = chain_of(sde(["dX = dt"], {"X": "uniform(2, 3)"}, "X"), "euler", 4)
    path = chain.record(chain.draw(Stream("record"), 0, 64))[:, 0]
    assert path[0].std() > 0.2 and (abs(path[0] - 2.5) < 0.5).all()
    np.testing.assert_allclose(path[-1], path[0] + 1)


def test_the_numbers_in_a_draw_can_be_varied_and_are_in_the_fingerprint():
    problem = still("X", "exponential(m)", parameters={"m": 1})
    moved = problem.with_values({"m": 3})
    assert_means(moved, value=3)
    assert len({moved.fingerprint, problem.fingerprint, still("X", "normal(0, 1)").fingerprint}) == 3
    with pytest.raises(ConfigError, match="drawn for each path"):
        problem.with_values({"X": 3})


def test_a_name_of_the_users_wins():
    assert_means(still("X + uniform", "normal", parameters={"normal": 2, "uniform": 3}), value=5)


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"equations": ["dX = normal(0, 1) dt"]}, ("sde", "equations", 0), "random draw"),
        ({"payoff": "X + uniform(0, 1)"}, ("payoff",), "random draw"),
        ({"discount": "uniform(0, 1)"}, ("discount",), "random draw"),
        ({"payoff": "z", "define": {"z": "normal(0, 1)"}}, ("payoff",), "only be used in events"),
        ({"initial": {"X": "z"}, "define": {"z": "normal(0, 1)"}}, ("sde", "initial", "X"), "in events"),
        ({"parameters": {"a": "normal(0, -1)"}}, ("parameters", "a"), "sd must be at least 0"),
        ({"parameters": {"a": "uniform(2, 1)"}}, ("parameters", "a"), "b must be at least a"),
        ({"parameters": {"a": "normal(1)"}}, ("parameters", "a"), "takes 2 arguments"),
        ({"parameters": {"a": "sqrt(normal(1, 1))"}}, ("parameters", "a"), "not a real number"),
        ({"parameters": {"a": "uniform(1, 2)"}, "horizon": "a"}, ("sde", "horizon"), "a number is needed"),
        ({"horizon": "uniform(1, 2)"}, ("sde", "horizon"), "random draw"),
        ({"initial": {"X": "normal(1, 1)"}, "nonnegative": ["X"]}, ("sde", "nonnegative"), "below zero"),
        ({"events": [{"rate": "uniform(0, 1)", "stop": True}]}, ("events", 0, "rate"), "random draw"),
        ({"events": [{"when": "X > normal(0, 1)", "stop": True}]}, ("events", 0, "when"), "random draw"),
        ({"events": [{"at": 1, "pay": "integral(normal(0, 1))"}]}, ("events", 0, "pay"), "random draw"),
    ],
)
def test_refusals(keys, key, words):
    with pytest.raises(ConfigError, match=words) as caught:
        sde(**{"equations": ["dX = dW"], "initial": {"X": 1}, "payoff": "X"} | keys)
    assert caught.value.key == key


@pytest.mark.parametrize(("method", "keys"), [("refined_cv", {}), ("auto", {"exercise": 2})])
def test_methods_that_need_one_start_are_refused(method, keys):
    with pytest.raises(ConfigError, match="cannot take a problem with a random parameter"):
        solve(method, sde(["dX = dW"], {"X": "normal(0, 1)"}, "X", **keys), 0.1)
