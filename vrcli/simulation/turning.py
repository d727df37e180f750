"""An expression with no noise of its own is smooth, and can peak between the ends of a step.

Its values and slopes at both ends give a cubic (Hermite's), which has the height of the peak to O(h⁴). The
ends alone miss it by O(h²), and by just as much on all grids that share the node nearest to it.
"""

from typing import NamedTuple

import sympy as sp

from vrcli.problem import TIME, Model
from vrcli.simulation.moment import Moment
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, variables
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr

# Newton's method takes this many steps to the peak of a function of time. Each doubles the digits.
_NEWTON_STEPS = 2


class TurningPoint(NamedTuple):
    """An expression turns at this `value`, after this `share` of the step, or else this is the end."""

    share: Expr
    value: Expr


class Cubic(NamedTuple):
    """These are the values at both ends of a step, and the slopes there times the step's length."""

    first: Expr
    last: Expr
    early: Expr
    late: Expr

    @classmethod
    def of(cls, watched: Expr, slope: Expr, start: Moment, end: Moment, duration: Expr) -> "Cubic":
        early, late = (duration * fn.finite_or_zero(moment.of(slope)) for moment in (start, end))
        return cls(start.of(watched), end.of(watched), early, late)

    def at(self, share: Expr) -> Expr:
        """Returns the value after that share of the step. It is between the ends unless the slope turns."""
        value, ends = self._polynomial(share), (self.first, self.last)
        return fn.where(
            self.turns, value, fn.minimum(fn.maximum(value, fn.minimum(*ends)), fn.maximum(*ends))
        )

    @property
    def turning_point(self) -> TurningPoint:
        early, late = fn.absolute(self.early), fn.absolute(self.late)
        share = early / fn.maximum(early + late, TINY)
        return TurningPoint(
            fn.where(self.turns, share, ONE), fn.where(self.turns, self._polynomial(share), self.last)
        )

    @property
    def turns(self) -> Expr:
        return fn.less(self.early * self.late, ZERO)

    def _polynomial(self, share: Expr) -> Expr:
        rise = self.last - self.first
        bulge = share * (1 - share) * ((1 - share) * (self.early - rise) - share * (self.late - rise))
        return self.first + share * rise + bulge


def turning_point(watched: Expr, start: Moment, end: Moment, duration: Expr) -> TurningPoint | None:
    """Returns where the slope changes sign, or None for an expression that is not smooth or cannot turn."""
    if (slope := slope_of(start.model, watched)) is None or not depends(slope, start.model.moving):
        return None
    cubic = Cubic.of(watched, slope, start, end, duration)
    if variables(watched) & start.model.moving != {TIME}:
        return cubic.turning_point
    # A function of time is known all along the step, so its peak can be told from a level that it touches.
    share = cubic.turning_point.share
    for _ in range(_NEWTON_STEPS if depends(slope, [TIME]) else 0):
        there = start.but({TIME: start.values[TIME] + share * duration})
        bend = duration * there.of(derivative(slope, TIME))
        share -= fn.finite_or_zero(there.of(slope) * bend / fn.maximum(bend**2, TINY))
        share = fn.maximum(fn.minimum(share, ONE), ZERO)
    value = start.but({TIME: start.values[TIME] + share * duration}).of(watched)
    return TurningPoint(fn.where(cubic.turns, share, ONE), fn.where(cubic.turns, value, cubic.last))


def slope_of(model: Model, watched: Expr) -> Expr | None:
    """Returns the derivative in time, or None if noise, a wall or an extremum moves the expression too."""
    rough = [wall.state for wall in model.walls] + [x.symbol for x in model.path_states if x.extremum]
    if any(model.loadings(watched).values()) or depends(watched, rough):
        return None
    return model.generator(watched) + sp.Add(
        *(x.rate * derivative(watched, x.symbol) for x in model.path_states)
    )
