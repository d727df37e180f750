"""A rate that depends on time alone is integrated over each step in advance, so it adds no bias."""

from dataclasses import dataclass, replace

import numpy as np

from vrcli.kernels import Array
from vrcli.problem import Model, Problem
from vrcli.schemes import STEP, Step
from vrcli.schemes.base import Tabulate
from vrcli.schemes.linear import LinearSystem
from vrcli.simulation.moment import LOG_DISCOUNT
from vrcli.symbolic.algebra import depends, substitute, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, TIME, ZERO, Expr, Symbol, exp, internal


def integrated_in_advance(model: Model, step: Step, rate: Expr) -> tuple[Step, Expr] | None:
    """Return the step with what it must tabulate, and the rate's integral over it; or None if paths differ.

    A source is discounted, and paths share it if they share the discount rate.
    """
    discount, growth = ONE, ZERO
    if depends(rate, [LOG_DISCOUNT]):
        discount, growth = exp(LOG_DISCOUNT), -model.discount
        rate = substitute(rate, {LOG_DISCOUNT: ZERO})
    if not variables(rate) | variables(growth) <= {TIME, PERIOD_TIME, *model.parameters}:
        return None
    integral = STEP * rate
    if growth != 0 or depends(rate, [TIME, PERIOD_TIME]):
        step, integral = _with_integral(step, rate, growth)
    return step, discount * integral


def _with_integral(step: Step, rate: Expr, growth: Expr) -> tuple[Step, Symbol]:
    """Return the step with one more column in its table, and that column's symbol.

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
