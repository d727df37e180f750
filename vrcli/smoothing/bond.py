"""Under a short rate that is linear in square-root factors, the discount factor is a control variate.

Its mean is the price of a bond, exp(−cT + Σ (A + B·v₀)) (Cox, Ingersoll and Ross, 1985). That is the mean of
the SDE and not of the scheme, so the control also takes the discount's own bias away.
"""

import functools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.kernels import Array
from vrcli.problem import Model, Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.characteristic import Factor, affine_rate, riccati
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.paths import assuming, with_constants
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, derivative, evaluate, nodes, substitute, variables
from vrcli.symbolic.functions import ZERO, Expr, internal

_PRICE = internal("bond_price")
_BREAKS = fn.KINKS + fn.DISCONTINUITIES


class _Bond(NamedTuple):
    """The `value` is exp(`exponent` − ∫`rate` dt), where states in the exponent stand for their starts."""

    value: Expr
    rate: Expr
    exponent: Expr = ZERO


def with_bond_control(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with the first discount factor that has a known mean as one more control."""
    model = dynamics.model
    if not model.is_pure_diffusion or model.random_starts:
        raise NotSmoothable("it needs a fixed start, and no event that sets or stops")
    for bond in _in_payoffs(model):
        with suppress(NotSmoothable):
            return _controlled_by(bond, problem, dynamics)
    return _controlled_by(_Bond(dynamics.discount, model.discount), problem, dynamics)


def _in_payoffs(model: Model) -> Iterator[_Bond]:
    """Yields each exponential in the payoffs that is linear in integrals, such as exp(-integral(r))."""
    rates = {each.symbol: each.rate for each in model.path_states if each.rate != 0}
    starts = {each.symbol: each.initial for each in model.path_states}
    rates |= {x: drift for x, drift in zip(model.states, model.drift, strict=True) if x not in model.driven}
    for node in nodes(model.rewards):
        if not isinstance(node, fn.exp):
            continue
        (exponent,) = node.args
        weights = {x: derivative(exponent, x) for x in variables(exponent) - set(model.parameters)}
        is_linear = variables(sp.Tuple(*weights.values())) <= set(model.parameters)
        if (
            weights
            and is_linear
            and weights.keys() <= rates.keys()
            and not contains(exponent, _BREAKS, weights)
        ):
            rate = -sp.Add(*(weight * rates[x] for x, weight in weights.items()))
            yield _Bond(node, rate, substitute(exponent, starts))


def _controlled_by(bond: _Bond, problem: Problem, dynamics: Dynamics) -> Dynamics:
    constant, factors = affine_rate(dynamics.model, bond.rate)
    # With q < 0 the mean can be infinite.
    margins = [margin for each in factors for margin in (each.state, each.a, each.q)]
    if any(evaluate(margin, problem.start) < 0 for margin in margins):
        raise NotSmoothable("a factor of the rate has a negative start, inflow or weight")

    step, controls = assuming(dynamics, margins), (*dynamics.controls, bond.value - _PRICE)
    price = functools.partial(_price, bond.exponent, constant, factors)
    return with_constants(replace(dynamics, step=step, controls=controls), (_PRICE,), price)


def _price(
    at_start: Expr, constant: Expr, factors: tuple[Factor, ...], problem: Problem, _times: Array
) -> Array:
    exponent = evaluate(at_start, problem.start) - evaluate(constant, problem.start) * problem.horizon
    for factor in factors:
        start, a, k, s_squared, q, _ = (evaluate(each, problem.start) for each in factor)
        if q:
            integral, slope = riccati(q, k, s_squared, problem.horizon)
            exponent += float((a * integral + start * slope).real)
    return np.exp([exponent])
