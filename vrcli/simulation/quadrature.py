"""Beside an exact step, two kinds of rate are integrated without bias.

One depends on time alone, and is integrated over each step in advance. The other is linear in Gaussian
states, so that its integral is one more of them, as the discount's exponent is under a Gaussian short rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.problem import Model, Problem
from vrcli.problem.path_state import PathState
from vrcli.schemes import STEP, Step
from vrcli.schemes.base import Tabulate
from vrcli.schemes.exact import EXACT
from vrcli.schemes.linear import LinearSystem
from vrcli.simulation.moment import LOG_DISCOUNT
from vrcli.symbolic.algebra import depends, substitute, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, TIME, ZERO, Expr, Symbol, exp, internal


def integrated_with_states(
    model: Model, carried: Sequence[PathState]
) -> tuple[Step, dict[Symbol, Expr]] | None:
    """Returns the exact step of the states and these integrals together, and each integral over that step.

    Returns None unless they are all jointly Gaussian.
    """
    known = {TIME, PERIOD_TIME, *model.parameters, *model.states}
    if model.walls or not carried:
        return None
    if any(each.extremum or not variables(each.rate) <= known for each in carried):
        return None
    symbols, count = tuple(each.symbol for each in carried), len(model.states)
    extended = replace(
        model,
        states=(*model.states, *symbols),
        drift=(*model.drift, *(each.rate for each in carried)),
        diffusion=(*model.diffusion, *[(ZERO,) * model.drivers] * len(carried)),
    )
    try:
        step = EXACT.step(extended)
    except ConfigError:
        return None
    integrals = {
        symbol: update - symbol for symbol, update in zip(symbols, step.updates[count:], strict=True)
    }
    return replace(step, updates=step.updates[:count]), integrals


def follows_time_alone(model: Model, rate: Expr) -> bool:
    """Returns whether all paths share the rate. A source is discounted, so they must share the discount."""
    used = variables(rate)
    if LOG_DISCOUNT in used:
        used = used - {LOG_DISCOUNT} | variables(model.discount)
    return used <= {TIME, PERIOD_TIME, *model.parameters}


def integrated_in_advance(model: Model, step: Step, rate: Expr) -> tuple[Step, Expr]:
    """Returns the step with what it must tabulate, and the integral over it of a rate that paths share."""
    discount, growth = ONE, ZERO
    if depends(rate, [LOG_DISCOUNT]):
        discount, growth = exp(LOG_DISCOUNT), -model.discount
        rate = substitute(rate, {LOG_DISCOUNT: ZERO})
    integral = STEP * rate
    if growth != 0 or depends(rate, [TIME, PERIOD_TIME]):
        step, integral = _with_integral(step, rate, growth)
    return step, discount * integral


def _with_integral(step: Step, rate: Expr, growth: Expr) -> tuple[Step, Symbol]:
    """Returns the step with one more column in its table, and that column's symbol.

    Over a step from a to b the column is ∫ₐᵇ rate(t) exp(∫ₐᵗ growth) dt, to about 1e-8. It is an entry of the
    transition matrix of u′ = growth·u, v′ = rate·u, or with no growth the change of v′ = rate.
    """
    symbol = internal("integral_over_step", len(step.table))
    rows = ((ZERO, rate),) if growth == 0 else ((ZERO, rate, ZERO), (ZERO, growth, ZERO))
    tabulate = _WithIntegral(step.tabulate, LinearSystem(rows))
    return replace(step, table=(*step.table, symbol), tabulate=tabulate), symbol


@dataclass(frozen=True)
class _WithIntegral:
    earlier: Tabulate | None
    system: LinearSystem

    def __call__(self, problem: Problem, times: Array) -> Array:
        moves, taken = self.system.transitions(problem, times)
        column = moves[taken, 0, 1:2]
        return np.hstack([self.earlier(problem, times), column]) if self.earlier else column
