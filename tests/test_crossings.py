"""Events in continuous time, walls and open horizons, against closed forms."""

import math

import numpy as np
import pytest
from known_answers import assert_promise_kept, outcomes
from scipy.stats import norm
from support import CONFIGS, solve, within
from typer.testing import CliRunner

import vrcli
from vrcli.cli.app import app
from vrcli.errors import ConfigError, RunError
from vrcli.kernels.streams import Stream
from vrcli.problem import ProblemSpec, build_problem
from vrcli.problem.describe import describe
from vrcli.schemes import SCHEMES
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import discretise

BROWNIAN = ["dx = dW"]


def config(equations, initial, horizon, events=(), payoff=None, reflect=(), **keys):
    sde = {"equations": equations, "initial": initial, "horizon": horizon, "reflect": list(reflect)}
    return {"sde": sde, "events": list(events), **({"payoff": payoff} if payoff else {}), **keys}


def problem(*arguments, **keys):
    return build_problem(ProblemSpec(**config(*arguments, **keys)))


def stop(when, **keys):
    return [{"when": when, "stop": True, **keys}]


def test_the_cases_keep_the_promise():
    names = ("cube_exit", "decision", "paid_at_the_hit", "spike_count", "wall", "dividends", "doses")
    assert_promise_kept([each for name in names for each in outcomes(f"events/{name}", 3, loosened=10)])


KNOWN = {
    "curved": (config(["dx = dW1", "dy = dW2"], {"x": 0, "y": 0}, "inf", stop("x^2 + y^2 >= 1"), "t"), 0.5),
    "moving": (config(BROWNIAN, {"x": 0}, 1, stop("x >= 1 + t"), "stopped"), norm.cdf(-2) + math.exp(-2) / 2),
    "heavy tail": (config(BROWNIAN, {"x": 0}, "inf", stop("x >= 1", pay=1), discount=0.5), math.exp(-1)),
    "wall and exit": (config(BROWNIAN, {"x": 0}, "inf", stop("x >= 0.5"), "t", ["x >= 0"]), 0.25),
    "two walls": (config(BROWNIAN, {"x": 0.1}, 20, payoff="x^2", reflect=["0 <= x <= 1"]), 1 / 3),
    "random start": (config(BROWNIAN, {"x": "uniform(-2, 2)"}, "inf", stop("abs(x) >= 1"), "t"), 1 / 3),
    "maximum": (config(BROWNIAN, {"x": 0}, "inf", stop("abs(x) >= 1"), "running_max(x)"), math.log(2)),
    "killed": (
        config(BROWNIAN, {"x": 0}, "inf", [{"rate": 2, "stop": True}, *stop("abs(x) >= 1", pay=1)]),
        1 / math.cosh(2),
    ),
    "many resets": (
        config(["dx = dt + 0.5 dW"], {"x": 0}, 50, [{"when": "x >= 1", "set": {"x": 0}}], "x"),
        1 / 2 - 1 / 8,
    ),
    "bounce": (
        config(
            ["dx = v dt", "dv = -10 dt"],
            {"x": 5, "v": 0},
            2.5,
            [{"when": "x <= 0 and v < 0", "set": {"v": "-0.8*v"}}],
            "x",
        ),
        8 * 1.5 - 5 * 1.5**2,
    ),
    "periodic dates": (
        config(BROWNIAN, {"x": 0}, "inf", [{"every": 0.1, "when": "uniform(0, 1) < 0.2", "stop": True}], "t"),
        0.5,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_shapes_and_combinations(name):
    keys, value = KNOWN[name]
    assert abs(solve("auto", build_problem(ProblemSpec(**keys)), 0.005).estimate - value) < 3.5 * 0.005


@pytest.mark.parametrize("method", ["smc", "mlmc"])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_an_open_horizon_takes_any_unit_of_time(method, scale):
    exit_time = problem(["dx = s*dW"], {"x": 0}, "inf", stop("abs(x) >= 1"), "t", parameters={"s": scale})
    assert solve(method, exit_time, 0.01 / scale**2).estimate * scale**2 == pytest.approx(1, abs=0.035)


def test_a_small_disc_is_found_on_a_coarse_grid():
    """The logarithm of a planar Brownian motion's radius is a martingale."""
    events = [*stop("x^2 + y^2 <= 0.04", pay=1), *stop("x^2 + y^2 >= 4")]
    result = solve("auto", problem(["dx = dW1", "dy = dW2"], {"x": 1, "y": 0}, "inf", events), 0.005)
    assert abs(result.estimate - math.log10(2)) < 3.5 * 0.005
    assert result.settings["steps"] <= 256


def test_stopped_paths_cost_nothing():
    short, long = (
        solve("smc", problem(BROWNIAN, {"x": 0}, T, stop("abs(x) >= 1"), "t"), steps=8 * T, paths=20_000)
        for T in (20, 2000)
    )
    assert within(long, 1.0)
    assert long.cost < 1.5 * short.cost


def test_later_dates_see_a_path_that_was_dropped():
    frozen = problem(["dx = 10 dt + dW"], {"x": 0}, 100, stop("x >= 1"), "average(x, 50) + x(77)")
    assert solve("smc", frozen, steps=1000, paths=256).estimate == pytest.approx(2)


def test_a_survivor_does_not_depend_on_the_other_paths():
    exit_time = problem(BROWNIAN, {"x": 0}, "inf", stop("abs(x) >= 1"), "t")
    chain = Chain.uniform(exit_time, discretise(exit_time.model, SCHEMES["euler"]), 4)
    wide, narrow = chain(chain.draw(Stream("s"), 0, 1024)), chain(chain.draw(Stream("s"), 512, 32))
    assert (narrow > exit_time.horizon).any()
    np.testing.assert_array_equal(wide[:, 512:544], narrow)


def test_a_plan_follows_an_open_horizon_to_other_values():
    answer = vrcli.load(CONFIGS / "exit_time.yaml").plan(0.005).run({"mu": 1})
    assert abs(answer.estimate - math.tanh(1)) < 4 * answer.stderr + 0.005


def test_events_fire_at_the_start_in_a_chain_and_once():
    events = [{"when": "a >= 1", "pay": 10}, {"when": "x >= 0", "set": {"a": "a + 1"}, "pay": 1}]
    chained = problem(BROWNIAN, {"x": 0, "a": 0}, 1, events, "100*a")
    assert solve("smc", chained, steps=8, paths=256).estimate == pytest.approx(111)


def test_a_jump_is_seen_with_its_overshoot():
    events = [{"rate": 1, "set": {"x": "x + exponential(0.5)"}}, *stop("x >= 1")]
    assert within(solve("smc", problem([], {"x": 0}, "inf", events, "x"), steps=1, paths=20_000), 1.5)


@pytest.mark.parametrize(
    ("equation", "horizon", "events", "message"),
    [
        ("dx = -dt + dW", "inf", stop("x >= 1"), r"sde\.horizon: .* not stopped"),
        ("dx = dt + dW", "inf", [{"at": 1, "when": "x > -2.2", "stop": True}], "not stopped"),
        ("dx = dW", 1, [{"when": "x > 0.1", "set": {"x": 0.1}}], r"events\.1\.when: .* without end"),
    ],
)
def test_what_has_no_end_is_an_error(equation, horizon, events, message):
    with pytest.raises(RunError, match=message):
        solve("auto", problem([equation], {"x": 0}, horizon, events, "x"), 0.002)


def test_such_an_error_has_its_line(tmp_path):
    path = tmp_path / "never.yaml"
    path.write_text((CONFIGS / "exit_time.yaml").read_text("utf-8").replace("abs(x)", "-x"), "utf-8")
    done = CliRunner().invoke(app, ["estimate", str(path), "--workers", "1"])
    assert done.exit_code == 1
    assert f"{path}:7: sde.horizon" in done.stderr


@pytest.mark.parametrize("start", [-1, "normal(1, 1)"])
def test_a_start_outside_a_wall_is_refused(start):
    with pytest.raises(ConfigError, match="outside its wall at 0"):
        problem(BROWNIAN, {"x": start}, 1, payoff="x", reflect=["x >= 0"])


def test_other_methods_refuse_by_name():
    with pytest.raises(ConfigError, match="refined_cv cannot take a problem with reflecting walls"):
        solve("refined_cv", problem(BROWNIAN, {"x": 0}, 1, payoff="x", reflect=["x >= 0"]), 0.1)


def test_events_and_walls_are_put_in_words():
    events = [{"at": "k for k in 1..2", "when": "not x > 1", "pay": "k"}, *stop("x >= 2 or t > 3")]
    lines = describe(problem(BROWNIAN, {"x": 0}, "inf", events, "x", ["x >= 0"]))
    assert "wall: x is reflected at 0, and stays above it" in lines
    assert "event 1: at t = 1, 2, if x <= 1, pay k (k = 1, 2)" in lines
    assert "event 2: as soon as x >= 2 or t > 3, stop" in lines


def test_one_date_does_not_repeat_with_a_period_of_its_length():
    events = [{"at": 1, "set": {"m": "m + 1"}}, {"every": 1, "set": {"n": "n + 1"}}, *stop("x >= 5.5")]
    counted = problem(["dx = dt"], {"x": 0, "m": 0, "n": 0}, "inf", events, "10*m + n")
    assert solve("auto", counted, 0.01).estimate == pytest.approx(15)


def test_new_values_cannot_move_a_random_start_through_its_wall():
    walled = problem(BROWNIAN, {"x": "a + uniform(0, 1)"}, 1, (), "x", ["x >= 0"], parameters={"a": 0.2})
    with pytest.raises(ConfigError, match="can start outside"):
        walled.with_values({"a": -0.2})
