"""Splitting samples a rare event by weighted ensembles, whose bins and importances come from pilots."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.sample import Sample
from vrcli.kernels import LANES, Array
from vrcli.rare.bins import Bins
from vrcli.rare.detection import RareEvent
from vrcli.rare.ensemble import Ensembles, Splitting
from vrcli.rare.guidance import Stage, drifts, importances
from vrcli.rare.multilevel import explained, multilevel_sample
from vrcli.rare.search import Search
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED, PATH_DRAW
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.tally import Tally

# An ensemble has this many paths for each route, which is about 10 to a bin.
_ENSEMBLE_SIZE = 256
# An ensemble is resampled between these numbers of times, so that a path seldom passes several bins at once.
_FEWEST_STAGES, _MOST_STAGES = 32, 256
# The pilot has about this many paths, in at least the second number of ensembles.
_PILOT_PATHS, _PILOT_ENSEMBLES = 16384, 4
# Splitting has missed a part of the event if it finds less than the search does by this factor, which is
# beyond the noise of either.
_DISAGREEMENT = 3
# The bins do not lead to the event if the sums of whole ensembles have a variance of this many squared means.
# Where they do, it is below 0.2 at a probability of 1e-12.
_LARGEST_RELATIVE_VARIANCE = 2


def by_splitting(
    run: RunContext, event: RareEvent, search: Search | None, size: int | None = None
) -> Sample | None:
    """Returns a sample of ensembles of that size, or None if neither they nor the search meet the event.

    A search moves jumps poorly, so an event that needs many of them may be found by splitting alone.
    """
    if not (search or run.problem.model.has_jumps):
        return None
    grid = event.grid.refined(math.ceil(_FEWEST_STAGES / event.grid.steps))
    with np.errstate(all="ignore"):
        splitting = piloted(run, event, replace(event.chain, times=grid.times), size)
    if not (search or splitting.importances.std()):
        return None
    if any(law in (PATH_DRAW, FIRING_DRAW, JUMP_SEED) for law, _ in event.chain.layout.groups):
        run.warn(
            "splitting follows a rare event that builds up over time, so a part of it that comes from one "
            "extreme jump or draw may have been missed"
        )
    hierarchy = GridHierarchy(run.problem, event.chain.dynamics, grid, wrapper=splitting)
    sample = multilevel_sample(run, hierarchy, Ensembles(size=splitting.size), LANES * splitting.size)

    for message in _warnings(event, search, sample.terms[0].tally):
        run.warn(message)
    reason = (
        f"A handful of paths carry the value, so ensembles of {splitting.size:,} paths are resampled "
        f"{len(splitting.importances)} times by their distance to the event, and given a drift toward it."
    )
    return explained(sample, reason, rare_event="multilevel_splitting", ensemble=splitting.size)


def _warnings(event: RareEvent, search: Search | None, base: Tally) -> Iterator[str]:
    seen = event.deviations(base.mean[:, None])[:, 0]
    variance, stderr = base.path_variance[event.is_rare], base.stderr[event.is_rare]
    if search and (_DISAGREEMENT * (seen + 2 * stderr) < search.means).any():
        yield (
            "splitting found far less of the rare event than an independent search did, so it may have "
            "missed a way in which the event happens, and the error bar may be too narrow"
        )
    elif (variance > _LARGEST_RELATIVE_VARIANCE * seen**2).any():
        yield (
            "few ensembles reach the rare event, as the payoff's comparisons are a poor guide to it, so the "
            "error bar may be too narrow"
        )


def piloted(run: RunContext, event: RareEvent, chain: Chain, size: int | None) -> Splitting:
    """Returns the splitting whose drifts one pilot has fitted, and whose importances another has measured.

    The pilots fill the bins evenly, and also give the outputs their scales.
    """
    bins, stride = Bins.of(event, run.stream.child("bins")), math.ceil(chain.steps / _MOST_STAGES)
    size, stages = size or _ENSEMBLE_SIZE * bins.separate_routes, math.ceil(chain.steps / stride)
    ensembles = max(_PILOT_PATHS // size, _PILOT_ENSEMBLES)
    no_drifts = np.zeros((stages, chain.layout.increments.variables, bins.count))
    splitting = Splitting(bins, size, chain.steps, stride, np.zeros((stages, bins.count)), no_drifts)

    def pilot(splitting: Splitting, name: str) -> tuple[list[Stage], Array]:
        """Returns the stages, and the sum of each path's rare values, each over its mean."""
        history: list[Stage] = []
        ensemble = splitting(chain)
        values, weights = ensemble.simulate(run.stream.child(name), ensembles, history)
        run.outputs.start_from(ensemble.sums(require_finite(values), weights))
        run.report()
        deviations = event.deviations(values)
        means = deviations @ weights
        return history, 1 / np.where(means > 0, means, math.inf) @ deviations

    # The bins say nothing of ordinary values, which are best served by paths of equal weight.
    if event.is_ordinary.any():
        table = importances(*pilot(splitting, "importances"), bins.count) + 1 / ensembles
        return replace(splitting, importances=table)
    splitting = replace(splitting, drifts=drifts(*pilot(splitting, "drifts"), bins.count))
    return replace(splitting, importances=importances(*pilot(splitting, "importances"), bins.count))
