"""The pieces that the bounds rest on, and what the methods refuse."""

import itertools
import math
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support import sde, shipped, solve

from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Run
from vrcli.estimators.registry import methods
from vrcli.estimators.stopping.gap import Gap
from vrcli.estimators.stopping.nesting import Nested
from vrcli.estimators.stopping.policy import never_negative
from vrcli.estimators.stopping.symmetry import interchangeable, ordering
from vrcli.kernels.streams import Stream
from vrcli.problem.path_state import Event
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally
from vrcli.symbolic.functions import ONE

SIZES = {"scheme": "exact", "paths": 256, "inner_paths": 8, "value_paths": 2048}
BEST = "max(max(S[i] for i in 1..3) - 1, 0)"


def fitted(problem, **options):
    method = methods()["regression_dual"](**SIZES | options)
    run = Run(problem, None, Stream("parts"))
    policy, _ = method.value_functions(run, method.grid(problem))
    return policy, method.control(run, policy)[0]


def assets(payoff=BEST, volatility=(0.2, 0.2, 0.2), **keys):
    equations = ["dS[i] = v[i]*S[i]*dW[i] for i in 1..3"]
    return sde(equations, {"S": [1, 2, 3]}, payoff, parameters={"v": list(volatility)}, exercise=2, **keys)


@pytest.mark.parametrize(
    "options",
    [{"hermite_degree": 3}, {"scheme": "weak_euler", "steps": 2}, {"scheme": "weak_taylor2", "steps": 1}],
)
def test_the_inner_control_has_mean_zero_whatever_its_fit(options):
    """With random coefficients it is large, and its mean falls as the square root of the draws."""
    policy, control = fitted(shipped("max_call", exercise=3, sde=_correlated()), **options)
    rng = np.random.default_rng(0)
    wrong = replace(control, coefficients=rng.normal(size=control.coefficients.shape))
    path = np.repeat(policy.grid.walk(policy.grid.chain.draw(Stream("outer"), 0, 32))[..., :1], 512, axis=-1)
    plain, controlled = (Nested(policy, c, 1).expected(path, 64, Stream("inner")) for c in (None, wrong))
    taken = (plain - controlled)[1:, 0]
    assert (taken.std(axis=1) > 0.5).all()
    assert (abs(taken.mean(axis=1)) < 4 * taken.std(axis=1) / math.sqrt(512)).all()


def _correlated():
    equations = ["dS[i] = sigma*S[i] * dW[i] for i in 1..d"]
    return {"equations": equations, "initial": {"S": 100}, "horizon": 1, "correlation": 0.5}


def test_the_regression_dual_needs_far_fewer_inner_paths():
    problem, sizes = shipped("max_call"), SIZES | {"paths": 2048}
    nested = solve("nested_dual", problem, **sizes | {"inner_paths": 64})
    assert solve("regression_dual", problem, **sizes).details["gap"] < nested.details["gap"]


def test_the_multilevel_dual_telescopes_to_the_nested_one():
    problem, sizes = shipped("max_call"), SIZES | {"paths": 4096, "inner_paths": 64}
    nested, multilevel = (solve(method, problem, **sizes) for method in ("nested_dual", "multilevel_dual"))
    error = math.hypot(nested.stderr, multilevel.stderr)
    assert abs(nested.estimate - multilevel.estimate) < 4 * error
    assert multilevel.details["inner_levels"][0]["mean"] > nested.estimate + 4 * error


def test_runs_share_their_value_functions_and_none_pays_for_them():
    problem = shipped("max_call", {"K": 101})
    first, other_seed, again = (solve("nested_dual", problem, seed=seed, **SIZES) for seed in (0, 1, 0))
    assert (first.estimate, first.cost) == (again.estimate, again.cost)
    assert first.estimate != other_seed.estimate
    assert first.details["value_cost"] > first.cost


@pytest.mark.parametrize("kind", ["nested", "gap"])
def test_memory_does_not_grow_with_the_inner_paths(kind):
    policy, control = fitted(shipped("max_call"))
    peaks = []
    for inner in (1024, 1024, 16384):
        sampler = Nested(policy, control, inner) if kind == "nested" else Gap(policy, 16 * inner)
        tracemalloc.start()
        Tally(sampler, Sampling(), Stream("memory")).extend(32)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_samplers_give_the_same_values_in_another_process_s_copy():
    policy, control = fitted(shipped("max_call"))
    for sampler in (Nested(policy, control, 4, halved=True), Gap(policy, 8)):
        noise = sampler.layout.draw(Stream("copy"), 0, 64)
        np.testing.assert_array_equal(sampler(noise), pickle.loads(pickle.dumps(sampler))(noise))


@pytest.mark.parametrize(
    ("problem", "classes"),
    [
        (lambda: assets(), ((0, 1, 2),)),
        (lambda: assets(correlation=0.3), ((0, 1, 2),)),
        (lambda: assets("running_max(S[1] + S[2] + S[3])"), ((0, 1, 2),)),
        (lambda: assets(volatility=(0.2, 0.3, 0.2)), ((0, 2),)),
        (lambda: assets(correlation=[[1, 0.5, 0.1], [0.5, 1, 0.1], [0.1, 0.1, 1]]), ((0, 1),)),
        (lambda: assets("abs(S[2] - S[3])"), ((1, 2),)),
        (lambda: assets(discount="S[1]"), ((1, 2),)),
        (lambda: assets(source="S[2]"), ((0, 2),)),
        (lambda: assets(nonnegative=["S[1]", "S[3]"]), ((0, 2),)),
        (lambda: assets("max(S[1] - S[2], 0)"), ()),
        (lambda: assets("max(S[1], min(S[2], 2*S[3]))"), ()),
        (lambda: sde(["dX = dW1", "dY = dW2", "dZ = X*dt"], {"X": 0, "Y": 0, "Z": 0}, "X + Y + Z"), ()),
        (lambda: sde(["dX = dW1", "dY = dW2", "dZ = 2*dW1"], {"X": 0, "Y": 0, "Z": 0}, "X + Y + Z"), ()),
    ],
)
def test_only_proved_symmetries_are_used(problem, classes):
    built = problem()
    assert interchangeable(built.model, built.values) == classes


def test_a_state_that_an_event_sets_keeps_its_place():
    problem = assets()
    reset = Event(schedule=0, assignments=((problem.model.states[0], ONE),))
    assert interchangeable(replace(problem.model, events=(reset,)), problem.values) == ((1, 2),)


@pytest.mark.parametrize("size", [2, 3, 5, 6, 11])
def test_the_network_sorts_every_sequence_of_zeros_and_ones(size):
    bits = np.array(list(itertools.product([0.0, 1.0], repeat=size))).T.copy()
    np.testing.assert_array_equal(ordering((tuple(range(size)),), size)(bits), -np.sort(-bits, axis=0))


@pytest.mark.parametrize(
    ("payoff", "proved"),
    [
        ("2*max(X - 1, 0)", True),
        ("(X > 1) + X^2", True),
        ("X", False),
        ("max(X, -1)", False),
        ("-abs(X)", False),
    ],
)
def test_dates_are_skipped_only_under_a_payoff_that_is_never_negative(payoff, proved):
    problem = sde(["dX = dW"], {"X": 0}, payoff)
    assert never_negative(problem.model.payoff, problem) == proved


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("smc", {"paths": 10, "steps": 1}, "Methods that fit: .*longstaff_schwartz"),
        ("nested_dual", {"scheme": "exact", "paths": 10}, "Give `inner_paths`"),
        ("longstaff_schwartz", {"paths": 10}, "Give `steps`"),
        ("nested_dual", SIZES | {"steps": 2**20}, "from one date to the next"),
        ("nested_dual", SIZES | {"value_paths": 10**10}, "value_paths: the fit would need"),
        ("nested_dual", SIZES | {"value_basis": {"kind": "piecewise", "degree": 1, "cells": 2}}, "piecewise"),
        ("nested_dual", SIZES | {"value_basis": {"extra": ["Z"]}}, "value_basis.extra.1: .*Z"),
        ("regression_dual", SIZES | {"scheme": "weak_euler", "steps": 1, "hermite_degree": 3}, "Gaussian"),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(ConfigError, match=message):
        solve(method, shipped("max_call"), **options)


def test_a_european_problem_is_refused_with_the_methods_that_fit():
    with pytest.raises(ConfigError, match=r"needs `exercise` dates\. Methods that fit: .*smc"):
        solve("andersen_broadie", shipped("max_call", exercise=None), 0.1)


@pytest.mark.parametrize("method", ["nested_dual", "andersen_broadie"])
def test_a_payoff_that_is_not_a_number_at_an_early_date_is_an_error(method):
    problem = sde(["dX = dW"], {"X": 0}, "sqrt(X + 20*t^4)", exercise=2)
    with pytest.raises(RunError, match="finite"):
        solve(method, problem, **SIZES)
