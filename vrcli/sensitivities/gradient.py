"""The derivatives are a multilevel sum on Sobol points, which grows where the widest interval gains most.

ε does not govern them. They get about the work that the outputs took, and more only while one is still vague.
"""

import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrcli import limits
from vrcli.adaptation.bias import FEWEST_CORRECTIONS
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.errors import RunError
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
_AIMS = (_Aim(0.025, 1.0, 4.0, 2e10), _Aim(0.002, 0.1, 1.0, 2e8))
# A difference across a jump rests on the few paths that cross it. Stopping as soon as its error looks small
# would pick samples that have too few. So its aims are this many times stricter.
_STRICTER_DIFFERENCES = 2
# The sample must give each output to this share, or to its ε.
_RESOLUTION = 0.1
# With an error of this many times that, it has all but missed the output.
_UNSEEN = 3.5
# Paths that drift apart, as in a chaotic system, have derivatives with no useful variance. The signs are an
# error above the first share of the derivative, above the second multiple of the output's own for the
# input's size, and with over the third share of its square from one scrambling.
_VAGUE, _AMPLIFIED, _DOMINATED = 0.1, 100, 0.4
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
        reading = self._without_unstable_inputs(self.read())
        for aim in _AIMS:
            budget = max(aim.multiple * self.result.cost, aim.least_cost)
            while True:
                floor = aim.floor * self._tolerances / reading.scales[:, None]
                shares = np.where(reading.steps > 0, aim.share / _STRICTER_DIFFERENCES, aim.share)
                target = np.maximum(shares[:, None] * abs(reading.estimate), floor)
                excess = reading.error / target
                excess[0] = self._unresolved(reading)
                if not excess.max() > 1 or not self._improve(reading, target, excess, budget):
                    break
                reading = self._without_unstable_inputs(self.read())
                self.run.report(None, with_gradient(self.result, reading, 0.0) if self.run.observer else None)

    def _without_unstable_inputs(self, reading: Reading) -> Reading:
        """Returns the reading once the inputs to which single paths are too sensitive are differenced."""
        stderr = reading.stderr
        is_unstable = (
            (stderr > _VAGUE * abs(reading.estimate))
            & (stderr * reading.scales[:, None] > _AMPLIFIED * stderr[0])
            & (reading.largest_share > _DOMINATED)
        )
        rows = zip(self.recipe.derivatives, is_unstable.any(axis=1), strict=True)
        if unstable := {each[0] for each, is_so in rows if is_so and len(each) == 1} & self.recipe.pathwise:
            self._start(replace(self.recipe, pathwise=self.recipe.pathwise - unstable))
            return self.read()
        return reading

    def _unresolved(self, reading: Reading) -> Array:
        """Returns a ratio for each output that is above 1 while this sample does not show the output itself.

        Paths that miss an event miss its derivatives too, and their spread cannot tell.
        """
        outputs = self.result.outputs.values()
        values, widths = np.array([(each.estimate, each.high - each.low) for each in outputs]).T
        distance = abs(reading.estimate[0] - values) - reading.bias[0] - widths
        allowed = np.maximum(_RESOLUTION * abs(values), np.maximum(widths, self._tolerances))
        ratio: Array = np.maximum(reading.stderr[0], distance / _SIGNIFICANT) / allowed
        return ratio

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
        if worst[0] == 0:
            neediest = self.terms[0]
        elif reading.time_step_bias[worst] / 2 > stderr:
            corrections, column = reading.corrections, np.ravel_multi_index(worst, excess.shape)
            # A bias that the noise of the last correction could explain falls sooner with more of its paths.
            if reading.time_step_bias[worst] > _SIGNIFICANT * corrections.errors[-1, column]:
                fits = 2 * last.sampler.chains[-1].steps <= limits.STEPS
                if not (fits and self._affords(2 * _FIRST_CORRECTION_PATHS * last.cost_per_path, budget)):
                    return False
                self._deepen()
                return True
            neediest = last
        elif stderr < reading.error[worst] / 4:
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
                step = self.recipe.stencils[name].size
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
        return GradientPlan(terms, self.may_move, self.further_bias, self._warnings(self.read()))

    def answer(self) -> Estimate:
        """Returns the answer with its derivatives, and with what there is to say about them."""
        reading = self.read()
        result = with_gradient(self.result, reading, self.further_bias)
        details = {**result.details, "reason": [*result.details.get("reason", ()), self._reason()]}
        return replace(result, details=details, warnings=(*result.warnings, *self._warnings(reading)))

    def _reason(self) -> str:
        recipe, base = self.recipe, self.terms[0]
        how = ["are pathwise"] if recipe.pathwise else []
        if recipe.stencils:
            how.append(f"are differences on common noise in {_listed(recipe.stencils)}")
        kinds = " and ".join(self.discretisation.dynamics.smoothing)
        steps = [term.sampler.chains[-1].steps for term in self.terms]
        grids = f"{steps[0]:,} to {steps[-1]:,} steps" if len(steps) > 1 else "one grid"
        return (
            f"The derivatives {', or '.join(how)}{f', after {kinds}' if kinds else ''}. "
            f"They have {base.paths:,} Sobol points of their own, on {grids}."
        )

    def _warnings(self, reading: Reading) -> tuple[str, ...]:
        """Raises RunError if the sample has not seen what an output rests on."""
        names, unresolved = np.array(self.run.outputs.names), self._unresolved(reading)
        if (unresolved > _UNSEEN).any() and not self.discretisation.is_fixed:
            raise RunError(
                f"the derivatives of {_listed(names[unresolved > _UNSEEN])} cannot be sampled: "
                f"{self.terms[0].paths:,} paths have missed most of what it rests on. Leave out `wrt`."
            )
        messages = []
        if (unresolved > 1).any():
            messages.append(
                f"few of the derivatives' paths show what {_listed(names[unresolved > 1])} rests on, so "
                "their intervals may be too narrow"
            )
        size = np.maximum(_UNSETTLED * abs(reading.estimate), self._tolerances / reading.scales[:, None])
        is_unsettled = (reading.bias > np.maximum(size, _SIGNIFICANT * reading.stderr)).any(axis=1)
        rows = zip(self.recipe.derivatives[1:], is_unsettled[1:], strict=True)
        if unsettled := [",".join(each) for each, is_so in rows if is_so]:
            messages.append(
                f"shorter steps have not settled the derivative in {_listed(unsettled)}: it may not exist, "
                "and its bias may be larger than estimated"
            )
        if self.was_cut_short:
            messages.append("the time limit has ended the sampling of the derivatives early")
        return tuple(messages)


def _listed(names: Iterable[str]) -> str:
    first = list(itertools.islice(names, 7))
    return ", ".join([*first[:6], "…"] if len(first) > 6 else first)
