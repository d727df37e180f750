"""Importance sampling serves a rare event that a few drifts cover."""

import functools
import math

import numpy as np

from vrcli.adaptation.context import FEWEST_PATHS, RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.sample import Sample
from vrcli.rare.cross_entropy import Fit, fit_plain, fit_smoothed
from vrcli.rare.detection import RareEvent
from vrcli.rare.mixture import Tilted
from vrcli.rare.multilevel import explained, multilevel_sample
from vrcli.rare.search import Search
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampling import Sampling

# A mixture is not trusted if its samples' mean square is more than this many times their squared mean. One
# drift gives about 9 on a half-space of probability 1e-12.
_LARGEST_RELATIVE_VARIANCE = 100.0
# Nor is it if a path of the search would count for this many times the mean. One drift gives about 20. Over
# 1,000 is the mark of gaps between drifts, as where the event can happen at any time.
_LARGEST_SAMPLE = 500.0
# A level's first sample has this many effective paths, so that its corrections meet the event's edge too.
_EFFECTIVE_PATHS = 512


def trusted_fit(run: RunContext, event: RareEvent, search: Search, smoothed: Dynamics | None) -> Fit | None:
    """Returns a mixture that passes its check, for the smoothed dynamics if there is one, or else None."""
    with np.errstate(all="ignore"):
        if smoothed and _is_trusted(
            fit := fit_smoothed(event, smoothed, search, run.stream.child("smoothed")), search
        ):
            return fit
        run.report()
        fit = fit_plain(event, search, run.stream.child("mixture"))
    return fit if _is_trusted(fit, search) else None


def _is_trusted(fit: Fit | None, search: Search) -> bool:
    import os

    if os.environ.get("DBG"):
        print(
            "   fit",
            fit
            and (
                fit.chain.dynamics.smoothing,
                fit.mixture.drifts,
                round(fit.relative_variance, 1),
                round(fit.largest_sample),
                fit.samples.mean(axis=1),
            ),
            search.means,
        )
    if fit is None:
        return False
    # A rare output that shares the paths with others has that many times fewer.
    sharing = np.count_nonzero(search.means)
    return bool(
        fit.relative_variance <= _LARGEST_RELATIVE_VARIANCE * sharing
        and fit.largest_sample <= _LARGEST_SAMPLE * sharing
    )


def by_importance_sampling(run: RunContext, event: RareEvent, fit: Fit, sampling: Sampling) -> Sample:
    """Returns the sample that meets ε under a fitted mixture."""
    run.outputs.start_from(fit.samples)
    drifts = fit.mixture.drifts
    wrapper = (
        functools.partial(Tilted.of, mixture=fit.mixture, plain=event.chain.dynamics) if drifts else None
    )
    hierarchy = GridHierarchy(run.problem, fit.chain.dynamics, event.grid, wrapper=wrapper)
    paths = max(2 ** math.ceil(math.log2(_EFFECTIVE_PATHS * fit.relative_variance)), FEWEST_PATHS)
    sample = multilevel_sample(run, hierarchy, sampling, paths)
    if not drifts:
        return explained(
            sample, "The event is rare, but after smoothing every path carries a part of the value."
        )
    measure = "one fitted drift" if drifts == 1 else f"a mixture of {drifts} fitted drifts"
    reason = (
        f"A handful of paths carry the value, so every level is sampled under {measure}. "
        f"One path in {fit.relative_variance:.1f} is then effective."
    )
    return explained(sample, reason, rare_event="importance_sampling", drifts=drifts)
