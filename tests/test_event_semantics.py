"""What events mean inside a step: who sees a `set`, < against <=, extrema, and `repeat`.

Most cases run on a few steps, where a meaning that held only in the limit would show.
"""

import math

import pytest
import yaml
from known_answers import assert_promise_kept, outcomes
from scipy.stats import norm
from support import solve, within

import vrcli
from vrcli.errors import ConfigError, RunError
from vrcli.problem import ProblemSpec, build_problem
from vrcli.problem.describe import describe

W, BALL = ["dx = dW"], ["dh = v dt", "dv = -10 dt"]
COUNT = "{rate: k, set: {N: N + 1}}"
BOUNCE = "{when: h <= 0, set: {v: -0.8*v}, repeat: true}"


def config(equations, initial, horizon, events, payoff, reflect=()):
    sde = {"equations": equations, "initial": yaml.safe_load(initial), "horizon": horizon}
    return {
        "sde": sde | {"reflect": list(reflect)},
        "events": yaml.safe_load(f"[{events}]"),
        "payoff": payoff,
    }


def problem(*arguments):
    return build_problem(ProblemSpec(**config(*arguments)))


def on_steps(steps, *arguments, paths=20_000, scheme="exact"):
    return solve("smc", problem(*arguments), steps=steps, paths=paths, scheme=scheme, bridge=True)


def test_the_cases_keep_the_promise():
    names = ("rate_after_when", "rate_after_threshold", "strict_comparison", "bouncing_ball")
    found = [each for name in names for each in outcomes(f"traps/{name}", 3)]
    assert_promise_kept(found)
    assert not any(each.warnings for each in found)


SEEN_AT_ONCE = {
    "rate after a diffusion's crossing": (
        (W, "{x: 0, k: 0, N: 0}", 1, f"{{when: x >= 1, set: {{k: 10}}}}, {COUNT}", "N + x^2"),
        10 * (4 * norm.cdf(-1) - 2 * norm.pdf(1)) + 1,
    ),
    "rate that restarts": (
        (["dk = 10 dt"], "{k: 0, N: 0}", 0.5, f"{{when: k >= 1, set: {{k: 0}}}}, {COUNT}", "N"),
        0.25,
    ),
    "chain at the start": (
        (
            [],
            "{a: 0, k: 0, N: 0}",
            1,
            f"{{when: a > 0, set: {{k: 1}}}}, {{when: t >= 0, set: {{a: 1}}}}, {COUNT}",
            "N",
        ),
        1,
    ),
    "observation": (
        ([], "{k: 0, N: 0}", 1, f"{{when: 'average(1, [0.9]) > 0', set: {{k: 10}}}}, {COUNT}", "N"),
        1,
    ),
    "volatility": (
        (["dx = k*x dW"], "{x: 1, k: 0}", 1, "{when: t >= 0.9, set: {k: 1}}", "x^2"),
        math.exp(0.1),
    ),
    "force": (
        (["dx = v dt", "dv = a dt"], "{x: 0, v: 0, a: 0}", 1, "{when: t >= 0.9, set: {a: 200}}", "x"),
        1,
    ),
    "level that jumps": (
        (["dx = dt"], "{x: 0}", 3, "{when: 'x > where(t < 1, 2, 0.5)', stop: true}", "x"),
        1,
    ),
}


@pytest.mark.parametrize("name", SEEN_AT_ONCE)
def test_one_step_sees_a_set_at_once(name):
    arguments, value = SEEN_AT_ONCE[name]
    assert within(on_steps(1, *arguments, scheme="euler" if name == "force" else "exact"), value, slack=1e-9)


# The event with <= pays 1, and the one with < pays 2.
ON_THE_BOUNDARY = {
    "noise that is off": ((["dx = k dW"], "{x: 0, k: 0}", "{at: 0.7, set: {k: 1}}"), 1),
    "noise that is on": ((W, "{x: 0}", ""), 3),
    "at the horizon": ((["dx = -0.1 dt"], "{x: 0.07}", ""), 1),
    "held there": ((["dx = k dW - 30*k dt"], "{x: 0.3, k: 1}", "{when: x <= 0, set: {k: 0}}"), 1),
    "set there": ((["dx = dt"], "{x: 1}", "{at: 0.3, set: {x: 0}}"), 1),
    "a wall": ((["dx = -30 dt + dW"], "{x: 0.1}", "", "x >= 0"), 1),
}


@pytest.mark.parametrize("name", ON_THE_BOUNDARY)
def test_touching_a_boundary_is_not_passing_it(name):
    (equations, initial, events, *walls), value = ON_THE_BOUNDARY[name]
    both = f"{{when: x < 0, pay: 2}}, {{when: x <= 0, pay: 1}}, {events}"
    assert on_steps(7, equations, initial, 0.7, both, 0, walls, paths=256).estimate == value


@pytest.mark.parametrize(
    ("equation", "events"),
    [("dU = 0.55 dt", "{rate: 0.5, set: {U: U + 1}}"), ("dU = 0.55*U dt", ""), ("dU = 0.55 dt + s dW", "")],
)
def test_the_extrema_of_what_only_rises_are_its_ends(equation, events):
    keys = config([equation], "{U: 0.1}", 10, events, "(running_min(U) != 0.1) + (running_max(U) != U)")
    rising = build_problem(ProblemSpec(**keys, parameters={"s": 0}))
    assert solve("smc", rising, steps=3, paths=256, scheme="exact", bridge=True).estimate == 0


REPEATED = {
    "seasons": (([], "{x: 0}", 3, "{when: sin(2*pi*t) > 0.5, set: {x: x + t}, repeat: true}", "x"), 3.25),
    "once": (([], "{x: 0}", 3, "{when: sin(2*pi*t) > 0.5, set: {x: x + t}, repeat: false}", "x"), 1 / 12),
    "short lapses": (
        ([], "{x: 0}", 3, "{when: sin(2*pi*t) > -0.999, set: {x: x + 1}, repeat: true}", "x"),
        4,
    ),
    "touching": (([], "{x: 0}", 3.3, "{when: cos(2*pi*t) >= 1, set: {x: x + 1}, repeat: true}", "x"), 4),
    "false for an instant": (
        (
            [],
            "{s: 1}",
            2,
            "{every: 1, set: {s: 0}}, {every: 1, set: {s: 1}}, {when: s == 1, pay: 1, repeat: true}",
            0,
        ),
        3,
    ),
    # It lands at t = 1, 2.6 and 3.88, and leaves the last time at 5.12.
    "ball": ((BALL, "{h: 5, v: 0}", 4, BOUNCE, "h"), 5.12 * 0.12 - 5 * 0.12**2),
    "round table": (
        (
            ["dx = u dt", "dy = v dt"],
            "{x: 0, y: 0.6, u: 1, v: 0}",
            20.8,
            "{when: x^2 + y^2 >= 1, set: {u: u - 2*(u*x + v*y)*x, v: v - 2*(u*x + v*y)*y}, "
            "pay: 1, repeat: true}",
            "x^2 + y^2",
        ),
        13.36,
    ),
}


@pytest.mark.parametrize("name", REPEATED)
def test_repeat_without_noise(name):
    arguments, value = REPEATED[name]
    result = on_steps(50, *arguments, paths=64)
    assert result.estimate == pytest.approx(value, abs=1e-4)
    assert not any("repeat" in warning for warning in result.warnings)


def test_a_ball_comes_to_rest_on_the_floor():
    """Its bounces end at t = 9. What is left is less than it would fall in one step."""
    result = on_steps(1200, BALL, "{h: 5, v: 0}", 12, BOUNCE, "abs(h) + abs(running_min(h))", paths=64)
    assert result.estimate < 5 * 0.01**2


def test_grids_that_agree_to_rounding_end_the_refinement():
    """The ball lands at t = 1, 2.6 and 3.88. The last bounce slows it to 5.12, which stops it there."""
    slow = "{when: h <= 0 and abs(v) < 6, stop: true}"
    result = solve("auto", problem(BALL, "{h: 5, v: 0}", "inf", f"{slow}, {BOUNCE}", "t"), 0.01)
    assert result.estimate == pytest.approx(3.88)


def test_a_diffusion_that_comes_back_from_inside_fires_again():
    """The path restarts 0.5 from the level, so it fires each time that it has gone 0.5 one way."""
    result = on_steps(32, W, "{x: 0}", 1, "{when: x >= 0.5, set: {x: x + 0.5}, pay: 1, repeat: true}", 0)
    assert within(result, 2 * sum(norm.cdf(-k / 2) for k in range(1, 20)))


def test_firing_without_end_is_an_error():
    with pytest.raises(ConfigError, match=r"events\.1\.repeat: .* without end"):
        problem(W, "{x: 0}", 1, "{when: x >= 1, pay: 1, repeat: true}", 0)
    with pytest.raises(RunError, match=r"events\.1: .* without end"):
        on_steps(4, W, "{x: 0}", 1, "{when: x >= 1, set: {x: 1}, repeat: true}", "x")
    with pytest.raises(RunError, match="without end"):
        solve("auto", problem(BALL, "{h: 5, v: 0}", 12, BOUNCE.replace("repeat", "pay: 1, repeat"), 0), 0.1)


@pytest.mark.parametrize(
    ("events", "warns"),
    [
        ("{when: sin(2*pi*t) > 0.5, pay: 1}", True),
        ("{when: x >= 1, set: {k: k + 1}}, {when: x >= 1, set: {x: 0}}", True),
        ("{when: x >= 1, pay: 1, set: {k: 1}}", False),
        ("{when: x >= 1 and t > 0.1, pay: 1, set: {k: 'max(k, 1)'}}", False),
        ("{when: x >= 1, set: {x: 0, k: k + 1}}", False),
        ("{when: t >= 1, set: {k: k + 1}}", False),
    ],
)
def test_a_run_warns_where_repeat_may_have_been_meant(events, warns):
    initial = "{x: 0, k: 0}" if "k" in events else "{x: 0}"
    result = on_steps(8, W, initial, 3, events, "x", paths=64)
    assert any("event 1 turns true again" in warning for warning in result.warnings) == warns


def test_paths_warn_of_a_ball_that_falls_through_the_floor(tmp_path):
    keys = config(BALL, "{h: 5, v: 0}", 4, "{when: h <= 0, set: {v: -0.8*v}}", "h")
    (path := tmp_path / "ball.yaml").write_text(yaml.safe_dump(keys), "utf-8")
    assert any("repeat: true" in warning for warning in vrcli.load(path).paths(2).warnings)


def test_repeat_is_part_of_the_problem():
    left_out, always, once = (
        problem(BALL, "{h: 5, v: 0}", 4, f"{{when: h <= 0, set: {{v: -v}}{key}}}", "h")
        for key in ("", ", repeat: true", ", repeat: false")
    )
    assert len({each.fingerprint for each in (left_out, always, once)}) == 3
    assert "event 1: as soon as h <= 0, set v = -v (again each time the condition turns true)" in describe(
        always
    )
    with pytest.raises(ConfigError, match="goes with `when` alone"):
        problem(W, "{x: 0}", 1, "{at: 1, when: x > 0, pay: 1, repeat: false}", 0)
