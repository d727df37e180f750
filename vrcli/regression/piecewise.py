"""A piecewise basis has a separate regression in each of Q^d cubes.

It is that of Belomestny, Häfner, Nagapetyan and Urusov, section 5. A path touches only the coefficients of
its own cube, so its cost does not grow with Q.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.kernels import Array, empty, padded
from vrcli.kernels.groups import add_by_group, combine_by_group
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.regression.design import Design, Regression
from vrcli.regression.least_squares import gram, solve
from vrcli.regression.standardisation import by_field
from vrcli.simulation.named_kernel import At, NamedKernel, Table
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol, internal, internals

PATHS_PER_FUNCTION = 4
"""A fit of K functions on N paths adds about K/N of the target's variance. This caps that at a quarter."""

_PENALTY_IN_PATHS = 0.1
"""The weight of the penalty on a cube's correction. It is small enough to matter only where no path went."""
_OVERHANG = 0.5
"""For that penalty, an unbounded outer cube is taken to extend by this share of the whole range."""
_OUTSIDE = -1
"""The cube number of a state beyond the radius, which `kernels.groups` skips."""
_CELLS = internal("cells")


class _Axes(NamedTuple):
    """The (time, coordinate) maps slope·x + shift under which the cubes are the unit cubes of [0, Q]^d."""

    slope: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class PiecewiseDesign(Design):
    """The `functions` in each cube. Coefficients are (…, target, cube × function).

    The cubes divide [−radius, radius]^d, outside which a fit is zero. Without a radius they divide each
    time's usual range of states, and the outermost ones are unbounded.
    """

    cells: int = 1
    radius: float | None = None

    @property
    def cubes(self) -> int:
        return int(self.cells ** len(self.chain.problem.model.markov_state))

    def features(self, states: Array, at: At, out: Array | None = None) -> Array:
        raise TypeError("a piecewise design has no plain features: use `regression` and `predict`")

    def regression(self, at: At) -> Regression:
        return _PiecewiseRegression(self, at)

    def predict(self, coefficients: Array, states: Array, at: At) -> Array:
        cubes, features = self.cubes_and_features(states, at)
        targets = coefficients.shape[-2]
        out = empty(len(cubes), targets, states.shape[-1])
        by_cube = coefficients.reshape(-1, targets, self.cubes, self.size)
        combine_by_group(groups=cubes, features=features, weights=by_cube, out=out)
        return out if states.ndim == 3 else out.squeeze(axis=0)

    def cubes_and_features(self, states: Array, at: At) -> tuple[Array, Array]:
        """Returns (fit, path) cube numbers and (fit, function, path) values. A plain tile is one fit."""
        states = _by_fit(states)
        return self._cube_numbers(state=states, at=at).squeeze(axis=1), super().features(states, at)

    def mean_gram(self, cubes: NDArray[np.intp], times: NDArray[np.intp], typical_states: Array) -> Array:
        """Returns the mean of ψψᵀ over random points spread uniformly through each cube, at its time.

        `typical_states` supply the coordinates along which the cubes have no extent.
        """
        slope, shift = self._axes.slope[times, :, None], self._axes.shift[times, :, None]
        dimension, points = slope.shape[1], padded(2 * self.size)
        corner = (cubes[:, None] // self.cells ** np.arange(dimension) % self.cells)[..., None]
        overhang = 0 if self.radius else _OVERHANG * self.cells
        low = np.where(corner == 0, -overhang, corner)
        high = np.where(corner == self.cells - 1, self.cells + overhang, corner + 1)
        positions = low + (high - low) * Stream("cube").generator().random((dimension, points))
        states = np.repeat(typical_states[..., None], points, axis=-1)
        np.divide(positions - shift, slope, out=states[:, :dimension], where=slope != 0)
        values = self._features(state=states, at=times)
        return gram(np.where(np.isfinite(values), values, 0)) / points

    @cached_property
    def _axes(self) -> _Axes:
        scale, offset, low, high = by_field(self.standardisation)
        if self.radius:
            scale, offset = np.ones_like(scale), np.zeros_like(offset)
            low, high = np.full_like(low, -self.radius), np.full_like(high, self.radius)
        cells_per_unit = np.divide(self.cells, high - low, out=np.zeros_like(low), where=high > low)
        return _Axes(slope=scale * cells_per_unit, shift=(offset - low) * cells_per_unit)

    @cached_property
    def _cube_numbers(self) -> NamedKernel:
        chain, state = self.chain, self.chain.problem.model.markov_state
        slopes, shifts = internals("slope", len(state)), internals("shift", len(state))
        tables = [
            Table(slopes, self._axes.slope),
            Table(shifts, self._axes.shift),
            Table([_CELLS], np.full((len(self.standardisation), 1), float(self.cells))),
        ]
        number = _cube_number(state, slopes=slopes, shifts=shifts, bounded=self.radius is not None)
        return NamedKernel(chain, [number], tiles={"state": chain.dynamics.state}, tables=tables)


class _PiecewiseRegression(Regression):
    """Accumulates, for each fit and cube, the rows of G followed by those of m, and a count of paths."""

    design: PiecewiseDesign
    _sums: Array | None = None

    def add(self, states: Array, targets: Array) -> None:
        cubes, features = self.design.cubes_and_features(states, self.at)
        if self._sums is None:
            shape, size = (len(cubes), self.design.cubes), self.design.size
            self._sums, self._counts = np.zeros((*shape, size + targets.shape[-2], size)), np.zeros(shape)
            self._typical_states = states[..., 0].copy()
        add_by_group(
            groups=cubes, features=features, targets=_by_fit(targets), sums=self._sums, counts=self._counts
        )

    def solve(self) -> Array:
        """Fits one polynomial c to all the cubes, then a correction δ in each cube that has enough paths.

        The correction solves (G + P) δ = m − Gc, where δᵀPδ is its mean square over the whole cube times a
        small weight. Discrete noise can put all of a cube's paths in one corner, and without P the polynomial
        would be arbitrary in the rest.
        """
        assert self._sums is not None
        design = self.design
        grams, moments = np.split(self._sums, [design.size], axis=-2)
        pooled = solve(grams.sum(axis=1), moments.sum(axis=1))
        coefficients = np.repeat(pooled[:, None], design.cubes, axis=1)

        fit, cube = np.nonzero(self._counts >= PATHS_PER_FUNCTION * design.size)
        times = np.broadcast_to(np.arange(len(design.standardisation))[self.at], len(pooled))
        penalty = _PENALTY_IN_PATHS * design.mean_gram(
            cubes=cube, times=times[fit], typical_states=np.atleast_2d(self._typical_states)[fit]
        )
        unexplained = moments[fit, cube] - pooled[fit] @ grams[fit, cube]
        coefficients[fit, cube] += solve(grams[fit, cube] + penalty, unexplained)
        leading_axes = self._typical_states.shape[:-1]
        return coefficients.swapaxes(1, 2).reshape(*leading_axes, -1, design.cubes * design.size)


def _by_fit(tile: Array) -> Array:
    """Gives a plain (row, path) tile a leading axis of one fit."""
    return tile if tile.ndim == 3 else tile[None]


@derived
def _cube_number(
    state: tuple[Symbol, ...], *, slopes: tuple[Symbol, ...], shifts: tuple[Symbol, ...], bounded: bool
) -> Expr:
    """Returns the number whose digits in base Q are the state's cells along the axes."""
    positions = [x * slope + shift for x, slope, shift in zip(state, slopes, shifts, strict=True)]
    digits = [fn.minimum(fn.maximum(fn.floor(position), 0), _CELLS - 1) for position in positions]
    number = sp.Add(*(digit * _CELLS**axis for axis, digit in enumerate(digits)))
    if not bounded:
        return number
    inside = sp.Mul(*(fn.at_most(0, position) * fn.at_most(position, _CELLS) for position in positions))
    return fn.where(inside, number, _OUTSIDE)
