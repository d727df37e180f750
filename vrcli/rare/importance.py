"""Importance sampling serves a rare event that a few drifts cover."""

import functools
import math
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.context import FEWEST_PATHS, RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.sample import Sample
from vrcli.rare.cross_entropy import Fit, fit_plain, fit_smoothed
from vrcli.rare.detection import RareEvent
from vrcli.rare.mixture import Mixture, Tilted
from vrcli.rare.multilevel import explained, multilevel_sample
from vrcli.rare.search import Search
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampling import Sampling

# A mixture is not trusted if its samples' mean square is more than this many times their squared mean. One
# drift gives about 9 on a half-space of probability 1e-12.
_LARGEST_RELATIVE_VARIANCE = 100.0
# Nor is it if a path of the search would count for this many times the mean. One drift gives about 20. Over
# 1,000 is the mark of gaps between drifts, as where the event can happen at any time.
_LARGEST_SAMPLE = 500.0
# A level's first sample has this many effective paths, so that its corrections meet the event's edge too.
_EFFECTIVE_PATHS = 512
# Where those would take more than this many paths it has fewer, down to enough for a first variance.
_MANY_PATHS, _FEWEST_EFFECTIVE = 1 << 23, 32


class FittedTilt(NamedTuple):
    """Derivatives reuse this mixture, with the dynamics and the grid that it was fitted for."""

    mixture: Mixture
    dynamics: Dynamics
    grid: TimeGrid


@np.errstate(all="ignore")
def best_fit(run: RunContext, event: RareEvent, search: Search, smoothed: Dynamics | None) -> Fit | None:
    """Returns the mixture for the smoothed dynamics if it passes its check, or else for the plain ones."""
    fit = fit_smoothed(event, smoothed, search, run.stream.child("smoothed")) if smoothed else None
    run.report()
    return fit if fit and is_trusted(fit, search) else fit_plain(event, search, run.stream.child("mixture"))


def is_trusted(fit: Fit, search: Search, allowance: float = 1.0) -> bool:
    """Returns whether the mixture serves every path of the search, within a multiple of the limits."""
    # A rare output that shares the paths with others has that many times fewer.
    allowance *= int(np.count_nonzero(search.means))
    return (
        fit.relative_variance <= allowance * _LARGEST_RELATIVE_VARIANCE
        and fit.largest_sample <= allowance * _LARGEST_SAMPLE
    )


def by_importance_sampling(run: RunContext, event: RareEvent, fit: Fit, sampling: Sampling) -> Sample:
    """Returns the sample that meets ε under a fitted mixture."""
    run.outputs.start_from(event.with_rest(fit.samples))
    drifts, dynamics = fit.mixture.drifts, event.whole if event.parts else fit.chain.dynamics
    wrapper = functools.partial(Tilted.of, mixture=fit.mixture, plain=event.whole) if drifts else None
    hierarchy = GridHierarchy(run.problem, dynamics, event.grid, wrapper=wrapper)
    effective = min(max(_MANY_PATHS / fit.relative_variance, _FEWEST_EFFECTIVE), _EFFECTIVE_PATHS)
    paths = max(2 ** math.ceil(math.log2(effective * fit.relative_variance)), FEWEST_PATHS)
    sample = multilevel_sample(run, hierarchy, sampling, paths)
    if not drifts:
        return explained(
            sample, "The event is rare, but after smoothing every path carries a part of the value."
        )
    run.fitted["tilt"] = FittedTilt(fit.mixture, dynamics, event.grid)
    measure = "one fitted drift" if drifts == 1 else f"a mixture of {drifts} fitted drifts"
    reason = (
        f"A handful of paths carry the value, so every level is sampled under {measure}. "
        f"One path in {fit.relative_variance:.1f} is then effective."
    )
    return explained(sample, reason, rare_event="importance_sampling", drifts=drifts)
