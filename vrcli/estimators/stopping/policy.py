"""A fitted exercise policy with its value function and its hedge.

All three are in the money of their own date. A path's *worth* is in that of time 0, with the source so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from vrcli.estimators.stopping.expansion import IS_DATE, IS_LAST, Expansion, Features, combination
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.kernels import LANES, Array, Kernel, filled
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.regression.design import At
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Layout
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal, internals

CASH_FLOW, ALIVE = internal("total"), internal("going")
STARTS, ENDS, NODES = slice(0, -1), slice(1, None), slice(None)

MUST_CONTINUE = 2.0
"""The value of ALIVE on a path that may not stop at this node. Otherwise it is 1 until the path stops."""


def never_negative(expr: Expr, problem: Problem) -> bool:
    """True only with a proof."""
    if variables(expr) <= set(problem.scope.values):
        return evaluate(expr, problem.scope.values) >= 0
    if isinstance(expr, fn.absolute | fn.exp | fn.sqrt | fn.less | fn.at_most | fn.equal | fn.normcdf):
        return True
    if expr.is_Pow:
        return bool(expr.exp.is_even) or never_negative(expr.base, problem)
    proved = (never_negative(arg, problem) for arg in expr.args[isinstance(expr, fn.where) :])
    if isinstance(expr, fn.maximum):
        return any(proved)
    return (expr.is_Add or expr.is_Mul or isinstance(expr, fn.minimum | fn.where)) and all(proved)


@dataclass(frozen=True)
class Rule:
    """The algebra of a policy. `symbols` are the expansion's coefficients, then the `threshold`'s.

    The threshold is the continuation value again, fitted where the decision is close. `allowed` is 1 where
    stopping might be optimal, and `stops` where the policy does stop.
    """

    expansion: Expansion
    symbols: tuple[Symbol, ...]
    threshold: Expr
    allowed: Expr
    stops: Expr
    value: Expr
    carried: tuple[Expr, Expr]


@derived
def rule_for(dynamics: Dynamics, expansion: Expansion, can_wait: bool) -> Rule:
    """`can_wait`: nothing is ever lost by waiting, so stopping for a payoff of zero is pointless."""
    payoff, own = dynamics.model.payoff, internals("threshold", len(expansion.functions))
    threshold = combination(own, expansion.functions)
    allowed = fn.where(IS_LAST, ONE, fn.where(IS_DATE, fn.less(ZERO, payoff) if can_wait else ONE, ZERO))
    stops = fn.where(IS_LAST, ONE, fn.where(allowed, fn.at_most(threshold, payoff), ZERO))
    best = fn.where(
        IS_LAST,
        payoff,
        fn.where(IS_DATE, fn.maximum(payoff, expansion.conditional_mean), expansion.conditional_mean),
    )
    broken = fn.unless_finite(sp.Add(*dynamics.state))
    stopping = fn.equal(ALIVE, ONE) * stops
    going = fn.minimum(ALIVE, ONE) - stopping
    earned = fn.where(
        stopping, dynamics.value, fn.where(going, -dynamics.discount * expansion.martingale, ZERO)
    )
    value = dynamics.accrued + dynamics.discount * best + broken
    symbols = (*expansion.symbols, *own)
    return Rule(expansion, symbols, threshold, allowed, stops, value, (CASH_FLOW + earned + broken, going))


@dataclass(frozen=True, eq=False)
class Policy:
    """`coefficients` has a row of `rule.symbols` for each node, and `noise` what the hedge leaves there."""

    features: Features
    rule: Rule
    coefficients: Array
    residual_std: Array
    paths: int

    @property
    def grid(self) -> ExerciseGrid:
        return self.features.grid

    def kernel(self, outputs: Sequence[Expr], *rows: Sequence[Symbol]) -> Kernel:
        """Takes tiles for `rows`, then `*self.at(nodes)`."""
        return self.features.kernel(outputs, *rows, fitted=self.rule.symbols)

    def at(self, nodes: At) -> tuple[Array, ...]:
        return (*self.features.at(nodes), self.coefficients[nodes])

    @cached_property
    def _act(self) -> Kernel:
        dynamics = self.grid.dynamics
        return self.kernel(self.rule.carried, (CASH_FLOW, ALIVE), dynamics.state, dynamics.noise[0].symbols)

    def act(self, carried: Array, states: Array, shocks: Array, nodes: At) -> Array:
        """Stop and collect the worth, or go on and subtract the coming period's hedge, in (CASH_FLOW,
        ALIVE).
        """
        return self._act(carried, states, shocks, *self.at(nodes), out=carried)

    @cached_property
    def _judge(self) -> Kernel:
        dynamics, rule = self.grid.dynamics, self.rule
        margin = fn.absolute(dynamics.model.payoff - rule.threshold)
        return self.kernel([dynamics.checked_values[0], rule.allowed, rule.stops, margin], dynamics.state)

    def decisions(self, path: Array) -> Array:
        """By (node, path): the worth of stopping, `allowed`, `stops`, and the margin of that decision."""
        return self._judge(path, *self.at(NODES)).swapaxes(0, 1)

    @cached_property
    def stops_at_once(self) -> bool:
        grid = self.grid
        return bool(grid.is_date[0] and self._judge(grid.start(LANES), *self.at(0))[2, 0])


@dataclass(frozen=True, eq=False)
class Rollout:
    """The worth that a policy collects, less its hedge. The grid may have other steps than the policy's."""

    policy: Policy
    grid: ExerciseGrid

    @property
    def layout(self) -> Layout:
        return self.grid.chain.layout

    @property
    def floats_per_path(self) -> int:
        return self.grid.floats_per_path // 2

    def __call__(self, noise: Sequence[Array]) -> Array:
        path, shocks = self.grid.walk(noise), self.grid.shocks(noise)
        carried = self.policy.act(filled([0.0, 1.0], path.shape[-1]), path[STARTS], shocks, STARTS)
        return self.policy.act(carried, path[-1], shocks[-1], -1)[:1]
