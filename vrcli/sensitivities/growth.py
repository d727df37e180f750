"""A sample of derivatives grows where its widest interval gains most: by paths, levels or shorter steps.

ε does not govern derivatives. They get about the work of the outputs, and more only while one is vague.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from vrcli import limits
from vrcli.kernels import Array
from vrcli.kernels.sobol import MOST_POINTS
from vrcli.meter import Meter
from vrcli.problem.tables import entry_named
from vrcli.sensitivities.diagnostics import SIGNIFICANT, unresolved, unstable_inputs
from vrcli.sensitivities.plan import with_gradient
from vrcli.sensitivities.reading import Reading
from vrcli.sensitivities.sample import FIRST_CORRECTION_PATHS, FIRST_PATHS, GradientSample
from vrcli.sensitivities.stencils import scale_of
from vrcli.sensitivities.terms import Term
from vrcli.simulation.workers import BLOCK_COST


class _Aim(NamedTuple):
    """Work goes on until each error is within `share` of its derivative's size, or `floor`·ε/|input|.

    It ends at `multiple` times the outputs' counted cost, or at `least_cost` if that is more. Unless it
    `has_tables`, it leaves out their entries, of which some are always vague.
    """

    share: float
    floor: float
    multiple: float
    least_cost: float
    has_tables: bool


# The first aim gives intervals of ±7%, for up to a second or two. The second keeps the whole run within about
# twice the time of the outputs.
_AIMS = (
    _Aim(share=0.033, floor=1.0, multiple=4.0, least_cost=2e10, has_tables=False),
    _Aim(share=0.002, floor=0.1, multiple=1.0, least_cost=1.5e8, has_tables=True),
)
# A difference across a jump rests on the few paths that cross it. Stopping as soon as its error looks small
# would pick samples that have too few, so its aims are this many times stricter.
_STRICTER_DIFFERENCES = 3
# A step shrinks by a factor within these bounds, and to no less than this share of its input, where rounding
# would take over in a second difference.
_LEAST_SHRINKING, _MOST_SHRINKING, _SHORTEST_STEP = 2, 16, 1e-4


class Growth:
    """`meter` started with the sample, and `deadline` is on the monotonic clock."""

    def __init__(self, sample: GradientSample, meter: Meter, deadline: float) -> None:
        self.sample, self.meter, self.deadline = sample, meter, deadline
        self._budget = math.inf

    def to_size(self, paths: int) -> None:
        """Gives the base at least that many paths."""
        self._read()
        while self.sample.terms[0].paths < paths and self._doubled(self.sample.terms[0]):
            pass

    def to_aims(self) -> None:
        """Samples until the aims are met, or their budgets are spent."""
        sample, reading = self.sample, self._read()
        tables = sample.run.problem.tables
        is_entry = [any(entry_named(name, tables) for name in each) for each in sample.recipe.derivatives]
        for aim in _AIMS:
            self._budget = max(aim.multiple * sample.result.cost, aim.least_cost)
            is_left = np.zeros(reading.estimate.shape, bool)
            is_left[is_entry] = not aim.has_tables
            while True:
                shares = np.where(sample.recipe.steps > 0, aim.share / _STRICTER_DIFFERENCES, aim.share)
                floor = aim.floor * sample.tolerances / reading.scales[:, None]
                target = np.maximum(shares[:, None] * reading.sizes, floor)
                excess = reading.error / target
                excess[0] = unresolved(sample, reading)
                excess[is_left] = 0
                row, output = np.unravel_index(np.argmax(excess), excess.shape)
                if not excess[row, output] > 1:
                    break
                if self._improved(reading, (int(row), int(output)), target):
                    reading = self._read()
                elif self._is_spent():
                    break
                else:
                    is_left[row, output] = True

    def _read(self) -> Reading:
        """Returns the reading, once any inputs to which single paths are too sensitive are differenced."""
        sample = self.sample
        if unstable := unstable_inputs(sample, reading := sample.read()):
            sample.restart(sample.recipe.pathwise - unstable)
            reading = sample.read()
        if sample.run.observer and self.meter.cost > 4 * BLOCK_COST:
            sample.run.report(None, with_gradient(sample.result, reading, 0.0))
        return reading

    def _improved(self, reading: Reading, worst: tuple[int, int], target: Array) -> bool:
        """Reduces the largest part of one derivative's error, if that can be afforded."""
        sample, terms, (row, output) = self.sample, self.sample.terms, worst
        if row == 0:
            return self._doubled(terms[0])
        steps = self._shorter_steps(reading, target)
        if steps.keys() & sample.recipe.differenced(sample.recipe.derivatives[row]):
            if can := self._affords(FIRST_PATHS * sum(term.cost_per_path for term in terms)):
                sample.shorten(steps)
            return can
        stderr, step_bias = reading.stderr[worst], reading.time_step_bias[worst]
        if step_bias / 2 > stderr:
            # A bias that the noise of the last correction could explain falls sooner with more of its paths.
            if step_bias <= SIGNIFICANT * math.sqrt(reading.variances[-1, row, output]):
                return self._doubled(terms[-1])
            fits = 2 * terms[-1].finest.steps <= limits.STEPS
            if can := fits and self._affords(2 * FIRST_CORRECTION_PATHS * terms[-1].cost_per_path):
                sample.add_level()
            return can
        if stderr < reading.error[worst] / 4:
            return False
        gains = reading.variances[:, row, output] / [max(term.cost, 1) for term in terms]
        return self._doubled(terms[int(np.argmax(gains))])

    def _shorter_steps(self, reading: Reading, target: Array) -> dict[str, float]:
        """Returns a new step for each input whose differences have more bias than noise, and too much."""
        recipe, bias = self.sample.recipe, reading.differencing_bias
        allowed = np.maximum(reading.stderr, target / 2)
        is_biased = (reading.error > target) & reading.has_differencing_bias & (bias > allowed)
        steps: dict[str, float] = {}
        for row, output in np.argwhere(is_biased).tolist():
            factor = math.sqrt(bias[row, output] / allowed[row, output])
            factor = min(max(factor, _LEAST_SHRINKING), _MOST_SHRINKING)
            for name in recipe.differenced(recipe.derivatives[row]):
                step = recipe.stencils[name].size
                shortest = _SHORTEST_STEP * scale_of(name, self.sample.run.problem)
                if step > _LEAST_SHRINKING * shortest:
                    steps[name] = min(steps.get(name, step), max(step / factor, shortest))
        return steps

    def _doubled(self, term: Term) -> bool:
        if can := term.paths < MOST_POINTS and self._affords(term.cost):
            term.double()
        return can

    def _affords(self, cost: float) -> bool:
        if self.meter.cost + cost > self._budget:
            return False
        if time.monotonic() + self.meter.seconds * cost / max(self.meter.cost, 1) > self.deadline:
            self.sample.is_cut_short = True
        return not self.sample.is_cut_short

    def _is_spent(self) -> bool:
        """Returns whether so little is left that the other derivatives would hardly gain from it."""
        return self.sample.is_cut_short or self.meter.cost > self._budget / 2
