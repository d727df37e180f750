"""The duality gap of a policy is sampled path by path (Andersen and Broadie, 2004; Broadie and Cao, 2008).

Let g be the cash flow of stopping, Q the value of continuing under the policy, and A = g − Q the advantage of
stopping. The dual bound exceeds the policy's value by the mean of

    max over k of ( A_k·[the policy continues at k] − Σ_{j<k} A_j·[it stops at j] ).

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
from vrcli.estimators.stopping.policy import MUST_CONTINUE, Decisions, Policy
from vrcli.kernels import Array, empty, padded
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.simulation.sampler import Layout, tile_width

Counts = NDArray[np.int64]

# Beyond this many dates the outer paths are cut in proportion, but by no more than this factor. Both are
# judgements: a mistake is seen about as often in n paths of m dates as in 2n paths of m/2.
_FEW_DATES, _LARGEST_CUT = 20, 8
# A decision gets all the inner paths if its margin is within this many of their standard errors. A clearer
# one gets fewer in proportion, down to this share, because the margin is itself only a fit.
_STANDARD_ERRORS, _SMALLEST_SHARE = 3.0, 1 / 32
# NumPy's work is charged as roughly this many kernel operations: for each float that a pool copies, and for
# each node of an outer path.
_COPY_COST, _BOOKKEEPING_COST = 12, 150
# A tile of outer paths is sized as if each had at least this many inner ones, since each is much work.
_FEWEST_INNER_IN_TILE = 16
# A pool takes the inner paths of this many tiles, since only some of them are alive at any one node.
_TILES_IN_POOL = 8

# These are the rows of a pool. `Policy.act` carries the cash flow and the flag, which must be adjacent.
_BATCH, _CASH_FLOW, _ALIVE = 0, 1, 2
_CARRIED, _STATE = slice(_CASH_FLOW, _ALIVE + 1), slice(_ALIVE + 1, None)


def fewest_outer(policy: Policy, paths: int) -> int:
    """Returns the outer paths that test a policy as well as that many paths do when there are few dates.

    An outer path tests the policy at every date, at a cost that grows as the square of their number.
    """
    periods = policy.grid.periods
    return max(paths * min(_FEW_DATES, periods) // periods, paths // _LARGEST_CUT)


@dataclass(frozen=True, eq=False)
class Gap:
    """This sampler gives the gap with up to `inner` paths for each Q, and how much half of them add to it.

    So the inner paths of each Q come in two equal batches.
    """

    policy: Policy
    inner: int

    quantities = ("gap", "inner_bias")

    @cached_property
    def layout(self) -> Layout:
        return nesting_layout(self.policy.grid)

    @property
    def floats_per_path(self) -> int:
        return self.policy.grid.floats_per_path * max(self.inner, _FEWEST_INNER_IN_TILE)

    def __call__(self, noise: Sequence[Array]) -> Array:
        outer, stream = split(noise)
        path = self.policy.grid.walk(outer)
        decisions = self.policy.decisions(path)
        sizes = self._batch_sizes(decisions)
        first, second = self._batch_sums(path, sizes, stream) / np.maximum(sizes, 1)
        gap, of_first, of_second = (
            _gap(decisions, continuation=mean, is_sampled=sizes > 0)
            for mean in ((first + second) / 2, first, second)
        )
        charge(_BOOKKEEPING_COST * sizes.size)
        return np.stack([gap, (of_first + of_second) / 2 - gap])

    def _batch_sizes(self, decisions: Decisions) -> Counts:
        """Returns the paths in each batch, by (node, outer path).

        Noise matters only where it could change the sign of A, so a clear decision gets fewer.
        """
        variance_to_come = np.cumsum(self.policy.residual_std[::-1] ** 2)[::-1]
        stderr = np.sqrt(variance_to_come / self.inner)[:, None]
        with np.errstate(all="ignore"):
            share = np.fmax(np.fmin(_STANDARD_ERRORS * stderr / decisions.margin, 1), _SMALLEST_SHARE)
        sizes = np.where(decisions.allowed > 0, np.ceil(share * self.inner / 2), 0).astype(np.int64)
        sizes[-1] = 0  # nothing continues from the last node
        return sizes

    def _batch_sums(self, path: Array, sizes: Counts, stream: Stream) -> Array:
        """Returns the sums of the inner paths' controlled cash flows, by (batch, node, outer path).

        The inner paths are numbered by outer path, batch and node, and a pool takes a range of them.
        """
        nodes, width = sizes.shape
        batch_ends = np.cumsum(np.repeat(sizes.T, 2, axis=0))
        # An inner path needs about four copies of its state, for its noise and for compacting the pool.
        capacity = _TILES_IN_POOL * tile_width(4 * (self.policy.grid.rows + 2))
        sums = np.zeros(2 * sizes.size)
        for first in range(0, batch_ends[-1], capacity):
            in_pool = np.diff(np.clip(batch_ends, first, first + capacity), prepend=first).astype(np.int64)
            sums += self._run_pool(path, in_pool.reshape(2 * width, nodes).T, stream.child(first))
        return sums.reshape(nodes, width, 2).transpose(2, 0, 1)

    def _run_pool(self, path: Array, starting: Counts, stream: Stream) -> Array:
        """Returns the flattened sums of one pass through time, in which inner paths join and stop.

        `starting[node, 2·outer path + batch]` inner paths join the pool at that node.
        """
        grid, batches = self.policy.grid, np.arange(starting.shape[1])
        stopped_batches, stopped_cash_flows = [], []
        pool, survivors = np.empty((_STATE.start + grid.rows, 0)), np.empty(0, np.int64)
        for node, counts in enumerate(starting):
            kept, size = len(survivors), len(survivors) + int(counts.sum())
            if not size:
                continue
            previous, pool = pool, empty(len(pool), padded(size))
            for row, source in zip(pool, previous, strict=True):
                source.take(survivors, out=row[:kept], mode="clip")
            pool[_BATCH, kept:size] = np.repeat(node * len(batches) + batches, counts)
            pool[_CASH_FLOW, kept:] = 0.0
            pool[_ALIVE, kept:] = MUST_CONTINUE
            pool[_STATE, kept:size] = np.repeat(path[node], counts[::2] + counts[1::2], axis=1)
            pool[_STATE, size:] = pool[_STATE, :1]  # the padding follows a real path, and is never read
            charge(_COPY_COST * pool.size)

            noise = grid.chain.draw(stream.child(node), 0, pool.shape[1], grid.steps)
            (xi,) = grid.shocks(noise)
            self.policy.act(pool[_CARRIED], state=pool[_STATE], xi=xi, at=node)
            is_alive = pool[_ALIVE, :size] > 0
            survivors, stopped = np.flatnonzero(is_alive), np.flatnonzero(~is_alive)
            stopped_batches.append(pool[_BATCH].take(stopped))
            stopped_cash_flows.append(pool[_CASH_FLOW].take(stopped))
            if len(survivors):
                grid.cross(pool[_STATE], noise, node)
        numbers = np.concatenate(stopped_batches).astype(np.int64)
        sums = np.bincount(numbers, weights=np.concatenate(stopped_cash_flows), minlength=starting.size)
        return np.asarray(sums, float)


def _gap(decisions: Decisions, *, continuation: Array, is_sampled: NDArray[np.bool_]) -> Array:
    """Returns the maximum over k on each outer path, for these (node, path) estimates of Q."""
    advantage = np.where(is_sampled, decisions.exercise_value - continuation, 0.0)
    excess = advantage - np.cumsum(advantage * decisions.stops, axis=0)
    excess[~np.isfinite(decisions.exercise_value)] = math.nan  # a broken path must show, sampled or not
    gap: Array = np.where(decisions.allowed == 0, -math.inf, excess).max(axis=0)
    return gap
