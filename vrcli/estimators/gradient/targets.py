"""The targets of the regression on the state X_s are the value still to come, and its gradient in X_s.

The paper forms Φ_s→T = Φ_0→T Φ_0→s⁻¹ (3.12). Here the same products are taken from T backwards, by the
adjoint. That carries d numbers instead of d², and inverts no matrix that friction has made nearly singular.
"""

from dataclasses import dataclass

from vrcli.adjoint.differentiation import vector_jacobian_product
from vrcli.adjoint.recursions import PATH_VALUE, AdjointRecursion, adjoint_recursion
from vrcli.estimators.gradient.noise import at_mean_noise, noisy_states
from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internals


@dataclass(frozen=True)
class Targets:
    """`outputs` has the value to come, if it is wanted, and then its derivative in each of `gradient_states`.

    They are written in the state, PATH_VALUE and the adjoints of `recursion`.
    """

    outputs: tuple[Expr, ...]
    gradient_states: tuple[Symbol, ...]
    recursion: AdjointRecursion


@derived
def targets_of(dynamics: Dynamics, *, gradient: str, with_value: bool, score: tuple[Expr, ...]) -> Targets:
    """Returns the targets for a choice of the option `gradient`. Only Malliavin weights use the `score`."""
    value = dynamics.to_come(PATH_VALUE)
    if gradient == "value":
        return Targets((value,), gradient_states=(), recursion=AdjointRecursion())
    states = noisy_states(dynamics)
    if gradient == "pathwise":  # (3.17)
        recursion, scale = adjoint_recursion(dynamics, dynamics.value, states), dynamics.discount
    else:
        recursion, scale = _malliavin_recursion(dynamics, score), (HORIZON - TIME) * dynamics.discount
    derivatives = tuple(fn.finite_or_zero(recursion.adjoint_of(x) / scale) for x in states)
    return Targets((value, *derivatives) if with_value else derivatives, states, recursion)


def _malliavin_recursion(dynamics: Dynamics, score: tuple[Expr, ...]) -> AdjointRecursion:
    """Returns the recursion for (3.20) times T − s, in which each step counts in proportion to its length.

    The weights have mean zero, so the payoff at the step's start is subtracted from what they multiply.
    """
    model, updates = dynamics.model, dynamics.step.updates
    symbols = internals("adjoint", len(model.states))
    weights = (STEP * (PATH_VALUE - dynamics.value) * w for w in score)
    step_by_time_left = STEP * (HORIZON - TIME)
    cotangents = [
        *zip(symbols, updates, strict=True),
        *zip(weights, at_mean_noise(dynamics, updates), strict=True),
        (step_by_time_left * dynamics.discount, model.source),
        (step_by_time_left * (dynamics.accrued - PATH_VALUE), model.discount),
    ]
    previous = vector_jacobian_product(cotangents, model.states, nonnegative=model.nonnegative)
    return AdjointRecursion(model.states, symbols, terminal=(ZERO,) * len(symbols), previous=previous)
