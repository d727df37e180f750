"""The dual bound of fitted value functions v, with one period of inner simulation at every node.

    E max_j (g_j − Y_j),   Y_j = Σ_{l≤j} ( v_l(X_l) − mean over inner draws of v_l from X_{l−1} )

Y is a martingale for any number of inner draws, so this is an upper bound, and g_τ − Y_τ at the policy's
stopping time τ is a lower one that lies under it on every path (Rogers, 2002; Haugh and Kogan, 2004).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.estimators.stopping.expansion import Expansion, Features
from vrcli.estimators.stopping.inner import nesting_layout, split
from vrcli.estimators.stopping.policy import ALIVE, CASH_FLOW, ENDS, NODES, STARTS, Policy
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

_MARTINGALE, _HIGHEST, _EXPECTED = internal("martingale"), internal("highest"), internal("expected")


@dataclass(frozen=True, eq=False)
class InnerControl:
    """Σ_k a_k(X_{l−1}) φ_k(shock), to take from each inner draw. `coefficients` has a row for each period."""

    features: Features
    expansion: Expansion
    coefficients: Array

    @cached_property
    def parts(self) -> tuple[dict[Symbol, Expr], Expr]:
        """What an outer path fixes, by name, and the discounted control in those names and the shock."""
        return _split_hedge(self.features.grid.dynamics, self.expansion)

    @cached_property
    def _loadings(self) -> NamedKernel:
        tiles = {"state": self.features.grid.dynamics.state}
        tables = [Table(self.expansion.symbols, self.coefficients)]
        return self.features.kernel(list(self.parts[0].values()), tiles=tiles, tables=tables)

    def loadings(self, starts: Array) -> Array:
        """The (period, part, path) values of what the outer paths fix."""
        return self._loadings(state=starts, at=slice(0, len(self.coefficients)))


@derived
def _split_hedge(dynamics: Dynamics, expansion: Expansion) -> tuple[dict[Symbol, Expr], Expr]:
    fixed, (rest,) = hoist([dynamics.discount * expansion.martingale], dynamics.noise[0].symbols)
    return fixed, rest


@dataclass(frozen=True, eq=False)
class Nested:
    """The upper bound, the lower bound and, if `halved`, how much higher half of the inner draws give."""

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
    def _parts(self) -> tuple[dict[Symbol, Expr], Expr]:
        return self.control.parts if self.control else ({}, ZERO)

    @property
    def _floats_per_draw(self) -> int:
        grid = self.policy.grid
        return (grid.floats_per_path + grid.periods * (grid.rows + len(self._parts[0]))) // 4

    @property
    def floats_per_path(self) -> int:
        return self._floats_per_draw * max(self.inner // 32, 1)

    @cached_property
    def _add_draw(self) -> NamedKernel:
        dynamics, (fixed, hedge) = self.policy.grid.dynamics, self._parts
        total = CASH_FLOW + self.policy.rule.value - hedge
        tiles = {"total": (CASH_FLOW,), "state": dynamics.state}
        if self.control:
            tiles |= {"xi": dynamics.noise[0].symbols, "loadings": tuple(fixed)}
        return self.policy.kernel([total], tiles=tiles)

    @cached_property
    def _follow(self) -> NamedKernel:
        dynamics, rule = self.policy.grid.dynamics, self.policy.rule
        martingale = _MARTINGALE + fn.where(fn.less(ZERO, TIME), rule.value - _EXPECTED, ZERO)
        net, stopping = dynamics.value - martingale, ALIVE * rule.stops
        highest = fn.where(rule.allowed, fn.maximum(_HIGHEST, net), _HIGHEST)
        outputs = (highest, CASH_FLOW + fn.where(stopping, net, ZERO), martingale, ALIVE - stopping)
        carried = (_HIGHEST, CASH_FLOW, _MARTINGALE, ALIVE)
        return self.policy.kernel(
            outputs, tiles={"carried": carried, "expected": [_EXPECTED], "state": dynamics.state}
        )

    def __call__(self, noise: Sequence[Array]) -> Array:
        outer, stream = split(noise)
        path = self.policy.grid.walk(outer)
        if not self.halved:
            return self._bounds(path, self.expected(path, self.inner, stream))
        first, second = (self.expected(path, self.inner // 2, stream.child(half)) for half in range(2))
        whole = self._bounds(path, (first + second) / 2)
        halves = (self._bounds(path, first)[:1] + self._bounds(path, second)[:1]) / 2
        return np.concatenate([whole, halves - whole[:1]])

    def _bounds(self, path: Array, expected: Array) -> Array:
        carried = filled([-math.inf, 0.0, 0.0, 1.0], path.shape[-1])
        return self._follow(carried=carried, expected=expected, state=path, at=NODES, out=carried)[:2]

    def expected(self, path: Array, draws: int, stream: Stream) -> Array:
        """At each node after the first, the mean of v over that many draws from the node before."""
        grid, width = self.policy.grid, path.shape[-1]
        copies = min(max(tile_width(self._floats_per_draw) // width, 1), draws)
        starts = _side_by_side(path[STARTS], copies)
        loadings = _side_by_side(self.control.loadings(path[STARTS]), copies) if self.control else None
        sums = empty(len(path), 1, copies * width)
        sums[:] = 0.0
        for done in range(0, draws, copies):
            used = slice(min(copies, draws - done) * width)
            noise = grid.chain.draw(stream, done * width, used.stop)
            control = {} if loadings is None else {"xi": grid.shocks(noise), "loadings": loadings[..., used]}
            total = sums[ENDS, :, used]
            ends = grid.cross_each(starts[..., used], noise)
            self._add_draw(total=total, state=ends, at=ENDS, noise=(), out=total, **control)
        charge(3 * sums.size)
        means: Array = sums.reshape(len(path), 1, copies, width).sum(axis=2) / draws
        return means


def _side_by_side(tile: Array, copies: int) -> Array:
    if copies == 1:
        return tile
    wide = empty(*tile.shape[:-1], copies * tile.shape[-1])
    wide.reshape(*tile.shape[:-1], copies, -1)[:] = tile[..., None, :]
    return wide
