"""Splitting samples a rare event by weighted ensembles, whose bins and importances come from pilots."""

import math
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
from vrcli.rare.subset import Excursions
from vrcli.simulation.chain import Chain, require_finite

# An ensemble has this many paths for each route, which is about 20 to a bin.
_ENSEMBLE_SIZE = 512
# An ensemble is resampled between these numbers of times, so that a path seldom passes several bins at once.
_FEWEST_STAGES, _MOST_STAGES = 64, 256
# The pilot has about this many paths, in at least the second number of ensembles.
_PILOT_PATHS, _PILOT_ENSEMBLES = 16384, 4
# Splitting has missed a part of the event if it finds less than a subset simulation does by this factor,
# which is well beyond the noise of either.
_DISAGREEMENT = 10


def by_splitting(run: RunContext, event: RareEvent, found: list[Excursions], size: int | None = None) -> Sample:
    """Returns a sample of ensembles of that size, which is checked against the paths that a search found."""
    grid = event.grid.refined(math.ceil(_FEWEST_STAGES / event.grid.steps))
    with np.errstate(all="ignore"):
        splitting = piloted(run, event, replace(event.chain, times=grid.times), size)
    hierarchy = GridHierarchy(run.problem, event.chain.dynamics, grid, wrapper=splitting)
    sample = multilevel_sample(run, hierarchy, Ensembles(size=splitting.size), LANES * splitting.size)

    searched = np.max([each.probability * each.deviations.mean(axis=1) for each in found], axis=0)
    base = sample.terms[0].tally
    seen = event.deviations(base.mean[:, None])[:, 0] + np.sqrt(base.path_variance[event.is_rare])
    if (_DISAGREEMENT * seen < searched).any():
        run.warn(
            "splitting found far less of the rare event than an independent search did, so it may have "
            "missed a way in which the event happens, and the error bar may be too narrow"
        )
    reason = (
        f"A handful of paths carry the value, so ensembles of {splitting.size:,} paths are resampled "
        f"{len(splitting.importances) - 1} times by their distance to the event."
    )
    return explained(sample, reason, rare_event="multilevel_splitting", ensemble=splitting.size)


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
    run.outputs.start_from((require_finite(values) * weights).reshape(len(values), ensembles, size).sum(axis=-1))

    def relative(deviations: Array) -> Array:
        means = deviations @ weights
        summed: Array = 1 / np.where(means > 0, means, math.inf) @ deviations
        return summed

    table = importances(history, relative(event.deviations(values)), bins.count)
    if event.is_ordinary.any():
        # The bins say nothing of the other values, which are best served by paths of equal weight.
        table += 1 / ensembles
    return replace(even, importances=table)
