"""Fitted value functions v give a dual bound, with one period of inner simulation at every node.

    E max_j (g_j − Y_j),   Y_j = Σ_{l≤j} ( v_l(X_l) − mean over inner draws of v_l from X_{l−1} )

Y is a martingale for any number of inner draws, so this is an upper bound, and g_τ − Y_τ at the policy's
stopping time τ is a lower one that lies under it on every path (Rogers, 2002; Haugh and Kogan, 2004).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vrcli.estimators.stopping.expansion import Expansion, Features, is_running
from vrcli.estimators.stopping.inner import nesting_layout, split
from vrcli.estimators.stopping.policy import ALIVE, ENDS, NODES, STARTS, Policy
from vrcli.kernels import Array, empty, filled
from vrcli.kernels.streams import Stream
from vrcli.meter import charge, derived
from vrcli.problem import TIME
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.named_kernel import NamedKernel, Table
from vrcli.simulation.sampler import Layout, tile_width
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import hoist
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal

_UPPER, _LOWER, _MARTINGALE = internal("upper"), internal("lower"), internal("martingale")
_INNER_SUM, _INNER_MEAN = internal("inner_sum"), internal("inner_mean")

# Tiles of inner draws are this many times wider than the cache suggests, to make fewer kernel calls.
_WIDENING = 4
# A tile of outer paths is narrow enough that its inner draws take about this many passes.
_PASSES = 32
# Zeroing the sums, adding them up and dividing are charged as this many operations for each.
_AVERAGING_COST = 3


class _Hoisted(NamedTuple):
    """`control` is written in ξ and in `loadings`, which are the parts of it that the outer path fixes."""

    loadings: dict[Symbol, Expr]
    control: Expr


class _Bounds(NamedTuple):
    upper: Array
    lower: Array


@dataclass(frozen=True, eq=False)
class InnerControl:
    """This is Σ_k a_k(X_{l−1}) φ_k(ξ), which each inner draw loses.

    `coefficients` has a row for each period.
    """

    features: Features
    expansion: Expansion
    coefficients: Array

    @cached_property
    def hoisted(self) -> _Hoisted:
        """The discounted control is split so that the a_k are evaluated once for all inner draws."""
        return _hoisted(self.features.grid.dynamics, self.expansion)

    @cached_property
    def _loadings(self) -> NamedKernel:
        return self.features.kernel(
            list(self.hoisted.loadings.values()),
            tiles={"state": self.features.grid.dynamics.state},
            tables=[Table(self.expansion.symbols, self.coefficients)],
        )

    def loadings(self, starts: Array) -> Array:
        """Returns the (period, loading, path) values for the states at the start of each period."""
        return self._loadings(state=starts, at=slice(0, len(self.coefficients)))


@derived
def _hoisted(dynamics: Dynamics, expansion: Expansion) -> _Hoisted:
    discounted = is_running(dynamics.model) * dynamics.discount * expansion.martingale
    loadings, (control,) = hoist([discounted], dynamics.increments.symbols)
    return _Hoisted(loadings, control)


@dataclass(frozen=True, eq=False)
class Nested:
    """This sampler gives both bounds and, if `halved`, how much half of the inner draws add to the upper."""

    policy: Policy
    control: InnerControl | None
    inner: int
    halved: bool = False

    @property
    def quantities(self) -> tuple[str, ...]:
        return ("upper", "lower", "inner_bias") if self.halved else ("upper", "lower")

    @cached_property
    def layout(self) -> Layout:
        return nesting_layout(self.policy.grid)

    @property
    def _floats_per_draw(self) -> int:
        grid, loadings = self.policy.grid, len(self.control.hoisted.loadings) if self.control else 0
        return (grid.floats_per_path + grid.periods * (grid.rows + loadings)) // _WIDENING

    @property
    def floats_per_path(self) -> int:
        return self._floats_per_draw * max(self.inner // _PASSES, 1)

    @cached_property
    def _add_draw(self) -> NamedKernel:
        dynamics, total = self.policy.grid.dynamics, _INNER_SUM + self.policy.rule.value
        tiles = {"total": (_INNER_SUM,), "state": dynamics.state}
        if self.control:
            total -= self.control.hoisted.control
            tiles |= {"xi": dynamics.increments.symbols, "loadings": tuple(self.control.hoisted.loadings)}
        return self.policy.kernel([total], tiles=tiles)

    @cached_property
    def _update_bounds(self) -> NamedKernel:
        dynamics, rule = self.policy.grid.dynamics, self.policy.rule
        martingale = _MARTINGALE + fn.where(fn.less(ZERO, TIME), rule.value - _INNER_MEAN, ZERO)
        net, stops_now = dynamics.value - martingale, ALIVE * rule.stops
        updates = {
            _UPPER: fn.where(rule.allowed, fn.maximum(_UPPER, net), _UPPER),
            _LOWER: _LOWER + fn.where(stops_now, net, ZERO),
            _MARTINGALE: martingale,
            ALIVE: ALIVE - stops_now,
        }
        tiles = {"carried": tuple(updates), "inner_mean": (_INNER_MEAN,), "state": dynamics.state}
        return self.policy.kernel(list(updates.values()), tiles=tiles)

    def __call__(self, noise: Sequence[Array]) -> Array:
        outer, stream = split(noise)
        path = self.policy.grid.walk(outer)
        if not self.halved:
            return np.stack(self._bounds(path, self.expected(path, self.inner, stream)))
        first, second = (self.expected(path, self.inner // 2, stream.child(half)) for half in range(2))
        bounds = self._bounds(path, (first + second) / 2)
        upper_of_halves = (self._bounds(path, first).upper + self._bounds(path, second).upper) / 2
        return np.stack([bounds.upper, bounds.lower, upper_of_halves - bounds.upper])

    def _bounds(self, path: Array, inner_mean: Array) -> _Bounds:
        at_start = {_UPPER: -math.inf, _LOWER: 0.0, _MARTINGALE: 0.0, ALIVE: 1.0}
        carried = filled(list(at_start.values()), path.shape[-1])
        self._update_bounds(carried=carried, inner_mean=inner_mean, state=path, at=NODES, out=carried)
        at_end = dict(zip(at_start, carried, strict=True))
        return _Bounds(upper=at_end[_UPPER], lower=at_end[_LOWER])

    def expected(self, path: Array, draws: int, stream: Stream) -> Array:
        """Returns, at each node after the first, the mean of v over that many draws from the node before.

        Copies of the outer paths lie side by side in a wide tile, so that each pass makes several draws.
        """
        grid, width = self.policy.grid, path.shape[-1]
        copies = min(max(tile_width(self._floats_per_draw) // width, 1), draws)
        starts = _side_by_side(path[STARTS], copies)
        loadings = _side_by_side(self.control.loadings(path[STARTS]), copies) if self.control else None
        sums = empty(len(path), 1, copies * width)
        sums[:] = 0.0
        for done in range(0, draws, copies):
            used = slice(min(copies, draws - done) * width)
            noise = grid.chain.draw(stream, done * width, used.stop)
            total, ends = sums[ENDS, :, used], grid.cross_each(starts[..., used], noise)
            if loadings is None:
                self._add_draw(total=total, state=ends, at=ENDS, out=total)
            else:
                xi = grid.shocks(noise)
                self._add_draw(
                    total=total, state=ends, xi=xi, loadings=loadings[..., used], at=ENDS, out=total
                )
        charge(_AVERAGING_COST * sums.size)
        means: Array = sums.reshape(len(path), 1, copies, width).sum(axis=2) / draws
        return means


def _side_by_side(tile: Array, copies: int) -> Array:
    """Returns the tile repeated that many times along its paths."""
    if copies == 1:
        return tile
    wide = empty(*tile.shape[:-1], copies * tile.shape[-1])
    wide.reshape(*tile.shape[:-1], copies, -1)[:] = tile[..., None, :]
    return wide
