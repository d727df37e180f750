"""Outputs and dates as they are read. A small interpreter follows the path state along one given path."""

import math
import pickle

import numpy as np
import pytest
from configs_support import brownian, refusal, written
from support import sde

from vrcli.config import load_request, load_study
from vrcli.problem import TIME
from vrcli.problem.path_state import date_number
from vrcli.symbolic.algebra import evaluate


def path(t):
    return 2 + math.sin(7 * t) - t


def at_the_end(problem, x=path):
    """The values of the Markov state at T, for dated path state, when the one state follows x(t)."""
    model, (state,) = problem.model, problem.model.states
    values = problem.start | {state: x(0)}
    for carried in model.path_states:
        values[carried.symbol] = evaluate(carried.initial, values)
    for date in sorted({*problem.dates, problem.horizon}):
        values |= {TIME: date, state: x(date)}
        for event in model.events:
            if date in (dates := problem.schedules[event.schedule]):
                assert event.at_start == (dates[0] == 0)
                now = values | {date_number(event.schedule): dates.index(date) + 1}
                values |= {symbol: evaluate(value, now) for symbol, value in event.assignments}
    return values


def outputs_of(problem, ends, centres=0.0):
    """The outputs of a sample whose paths are constant at these values."""
    problem = problem.with_values({centre.symbol: centres for centre in problem.model.centres})
    paths = [at_the_end(problem, lambda _, end=end: end) for end in ends]
    means = {
        each.symbol: np.mean([evaluate(each.integrand, values) for values in paths])
        for each in problem.model.expectations
    }
    return {each.name: evaluate(each.formula, problem.start | means) for each in problem.model.outputs}


def simple(payoff, **keys):
    return sde("dX = dW", {"X": 2}, payoff, **keys)


@pytest.mark.parametrize(
    ("payoff", "value"),
    [
        ("X(0.5) - X(0)*X(T) + X(t)", path(0.5) - path(0) * path(1) + path(1)),
        ("gain(days[2])", path(0.3) - path(0) + 0.3),
        ("average(X, 4)", np.mean([path(k / 4) for k in (1, 2, 3, 4)])),
        ("average(X, days)", np.mean([path(0.1), path(0.3), path(0.9)])),
        ("average(X*t, [0, k/8 for k in 1..2])", (path(1 / 8) / 8 + path(2 / 8) / 4) / 3),
        ("running_min(X, [0.2, 0.3])", min(path(0.2), path(0.3))),
        ("running_max(X, [0.6, 0.7])", max(path(0.6), path(0.7))),
        ("running_max(X, [0, 0.7])", path(0)),
        ("running_min(X, 3)", min(path(1 / 3), path(2 / 3), path(1))),
        ("average(X/X(3*0.1), [0.3, 0.6])", (1 + path(0.6) / path(0.3)) / 2),
        ("sum(X(k/4) - X((k - 1)/4) for k in 1..4)", path(1) - path(0)),
        ("low(0.5)", min(path(0.25), path(0.5))),
        ("clock(0.5) + X", 1.5 + path(1)),
    ],
)
def test_a_dated_payoff_has_its_value_on_a_path(payoff, value):
    define = {"gain": "X - X(0) + t", "low": "running_min(X, 4)", "clock(t)": "3*t"}
    problem = simple(payoff, parameters={"days": [0.1, 0.3, 0.9]}, define=define)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.model == problem.model
    assert evaluate(copy.model.payoff, at_the_end(copy)) == pytest.approx(value)


def test_equal_dates_share_a_schedule_and_the_ends_need_none():
    problem = simple("average(X, 7) + running_min(X, [k*0.1 for k in 1..7]) + X(0) + X(7*0.1)", horizon=0.7)
    (dates,) = problem.schedules
    assert (len(dates), dates[-1], len(problem.model.path_states), len(problem.model.events)) == (
        7,
        0.7,
        3,
        2,
    )


@pytest.mark.parametrize("centres", [0.0, 3.0])
def test_outputs_are_ordered_and_match_numpy(centres):
    payoff = {"put": "max(3 - X, 0)", "call[i]": "max(X - K[i], 0) for i in 1..2"}
    statistics = {"spread": "std(X)", "m[k]": "mean(X^k) for k in 1..2", "c": "cov(X, X^2)/var(X)"}
    problem = simple(payoff, statistics=statistics | {"ratio": "K[1]*put/call[2]"}, parameters={"K": [2, 4]})
    x = np.array([1.0, 2.5, 4.5, 7.0])
    put, first, second = (np.maximum(gain, 0).mean() for gain in (3 - x, x - 2, x - 4))
    expected = {"put": put, "call[1]": first, "call[2]": second, "spread": x.std(), "m[1]": x.mean()}
    expected |= {
        "m[2]": (x**2).mean(),
        "c": np.cov(x, x**2, ddof=0)[0, 1] / x.var(),
        "ratio": 2 * put / second,
    }
    found = outputs_of(problem, x, centres)
    assert list(found) == list(expected)
    assert found == pytest.approx(expected)
    # The means of X and X² are those that the covariances need.
    assert [each.is_payoff for each in problem.model.expectations] == [True] * 3 + [False] * 4


def test_a_centre_near_the_mean_keeps_a_small_variance():
    problem = simple(None, statistics={"v": "var(X)"})
    assert outputs_of(problem, [1e9 - 1, 1e9 + 1], centres=1e9) == {"v": 1}


def test_a_source_alone_is_a_payoff_of_zero():
    model = simple(None, source="X", statistics={"m": "mean(X)"}).model
    assert ([output.name for output in model.outputs], model.payoff) == (["value", "m"], 0)


def test_the_names_of_a_config_win():
    parameters = {"or": 2, "not": 3, "and": 5, "mean": 7, "exp": 11}
    payoff = {"mean": "or*X + not - and", "pi": "exp(0)*exp"}
    problem = simple(payoff, parameters=parameters, define={"var": "X^2"}, statistics={"a": "mean + pi"})
    assert outputs_of(problem, [1.0]) == {"mean": 0, "pi": 11, "a": 7 + math.pi}
    assert ["is the constant" in warning for warning in problem.warnings] == [True, True]
    problem = simple(None, parameters=parameters, define={"var": "X^2"}, statistics={"a": "mean(var(0.5))"})
    assert outputs_of(problem, [1.0, 3.0]) == {"a": 5}


@pytest.mark.parametrize(
    "text",
    ["X > 1 and X < 3", "X < 1 or X > 3 or X == 2", "not X > 1 or X > 2 and not (X >= 4)", "not not X > 1"],
)
def test_logic_is_pythons(text):
    for x in (0.0, 1.0, 2.0, 2.5, 4.0):
        assert outputs_of(simple(text), [x]) == {"value": eval(text, {"X": x})}


@pytest.mark.parametrize(
    "equation",
    [
        "delta*dv = -v dt + delta*dW",
        "dv*delta = -v dt + delta*dW",
        "2*delta*dv/2 = -v dt + delta*dW",
        "dv(t) = -drag(t)*v(t) dt + dW(t)",
    ],
)
def test_spellings_of_one_equation(equation):
    keys = {"parameters": {"delta": 4}, "define": {"drag(t)": "1/delta"}}
    plain = sde("dv = -v/delta dt + dW", {"v": 1}, "v", **keys)
    model = sde(equation, {"v(0)": 1}, "v", **keys).model
    assert model.states == plain.model.states
    for ours, theirs in zip(model.coefficients, plain.model.coefficients, strict=True):
        assert evaluate(ours, plain.start) == evaluate(theirs, plain.start)


LISTS = """\
parameters:
  n: 3
  w: [2^-k for k in 1..n]
  days: [w[n + 1 - k] for k in 1..n]
sde:
  equations: dX[i](t) = s*dW[i](t) for i in 1..n
  initial: {X: [max(k, 2) for k in 1..n]}
  horizon: 1
  nonnegative: [X[i] for i in 2..n]
  correlation: [[0.5^abs(i - j) for j in 1..n] for i in 1..n]
payoff: X[2](days[1])
exercise: [0.2, k/2 for k in 1..2]
sweep: {s: [k/n for k in 1..2]}
epsilon: [2^-k for k in 2..3]
"""


@pytest.mark.parametrize("quoted", [False, True])
def test_a_list_with_a_for_stands_wherever_a_list_may(tmp_path, quoted):
    text = LISTS.replace("[2^-k for k in 2..3]", "'[2^-k for k in 2..3]'") if quoted else LISTS
    cells = load_study(written(tmp_path, text)).cells
    assert [(cell.sweep["s"], cell.epsilon) for cell in cells] == [
        (s, epsilon) for s in (1 / 3, 2 / 3) for epsilon in (0.25, 0.125)
    ]
    problem = cells[0].problem
    assert problem.model.nonnegative == problem.model.states[1:]
    assert (problem.initial, problem.exercise, problem.schedules) == ((2, 2, 3), (0.2, 0.5, 1), ((0.125,),))
    assert [evaluate(entry, problem.start) for entry in problem.model.correlation[0]] == [1, 0.5, 0.25]


def test_a_basis_may_be_a_list_with_a_for():
    def functions(listed):
        options = {"steps": 2, "paths": 100, "training_paths": 100, "scheme": "weak_euler"}
        basis = {"kind": "custom", "functions": listed}
        config = brownian(payoff="X(0.5)*X", basis=basis, estimators={"trcv": options})
        (cell,) = load_study(config).cells
        return cell.estimator.basis.candidates(cell.problem)

    assert functions(["X(0.5)", "X^k for k in 0..2"]) == functions(["X(0.5)", 1, "X", "X^2"])


def test_a_parameter_t_that_is_not_the_horizon_is_the_users_own():
    config = brownian(parameters={"T": 2}, payoff="T*t")
    study, cell = load_study(config), load_request(config, 0.1)
    assert (cell.problem.horizon, outputs_of(cell.problem, [0.0])) == (1, {"value": 2})
    for warnings in (study.warnings, cell.warnings):
        assert any("T = 2 differs from the horizon" in warning for warning in warnings)
    assert not load_study(brownian(parameters={"T": 1})).warnings


def test_references_by_output():
    config = brownian(payoff={"a": "X", "paths[i]": "X^2 for i in 1..2"})
    for given, first in (({"paths[2]": 1, "a": "1/2"}, 0.5), ({"paths[2]": 1}, None)):
        (cell,) = load_study(config | {"reference": given}).cells
        assert (cell.reference, cell.references["paths[2]"]) == (first, 1)
    (cell,) = load_study(config | {"reference": {"method": "smc", "steps": 1, "paths": 10}}).cells
    assert (cell.reference.estimator.paths, cell.references) == (10, {})


def test_check_shows_the_outputs():
    lines = load_study(brownian(payoff={"a": "X(0.5)"}, statistics={"b": "mean(X)/a"})).equations
    assert {"payoff a = X(0.5)", "statistic b = mean(X)/a"} <= set(lines)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("payoff: X(1.5)", "outside [0, T]"),
        ("payoff: average(X, [-0.1, 1])", "outside [0, T]"),
        ("payoff: average(X, [0.5, 0.5 + 1e-10])", "listed twice"),
        ("payoff: average(X, [k for k in 1..0])", "from 1 to the limit"),
        ("payoff: X(t - 1)", "delay"),
        ("payoff: X(X)", "only t or a fixed date"),
        ("payoff: t(1 - 0.5)", "t*(…)"),
        ("payoff: integral(X(0.5))", "not known until t = 0.5"),
        ("payoff: running_max(X - X(T))", "not known until t = 1"),
        ("payoff: average(X(0.5), 4)", "not known until t = 0.5"),
        ("payoff: integral(running_min(X, 2))", "not known until t = 0.5"),
        ("exercise: 4\npayoff: X(0.5)", "exercised from t = 0.25"),
        ("payoff: X\ndiscount: X(0.5)", "only outputs and events can use"),
        ("payoff: X == 1 or 2", "acts on comparisons"),
        ("payoff: X and X > 0", "acts on comparisons"),
        ("payoff: var(X)", "under `statistics`"),
        ("payoff: {a: X}\nstatistics: {a: mean(X)}", "two outputs are named 'a'"),
        ("payoff:\n  a[i]: X for i in 1..2\n  a[2]: X", "two outputs are named 'a[2]'"),
        ("payoff:\n  a: X^i for i in 1..2", "several outputs of one name"),
        ("payoff:\n  =a: X", "cannot be the name of an output"),
        ("payoff:\n  a[i]: X for i in 1..1001", "limit of 1,000 outputs"),
        ("exercise: 4\npayoff:\n  a: X\n  b: X", "takes one payoff"),
        ("exercise: 4\npayoff: X\nstatistics: {a: mean(X)}", "takes one payoff"),
        ("statistics: {a: X}", "inside mean"),
        ("statistics: {a: 2}", "nothing to estimate"),
        ("statistics: {a: mean(mean(X))}", "another moment"),
        ("payoff: {a: X}\nstatistics: {b: std(a)}", "an output"),
        ("payoff: {a: X}\nreference: {a: 1, b: 2}", "no output is named 'b'"),
    ],
)
def test_bad_input_names_its_line(tmp_path, lines, words):
    text = f"sde: {{equations: dX = dW, initial: {{X: 0}}, horizon: 1}}\nepsilon: 0.1\n{lines}\n"
    message = refusal(written(tmp_path, text))
    assert words in message
    assert f"study.yaml:{text.count(chr(10))}:" in message
