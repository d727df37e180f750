from dataclasses import replace

import numpy as np
import pytest
from manufactured import manufactured
from support import chain_of, sde, shipped

from vrcli.adjoint.differentiation import jacobian_vector_product, vector_jacobian_product
from vrcli.adjoint.gradient import PathwiseGradient
from vrcli.adjoint.recursions import adjoint_recursion
from vrcli.adjoint.sweep import BackwardSweep
from vrcli.estimators.gradient.variational import pathwise_dynamics
from vrcli.kernels import compile_kernel, filled
from vrcli.kernels.keywords import KeywordKernel
from vrcli.kernels.streams import Stream
from vrcli.problem import TIME
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import ONE, internals

BUMP = 1e-6
PROBLEMS = {
    "discount and source": (manufactured, "gaussian_taylor2", False),
    "floored root": (lambda: shipped("heston"), "euler", False),
    "dates": (lambda: sde("dS = 0.2*S * dW", {"S": 1}, "max(average(S, 4) - 1, 0)"), "exact", False),
    "bridge": (lambda: sde("dS = 0.2*S * dW", {"S": 1}, "running_max(S)^2"), "exact", True),
}


def uneven_chain(problem, scheme, bridge=False):
    chain = chain_of(problem, scheme, 12, bridge)
    return replace(chain, times=np.union1d(chain.times, problem.horizon * np.array([0.01, 0.3, 0.31, 0.99])))


def central_difference(values_at):
    return (values_at(BUMP) - values_at(-BUMP)) / (2 * BUMP)


def test_a_whole_gradient_costs_a_small_multiple_of_a_deeply_shared_expression():
    """Written out as a tree, this expression has more than 2^20 nodes."""
    inputs = internals("x", 20)
    expr = ONE
    for x in inputs:
        expr = fn.sin(x + expr * fn.cos(expr))
    gradient = vector_jacobian_product([(ONE, expr)], inputs)
    assert compile_kernel(gradient, (inputs,)).cost < 3 * compile_kernel((expr,), (inputs,)).cost
    point = {x: 0.05 * k - 0.4 for k, x in enumerate(inputs)}
    for x, derivative in zip(inputs[-6:], gradient[-6:], strict=True):
        difference = central_difference(lambda bump, x=x: evaluate(expr, point | {x: point[x] + bump}))
        (forward,) = jacobian_vector_product([expr], {x: ONE})
        assert evaluate(derivative, point) == pytest.approx(difference, abs=1e-8)
        assert evaluate(forward, point) == pytest.approx(difference, abs=1e-8)


@pytest.mark.parametrize(("x", "slope"), [(-4.0, -8.0), (4.0, 0.25 * np.cos(2))])
def test_a_branch_that_is_not_taken_may_be_undefined(x, slope):
    (symbol,) = inputs = internals("x", 1)
    expr = fn.where(fn.less(symbol, ONE), symbol**2, fn.sin(fn.sqrt(symbol)))
    kernel = compile_kernel(vector_jacobian_product([(ONE, expr)], inputs), (inputs,))
    assert kernel(filled([x], 16))[0, 0] == pytest.approx(slope)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_paths_gradient_is_its_difference_quotient_and_its_forward_variation(name):
    build, scheme, bridge = PROBLEMS[name]
    problem = build()
    chain, states = uneven_chain(problem, scheme, bridge), problem.model.states
    noise = chain.draw(Stream("adjoint"), 0, 64)
    gradient = PathwiseGradient(chain, states)(noise)
    for x, unit, row in zip(states, np.eye(len(states)), gradient, strict=True):

        def bumped(bump, unit=unit):
            return chain.at(replace(problem, initial=tuple(problem.initial + bump * unit)))(noise)[0]

        forward = replace(chain, dynamics=pathwise_dynamics(chain.dynamics, x))
        assert row.any()
        np.testing.assert_allclose(row, central_difference(bumped), rtol=1e-3, atol=1e-6)
        np.testing.assert_allclose(row, forward(noise)[0], rtol=1e-9, atol=1e-12)


def test_parameters_and_columns_of_the_table_accumulate_along_each_path():
    def build(a=0.7, b=0.4, shift=0.0):
        equation = "dX = (sin(t + shift) - a*X) * dt + b*cos(X) * dW"
        return sde(equation, {"X": 1}, "a*X^2", parameters={"a": a, "b": b, "shift": shift})

    chain = uneven_chain(build(), "euler")
    noise = chain.draw(Stream("adjoint"), 0, 64)
    a, b = map(chain.problem.scope.expression, "ab")
    gradient = PathwiseGradient(chain, (a, b, TIME))(noise)
    for row, (name, value) in zip(gradient, {"a": 0.7, "b": 0.4, "shift": 0.0}.items(), strict=True):

        def bumped(bump, name=name, value=value):
            return uneven_chain(build(**{name: value + bump}), "euler")(noise)[0]

        np.testing.assert_allclose(row, central_difference(bumped), atol=1e-7)


@pytest.mark.parametrize("records_adjoints", [False, True])
def test_checkpoints_do_not_change_the_adjoints(records_adjoints):
    chain = uneven_chain(manufactured(), "euler")
    recursion = adjoint_recursion(chain.dynamics, chain.dynamics.value, chain.problem.model.states)
    noise = chain.draw(Stream("adjoint"), 0, 32)
    (whole,) = BackwardSweep(chain, recursion, records_adjoints=True)(noise, chain.steps)
    parts = list(BackwardSweep(chain, recursion, records_adjoints)(noise, 3))
    assert [part.steps.start for part in parts] == [15, 12, 9, 6, 3, 0]
    for part in parts:
        np.testing.assert_array_equal(part.adjoints[0], whole.adjoints[part.steps.start])


def test_a_path_without_a_value_has_no_gradient():
    chain = chain_of(sde("dX = dW", {"X": 0.1}, "log(X)"), "euler", 2)
    noise = chain.draw(Stream("adjoint"), 0, 64)
    is_broken = np.isnan(chain(noise))
    assert is_broken.any()
    np.testing.assert_array_equal(
        np.isnan(PathwiseGradient(chain, chain.problem.model.states)(noise)), is_broken
    )


def test_a_keyword_kernel_matches_its_arrays_by_name():
    kernel = KeywordKernel.traced(lambda a, b: [a[0] - b[0]], rows={"a": 1, "b": 1}, scalars={})
    assert kernel(b=filled([1.0], 16), a=filled([3.0], 16))[0, 0] == 2
    with pytest.raises(TypeError, match="expected"):
        kernel(a=filled([3.0], 16), c=filled([1.0], 16))
