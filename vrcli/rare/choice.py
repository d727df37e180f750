"""A rare event is searched for first. What the search finds then decides how it is sampled."""

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.sample import Sample
from vrcli.rare.detection import RareEvent
from vrcli.rare.importance import by_importance_sampling, trusted_fit
from vrcli.rare.multilevel import explained
from vrcli.rare.search import Search, searched
from vrcli.rare.splitting import by_splitting
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampling import Sampling

# Splitting has about this E[sample²]/mean² at equal cost, given that it forgoes Sobol points and smoothing. So
# plain sampling is left an event that is more likely than its inverse.
_PLAIN_RELATIVE_VARIANCE = 500


def by_either_method(
    run: RunContext, event: RareEvent, smoothed: Dynamics | None, sampling: Sampling
) -> Sample | None:
    """Returns a sample under a mixture that passes its check, or else by splitting.

    It returns None if the event cannot be found, or if plain sampling would do as well as splitting.
    """
    if not (search := searched(run, event)):
        return None
    if fit := trusted_fit(run, event, search, smoothed):
        return by_importance_sampling(run, event, fit, sampling)
    if _is_within_plain_reach(search):
        return None
    return explained(by_splitting(run, event, search), "No few drifts cover the paths of the rare event.")


def _is_within_plain_reach(search: Search) -> bool:
    return bool(np.all(search.mean_squares <= _PLAIN_RELATIVE_VARIANCE * search.means**2))
