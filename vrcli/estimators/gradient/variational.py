"""These dynamics carry the first variation δX = ∂X/∂x(0) forwards, and their value is the delta.

The pilots that choose the steps couple ordinary chains on several grids, so they need the delta in this form.
Malliavin weights also keep it for the main run: they sum δX along the path, and differentiate no payoff.
"""

import math
from dataclasses import replace

import sympy as sp

from vrcli.adjoint.differentiation import jacobian_vector_product
from vrcli.adjoint.recursions import with_variations
from vrcli.estimators.gradient.noise import at_mean_noise
from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.moment import LOG_DISCOUNT
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal

_WEIGHT, _SOURCE_TERMS = internal("malliavin_weight"), internal("malliavin_source_terms")


@derived
def pathwise_dynamics(dynamics: Dynamics, wrt: Symbol) -> Dynamics:
    """Returns the dynamics whose value is ∇value·δX_T (Milstein and Tretyakov, 2.20)."""
    model, order = dynamics.model, dynamics.weak_order
    extended, variations = with_variations(dynamics, wrt)
    if dynamics.scheme.law.outcomes and not model.has_smooth_payoff:
        order = min(order, 0.5)  # the derivative of a kink is a jump, which a lattice resolves poorly
    (delta,) = jacobian_vector_product([dynamics.value], variations, nonnegative=model.nonnegative)
    # A derivative can be finite where the value is not, as that of log is below zero.
    return replace(extended, values=(delta + fn.unless_finite(dynamics.value),), weak_orders=(order,))


@derived
def malliavin_dynamics(dynamics: Dynamics, wrt: Symbol, score: tuple[Expr, ...], window: float) -> Dynamics:
    """Returns the dynamics whose value is the time average of (value − A)(w·δX̄ + δ log D) + δA (3.20).

    Here w is the step's `score`, X̄ is the step at mean noise, D is the discount and A the accrued source. The
    average is over the steps up to the time `window`·T, which must be on the grid.
    """
    model = dynamics.model
    extended, variations = with_variations(dynamics, wrt)
    after = dict(zip(extended.state, extended.updates, strict=True))

    def mean_over_step(x: Symbol | None) -> Expr:
        """A variable that the dynamics do not carry is zero."""
        return (x + after[x]) / 2 if x in after else ZERO

    # The score belongs to the scheme's own step, before any event at its end.
    moved = jacobian_vector_product(dynamics.step.updates, variations, nonnegative=model.nonnegative)
    weight = sp.Add(*(w * v for w, v in zip(score, at_mean_noise(dynamics, moved), strict=True)))
    end = HORIZON * fn.number(window)
    share = STEP / end * fn.less(TIME + STEP / 2, end)
    discounting = mean_over_step(variations.get(LOG_DISCOUNT))
    carried = {_WEIGHT: (ZERO, _WEIGHT + share * (weight + discounting))}
    delta = dynamics.value * _WEIGHT
    if (accrued := dynamics.accrued) != 0:
        terms = (
            mean_over_step(variations.get(accrued)) - accrued * weight - mean_over_step(accrued) * discounting
        )
        carried[_SOURCE_TERMS] = (ZERO, _SOURCE_TERMS + share * terms)
        delta += _SOURCE_TERMS
    order = math.inf if dynamics.is_exact else min(dynamics.weak_order, 1)
    return replace(extended.carrying(carried), values=(delta,), weak_orders=(order,))
