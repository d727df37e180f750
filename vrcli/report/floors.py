"""Cheap cells sit on a floor: work that does not shrink with ε, and that would flatten a slope.

A smallest sample, pilots and the check of the bias put one under the cost, and setting a run up puts another
under the time. They are all found alike, from work against ε. The RMSE has no say, since choosing cells by
their noise would bias the fit.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

FEWEST_POINTS = 3
"""A line through fewer cells shows nothing of how well it fits."""

# No sampling converges faster than work ∝ ε^−2/3 (Owen, 1997), so a lower exponent than this is a floor.
_FLAT = 0.5
# A floor is at most the least work of any cell, so it is a small share of a cell with this many times more.
_REACH = 10.0
# A cell that lies this factor above the line through the finer ones flattens a slope over four by 0.04.
_SLIGHT_BEND = 1.1
# Sizes that double now and then bend a line too. So where no slope would be left, the bend must be this
# clear, the work must grow with a lower exponent than this, and be within this factor of the least.
_CLEAR_BEND, _SLOW, _NEAR = 1.25, 1.5, 4.0
# Levels at their smallest sample cost about 1/ε, which is a straight line too. Beyond this share of a cell's
# cost they flatten a slope over three cells by more than 0.1.
_SMALLEST_SAMPLES_SHARE = 0.25


def cells_on_floor(epsilons: Sequence[float], work: Sequence[float], noise: Sequence[float]) -> int:
    """Returns how many cells, from the coarsest ε on, are on the floor.

    `noise` is the relative standard error of each cell's work.
    """
    if len(work) < FEWEST_POINTS:
        return 0
    x, y = -np.log(epsilons), np.log(work)
    exponents = np.diff(y) / np.diff(x)

    def is_on_floor(cell: int) -> bool:
        exponent, left = exponents[min(cell, len(exponents) - 1)], len(work) - cell
        if exponent < _FLAT:
            return True
        if left < FEWEST_POINTS or work[cell] > _REACH * min(work):
            return False
        bend = y[cell] - np.polyval(np.polyfit(x[cell + 1 :], y[cell + 1 :], 1), x[cell])
        if left > FEWEST_POINTS:
            return bool(bend > math.log(_SLIGHT_BEND))
        stderr = math.hypot(noise[cell], 2 * noise[cell + 1], noise[cell + 2])
        is_clear = bend - 2 * stderr > math.log(_CLEAR_BEND)
        return bool(is_clear and exponent < _SLOW and work[cell] < _NEAR * min(work))

    return next((cell for cell in range(len(work)) if not is_on_floor(cell)), len(work))


def cells_at_smallest_samples(cells: Sequence[Sequence[Mapping[str, float]]]) -> int:
    """Returns how many cells, from the coarsest ε on, spend much on levels that have the smallest sample.

    A cell is given as the levels of all its runs.
    """
    smallest = min((level["paths"] for levels in cells for level in levels), default=0)

    def is_on_floor(levels: Sequence[Mapping[str, float]]) -> bool:
        costs = [level["paths"] * level.get("cost", 0.0) for level in levels]
        held = sum(cost for cost, level in zip(costs, levels, strict=True) if level["paths"] == smallest)
        return held > _SMALLEST_SAMPLES_SHARE * sum(costs)

    # Without a second cell at that size, it is merely the least of sizes that follow ε.
    if sum(any(level["paths"] == smallest for level in levels) for levels in cells) < 2:
        return 0
    return next((cell for cell, levels in enumerate(cells) if not is_on_floor(levels)), len(cells))
