"""This module warns of windows in time that no grid can hold: instants, and those that rounding closes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from vrcli.errors import ConfigError
from vrcli.problem.crossings import crossings
from vrcli.problem.periods import SHORTEST, interval_of, middles
from vrcli.problem.switches import Switching, hold_all, switching_of
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, nodes
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr, Symbol
from vrcli.symbolic.pointwise import ROUNDING, SWITCHES, Array, Point

# A closed window is reported if a term would be this many times larger in it than it is at any other time.
# Where two regimes merely meet, the term could at most take the sum of their values.
_STANDS_OUT = 1e3
# A window that moves with the state is reported if it is shorter than this share of the horizon, which is
# the step of a gentle problem's first grid after the pilots have halved it twice.
_SHORT_MOVING_WINDOW = 1 / 64
_DATES_SHOWN = 4


def event_for(times: Sequence[float]) -> str:
    """Returns the advice to write a sudden change at these times as an event."""
    shown = [f"{time:.10g}" for time in times[:_DATES_SHOWN]]
    if len(times) > _DATES_SHOWN:
        shown.append("…")
    at = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
    return f"For a sudden change, write events: [{{at: {at}, set: {{X: X + amount}}}}]"


def instant_warnings(
    equalities: Sequence[Expr], parameters: Mapping[Symbol, float], horizon: float
) -> Iterator[str]:
    """Warns of equalities such as `t == 8`, which hold for no length of time."""
    times: list[float] = []
    for equality in equalities:
        inner = switching_of(equality.args, parameters, horizon)
        times += crossings(equality, inner.edges, parameters).times.clip(0, horizon).tolist()
    if times:
        times = sorted({float(f"{time:.10g}") + 0.0 for time in times})
        yield (
            f"a condition such as t == {times[0]:.10g} holds for no length of time, so in a coefficient it "
            f"does nothing. {event_for(times)}"
        )


def closed_window_warnings(
    held: Sequence[Expr], switching: Switching, values: Mapping[Symbol, float]
) -> Iterator[str]:
    """Warns of a window whose two ends were merged into one switching time."""
    horizon = switching.edges[-1]
    times = np.sort(np.concatenate([[0.0, horizon], *switching.crossings.values()]).clip(0, horizon))
    gaps = np.diff(times)
    closed = times[:-1][(gaps > ROUNDING * times[1:]) & (gaps <= SHORTEST * horizon)]
    if not len(closed):
        closed = _closed_by_rounding(held, switching, values)
    if len(closed):
        yield (
            f"a window at t = {closed[0]:.10g} is shorter than {SHORTEST:g} of the horizon, which no time "
            f"grid can hold, so it is left out. {event_for(closed[:1].tolist())}"
        )


def _closed_by_rounding(held: Sequence[Expr], switching: Switching, values: Mapping[Symbol, float]) -> Array:
    """Returns the switching times that may hide a window, though its ends are equal as floats.

    Where several crossings coincide, each switch in turn is flipped alone, as if it came a moment before or
    after the others. A window shows as a term that is then far larger than it ever is otherwise.
    """
    edges, period_times = switching.edges, middles(switching.edges)
    if len(edges) == 2:
        return np.empty(0)
    switches = list(switching.crossings)
    owner = np.repeat(np.arange(len(switches)), [len(times) for times in switching.crossings.values()])
    edge = interval_of(np.r_[0, period_times, edges[-1]], np.concatenate(list(switching.crossings.values())))
    shared = (np.bincount(edge)[edge] > 1) & (edge > 0) & (edge < len(edges) - 1)
    if not shared.any():
        return np.empty(0)
    owner, edge = np.tile(owner[shared], 2), edge[shared]
    times, sides = np.tile(edges[edge], 2), np.r_[period_times[edge - 1], period_times[edge]]

    usual = Point(
        {**values, TIME: np.r_[edges[:-1], period_times, edges[1:]], PERIOD_TIME: np.tile(period_times, 3)}
    )
    flipped = Point({**values, TIME: times, PERIOD_TIME: sides})
    unflipped = Point(flipped.symbols)
    for number, switch in enumerate(switches):
        value = unflipped(switch)
        if isinstance(switch, (fn.floor, *fn.CELLS)):
            other = np.roll(value, len(edge))
        else:
            other = -value if isinstance(switch, fn.sign) else 1 - value
        flipped.known[switch] = np.where(owner == number, other, value)

    hidden = np.zeros(len(times), bool)
    for term in nodes(*held):
        if term in held or (depends(term, [PERIOD_TIME]) and not isinstance(term, SWITCHES)):
            size = abs(flipped(term))
            hidden |= np.isfinite(size) & (size > _STANDS_OUT * np.fmax.reduce(abs(usual(term)), axis=None))
    return np.unique(times[hidden])


def moving_window_warnings(
    held: Sequence[Expr], values: Mapping[Symbol, float], horizon: float
) -> Iterator[str]:
    """Warns of a short window whose ends depend on the state, judged with the state at its initial value."""
    for term in nodes(*held):
        factors = term.args if term.is_Mul else (term,)
        jumps = [factor for factor in factors if isinstance(factor, SWITCHES)]
        if not any(contains(jump, SWITCHES, [TIME]) for jump in jumps):
            continue
        frozen = [hold_all(jump, frozenset(values)) for jump in jumps]
        try:
            edges = switching_of(frozen, values, horizon).edges
        except ConfigError:
            edges = np.zeros(2)
        # A period at either end may be short only because the state starts beside a barrier.
        is_short = np.diff(edges) < _SHORT_MOVING_WINDOW * horizon
        if len(edges) > 2:
            is_short[[0, -1]] = False
        if is_short.any():
            yield (
                f"a short window near t = {edges[is_short.argmax()]:.6g} moves with the state, so the "
                "time grid may step over it. Use steps shorter than the window, or an event with `when`"
            )
            return
