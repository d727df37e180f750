"""A table holds values on a grid of points, and the piecewise polynomial that interpolates them.

In expressions it is one parameter, a `TableSymbol`, whose value is the `Table`. So a model and its kernels
depend on a table's shape and range, and serve for any values.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

DEGREES = {"step": 0, "linear": 1, "cubic": 3}
# Points within this share of a cell of equal spacing count as equally spaced, which allows for rounding.
_EVEN = 1e-10


class Axis(NamedTuple):
    """Along one argument, a table is `cells` polynomials of one degree. `is_even` cells have one width."""

    cells: int
    degree: int
    is_even: bool


class TableSymbol(sp.Symbol):  # type: ignore[misc]
    """This parameter stands for a table. Its name spells out the axes, as in `$vol 3,1,0 5,1,0`."""

    __slots__ = ()

    @property
    def label(self) -> str:
        """The user's name for the table."""
        return str(self.name[1:].split()[0])

    @property
    def axes(self) -> tuple[Axis, ...]:
        fields = (map(int, text.split(",")) for text in self.name.split()[1:])
        return tuple(Axis(cells, degree, bool(is_even)) for cells, degree, is_even in fields)

    @property
    def tangent(self) -> "TableSymbol":
        """The table of changes in the values, in whose direction a derivative by this symbol is taken."""
        return TableSymbol(self.name.replace(" ", "' ", 1))

    def edges_at(self, axis: int) -> int:
        """Returns the position in `Table.data` of the left edge of an axis's first cell."""
        return sum(earlier.cells for earlier in self.axes[:axis])

    @property
    def coefficients_at(self) -> int:
        """The position in `Table.data` of the first coefficient."""
        return self.edges_at(len(self.axes))


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """For each argument, `points` has an array and `values` has an axis, both in the order written."""

    name: str
    points: tuple[Array, ...]
    values: Array
    interpolation: str = "linear"

    def __repr__(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.symbol.name.encode() + self.data.tobytes()).hexdigest()

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        degree, axes = DEGREES[self.interpolation], []
        for points in self.points:
            if degree == 0 or len(points) == 1:
                axes.append(Axis(len(points), degree=0, is_even=False))
            else:
                widths = np.diff(np.sort(points))
                axes.append(Axis(len(widths), degree, is_even=bool(np.ptp(widths) <= _EVEN * widths[0])))
        return tuple(axes)

    @cached_property
    def symbol(self) -> TableSymbol:
        axes = (f"{axis.cells},{axis.degree},{axis.is_even:d}" for axis in self.axes)
        return TableSymbol(f"${self.name} {' '.join(axes)}")

    @cached_property
    def edges(self) -> tuple[Array, ...]:
        """The left edge of each cell, for each argument."""
        return tuple(np.sort(x)[: axis.cells] for x, axis in zip(self.points, self.axes, strict=True))

    @cached_property
    def coefficients(self) -> Array:
        """The polynomials' coefficients, with the axes (power, cell) for each argument in turn."""
        result = self.values
        for k in reversed(range(len(self.points))):
            result = np.moveaxis(self._pieces(k, np.moveaxis(result, k, 0)), (0, 1), (k, k + 1))
        return result

    @cached_property
    def data(self) -> Array:
        """What a kernel reads: the edges, and then the coefficients."""
        return np.concatenate([*self.edges, self.coefficients.ravel()])

    def _pieces(self, k: int, values: Array) -> Array:
        """Interpolates along argument k, the first axis of `values`, which becomes (power, cell).

        A cubic is in powers of the distance from its cell's left edge. A line is in the distance from the
        first point, which saves a kernel from fetching the edge.
        """
        order = np.argsort(self.points[k])
        x, y = self.points[k][order], values[order]
        if self.axes[k].degree == 0:
            return y[None]
        if self.axes[k].degree == 3:
            from scipy.interpolate import CubicSpline  # Late, because it is slow to import.

            return np.asarray(CubicSpline(x, y, bc_type="natural").c[::-1])
        x = x.reshape(-1, *[1] * (y.ndim - 1))
        slopes = np.diff(y, axis=0) / np.diff(x, axis=0)
        return np.stack([y[:-1] - slopes * (x[:-1] - x[0]), slopes])

    def gradient(self, by_data: Array) -> Array:
        """Turns a gradient in `data` into one in `values`. The coefficients are linear in the values.

        Any further axes of the argument come first in the result.
        """
        shape = (*self.coefficients.shape, *by_data.shape[1:])
        result: Any = by_data[self.symbol.coefficients_at :].reshape(shape)
        for k in range(len(self.points)):
            result = np.moveaxis(self._transposed_pieces(k, result), 0, -1)
        return np.asarray(result)

    def _transposed_pieces(self, k: int, by_pieces: Array) -> Array:
        """Applies the transpose of the linear map `_pieces`, at a cost in proportion to the points.

        With widths h, slopes s = Δy/h and second derivatives m, a natural spline's coefficients on cell i are
        y[i], s[i] − h[i](2m[i] + m[i+1])/6, m[i]/2 and Δm[i]/(6h[i]). The inner m solve the symmetric system
        h[i−1] m[i−1] + 2(h[i−1] + h[i]) m[i] + h[i] m[i+1] = 6(s[i] − s[i−1]).
        """
        order, degree = np.argsort(self.points[k]), self.axes[k].degree
        by_power = by_pieces.reshape(*by_pieces.shape[:2], -1)
        x, by_values = self.points[k][order, None], by_power[0]
        if degree:
            h = np.diff(x, axis=0)
            if degree == 1:
                by_slopes = by_power[1] - by_power[0] * (x[:-1] - x[0])
            else:
                by_left = by_power[2] / 2 - h * by_power[1] / 3 - by_power[3] / (6 * h)
                by_right = by_power[3] / (6 * h) - h * by_power[1] / 6
                multipliers = _solve_spline_system(h[:, 0], by_left[1:] + by_right[:-1])
                by_slopes = by_power[1] + 6 * _transposed_diff(multipliers)
            by_values = _transposed_diff(by_slopes / h)
            by_values[:-1] += by_power[0]
        return np.reshape(by_values[np.argsort(order)], (len(order), *by_pieces.shape[2:]))

    @cached_property
    def entries(self) -> dict[str, tuple[int, ...]]:
        """Each entry's name, such as vol[3,1], with its position in `values`."""
        positions = np.ndindex(self.values.shape)
        return {f"{self.name}[{','.join(str(i + 1) for i in place)}]": place for place in positions}

    def with_entry(self, name: str, value: float) -> "Table":
        values = self.values.copy()
        values[self.entries[name]] = value
        return replace(self, values=values)

    def unit(self, name: str) -> "Table":
        """Returns the table's derivative in one entry."""
        return replace(self, values=np.zeros_like(self.values)).with_entry(name, 1.0)


def _transposed_diff(by_differences: Array) -> Array:
    return -np.diff(np.pad(by_differences, ((1, 1), (0, 0))), axis=0)


def _solve_spline_system(widths: Array, right_sides: Array) -> Array:
    from scipy.linalg import solve_banded

    if not right_sides.size:
        return right_sides
    bands = np.stack([widths[:-1], 2 * (widths[:-1] + widths[1:]), widths[1:]])
    return np.asarray(solve_banded((1, 1), bands, right_sides, check_finite=False), float)
