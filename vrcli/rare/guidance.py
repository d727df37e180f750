"""A pilot ensemble shows what each bin is worth, and so which drift and how many paths it should get.

Let h be the expected final value from a bin, taking the bins for a Markov chain. The drift E[h′·y]/h, for the
next stage's h′ and increments y, is the cross-entropy fit to the ideal change of measure, Doob's h-transform.
A bin of weight W, whose weighted h′ still has a standard deviation s, adds W²s²/n to the variance if it has n
paths. So n should follow W·s (Aristoff and Zuckerman, 2020).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vrcli.kernels import Array
from vrcli.rare.resampling import Labels, sums_by_bin

# A bin's drift is fitted to the stages up to this far from its own, in which it is much the same.
_POOLED = 2
# A drift within this many standard errors of 0 is dropped, and a larger one is shrunk (Breiman's garrote).
_GARROTE_THRESHOLD = 2.0


class Stage(NamedTuple):
    """Paths of these `weights` began a stage in the bins `before`, and ended it in the bins `after`.

    In it they had these likelihood `ratios`, and these mean `increments`, by (motion, path).
    """

    before: Labels
    after: Labels
    weights: Array
    ratios: Array
    increments: Array


class _StageValues(NamedTuple):
    """`masses` and `means` are W and h by bin, and `residuals` are each path's weighted h′ less its h."""

    stage: Stage
    masses: Array
    means: Array
    residuals: Array


def _backward(stages: Sequence[Stage], values: Array, bins: int) -> Iterator[_StageValues]:
    """Yields W and h for each stage, from the last to the first. `values` are the paths' at the end."""
    ahead = values
    for number in reversed(range(len(stages))):
        stage = stages[number]
        masses = sums_by_bin(stage.before, stage.weights, bins)
        worth = stage.ratios * ahead
        means = sums_by_bin(stage.before, stage.weights * worth, bins) / np.where(masses > 0, masses, 1)
        yield _StageValues(stage, masses, means, worth - means[stage.before])
        ahead = means[stages[number - 1].after]


def importances(stages: Sequence[Stage], values: Array, bins: int) -> Array:
    """Returns s by (stage, bin). A bin that no path was in gets the largest of its stage."""
    rows = []
    for stage, masses, _, residuals in _backward(stages, values, bins):
        squares = sums_by_bin(stage.before, stage.weights * residuals**2, bins)
        spreads = np.sqrt(squares / np.where(masses > 0, masses, 1))
        rows.append(np.where(masses > 0, spreads, spreads.max()))
    return np.array(rows[::-1])


def drifts(stages: Sequence[Stage], values: Array, bins: int) -> Array:
    """Returns the shift of a step's increments by (stage, motion, bin), from a pilot that had none."""
    motions = len(stages[0].increments)
    pulls, (worths, noises) = np.zeros((len(stages), motions, bins)), np.zeros((2, len(stages), 1, bins))
    for number, (stage, masses, means, residuals) in enumerate(_backward(stages, values, bins), 1):
        weighted = stage.weights * residuals
        for motion, increments in enumerate(stage.increments):
            pulls[-number, motion] = sums_by_bin(stage.before, weighted * increments, bins)
        worths[-number], noises[-number] = masses * means, sums_by_bin(stage.before, weighted**2, bins)

    numbers = np.arange(len(stages))
    is_near = abs(numbers[:, None] - numbers) <= _POOLED
    pulls, worths, noises = (np.tensordot(is_near, each, 1) for each in (pulls, worths, noises))
    kept = 1 - _GARROTE_THRESHOLD**2 * noises / np.maximum(pulls**2, _GARROTE_THRESHOLD**2 * noises)
    shifts: Array = np.nan_to_num(kept * pulls / worths, posinf=0, neginf=0)
    return shifts
