"""`vrcli.load`, and plans: right at other values, smooth in them, and honest about their errors."""

import math
import re
import subprocess
import sys
import warnings
from statistics import NormalDist

import numpy as np
import pytest
from support import ROOT

import vrcli
from vrcli.adaptation import pilots
from vrcli.errors import RunError
from vrcli.kernels import native
from vrcli.symbolic.reader import Reader

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PHI = NormalDist().cdf


def config(equations, initial, payoff, parameters, horizon=1, **keys):
    inner = {key: keys.pop(key) for key in ("correlation",) if key in keys}
    sde = {"equations": equations, "initial": initial, "horizon": horizon, **inner}
    return {"parameters": parameters, "sde": sde, "payoff": payoff, **keys}


CALL = config(
    "dS = r*S dt + sigma*S dW", {"S": 100}, "max(S - K, 0)", {"r": 0, "sigma": 0.2, "K": 100}, discount="r"
)
DECAY = config("dX = -k*X dt + sqrt(1 + X^2)/2 dW", {"X": 1}, "X", {"k": 0})


def call_price(S=100, K=100, r=0.0, sigma=0.2, T=1):
    d = (math.log(S / K) + r * T) / (sigma * T**0.5) + sigma * T**0.5 / 2
    return S * PHI(d) - K * math.exp(-r * T) * PHI(d - sigma * T**0.5)


def planned(source, epsilon, **options):
    return vrcli.load(source).plan(epsilon, workers=1, quiet=True, **options)


def is_near(answer, value):
    return abs(answer.estimate - value) <= 4 * answer.stderr + 2 * answer.bias + 1e-12


@pytest.fixture(scope="module")
def call_plan():
    return planned(CALL, 0.01)


def test_a_model_answers_as_estimate_does_and_reads_its_file_once(tmp_path):
    file = tmp_path / "call.yaml"
    file.write_text(repr(CALL))
    expected = vrcli.estimate(file, 0.01, set={"parameters.K": 110}, workers=1, quiet=True)
    model = vrcli.load(file, set={"parameters.K": 110})
    file.unlink()
    assert model.estimate(0.01, workers=1, quiet=True).outputs == expected.outputs
    assert is_near(expected, call_price(K=110))


def test_load_finds_bad_input_at_once():
    with pytest.raises(vrcli.ConfigError, match="unknown name 'strike'"):
        vrcli.load(CALL | {"payoff": "max(S - strike, 0)"})


@pytest.mark.parametrize(
    "values", [{}, {"r": 0.05}, {"r": -0.02, "sigma": 0.22}, {"S": 95, "K": 97}, {"T": 0.5}]
)
def test_a_plan_is_right_at_other_values(call_plan, values):
    assert is_near(call_plan.run(values), call_price(**values))


def test_a_run_neither_parses_nor_compiles_nor_runs_pilots(monkeypatch):
    plan = planned(DECAY, 0.003)
    for owner, name in ((Reader, "read"), (native, "load"), (pilots, "Chain")):
        monkeypatch.setattr(owner, name, None)
    first, second = plan.run({"k": 0.1}), plan.run({"k": 0.1})
    assert first.outputs == second.outputs and is_near(first, math.exp(-0.1))


def test_differences_and_the_planned_gradient_agree_with_the_greeks(call_plan):
    vega = (call_price(sigma=0.2201) - call_price(sigma=0.2199)) / 2e-4
    up, middle = (call_plan.run({"sigma": sigma}).estimate for sigma in (0.22 + 1e-8, 0.22))
    assert (up - middle) / 1e-8 == pytest.approx(vega, rel=0.01)
    assert is_near(planned(CALL, 0.01, wrt=["sigma"]).run({"sigma": 0.22}).gradient["sigma"], vega)


def test_a_correlation_crosses_zero():
    plan = planned(
        config(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "X*Y", {"rho": 0}, correlation="rho"), 0.02
    )
    assert all(is_near(plan.run({"rho": rho}), rho) for rho in (-0.4, 0, 0.4))


def test_an_exponent_leaves_one():
    source = config("dX = -X^p dt", {"X": 1}, "X", {"p": 1})
    plan = planned(source, 0.003)
    assert all(is_near(plan.run({"p": p}), p ** (1 / (1 - p))) for p in (0.95, 1.05))
    with pytest.raises(vrcli.ConfigError, match="exponent"):
        planned(source, 0.003, vary=["X"]).run({"p": 1.05})


def test_one_plan_holds_on_both_sides_of_a_noise_exponent_of_one():
    """To first order in p − 1, a call at the money keeps the price of Black and Scholes."""
    plan = planned(config("dS = 0.2*S^p dW", {"S": 1}, "max(S - 1, 0)", {"p": 1}), 0.0005)
    assert all(is_near(plan.run({"p": p}), call_price() / 100) for p in (0.9, 1, 1.1))
    below, at_one, above = (plan.run({"p": p}).estimate for p in (0.99, 1, 1.01))
    assert abs(below - 2 * at_one + above) < 1e-6


def test_an_answer_is_kept_if_no_second_plan_can_check_it(monkeypatch):
    def fail(*_):
        raise RunError("no grid is fine enough")

    plan = planned(DECAY | {"parameters": {"k": 0.1}}, 0.05)
    monkeypatch.setattr(type(plan), "_second_answer", fail)
    with pytest.warns(RuntimeWarning, match="no second plan"):
        assert is_near(plan.run({"k": 0.01}), math.exp(-0.01))


def test_a_second_plan_takes_over_where_the_scheme_does_not_hold():
    source = config("dv = (0.5 - v) dt + xi*sqrt(v) dW", {"v": 0.5}, "exp(-v)", {"xi": 1})
    plan = planned(source, 0.003)

    def laplace(xi):
        spread = 1 + xi**2 * (1 - 1 / math.e) / 2
        return spread ** (-1 / xi**2) * math.exp(-0.5 / math.e / spread)

    before = plan.run()
    with pytest.warns(RuntimeWarning, match="second plan"):
        beyond, nearby = plan.run({"xi": 2}), plan.run({"xi": 2.0001})
    assert is_near(beyond, laplace(2)) and "noise of v outweighs" in beyond.warnings[0]
    assert abs(nearby.estimate - beyond.estimate) < 1e-4
    assert plan.run().outputs == before.outputs and is_near(before, laplace(1))


HESTON = config(
    ["dS = r*S dt + sqrt(v)*S dW1", "dv = kappa*(0.04 - v) dt + xi*sqrt(v) dW2"],
    {"S": 100, "v": 0.04},
    "max(S - 100, 0)",
    {"r": 0.03, "kappa": 1, "xi": 0.3, "rho": -0.3},
    correlation="rho",
    discount="r",
)
WILD, CALM = {"xi": 1.2, "kappa": 0.5, "T": 15, "rho": 0}, {"kappa": 20, "xi": 0.1}
CALM_PRICE = 9.4138  # by Lewis's Fourier integral


def test_an_answer_does_not_depend_on_earlier_runs(monkeypatch):
    warnings.filterwarnings("ignore", "the plan")
    calls = [WILD, CALM, {"xi": 0.5}, {"xi": 0.51}, {}]
    first, second = planned(HESTON, 0.1), planned(HESTON, 0.1)
    forward = [first.run(values) for values in calls]
    monkeypatch.setattr("vrcli.interface.plan._MOST_SECOND_PLANS", 1)
    repr(second)
    backward = [second.run(dict(reversed(values.items()))) for values in reversed(calls)]
    for one, other in zip(forward, reversed(backward), strict=True):
        assert (one.outputs, one.settings, one.warnings) == (other.outputs, other.settings, other.warnings)
    assert is_near(forward[1], CALM_PRICE) and forward[1].outputs["value"].rmse < 0.1


def test_controls_that_were_fitted_far_away_are_fitted_again():
    moved = {f"parameters.{name}": WILD[name] for name in ("xi", "kappa", "rho")} | {"sde.horizon": 15}
    plan = vrcli.load(HESTON, set=moved).plan(0.1, workers=1, quiet=True)
    with pytest.warns(RuntimeWarning, match="control variates"):
        answer = plan.run(CALM | {"T": 1, "rho": -0.3})
    assert is_near(answer, CALM_PRICE) and answer.outputs["value"].rmse < 0.1


def test_a_pulse_that_the_plans_grids_all_step_over_is_not_missed():
    """The mean is the integral of exp(−(x − 5)²) from 0 to X(1), whatever the speed of X."""
    equations, pulse = ["dX = w*(2 + tanh(X)) dt", "dY = dW"], "w*(2 + tanh(X))*Y*exp(-(X - 5)^2)"
    source = config(equations, {"X": 0, "Y": 1}, 0, {"w": 0.5}, source=pulse)
    with pytest.warns(RuntimeWarning, match="contradicts"):
        answer = planned(source, 0.01).run({"w": 200})
    assert is_near(answer, math.sqrt(math.pi))


def test_a_second_plan_takes_over_where_a_sign_behind_the_smoothing_turns():
    """By parity, the call on an average less the put is the forward, which is 0 here."""
    source = CALL | {"parameters": CALL["parameters"] | {"w": 1}, "payoff": "max(w*(average(S, 4) - K), 0)"}
    plan = planned(source, 0.01)
    call = plan.run()
    with pytest.warns(RuntimeWarning, match="smoothing"):
        put = plan.run({"w": -1})
    assert abs(call.estimate - put.estimate) < 4 * math.hypot(call.stderr, put.stderr)


def test_a_rare_event_is_followed_to_another_threshold():
    source = config(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "X^2 + Y^2 > a", {"a": 30})
    answer = planned(source, "5%", method="importance_sampling").run({"a": 31})
    assert is_near(answer, math.exp(-15.5)) and answer.stderr < 0.1 * answer.estimate


def test_a_pulse_that_moves_off_the_grid_is_not_missed():
    source = config("dX = exp(-((t - c)/0.002)^2)/0.002*X^2/4 dt", {"X": 1}, "X", {"c": 0.3})
    with pytest.warns(RuntimeWarning, match="function of time"):
        answer = planned(source, 0.003).run({"c": 0.77})
    assert is_near(answer, 1 / (1 - math.sqrt(math.pi) / 4))


def test_a_grown_standard_error_draws_a_warning(call_plan):
    with pytest.warns(RuntimeWarning, match="accuracy does not hold"):
        answer = call_plan.run({"S": 10_000, "K": 10_000})
    assert "Make a new plan" in answer.warnings[0] and is_near(answer, 100 * call_price())
    assert not planned(CALL, "0.1%").run({"S": 10_000, "K": 10_000}).warnings


@pytest.mark.parametrize("method", ["smc", "mlmc"])
def test_a_bias_that_the_pilots_could_not_see_is_measured(method):
    """Euler's scheme is exact at k = 0."""
    plan = planned(config("dX = k*X dt + 0.01 dW", {"X": 1}, "X", {"k": 0}), 0.003, method=method)
    with pytest.warns(RuntimeWarning, match="accuracy does not hold"):
        answer = plan.run({"k": 1})
    assert 0.01 < math.e - answer.estimate < 1.3 * answer.bias


def test_a_fitted_control_variate_keeps_the_mean():
    plan = planned(
        DECAY | {"estimators": {"refined_cv": {"training_paths": 1024}}}, 0.01, method="refined_cv"
    )
    assert is_near(plan.run({"k": 0.05}), math.exp(-0.05))


def test_events_jumps_draws_tables_and_lists_take_values():
    source = config(
        "dX[i] = m[i]*drift(t) dt + dW[i] for i in 1..2",
        {"X": 0},
        "X[1] + 2*X[2] + size",
        {"m": [1, 1], "rate": 1, "dose": 1, "mu": 0, "size": "normal(mu, 1)"},
        tables={"drift": {"points": [0, 0.5], "values": [1, 1], "interpolation": "step"}},
        events=[{"rate": "rate", "set": {"X[1]": "X[1] + 1"}}, {"at": 0.5, "set": {"X[2]": "X[2] + dose"}}],
    )
    plan = planned(source, 0.05)
    for values, mean in [
        ({"rate": 1.3, "dose": 2, "mu": 3}, 3 + 1.3 + 4 + 3),
        ({"rate": 0, "m": np.array([0, 2]), "X": 1}, 4 + 2 + 3),
        ({"drift[2]": 3, "m[1]": 2, "X": [1, 0]}, 8 + 3 + 1),
        ({"drift": [0, 2]}, 3 + 3),
    ]:
        assert is_near(plan.run(values), mean)


def test_an_exercise_policy_follows_the_values():
    """With two dates, the price is a quadrature over the first."""
    plan = planned(CALL | {"payoff": "max(K - S, 0)", "exercise": 2}, 0.03, wrt=["S"])
    answer = plan.run({"r": 0.05, "K": 105})
    assert answer.low < 8.365504 < answer.high < answer.low + 0.15
    assert is_near(answer.gradient["S"], -0.5024876) and answer.gradient["S"].rmse < 0.02
    assert answer.estimate <= answer.details["upper"] and "Upper bound" in repr(answer)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sigm": 0.3}, "'sigm' is neither a parameter nor a state"),
        ({"n": 5}, "'n' would alter the problem's structure"),
        ({"date": 0.3}, "decides a date"),
        ({"T": 2}, "horizon"),
        ({"sigma": "0.3"}, "'sigma' takes a number"),
        ({"sigma": [0.1, 0.2]}, "'sigma' takes a number"),
        ({"sigma": math.nan}, "not a finite"),
        ({"w": [1, 2, 3]}, "'w' takes 2 numbers"),
        ([0.3], "mapping"),
    ],
)
def test_bad_values_are_refused(values, message):
    parameters = {"sigma": 0.2, "n": 4, "date": 0.5, "w": [1, 2]}
    plan = planned(config("dS = sigma dW", {"S": 0}, "w[1]*average(S, n) + w[2]*S(date)", parameters), 0.1)
    with pytest.raises(vrcli.ConfigError, match=message):
        plan.run(values)


def test_a_method_without_a_plan_is_refused_by_name():
    with pytest.raises(vrcli.ConfigError, match=r"longstaff_schwartz .* has no plan"):
        planned(CALL | {"exercise": 2}, 0.1, method="longstaff_schwartz")


def test_answers_models_and_plans_print(call_plan):
    answer = call_plan.run()
    assert re.search(r"Estimate +7\.9\d+ ± 0\.0", repr(answer)) and "±" in repr(answer.outputs["value"])
    assert "dS = r*S * dt" in repr(vrcli.load(CALL)) and "RMSE of 0.01" in repr(call_plan)
    marked = vrcli.Estimate(1.0, 0.1, 1.0, warnings=("<b>\x1b[2J",))
    assert "&lt;b&gt;" in marked._repr_html_() and "\x1b" not in repr(marked) + marked._repr_html_()


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, vrcli; print(*{'numpy', 'sympy', 'pydantic', 'yaml', 'rich'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split() == []


def examples():
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text("utf-8"), re.S)


def test_the_manuals_first_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vrcli.execution.opening.usable_cores", lambda: 1)
    exec(examples()[0].replace('"name": "call",', '"name": "call", "repetitions": 1,'), names := {})
    assert is_near(names["answer"], call_price(K=110, r=0.05)) and len(names["report"].rows) == 2


def test_the_manual_fits_heston_to_its_quotes(monkeypatch):
    monkeypatch.setattr("vrcli.execution.opening.usable_cores", lambda: 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        exec(examples()[1], names := {})
    assert names["fit"].x == pytest.approx([0.04, 2, 0.05, 0.4, -0.6], rel=0.08)
    assert abs(names["fit"].fun).max() < 0.02
