"""Cheap cells sit on a floor: work that does not shrink with ε, and that would flatten a slope.

A smallest sample, pilots and the check of the bias put one under the cost, and setting a run up puts another
under the time. They are all found alike, from work against ε. The RMSE has no say, since choosing cells by
their noise would bias the fit.
"""

import math
from collections.abc import Sequence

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
