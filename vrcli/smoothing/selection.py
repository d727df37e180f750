"""The kinds of smoothing are applied in a fixed order, either as named or wherever the structure allows."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.schemes.draw_laws import JUMP_SEED
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import mandatory_times
from vrcli.smoothing.conditioning import conditioned
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.known_means import KNOWN_MEANS, known_means
from vrcli.smoothing.paths import require_diffusion, require_unwatched
from vrcli.smoothing.preintegration import preintegrated
from vrcli.smoothing.survival import with_survival_weights
from vrcli.symbolic.algebra import variables

SURVIVAL, CONDITIONING, PREINTEGRATION = "survival", "conditioning", "preintegration"

_TRANSFORMS: dict[str, Callable[[Problem, Dynamics], Dynamics]] = {
    SURVIVAL: with_survival_weights,
    CONDITIONING: conditioned,
    PREINTEGRATION: preintegrated,
}


@derived
def smoothed(problem: Problem, dynamics: Dynamics, kinds: tuple[str, ...] | None = None) -> Dynamics:
    """Returns dynamics whose values have the same means, and are smoother functions of the noise.

    A named kind that does not apply is a ConfigError. Without `kinds`, every transform that applies is used.
    The result's `smoothing` names those, and `has_jump` tells whether a discontinuity is left. Continuous
    barriers need dynamics with a bridge. Known means are only listed, for `with_fitted_controls`.
    """
    if kinds is None:
        return _where_possible(problem, dynamics, _TRANSFORMS)
    if {CONDITIONING, PREINTEGRATION} <= set(kinds):
        raise ConfigError(
            "conditioning and preintegration both integrate over the noise", "Name one of them."
        )
    for kind in (kind for kind in (KNOWN_MEANS, *_TRANSFORMS) if kind in kinds):
        try:
            dynamics = _applied(problem, dynamics, kind)
        except NotSmoothable as reason:
            fix = "Leave it out, or choose a scheme such as exact or quadratic_exponential."
            raise ConfigError(f"{kind} does not apply: {reason.cause}", fix) from None
    return dynamics


@derived
def smoothed_for_speed(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics under each kind of smoothing that applies and should repay its cost."""
    kinds = [SURVIVAL]
    # Sobol points already integrate a function of one coordinate at a high order.
    by_step = sum(len(symbols) for law, symbols in dynamics.noise if law != JUMP_SEED)
    coordinates = by_step * (len(mandatory_times(problem)) - 1)
    if not dynamics.is_exact or coordinates > 1:
        # The own noise of one among many states is too small a part of the whole.
        if len(variables(sp.Tuple(*dynamics.values)).intersection(problem.model.states)) <= 2:
            kinds.append(CONDITIONING)
        if not problem.model.has_smooth_payoff:
            kinds.append(PREINTEGRATION)
    if dynamics.scheme.weak_order < float("inf") and not dynamics.is_exact:
        kinds.append(KNOWN_MEANS)
    return _where_possible(problem, dynamics, kinds)


def _where_possible(problem: Problem, dynamics: Dynamics, kinds: Collection[str]) -> Dynamics:
    for kind in (KNOWN_MEANS, *_TRANSFORMS):
        if kind in kinds and CONDITIONING not in dynamics.smoothing:
            with suppress(NotSmoothable):
                dynamics = _applied(problem, dynamics, kind)
    return dynamics


@derived
def _applied(problem: Problem, dynamics: Dynamics, kind: str) -> Dynamics:
    """The controls go through a transform as further values, so that they keep their mean of zero."""
    if dynamics.jumps and kind in (KNOWN_MEANS, CONDITIONING):
        require_unwatched(problem, dynamics)
    elif dynamics.jumps or not dynamics.smoothing:
        require_diffusion(problem, dynamics)
    names, count = (*dynamics.smoothing, kind), len(dynamics.values)
    if kind == KNOWN_MEANS:
        dynamics, controls = known_means(problem, dynamics)
        return replace(dynamics, controls=controls, smoothing=names)
    result = _TRANSFORMS[kind](problem, replace(dynamics, values=(*dynamics.values, *dynamics.controls)))
    return replace(result, values=result.values[:count], controls=result.values[count:], smoothing=names)
