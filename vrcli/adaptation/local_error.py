"""The local error is the distance between one step and two half steps, from a state that paths visit.

Once a grid resolves the noise's coefficient σ, the mean local error is of order h or higher: a smooth σ gives
σσ′h, and a jump in σ gives √h with a chance of order √h. A ripple in σ that is finer than a step gives √h on
every step. Whole paths cannot tell these apart, because in a chaotic system they drift apart on any grid.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.grid import TimeGrid
from vrcli.symbolic.algebra import depends

# The error is measured on this many paths at this many times, which gives its mean to about 5%.
_PATHS, _TIMES = 4 * LANES, 4
# The error has stalled if it falls at an order below this, which is halfway from ½ to 1.
_STALLED_ORDER = 0.75
# That must show by this many standard errors. Chance gives as much once in 740 times.
_SIGNIFICANT = 3
# An error is large above this share of a step's own move. Euler's has that share where σ′√h is 1/2.
_LARGE_SHARE = 0.2
# An error below this share of the state is rounding, which does not fall with the step.
_ROUNDING = 1e-10


class LocalError(NamedTuple):
    """This says whether some state's local error falls too slowly, and whether it is large beside a step."""

    stalls: bool = False
    is_large: bool = False


def local_error(chain: Chain, factor: int, stream: Stream) -> LocalError:
    """Measures the local error of the chain's steps, and of steps that are shorter by this factor."""
    if not (rows := _rows_with_varying_noise(chain.dynamics.model)):
        return LocalError()
    numbers = sorted({int((k + 0.5) * chain.steps / _TIMES) for k in range(_TIMES)})
    with np.errstate(all="ignore"):
        path = chain.record(chain.draw(stream, 0, _PATHS, chain.steps))
        states = path[numbers]
        own, far = (_local_errors(chain, each, states, numbers, stream)[rows] for each in (1, factor))
        far *= factor**_STALLED_ORDER
        stderr = np.hypot(own.std(axis=1), far.std(axis=1)) / math.sqrt(own.shape[1])
        rounding = _ROUNDING * abs(states[:, rows]).mean(axis=(0, 2))
        moves = abs(path[np.add(numbers, 1)] - states)[:, rows].mean(axis=(0, 2))
        return LocalError(
            stalls=bool((far.mean(axis=1) - own.mean(axis=1) > _SIGNIFICANT * stderr + rounding).any()),
            is_large=bool((own.mean(axis=1) > _LARGE_SHARE * moves + rounding).any()),
        )


@derived
def _rows_with_varying_noise(model: Model) -> list[int]:
    return [row for row, entries in enumerate(model.diffusion) if depends(sp.Tuple(*entries), model.states)]


def _local_errors(chain: Chain, factor: int, states: Array, numbers: list[int], stream: Stream) -> Array:
    """Returns the (variable, sample) errors of steps that are `factor` times shorter than the chain's.

    They start from `states`, which are those before the chain's steps with these `numbers`.
    """
    grid = TimeGrid.by_period(chain.times, factor)
    whole, halves = (replace(chain, times=each.times) for each in (grid, grid.refined(2)))
    coupled, errors = Coupled((whole, halves), np.eye(2)), []
    for state, number in zip(states, numbers, strict=True):
        noise = coupled.layout.draw(stream.child(number), 0, _PATHS, steps=2)[: len(chain.dynamics.noise)]
        # The scheme's own increments may be discrete, and would then differ however short the step.
        one = whole.take_steps(state.copy(), coupled.gaussian_noise_for(0, noise), factor * number)
        two = halves.take_steps(state.copy(), noise, 2 * factor * number)
        errors.append(abs(one - two))
    return np.hstack(errors)
