"""A linearly implicit step is stable however long it is, but a long one gets a noisy fast mode wrong.

It gives that mode the law of the linearised equation, on every grid whose steps are longer than the mode's
relaxation time. Such grids agree with each other, so the corrections show no bias. The coarsest grid
therefore has to come near the relaxation time wherever the mode can still affect the value. If the equations
are contractive, so that they forget all but the last few relaxation times, that is only just before each
date, and a graded grid does it in few steps.
"""

import math

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.chain import Chain
from vrcli.simulation.grid import TimeGrid, mandatory_times, merged
from vrcli.symbolic.algebra import derivative
from vrcli.symbolic.functions import Expr

# The coarsest grid's steps may be this many relaxation times long. Its first two refinements, which are
# always measured, then reach one relaxation time.
_LONGEST_STEP = 4
# The equations forget if two paths come together by the factor e^−this within the horizon, wherever they are.
_FORGETTING = 40
# That is tested at the pilot's states, each coordinate scaled by a random factor of up to this size and of
# either sign, so that a second well or a barrier is found.
_WIDEST_SCALING = 4.0
# Each test takes this many of the pilot's times, evenly spread.
_TESTED_TIMES = 16


def resolving_relaxation(grid: TimeGrid, chain: Chain, path: Array, stream: Stream) -> TimeGrid:
    """Returns the grid, refined as the noisy fast modes need. `path` is a pilot's record on the chain."""
    model, horizon = chain.dynamics.model, chain.problem.horizon
    times = slice(1, None, max(chain.steps // _TESTED_TIMES, 1))
    own_slopes = [
        derivative(drift, x) for x, drift in zip(model.states, model.drift, strict=True) if x in model.driven
    ]
    if not own_slopes:
        return grid
    rate = float(np.median(abs(_along(chain, own_slopes, path[times], times)).max(axis=1)))
    if not grid.longest_step * rate > _LONGEST_STEP:
        return grid
    has_memory = any(carried.watched != 0 for carried in model.path_states) or len(chain.origin) > len(
        model.markov_state
    )
    if has_memory or not _contraction_rate(chain, path[times], times, stream) * horizon > _FORGETTING:
        return TimeGrid.through(grid.nodes, horizon * rate / _LONGEST_STEP)
    # Periods halve toward each date, down to a quarter of the relaxation time.
    distances = horizon * 0.5 ** np.arange(1, math.ceil(math.log2(4 * horizon * rate)) + 1)
    graded = np.subtract.outer(mandatory_times(chain.problem), distances).ravel()
    return TimeGrid.through(merged(grid.nodes, graded[graded > 0]), horizon / grid.longest_step)


def _along(chain: Chain, exprs: list[Expr], states: Array, times: slice) -> Array:
    return chain.kernel(exprs, chain.dynamics.state)(states, chain.parameters, chain.table[times])


def _contraction_rate(chain: Chain, states: Array, times: slice, stream: Stream) -> float:
    """Returns the least of −λ_max(J + Jᵀ)/2 − |∇σ|²/2 near the paths, for the Jacobian J of the drift.

    Two paths on the same noise approach each other at least at this rate, in mean square.
    """
    model, size = chain.dynamics.model, len(chain.dynamics.model.states)
    probes = states * stream.generator().uniform(-_WIDEST_SCALING, _WIDEST_SCALING, states.shape)
    slopes = [derivative(coefficient, x) for coefficient in model.coefficients for x in model.states]
    values = _along(chain, slopes, probes, times).swapaxes(1, 2).reshape(-1, len(slopes))
    if not np.isfinite(values).all():
        return 0.0
    jacobians, of_noise = values[:, : size**2].reshape(-1, size, size), values[:, size**2 :]
    growth = np.linalg.eigvalsh(jacobians + jacobians.mT)[:, -1] / 2 + np.vecdot(of_noise, of_noise) / 2
    return -float(growth.max())
