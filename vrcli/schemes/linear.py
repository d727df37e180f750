"""The Gaussian transition of du = (A u + b) dt + C dW over each step of a grid, for A, b and C in time.

A transition is the matrix [Φ − I | c | M | P]: u moves to Φu + c + ξ, where ξ has covariance P, and M with
the increment of W. These solve linear ODEs. Runge–Kutta steps over short pieces of time are composed.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.errors import ConfigError
from vrcli.kernels import Array, compile_kernel
from vrcli.meter import Meter, charge
from vrcli.problem import TIME, Problem
from vrcli.symbolic.algebra import depends, evaluate
from vrcli.symbolic.functions import Expr

_FEWEST_PIECES, _MOST_PIECES = 1024, 1 << 21
_SHORTEST_PIECE = 2.0**-46
_TOLERANCE = 1e-13
_RATE_TIMES_PIECE = 1 / 64
_CHUNK_FLOATS = 1 << 19
_NULL = 1e-14


@dataclass(frozen=True)
class LinearSystem:
    """`rows` is [A | b | C]."""

    rows: tuple[tuple[Expr, ...], ...]

    def transitions(self, problem: Problem, times: Array) -> tuple[Array, np.ndarray]:
        """The distinct transitions, and which each step takes. Good to 1e-8, or to rounding if constant."""
        with np.errstate(all="ignore"):
            if any(depends(entry, [TIME]) for entry in self._entries):
                moves, taken = self._by_pieces(problem, times), np.arange(len(times) - 1)
            else:
                lengths, taken = np.unique(np.diff(times), return_inverse=True)
                moves = self._by_doubling(problem, lengths)
        if not np.isfinite(moves).all():
            raise ConfigError("the exact transition overflows", "Check the signs and sizes of the rates.")
        return moves, taken

    @cached_property
    def _entries(self) -> dict[Expr, int]:
        return {entry: k for k, entry in enumerate(dict.fromkeys(e for row in self.rows for e in row))}

    @cached_property
    def _places(self) -> np.ndarray:
        return np.array([[self._entries[entry] for entry in row] for row in self.rows])

    def _rate(self, values: Array) -> Array:
        """The largest row sum of |A|, from values of the distinct entries along the last axis."""
        uses = [np.bincount(row[: len(self.rows)], minlength=len(self._entries)) for row in self._places]
        rate: Array = (abs(values) @ np.transpose(uses)).max(axis=-1)
        return rate

    def _by_doubling(self, problem: Problem, lengths: Array) -> Array:
        values = np.array([evaluate(entry, problem.start) for entry in self._entries])
        _require_finite(values[None], np.zeros(1))
        doublings = 12 + math.ceil(math.log2(1 + self._rate(values)) + math.log2(1 + lengths.max()))
        rows = np.broadcast_to(values[self._places], (3, len(lengths), *self._places.shape))
        moves = _runge_kutta(rows, np.ldexp(lengths, -doublings))
        for _ in range(doublings):
            moves = _composed(moves, moves)
        return moves

    def _by_pieces(self, problem: Problem, times: Array) -> Array:
        points = self._mesh(problem, times)
        owners = np.searchsorted(times, points[:-1], side="right") - 1
        size, parts = max(_CHUNK_FLOATS // self._places.size, 1), []
        for first in range(0, len(owners), size):
            chunk = points[first : first + size + 1]
            rows = self._sample(problem, chunk[:-1], chunk[1:], 3)[..., self._places]
            parts.append(_by_owner(_runge_kutta(rows, np.diff(chunk)), owners[first : first + size]))
        return _by_owner(*map(np.concatenate, zip(*parts, strict=True)))[0]

    def _mesh(self, problem: Problem, times: Array) -> Array:
        """The grid, halved wherever A is fast or Simpson's rule is unsure of an entry, as at a jump."""
        span = times[-1] - times[0]
        points = [np.union1d(times, np.linspace(times[0], times[-1], _FEWEST_PIECES + 1))]
        starts, ends = points[0][:-1], points[0][1:]
        allowed = _TOLERANCE * span * abs(self._sample(problem, starts, ends, 3)).mean(axis=(0, 1))
        while len(starts):
            values, lengths = self._sample(problem, starts, ends, 5), ends - starts
            errors = abs(np.tensordot([1, -4, 6, -4, 1], values, 1)) * lengths[:, None] / 12
            fast = self._rate(values).max(axis=0) * lengths > _RATE_TIMES_PIECE
            unsure = (errors > allowed).any(axis=1) & (lengths > _SHORTEST_PIECE * span)
            starts, ends = starts[fast | unsure], ends[fast | unsure]
            points.append(middles := (starts + ends) / 2)
            starts, ends = np.concatenate([starts, middles]), np.concatenate([middles, ends])
            if sum(map(len, points[1:])) > _MOST_PIECES / len(self.rows):
                raise ConfigError("the coefficients change too fast for the exact transition", "Use euler.")
        return np.unique(np.concatenate(points))

    def _sample(self, problem: Problem, starts: Array, ends: Array, count: int) -> Array:
        """(node, piece, entry) values at `count` equally spaced times of each piece."""
        kernel = compile_kernel(tuple(self._entries), ((TIME,),), (problem.model.parameters,))
        times, meter = np.linspace(starts, ends, count).ravel(), Meter()
        values = kernel(times[None], np.array(problem.values)).T
        charge(-meter.cost)  # Done once for a grid, this must not pass for the cost of its first paths.
        _require_finite(values, times)
        return values.reshape(count, len(starts), -1)


def _require_finite(values: Array, times: Array) -> None:
    if (broken := ~np.isfinite(values).all(axis=1)).any():
        cause = f"a coefficient is not finite at t = {times[broken].min():.6g}"
        raise ConfigError(cause, "The exact transition needs them on the whole of [0, T].")


def _runge_kutta(rows: Array, lengths: Array) -> Array:
    """Transitions over short pieces, from [A | b | C] at the start, middle and end of each."""
    size, h = rows.shape[-2], lengths[:, None, None]
    loadings = rows[..., size + 1 :]
    forcing = np.concatenate([rows, loadings @ loadings.mT], axis=-1)

    def slope(node: int, moves: Array) -> Array:
        change: Array = rows[node, ..., :size] @ moves
        change[..., -size:] += change[..., -size:].mT.copy()
        change += forcing[node]
        return change

    second = slope(1, h / 2 * forcing[0])
    third = slope(1, h / 2 * second)
    moves: Array = h / 6 * (forcing[0] + 2 * (second + third) + slope(2, h * third))
    return moves


def _composed(earlier: Array, later: Array) -> Array:
    size = earlier.shape[-2]
    moves = earlier + later[..., :size] @ earlier
    moves[..., -size:] += moves[..., -size:] @ later[..., :size].mT
    return moves + later


def _by_owner(moves: Array, owners: np.ndarray) -> tuple[Array, np.ndarray]:
    """Compose each run of consecutive transitions that belong to one step, two at a time."""
    while True:
        leading = (np.arange(len(owners)) - np.searchsorted(owners, owners)) % 2 == 0
        if leading.all():
            return moves, owners
        seconds = np.flatnonzero(~leading)
        moves[seconds - 1] = _composed(moves[seconds - 1], moves[seconds])
        moves, owners = moves[leading], owners[leading]


def noise_factor(covariance: Array, with_increments: Array) -> Array:
    """F such that ξ = F y for as few standard Gaussians y as can be, but no fewer than there are motions.

    The first of them are the nearest to the Brownian increments (the orthogonal Procrustes rotation), which
    keeps coupled grids close and lets Sobol points drive what matters.
    """
    size, motions = with_increments.shape[-2:]
    spread = np.sqrt(np.maximum(covariance.diagonal(axis1=-2, axis2=-1), 0))[..., None]
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(covariance * scale * scale.mT)
    kept = values > _NULL * size
    roots = np.sqrt(np.where(kept, values, 1))[..., None, :]
    spare = [(0, 0), (0, 0), (0, max(motions - size, 0))]
    factor = np.pad(spread * vectors * roots * kept[..., None, :], spare)
    whitened = np.pad((scale * with_increments).mT @ (vectors / roots * kept[..., None, :]), spare)
    left, _, right = np.linalg.svd(whitened)
    return np.concatenate([factor @ (left @ right[:, :motions]).mT, factor @ right[:, motions:].mT], axis=-1)
