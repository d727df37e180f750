"""This module finds the times at which one comparison, sign or floor of a function of time changes value.

That is where its argument f reaches an edge: zero, or for a floor any whole number. The switches inside f are
constant on each period, so f is smooth there. An affine f is solved for, and any other is bisected.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.problem.periods import SHORTEST, Cells
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr, Symbol
from vrcli.symbolic.intervals import centred_bounds
from vrcli.symbolic.pointwise import Array, Point, Values

# Bisection ends at this share of the horizon, which is a few units in the last place.
_RESOLUTION = 2.0**-50
# Each crossing keeps a few cells alive, so this many allow for as many crossings as the limit does.
_MOST_CELLS = 8 * limits.SWITCHING_TIMES
# A tangent stays within rounding of its edge for about √1e-12 of its time scale. A stretch longer than this
# share of the horizon is taken to be a period spent on the edge.
_LONGEST_TANGENT = 1e-4


class Crossings(NamedTuple):
    """A time is listed twice if f touches the edge and turns back. `proven` says that none is missing."""

    times: Array
    proven: bool = True


def crossings(switch: Expr, period_edges: Array, parameters: Mapping[Symbol, float]) -> Crossings:
    """Finds where a switch changes. It is written in TIME, and the switches inside it in PERIOD_TIME."""
    if isinstance(switch, fn.CELLS):
        return _of_table(switch, period_edges, parameters)
    periods = Cells.between(period_edges, period_edges)
    if depends(derivative(_argument(switch), TIME), [TIME]):
        return _by_bisection(switch, periods, parameters)
    return Crossings(_solved(switch, periods, parameters))


def _of_table(cell: Expr, period_edges: Array, parameters: Mapping[Symbol, Any]) -> Crossings:
    """Finds where a table's argument passes the edges between its cells."""
    table, axis, f = cell.args
    edges, slope = parameters[table].edges[int(axis)][1:], derivative(f, TIME)
    if depends(slope, [TIME]):
        found = [crossings(fn.less(f, fn.number(edge)), period_edges, parameters) for edge in edges]
        return Crossings(np.concatenate([each.times for each in found]), all(each.proven for each in found))
    periods = Cells.between(period_edges, period_edges)
    origin = Point({**parameters, TIME: 0.0, PERIOD_TIME: periods.period_time})
    offsets, slopes, _ = np.broadcast_arrays(origin(f), origin(slope), periods.start)
    ends = offsets + slopes * np.array(periods.span)
    first, last = np.searchsorted(edges, ends.min(axis=0)), np.searchsorted(edges, ends.max(axis=0))
    require_few_switches((last - first).sum())
    period = np.repeat(np.arange(periods.size), last - first)
    passed = edges[first[period] + np.arange(len(period)) - np.searchsorted(period, period)]
    return Crossings((passed - offsets[period]) / slopes[period])


def require_few_switches(count: float) -> None:
    if count > limits.SWITCHING_TIMES:
        raise ConfigError(
            f"the functions of time switch more often than the limit of {limits.SWITCHING_TIMES:,} times",
            "Every switch has to be on the time grid. Shorten the horizon, or write a fast cycle's average.",
        )


def _argument(switch: Expr) -> Expr:
    return switch.args[0] - switch.args[1] if len(switch.args) == 2 else switch.args[0]


def _nearest_edge(switch: Expr, values: Values) -> Values:
    return np.rint(values) if isinstance(switch, fn.floor) else 0.0


def _solved(switch: Expr, periods: Cells, parameters: Mapping[Symbol, float]) -> Array:
    """Solves offset + slope·t = edge on each period, its ends included."""
    f, origin = _argument(switch), Point({**parameters, TIME: 0.0, PERIOD_TIME: periods.period_time})
    offset, slope, _ = np.broadcast_arrays(origin(f), origin(derivative(f, TIME)), periods.start)
    edge = _nearest_edge(switch, offset)
    offset = np.where(abs(offset - edge) < origin.rounding(switch), edge, offset)
    margin = SHORTEST * periods.end[-1]
    first, last = periods.start - margin, periods.end + margin
    if not isinstance(switch, fn.floor):
        times = -offset / slope
        return np.asarray(times[(first <= times) & (times <= last)])
    ends = offset + slope * np.array([first, last])
    lowest, highest = np.ceil(ends.min(axis=0)), np.floor(ends.max(axis=0))
    counts = np.where(np.isfinite(highest - lowest) & (slope != 0), highest - lowest + 1, 0)
    # A crossing at the end of a period is counted again at the start of the next.
    require_few_switches(counts.sum() - periods.size - 1)
    period = np.repeat(np.arange(periods.size), counts.astype(int))
    whole_numbers = lowest[period] + np.arange(len(period)) - np.searchsorted(period, period)
    return np.asarray((whole_numbers - offset[period]) / slope[period])


def _by_bisection(switch: Expr, cells: Cells, parameters: Mapping[Symbol, float]) -> Crossings:
    """Subdivides the cells whose bounds hold an edge, until f is within rounding of it all over them."""
    f, horizon, proven = _argument(switch), cells.end[-1], True
    found = []
    while cells.size:
        cells = cells.subdivided()
        centre = Point({**parameters, TIME: cells.middle, PERIOD_TIME: cells.period_time})
        edge, rounding = _nearest_edge(switch, centre(f)), centre.rounding(switch)
        low, high = (bound - edge for bound in centred_bounds(f, TIME, cells.span, centre))
        # The ends are checked as well, since rounding can shift the bounds off a crossing in a tiny cell.
        before, after = _at(np.array(cells.span), cells, parameters)(f) - edge
        require_few_switches(int(np.count_nonzero(before * after < 0)))
        possible = np.sign(before) * np.sign(after) <= 0
        if cells.size > _MOST_CELLS:
            possible, proven = before * after < 0, False
        else:
            possible |= (low <= rounding) & (high >= -rounding)
        settled = (np.maximum(-low, high) <= 2 * rounding) | (cells.width <= _RESOLUTION * horizon)
        found.append(cells.only(possible & settled))
        cells = cells.only(possible & ~settled)
    runs = _joined(Cells(*map(np.concatenate, zip(*found, strict=True))))
    return Crossings(_located(switch, runs, horizon, parameters), proven)


def _at(times: Array, cells: Cells, parameters: Mapping[Symbol, float]) -> Point:
    return Point({**parameters, TIME: times, PERIOD_TIME: cells.period_time})


def _joined(cells: Cells) -> Cells:
    """Joins each run of adjacent cells of one period into one cell."""
    cells = cells.only(np.lexsort((cells.end, cells.start)))
    opens, closes = np.ones((2, cells.size), bool)
    opens[1:] = closes[:-1] = (cells.start[1:] > cells.end[:-1]) | (np.diff(cells.period_time) != 0)
    return Cells(cells.start[opens], cells.end[closes], cells.period_time[opens])


def _located(switch: Expr, runs: Cells, horizon: float, parameters: Mapping[Symbol, float]) -> Array:
    """Returns the crossings in stretches of time on which f is at an edge, to within rounding."""
    f = _argument(switch)
    edge = _nearest_edge(switch, _at(runs.middle, runs, parameters)(f))
    before, after = (_at(times, runs, parameters)(f) - edge for times in runs.span)
    share = np.nan_to_num(before / (before - after), nan=0.5).clip(0, 1)
    through = np.sign(before) != np.sign(after)
    long = runs.width > _LONGEST_TANGENT * horizon
    inside = (runs.start > 0) & (runs.end < horizon)
    secants = (runs.start + share * runs.width)[inside & ~long & through]
    tangents = runs.middle[inside & ~long & ~through]
    return np.concatenate([secants, tangents, tangents, runs.start[long], runs.end[long]])
