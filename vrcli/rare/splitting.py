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
from vrcli.rare.multilevel import explained, multilevel_sample
from vrcli.rare.resampling import Stage, importances
from vrcli.rare.search import Search
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED, PATH_DRAW
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.tally import Tally

# An ensemble has this many paths for each route, which is about 20 to a bin.
_ENSEMBLE_SIZE = 512
# An ensemble is resampled between these numbers of times, so that a path seldom passes several bins at once.
_FEWEST_STAGES, _MOST_STAGES = 64, 256
# The pilot has about this many paths, in at least the second number of ensembles.
_PILOT_PATHS, _PILOT_ENSEMBLES = 16384, 4
# Splitting has missed a part of the event if it finds less than the search does by this factor, which is
# beyond the noise of either.
_DISAGREEMENT = 3
# The bins do not lead to the event if the sums of whole ensembles have a variance of this many squared means.
# Where they do, it is below 1 at a probability of 1e-12.
_LARGEST_RELATIVE_VARIANCE = 4


def by_splitting(run: RunContext, event: RareEvent, search: Search, size: int | None = None) -> Sample:
    """Returns a sample of ensembles of that size, which is checked against the paths that a search found."""
    grid = event.grid.refined(math.ceil(_FEWEST_STAGES / event.grid.steps))
    with np.errstate(all="ignore"):
        splitting = piloted(run, event, replace(event.chain, times=grid.times), size)
    hierarchy = GridHierarchy(run.problem, event.chain.dynamics, grid, wrapper=splitting)
    sample = multilevel_sample(run, hierarchy, Ensembles(size=splitting.size), LANES * splitting.size)

    for message in _warnings(event, search, sample.terms[0].tally):
        run.warn(message)
    reason = (
        f"A handful of paths carry the value, so ensembles of {splitting.size:,} paths are resampled "
        f"{len(splitting.importances) - 1} times by their distance to the event."
    )
    return explained(sample, reason, rare_event="multilevel_splitting", ensemble=splitting.size)


def _warnings(event: RareEvent, search: Search, base: Tally) -> Iterator[str]:
    seen = event.deviations(base.mean[:, None])[:, 0]
    variance, stderr = base.path_variance[event.is_rare], base.stderr[event.is_rare]
    if (_DISAGREEMENT * (seen + 2 * stderr) < search.means).any():
        yield (
            "splitting found far less of the rare event than an independent search did, so it may have "
            "missed a way in which the event happens, and the error bar may be too narrow"
        )
    elif (variance > _LARGEST_RELATIVE_VARIANCE * seen**2).any():
        yield (
            "few ensembles reach the rare event, as the payoff's comparisons are a poor guide to it, so the "
            "error bar may be too narrow"
        )
    if any(law in (PATH_DRAW, FIRING_DRAW, JUMP_SEED) for law, _ in event.chain.layout.groups):
        yield (
            "splitting follows a rare event that builds up over time, so a part of it that comes from one "
            "extreme jump or draw may have been missed"
        )


def piloted(run: RunContext, event: RareEvent, chain: Chain, size: int | None) -> Splitting:
    """Returns the splitting whose importances a pilot with evenly filled bins has measured.

    The pilot also gives the outputs their scales.
    """
    bins, stride = Bins.of(event, run.stream.child("bins")), math.ceil(chain.steps / _MOST_STAGES)
    size = size or _ENSEMBLE_SIZE * bins.separate_routes
    even = Splitting(bins, size, chain.steps, stride, np.zeros((math.ceil(chain.steps / stride), bins.count)))
    ensembles = max(_PILOT_PATHS // size, _PILOT_ENSEMBLES)
    history: list[Stage] = []
    values, weights = even(chain).simulate(run.stream.child("importances"), ensembles, history)
    run.outputs.start_from(
        (require_finite(values) * weights).reshape(len(values), ensembles, size).sum(axis=-1)
    )

    def relative(deviations: Array) -> Array:
        means = deviations @ weights
        summed: Array = 1 / np.where(means > 0, means, math.inf) @ deviations
        return summed

    table = importances(history, relative(event.deviations(values)), bins.count)
    if event.is_ordinary.any():
        # The bins say nothing of the other values, which are best served by paths of equal weight.
        table += 1 / ensembles
    return replace(even, importances=table)
