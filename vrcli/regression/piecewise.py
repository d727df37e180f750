"""A separate regression in each of Q^d cubes (Belomestny, Häfner, Nagapetyan and Urusov, section 5).

A path touches its own cube's numbers alone, so its cost does not grow with Q.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from vrcli.kernels import Array, Kernel, empty, padded
from vrcli.kernels.groups import add_by_group, combine_by_group
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.regression.design import At, Design, Regression
from vrcli.regression.least_squares import gram, solve
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol, internal, internals

PATHS_PER_FUNCTION = 4
"""A fit on fewer than this many paths for each function mostly follows their noise."""

_RESTRAINT = 0.1  # in paths
_OVERHANG = 0.5  # how far a cube with no end is taken to reach, as a share of the whole range
_CELLS = internal("cells")


@dataclass(frozen=True, eq=False)
class PiecewiseDesign(Design):
    """`functions` in each cube. Coefficients are (…, target, cube × function), and `features` does not apply.

    The cubes divide [−radius, radius]^d, outside which a fit is zero. Without a radius they divide each
    time's usual range of states, and the outermost ones have no end.
    """

    cells: int = 1
    radius: float | None = None

    @property
    def cubes(self) -> int:
        return int(self.cells ** len(self.chain.problem.model.markov_state))

    @cached_property
    def _grid(self) -> Array:
        """For each time: `cells`, then the slopes and the offsets that take the axes to [0, cells]."""
        scale, offset, low, high = self.standardisation.reshape(len(self.standardisation), -1, 4).transpose(
            2, 0, 1
        )
        if self.radius:
            scale, offset, low, high = (np.full_like(low, x) for x in (1, 0, -self.radius, self.radius))
        density = np.divide(self.cells, high - low, out=np.zeros_like(low), where=high > low)
        return np.column_stack([np.full(len(low), self.cells), scale * density, (offset - low) * density])

    @cached_property
    def _cube(self) -> Kernel:
        symbols, number = _cube_number(self.chain.problem.model.markov_state, self.radius is not None)
        return self.chain.kernel([number], self.chain.dynamics.state, scalars=[symbols])

    def features(self, states: Array, at: At, out: Array | None = None) -> Array:
        raise TypeError("a piecewise design has no plain features: use `regression` and `predict`")

    def located(self, states: Array, at: At) -> tuple[Array, Array]:
        """(fit, path) cube numbers and (fit, function, path) values, with one fit for a plain tile."""
        states = _by_fit(states)
        cubes = self._cube(states, self.chain.parameters, self.chain.table[at], self._grid[at])
        return cubes[:, 0], super().features(states, at)

    def spread_over(self, cubes: np.ndarray, times: np.ndarray, typical: Array) -> Array:
        """The functions at points all over each cube, with `typical` values on axes of no length."""
        slopes, offsets = np.split(self._grid[times, 1:, None], 2, axis=1)
        dimension, count = slopes.shape[1], padded(2 * self.size)
        corners = (cubes[:, None] // self.cells ** np.arange(dimension) % self.cells)[..., None]
        beyond = 0 if self.radius else _OVERHANG * self.cells
        low, high = corners - beyond * (corners == 0), corners + 1 + beyond * (corners == self.cells - 1)
        positions = low + (high - low) * Stream("cube").generator().random((dimension, count))
        states = np.repeat(typical[..., None], count, axis=-1)
        np.divide(positions - offsets, slopes, out=states[:, :dimension], where=slopes != 0)
        values = self._features(
            states, self.chain.parameters, self.chain.table[times], self.standardisation[times]
        )
        return np.where(np.isfinite(values), values, 0)

    def regression(self, at: At) -> Regression:
        return _PiecewiseRegression(self, at)

    def predict(self, coefficients: Array, states: Array, at: At) -> Array:
        cubes, features = self.located(states, at)
        targets = coefficients.shape[-2]
        out = empty(len(cubes), targets, states.shape[-1])
        combine_by_group(cubes, features, coefficients.reshape(-1, targets, self.cubes, self.size), out)
        return out if states.ndim == 3 else out[0]


class _PiecewiseRegression(Regression):
    design: PiecewiseDesign
    _sums: Array | None = None

    def add(self, states: Array, targets: Array) -> None:
        cubes, features = self.design.located(states, self.at)
        if self._sums is None:
            shape, size = (len(cubes), self.design.cubes), self.design.size
            self._sums, self._counts = np.zeros((*shape, size + targets.shape[-2], size)), np.zeros(shape)
            self._first_states = states[..., 0].copy()
        add_by_group(cubes, features, _by_fit(targets), self._sums, self._counts)

    def solve(self) -> Array:
        """Each cube corrects the fit over all of them. A thin or empty one keeps that fit as it is.

        A correction is also asked, faintly, to be small all over its cube. Discrete noise can bunch many
        paths in a corner, from where a polynomial would run wild in the rest.
        """
        assert self._sums is not None
        design, (grams, moments) = self.design, np.split(self._sums, [self.design.size], axis=-2)
        pooled = solve(grams.sum(axis=1), moments.sum(axis=1))
        fits = np.repeat(pooled[:, None], design.cubes, axis=1)
        full = fit, cube = np.nonzero(self._counts >= PATHS_PER_FUNCTION * design.size)
        times = np.broadcast_to(np.arange(len(design.standardisation))[self.at], len(fits))[fit]
        spread = design.spread_over(cube, times, np.atleast_2d(self._first_states)[fit])
        restraint = gram(spread) * (_RESTRAINT / spread.shape[-1])
        fits[full] += solve(grams[full] + restraint, moments[full] - fits[full] @ grams[full])
        return fits.swapaxes(1, 2).reshape(*self._first_states.shape[:-1], -1, design.cubes * design.size)


def _by_fit(tile: Array) -> Array:
    return tile if tile.ndim == 3 else tile[None]


@derived
def _cube_number(state: tuple[Symbol, ...], bounded: bool) -> tuple[tuple[Symbol, ...], Expr]:
    slopes, offsets = internals("slope", len(state)), internals("shift", len(state))
    positions = [x * slope + offset for x, slope, offset in zip(state, slopes, offsets, strict=True)]
    number = sp.Add(
        *(fn.minimum(fn.maximum(fn.floor(z), 0), _CELLS - 1) * _CELLS**i for i, z in enumerate(positions))
    )
    if bounded:
        inside = sp.Mul(*(fn.at_most(0, z) * fn.at_most(z, _CELLS) for z in positions))
        number = fn.where(inside, number, -1)
    return (_CELLS, *slopes, *offsets), number
