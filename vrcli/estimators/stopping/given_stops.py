"""A policy marks where it would stop paths, so that their cash flows can be differentiated."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vrcli.estimators.stopping.policy import Decisions, Policy
from vrcli.estimators.stopping.symmetry import ordering
from vrcli.kernels import Array, empty
from vrcli.kernels.streams import Stream
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import tile_width

# The margin of a worse policy is read from this many paths, of which a hundred or so are within it.
_PILOT_PATHS = 1 << 13


@dataclass(frozen=True, eq=False)
class PolicyStops:
    """This rule is the policy's, but waits unless the payoff is above the threshold by `margin`.

    The chain must have equal numbers of steps between the policy's nodes, and may have other values.
    """

    policy: Policy
    margin: float = 0.0
    _moved: dict[Chain, Policy] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_moved": {}}

    def __call__(self, chain: Chain, noise: Sequence[Array]) -> Array:
        decisions, stops = self._decisions(chain, noise), empty(chain.steps, 1, noise[0].shape[-1])
        stops[:] = 0
        stops[:: chain.steps // self.policy.grid.periods, 0] = (
            decisions.stops * (decisions.margin >= self.margin)
        )[:-1]
        return stops

    def _decisions(self, chain: Chain, noise: Sequence[Array]) -> Decisions:
        grid = self.policy.grid
        if chain not in self._moved:
            self._moved.clear()
            features = replace(self.policy.features, grid=replace(grid, problem=chain.problem))
            self._moved[chain] = replace(self.policy, features=features)
        at_nodes = chain.record(noise)[:: chain.steps // grid.periods]
        if grid.classes:
            at_nodes = ordering(grid.classes, grid.rows)(at_nodes)
        return self._moved[chain].decisions(at_nodes)

    def worse_by(self, loss: float, stream: Stream) -> "PolicyStops":
        """Returns the rule whose margin costs about that much: a path that it keeps waiting loses its own."""
        chain = self.policy.grid.chain
        width, margins = min(tile_width(self.policy.grid.floats_per_path), _PILOT_PATHS), [np.zeros(1)]
        for first in range(0, _PILOT_PATHS, width):
            decisions = self._decisions(chain, chain.draw(stream, first, width))
            is_first_stop = (decisions.stops > 0) & (decisions.stops.cumsum(axis=0) == 1)
            margins.append(decisions.margin[:-1][is_first_stop[:-1]])
        ordered = np.sort(np.concatenate(margins))
        within = np.searchsorted(np.cumsum(ordered), loss * _PILOT_PATHS, side="right")
        return PolicyStops(self.policy, float(ordered[within - 1]))
