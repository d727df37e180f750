"""An expression with no noise of its own is smooth, and can peak between the ends of a step.

Its values and slopes at both ends give a cubic (Hermite's), which has the height of the peak to O(h⁴). The
ends alone miss it by O(h²), and by just as much on all grids that share the node nearest to it.
"""

from typing import NamedTuple

from vrcli.problem import Model
from vrcli.simulation.moment import Moment
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr


class TurningPoint(NamedTuple):
    """An expression turns at this `value`, after this `share` of the step, or else this is the end."""

    share: Expr
    value: Expr


def turning_point(watched: Expr, start: Moment, end: Moment, duration: Expr) -> TurningPoint | None:
    """Returns where the slope changes sign, or None for an expression that is not smooth or cannot turn."""
    model = start.model
    if not _is_smooth(model, watched) or not depends(slope := model.generator(watched), model.moving):
        return None
    first, last = start.of(watched), end.of(watched)
    early, late = (duration * fn.finite_or_zero(moment.of(slope)) for moment in (start, end))
    turns = fn.less(early * late, ZERO)
    share = fn.absolute(early) / fn.maximum(fn.absolute(early) + fn.absolute(late), TINY)
    rise = last - first
    bulge = share * (1 - share) * ((1 - share) * (early - rise) - share * (late - rise))
    return TurningPoint(fn.where(turns, share, ONE), fn.where(turns, first + share * rise + bulge, last))


def _is_smooth(model: Model, watched: Expr) -> bool:
    """Returns whether the generator gives the expression's whole motion."""
    rough = [wall.state for wall in model.walls] + [x.symbol for x in model.path_states if x.watched != 0]
    return not model.loadings(watched) and not depends(watched, rough)
