"""Least squares and the piecewise basis, against NumPy's own fits."""

import numpy as np
import pytest
from enumeration import moments
from pydantic import ValidationError
from support import chain_of, sde, shipped, solve, within
from test_control_variates import design_of, fitted

from vrcli.errors import ConfigError, RunError
from vrcli.regression.basis import Basis
from vrcli.regression.least_squares import NormalEquations, gram, orthonormaliser
from vrcli.regression.noise_terms import count_outcomes, noise_terms, outcome_number, outcomes, term_orders
from vrcli.simulation.named_kernel import NamedKernel

PLANE = sde(["dX = dW1", "dY = dW2"], {"X": 0, "Y": 0}, "abs(X) + Y")


def test_least_squares_by_tiles_with_null_and_badly_scaled_functions():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    features, targets = np.array([x**0, 1e9 * x, 1e-9 * x**2, 0 * x, 2 + x]), np.array([np.sin(x) + noise])
    equations = NormalEquations()
    for part in (slice(0, 640), slice(640, None)):
        equations.add(features[:, part], targets[:, part])
    expected = np.polyval(np.polyfit(x, targets[0], 2), x)
    np.testing.assert_allclose((equations.solve() @ features)[0], expected, atol=1e-9)


def test_the_ridge_is_relative_to_each_function_s_own_norm():
    x, noise = np.random.default_rng(0).normal(size=(2, 256))
    features, target = np.array([x**0, 1e3 * x, x + 1e-3 * x**2]), np.sin(x) + noise
    penalty = np.diag(np.sqrt(0.01) * np.linalg.norm(features, axis=1))
    expected = np.linalg.lstsq(np.vstack([features.T, penalty]), np.append(target, np.zeros(3)))[0]
    equations = NormalEquations()
    equations.add_augmented(np.vstack([features, target]))
    np.testing.assert_allclose(equations.solve(ridge=0.01)[0], expected)
    factor = orthonormaliser(gram(features), ridge=0.01)
    np.testing.assert_allclose(features @ target @ factor.T @ factor, expected)


def test_the_terms_are_orthonormal_over_the_outcomes_and_an_area_has_order_two():
    chain = chain_of(shipped("levy_area"), "weak_taylor2", 1)
    noise = chain.dynamics.noise
    terms, (values, probabilities) = noise_terms(noise, 2), outcomes(noise)
    variables = [y for group in noise for y in group.symbols]
    kernel = NamedKernel(chain, [outcome_number(noise), *terms], tiles={"y": variables})
    numbers, phi = np.split(kernel(y=values.T, at=0), [1])
    assert numbers[0].tolist() == list(range(count_outcomes(noise))) == list(range(3 * 3 * 2))
    np.testing.assert_allclose(phi * probabilities @ phi.T, np.eye(17), atol=1e-12)
    assert term_orders(noise, tuple(variables)) == (1, 1, 2)


def test_continuous_noise_is_not_enumerated():
    with pytest.raises(ConfigError, match="gaussian noise cannot be enumerated"):
        outcomes(chain_of(PLANE, "euler", 1).dynamics.noise)


def test_a_named_kernel_takes_its_arrays_by_name_alone():
    chain = chain_of(PLANE, "euler", 1)
    x, y = chain.dynamics.state
    kernel, ones = NamedKernel(chain, [x - y], tiles={"x": [x], "y": [y]}), np.ones((1, 32))
    assert (kernel(y=ones, x=3 * ones, at=0) == 2).all()
    with pytest.raises(TypeError):
        kernel(x=ones, z=ones, at=0)


def test_the_automatic_bases_are_nested_and_smooth_the_payoff_s_kink():
    problem = sde(["dX = dW"], {"X": 0}, "abs(X)")
    small, large = Basis().candidates(problem)
    assert large[: len(small)] == small
    sizes = {"steps": 16, "training_paths": 8192, "paths": 8192}
    polynomial = solve("refined_cv", problem, basis={"kind": "polynomial", "degree": len(small) - 1}, **sizes)
    automatic = solve("refined_cv", problem, **sizes)
    assert within(automatic, np.sqrt(2 / np.pi))
    assert automatic.variance < polynomial.variance / 2


def test_a_basis_function_outside_its_domain_fails_the_run():
    with pytest.raises(RunError, match="basis function is not finite"):
        solve("rcv", PLANE, steps=2, paths=100, basis={"kind": "custom", "functions": ["log(X)"]})


def test_each_cube_has_its_own_least_squares_and_the_outside_has_zero():
    design = design_of(chain_of(PLANE, "euler", 2), kind="piecewise", degree=1, cells=3, radius=1.5)
    states = np.random.default_rng(0).uniform(-2, 2, (2, 20_000))
    targets = np.array([np.sin(3 * states[0]) * states[1], states[0] ** 2])
    regression = design.regression(1)
    regression.add(states[:, :999], targets[:, :999])
    regression.add(states[:, 999:], targets[:, 999:])
    expected = np.zeros_like(targets)
    for corner in np.ndindex(3, 3):
        inside = (corner == np.floor(states + 1.5).T).all(axis=1)
        linear = np.column_stack([np.ones(inside.sum()), states.T[inside]])
        expected[:, inside] = (linear @ np.linalg.lstsq(linear, targets.T[inside])[0]).T
    np.testing.assert_allclose(
        design.predict(regression.solve(), states, 1), expected, atol=1e-3
    )  # 0.1 path in 1250


def test_cubes_resolve_a_kink_that_one_polynomial_cannot():
    call = sde(["dS = 0.2*S * dW"], {"S": 100}, "max(S - 100, 0)")
    sizes = {"scheme": "weak_taylor2", "steps": 8, "training_paths": 50_000, "paths": 20_000}
    one = solve("rrcv", call, basis={"kind": "polynomial", "degree": 2}, **sizes)
    many = solve("rrcv", call, basis={"kind": "piecewise", "degree": 2, "cells": 16}, **sizes)
    assert many.settings["basis_size"] == 48
    assert many.variance < one.variance / 10
    assert within(many, moments(chain_of(call, "weak_taylor2", 8))[0])


@pytest.mark.parametrize("method", ["rcv", "rrcv", "srcv"])
@pytest.mark.parametrize(("cells", "radius"), [(4, 3), (25, 3), (2000, 50), (40, None)])
def test_empty_and_thin_cubes_are_harmless(method, cells, radius):
    chain = chain_of(shipped("paper1_1d"), "weak_taylor2", 6)
    exact, plain = moments(chain)
    basis = {"kind": "piecewise", "degree": 3, "cells": cells, "radius": radius}
    for seed in range(5):
        mean, variance = moments(fitted(method, chain, seed, training_paths=1000, basis=basis))
        assert mean == pytest.approx(exact, abs=1e-9)
        assert variance < plain / 2


def test_cubes_that_miss_the_paths_give_plain_monte_carlo_and_a_warning():
    problem, sizes = sde(["dX = dW"], {"X": 100}, "X"), {"steps": 2, "paths": 1000}
    result = solve("rcv", problem, basis={"kind": "piecewise", "degree": 1, "cells": 2, "radius": 3}, **sizes)
    assert result.estimate == pytest.approx(solve("smc", problem, **sizes).estimate, rel=1e-14)
    assert "do not start inside" in result.warnings[0]


def test_the_sizes_of_a_piecewise_basis_are_expressions():
    basis = Basis(kind="piecewise", degree="1 + 1", cells="2^1.5", radius="1/2")
    assert (basis.degree, basis.cells, basis.radius) == (2, 3, 0.5)
    for options in ({"cells": 0}, {"cells": 2, "radius": 0}, {}, {"kind": "polynomial", "radius": 2}):
        with pytest.raises(ValidationError):
            Basis(**{"kind": "piecewise", "degree": 1} | options)


@pytest.mark.parametrize(
    ("method", "cells", "steps", "cause"),
    [
        ("trcv", 1e9, 2, "over 1e12 functions"),
        ("trcv", 20, 2, "19,200,000 functions"),
        ("trcv", 10, 1000, "GiB of memory"),
        ("refined_cv", 2, 2, "one set of functions"),
    ],
)
def test_a_piecewise_basis_out_of_reach_is_refused(method, cells, steps, cause):
    basis = {"kind": "piecewise", "degree": 1, "cells": cells}
    with pytest.raises(ConfigError, match=cause):
        solve(method, shipped("paper1_5d"), steps=steps, paths=100, basis=basis)
