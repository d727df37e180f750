"""The usual value of a sampler is the one that it has on the paths on which the rare event does not happen.

Any constant may be taken out of a weighted sample and added back, so a poor one costs variance and no bias.
"""

from dataclasses import replace

import numpy as np

from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler


@np.errstate(all="ignore")
def usual_values(sampler: Sampler) -> Array:
    """Returns a column with the median of each of the sampler's rows."""
    values = sampler(sampler.layout.draw(Stream("usual"), 0, LANES))
    usual: Array = np.median(np.nan_to_num(values), axis=1, keepdims=True)
    return usual


def with_dynamics(sampler: Chain | Coupled, dynamics: Dynamics) -> Chain | Coupled:
    """Returns the sampler of other dynamics on the same grids."""
    if isinstance(sampler, Chain):
        return replace(sampler, dynamics=dynamics)
    return replace(sampler, chains=tuple(replace(chain, dynamics=dynamics) for chain in sampler.chains))
