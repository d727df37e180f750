"""A period runs from one switching time to the next. Cells are the intervals that periods are cut into."""

from typing import NamedTuple

import numpy as np

from vrcli.symbolic.intervals import Interval
from vrcli.symbolic.pointwise import Array, Values

# No period or cell is shorter than this share of the horizon. Kernels allow for a rounding of 1e-12 in each
# term of a comparison, so the middle of a period has to be well over that from its ends.
SHORTEST = 1e-10


def middles(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def interval_of(edges: Array, times: Array) -> Values:
    """Returns the index of the interval between consecutive edges that holds each time."""
    return np.searchsorted(edges[1:-1], times, side="right")


class Cells(NamedTuple):
    """Each cell is an interval of time inside one period, whose middle is `period_time`."""

    start: Array
    end: Array
    period_time: Array

    @classmethod
    def between(cls, times: Array, period_edges: Array) -> "Cells":
        """Returns the steps of a grid, each in the period that holds its midpoint."""
        return cls(times[:-1], times[1:], middles(period_edges)[interval_of(period_edges, middles(times))])

    @property
    def span(self) -> Interval:
        return Interval(self.start, self.end)

    @property
    def middle(self) -> Array:
        return (self.start + self.end) / 2

    @property
    def width(self) -> Array:
        return self.end - self.start

    @property
    def size(self) -> int:
        return len(self.start)

    def only(self, chosen: Values) -> "Cells":
        return Cells(self.start[chosen], self.end[chosen], self.period_time[chosen])

    def subdivided(self, shortest: float = 0.0) -> "Cells":
        """Cuts each cell into equal parts: 16 while there are so few that NumPy's overhead is all the cost.

        Otherwise, and where 16 would be shorter than `shortest`, the cells are halved.
        """
        parts = 16 if self.size <= 64 and (self.width >= 16 * shortest).all() else 2
        edges = self.start[:, None] + self.width[:, None] * (np.arange(parts + 1) / parts)
        edges[:, -1] = self.end
        return Cells(edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.repeat(self.period_time, parts))
