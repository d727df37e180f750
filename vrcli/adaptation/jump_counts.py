"""The expected numbers of jumps say how many paths show every event, and whether Sobol points can help."""

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.kernels import LANES, Array
from vrcli.simulation.chain import Chain

# Sobol points drive at most four jumps of a path. Among this many, those hold a few percent of the variance,
# while a Sobol sample, which grows by doubling, is on average 40% larger than it need be.
_MANY_JUMPS = 100


def is_driven_by_many_jumps(run: RunContext, chain: Chain) -> bool:
    """Returns whether nothing is random but jumps, of which Sobol points would reach too few to gain."""
    dynamics = chain.dynamics
    if not dynamics.jumps or dynamics.model.noises or dynamics.start_draws:
        return False
    return bool(_expected_firings(run, chain).sum() > _MANY_JUMPS)


def paths_to_see_jumps(run: RunContext, chain: Chain, firings: float, budget: float) -> int:
    """Returns the number of paths on which each event at a rate is expected to fire that many times.

    A sample in which an event never fires shows no sign of it. An event whose paths would cost more than
    `budget` counted operations draws a warning instead.
    """
    if not chain.dynamics.jumps:
        return 0
    most, needed = budget / (chain.steps * chain.cost_per_step), [0.0]
    for key, expected in zip(chain.dynamics.jumps.keys, _expected_firings(run, chain), strict=True):
        if expected * most >= firings:
            needed.append(firings / expected)
        elif 0 < expected < 1 / LANES:
            run.warn(
                f"event {int(key[1]) + 1} fires on only about 1 path in {1 / expected:.1g}, so the estimate "
                "and its error bar may leave it out"
            )
    return int(max(needed))


def _expected_firings(run: RunContext, chain: Chain) -> Array:
    """Returns the mean of ∫ rate dt for each event, roughly: by the trapezoidal rule on a few paths."""
    assert chain.dynamics.jumps
    path = chain.record(chain.draw(run.stream.child("firings"), 0, LANES))
    kernel, steps = chain.kernel(chain.dynamics.jumps.rates, chain.dynamics.state), len(path) - 1
    before, after = (
        kernel(states, chain.parameters, chain.table[:steps]) for states in (path[:-1], path[1:])
    )
    expected: Array = np.diff(chain.times)[:steps] @ (before + after).mean(axis=-1) / 2
    return expected
