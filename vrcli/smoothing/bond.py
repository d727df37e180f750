"""Under a short rate that is linear in square-root factors, the discount factor is a control variate.

Its mean is the price of a bond, exp(−cT + Σ (A + B·v₀)) (Cox, Ingersoll and Ross, 1985). That is the mean of
the SDE and not of the scheme, so the control also takes the discount's own bias away.
"""

import functools
from dataclasses import replace

import numpy as np

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.characteristic import Factor, affine_discount, riccati
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.paths import assuming, with_constants
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import Expr, internal

_PRICE = internal("bond_price")


def with_bond_control(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with the discount factor at T, less its mean, as one more control."""
    model = dynamics.model
    if not model.is_pure_diffusion or model.random_starts:
        raise NotSmoothable("it needs a fixed start, and no event that sets or stops")
    constant, factors = affine_discount(model)
    # With q < 0 the mean can be infinite.
    margins = [margin for each in factors for margin in (each.state, each.a, each.q)]
    if any(evaluate(margin, problem.start) < 0 for margin in margins):
        raise NotSmoothable("a factor of the rate has a negative start, inflow or weight")

    step, controls = assuming(dynamics, margins), (*dynamics.controls, dynamics.discount - _PRICE)
    price = functools.partial(_price, constant, factors)
    return with_constants(replace(dynamics, step=step, controls=controls), (_PRICE,), price)


def _price(constant: Expr, factors: tuple[Factor, ...], problem: Problem, _times: Array) -> Array:
    exponent = -evaluate(constant, problem.start) * problem.horizon
    for factor in factors:
        start, a, k, s_squared, q, _ = (evaluate(each, problem.start) for each in factor)
        if q:
            integral, slope = riccati(q, k, s_squared, problem.horizon)
            exponent += float((a * integral + start * slope).real)
    return np.exp([exponent])
