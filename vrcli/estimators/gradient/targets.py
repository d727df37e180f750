"""What is regressed on the state X_s: the value still to come, and its gradient in X_s.

The paper forms Φ_s→T = Φ_0→T Φ_0→s⁻¹ (3.12). Here the same products are taken from T backwards, as the
adjoint of the variational step. That carries d numbers, not d², and inverts no matrix crushed by friction.
"""

from dataclasses import dataclass

from vrcli.estimators.gradient.variations import pulled_back, slope, without_noise
from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal, internals

WORTH = internal("worth")
"""The value of the whole path."""

_Recursion = tuple[tuple[Symbol, ...], list[Expr], list[Expr]]


@dataclass(frozen=True)
class Targets:
    """`adjoint` is `final` at T and `earlier` one step before, given that step's start and noise.

    The value, if it is wanted, is the first of `outputs`. Then comes the slope in each of `slopes`.
    """

    outputs: tuple[Expr, ...]
    slopes: tuple[Symbol, ...] = ()
    adjoint: tuple[Symbol, ...] = ()
    final: tuple[Expr, ...] = ()
    earlier: tuple[Expr, ...] = ()


def shaken(dynamics: Dynamics) -> tuple[Symbol, ...]:
    """The states that a step's noise moves: no other slope enters the variate."""
    noise = [y for law, symbols in dynamics.noise if law != "exponential" for y in symbols]
    pairs = zip(dynamics.model.markov_state, dynamics.updates, strict=False)
    return tuple(x for x, update in pairs if depends(update, noise))


@derived
def targets_of(dynamics: Dynamics, gradient: str, with_value: bool, score: tuple[Expr, ...] = ()) -> Targets:
    """`score` is for Malliavin weights."""
    value = (dynamics.to_come(WORTH),)
    if gradient == "value":
        return Targets(value)
    adjoint, final, earlier = _pathwise(dynamics) if gradient == "pathwise" else _malliavin(dynamics, score)
    slopes, scale = shaken(dynamics), 1 if gradient == "pathwise" else HORIZON - TIME
    gradients = (adjoint[dynamics.state.index(x)] / (scale * dynamics.discount) for x in slopes)
    outputs = (*(value if with_value else ()), *map(fn.finite_or_zero, gradients))
    return Targets(outputs, slopes, adjoint, tuple(final), tuple(earlier))


def _pathwise(dynamics: Dynamics) -> _Recursion:
    """(3.17): the derivative of the path's worth in each state, the discount and the accrued source too."""
    model, state = dynamics.model, dynamics.state
    adjoint = internals("adjoint", len(state))
    final = [slope(model, dynamics.value, x) for x in state]
    return adjoint, final, pulled_back(model, zip(adjoint, dynamics.updates, strict=True), state)


def _malliavin(dynamics: Dynamics, score: tuple[Expr, ...]) -> _Recursion:
    """(3.20) times T − s. The weights have mean zero, so the present payoff is taken off what they weigh."""
    model, updates = dynamics.model, dynamics.step.updates
    adjoint = internals("adjoint", len(model.states))
    weights = (STEP * (WORTH - dynamics.value) * w for w in score)
    lasting = STEP * (HORIZON - TIME)
    weighted = [
        *zip(adjoint, updates, strict=True),
        *zip(weights, without_noise(dynamics, updates), strict=True),
        (lasting * dynamics.discount, model.source),
        (lasting * (dynamics.accrued - WORTH), model.discount),
    ]
    return adjoint, [ZERO] * len(adjoint), pulled_back(model, weighted, model.states)
