"""A mixture of drifts is a change of measure: each path's Brownian motion gets one of several drifts.

With Gaussian variables y, and a drift that shifts them by θ_k with probability a_k, a path's likelihood ratio
is 1/Σ_k a_k exp(θ_k·y − |θ_k|²/2). It is small wherever any one of the drifts leads (Owen and Zhou, 2000).
The variables are the increments over √h, random parameters and initial values, the draws of dated events, and
the times and sizes of the first jumps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.elementwise import elementwise
from vrcli.kernels.products import product
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.problem import Problem
from vrcli.rare.usual import usual_values, with_dynamics
from vrcli.schemes.draw_laws import PATH_DRAW
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import VALUE, Group, Layout, Sampler
from vrcli.symbolic import functions as fn

# Gathering a number takes about as long as this many kernel operations.
_GATHER_COST = 8

_Y, _SHIFT = fn.internals("tilt", 2)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Drift k has probability `shares[k]`. It shifts group g of the noise by `shifts[g][k]`.

    That has the axes (step, variable), on the steps of `layout`.
    """

    shares: Array
    shifts: dict[int, Array]
    layout: Layout

    @property
    def drifts(self) -> int:
        """The number of components that shift anything."""
        return sum(any(each[k].any() for each in self.shifts.values()) for k in range(len(self.shares)))

    def on(self, layout: Layout) -> "Mixture":
        """Returns the same drifts on a refinement of the steps.

        The Brownian motion's drift is constant in a step, and an event draws at the end of one.
        """
        own, other = self.layout.durations, layout.durations
        ends, middles = np.cumsum(own), np.cumsum(other) - other / 2
        parents = np.searchsorted(ends, middles)
        is_last = np.diff(parents, append=len(own)) > 0
        moved = {}
        for group, shifts in self.shifts.items():
            law = layout.groups[group].law
            share = np.sqrt(other / own[parents]) if law.is_increment else is_last
            moved[group] = shifts if law.is_per_path else shifts[:, parents] * share[:, None]
        return Mixture(self.shares, moved, layout)

    @cached_property
    def _by_group(self) -> dict[int, Array]:
        return {group: each.reshape(len(self.shares), -1) for group, each in self.shifts.items()}

    @cached_property
    def _offsets(self) -> Array:
        squares = sum(np.vecdot(rows, rows) for rows in self._by_group.values())
        offsets: Array = (np.log(self.shares) - squares / 2)[:, None]
        return offsets

    @cached_property
    def _edges(self) -> Array:
        return np.array([NormalDist().inv_cdf(share) for share in np.cumsum(self.shares)[:-1]])

    def shifted(self, noise: Sequence[Array], picks: Array) -> list[Array]:
        """Returns the noise under the drifts that these standard Gaussian variables pick."""
        picked, noise = np.searchsorted(self._edges, picks), list(noise)
        for group, rows in self._by_group.items():
            shifts = np.take(np.ascontiguousarray(rows.T), picked, axis=1).reshape(noise[group].shape)
            charge(_GATHER_COST * shifts.size)
            noise[group] = elementwise(_Y + _SHIFT, {_Y: noise[group], _SHIFT: shifts})
        return noise

    def draw(self, chain: Chain, stream: Stream, first: int, width: int) -> list[Array]:
        """Returns the noise of independent paths under the mixture."""
        picks = stream.child("picks").draw("gaussian", 1, 1, first, width)[0, 0]
        return self.shifted(chain.draw(stream, first, width), picks)

    def likelihood_ratio(self, noise: Sequence[Array]) -> Array:
        width = noise[0].shape[-1]
        exponents = np.repeat(self._offsets, width, axis=1)
        for group, rows in self._by_group.items():
            exponents += product(rows, noise[group].reshape(-1, width))
        ratio: Array = 1 / elementwise(fn.exp(_Y), {_Y: exponents}).sum(axis=0)
        return ratio


@dataclass(frozen=True, eq=False)
class Tilted:
    """This samples another sampler's mean under a mixture, as usual + likelihood ratio × (value − usual).

    Taking the usual value out keeps the noise of the ratio off the paths on which nothing happens. It is
    the median under the `plain` dynamics, as smoothing leaves no path quite at the usual value.
    """

    sampler: Chain | Coupled
    mixture: Mixture
    plain: Dynamics
    usual: Array

    @classmethod
    def of(cls, sampler: Sampler, mixture: Mixture, plain: Dynamics) -> "Tilted":
        assert isinstance(sampler, Chain | Coupled)
        usual = usual_values(with_dynamics(sampler, plain))
        return cls(sampler, mixture.on(sampler.layout), plain, usual)

    def at(self, problem: Problem) -> "Tilted":
        moved = self.sampler.at(problem)
        return replace(self, sampler=moved, usual=usual_values(with_dynamics(moved, self.plain)))

    @property
    def quantities(self) -> tuple[str, ...]:
        return getattr(self.sampler, "quantities", (VALUE,))

    @cached_property
    def layout(self) -> Layout:
        """A further variable picks the drift, if there are several."""
        own = self.sampler.layout
        if len(self.mixture.shares) == 1:
            return own
        return Layout((*own.groups, Group(PATH_DRAW, 1)), own.durations)

    @property
    def floats_per_path(self) -> int:
        return self.sampler.floats_per_path + self.layout.size + len(self.mixture.shares)

    def __call__(self, noise: Sequence[Array]) -> Array:
        own = noise[: len(self.sampler.layout.groups)]
        picks = noise[-1][0, 0] if len(noise) > len(own) else np.zeros(noise[0].shape[-1])
        shifted = self.mixture.shifted(own, picks)
        values: Array = self.usual + self.mixture.likelihood_ratio(shifted) * (
            self.sampler(shifted) - self.usual
        )
        return values
