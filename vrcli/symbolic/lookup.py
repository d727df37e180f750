"""A call of a table is written out as a polynomial whose coefficients are fetched by the number of a cell.

Derivatives in the arguments, kinks at the ends and work that all paths share then follow from the ordinary
rules. The derivative by a `TableSymbol` is the directional one, along its `tangent`.
"""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ZERO, Expr
from vrcli.symbolic.tables import Table


def look_up(table: Table, arguments: Sequence[Expr], is_shared: Callable[[Expr], bool]) -> Expr:
    """Returns the table's value. `is_shared` says whether an argument is the same on every path."""
    if len(arguments) != len(table.axes):
        wanted = "one argument" if len(table.axes) == 1 else "two arguments"
        raise ConfigError(f"the table '{table.name}' takes {wanted}, not {len(arguments)}")
    symbol, sizes = table.symbol, table.coefficients.shape
    strides = [int(np.prod(sizes[k + 1 :])) for k in range(len(sizes))]
    cells, distances = zip(*(_located(table, k, x) for k, x in enumerate(arguments)), strict=True)

    def polynomial(axes: Sequence[int], position: Expr) -> Expr:
        """Applies Horner's rule along the first of these axes, to polynomials along the others."""
        if not axes:
            return fn.table_entry(symbol, position)
        k, total = axes[0], ZERO
        for power in reversed(range(table.axes[k].degree + 1)):
            coefficient = polynomial(
                axes[1:], position + power * strides[2 * k] + cells[k] * strides[2 * k + 1]
            )
            if len(axes) == len(arguments) and cells[k] != 0:
                coefficient = fn.in_cell(coefficient, cells[k])
            total = coefficient + distances[k] * total
        return total

    # An argument that all paths share is innermost, so that it is interpolated first.
    order = sorted(range(len(arguments)), key=lambda k: is_shared(arguments[k]))
    return fn.table_value(polynomial(order, sp.Integer(symbol.coefficients_at)), symbol, *arguments)


def _located(table: Table, k: int, x: Expr) -> tuple[Expr, Expr]:
    """Returns the cell that holds x along argument k, and the distance in which its polynomial is written."""
    symbol, axis = table.symbol, table.axes[k]
    cell = ZERO
    if axis.cells > 1:
        cell = (fn.table_cell if axis.degree else fn.step_cell)(symbol, k, x)
    if axis.degree == 0:
        return cell, ZERO
    first, last = fn.number(table.points[k].min()), fn.number(table.points[k].max())
    origin = first
    if axis.degree > 1 and cell != 0:
        origin = fn.in_cell(fn.table_edge(symbol, symbol.edges_at(k) + cell), cell)
    return cell, fn.minimum(fn.maximum(x, first), last) - origin
