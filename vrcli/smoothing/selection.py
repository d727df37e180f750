"""The kinds of smoothing are applied in a fixed order, either as named or wherever the structure allows."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.schemes.draw_laws import JUMP_SEED
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import mandatory_times
from vrcli.smoothing.bond import with_bond_control
from vrcli.smoothing.collapse import collapsed
from vrcli.smoothing.conditioning import conditioned
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.fourier import with_fourier_controls
from vrcli.smoothing.kinds import (
    BOND_CONTROL,
    COLLAPSE,
    CONDITIONING,
    CONTROLS,
    FOURIER_CONTROLS,
    KNOWN_MEANS,
    ONE_STEP,
    PREINTEGRATION,
    SURVIVAL,
)
from vrcli.smoothing.known_means import with_known_means
from vrcli.smoothing.one_step import one_step_smoothed
from vrcli.smoothing.paths import require_unwatched
from vrcli.smoothing.preintegration import preintegrated
from vrcli.smoothing.survival import with_survival_weights
from vrcli.symbolic.algebra import variables

_TRANSFORMS: dict[str, Callable[[Problem, Dynamics], Dynamics]] = {
    KNOWN_MEANS: with_known_means,
    BOND_CONTROL: with_bond_control,
    SURVIVAL: with_survival_weights,
    CONDITIONING: conditioned,
    FOURIER_CONTROLS: with_fourier_controls,
    PREINTEGRATION: preintegrated,
    COLLAPSE: collapsed,
    ONE_STEP: one_step_smoothed,
}
# A kind cannot follow these, which have used up the noise that it needs.
_EXCLUDED_BY = {
    PREINTEGRATION: {CONDITIONING},
    COLLAPSE: {CONDITIONING, PREINTEGRATION},
    ONE_STEP: {CONDITIONING, PREINTEGRATION},
}


@derived
def smoothed(problem: Problem, dynamics: Dynamics, kinds: tuple[str, ...] | None = None) -> Dynamics:
    """Returns dynamics whose values have the same means, and are smoother functions of the noise.

    Without `kinds`, this is the smoothest sound form, with no control variates. The result's `smoothing`
    names what was applied, and `has_jump` tells whether a discontinuity is left. Continuous barriers need
    dynamics with a bridge. A named kind that does not apply is a ConfigError. Named controls are only listed,
    for `with_fitted_controls`.
    """
    if kinds is None:
        return _where_possible(problem, dynamics, _TRANSFORMS.keys() - CONTROLS)
    for kind in (kind for kind in _TRANSFORMS if kind in kinds):
        fix = "Leave `smoothing` out: no kind applies to such a problem, on any scheme."
        try:
            require_unwatched(problem)
            fix = "Leave it out, or choose a scheme such as exact or quadratic_exponential."
            dynamics = _applied(problem, dynamics, kind)
        except NotSmoothable as reason:
            raise ConfigError(f"{kind} does not apply: {reason.cause}", fix) from None
    return dynamics


@derived
def smoothed_for_speed(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics under each kind of smoothing that applies and should repay its cost."""
    model, kinds = problem.model, {SURVIVAL}
    # Sobol points already integrate a function of one coordinate at a high order.
    by_step = sum(len(symbols) for law, symbols in dynamics.noise if law != JUMP_SEED)
    coordinates = by_step * (len(mandatory_times(problem)) - 1)
    if dynamics.is_exact and coordinates <= 1:
        return _where_possible(problem, dynamics, kinds)
    if not model.has_smooth_payoff:
        kinds.add(PREINTEGRATION)
    # The own noise of one among many states is too small a part of the whole.
    if len(variables(model.rewards).intersection(model.states)) <= 2:
        kinds |= {CONDITIONING, FOURIER_CONTROLS}
        if not dynamics.is_exact and dynamics.scheme.weak_order < float("inf"):
            kinds.add(COLLAPSE)
    if not dynamics.is_exact and dynamics.scheme.weak_order < float("inf"):
        kinds.add(KNOWN_MEANS)
    if not dynamics.is_exact:
        kinds.add(BOND_CONTROL)
    result = _where_possible(problem, dynamics, kinds)
    # Integrating over one step smooths little unless its noise is that of a whole period.
    if result.has_jump and (result.is_exact or COLLAPSE in result.smoothing):
        stepwise = _where_possible(problem, result, [ONE_STEP])
        if model.own_events or not stepwise.has_jump:
            return stepwise
    return result


def recorded(dynamics: Dynamics) -> dict[str, str]:
    """Returns the setting that says which kinds were used, if any were."""
    return {"smoothing": ", ".join(dynamics.smoothing)} if dynamics.smoothing else {}


def _where_possible(problem: Problem, dynamics: Dynamics, kinds: Collection[str]) -> Dynamics:
    for kind in (kind for kind in _TRANSFORMS if kind in kinds):
        with suppress(NotSmoothable):
            dynamics = _applied(problem, dynamics, kind)
    return dynamics


@derived
def _applied(problem: Problem, dynamics: Dynamics, kind: str) -> Dynamics:
    """Controls go through a later transform as further values, so that they keep their mean of zero."""
    require_unwatched(problem)
    if dynamics.jumps and kind not in (KNOWN_MEANS, CONDITIONING):
        raise NotSmoothable("jumps act between the steps")
    if clash := _EXCLUDED_BY.get(kind, set()).intersection(dynamics.smoothing):
        raise NotSmoothable(f"{min(clash)} has integrated out the noise that it needs")
    names, count = (*dynamics.smoothing, kind), len(dynamics.values)
    if kind == FOURIER_CONTROLS:
        # These include the asset itself, and replace the earlier controls unless the fit drops them.
        names = (*(name for name in dynamics.smoothing if name not in CONTROLS), kind)
    if kind in CONTROLS:
        return replace(_TRANSFORMS[kind](problem, dynamics), smoothing=names)
    result = _TRANSFORMS[kind](problem, replace(dynamics, values=(*dynamics.values, *dynamics.controls)))
    return replace(result, values=result.values[:count], controls=result.values[count:], smoothing=names)
