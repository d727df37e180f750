"""What every registered estimator must do, with nothing given but ε."""

import dataclasses
import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from support import sde, shipped, solve

from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Run
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.simulation import tally, workers

METHODS = sorted(methods())
STOPPING = {name for name in METHODS if methods()[name].stopping}
EQUATIONS = ["dS = 0.05*S * dt + 0.3*S * dW1", "dX = -X * dt + 0.5 * dW2"]


def european(payoff="S + X^2"):
    return sde(EQUATIONS, {"S": 1, "X": 1}, payoff, correlation=0.5, discount=0.1, source="S*X")


def european_value():
    """E S·X solves m' = −0.95 m + 0.075 E S, so it is c·e^(0.05t) + (1 − c)·e^(−0.95t), c = 0.075."""
    price = math.exp(-0.1) * (math.exp(0.05) + math.exp(-2) + (1 - math.exp(-2)) / 8)
    source = 0.075 * (1 - math.exp(-0.05)) / 0.05 + 0.925 * (1 - math.exp(-1.05)) / 1.05
    return price + source, math.exp(-0.05) + source


def case(method):
    """A problem, its value, ε and the options that the method cannot do without."""
    if method in STOPPING:
        # With no interest, a call is never exercised early.
        call = sde(["dS = 0.2*S * dW"], {"S": 100}, "max(S - 100, 0)", exercise=3)
        return call, 7.965567, 0.05, {"scheme": "exact"}
    value, delta = european_value()
    if method == "delta":
        return european(), delta, 0.01, {"wrt": "S"}
    discrete = getattr(methods()[method], "enumerates", False)
    return european(), value, 0.01, {"scheme": "weak_taylor2"} if discrete else {}


class Copying:
    """Workers that, like real ones, see only what was pickled."""

    def map(self, function, tasks):
        copy = pickle.loads(cloudpickle.dumps(function))
        with ThreadPoolExecutor(1) as elsewhere:  # each thread counts its own cost
            return reversed(list(elsewhere.map(copy, reversed(list(tasks)))))


@pytest.fixture(params=METHODS, scope="module")
def method(request):
    return request.param


@pytest.fixture(scope="module")
def results(method):
    problem, _, epsilon, options = case(method)
    return [solve(method, problem, epsilon, seed, **options) for seed in range(12)]


def test_it_meets_epsilon_and_its_intervals_cover(method, results):
    _, value, epsilon, _ = case(method)
    errors = np.array([result.estimate - value for result in results])
    # The RMSE of 12 runs has a relative standard error of 0.2. A bound may be off by its gap as well.
    assert math.sqrt(np.mean(errors**2)) < (3 if method in STOPPING else 1.6) * epsilon
    assert sum(result.low <= value <= result.high for result in results) >= 9
    assert all(0 < result.stderr <= epsilon for result in results)


def test_seeds_differ_and_a_seed_repeats(method, results):
    problem, _, epsilon, options = case(method)
    again = solve(method, problem, epsilon, 0, **options)
    assert (again.estimate, again.stderr, again.cost) == (
        results[0].estimate,
        results[0].stderr,
        results[0].cost,
    )
    assert len({result.estimate for result in results}) == len(results)


def test_its_result_is_plain_data(method, results):
    result = results[0]
    assert result.seconds > 0 and result.cost > 0 and result.variance > 0
    assert result.method and result.settings["scheme"] and result.settings["paths"] > 0
    json.dumps(dataclasses.asdict(result) | {"degrees_of_freedom": None}, allow_nan=False)


def test_workers_change_nothing(method, monkeypatch):
    monkeypatch.setattr(tally, "BLOCK_COST", 1e5)
    monkeypatch.setattr(workers, "_WORTH_SPREADING", 1)
    problem, _, epsilon, options = case(method)
    estimator = methods()[method].model_validate(options, context={"scope": problem.scope})
    alone, spread = (
        estimator.execute(Run(problem, epsilon / 2, Stream("workers"), workers=pool))
        for pool in (None, Copying())
    )
    assert (alone.estimate, alone.stderr, alone.cost) == (spread.estimate, spread.stderr, spread.cost)


def test_a_value_that_does_not_exist_is_an_error(method):
    keys = {"exercise": 3} if method in STOPPING else {}
    problem = sde(["dS = dW"], {"S": 0.1}, "log(S)", **keys)
    with pytest.raises(RunError):
        solve(method, problem, 0.1, **case(method)[3])


def test_a_problem_without_noise_is_solved(method):
    keys = {"exercise": 2} if method in STOPPING else {}
    problem = sde(["dS = S * dt + sigma * dW"], {"S": 1}, "S", parameters={"sigma": 0}, **keys)
    result = solve(method, problem, 0.01, **case(method)[3])
    assert result.stderr <= 0.01
    # These two regress on the noise itself, so their fit makes the answer random.
    tolerance = 4 * result.stderr if method in ("rcv", "trcv") else 0.01
    assert result.estimate == pytest.approx(math.e, abs=tolerance)


def test_the_wrong_kind_of_problem_is_refused_with_the_methods_that_fit(method):
    if methods()[method].stopping is None:
        assert solve(method, shipped("bermudan_put"), 0.05).details["lower"] > 4
        return
    problem, fitting = (
        (european(), "mlmc") if method in STOPPING else (shipped("bermudan_put"), "nested_dual")
    )
    with pytest.raises(ConfigError, match=fitting):
        solve(method, problem, 0.1, **case(method)[3])


def test_it_describes_itself(method):
    summary, _, rest = methods()[method].__doc__.partition("\n")
    assert summary.endswith(".") and rest.strip()
