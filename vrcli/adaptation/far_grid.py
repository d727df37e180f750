"""Before a bias stands, paths on a far finer grid must fail to contradict it.

Corrections show only what their own grids see. Grids of 1, 2, 4 and 8 steps can all miss a transient, alias
a rotation or average out a ripple, and so agree on a wrong answer. The finest of them, P_L, is therefore
coupled to a grid that is finer by an odd factor, and the change D = P_far − P_L is sampled. There is a doubt
if the mean of D is significantly larger than the bias. If that mean is too noisy to tell, there is one if

- D varies far more than the last correction, of which it should be a continuation;
- the means of the corrections have not begun to fall;
- D varies enough to matter, and the error of single steps has not begun to fall; or
- the last correction varies about as much as the value, and single steps err too much for that to be chaos.

On a doubt the bias is widened by √E[D²], and the method starts again if it can (see `retries`).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vrcli import limits
from vrcli.adaptation.context import BIAS_SHARE, Doubt, RunContext
from vrcli.adaptation.growth import double, extend
from vrcli.adaptation.hierarchy import CORRECTION, FINE, Hierarchy
from vrcli.adaptation.local_error import LocalError, local_error
from vrcli.kernels import LANES, Array
from vrcli.simulation.sample_mean import SampleMean
from vrcli.simulation.tally import Tally

DRIFTED_APART = 0.7
"""Coupled paths have drifted apart if their difference has over this share of the value's own variance."""
FAR_STEPS = 700
"""A far grid has at least this many steps, on which a few hundred paths take a few milliseconds."""
SMALLEST_FACTOR = 3
"""The far grid is finer by only this factor where every larger one is too dear."""

# Evidence counts from this many standard errors. Chance gives as much once in 16,000 times.
_SIGNIFICANT = 4
# From this many, which chance gives once in 22 times, the sample is doubled up to the second number of times.
_SUSPECT, _DOUBLINGS = 2, 3
# The far grid is finer by the first of these factors that gives it FAR_STEPS. They are odd, so that it shares
# few points with the halvings, and have few primes, since each needs a kernel that adds up its increments.
_FACTORS = (7, 11, 49, 77, 121)
# The check may cost this share of the run, which leaves its time under a quarter.
_SHARE = 0.12
# A factor is too dear unless this many tiles of paths can be afforded, as fewer say little about a mean.
_FEWEST_TILES = 4
# A short run still pays for this many paths, if they take no more than these operations, or about 8 ms.
_USUAL_PATHS, _USUAL_BUDGET = 512, 6e7
# Errors of order ½ that add up coherently give D (√2 − 1)^−2 = 5.8 times a correction's variance.
_LARGEST_VARIANCE_RATIO = 8
# A bias below this share of what is allowed stays within it, even if it is ten times too small.
_NEGLIGIBLE = 0.1
# Rounding alone can move a value by this share of itself over the most steps that a grid may have.
_ROUNDING = limits.STEPS * np.finfo(float).eps

_CHANGE, _RESIDUAL = "change", "residual"


@dataclass(frozen=True)
class Claim:
    """A method claims this `bias`, by output, for a level of its hierarchy. An infinite one is not checked.

    `has_stalled` marks the outputs whose corrections have hardly fallen. `last_correction` is the finest
    that was measured up to the level, at `cost_per_step` on each path, and `cost` is what all the method's
    samples have taken. If it extrapolates, `extrapolated_order` is the order of the term that it cancels.
    """

    level: int
    bias: Array
    has_stalled: NDArray[np.bool_]
    last_correction: Tally
    cost_per_step: float
    cost: float
    extrapolated_order: float | None = None


def bias_beyond(run: RunContext, hierarchy: Hierarchy, claim: Claim) -> Array:
    """Returns the bias that a far finer grid shows beyond the claim, by output, and notes any doubt."""
    factor, paths = _size(hierarchy, claim)
    resolution = hierarchy.resolution(claim.level)
    if hierarchy.steps(claim.level) * factor > limits.STEPS:
        run.doubts.append(Doubt(resolution, "no far finer grid is within the limit on steps"))
        return np.where(claim.bias < math.inf, claim.bias, 0.0)
    far = _far_sample(run, hierarchy, claim, factor, paths)
    for _ in range(_DOUBLINGS):
        if _is_suspect(run, far, claim):
            double(run, far)
    change, residual = run.read(far, _CHANGE), run.read(far, _RESIDUAL)
    size, margin = abs(residual.mean), _SIGNIFICANT * residual.stderr
    allowed = BIAS_SHARE * run.tolerances
    is_exceeded = size - margin > claim.bias + _ROUNDING * abs(run.read(far, FINE).mean)
    doubted = {f"a grid {factor} times finer gives another mean": is_exceeded & (size > allowed)}
    if (is_unsettled := size + margin > np.maximum(allowed, claim.bias)).any():
        signs = _signs_of_coarseness(run, hierarchy, claim, far, factor)
        doubted |= {cause: is_unsettled & outputs for cause, outputs in signs.items()}
    run.doubts.extend(Doubt(resolution, cause) for cause, outputs in doubted.items() if outputs.any())
    # The far grid has a bias of its own, which at first order is the share 1/factor of the near one's.
    shown = np.where(is_exceeded, size / (1 - 1 / factor) - claim.bias, 0.0)
    return np.where(
        np.any([*doubted.values()], axis=0), np.sqrt(change.sample_variance + change.mean**2), shown
    )


def _is_suspect(run: RunContext, far: Tally, claim: Claim) -> bool:
    """Returns whether some mean seems to exceed the claim and the allowed bias, but not yet significantly."""
    residual = run.read(far, _RESIDUAL)
    excess = abs(residual.mean) - claim.bias
    is_large = abs(residual.mean) > BIAS_SHARE * run.tolerances
    is_open = (excess > _SUSPECT * residual.stderr) & (excess <= _SIGNIFICANT * residual.stderr)
    return bool((is_large & is_open).any())


def _signs_of_coarseness(
    run: RunContext, hierarchy: Hierarchy, claim: Claim, far: Tally, factor: int
) -> dict[str, NDArray[np.bool_]]:
    """Returns the outputs that show each sign of a grid that has not resolved the problem."""
    change, allowed = run.read(far, _CHANGE), BIAS_SHARE * run.tolerances
    samples = (run.read(each, CORRECTION) for each in (far, claim.last_correction))
    correction_variance = np.maximum(*(each.sample_variance for each in samples))
    varies_more = _least_variance(change) > _LARGEST_VARIANCE_RATIO * correction_variance
    has_stalled = claim.has_stalled & (claim.bias > _NEGLIGIBLE * allowed)
    # Noise that a grid averages out moves a mean at second order: by its variance over the value's spread.
    value_variance = run.read(far, FINE).sample_variance
    may_move_mean = change.sample_variance > allowed * np.sqrt(value_variance)
    local = LocalError()
    if may_move_mean.any():
        local = local_error(hierarchy.chain(claim.level), factor, run.stream.child("local error"))
    # Paths may drift apart in a chaotic system, but not from the errors of single steps.
    is_uncoupled = correction_variance > DRIFTED_APART * value_variance
    return {
        f"paths on a grid {factor} times finer differ far more than corrections suggest": varies_more,
        "refining the grid has hardly shrunk the changes in the mean": has_stalled,
        "the noise's coefficient varies within a step": may_move_mean & local.stalls,
        "single steps have errors that drive coupled paths apart": is_uncoupled & local.is_large,
    }


def far_factor(steps: int) -> int:
    """Returns the factor by which the far grid is finer than one of that many steps."""
    return next((each for each in _FACTORS if each * steps >= FAR_STEPS), _FACTORS[-1])


def _size(hierarchy: Hierarchy, claim: Claim) -> tuple[int, float]:
    """Returns the factor by which the far grid is finer, and the number of its paths."""
    steps, cost_per_step = hierarchy.steps(claim.level), claim.cost_per_step
    fewest = LANES * claim.last_correction.sampling.independent.paths_per_sample
    budget = max(_SHARE * claim.cost, _USUAL_BUDGET)
    longest = min(budget / (_FEWEST_TILES * fewest * cost_per_step), limits.STEPS)
    affordable = (each for each in _FACTORS if each <= far_factor(steps) and each * steps <= longest)
    factor = max(affordable, default=SMALLEST_FACTOR)
    cost_per_path = factor * steps * cost_per_step
    usual = min(_USUAL_PATHS, _USUAL_BUDGET / cost_per_path)
    return factor, max(_SHARE * claim.cost / cost_per_path, usual, fewest)


def _far_sample(run: RunContext, hierarchy: Hierarchy, claim: Claim, factor: int, paths: float) -> Tally:
    """Samples the level before the claim's, that level and the far grid, on one Brownian path."""
    own, far = hierarchy.refinement, hierarchy.refinement * factor
    # This share of the last correction is what the cancelled term of the bias adds to D.
    share = 0.0
    if order := claim.extrapolated_order:
        share = (1 - factor**-order) / (own**order - 1)
    quantities = {
        _CHANGE: {far: 1.0, own: -1.0},
        _RESIDUAL: {far: 1.0, own: -1.0 - share, 1: share},
        CORRECTION: {own: 1.0, 1: -1.0},
        FINE: {far: 1.0},
    }
    sampling = claim.last_correction.sampling.independent
    tally = run.tally(hierarchy.coupled(claim.level - 1, quantities), sampling, "far", claim.level)
    return extend(run, tally, paths)


def _least_variance(sample: SampleMean) -> Array:
    """Returns a lower confidence bound of the variance.

    A variance that rests on k = paths/kurtosis paths is as uncertain as a Poisson count of k, whose cube
    root is nearly Gaussian (Wilson and Hilferty, 1931).
    """
    count = np.nan_to_num(sample.sums.samples / sample.kurtosis, nan=1.0, posinf=1.0).clip(min=1.0)
    share = np.maximum(1 - 1 / (9 * count) - _SIGNIFICANT / (3 * np.sqrt(count)), 0.0) ** 3
    least: Array = share * sample.sample_variance
    return least
