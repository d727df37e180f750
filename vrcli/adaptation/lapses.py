"""An event with no `repeat` may fire only once where its author meant it to go on. A pilot looks for that."""

import contextlib

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.lifetimes import pilot_ends
from vrcli.errors import RunError
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.moment import missed

# On this many steps the pilot sees a condition that stays false for about 1% of its time.
_STEPS = 128
# It has this many paths, and so is 98% sure to see what happens on one in 128.
_PATHS = 512
# Where paths stop, it runs for this many lifetimes.
_LIFETIMES = 8


def warn_of_missed_firings(run: RunContext, dynamics: Dynamics) -> None:
    """Warns of each event that did not fire when its condition turned true again, though that mattered."""
    events = [event for event in dynamics.model.continuous_events if missed(event) in dynamics.lapses]
    if not events:
        return
    problem, lifetime = run.problem, run.problem.lifetime
    if problem.is_open_ended:
        problem = problem.stretched(_LIFETIMES)
    window = min(problem.horizon, _LIFETIMES * lifetime.weighted_mean if lifetime else np.inf)

    def ends(dynamics: Dynamics) -> dict[object, np.ndarray]:
        return dict(zip(dynamics.state, pilot_ends(problem, dynamics, window, _STEPS, _PATHS), strict=True))

    # What goes wrong on these paths is left to the run, which can say more about it.
    with contextlib.suppress(RunError):
        # A reset stays armed, and that is seen without a further kernel.
        plain = ends(dynamics)
        if all(plain[event.armed].all() for event in events):
            return
        watched = ends(dynamics.carrying(dict(dynamics.lapses)))
        for event in (event for event in events if watched[missed(event)].any()):
            run.warn(
                f"the condition of event {event.number} turns true again, but the event does not fire again; "
                "write `repeat: true` if it should, or `repeat: false` if not"
            )
