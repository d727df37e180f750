"""The timeline lists the times that a grid needs so as not to step over any feature of a function of time.

Refining a grid reveals a bias only if the grids differ in what they see, and a short dose or a season whose
period is the step looks the same on many grids in a row. So jumps and kinks are solved for (`switches`), and
short smooth features are found from interval bounds (`features`), before any path is drawn.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vrcli import limits
from vrcli.problem import features, windows
from vrcli.problem.periods import SHORTEST, Cells, interval_of, middles
from vrcli.problem.switches import Switching, hold_all, hold_switches, instants, switching_of
from vrcli.symbolic.algebra import depends, substitute_all, variables
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr, Symbol
from vrcli.symbolic.pointwise import Array

__all__ = ["BESIDE", "Timeline", "hold_switches", "timeline_of"]

# A step is too coarse for a function that departs from its chord by this share of its range. One step over a
# parabola (1/4) passes, and a sine seen only at its zeros (1/2) does not.
_STEPPED_OVER = 0.4
# A clock's switch has a node this share of the horizon to each side, which is far above the clock's rounding.
BESIDE = 1e-9


@dataclass(frozen=True, eq=False)
class Timeline:
    """A timeline holds the times, sorted and strictly inside (0, T), that belong on every grid.

    `switching_times` are the jumps and kinks of the functions of time alone. `resolving_times` are the
    further times that show each short smooth feature; there are none where steps of T/16 would do.
    """

    horizon: float
    switching_times: Array = field(default_factory=lambda: np.empty(0))
    resolving_times: Array = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    smooth_features: tuple[features.Feature, ...] = field(default=(), repr=False)

    def period_times(self, times: Array) -> Array:
        """Returns PERIOD_TIME for each step of a grid: the middle of the period that holds its midpoint."""
        return self.period_times_at(middles(times))

    def period_times_at(self, times: Array) -> Array:
        """Returns the middle of the period that holds each time."""
        return np.asarray(middles(self._edges)[interval_of(self._edges, times)])

    def stepped_over(self, times: Array) -> str | None:
        """Returns a warning if a grid misses a switching time or is too coarse for a smooth feature.

        A gentle function has no resolving times, yet a grid with steps over T/16 can be too coarse for it.
        Only the stretch of time that the grid covers is judged.
        """
        switches = self.switching_times[
            (self.switching_times > times[0]) & (self.switching_times < times[-1])
        ]
        step = interval_of(times, switches)
        missed = np.minimum(switches - times[step], times[step + 1] - switches) > SHORTEST * self.horizon
        if missed.any():
            return (
                f"the equations switch at t = {switches[missed][0]:.6g}, which the time grid does not have, "
                "so the bias may be larger than estimated"
            )
        for feature in self.smooth_features:
            with np.errstate(all="ignore"):
                departures = feature.departures(Cells.between(times, self._edges))
            departures[(feature.times < times[0]) | (feature.times > times[-1])] = 0
            if departures.max() > _STEPPED_OVER:
                return (
                    f"a function of time varies faster near t = {feature.times[departures.argmax()]:.6g} "
                    "than the time grid can follow, so the bias may be large. Use more steps"
                )
        return None

    @property
    def _edges(self) -> Array:
        return np.concatenate([[0.0], self.switching_times, [self.horizon]])


def timeline_of(
    exprs: Sequence[Expr],
    parameters: Mapping[Symbol, float],
    states: Mapping[Symbol, float],
    horizon: float,
    clocks: Mapping[Symbol, Expr] | None = None,
) -> Timeline:
    """Analyses coefficients on [0, horizon]. Where time is mixed with states, these keep the values given.

    The coefficients may have been through `hold_switches`, but then `t == c` is gone and draws no warning.
    `clocks` has the states that are known functions of time and of their own initial values.
    """
    if clocks:
        exprs, parameters = substitute_all(exprs, clocks), {**parameters, **{x: states[x] for x in clocks}}
    timed = [expr for expr in dict.fromkeys(exprs) if depends(expr, [TIME, PERIOD_TIME])]
    if not timed:
        return _timeline_of_constants(horizon)
    used = frozenset().union(*map(variables, timed))
    parameters, states = (
        {x: value for x, value in each.items() if x in used} for each in (parameters, states)
    )
    return _analysed(
        tuple(timed), tuple(parameters.items()), tuple(states.items()), horizon, tuple(clocks or ())
    )


_timeline_of_constants = functools.lru_cache(maxsize=16)(Timeline)


# A plan's runs mostly differ in values that no function of time has.
@functools.lru_cache(maxsize=16)
def _analysed(
    timed: tuple[Expr, ...],
    parameter_values: tuple[tuple[Symbol, float], ...],
    state_values: tuple[tuple[Symbol, float], ...],
    horizon: float,
    clocks: tuple[Symbol, ...],
) -> Timeline:
    parameters, states = dict(parameter_values), dict(state_values)
    written, names = substitute_all(timed, {PERIOD_TIME: TIME}), frozenset(parameters)
    held = [hold_all(expr, names) for expr in written]
    # A state that starts at zero would hide the windows that it multiplies.
    nonzero_states = {state: value or 1.0 for state, value in states.items()}
    with np.errstate(all="ignore"):
        switching = switching_of(held, parameters, horizon)
        warnings = [
            *windows.instant_warnings(instants(written, names), parameters, horizon),
            *windows.closed_window_warnings(held, switching, {**nonzero_states, **parameters}),
            *windows.moving_window_warnings(held, {**states, **parameters}, horizon),
        ]
        if not switching.proven:
            warnings.append(
                "a condition on time stays too near its threshold for every switch to be found, so the time "
                "grid may step over a short window"
            )
        found, resolving_times, unresolved = _smooth_features(held, switching.edges, parameters, states)
    return Timeline(
        horizon,
        switching_times=_with_clocks_bracketed(switching, clocks)[1:-1],
        resolving_times=resolving_times,
        warnings=(*warnings, *unresolved[:1]),
        smooth_features=tuple(found),
    )


def _with_clocks_bracketed(switching: Switching, clocks: Collection[Symbol]) -> Array:
    """Returns the edges, with one just before and one just after each switch of a clock.

    A step reads such a switch from the state, which at the switching time itself could round to either side.
    """
    edges = switching.edges
    times = [times for switch, times in switching.crossings.items() if depends(switch, clocks)]
    if not times:
        return edges
    nearest = np.unique(np.searchsorted(middles(edges), np.concatenate(times)))
    beside = min(BESIDE * edges[-1], np.diff(edges).min() / 4)
    return np.union1d(edges, np.add.outer(edges[nearest], [-beside, beside]).clip(0, edges[-1]))


def _smooth_features(
    held: Sequence[Expr], edges: Array, parameters: Mapping[Symbol, float], states: Mapping[Symbol, float]
) -> tuple[list[features.Feature], Array, list[str]]:
    """Returns the smooth features, the times that resolve them, and a warning for each that none can."""
    constants, found, warnings = {**states, **parameters}, [], []
    mesh = gentle = features.gentle_mesh(edges)
    cells = Cells.between(gentle, edges)
    for expr, periods in features.nonlinear_parts(held, edges, parameters):
        try:
            in_use = periods[interval_of(edges, cells.middle)]
            if feature := features.sampled(expr, cells, in_use, constants):
                finer = features.following_mesh(feature, mesh, edges)
                if len(finer) - len(gentle) > limits.RESOLVING_TIMES:
                    raise features.Unresolved(
                        f"needs more than the limit of {limits.RESOLVING_TIMES:,} cells"
                    )
                mesh = finer
                found.append(feature)
        except features.Unresolved as reason:
            warnings.append(
                f"a function of time {reason}, so the time grid may step over it and the answer may be wrong"
            )
    return found, np.setdiff1d(features.graded(mesh, gentle), edges), warnings
