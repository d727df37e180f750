"""This module tabulates the transitions of du = (A u + b) dt + C dW over the steps of a grid.

Constant coefficients need only a matrix exponential. Where they vary in time, each step is cut into short
pieces, first at the timeline's times and then adaptively, and Runge–Kutta steps over these are composed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.timeline import Timeline, hold_switches, timeline_of
from vrcli.schemes.transitions import by_exponential, by_runge_kutta, composed_by_step
from vrcli.symbolic.algebra import depends, evaluate
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr
from vrcli.symbolic.pointwise import Point

# The mesh starts with this many equal pieces, which is about what a gentle function needs for the tolerance.
_FEWEST_PIECES = 1024
# The number of pieces times the number of states may not exceed this, which bounds the time to seconds.
_MOST_PIECES = 1 << 21
# Simpson's rule on one piece may be off by this share of the integral of a coefficient's size. Up to 1e5
# pieces then stay within the 1e-8 that `transitions` promises.
_TOLERANCE = 1e-13
# Halving for the tolerance ends at this share of the grid's length, where a piece is 64 roundings long.
_SHORTEST_PIECE = 2.0**-46
# A piece has ‖A‖h at most this. Runge–Kutta's relative error for each unit of ‖A‖t, (‖A‖h)⁴/120, is 5e-10.
_RATE_TIMES_PIECE = 1 / 64
# Pieces are integrated in chunks of about this many coefficients (4 MiB), to bound the memory.
_CHUNK_FLOATS = 1 << 19


@dataclass(frozen=True)
class LinearSystem:
    """A linear system is given by the rows of the matrix [A | b | C], in time and parameters."""

    rows: tuple[tuple[Expr, ...], ...]

    def transitions(self, problem: Problem, times: Array) -> tuple[Array, np.ndarray]:
        """Returns the distinct transitions of a grid, and the index of the one that each step takes.

        They are good to about 1e-8, or to rounding if the coefficients are constant.
        """
        with np.errstate(all="ignore"):
            if any(depends(entry, [TIME, PERIOD_TIME]) for entry in self._entries):
                moves, taken = self._by_pieces(problem, times), np.arange(len(times) - 1)
            else:
                values = np.array([evaluate(entry, problem.start) for entry in self._entries])
                _require_finite(values[None], times[:1])
                lengths, taken = np.unique(np.diff(times), return_inverse=True)
                moves = by_exponential(values[self._places], lengths)
        if not np.isfinite(moves).all():
            raise ConfigError("the exact transition overflows", "Check the signs and sizes of the rates.")
        return moves, taken

    @cached_property
    def _entries(self) -> dict[Expr, int]:
        """The distinct entries are numbered, so that each is evaluated once."""
        return {entry: k for k, entry in enumerate(dict.fromkeys(e for row in self.rows for e in row))}

    @cached_property
    def _places(self) -> np.ndarray:
        """Returns the matrix [A | b | C] with each entry replaced by its number."""
        return np.array([[self._entries[entry] for entry in row] for row in self.rows])

    def _norm(self, values: Array) -> Array:
        """Returns ‖A‖, the largest row sum of |A|, from the distinct entries' values on the last axis."""
        uses = [np.bincount(row[: len(self.rows)], minlength=len(self._entries)) for row in self._places]
        norm: Array = (abs(values) @ np.transpose(uses)).max(axis=-1)
        return norm

    def _integrands(self, values: Array) -> Array:
        """Returns the values of the distinct entries and the squares of those in C, which P integrates."""
        loadings = np.unique(self._places[:, len(self.rows) + 1 :])
        return np.concatenate([values, values[..., loadings] ** 2], axis=-1)

    def _by_pieces(self, problem: Problem, times: Array) -> Array:
        parameters = problem.scope.values
        held = tuple(hold_switches(entry, frozenset(parameters)) for entry in self._entries)
        timeline = timeline_of(held, parameters, states={}, horizon=problem.horizon)
        entries = _Entries(held, problem, timeline)
        mesh = self._mesh(entries, times)
        steps = np.searchsorted(times, mesh[:-1], side="right") - 1
        size, parts = max(_CHUNK_FLOATS // self._places.size, 1), []
        for first in range(0, len(steps), size):
            chunk = mesh[first : first + size + 1]
            coefficients = entries.sample(chunk[:-1], chunk[1:], nodes=3)[..., self._places]
            moves = by_runge_kutta(coefficients, np.diff(chunk))
            parts.append(composed_by_step(moves, steps[first : first + size]))
        return composed_by_step(*map(np.concatenate, zip(*parts, strict=True)))[0]

    def _mesh(self, entries: "_Entries", times: Array) -> Array:
        """Returns the grid joined to the timeline, halved where A is large or Simpson's rule is poor."""
        span = times[-1] - times[0]
        needed = np.concatenate([entries.timeline.switching_times, entries.timeline.resolving_times])
        equal = np.linspace(times[0], times[-1], _FEWEST_PIECES + 1)
        mesh = np.unique(np.concatenate([times, equal, needed.clip(times[0], times[-1])]))
        starts, ends, added = mesh[:-1], mesh[1:], []
        sizes = abs(self._integrands(entries.sample(starts, ends, nodes=3))).mean(axis=0)
        allowed = _TOLERANCE * (ends - starts) @ sizes
        while len(starts):
            values, lengths = entries.sample(starts, ends, nodes=5), ends - starts
            integrands = self._integrands(values)
            # The fourth difference gives the gap between Simpson's rule on the piece and on its halves.
            errors = abs(np.tensordot([1, -4, 6, -4, 1], integrands, 1)) * lengths[:, None] / 12
            # On a narrow pulse the rounding of t itself moves the values, and halving cannot cure that.
            rounding = 4 * np.spacing(ends)[:, None] * np.ptp(integrands, axis=0)
            unsure = (errors > allowed + rounding).any(axis=1) & (lengths > _SHORTEST_PIECE * span)
            halved = unsure | (self._norm(values).max(axis=0) * lengths > _RATE_TIMES_PIECE)
            middles = (starts[halved] + ends[halved]) / 2
            added.append(middles)
            starts, ends = np.concatenate([starts[halved], middles]), np.concatenate([middles, ends[halved]])
            if sum(map(len, added)) * len(self.rows) > _MOST_PIECES:
                raise ConfigError("the coefficients change too fast for the exact transition", "Use euler.")
        return np.unique(np.concatenate([mesh, *added]))


@dataclass(frozen=True)
class _Entries:
    """These are a system's distinct entries, with their switches held over the periods of `timeline`."""

    held: tuple[Expr, ...]
    problem: Problem
    timeline: Timeline

    def sample(self, starts: Array, ends: Array, nodes: int) -> Array:
        """Returns the values at equally spaced nodes of each piece, with axes (node, piece, entry)."""
        times = np.linspace(starts, ends, nodes)
        period_times = self.timeline.period_times_at((starts + ends) / 2)
        point = Point({**self.problem.scope.values, TIME: times, PERIOD_TIME: period_times})
        values = np.stack([np.broadcast_to(point(entry), times.shape) for entry in self.held], axis=-1)
        _require_finite(values, times)
        return values


def _require_finite(values: Array, times: Array) -> None:
    if (broken := ~np.isfinite(values).all(axis=-1)).any():
        cause = f"a coefficient is not finite at t = {times[broken].min():.6g}"
        raise ConfigError(cause, "The exact transition needs them on the whole of [0, T].")
