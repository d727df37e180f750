"""Before any pilot of the bias, `auto` checks whether a value rests on a rare event."""

from dataclasses import replace

from vrcli.adaptation.sample import Sample
from vrcli.estimators.auto.candidates import Candidates
from vrcli.estimators.run import Run
from vrcli.rare.detection import rare_event
from vrcli.rare.multilevel import explained
from vrcli.simulation.dynamics import discretise
from vrcli.simulation.sampling import Sampling, Sobol
from vrcli.smoothing.kinds import CONTROLS, REDRAWING


def rare_event_sample(
    run: Run, schemes: Candidates, sampling: Sampling | None, refinement: int
) -> Sample | None:
    """Returns the sample of a method for rare events, or None if the problem is not one for them."""
    if run.problem.model.has_smooth_payoff:
        return None
    dynamics = next((each for each in schemes if each.scheme.law.is_gaussian), None)
    if dynamics is None:
        return None
    # Smoothing along one direction can hide that a mode in another is never visited.
    plain = discretise(run.problem.model, dynamics.scheme, dynamics.watches_between_steps)
    if not (event := rare_event(run, plain, refinement)):
        return None
    # Imported here, as few problems come so far.
    from vrcli.rare.choice import by_either_method

    # A control variate would be fitted under the original law, which sees nothing of the event.
    kinds = tuple(kind for kind in dynamics.smoothing if kind not in CONTROLS)
    # A mixture is checked on plain paths, which says nothing of paths that use their noise in another way.
    is_usable = bool(kinds) and REDRAWING.isdisjoint(kinds)
    smoothed = replace(dynamics, smoothing=kinds, controls=()) if is_usable else None
    sample = by_either_method(run, event, smoothed, sampling or Sobol())
    if sample is None:
        return None
    used = smoothed if smoothed and "smoothing" in sample.settings else plain
    return explained(sample, *schemes.reasons_for(used))
