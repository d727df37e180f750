"""A rate that depends on time alone is integrated over each step in advance, so it adds no bias."""

from dataclasses import dataclass, replace

import numpy as np

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.schemes import Step
from vrcli.schemes.base import Tabulate
from vrcli.schemes.linear import LinearSystem
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal


def with_integral(step: Step, rate: Expr, growth: Expr = ZERO) -> tuple[Step, Symbol]:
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
