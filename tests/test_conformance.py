"""What every registered estimator must do, with nothing given but ε."""

import dataclasses
import functools
import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from known_answers import Outcome, assert_promise_kept
from support import sde, shipped, solve

from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Run
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.simulation import tally, workers

METHODS = sorted(methods())
STOPPING = {name for name in METHODS if methods()[name].stopping}
EQUATIONS = ["dS = 0.05*S * dt + 0.3*S * dW1", "dX = -X * dt + 0.5 * dW2"]


SEEDS = 12


def european(spot=1):
    return sde(EQUATIONS, {"S": spot, "X": 1}, "S + X^2", correlation=0.5, discount=0.1, source="S*X")


def european_value(spot):
    """E S·X solves m' = −0.95 m + 0.075 E S, so it is S(0)·(c·e^(0.05t) + (1 − c)·e^(−0.95t)), c = 0.075."""
    source = 0.075 * (1 - math.exp(-0.05)) / 0.05 + 0.925 * (1 - math.exp(-1.05)) / 1.05
    delta = math.exp(-0.05) + source
    return spot * delta + math.exp(-0.1) * (math.exp(-2) + (1 - math.exp(-2)) / 8), delta


@functools.cache
def put_value(spot, dates):
    """Backward induction on a grid of log S, for a strike of 100, 10% interest and 20% volatility."""
    x, step = np.linspace(-2, 2, 2001), 1 / dates
    density = np.exp(-((x - 0.08 * step) ** 2) / (0.08 * step))
    payoff, continuation = np.maximum(100 - spot * np.exp(x), 0), 0
    for _ in range(dates):
        value = np.maximum(payoff, continuation)
        continuation = math.exp(-0.1 * step) * np.correlate(value, density / density.sum(), "same")
    return continuation[len(x) // 2]


@functools.cache
def case(method, variant=0):
    """One of two problems, its value, ε and the options that the method cannot do without."""
    if method in STOPPING:
        spot = (100, 97)[variant]
        put = sde(["dS = 0.1*S * dt + 0.2*S * dW"], {"S": spot}, "max(100 - S, 0)", discount=0.1, exercise=3)
        return put, put_value(spot, 3), 0.05, {"scheme": "exact"}
    spot = (1, 0.7)[variant]
    value, delta = european_value(spot)
    if method == "delta":
        return european(spot), delta, 0.01, {"wrt": "S"}
    discrete = getattr(methods()[method], "enumerates", False)
    return european(spot), value, 0.01, {"scheme": "weak_taylor2"} if discrete else {}


class Copying:
    """Workers that, like real ones, see only what was pickled."""

    def map(self, function, tasks):
        copy = pickle.loads(cloudpickle.dumps(function))
        with ThreadPoolExecutor(1) as elsewhere:  # each thread counts its own cost
            return reversed(list(elsewhere.map(copy, reversed(list(tasks)))))


@pytest.fixture(params=METHODS, scope="module")
def method(request):
    return request.param


@functools.cache
def runs_of(method):
    """Each run with its true value and its ε. The two problems take turns."""
    cases = (case(method, seed % 2) for seed in range(SEEDS))
    return [
        (solve(method, problem, epsilon, seed, **options), value, epsilon)
        for seed, (problem, value, epsilon, options) in enumerate(cases)
    ]


@pytest.fixture
def results(method):
    return [result for result, _, _ in runs_of(method)]


def test_its_errors_are_those_that_it_claims(method):
    runs = runs_of(method)
    errors = np.array([(result.estimate - value) / epsilon for result, value, epsilon in runs])
    stderrs = np.array([result.stderr / epsilon for result, _, epsilon in runs])
    assert ((stderrs > 0) & (stderrs <= 1)).all()
    # The bias may be ε/2, and a bound may be off by ε. The rest must be noise of the size claimed.
    bias = 1 if method in STOPPING else 0.5
    assert abs(errors.mean()) < bias + 3 * np.linalg.norm(stderrs) / SEEDS
    assert (abs(errors) < bias + 4 * stderrs).all()


@pytest.mark.parametrize("family", [set(METHODS) - STOPPING, STOPPING], ids=["expectation", "stopping"])
def test_epsilon_and_coverage_hold_over_methods_problems_and_seeds(family):
    runs = [run for method in sorted(family) for run in runs_of(method)]
    assert_promise_kept(
        [Outcome((r.estimate - value) / epsilon, r.low <= value <= r.high, ()) for r, value, epsilon in runs]
    )


def test_the_put_is_worth_exercising_early():
    assert put_value(100, 1) == pytest.approx(3.7534, abs=1e-3)  # Black and Scholes
    assert put_value(100, 3) > put_value(100, 1) + 10 * 0.05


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
