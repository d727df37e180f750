"""A rare event is searched for first. What the search finds then decides how it is sampled."""

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.sample import Sample
from vrcli.rare.coverage import covering_search
from vrcli.rare.cross_entropy import fit_to_routes
from vrcli.rare.detection import RareEvent
from vrcli.rare.importance import best_fit, by_importance_sampling, is_trusted
from vrcli.rare.multilevel import explained
from vrcli.rare.search import Search
from vrcli.rare.splitting import by_splitting, piloted
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampling import Sampling

# Plain sampling is left an event whose E[sample²]/mean² is below this. It has Sobol points and smoothing, and
# its paths cost a fifth of those of splitting.
_PLAIN_RELATIVE_VARIANCE = 300
# More drifts than this for each route suggest a continuum of modes, so splitting gets a pilot too.
_MODES_PER_ROUTE = 3
# A mixture may miss its limits by the first factor if it is still cheaper than splitting by the second. Its
# first sample grows with its variance, and so meets the paths that the search found.
_ALLOWANCE, _CLEARLY_CHEAPER = 100, 3
# A route that splitting misses is sampled under a mixture if an effective path then costs at most this many
# operations, which makes an error of 2% a matter of a minute or two.
_AFFORDABLE = 5e8
# A rare part of an ordinary value is left to plain sampling if its mean is below this share of ε.
_NEGLIGIBLE_PART = 0.05


def by_either_method(
    run: RunContext, event: RareEvent, smoothed: Dynamics | None, sampling: Sampling
) -> Sample | None:
    """Returns a sample under a mixture that passes its check, or else by splitting.

    It returns None if the event cannot be found, or if plain sampling would do as well as splitting.
    """
    event, search = covering_search(run, event)
    if _has_only_negligible_parts(run, event, search):
        return None
    if not search:
        return by_splitting_alone(run, event, search)
    fit = best_fit(run, event, search, None if event.parts else smoothed)
    if fit and is_trusted(fit, search) and fit.mixture.drifts <= _MODES_PER_ROUTE * len(event.routes):
        return by_importance_sampling(run, event, fit, sampling)
    if _is_within_plain_reach(search):
        return None
    pilot = piloted(run, event, search)
    is_usable = fit is not None and is_trusted(fit, search, _ALLOWANCE)
    if fit and is_usable and _CLEARLY_CHEAPER * fit.cost < pilot.cost(event, search):
        return by_importance_sampling(run, event, fit, sampling)
    if pilot.missed:
        covering = fit_to_routes(event, search, run.stream.child("routes"))
        if covering.cost < _AFFORDABLE:
            return by_importance_sampling(run, event, covering, sampling)
    sample = by_splitting(run, event, search, pilot)
    return sample and explained(sample, "No few drifts cover the paths of the rare event.")


def by_splitting_alone(
    run: RunContext, event: RareEvent, search: Search | None, size: int | None = None
) -> Sample | None:
    """Returns a sample of ensembles of that size, or None if the event cannot be found.

    A search moves only the first jumps, so splitting may find an event that needs more of them.
    """
    if not event.routes or not (search or run.problem.model.has_jumps):
        return None
    return by_splitting(run, event, search, piloted(run, event, search, size))


def _has_only_negligible_parts(run: RunContext, event: RareEvent, search: Search | None) -> bool:
    if len(event.parts) < np.count_nonzero(event.is_rare):
        return False
    return not search or bool(search.means.max() < _NEGLIGIBLE_PART * run.tolerances.min())


def _is_within_plain_reach(search: Search) -> bool:
    return bool(np.all(search.mean_squares <= _PLAIN_RELATIVE_VARIANCE * search.means**2))
