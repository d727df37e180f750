"""A drift is stiff if its fastest decay is much shorter than the horizon, so that it limits explicit
steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from vrcli.problem import Problem
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr

# A decay counts as fast if this many of its time constants fit in the horizon. An explicit step then needs
# more steps to be stable than a second-order one usually needs to be accurate.
_TIME_CONSTANTS = 32


def is_stiff(problem: Problem, drift: Sequence[Expr]) -> bool:
    """Whether this part of the drift has a fast decay at the start, or as far off as the noise soon
    reaches.
    """
    model, time = problem.model, problem.horizon / _TIME_CONSTANTS
    start = problem.start | {TIME: problem.horizon / 2, PERIOD_TIME: problem.horizon / 2}
    reach = [
        math.sqrt(time) * math.hypot(*(evaluate(entry, start) for entry in row)) for row in model.diffusion
    ]
    slopes = [model.gradient(component) for component in drift]
    for side in (0, 1, -1):
        point = start | {
            x: start[x] + side * distance for x, distance in zip(model.states, reach, strict=True)
        }
        jacobian = np.zeros((len(slopes), len(slopes)))
        for i, row in enumerate(slopes):
            jacobian[i, list(row)] = [evaluate(slope, point) for slope in row.values()]
        if np.isfinite(jacobian).all() and -np.linalg.eigvals(jacobian).real.min() * time >= 1:
            return True
    return False
