"""A fast drift relaxes from the start, or from a kick, within a sliver of the horizon.

Whatever is integrated or watched along the path has to see that transient, and even a far finer grid can
step over it. After the start and each date the coarsest grid is therefore graded: its periods double from
one relaxation time on, which takes few steps. A jump comes at no known time, so there every step is short.
"""

import math

import numpy as np
import sympy as sp

from vrcli.adaptation.far_grid import FAR_STEPS
from vrcli.problem import Problem
from vrcli.schemes.stiffness import stiffness
from vrcli.simulation.grid import TimeGrid, mandatory_times, merged
from vrcli.symbolic.algebra import depends

# A transient is left to the check on a far grid if that has this many steps in a relaxation time.
_FAR_STEPS_IN_A_TRANSIENT = 4
# With jumps, a step may last this many relaxation times. A far step is 28 times shorter at least.
_LONGEST_STEP = 32
# That asks for no more steps than this, on which a first sample takes about a second.
_MOST_STEPS = 1 << 13


def resolving_transients(problem: Problem, grid: TimeGrid) -> TimeGrid:
    """Returns the grid, refined where the drift's fastest mode can move what is followed along the path."""
    model, horizon = problem.model, problem.horizon
    if not depends(sp.Tuple(*model.running), model.states):
        return grid
    relaxations = stiffness(problem, model.drift)
    if _FAR_STEPS_IN_A_TRANSIENT * relaxations < FAR_STEPS:
        return grid
    steps = grid.resolution
    if model.has_jumps:
        steps = max(steps, min(relaxations / _LONGEST_STEP, _MOST_STEPS))
    dates = mandatory_times(problem)
    delays = horizon / relaxations * 2.0 ** np.arange(math.floor(math.log2(relaxations / steps)))
    graded = np.add.outer(dates[:-1], delays)[2 * delays < np.diff(dates)[:, None]]
    return TimeGrid.through(merged(grid.nodes, graded), steps)
