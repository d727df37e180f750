"""A policy is fitted by backward induction on its own cash flows (Longstaff and Schwartz, 2001).

Let Y be the cash flow that the policy collects after a node, less its later martingale increments. At each
node, from the last but one back to time 0:

1. One regression over all paths fits Y ≈ C(x) + Σ_k a_k(x) φ_k(ξ), as in `expansion`.
2. A second fits the residual of the first, with weights 1/(1 + ((payoff − C)/b)²) on the paths that may stop.
   Added to C, it gives the exercise threshold, which has to be accurate only where the decision is close.
3. Y becomes the payoff on the paths that stop, and loses Σ_k a_k φ_k on the others.

A node costs about paths × coefficients²/2. The constants here are heuristic. They affect how close the bounds
are, and not whether they hold, since the bounds are estimated on fresh paths.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vrcli.estimators.run import Run
from vrcli.estimators.stopping.expansion import (
    PATHS_PER_COEFFICIENT,
    Expansion,
    Features,
    expansion,
    fitted_coefficients,
    is_running,
)
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import CASH_FLOW, Policy, Rule, is_waiting_free, rule_for
from vrcli.kernels import Array, empty
from vrcli.meter import derived
from vrcli.regression.functions import Family, Functions
from vrcli.regression.least_squares import NormalEquations
from vrcli.simulation.chain import require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.simulation.sampler import tile_width, tiles
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ZERO, internal

_INVERSE_BANDWIDTH = internal("inverse_bandwidth")
_BANDWIDTH_QUANTILE = 0.25
"""The bandwidth b is this quantile of |payoff − C| over the paths that may stop."""
_CURVED_MOTIONS = 3
"""Terms of degree 2 grow as the square of the motions, so only the first few motions have them."""
_COEFFICIENTS_PER_MOTION, _MOST_COEFFICIENTS = 8, 300
"""The martingale has as many coefficients as the basis and this many for each motion, up to this limit."""

# A batch's regressors at one node may fill the first number of usual tiles, which still stay in cache. Its
# whole paths need not stay there, and the second number only bounds their memory.
_REGRESSOR_TILES, _PATH_TILES = 2, 64


def training_floats(grid: ExerciseGrid, paths: int) -> int:
    """Returns the memory that holds the training paths and their increments."""
    return paths * len(grid.nodes) * (grid.rows + grid.motions)


def fit_policy(run: Run, grid: ExerciseGrid, family: Family, paths: int) -> Policy:
    """Fits a policy on that many paths of the run's stream."""
    nodes, waiting_is_free = len(grid.nodes), is_waiting_free(run.problem)
    features = Features.from_pilot(grid, family, run.stream.child("place"))
    rule = rule_for(grid.dynamics, _expansion(grid.dynamics, family, paths), waiting_is_free=waiting_is_free)
    coefficients, residual_std = np.zeros((nodes, len(rule.symbols))), np.zeros(nodes)
    policy = Policy(
        features, rule, coefficients=coefficients, residual_std=residual_std, paths=paths, stream=run.stream
    )
    with np.errstate(all="ignore"):
        induction = _Induction(policy, list(_training(run, policy)))
        for node in reversed(range(grid.periods)):
            induction.step_back(node)
            run.report()
    return policy


def _expansion(dynamics: Dynamics, family: Family, paths: int) -> Expansion:
    """Sizes the martingale to the training paths. A single Gaussian motion can afford a cubic term."""
    law, xi = dynamics.increments
    degree = 3 if len(xi) == 1 and law.is_gaussian else 2
    wanted = len(family.functions) + _COEFFICIENTS_PER_MOTION * len(xi)
    budget = min(wanted, paths // PATHS_PER_COEFFICIENT, _MOST_COEFFICIENTS)
    return expansion(family, xi, degree=degree, curved=_CURVED_MOTIONS, budget=budget)


@dataclass(frozen=True)
class _Batch:
    """A tile of training paths, with the states at each node, ξ for each period, and the present Y."""

    path: Array
    xi: Array
    cash_flow: Array


def _training(run: Run, policy: Policy) -> Iterator[_Batch]:
    grid, stream = policy.grid, run.stream.child("train")
    by_regressors = tile_width(policy.rule.expansion.size // _REGRESSOR_TILES)
    widest = min(by_regressors, tile_width(grid.floats_per_path // _PATH_TILES))
    for first, width, wanted in tiles(range(policy.paths), widest):
        noise = grid.chain.draw(stream, first, width)
        path = require_finite(grid.walk(noise)[..., wanted])
        final_value = require_finite(grid.chain.value(path[-1]))
        yield _Batch(path=path, xi=grid.shocks(noise)[..., wanted], cash_flow=final_value)


class _Outputs(NamedTuple):
    """The outputs of the induction's kernels. A regression's are its regressors, then its target."""

    first_regression: Functions
    distance_and_residual: Functions
    second_regression: Functions
    earlier_cash_flow: Functions


@derived
def _outputs(dynamics: Dynamics, rule: Rule) -> _Outputs:
    fit, target = rule.expansion, dynamics.to_come(CASH_FLOW)
    running = is_running(dynamics.model)
    residual = running * (target - fit.martingale - fit.conditional_mean)
    distance = fn.where(rule.allowed, fn.absolute(dynamics.model.payoff - fit.conditional_mean), ZERO)
    root_weight = rule.allowed / fn.sqrt(1 + (distance * _INVERSE_BANDWIDTH) ** 2)
    continued = CASH_FLOW - running * dynamics.discount * fit.martingale
    return _Outputs(
        first_regression=tuple(running * f for f in (*fit.regressors, target)),
        distance_and_residual=(distance, residual),
        second_regression=tuple(root_weight * f for f in (*fit.functions, residual)),
        earlier_cash_flow=(fn.where(rule.stops, dynamics.value, continued),),
    )


class _Induction:
    """Fills in a policy's coefficients a node at a time. Its kernels read those found so far."""

    def __init__(self, policy: Policy, batches: list[_Batch]) -> None:
        self.policy, self.batches = policy, batches
        self.inverse_bandwidth = np.zeros(1)
        outputs = _outputs(policy.grid.dynamics, policy.rule)
        self.first_regression = self._compile(outputs.first_regression)
        self.distance_and_residual = self._compile(outputs.distance_and_residual)
        self.second_regression = self._compile(outputs.second_regression)
        self.earlier_cash_flow = self._compile(outputs.earlier_cash_flow)
        self.scratch = empty(self.first_regression.outputs, batches[0].cash_flow.size)

    def step_back(self, node: int) -> None:
        """Takes the three steps of the module's docstring at one node."""
        policy, basis_size = self.policy, len(self.policy.features.functions)
        of_expansion, of_threshold = np.split(policy.coefficients[node], [policy.rule.expansion.size])
        of_expansion[:] = self._regress(self.first_regression, node)
        of_threshold[:] = of_expansion[:basis_size]

        # One batch is a large enough sample for the residual's size and for the bandwidth.
        distances, residuals = self._evaluate(self.distance_and_residual, self.batches[0], node)
        policy.residual_std[node] = math.sqrt(residuals @ residuals / len(residuals))
        distances = distances[distances > 0]
        paths_that_may_stop = policy.paths * len(distances) / len(residuals)
        if node > 0 and paths_that_may_stop > PATHS_PER_COEFFICIENT * basis_size:
            rank = int(_BANDWIDTH_QUANTILE * len(distances))
            self.inverse_bandwidth[:] = 1 / np.partition(distances, rank)[rank]
            of_threshold += self._regress(self.second_regression, node)

        for batch in self.batches:
            self._evaluate(self.earlier_cash_flow, batch, node, out=batch.cash_flow)

    def _regress(self, kernel: NamedKernel, node: int) -> Array:
        equations = NormalEquations()
        for batch in self.batches:
            out = self.scratch[: kernel.outputs, : batch.cash_flow.size]
            equations.add_augmented(self._evaluate(kernel, batch, node, out=out))
        return fitted_coefficients(equations, self.policy.paths)

    def _compile(self, outputs: Functions) -> NamedKernel:
        dynamics = self.policy.grid.dynamics
        return self.policy.features.kernel(
            outputs,
            tiles={"cash_flow": [CASH_FLOW], "state": dynamics.state, "xi": dynamics.increments.symbols},
            scalars={"coefficients": self.policy.rule.symbols, "inverse_bandwidth": [_INVERSE_BANDWIDTH]},
        )

    def _evaluate(self, kernel: NamedKernel, batch: _Batch, node: int, out: Array | None = None) -> Array:
        return kernel(
            cash_flow=batch.cash_flow,
            state=batch.path[node],
            xi=batch.xi[node],
            coefficients=self.policy.coefficients[node],
            inverse_bandwidth=self.inverse_bandwidth,
            at=node,
            out=out,
        )
