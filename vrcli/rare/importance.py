"""Importance sampling serves a rare event that a few drifts cover, and leaves any other to splitting."""

import functools
import math

import numpy as np

from vrcli.adaptation.context import FEWEST_PATHS, RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.sample import Sample
from vrcli.rare.cross_entropy import fit_mixture
from vrcli.rare.detection import RareEvent
from vrcli.rare.mixture import Tilted
from vrcli.rare.multilevel import explained, multilevel_sample
from vrcli.rare.splitting import by_splitting
from vrcli.rare.subset import excursions
from vrcli.simulation.sampling import Sampling

# A level's first sample has this many effective paths, so that its corrections meet the event's edge too.
_EFFECTIVE_PATHS = 512


def by_importance_sampling(run: RunContext, event: RareEvent, sampling: Sampling) -> Sample | None:
    """Returns a sample under a fitted mixture or by splitting, or None if there is nothing to aim at."""
    found = excursions(event, run.stream.child("search"))
    with np.errstate(all="ignore"):
        fit = fit_mixture(event, found, run.stream.child("mixture"))
    if fit is None:
        if not found:
            return None
        return explained(by_splitting(run, event, found), "No few drifts cover the paths of the rare event.")

    run.outputs.start_from(fit.samples)
    wrapper = functools.partial(Tilted, mixture=fit.mixture, usual=event.usual)
    hierarchy = GridHierarchy(run.problem, event.chain.dynamics, event.grid, wrapper=wrapper)
    paths = max(2 ** math.ceil(math.log2(_EFFECTIVE_PATHS * fit.relative_variance)), FEWEST_PATHS)
    sample, drifts = multilevel_sample(run, hierarchy, sampling, paths), len(fit.mixture.shares)
    measure = "one fitted drift" if drifts == 1 else f"a mixture of {drifts} fitted drifts"
    reason = (
        f"A handful of paths carry the value, so every level is sampled under {measure}. "
        f"One path in {fit.relative_variance:.0f} is then effective."
    )
    return explained(sample, reason, rare_event="importance_sampling", drifts=drifts)
