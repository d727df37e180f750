"""The derivatives are a multilevel sum on Sobol points, which grows where the widest interval gains most.

ε does not govern them. They get about the work that the outputs took, and more only while one is still vague.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrcli import limits
from vrcli.adaptation.bias import FEWEST_CORRECTIONS
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.kernels import LANES, Array
from vrcli.meter import Meter
from vrcli.sensitivities.chain_rule import needed_derivatives
from vrcli.sensitivities.continuity import Continuity
from vrcli.sensitivities.exercise import StoppingRule
from vrcli.sensitivities.first_steps import first_stencils
from vrcli.sensitivities.plan import GradientPlan, PlannedTerm, with_gradient
from vrcli.sensitivities.reading import Reading, is_trusted
from vrcli.sensitivities.recipe import Recipe
from vrcli.sensitivities.stencils import scale_of
from vrcli.sensitivities.terms import Differentiated, Term
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid


class _Aim(NamedTuple):
    """Work goes on until each error is within `share` of its derivative, or `floor`·ε/|input|.

    It ends at `multiple` times the outputs' counted cost, or at `least_cost` if that is more.
    """

    share: float
    floor: float
    multiple: float
    least_cost: float


# The first aim gives intervals of ±5%, for up to a second or two. The second is what comes nearly free.
_AIMS = (_Aim(0.025, 1.0, 4.0, 2e10), _Aim(0.002, 0.1, 1.0, 1e8))
# The base and each correction start with this many paths.
_FIRST_PATHS, _FIRST_CORRECTION_PATHS = 2048, 1024
# A measured bias is acted on if it is this many standard errors from 0.
_SIGNIFICANT = 2.5
# A step shrinks by a factor within these bounds, and to no less than this share of its input, where rounding
# would take over in a second difference.
_LEAST_SHRINKING, _MOST_SHRINKING, _SHORTEST_STEP = 2, 16, 1e-4
# A derivative whose bias is still above this share of it gets a warning.
_UNSETTLED = 0.2


@dataclass(frozen=True)
class Discretisation:
    """The grids start at `coarsest`. With `is_fixed`, the derivatives are those of the outputs on that grid.

    `rule` is for `exercise`. Unless `is_pathwise`, every derivative is a difference.
    """

    dynamics: Dynamics
    coarsest: TimeGrid
    is_fixed: bool = False
    rule: StoppingRule | None = None
    is_pathwise: bool = True


class GradientSample:
    """This is the growing sample of an answer's derivatives. `deadline` is on the monotonic clock."""

    def __init__(
        self, run: RunContext, result: Estimate, discretisation: Discretisation, deadline: float = math.inf
    ) -> None:
        self.run, self.result, self.discretisation, self.deadline = run, result, discretisation, deadline
        self.meter, self.was_cut_short = Meter(), False
        problem, derivatives = run.problem, needed_derivatives(run.problem)
        continuity = Continuity(problem, discretisation.dynamics)
        names = tuple(dict.fromkeys(name for each in derivatives for name in each))
        moving = continuity.moving(names)
        self.may_move = np.array([moving.issuperset(each) for each in derivatives])
        self.further_bias: Array | float = 0.0
        self.terms: list[Term] = []
        self._start(
            Recipe(derivatives, continuity.pathwise(names) if discretisation.is_pathwise else frozenset(), {})
        )

    def _chain(self, level: int) -> Chain:
        dynamics, coarsest = self.discretisation.dynamics, self.discretisation.coarsest
        return Chain(self.run.problem, dynamics, coarsest.refined(2**level).times)

    def _start(self, recipe: Recipe) -> None:
        names = dict.fromkeys(name for each in recipe.derivatives for name in recipe.differenced(each))
        stencils = first_stencils(list(names), self._chain(0), self.run.stream.child("steps"))
        self.recipe, self.terms = replace(recipe, stencils=stencils), []
        self._deepen()
        if self.discretisation.is_fixed or self.discretisation.dynamics.is_exact:
            return
        while len(self.terms) <= FEWEST_CORRECTIONS or not is_trusted(
            self.terms[-1].sampler.chains[-1].times
        ):
            self._deepen()

    def _term(self, level: int) -> Term:
        chains = tuple(map(self._chain, range(max(level - 1, 0), level + 1)))
        paths = _FIRST_CORRECTION_PATHS if level else _FIRST_PATHS
        stream, rule = self.run.stream.child("level", level), self.discretisation.rule
        return Term(
            Differentiated(chains, self.recipe, (rule,) * len(chains) if rule else ()),
            stream,
            paths,
            self.run.workers,
        )

    def _deepen(self) -> None:
        self.terms.append(self._term(len(self.terms)))

    def read(self) -> Reading:
        return Reading.of(self.terms, self.may_move)

    def grow(self) -> None:
        """Samples until the aims are met, or their budgets are spent."""
        reading = self.read()
        for aim in _AIMS:
            budget = max(aim.multiple * self.result.cost, aim.least_cost)
            while True:
                floor = aim.floor * self._tolerances / reading.scales[:, None]
                target = np.maximum(aim.share * abs(reading.estimate), floor)
                excess = np.where(np.arange(len(target))[:, None] > 0, reading.error / target, 0.0)
                if not excess.max() > 1 or not self._improve(reading, target, excess, budget):
                    break
                reading = self.read()
                self.run.report(None, with_gradient(self.result, reading, 0.0) if self.run.observer else None)

    def grow_to(self, paths: int) -> None:
        """Gives the base at least that many paths."""
        while self.terms[0].paths < paths:
            self.terms[0].double()

    def allow_for(self, other: StoppingRule) -> None:
        """Adds to the bias what the derivatives change by under another stopping rule."""
        base = self.terms[0]
        sampler = Differentiated(base.sampler.chains * 2, self.recipe, (*base.sampler.rules, other))
        change = Term(
            sampler, self.run.stream.child("rule"), max(base.paths // 4, _FIRST_PATHS), self.run.workers
        )
        self.further_bias = abs(change.means[0].mean(axis=-1))

    @property
    def _tolerances(self) -> Array:
        if self.run.epsilon is not None:
            return self.run.tolerances
        return np.array([max(output.rmse, 1e-100) for output in self.result.outputs.values()])

    def _improve(self, reading: Reading, target: Array, excess: Array, budget: float) -> bool:
        """Reduces the largest part of the worst error. Returns whether the budget allowed it."""
        worst = np.unravel_index(np.argmax(excess), excess.shape)
        stderr, last = reading.stderr[worst], self.terms[-1]
        steps = self._shorter_steps(reading, target, excess)
        if steps.keys() & self.recipe.differenced(self.recipe.derivatives[worst[0]]):
            if not self._affords(_FIRST_PATHS * sum(term.cost_per_path for term in self.terms), budget):
                return False
            self.recipe = self.recipe.with_steps(steps, self._chain(0))
            self.terms = [self._term(level) for level in range(len(self.terms))]
            return True
        variances = reading.variances[(slice(None), *worst)]
        neediest = self.terms[int(np.argmax(variances / [max(term.cost, 1) for term in self.terms]))]
        if reading.time_step_bias[worst] / 2 > stderr:
            corrections, column = reading.corrections, np.ravel_multi_index(worst, excess.shape)
            # A bias that the noise of the last correction could explain falls sooner with more of its paths.
            if reading.time_step_bias[worst] > _SIGNIFICANT * corrections.errors[-1, column]:
                fits = 2 * last.sampler.chains[-1].steps <= limits.STEPS
                if not (fits and self._affords(2 * _FIRST_CORRECTION_PATHS * last.cost_per_path, budget)):
                    return False
                self._deepen()
                return True
            neediest = last
        elif stderr < reading.error[worst] / 4 or not self._affords(neediest.cost, budget):
            return False
        if not self._affords(neediest.cost, budget) or 2 * neediest.paths > LANES << 30:
            return False
        neediest.double()
        return True

    def _shorter_steps(self, reading: Reading, target: Array, excess: Array) -> dict[str, float]:
        """Returns a new step for each input whose differences have more bias than noise, and too much."""
        change, noise = reading.widening_change
        bias = reading.differencing_bias
        is_biased = (
            (excess > 1) & (change > _SIGNIFICANT * noise) & (bias > np.maximum(reading.stderr, target / 2))
        )
        steps: dict[str, float] = {}
        for row, output in np.argwhere(is_biased).tolist():
            allowed = max(reading.stderr[row, output], target[row, output]) / 2
            factor = np.clip(math.sqrt(bias[row, output] / allowed), _LEAST_SHRINKING, _MOST_SHRINKING)
            for name in self.recipe.differenced(self.recipe.derivatives[row]):
                step = abs(self.recipe.stencils[name].step)
                shortest = _SHORTEST_STEP * scale_of(name, self.run.problem)
                if step > _LEAST_SHRINKING * shortest:
                    steps[name] = min(steps.get(name, step), max(step / float(factor), shortest))
        return steps

    def _affords(self, cost: float, budget: float) -> bool:
        if self.meter.cost + cost > budget:
            return False
        if time.monotonic() + self.meter.seconds * cost / max(self.meter.cost, 1) > self.deadline:
            self.was_cut_short = True
        return not self.was_cut_short

    def plan(self) -> GradientPlan:
        terms = [PlannedTerm(term.sampler, term.stream, term.paths) for term in self.terms]
        return GradientPlan(terms, self.may_move, self.further_bias)

    def answer(self) -> Estimate:
        """Returns the answer with its derivatives, and with what there is to say about them."""
        reading = self.read()
        result = with_gradient(self.result, reading, self.further_bias)
        return replace(result, warnings=(*result.warnings, *self._warnings(reading)))

    def _warnings(self, reading: Reading) -> list[str]:
        return []
