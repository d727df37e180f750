"""A path's bin says which route to the event it has come furthest along, and how far.

Progress along a margin is 0 where the paths start and 1 where the margin is 0. A route has come as far as the
least of its margins.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.kernels import Array, filled
from vrcli.kernels.streams import Stream
from vrcli.rare.detection import RareEvent
from vrcli.rare.routes import Margin, Route
from vrcli.rare.subset import margins_of, spreads_of
from vrcli.simulation.chain import Chain
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr

LEVELS = 24
"""This many bins lie between the start and the event. A probability of 1e-12 falls threefold in each."""

# A path inside the event may leave it again before the horizon, so this many bins lie beyond its edge.
_INSIDE = 4
_REACHED = LEVELS + _INSIDE
_GRIDS_DISAGREE, _BINS_PER_ROUTE = _REACHED + 1, _REACHED + 2
# Routes have bins of their own up to this number, and further ones share them.
_MOST_ROUTES = 8
# A margin's spread is measured on this many paths.
_PILOT_PATHS = 256
# A route that this share of them take is no guide to a rare event.
_COMMON = 0.1


@dataclass(frozen=True, eq=False)
class Bins:
    """`distances` has, for each margin of each route, the rise in it that is a progress of 1."""

    routes: tuple[Route, ...]
    distances: Array

    @classmethod
    def of(cls, event: RareEvent, stream: Stream) -> "Bins":
        """Returns bins that reach from the start, or from the usual end if that is further, to the event."""
        chain, noise = event.chain, event.chain.draw(stream, 0, _PILOT_PATHS)
        # A route that most paths take would put them all in its last bin.
        routes = [
            route
            for route in _remembering(event)
            if (margins_of(chain, route, noise) > 0).all(axis=0).mean() < _COMMON
        ] or list(event.routes)
        margins = tuple(margin for route in routes for margin in route)
        ends = margins_of(chain, margins, noise)
        kernel = chain.kernel([margin.expr for margin in margins], chain.dynamics.state)
        starts = kernel(filled(chain.origin, 1), chain.parameters, chain.table[0])[:, 0]
        furthest = np.fmax(-np.nan_to_num(starts, neginf=0), -np.median(ends, axis=1))
        return cls(tuple(routes), np.fmax(furthest, spreads_of(ends)[:, 0]))

    @property
    def separate_routes(self) -> int:
        return min(len(self.routes), _MOST_ROUTES)

    @property
    def count(self) -> int:
        return _BINS_PER_ROUTE * self.separate_routes

    @functools.cached_property
    def _scales(self) -> tuple[fn.Symbol, ...]:
        return fn.internals("bins_per_unit", len(self.distances))

    @functools.cached_property
    def _level_and_route(self) -> tuple[Expr, Expr]:
        scales = iter(self._scales)
        furthest, leader = fn.ZERO, fn.ZERO
        for number, route in enumerate(self.routes):
            level = sp.Integer(_REACHED)
            for margin in route:
                level = fn.minimum(level, _level(margin, next(scales)))
            leader = fn.where(fn.less(furthest, level), sp.Integer(number % _MOST_ROUTES), leader)
            furthest = fn.maximum(furthest, level)
        return fn.floor(furthest), leader

    def labels(
        self, chains: Sequence[Chain], states: Sequence[Array], times: Sequence[int]
    ) -> NDArray[np.int16]:
        """Returns the bin of each path, whose state in each chain is at the time of that number.

        Coupled paths take the bin of the one that is further along, or else the corrections from those that
        part would be rare themselves. Where only one has reached the event, they get a bin to themselves.
        """
        kernel = chains[0].kernel(self._level_and_route, chains[0].dynamics.state, scalars=[self._scales])
        tiles = [
            kernel(state, chain.parameters, chain.table[time], LEVELS / self.distances).astype(np.int16)
            for chain, state, time in zip(chains, states, times, strict=True)
        ]
        (coarse_level, _), (level, route) = tiles[0], tiles[-1]
        if len(chains) > 1:
            grids_disagree = (coarse_level == _REACHED) != (level == _REACHED)
            level, route = np.where(coarse_level > level, tiles[0], tiles[-1])
            level[grids_disagree] = _GRIDS_DISAGREE
        labels: NDArray[np.int16] = level + np.int16(_BINS_PER_ROUTE) * route
        return labels


def _remembering(event: RareEvent) -> tuple[Route, ...]:
    """Returns the routes, where a path that a passing event has paid counts as having reached its end."""
    if event.usual[event.is_rare].any():
        return event.routes
    values = itertools.compress(event.chain.dynamics.values, event.is_rare)
    paid = functools.reduce(fn.minimum, map(fn.absolute, values))
    return tuple(
        tuple(
            each._replace(reached=paid) if each.at_any_time and each.reached is None else each
            for each in route
        )
        for route in event.routes
    )


def _level(margin: Margin, scale: fn.Symbol) -> Expr:
    level = LEVELS + scale * fn.finite_or_zero(margin.expr)
    if margin.reached is None:
        return level
    return fn.where(fn.less(fn.ZERO, margin.reached), sp.Integer(_REACHED), level)
