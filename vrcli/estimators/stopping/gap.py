"""The duality gap of a policy, path by path (Andersen and Broadie, 2004; Broadie and Cao, 2008).

With g the worth of stopping, Q that of going on under the policy and A = g − Q, the dual bound exceeds the
policy's value by the mean of

    max over k of ( A_k·[the policy goes on at k] − Σ_{j<k} A_j·[it stops at j] ).

That is zero on a path where the policy makes no mistake, so few outer paths are needed. It is convex in the
Q, so unbiased inner estimates of them can only raise it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vrcli.estimators.stopping.inner import nesting_layout, split
from vrcli.estimators.stopping.policy import MUST_CONTINUE, Policy
from vrcli.kernels import Array, empty, padded
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.simulation.sampler import Layout, tile_width

_FEW_DATES = 20
_SPREADS = 3.0
_LEAST_SHARE = 1 / 32
_COPY_COST = 12
_BOOKKEEPING_COST = 150


def fewest_outer(policy: Policy, revealing: int) -> int:
    """With many dates an outer path tries the policy many times, at a cost that grows as their square."""
    return max(revealing * min(_FEW_DATES, policy.grid.periods) // policy.grid.periods, revealing // 8)


@dataclass(frozen=True, eq=False)
class Gap:
    """The gap with up to `inner` paths for each Q, and how much higher it is with half of them."""

    policy: Policy
    inner: int

    quantities = ("gap", "inner_bias")

    @cached_property
    def layout(self) -> Layout:
        return nesting_layout(self.policy.grid)

    @property
    def floats_per_path(self) -> int:
        """Narrow tiles, as one outer path is a great deal of work."""
        return self.policy.grid.floats_per_path * max(self.inner, 16)

    def __call__(self, noise: Sequence[Array]) -> Array:
        outer, stream = split(noise)
        path = self.policy.grid.walk(outer)
        worth, allowed, stops, margin = self.policy.decisions(path)
        counts = np.where(allowed > 0, self._half_counts(margin), 0).astype(np.int64)
        counts[-1] = 0
        halves = self._continued(path, counts, stream) / np.maximum(counts, 1)
        advantages = np.where(counts > 0, worth - np.stack([halves.mean(axis=0), *halves]), 0.0)
        taken = advantages * stops
        excess = advantages - np.cumsum(taken, axis=1)
        whole, first, second = np.where(allowed == 0, -np.inf, excess + 0 * worth).max(axis=1)
        charge(_BOOKKEEPING_COST * worth.size)
        return np.stack([whole, (first + second) / 2 - whole])

    def _half_counts(self, margin: Array) -> Array:
        """Noise matters only where it could change the sign of A, so clear decisions get fewer paths."""
        noise = np.sqrt(np.cumsum(self.policy.residual_std[::-1] ** 2))[::-1, None]
        with np.errstate(all="ignore"):
            share = np.fmax(np.fmin(_SPREADS * noise / (margin * math.sqrt(self.inner)), 1), _LEAST_SHARE)
        counts: Array = np.ceil(share * self.inner / 2)
        return counts

    def _continued(self, path: Array, counts: NDArray[np.int64], stream: Stream) -> Array:
        """Two (node, path) sums of the hedged worth of `counts` inner paths each, a poolful at a time."""
        nodes, width = counts.shape
        ends = np.cumsum(np.repeat(counts.T, 2, axis=0))
        sums, pool = np.zeros(2 * counts.size), 8 * tile_width(4 * path.shape[1] + 8)
        for start in range(0, ends[-1], pool):
            taken = np.diff(np.clip(ends, start, start + pool), prepend=start).reshape(2 * width, nodes)
            sums += self._run_pool(path, taken.T.astype(np.int64), stream.child(start))
        return sums.reshape(nodes, width, 2).transpose(2, 0, 1)

    def _run_pool(self, path: Array, starting: NDArray[np.int64], stream: Stream) -> Array:
        """One sweep through time: inner paths join at their node, and leave as they stop."""
        grid, halves = self.policy.grid, np.arange(starting.shape[1])
        owners, totals = [], []
        # Rows: the half sum that a path belongs to, CASH_FLOW, ALIVE, then its state.
        pool, staying = np.empty((3 + grid.rows, 0)), np.empty(0, np.int64)
        for node, counts in enumerate(starting):
            joining = np.repeat(halves, counts)
            old, size = len(staying), len(staying) + len(joining)
            if not size:
                continue
            before, pool = pool, empty(len(pool), padded(size))
            for row, source in zip(pool, before, strict=True):
                source.take(staying, out=row[:old], mode="clip")
            pool[0, old:size], pool[1, old:], pool[2, old:] = joining + node * len(halves), 0.0, MUST_CONTINUE
            pool[3:, old:size] = np.repeat(path[node], counts[::2] + counts[1::2], axis=1)
            pool[3:, size:] = pool[3:, :1]
            noise = grid.chain.draw(stream.child(node), 0, pool.shape[1], grid.steps)
            going = (
                self.policy.act(pool[1:3], state=pool[3:], xi=grid.shocks(noise)[0], at=node)[1, :size] > 0
            )
            staying, leaving = np.flatnonzero(going), np.flatnonzero(~going)
            owners.append(pool[0].take(leaving))
            totals.append(pool[1].take(leaving))
            charge(_COPY_COST * pool.size)
            if len(staying):
                grid.cross(pool[3:], noise, node)
        sums = np.bincount(np.concatenate(owners).astype(np.int64), np.concatenate(totals), starting.size)
        return np.asarray(sums, float)
