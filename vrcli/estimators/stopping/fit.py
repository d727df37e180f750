"""Backward induction on the policy's own hedged cash flows (Longstaff and Schwartz, 2001).

At each node, one regression over all paths gives the continuation value and the hedge. A second, of the
hedged cash flows and weighted towards the paths whose decision is close, gives the exercise threshold.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vrcli.estimators.run import Run
from vrcli.estimators.stopping.expansion import (
    PATHS_PER_COEFFICIENT,
    Features,
    expansion,
    least_squares,
)
from vrcli.estimators.stopping.functions import Family
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import CASH_FLOW, Policy, Rule, never_negative, rule_for
from vrcli.kernels import Array, Kernel, empty
from vrcli.meter import Meter, derived
from vrcli.regression.least_squares import gram
from vrcli.simulation.chain import require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import tile_width, tiles
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, internal

_CLOSE = internal("close")
_CLOSE_SHARE = 0.25
_CURVED_MOTIONS = 3


def training_floats(grid: ExerciseGrid, paths: int) -> int:
    return paths * len(grid.nodes) * (grid.rows + grid.motions)


def fit_policy(run: Run, grid: ExerciseGrid, family: Family, paths: int) -> Policy:
    """On `paths` paths of the run's stream."""
    problem, dynamics = run.problem, grid.dynamics
    features = Features.from_pilot(grid, family, run.stream.child("place"))
    size, shock = len(family.functions), dynamics.noise[0].symbols
    degree = 3 if len(shock) == 1 and dynamics.scheme.law == "gaussian" else 2
    budget = min(paths // PATHS_PER_COEFFICIENT, size + 8 * len(shock), 300)
    parts = expansion(family, shock, degree, _CURVED_MOTIONS, budget)
    can_wait = all(never_negative(x, problem) for x in (problem.model.payoff, problem.model.source))
    rule = rule_for(dynamics, parts, can_wait)
    nodes = len(grid.nodes)
    policy = Policy(features, rule, np.zeros((nodes, len(rule.symbols))), np.zeros(nodes), paths)
    with np.errstate(all="ignore"):
        induction = _Induction(policy, list(_training(run, policy)))
        for node in reversed(range(grid.periods)):
            meter = Meter()
            induction.step_back(node)
            run.report(node * meter.cost)
    return policy


@dataclass(frozen=True)
class _Batch:
    path: Array
    shocks: Array
    worth: Array
    """What the policy collects from the node last fitted onwards, less its hedge."""


def _training(run: Run, policy: Policy) -> Iterator[_Batch]:
    grid, stream = policy.grid, run.stream.child("train")
    widest = min(tile_width(policy.rule.expansion.size // 2), tile_width(grid.floats_per_path // 64))
    for first, width, wanted in tiles(range(policy.paths), widest):
        noise = grid.chain.draw(stream, first, width)
        path = require_finite(grid.walk(noise)[..., wanted])
        yield _Batch(path, grid.shocks(noise)[..., wanted], require_finite(grid.chain.value(path[-1])))


@derived
def _outputs(dynamics: Dynamics, rule: Rule) -> tuple[tuple[Expr, ...], ...]:
    parts, payoff = rule.expansion, dynamics.model.payoff
    target = dynamics.to_come(CASH_FLOW)
    distance = fn.where(rule.allowed, fn.absolute(payoff - parts.conditional_mean), fn.ZERO)
    weight = rule.allowed / fn.sqrt(1 + (distance * _CLOSE) ** 2)
    return (
        (*parts.columns, target),
        (distance, target - parts.martingale - parts.conditional_mean),
        tuple(weight * f for f in (*parts.functions, target - parts.martingale - parts.conditional_mean)),
        (fn.where(rule.stops, dynamics.value, CASH_FLOW - dynamics.discount * parts.martingale),),
    )


class _Induction:
    def __init__(self, policy: Policy, batches: list[_Batch]) -> None:
        self.policy, self.batches = policy, batches
        dynamics = policy.grid.dynamics
        rows = ([CASH_FLOW], dynamics.state, dynamics.noise[0].symbols)
        self.columns, self.misses, self.weighted, self.update = (
            policy.features.kernel(outputs, *rows, fitted=(*policy.rule.symbols, _CLOSE))
            for outputs in _outputs(dynamics, policy.rule)
        )
        self.scratch = empty(self.columns.outputs, batches[0].path.shape[-1])

    def step_back(self, node: int) -> None:
        policy, first = self.policy, self.batches[0]
        joint, size = policy.rule.expansion.size, len(policy.rule.expansion.functions)
        fitted = np.zeros(len(policy.rule.symbols) + 1)
        scalars = (*policy.features.at(node), fitted)

        def inputs(batch: _Batch) -> tuple[Array, ...]:
            return batch.worth, batch.path[node], batch.shocks[node], *scalars

        def summed(kernel: Kernel) -> Array:
            total = np.zeros((kernel.outputs,) * 2)
            for batch in self.batches:
                total += gram(kernel(*inputs(batch), out=self.scratch[: kernel.outputs, : batch.worth.size]))
            return total

        fitted[:joint] = least_squares(summed(self.columns), policy.paths)
        fitted[joint:-1] = fitted[:size]
        distances, residuals = self.misses(*inputs(first))
        policy.residual_std[node] = math.sqrt(residuals @ residuals / len(residuals))
        distances = distances[distances > 0]
        if node and len(distances) * policy.paths > PATHS_PER_COEFFICIENT * size * first.worth.size:
            close = int(_CLOSE_SHARE * len(distances))
            fitted[-1] = 1 / np.partition(distances, close)[close]
            fitted[joint:-1] += least_squares(summed(self.weighted), policy.paths)
        policy.coefficients[node] = fitted[:-1]
        for batch in self.batches:
            self.update(*inputs(batch), out=batch.worth)
