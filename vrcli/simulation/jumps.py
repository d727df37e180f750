"""Events with a `rate` enter a step as symbols, which each path's own clock sets (see `jump_kernel`)."""

import math
from dataclasses import dataclass

import sympy as sp

from vrcli.errors import Key
from vrcli.problem.path_state import date_number
from vrcli.simulation.crossing import Cut
from vrcli.simulation.moment import Moment
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute_all
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internals


@dataclass(frozen=True)
class Jumps:
    """In a step that ends in a jump of event k, `fires[k]` is 1 and `marks` are the jump's Gaussian draws.

    `rates` are the intensities at the start of the step. Where they move continuously, `rates_at_end` has
    them just before the jump, and `slope` is the drift of their sum at the start. `dates` are the symbols
    that must be 0 unless the step ends on the grid. `keys` lead to the rates in the config. With a `cut`, the
    step may end early at a crossing.
    """

    rates: tuple[Expr, ...]
    rates_at_end: tuple[Expr, ...]
    slope: Expr
    fires: tuple[Symbol, ...]
    marks: tuple[Symbol, ...]
    dates: tuple[Symbol, ...]
    keys: tuple[Key, ...]
    weak_order: float
    cut: Cut | None = None
    leading: int | None = None
    """The number of first jumps whose variables are drawn with the path, if not the usual few."""

    @property
    def variables(self) -> int:
        """The number of variables that make a jump: its wait, the choice of its event, and its marks."""
        return (2 if len(self.rates) > 1 else 1) + len(self.marks)


def fire_jumps(start: Moment, end: Moment, cut: Cut | None) -> Jumps:
    """Makes each event that has a rate act on the step's end, where its symbol is 1."""
    model = end.model
    events = [event for event in model.events if event.rate is not None]
    inside = {edge.state: model.inside_edges(edge.state, edge.state) for edge in model.edges}
    rates = substitute_all((event.rate for event in events), inside)
    at_end: tuple[Expr, ...]
    if not depends(sp.Tuple(*rates), model.moving):
        at_end, order = (), math.inf
    elif contains(sp.Tuple(*rates), fn.DISCONTINUITIES, model.moving):
        # Such a rate is held over a step. A correction could leave a jump owing where the rate is 0.
        at_end, order = (), 1
    else:
        at_end = tuple(end.of(rate) * end.is_running for rate in rates)
        if cut:
            at_cut = substitute_all(rates, dict(cut.before))
            at_end = tuple(fn.where(cut.happens, *pair) for pair in zip(at_cut, at_end, strict=True))
        order = 1 if contains(sp.Tuple(*rates), fn.KINKS, model.moving) else 2

    # One event fires at a time, so all can take their draws from the same marks.
    draws = [draws_in(*event.expressions, drawn=Drawn.PER_FIRING) for event in events]
    fires, marks = internals("fires", len(events)), internals("mark", max(map(len, draws)))
    for event, symbol, own in zip(events, fires, draws, strict=True):
        end.fire(event, symbol, dict(zip(own, marks, strict=False)))
    schedules = dict.fromkeys(event.schedule for event in model.events if event.schedule is not None)
    return Jumps(
        rates=tuple(fn.where(start.is_running, rate, ZERO) if model.can_stop else rate for rate in rates),
        rates_at_end=at_end,
        slope=start.is_running * fn.finite_or_zero(model.generator(sp.Add(*rates))) if at_end else ZERO,
        fires=fires,
        marks=marks,
        dates=tuple(map(date_number, schedules)),
        keys=tuple(("events", event.number - 1, "rate") for event in events),
        weak_order=order,
        cut=cut,
    )
