"""A mixture of drifts is a change of measure: each path's Brownian motion gets one of several drifts.

With increments y over √h, and a drift that shifts them by θ_k with probability a_k, a path's likelihood ratio
is 1/Σ_k a_k exp(θ_k·y − |θ_k|²/2). It is small wherever any one of the drifts leads (Owen and Zhou, 2000).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from vrcli.adaptation.hierarchy import CORRECTION
from vrcli.adaptation.plan import Rebindable
from vrcli.kernels import Array
from vrcli.kernels.elementwise import elementwise
from vrcli.kernels.products import product
from vrcli.meter import charge
from vrcli.problem import Problem
from vrcli.simulation.sampler import VALUE, Layout, Sampler
from vrcli.symbolic import functions as fn

# The drift is picked by the noise of a further step of this share of the horizon, too short to change how
# Sobol points build the path.
_PICKING_STEP = 1e-6

_Y, _SHIFT = fn.internals("tilt", 2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Drift k has probability `shares[k]`, and shifts the increments by `shifts[k]`, by (step, motion).

    The steps have these `durations`, and each drift is constant in a step.
    """

    shares: Array
    shifts: Array
    durations: Array

    def on(self, durations: Array) -> "Mixture":
        """Returns the same drifts on other steps."""
        own, other = (np.cumsum([0.0, *lengths]) for lengths in (self.durations, durations))
        rises = self.shifts * np.sqrt(self.durations)[:, None]
        paths = np.cumsum(np.pad(rises, ((0, 0), (1, 0), (0, 0))), axis=1)
        moved = np.apply_along_axis(lambda path: np.interp(other, own, path), 1, paths)
        return Mixture(self.shares, np.diff(moved, axis=1) / np.sqrt(durations)[:, None], durations)

    @cached_property
    def _rows(self) -> Array:
        return np.ascontiguousarray(self.shifts.reshape(len(self.shares), -1))

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self._rows.T)

    @cached_property
    def _offsets(self) -> Array:
        offsets: Array = (np.log(self.shares) - np.vecdot(self._rows, self._rows) / 2)[:, None]
        return offsets

    @cached_property
    def _edges(self) -> Array:
        return np.array([NormalDist().inv_cdf(share) for share in np.cumsum(self.shares)[:-1]])

    def shifted(self, increments: Array, picks: Array) -> Array:
        """Returns the increments under the drifts that these standard Gaussian variables pick."""
        shifts = np.take(self._columns, np.searchsorted(self._edges, picks), axis=1)
        charge(8 * shifts.size)  # a gather takes about as long as eight kernel operations
        return elementwise(_Y + _SHIFT, {_Y: increments, _SHIFT: shifts.reshape(increments.shape)})

    def likelihood_ratio(self, increments: Array) -> Array:
        exponents = product(self._rows, increments.reshape(-1, increments.shape[-1])) + self._offsets
        ratio: Array = 1 / elementwise(fn.exp(_Y), {_Y: exponents}).sum(axis=0)
        return ratio


@dataclass(frozen=True, eq=False)
class Tilted:
    """This samples another sampler's mean under a mixture, as usual + likelihood ratio × (value − usual).

    Taking the usual value out keeps the noise of the ratio off the paths on which nothing happens.
    """

    sampler: Sampler
    mixture: Mixture
    usual: Array

    def at(self, problem: Problem) -> "Tilted":
        assert isinstance(self.sampler, Rebindable)
        return replace(self, sampler=self.sampler.at(problem))

    @property
    def quantities(self) -> tuple[str, ...]:
        return getattr(self.sampler, "quantities", (VALUE,))

    @cached_property
    def layout(self) -> Layout:
        own = self.sampler.layout
        if len(self.mixture.shares) == 1:
            return own
        return Layout(own.groups, np.append(own.durations, _PICKING_STEP * own.durations.sum()))

    @property
    def floats_per_path(self) -> int:
        return self.sampler.floats_per_path + self.layout.size + len(self.mixture.shares)

    @cached_property
    def _on_steps(self) -> Mixture:
        return self.mixture.on(self.sampler.layout.durations)

    @cached_property
    def _centres(self) -> Array:
        zeros = np.zeros_like(self.usual)
        return np.concatenate([zeros if name == CORRECTION else self.usual for name in self.quantities])[:, None]

    def __call__(self, noise: Sequence[Array]) -> Array:
        steps = len(self.sampler.layout.durations)
        increments, *others = (tile[:steps] for tile in noise)
        increments = self._on_steps.shifted(increments, picks=noise[0][-1, 0])
        deviations = self.sampler([increments, *others]) - self._centres
        values: Array = self._centres + self._on_steps.likelihood_ratio(increments) * deviations
        return values
