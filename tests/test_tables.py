import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from known_answers import assert_promise_kept, outcomes
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.stats import norm
from support import chain_of, sde

import vrcli
from vrcli.adjoint.differentiation import vector_jacobian_product
from vrcli.config.request import load_request
from vrcli.errors import ConfigError
from vrcli.kernels import compile_kernel
from vrcli.kernels.lookup import packed
from vrcli.problem import TIME
from vrcli.problem.describe import describe
from vrcli.schemes import SCHEMES
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import discretise
from vrcli.symbolic.algebra import derivative, evaluate
from vrcli.symbolic.pointwise import Point
from vrcli.symbolic.tables import Table

X, Y = sp.symbols("X Y")
KINDS = ("step", "linear", "cubic")
CURVE = {"points": [0.25, 0.5, 2], "values": [1, 3, 2]}


def config(tables, equations=("dX = dW", "dY = dW2"), **keys):
    initial = {equation[1]: 1 for equation in equations}
    sde = {"equations": list(equations), "initial": initial, "horizon": 1}
    return {"sde": sde, "tables": tables, "payoff": "X", **keys}


def problem_of(*args, **keys):
    return load_request(config(*args, **keys), 0.1).problem


def interpolated(kind, points, values, x):
    order = np.argsort(points)
    points, values, x = points[order], values[order], np.clip(x, points.min(), points.max())
    if kind == "step" or len(points) == 1:
        return values[np.sum(points <= x) - 1]
    return (
        np.interp(x, points, values)
        if kind == "linear"
        else CubicSpline(points, values, bc_type="natural")(x)[()]
    )


def compiled(problem, expr, x, y, t=0.0):
    kernel = compile_kernel((expr,), ((X, Y),), (problem.model.parameters, (TIME,)))
    return kernel(np.array([x, y]), packed(problem.values), np.array([t]))[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size, is_even", [(1, False), (2, True), (6, False), (37, False), (37, True)])
def test_a_curve_is_interpolated_and_flat_beyond_its_ends(kind, size, is_even):
    rng = np.random.default_rng(size)
    points = np.linspace(3, -2, size) if is_even else rng.uniform(-2, 3, size)
    values, x = rng.normal(size=size), np.r_[rng.uniform(-3, 4, 200), points, -np.inf, np.inf]
    problem = problem_of({"f": {"points": points, "values": values, "interpolation": kind}})
    expr, expected = (
        problem.scope.expression("f(X)"),
        [interpolated(kind, points, values, each) for each in x],
    )
    assert compiled(problem, expr, x, x) == pytest.approx(expected, abs=1e-9)
    assert Point({**problem.start, X: x})(expr) + np.zeros(len(x)) == pytest.approx(expected, abs=1e-9)
    assert evaluate(expr, {**problem.start, X: x[0]}) == pytest.approx(expected[0], abs=1e-9)
    assert np.isnan(compiled(problem, expr, [np.nan], [0.0])).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(4, 5), (11, 13)])
def test_a_surface_is_interpolated_along_each_argument(kind, shape):
    rng = np.random.default_rng(1)
    points, values = [rng.uniform(0, 1, size) for size in shape], rng.normal(size=shape)
    problem = problem_of({"f": {"points": points, "values": values, "interpolation": kind}})
    x, y = rng.uniform(-0.2, 1.2, (2, 12))

    def surface(a, b):
        return interpolated(
            kind, points[0], np.array([interpolated(kind, points[1], row, b) for row in values]), a
        )

    for text, pairs in {"f(X, Y)": (x, y), "f(t, Y)": (0.4, y), "f(X, t)": (x, 0.4)}.items():
        found = compiled(problem, problem.scope.expression(text), x, y, t=0.4)
        assert found == pytest.approx([surface(a, b) for a, b in np.broadcast(*pairs)], rel=1e-8, abs=1e-9)


def test_the_cost_of_a_lookup_grows_with_the_logarithm_of_the_size():
    def cost(size):
        problem = problem_of({"f": {"points": np.arange(size) ** 2, "values": np.zeros(size)}})
        return compile_kernel((problem.scope.expression("f(X)"),), ((X,),), (problem.model.parameters,)).cost

    assert cost(4096) - cost(512) <= cost(512) - cost(64)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_derivatives_in_an_argument_and_in_an_entry_match_differences(kind):
    values = np.random.default_rng(2).normal(size=(3, 4))
    table = {"points": [[0, 1, 3], [2, 1.5, 0.5, 0]], "values": values, "interpolation": kind}
    problem = problem_of({"f": table}, parameters={"a": "f(0.7, 1.2)^2"})
    expr, table = problem.scope.expression("f(X, Y)^2"), problem.tables["f"]
    point = {**problem.start, X: 0.7, Y: 1.2}
    slope = (evaluate(expr, {**point, Y: 1.2 + 1e-6}) - evaluate(expr, {**point, Y: 1.2 - 1e-6})) / 2e-6
    assert compiled(problem, derivative(expr, Y), [0.7], [1.2]) == pytest.approx(slope)

    up, down = (problem.with_values({"f[2, 3]": values[1, 2] + h}) for h in (0.5, -0.5))
    difference = up.scope.number("a") - down.scope.number("a")
    assert up.model is problem.model and up.fingerprint == problem.fingerprint
    assert problem.slopes("f[2,3]")[sp.Symbol("a")] == pytest.approx(difference)
    (along_tangent,) = vector_jacobian_product([(1, expr)], [table.symbol])
    assert evaluate(along_tangent, {**point, table.symbol.tangent: table.unit("f[2,3]")}) == pytest.approx(
        difference
    )
    by_data = np.random.default_rng(3).normal(size=len(table.data))
    first = table.symbol.coefficients_at
    assert table.gradient(by_data)[1, 2] == pytest.approx(by_data[first:] @ table.unit("f[2,3]").data[first:])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (5, 4), (1, 6), (4000,)])
def test_the_gradient_is_the_transpose_of_interpolation_in_little_memory(kind, shape):
    random = np.random.default_rng(1)
    points = tuple(random.permutation(np.cumsum(random.uniform(0.5, 2, size))) for size in shape)
    table = Table("f", points, np.zeros(shape), kind)
    by_data, first = random.normal(size=(len(table.data), 2)), table.symbol.coefficients_at
    tracemalloc.start()
    gradient = table.gradient(by_data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 << 20
    for change in random.normal(size=(3, *shape)):
        expected = replace(table, values=change).data[first:] @ by_data[first:]
        assert np.tensordot(gradient, change, len(shape)) == pytest.approx(expected, rel=1e-7)


def test_a_changed_entry_reuses_the_kernel_and_a_chain_pickles_with_its_data():
    problem = problem_of({"f": CURVE}, ["dX = f(X) dt + dW"])
    chain = Chain.uniform(problem, discretise(problem.model, SCHEMES["euler"]), 1)
    moved, noise = chain.at(problem.with_values({"f[3]": 6})), [np.zeros((1, 1, 32))]
    assert moved.step_kernel is chain.step_kernel and moved.problem.fingerprint != problem.fingerprint
    assert moved(noise)[0, 0] == pickle.loads(pickle.dumps(moved))(noise)[0, 0] == pytest.approx(5)


@pytest.mark.parametrize(
    "argument, times",
    [
        ("t", [0.25, 0.5]),
        ("1 - t", [0.5, 0.75]),
        ("t^2", [0.5, 0.5**0.5]),
        ("t % 0.6", [0.25, 0.5, 0.6, 0.85]),
    ],
)
def test_points_in_time_are_switching_times(argument, times):
    timeline = problem_of({"f": CURVE}, [f"dX = f({argument}) dW"]).timeline
    assert timeline.switching_times == pytest.approx(times) and not timeline.warnings


@pytest.mark.parametrize("kind, argument, order", [("step", "X", 0.5), ("linear", "X", 1), ("step", "t", 2)])
def test_a_table_of_a_state_lowers_the_weak_order(kind, argument, order):
    problem = problem_of({"f": CURVE | {"interpolation": kind}}, [f"dX = f({argument}) dt + X dW"])
    assert discretise(problem.model, SCHEMES["weak_taylor2"]).weak_order == order


def test_an_exact_scheme_stays_exact_with_curves_in_the_discount_the_source_and_an_integral():
    tables = {
        "r": {"points": [0, 0.25, 0.6], "values": [0.02, 0.3, 0.1], "interpolation": "step"},
        "vol": {"points": [0.1, 0.8], "values": [0.3, 0.2]},
    }
    keys = {"discount": "r(t)", "source": "sin(9*t)", "payoff": "max(X - 1, 0) + integral(vol(t)^2)"}
    given = config(tables, ["dX = r(t)*X dt + vol(t)*X dW"], **keys)

    def discount(t):
        return np.exp(-np.interp(t, [0, 0.25, 0.6, 1], [0, 0.005, 0.11, 0.15]))

    variance = quad(lambda t: np.interp(t, [0.1, 0.8], [0.3, 0.2]) ** 2, 0, 1, points=[0.1, 0.8])[0]
    d = (0.15 + variance / 2) / variance**0.5
    exact = norm.cdf(d) + discount(1) * (variance - norm.cdf(d - variance**0.5))
    exact += quad(lambda t: discount(t) * np.sin(9 * t), 0, 1, points=[0.25, 0.6])[0]
    assert discretise(load_request(given, 0.1).problem.model, SCHEMES["exact"]).is_exact
    answer = vrcli.estimate(given, epsilon=1e-5, workers=1)
    assert abs(answer.estimate - exact) < 4 * answer.stderr + 1e-8


def test_tables_and_parameters_use_each_other_and_a_date_is_not_a_lookup():
    tables = {"r": {"points": "[k/2 for k in 0..2]", "values": ["low", "2*low", "4*low"]}}
    problem = problem_of(tables, parameters={"a": "r(0.75)", "low": 0.5}, payoff="X(0.5) + r(0.5)*r(X)")
    assert problem.scope.number("a") == 1.5 and problem.dates == (0.5,)
    lines = describe(problem)
    assert "payoff = X(0.5) + r(1/2)*r(X)" in lines
    assert "table r: linear on 3 points in [0, 1], with values from 0.5 to 2" in lines


@pytest.mark.parametrize(
    "tables, payoff, message",
    [
        ({"f": {"points": [0, 1, 0], "values": [1, 2, 3]}}, "X", "f.points.3: the point 0 is repeated"),
        ({"f": {"points": [0, 1], "values": [1]}}, "X", "1 values for 2 points"),
        ({"f": {"points": [[0, 1], [0, 1]], "values": [[1, 2], [1]]}}, "X", "f.values.2: 1 values for 2"),
        ({"f": {"points": [0, 1]}}, "X", "`values` is missing"),
        ({"f": {"points": [0, 1e-300], "values": [0, 1e300]}}, "X", "overflow"),
        ({"f": {"points": [range(300), range(300)], "values": [[1]]}}, "X", "limit of 50,000 values"),
        ({"f": CURVE | {"interpolation": "cubik"}}, "X", "Did you mean 'cubic'"),
        ({"f": CURVE}, "f", "'f' is a table"),
        ({"f": CURVE}, "f(t, X)", "takes one argument, not 2"),
        ({"exp": CURVE}, "X", "built-in function"),
        ({"X": CURVE}, "X", "already"),
    ],
)
def test_a_bad_table_is_refused(tables, payoff, message):
    with pytest.raises(ConfigError, match=message):
        problem_of(tables, payoff=payoff)


def test_the_cases_meet_their_epsilon():
    assert_promise_kept(outcomes("events/surface", 6, loosened=2))
    # Nothing is left to sample, so the interval is narrower than the reference's last digit.
    assert abs(outcomes("events/curves", 1)[0].error) < 1e-3


def test_the_runge_kutta_step_has_order_two():
    # X = sinh(W + t/2) has the mean e^(1/2)·sinh(1/2) at time 1.
    problem = sde(["dX = (X + sqrt(1 + X^2))/2 dt + sqrt(1 + X^2) dW"], {"X": 0}, "X")
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    errors = []
    for steps in (3, 6):
        picks = np.indices([len(nodes)] * steps).reshape(steps, -1)
        (values,) = chain_of(problem, "runge_kutta", steps)([nodes[picks][:, None]])
        errors.append(values @ (weights / weights.sum())[picks].prod(axis=0) - np.exp(0.5) * np.sinh(0.5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)
