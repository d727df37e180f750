"""With `horizon: inf`, every path can stop and a value still have no mean, as a Brownian hitting time has.

A sample of such a value grows without end, since each longer path raises its variance.
"""

import numpy as np

from vrcli.errors import EventError
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, mandatory_times

# Lifetimes are suspect if E τ²/E τ is this many times E τ. Exponential ones have the ratio 2.
_SUSPECT = 8
# The tail is read at these shares of this many paths. The last has 32 paths beyond it.
_SHARES, _PATHS = 8.0 ** -np.arange(1, 4) / 2, 1 << 15
# Values have no mean if each quantile is 8 times the one before, or more. This leaves room for noise.
_GROWTH = 7


def require_finite_means(problem: Problem, dynamics: Dynamics) -> None:
    """Refuses values whose tail falls like 1/value or more slowly, if the lifetimes have a heavy tail.

    Only exact steps can follow such paths. Any others soon meet the limit on steps, which is an error too.
    """
    lifetime = problem.lifetime
    if not (problem.is_open_ended and dynamics.is_exact and lifetime) or problem.repeating:
        return
    if lifetime.weighted_mean < _SUSPECT * lifetime.mean:
        return
    chain = Chain(problem, dynamics, TimeGrid.through(mandatory_times(problem), 1).times)
    values = chain(chain.draw(Stream("tails"), 0, _PATHS))
    quantiles = np.quantile(abs(values), 1 - _SHARES, axis=1)
    if ((quantiles[1:] > _GROWTH * quantiles[:-1]) & (quantiles[:-1] > 0)).all(axis=0).any():
        raise EventError(
            "the horizon is infinite, and some paths run so long that an output seems to have no finite mean",
            "Give a finite horizon, or bound the output, as in min(t, 100).",
            ("sde", "horizon"),
        )
