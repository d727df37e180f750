"""This module finds short smooth features of functions of time, such as pulses, and a mesh that shows them.

Each nonlinear subexpression is measured against its own range, so a pulse is not lost beside a large trend.
Interval bounds decide where it is sampled, which proves that nothing lies between the samples. The samples
alone decide the mesh, so bounds that overestimate cost time here but add no nodes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vrcli import limits
from vrcli.problem.periods import SHORTEST, Cells, interval_of, middles
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative, nodes, variables
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr, Symbol
from vrcli.symbolic.intervals import bounds, centred_bounds
from vrcli.symbolic.pointwise import Array, Point, Values

# The base (`gentle`) mesh has cells of T/16 at most. Nodes are added only where those miss a function.
_GENTLE_CELLS = 16
# A cell follows a function that stays within this share of its range from the chord. A sine then gets 5 to 10
# cells a cycle: enough to be seen, which is all that a grid needs before the pilots refine it.
_TOLERANCE = 0.1
# A range counts as at least this share of the function's size, or the rounding of a constant would be chased.
_LEAST_RANGE = 1e-6


class Unresolved(Exception):
    """A function varies too fast to be followed. The message says how."""


@dataclass(frozen=True, eq=False)
class Feature:
    """A nonlinear function of time has these samples, between which it varies by a tenth of its range."""

    expr: Expr
    constants: Mapping[Symbol, float]
    times: Array
    values: Array
    range: float

    def departures(self, steps: Cells) -> Array:
        """Returns each sample's distance from the chord over the step that holds it, over the range."""
        ends = Point({**self.constants, TIME: np.array(steps.span), PERIOD_TIME: steps.period_time})
        step = np.searchsorted(steps.start[1:], self.times, side="right")
        first, last = ends(self.expr)[:, step]
        chord = first + (last - first) * (self.times - steps.start[step]) / steps.width[step]
        distances: Array = np.nan_to_num(abs(self.values - chord) / self.range)
        return distances


def nonlinear_parts(
    held: Sequence[Expr], period_edges: Array, parameters: Mapping[Symbol, float]
) -> Iterator[tuple[Expr, Values]]:
    """Yields each continuous subexpression that is nonlinear in TIME, and the periods in which it is used.

    In `(t > 8)*exp(8 - t)` the exponential is unused before 8, where its size would dwarf its range after.
    """
    point = Point({**parameters, PERIOD_TIME: middles(period_edges)})
    fixed = {PERIOD_TIME, *parameters}
    used = dict.fromkeys(held, np.ones(len(period_edges) - 1, bool))

    def is_switched(expr: Expr) -> bool:
        return depends(expr, [PERIOD_TIME]) and variables(expr) <= fixed

    for node in reversed([node for node in nodes(*held) if depends(node, [TIME])]):
        periods = used[node]
        if node.is_Mul:
            for factor in filter(is_switched, node.args):
                periods = periods & (point(factor) != 0)
        by_argument = [periods] * len(node.args)
        if isinstance(node, fn.where) and is_switched(node.args[0]):
            condition = point(node.args[0]) != 0
            by_argument = [periods, periods & condition, periods & ~condition]
        for arg, own in zip(node.args, by_argument, strict=True):
            used[arg] = own | used.get(arg, False)
        if (
            _is_nonlinear(node)
            and periods.any()
            and not contains(node, fn.DISCONTINUITIES + fn.CELLS, [TIME])
        ):
            yield node, periods


def _is_nonlinear(node: Expr) -> bool:
    if node.is_Mul:
        return sum(depends(factor, [TIME]) for factor in node.args) > 1
    return not (node.is_Symbol or node.is_Add or isinstance(node, (fn.where, fn.in_cell, fn.table_value)))


def gentle_mesh(period_edges: Array) -> Array:
    """Cuts each period into equal cells of at most T/16."""
    counts = np.ceil(np.diff(period_edges) * (_GENTLE_CELLS / period_edges[-1]) - 1e-9).clip(min=1)
    position = np.r_[0, np.cumsum(counts)]
    mesh: Array = np.interp(np.arange(position[-1] + 1), position, period_edges)
    return mesh


def sampled(expr: Expr, cells: Cells, in_use: Values, constants: Mapping[Symbol, float]) -> Feature | None:
    """Samples the cells in use until their bounds are close. A constant or singular function gives None."""
    constants = {symbol: constants[symbol] for symbol in variables(expr) if symbol in constants}
    overall = Point({**constants, TIME: cells.middle, PERIOD_TIME: cells.period_time})(expr)
    overall_range = np.nan_to_num(np.fmax.reduce(overall) - np.fmin.reduce(overall))
    horizon, cells = cells.end[-1], cells.only(in_use)
    times, values = [], []
    least, greatest, spent = np.inf, -np.inf, 0
    while cells.size:
        centre = Point({**constants, TIME: cells.middle, PERIOD_TIME: cells.period_time})
        value = np.broadcast_to(centre(expr), cells.size)
        if np.isinf(value).any():
            return None
        least, greatest = np.fmin.reduce(value, initial=least), np.fmax.reduce(value, initial=greatest)
        # A gentle function that is used only briefly is measured by its range over the whole horizon.
        size = max(greatest, -least, np.finfo(float).tiny)
        extent = max(greatest - least, min(overall_range, size), _LEAST_RANGE * size)
        low, high = centred_bounds(expr, TIME, cells.span, centre)
        unsure = np.broadcast_to(high - low > _TOLERANCE * extent, cells.size)
        stuck = unsure & (cells.width < 2 * SHORTEST * horizon)
        if stuck.any():
            if _is_singular(expr, cells.only(stuck), constants):
                return None
            time = cells.middle[stuck][0]
            raise Unresolved(f"changes within about {SHORTEST:g} of the horizon at t = {time:.9g}")
        times.append(cells.middle[~unsure])
        values.append(value[~unsure])
        cells = cells.only(unsure).subdivided(shortest=SHORTEST * horizon)
        spent += cells.size
        if spent > limits.TIME_SAMPLES:
            raise Unresolved(
                f"near t = {cells.start[0]:.6g} varies too fast to be followed with the limit of "
                f"{limits.TIME_SAMPLES:,} samples"
            )
    if not greatest > least:
        return None
    return Feature(expr, constants, np.concatenate(times), np.concatenate(values), extent)


def _is_singular(expr: Expr, cells: Cells, constants: Mapping[Symbol, float]) -> bool:
    """Returns whether the cells hold a pole or the cusp of a power such as t^0.01, and not a pulse."""
    if expr.is_Mul:
        return True  # The factors are sampled too, and each answers for itself.
    unbounded = derivative(expr, TIME) if isinstance(expr, fn.power) else expr
    low, high = bounds(unbounded, TIME, cells.span, {**constants, PERIOD_TIME: cells.period_time})
    return bool(np.isinf(high - low).any())


def following_mesh(feature: Feature, mesh: Array, period_edges: Array) -> Array:
    """Halves the cells of a mesh until their chords follow the samples."""
    while True:
        cells = Cells.between(mesh, period_edges)
        coarse = np.unique(interval_of(mesh, feature.times[feature.departures(cells) > _TOLERANCE]))
        coarse = coarse[cells.width[coarse] >= 2 * SHORTEST * mesh[-1]]
        if not len(coarse):
            return mesh
        mesh = np.insert(mesh, coarse + 1, cells.middle[coarse])


def graded(mesh: Array, gentle: Array) -> Array:
    """Returns the ends of the cells finer than those of `gentle`, after grading the mesh around them.

    A cell is halved while it is longer than twice a fine cell plus its distance from that cell. Cells then
    double in length away from a pulse, and no long step starts in its tail.
    """
    while True:
        start, end, width = mesh[:-1], mesh[1:], np.diff(mesh)
        is_fine = width < 0.75 * np.diff(gentle)[interval_of(gentle, middles(mesh))]
        allowed = np.where(is_fine, 2 * width, np.inf)
        from_left = np.minimum.accumulate(np.r_[np.inf, (allowed - end)[:-1]]) + start
        from_right = np.minimum.accumulate(np.r_[(allowed + start)[1:], np.inf][::-1])[::-1] - end
        # The slack keeps rounding from halving a cell of just the allowed length.
        long = np.flatnonzero(width > 1.01 * np.minimum(from_left, from_right))
        if not len(long):
            return np.union1d(start[is_fine], end[is_fine])
        mesh = np.insert(mesh, long + 1, middles(mesh)[long])
