"""The bias controller measures level corrections on coupled paths, and says how fine a level must be.

Single-grid methods, multilevel methods and the methods for `exercise` all steer by it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from vrcli.adaptation.context import BIAS_SHARE, FEWEST_PATHS, RunContext
from vrcli.adaptation.far_grid import DRIFTED_APART, Claim, bias_beyond
from vrcli.adaptation.growth import Term, double, extend, resolve
from vrcli.adaptation.hierarchy import CORRECTION, FINE, Hierarchy
from vrcli.adaptation.straddling import CorrectionTally
from vrcli.adaptation.weak_error import (
    SLOWEST_ORDER,
    Corrections,
    WeakError,
    assumed_order,
    fit_weak_error,
    order_from_variances,
)
from vrcli.kernels import Array
from vrcli.problem.steepness import steepness
from vrcli.schemes.stiffness import has_steep_noise
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import reaches
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally
from vrcli.smoothing.kinds import FOURIER_CONTROLS

H = TypeVar("H", bound=Hierarchy)

FEWEST_CORRECTIONS = 2
"""A bias is judged from this many corrections at least: one to give a size, and one to confirm its fall."""

# A pilot measures a correction to this share of itself, which gives an order from two of them to ±0.25.
_CORRECTION_PRECISION = 1 / 8
# A correction that is too small for that is measured until its noise is this share of the allowed bias.
_BIAS_PRECISION = 0.4
# That noise is worked out for at most this order, as a higher one is seldom seen on the grids that are used.
_HIGHEST_CREDITED_ORDER = 2.5
# The model may predict any level beyond those measured if the corrections show this share of theory's order.
_AS_IN_THEORY = 0.85
# Otherwise it may predict only this many levels ahead.
_MOST_LEVELS_AHEAD = 2
# Inside the last measured refinement, the model is carried back by this many levels at most.
_FURTHEST_BACK = 0.5
# The fall of the variance is measured across this many corrections, as neighbours differ by little more than
# their noise.
_VARIANCES_COMPARED = 3
# A correction's first sample is halved while it would cost more than these operations, about 0.1 s,
# down to paths that still give a Gaussian variance to 9%.
_DEAR_SAMPLE, _FEWEST_DEAR_PATHS = 2e9, 256
# What Fourier controls leave of a value oscillates, so its corrections change sign and can be ten times below
# its bias. On random Heston calls the error that they hid was at most 0.16ε. This share of ε allows for it.
_FOURIER_BIAS_FLOOR = 0.25


def least_bias(run: RunContext, dynamics: Dynamics) -> Array:
    """Returns the bias that corrections can hide, by output. It is 0 except under Fourier controls."""
    share = _FOURIER_BIAS_FLOOR if FOURIER_CONTROLS in dynamics.smoothing else 0.0
    return share * run.tolerances


def credible_bias(run: RunContext, dynamics: Dynamics, bias: Array) -> Array:
    """Returns the estimated bias, raised to what the corrections can hide."""
    return np.maximum(bias, least_bias(run, dynamics))


class _LastCorrection(NamedTuple):
    """This is |c_L|/(M − 1) by output, and whether its noise is within a third of it or half of ε/2."""

    bias: Array
    is_resolved: NDArray[np.bool_]


class ChosenLevel(NamedTuple):
    """This is a level, which may lie between two whole ones, with its estimated bias by output."""

    level: float
    bias: Array


@dataclass(frozen=True, eq=False)
class BiasEvidence:
    """These are the last corrections behind a bias, so that a plan can measure it again at other values."""

    tallies: tuple[Tally, ...]
    orders: Array
    refinement: int
    first_trusted: int
    depth: int
    highest_orders: Array | float
    beyond: float
    """The levels by which the grid in use is finer than the last correction's."""

    def bias(self, run: RunContext) -> Array:
        """Returns the bias of the grid in use, by output."""
        corrections = _corrections(run, self.tallies, self.refinement, self.first_trusted)
        model = fit_weak_error(corrections, self.orders, self.depth, self.highest_orders)
        bias: Array = model.bias / model.factor**self.beyond
        return bias


def _corrections(
    run: RunContext, tallies: Sequence[Tally], refinement: int, first_trusted: int
) -> Corrections:
    means = [run.read(tally, CORRECTION) for tally in tallies]
    return Corrections(
        means=np.array([mean.mean for mean in means]),
        errors=np.array([mean.stderr for mean in means]),
        refinement=refinement,
        first_trusted=first_trusted,
    )


class BiasController(Generic[H]):
    """The controller holds the measured corrections of a hierarchy, and judges each level's bias from them.

    `tallies[l - 1]` samples the correction of level l, and starts with `first_paths` paths.
    """

    def __init__(self, run: RunContext, hierarchy: H, sampling: Sampling, first_paths: int) -> None:
        self.run, self.hierarchy, self.sampling, self.first_paths = run, hierarchy, sampling, first_paths
        self.tallies: list[Tally] = []
        by_expectation = hierarchy.orders.astype(float)
        used = (run.outputs.expectations_of(k) for k in range(len(run.outputs.names)))
        self.orders = np.array([by_expectation[list(rows)].min(initial=math.inf) for rows in used])
        self._models: dict[tuple[int, ...], tuple[Array | None, WeakError]] = {}

    @property
    def is_exact(self) -> bool:
        return bool((self.orders == math.inf).all())

    @property
    def finest_measured(self) -> int:
        """The finest level that has been measured."""
        return len(self.tallies)

    def measure(self, level: int, sampling: Sampling) -> Tally:
        """Returns the first sample of a level's correction."""
        run, hierarchy = self.run, self.hierarchy
        has_jump = np.array(hierarchy.dynamics.values_jump) & (hierarchy.orders < math.inf)
        sampler, stream = hierarchy.correction(level), run.stream.child("level", level)
        tally = CorrectionTally(sampler, sampling, stream, run.outputs.pairs, has_jump)
        return extend(run, tally, self._first_paths_of(level))

    def _first_paths_of(self, level: int) -> int:
        """Returns the size of a level's first sample. Dear paths are few, unless a value is rare."""
        if level < 2 or self.first_paths != FEWEST_PATHS:
            return self.first_paths
        paths, cost_per_path = FEWEST_PATHS, self.hierarchy.refinement * self.tallies[level - 2].cost_per_path
        while paths > _FEWEST_DEAR_PATHS and paths * cost_per_path > _DEAR_SAMPLE:
            paths //= 2
        return paths

    def add_level(self) -> None:
        self.tallies.append(self.measure(self.finest_measured + 1, self.sampling))

    def is_trusted(self, level: int) -> bool:
        """Returns whether the level is fine enough for a small correction to mean a small bias."""
        return reaches(self.hierarchy.resolution(level), self.run.trusted_steps)

    def can_judge(self, level: int) -> bool:
        """Returns whether the corrections up to a level can tell its bias."""
        return self.is_exact or (level >= FEWEST_CORRECTIONS and self.is_trusted(level))

    def corrections(self, level: int | None = None) -> Corrections:
        """Returns the measured corrections up to a level, or all of them."""
        tallies = self.tallies[:level]
        untrusted = sum(not self.is_trusted(k) for k in range(1, len(tallies) + 1))
        return _corrections(self.run, tallies, self.hierarchy.refinement, untrusted)

    def evidence(self, level: float, depth: int = 0) -> BiasEvidence | None:
        """Returns the fewest corrections that can tell a level's bias, or None where there is no bias."""
        if self.is_exact:
            return None
        last = min(max(math.ceil(level), FEWEST_CORRECTIONS), self.finest_measured)
        skipped = max(last - FEWEST_CORRECTIONS - depth, 0)
        untrusted = sum(not self.is_trusted(k) for k in range(skipped + 1, last + 1))
        tallies = tuple(self.tallies[skipped:last])
        refinement, highest = self.hierarchy.refinement, self._highest_order(last)
        return BiasEvidence(tallies, self.orders, refinement, untrusted, depth, highest, level - last)

    def weak_error(self, level: int, depth: int = 0) -> WeakError:
        """Returns the model of a measured level's bias, after extrapolation that cancels `depth` terms."""
        if self.is_exact:
            return WeakError(np.zeros(len(self.orders)), np.full(len(self.orders), math.inf))
        key, jacobian = (depth, *(tally.paths for tally in self.tallies[:level])), self.run.outputs.jacobian
        if key not in self._models or self._models[key][0] is not jacobian:
            model = fit_weak_error(self.corrections(level), self.orders, depth, self._highest_order(level))
            self._models[key] = jacobian, model
        return self._models[key][1]

    def _highest_order(self, level: int) -> Array | float:
        """Returns the highest order that the noise, and the variances up to a level, make credible."""
        if self.hierarchy.resolution(level) < self._steps_for_noise:
            # Until a grid resolves it, steep noise is as bad as a jump, however the corrections seem to fall.
            return SLOWEST_ORDER
        tallies = self.tallies[:level][-_VARIANCES_COMPARED:]
        if len(tallies) < 2 or not self.hierarchy.dynamics.scheme.law.is_gaussian:
            return math.inf
        samples = [self.run.read(tally, CORRECTION) for tally in tallies]
        variances = np.array([each.sample_variance for each in samples])
        errors = np.sqrt([each.kurtosis / each.sums.samples for each in samples])
        highest = order_from_variances(variances, errors, self.hierarchy.refinement)
        return np.where(self._has_drifted_apart(tallies[-1]), math.inf, highest)

    @cached_property
    def _steps_for_noise(self) -> float:
        problem = self.run.problem
        return steepness(problem.model, problem.start) if has_steep_noise(problem) else 0.0

    def _has_drifted_apart(self, tally: Tally) -> NDArray[np.bool_]:
        correction, fine = (self.run.read(tally, each).sample_variance for each in (CORRECTION, FINE))
        return correction > DRIFTED_APART * fine

    def bias(self, level: int, depth: int = 0) -> Array:
        """Returns a level's bias by output, which is never below that of a finer measured level."""
        levels = range(level, max(self.finest_measured, level) + 1)
        bias: Array = np.max([self.weak_error(each, depth).bias for each in levels], axis=0)
        if self.is_exact:
            return bias
        last = self._irregular_last(level)
        return np.maximum(bias, np.where(last.is_resolved, last.bias, 0.0))

    def check_on_far_grid(self, level: int, bias: Array, other_cost: float = 0.0, depth: int = 0) -> Array:
        """Returns what a far finer grid shows of a level's bias beyond this one, and notes any doubt.

        `other_cost` is what the run has spent beside the corrections.
        """
        if self.is_exact:
            return np.zeros(len(self.orders))
        measured = min(level, self.finest_measured)
        last = self.tallies[measured - 1]
        claim = Claim(
            level,
            np.where(self.orders == math.inf, math.inf, bias),
            has_stalled=self.corrections().is_stalled(),
            last_correction=last,
            cost_per_step=last.cost_per_path / self.hierarchy.steps(measured),
            cost=other_cost + sum(tally.cost for tally in self.tallies),
            extrapolated_order=self.hierarchy.dynamics.weak_order if depth else None,
        )
        return bias_beyond(self.run, self.hierarchy, claim)

    def resolve_irregular(self, level: int) -> bool:
        """Doubles the sample of a level's correction if its bias must be read from it, and says if it did."""
        if self.is_exact or self._irregular_last(level).is_resolved.all():
            return False
        tally = self.tallies[level - 1]
        # Sampling such a correction to ε/4 would cost ten times as much as the answer.
        if self._has_drifted_apart(tally).any():
            return False
        double(self.run, tally)
        return True

    def resolve_last(self, level: int, budget: float) -> bool:
        """Doubles the sample of a level's correction if its noise could hide a bias of ε, and says if it did.

        The model would otherwise rest on coarser corrections alone, which can be small by accident.
        """
        if self.is_exact:
            return False
        tally = self.tallies[level - 1]
        noise = self.run.read(tally, CORRECTION).stderr / (self.hierarchy.refinement**self.orders - 1)
        if (noise <= self.run.tolerances).all() or 2 * tally.cost > budget:
            return False
        double(self.run, tally)
        return True

    def _irregular_last(self, level: int) -> _LastCorrection:
        """Returns the bias that a level's own correction shows, where an order above 1 has predicted badly.

        Such an output is credited with first order only. A lower order promises too little to do harm.
        """
        corrections, is_high_order = self.corrections(level), (self.orders > 1) & (self.orders < math.inf)
        is_irregular = corrections.is_irregular(self.weak_error(level).factor) & is_high_order
        share = np.where(is_irregular, 1 / (self.hierarchy.refinement - 1), 0.0)
        bias, noise = share * abs(corrections.means[-1]), share * corrections.errors[-1]
        return _LastCorrection(bias, noise <= np.maximum(bias / 3, BIAS_SHARE * self.run.tolerances / 2))

    def choose_level(self, share: float = BIAS_SHARE) -> ChosenLevel:
        """Measures ever finer corrections, and returns the coarsest level whose bias is within share·ε."""
        if self.is_exact:
            return ChosenLevel(0, np.zeros(len(self.orders)))
        credited = np.minimum(assumed_order(self.orders), _HIGHEST_CREDITED_ORDER)
        # The model turns a correction c into a bias of c/(M^p − 1), and its noise likewise.
        noise_share = _BIAS_PRECISION * share * (self.hierarchy.refinement**credited - 1)

        def resolution() -> Array:
            self.run.outputs.revise(self.tallies[-1][FINE].mean)
            return np.where(self.orders == math.inf, math.inf, noise_share * self.run.tolerances)

        while True:
            self.add_level()
            resolve(self.run, Term(self.tallies[-1], CORRECTION), _CORRECTION_PRECISION, resolution)
            self.run.report(self.run.cost_alone(self.tallies[-1], FINE), is_rough=True)
            if not self.can_judge(self.finest_measured):
                continue
            if chosen := self._sufficient_level(share * self.run.tolerances):
                return self._checked(chosen, share * self.run.tolerances)

    def _checked(self, chosen: ChosenLevel, target: Array) -> ChosenLevel:
        """Returns the level with the bias that a far finer grid adds, or a finer one if that is too much."""
        level, model = (
            max(math.ceil(chosen.level), self.finest_measured),
            self.weak_error(self.finest_measured),
        )
        claimed = model.bias / model.factor ** (level - self.finest_measured)
        hidden = self.check_on_far_grid(level, credible_bias(self.run, self.hierarchy.dynamics, claimed))
        if hidden.any() and not self.run.doubts and (chosen.bias + hidden > target).any():
            return ChosenLevel(level, claimed + hidden)
        return ChosenLevel(chosen.level, chosen.bias + hidden)

    def _sufficient_level(self, target: Array) -> ChosenLevel | None:
        """Returns the level that the corrections so far show to suffice, or None if they cannot tell yet."""
        corrections, model = self.corrections(), self.weak_error(self.finest_measured)
        for level in range(self.finest_measured):
            measured = abs(corrections.means[level:].sum(axis=0)) + np.linalg.norm(
                corrections.errors[level:], axis=0
            )
            bias = np.where(self.orders == math.inf, 0.0, measured + model.bias)
            if self.is_trusted(level) and (bias <= target).all():
                return ChosenLevel(level, bias)
        further = model.refinements_until(target)
        is_as_in_theory = model.factor > self.hierarchy.refinement ** (_AS_IN_THEORY * self.orders)
        is_near = further <= _MOST_LEVELS_AHEAD
        is_in_reach = corrections.have_settled(self.orders) & (is_as_in_theory | is_near)
        if not ((further <= 0) | is_in_reach).all():
            return None
        furthest_back = _FURTHEST_BACK if self.is_trusted(self.finest_measured - 1) else 0.0
        beyond = max(float(further.max()), -furthest_back)
        return ChosenLevel(self.finest_measured + beyond, model.bias / model.factor**beyond)
