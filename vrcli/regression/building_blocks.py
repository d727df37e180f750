"""These are the functions that every automatic basis is built from, all derived from the problem itself."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from vrcli.problem import Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes
from vrcli.symbolic.functions import ZERO, Expr

# These only keep a basis small when a payoff or a model is large.
_MOST_SWITCHES = 3
_MOST_SUBEXPRESSIONS = 12
_MOST_MOTIONS = 5
_MOST_DIFFUSION_ENTRIES = 4

_NORMAL_SLOPE = sp.Rational(4, 5)
"""With this factor, about √(2/π), tanh has the slope of 2Φ − 1 at zero, and it costs less than Φ."""


def switching_functions(payoff: Expr, state: Sequence[Expr]) -> list[Expr]:
    """Returns the expressions that change sign at the payoff's kinks and jumps, the outermost first.

    That of max(S − K, 0), or of S > K, is S − K up to its sign.
    """
    found = []
    for node in nodes(payoff):
        if isinstance(node, fn.maximum | fn.minimum | fn.less | fn.at_most):
            left, right = node.args
            found.append(left - right)
        elif isinstance(node, fn.absolute | fn.sign):
            found.extend(node.args)
    innermost_first = list(dict.fromkeys(switch for switch in found if depends(switch, state)))
    return innermost_first[::-1][:_MOST_SWITCHES]


class Smoothed(NamedTuple):
    """The shapes that diffusion gives a kink or a jump at s = 0 over a time τ.

    If s has volatility v, then E[sign(s_τ)] ≈ 2Φ(s/(v√τ)) − 1. The step approximates that, the bump its
    derivative and the ramp E|s_τ|.
    """

    width: Expr
    """v√τ."""
    step: Expr
    """tanh(0.8·s/width)."""
    bump: Expr
    """1 − step²."""
    ramp: Expr
    """s·step."""


def smoothed(model: Model, switch: Expr, time_left: Expr) -> Smoothed | None:
    """Returns the smoothed shapes of a switching function, or None if no noise drives it directly."""
    loadings = model.loadings(switch)
    variance = model.covariation(loadings, loadings)
    if variance == 0:
        return None
    width = fn.sqrt(fn.absolute(variance) * time_left)
    step = fn.finite_or_zero(fn.tanh(switch / width * _NORMAL_SLOPE))
    return Smoothed(width=width, step=step, bump=1 - step**2, ramp=fn.finite_or_zero(switch * step))


def quadratic_spline(z: Expr, knot: float) -> Expr:
    """Returns the truncated power max(z − knot, 0)²."""
    return fn.maximum(z - fn.number(knot), ZERO) ** 2


def subexpressions(model: Model) -> list[Expr]:
    """Returns the outermost calls of functions, such as exp(X), in the payoff and the source."""
    calls = [node for node in nodes(model.payoff, model.source) if isinstance(node, fn.Primitive)]
    calls = [
        call for call in calls if isinstance(call, fn.table_value) or not isinstance(call, fn.TABLE_PARTS)
    ]
    return [call for call in calls if depends(call, model.markov_state)][-_MOST_SUBEXPRESSIONS:]


def varying_diffusion(model: Model) -> list[tuple[Expr, Expr]]:
    """Returns each entry of σ that depends on the state, after the state it drives, unless they are many."""
    rows = zip(model.states, model.diffusion, strict=True)
    varying = [(x, entry) for x, row in rows for entry in row if depends(entry, model.states)]
    return varying if len(varying) <= _MOST_DIFFUSION_ENTRIES else []


def reward_volatilities(model: Model) -> list[Expr]:
    """Returns the components of σᵀ∇g that depend on the state, for the payoff, discount rate and source g."""
    rewards = (model.payoff, model.discount, model.source)
    components = (entry for reward in rewards for entry in model.volatility(reward)[:_MOST_MOTIONS])
    return [entry for entry in components if depends(entry, model.markov_state)]
