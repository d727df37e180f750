"""The paths of derivatives come from Sobol points, under any change of measure that the outputs needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.sampler import Layout
from vrcli.simulation.sampling import Sobol

# A derivative has heavier tails than its output. Variance scaling reaches them on a path of at most this many
# variables. With more, its weight would spoil what Sobol points gain on the additive part of the others.
_FEW_VARIABLES = 4


class Tilt(Protocol):
    """This is a mixture of drifts toward a rare event, as `rare.mixture` has it."""

    def on(self, layout: Layout) -> Self: ...

    def shifted(self, noise: Sequence[Array], picks: Array) -> list[Array]: ...

    def likelihood_ratio(self, noise: Sequence[Array]) -> Array: ...


@dataclass(frozen=True, eq=False)
class WeightedNoise:
    """No weight depends on an input, so the derivative of a weighted path is its weighted derivative."""

    layout: Layout
    tilt: Tilt | None

    @cached_property
    def _own_tilt(self) -> Tilt | None:
        return self.tilt and self.tilt.on(self.layout)

    def __call__(self, stream: Stream, first: int, width: int) -> tuple[list[Array], Array]:
        """Returns the noise of `width` paths, and a (1, path) tile of their weights."""
        sampling = Sobol(variance_scaled=self.layout.size <= _FEW_VARIABLES)
        noise, scaling = sampling.weighted_noise(self.layout, stream, first, width)
        weights = np.ones((1, width)) if scaling is None else scaling
        if tilt := self._own_tilt:
            noise = tilt.shifted(
                noise, picks=stream.child("picks").draw("gaussian", 1, 1, first, width)[0, 0]
            )
            weights = weights * tilt.likelihood_ratio(noise)
        return noise, weights
