"""A problem moved to other values against the problem built at those values."""

import numpy as np
import pytest
from configs_support import brownian

from vrcli.config import load_request, load_study
from vrcli.errors import ConfigError
from vrcli.problem import ProblemSpec, build_problem
from vrcli.symbolic.algebra import evaluate

PARAMETERS = {"a": 0.3, "b": "2*a", "sigma": ["b", 0.2, "a*T"], "rho": 0.4, "p": 0.7, "n": 3, "on": 1}


def built(free=(), correlation="rho", payoff="X[1]^p + where(on, b, X[2])", **parameters):
    sde = {
        "equations": "dX[i] = sigma[i]*X[i]*dW[i] for i in 1..n",
        "initial": {"X": ["1 + b", 2, "sigma[3]"]},
        "horizon": "1 + a",
        "correlation": correlation,
        "nonnegative": "X",
    }
    return build_problem(ProblemSpec(parameters=PARAMETERS | parameters, sde=sde, payoff=payoff), free=free)


def numbers(problem):
    model, start = problem.model, problem.start
    factor = np.array([[evaluate(entry, start) for entry in row] for row in model.factor])
    exprs = (*model.coefficients, model.payoff, *(entry for row in model.correlation for entry in row))
    return [
        problem.horizon,
        *problem.initial,
        *(evaluate(x, start) for x in exprs),
        *(factor @ factor.T).flat,
    ]


@pytest.mark.parametrize("changes", [{"a": 0.5}, {"b": 0.1}, {"rho": -0.3, "p": 1, "on": 2, "n": 3}])
def test_a_change_is_followed(changes):
    problem = built()
    before, moved = numbers(problem), problem.with_values(changes)
    assert moved.model is problem.model
    assert numbers(moved) == pytest.approx(numbers(built(**changes)))
    assert numbers(problem) == before


def test_entries_states_and_derived_parameters_stay_as_they_are_set():
    moved = built().with_values({"sigma[2]": 0.9, "X[3]": 5, "b": 0.1}).with_values({"a": 1})
    assert (moved.initial, moved.horizon) == ((1.1, 2, 5), 2)
    assert [moved.scope.number(f"sigma[{i}]") for i in (1, 2, 3)] == [0.1, 0.9, 2]
    assert built().with_values({"T": 4}).initial[2] == pytest.approx(1.2)


SPECIAL = [
    ({"p": 1}, {"p": 1.5}),
    ({"rho": 0}, {"rho": 0.5}),
    ({"rho": 1}, {"rho": 0.5}),
    ({"on": 1}, {"on": 0}),
]


@pytest.mark.parametrize(("start", "changes"), [*SPECIAL, ({"p": "2*q", "q": 1}, {"q": 0.7})])
def test_a_special_value_is_structure_unless_its_parameter_is_free(start, changes):
    with pytest.raises(ConfigError, match="alter the problem's structure"):
        built(**start).with_values(changes)
    generic = built(free=changes, **start)
    assert numbers(generic) == pytest.approx(numbers(built(**start)))
    assert numbers(generic.with_values(changes)) == pytest.approx(numbers(built(**start | changes)))


def test_correlations_that_happen_to_be_equal_can_part():
    keys = {"correlation": [[1, "rho", 0], ["rho", 1, "c"], [0, "c", 1]], "c": 0.4}
    with pytest.raises(ConfigError, match="structure"):
        built(**keys).with_values({"c": 0.1})
    moved = built(free=["c"], **keys).with_values({"c": 0.1})
    assert numbers(moved) == pytest.approx(numbers(built(**keys | {"c": 0.1})))
    assert moved.model.factor[2][0] == 0


@pytest.mark.parametrize(
    ("name", "payoff", "role"),
    [
        ("n", "X[1]", "a range's end"),
        ("p", "X[1](p)", "a date"),
        ("a", "average(X[1], 2)", "with dates"),
        ("a", "average(X[1], [T])", "with dates"),
    ],
)
def test_counts_and_dates_never_move(name, payoff, role):
    problem = built(payoff=payoff)
    assert name in map(str, problem.bindings.structural)
    for attempt in (
        lambda: problem.with_values({name: 0.5}),
        lambda: problem.slopes(name),
        lambda: built(free=[name], payoff=payoff),
    ):
        with pytest.raises(ConfigError, match=role):
            attempt()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rho": -0.9}, "impossible correlation"),
        ({"a": -1}, "must be positive"),
        ({"X[2]": -1}, "below zero"),
        ({"p": float("nan")}, "not a finite"),
        ({"sigma": 1}, "needs an index"),
        ({"q": 1}, "neither a parameter nor a state"),
    ],
)
def test_impossible_values(changes, words):
    with pytest.raises(ConfigError, match=words):
        built().with_values(changes)


@pytest.mark.parametrize("name", ["a", "b", "rho", "X[2]"])
def test_slopes_match_difference_quotients(name):
    problem = built(free=[name], correlation="rho*a")
    value, h = next(x for symbol, x in problem.start.items() if symbol.name == name), 1e-6
    above, below = (problem.with_values({name: value + step}).start for step in (h, -h))
    slopes = problem.slopes(name)
    for symbol in above:
        assert slopes.get(symbol, 0) == pytest.approx((above[symbol] - below[symbol]) / (2 * h), abs=1e-7)


def test_a_change_of_a_parameter_keeps_the_noise():
    estimators = {"smc": {"steps": 1, "paths": "100*a"}, "other": {"method": "smc", "steps": 2, "paths": 100}}
    config = brownian(payoff="a*X", sweep={"a": [1, 2]}, epsilon=[0.1, 0.2], estimators=estimators)
    names = [cell.stream_name for cell in load_study(config).cells]
    assert names[:4] == names[4:]
    assert len(set(names)) == 4
    reseeded = brownian(seed=1)
    assert load_request(brownian(), 0.1).stream_name != load_request(reseeded, 0.1).stream_name
