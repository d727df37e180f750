"""A method starts again on finer grids if paths explode, or if a far finer grid casts doubt on its bias.

An explosion refines the coarsest grid. A doubt refines only the grids that are trusted to show the bias,
since the coarser ones may still be a good base.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from vrcli import limits
from vrcli.adaptation.context import CoarsePilot, RunContext
from vrcli.adaptation.far_grid import SMALLEST_FACTOR
from vrcli.errors import NonFiniteError
from vrcli.meter import Meter

Result = TypeVar("Result")
Context = TypeVar("Context", bound=RunContext)

# A grid on which rare paths explode is halved this many times before the run gives up.
_RETRIES = 4
# After a doubt, a grid is trusted only if it is finer by this factor. An attempt costs about as much more.
_FINER_BY = 4
# An attempt may cost these operations, about 10 s, or else this many times the first.
_AFFORDABLE, _AFFORDABLE_MULTIPLE = 1e11, 16


def on_fine_enough_grids(run: Context, attempt: Callable[[Context, int], Result]) -> Result:
    """Returns attempt(run, refinement) once no path explodes and no doubt is left that can be settled."""
    return until_confirmed(run, lambda trial: retrying_on_finer_grids(functools.partial(attempt, trial)))


def retrying_on_finer_grids(attempt: Callable[[int], Result]) -> Result:
    """Returns attempt(refinement), doubling the refinement from 1 each time that rare paths explode."""
    for retry in range(_RETRIES):
        with contextlib.suppress(NonFiniteError):
            return attempt(2**retry)
    return attempt(2**_RETRIES)


def until_confirmed(run: Context, attempt: Callable[[Context], Result]) -> Result:
    """Returns the result of the first attempt that leaves no doubt, or of the last that can be afforded."""
    budget = math.inf
    while True:
        meter, trial = Meter(), replace(run, warnings=[], doubts=[])
        try:
            result = attempt(trial)
        except CoarsePilot as coarse:
            steps = coarse.steps
        else:
            if not trial.doubts:
                break
            budget = min(budget, max(_AFFORDABLE, _AFFORDABLE_MULTIPLE * meter.cost))
            steps, cause = trial.doubts[0]
            if _FINER_BY * meter.cost > budget or _FINER_BY * SMALLEST_FACTOR * steps > limits.STEPS:
                trial.warn(
                    f"{steps:,.0f} steps may not resolve the problem: {cause}. Finer grids would cost too "
                    "much, so the interval has been widened, and may still be too narrow"
                )
                break
        run = replace(run, trusted_steps=_FINER_BY * steps)
        run.fitted["trusted_steps"] = run.trusted_steps
    for message in trial.warnings:
        run.warn(message)
    return result
