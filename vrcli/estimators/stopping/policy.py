"""A policy is a fitted exercise rule, together with its value function and its martingale control variate.

All three are in the money of their own date. A path's cash flow is discounted to time 0, and includes the
source and the payments that have accrued. A path that an event has stopped has no decision left to make.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from vrcli.estimators.stopping.expansion import IS_DATE, IS_LAST, Expansion, Features, is_running
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.kernels import LANES, Array, filled
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.problem.path_state import STOPPED
from vrcli.regression.functions import combination
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.named_kernel import At, NamedKernel, Table
from vrcli.simulation.sampler import Layout
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, substitute, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal, internals
from vrcli.symbolic.logic import chosen

CASH_FLOW, ALIVE = internal("cash_flow"), internal("alive")
"""A path under a policy carries these two rows. ALIVE is 1 until the path stops, and then 0."""
MUST_CONTINUE = 2.0
"""This value of ALIVE forbids a path to stop at the present node, as where an inner path starts."""

STARTS, ENDS, NODES = slice(0, -1), slice(1, None), slice(None)
"""These pick the nodes at which periods start, those at which they end, and all of them."""


def never_negative(expr: Expr, problem: Problem) -> bool:
    """Returns whether the form of an expression proves that it is never negative."""
    if variables(expr) <= set(problem.scope.values):
        return evaluate(expr, problem.scope.values) >= 0
    if isinstance(expr, fn.absolute | fn.exp | fn.sqrt | fn.less | fn.at_most | fn.equal | fn.normcdf):
        return True
    if expr.is_Pow:
        return bool(expr.exp.is_even) or never_negative(expr.base, problem)
    if isinstance(expr, fn.maximum):
        return any(never_negative(operand, problem) for operand in expr.args)
    if isinstance(expr, fn.where):
        _, *branches = expr.args
        return all(never_negative(branch, problem) for branch in branches)
    if expr.is_Add or expr.is_Mul or isinstance(expr, fn.minimum):
        return all(never_negative(operand, problem) for operand in expr.args)
    return False


def is_waiting_free(problem: Problem) -> bool:
    """Returns whether it is proved that a path which goes on can never be made to pay."""
    model = problem.model
    amounts = [model.source, *(substitute(model.payoff, {STOPPED: flag}) for flag in (ZERO, ONE))]
    amounts += [event.pay for event in model.events]
    return all(never_negative(amount, problem) for amount in amounts)


@dataclass(frozen=True)
class Rule:
    """A policy at one node, as expressions of the state and of coefficients that are still to be fitted."""

    expansion: Expansion
    threshold_symbols: tuple[Symbol, ...]
    threshold: Expr
    """The continuation value again, fitted where the decision is close. The policy stops at or above it."""
    allowed: Expr
    """It is 1 where stopping might be optimal, and otherwise 0."""
    stops: Expr
    """It is 1 where the policy stops, and otherwise 0."""
    value: Expr
    """The value function max(payoff, continuation value), as a cash flow."""
    next_cash_flow: Expr
    next_alive: Expr

    @property
    def symbols(self) -> tuple[Symbol, ...]:
        """The expansion's coefficients, followed by the threshold's."""
        return (*self.expansion.symbols, *self.threshold_symbols)


@derived
def rule_for(dynamics: Dynamics, expansion: Expansion, *, waiting_is_free: bool) -> Rule:
    """Derives a policy's expressions. If nothing can be lost by waiting, it never stops early for nothing."""
    payoff, continuation = dynamics.model.payoff, expansion.conditional_mean
    threshold_symbols = internals("threshold", len(expansion.functions))
    threshold = combination(threshold_symbols, expansion.functions)
    running = is_running(dynamics.model)
    allowed_on_a_date = running * (fn.less(ZERO, payoff) if waiting_is_free else ONE)
    allowed = fn.where(IS_LAST, ONE, fn.where(IS_DATE, allowed_on_a_date, ZERO))
    stops = fn.where(IS_LAST, ONE, fn.where(allowed, fn.at_most(threshold, payoff), ZERO))
    best = fn.where(IS_LAST, payoff, fn.where(IS_DATE, fn.maximum(payoff, continuation), continuation))
    nan_if_broken = fn.unless_finite(sp.Add(*dynamics.state))

    # The cash flow of a path that an event has stopped is final, unless later dates still observe it.
    is_final = ZERO if dynamics.frozen else 1 - running
    stops_now = fn.equal(ALIVE, ONE) * chosen(is_final, ONE, stops)
    continues = fn.minimum(ALIVE, ONE) - stops_now
    control = running * dynamics.discount * expansion.martingale
    earned = fn.where(stops_now, dynamics.value, fn.where(continues, -control, ZERO))
    return Rule(
        expansion,
        threshold_symbols=threshold_symbols,
        threshold=threshold,
        allowed=allowed,
        stops=stops,
        value=chosen(running, dynamics.accrued + dynamics.discount * best, dynamics.value) + nan_if_broken,
        next_cash_flow=CASH_FLOW + earned + nan_if_broken,
        next_alive=continues,
    )


class Decisions(NamedTuple):
    """What a policy sees and does, as (node, path) arrays. `allowed` and `stops` are those of `Rule`."""

    exercise_value: Array
    """The cash flow of stopping."""
    allowed: Array
    stops: Array
    margin: Array
    """The distance from the payoff to the threshold."""


@dataclass(frozen=True, eq=False)
class Policy:
    """A rule with a row of `coefficients` for each node, fitted on that many `paths` of the `stream`.

    `residual_std` is the standard deviation that the control variate leaves in the period after each node.
    """

    features: Features
    rule: Rule
    coefficients: Array
    residual_std: Array
    paths: int
    stream: Stream

    @property
    def grid(self) -> ExerciseGrid:
        return self.features.grid

    def at(self, problem: Problem) -> "Policy":
        """Returns the same coefficients at other values of the parameters, where they give a lower bound."""
        return replace(self, features=replace(self.features, grid=self.grid.at(problem)))

    def kernel(self, outputs: Sequence[Expr], *, tiles: Mapping[str, Sequence[Symbol]]) -> NamedKernel:
        """Compiles outputs that may use the rule's expressions. The kernel's times are nodes."""
        return self.features.kernel(
            outputs, tiles=tiles, tables=[Table(self.rule.symbols, self.coefficients)]
        )

    def act(self, carried: Array, *, state: Array, xi: Array, at: At) -> Array:
        """Applies the policy at these nodes to the rows CASH_FLOW and ALIVE of `carried`, in place.

        A path that stops collects its cash flow. One that continues loses the coming period's martingale
        increment, whose scaled Brownian increment is `xi`.
        """
        return self._act(carried=carried, state=state, xi=xi, at=at, out=carried)

    def decisions(self, path: Array) -> Decisions:
        """Returns the decisions at every node of a (node, variable, path) array of states."""
        return Decisions(*self._decisions(state=path, at=NODES).swapaxes(0, 1))

    @cached_property
    def stops_at_once(self) -> bool:
        """Whether the policy stops at time 0, where all paths are alike."""
        if not self.grid.is_date[0]:
            return False
        return bool(Decisions(*self._decisions(state=self.grid.start(LANES), at=0)).stops.all())

    @cached_property
    def _act(self) -> NamedKernel:
        dynamics = self.grid.dynamics
        tiles = {"carried": (CASH_FLOW, ALIVE), "state": dynamics.state, "xi": dynamics.increments.symbols}
        return self.kernel([self.rule.next_cash_flow, self.rule.next_alive], tiles=tiles)

    @cached_property
    def _decisions(self) -> NamedKernel:
        dynamics, rule = self.grid.dynamics, self.rule
        (exercise_value,) = dynamics.checked_values
        margin = fn.absolute(dynamics.model.payoff - rule.threshold)
        return self.kernel(
            [exercise_value, rule.allowed, rule.stops, margin], tiles={"state": dynamics.state}
        )


@dataclass(frozen=True, eq=False)
class Rollout:
    """This sampler gives the cash flow of a policy less its martingale, whose mean is a lower bound.

    The grid has the policy's nodes, but may have other steps between them.
    """

    policy: Policy
    grid: ExerciseGrid

    def at(self, problem: Problem) -> "Rollout":
        return Rollout(self.policy.at(problem), self.grid.at(problem))

    @property
    def layout(self) -> Layout:
        return self.grid.chain.layout

    @property
    def floats_per_path(self) -> int:
        """Half is declared, since each date has its own kernel calls, which a wider tile shares out."""
        return self.grid.floats_per_path // 2

    def __call__(self, noise: Sequence[Array]) -> Array:
        path, xi = self.grid.walk(noise), self.grid.shocks(noise)
        carried = filled([0.0, 1.0], path.shape[-1])  # no cash flow yet, and alive
        self.policy.act(carried, state=path[STARTS], xi=xi, at=STARTS)
        # Every path stops at the last node, so the increment given there is not used.
        self.policy.act(carried, state=path[-1], xi=xi[-1], at=-1)
        return carried[:1]  # the row CASH_FLOW
