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

# Plain sampling is left an event whose E[sample²]/mean² is below this. It has Sobol points and smoothing, and
# its paths cost a fifth of those of splitting.
_PLAIN_RELATIVE_VARIANCE = 300


def by_either_method(
    run: RunContext, event: RareEvent, smoothed: Dynamics | None, sampling: Sampling
) -> Sample | None:
    """Returns a sample under a mixture that passes its check, or else by splitting.

    It returns None if the event cannot be found, or if plain sampling would do as well as splitting.
    """
    search = searched(run, event)
    if search and (fit := trusted_fit(run, event, search, smoothed)):
        return by_importance_sampling(run, event, fit, sampling)
    if search and _is_within_plain_reach(search):
        return None
    sample = by_splitting(run, event, search)
    return sample and explained(sample, "No few drifts cover the paths of the rare event.")


def _is_within_plain_reach(search: Search) -> bool:
    return bool(np.all(search.mean_squares <= _PLAIN_RELATIVE_VARIANCE * search.means**2))
