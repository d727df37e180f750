"""Splitting samples a rare event by weighted ensembles, whose bins and importances come from pilots."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.sample import Sample
from vrcli.kernels import LANES, Array
from vrcli.meter import Meter
from vrcli.rare.bins import Bins
from vrcli.rare.detection import RareEvent
from vrcli.rare.ensemble import Ensembles, Splitting
from vrcli.rare.guidance import Stage, drifts, importances
from vrcli.rare.multilevel import explained, multilevel_sample
from vrcli.rare.routes import Route, in_words
from vrcli.rare.search import Search
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED, PATH_DRAW
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.grid import TimeGrid

# An ensemble has this many paths for each route, which is about 10 to a bin.
_ENSEMBLE_SIZE = 256
# An ensemble is resampled between these numbers of times, so that a path seldom passes several bins at once.
_FEWEST_STAGES, _MOST_STAGES = 32, 256
# The pilot has about this many paths, in at least the second number of ensembles.
_PILOT_PATHS, _PILOT_ENSEMBLES = 16384, 8
# It has fewer if their noise, which it keeps, would take more than 64 MiB.
_MOST_FLOATS = 1 << 23
# Splitting has missed a part of the event if it finds less than the search does by this factor, which is
# beyond the noise of either.
_DISAGREEMENT = 4
# Bins that work take thousands of a pilot's paths to a route. Fewer than this many have got there by luck.
_FEWEST_ON_A_ROUTE = 64
# The bins are a poor guide to the event if the sums of whole ensembles have a variance of this many squared
# means. On diffusions in one dimension it is below 0.1 down to a probability of 1e-10.
_LARGEST_RELATIVE_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class Piloted:
    """This is a splitting on a grid, and the last pilot's `samples`, by (expectation, ensemble).

    `missed` has the routes that matter, and of which that pilot saw far less than the search.
    """

    splitting: Splitting
    grid: TimeGrid
    samples: Array
    cost_per_ensemble: float
    missed: tuple[Route, ...]

    def cost(self, event: RareEvent, search: Search) -> float:
        """Returns variance × cost/mean² of the worst rare value, or infinity if the pilot is in doubt."""
        deviations = event.deviations(self.samples)
        means, variances = deviations.mean(axis=1), deviations.var(axis=1)
        if self.missed or _doubt(means, variances, search):
            return math.inf
        return float((variances[means > 0] / means[means > 0] ** 2).max(initial=0)) * self.cost_per_ensemble


class _Trial(NamedTuple):
    """These are a pilot's stages and its paths at the horizon. `worths` sums the scaled rare values."""

    history: list[Stage]
    ends: Array
    weights: Array
    deviations: Array
    worths: Array
    samples: Array


def _doubt(means: Array, variances: Array, search: Search | None) -> str | None:
    """Returns why ensembles with these moments of the rare values are not to be trusted, if they are not."""
    if search and (_DISAGREEMENT * means < search.means).any():
        return "splitting found far less of the rare event than an independent search did"
    if (variances > _LARGEST_RELATIVE_VARIANCE * means**2).any():
        return "the payoff's comparisons are a poor guide to the rare event, and few ensembles reach it"
    return None


def by_splitting(run: RunContext, event: RareEvent, search: Search | None, pilot: Piloted) -> Sample | None:
    """Returns the sample of ensembles that meets ε, or None if nothing has met the event."""
    if not (search or event.deviations(pilot.samples).any()):
        return None
    if any(law in (PATH_DRAW, FIRING_DRAW, JUMP_SEED) for law, _ in event.chain.layout.groups):
        run.warn(
            "splitting follows a rare event that builds up over time, so a part of it that comes from one "
            "extreme jump or draw may have been missed"
        )
    run.outputs.start_from(event.with_rest(pilot.samples))
    splitting = pilot.splitting
    hierarchy = GridHierarchy(run.problem, event.whole, pilot.grid, wrapper=splitting)
    sample = multilevel_sample(run, hierarchy, Ensembles(size=splitting.size), LANES * splitting.size)

    base = sample.terms[0].tally
    means, variances = event.deviations(base.mean[:, None])[:, 0], base.path_variance[event.is_rare]
    if event.parts:  # only the pilot has seen them apart from the rest
        deviations = event.deviations(pilot.samples)
        means, variances = deviations.mean(axis=1), deviations.var(axis=1)
    doubt = _doubt(means, variances, search)
    if pilot.missed and not doubt:
        doubt = f"splitting seldom reaches the event where {in_words(run.problem.model, pilot.missed[0])}"
    if doubt:
        run.warn(f"{doubt}, so a part of it may have been missed and the error bar may be too narrow")
    reason = (
        f"A handful of paths carry the value, so ensembles of {splitting.size:,} paths are resampled "
        f"{len(splitting.importances)} times by their distance to the event, and given a drift toward it."
    )
    return explained(sample, reason, rare_event="multilevel_splitting", ensemble=splitting.size)


@np.errstate(all="ignore")
def piloted(run: RunContext, event: RareEvent, search: Search | None, size: int | None = None) -> Piloted:
    """Returns the splitting whose drifts one pilot has fitted, and whose importances another has measured.

    Both pilots fill the bins evenly.
    """
    grid = event.grid.refined(math.ceil(_FEWEST_STAGES / event.grid.steps))
    chain = replace(event.chain, times=grid.times)
    bins, stride = Bins.of(event, run.stream.child("bins")), math.ceil(chain.steps / _MOST_STAGES)
    size, stages = size or _ENSEMBLE_SIZE * bins.separate_routes, math.ceil(chain.steps / stride)
    ensembles = max(min(_PILOT_PATHS, _MOST_FLOATS // chain.layout.size) // size, _PILOT_ENSEMBLES)
    no_drifts = np.zeros((stages, chain.layout.increments.variables, bins.count))
    splitting = Splitting(bins, size, chain.steps, stride, np.zeros((stages, bins.count)), no_drifts)

    def pilot(splitting: Splitting, name: str) -> _Trial:
        history: list[Stage] = []
        ensemble = splitting(chain)
        (ends,), weights = ensemble.simulate(run.stream.child(name), ensembles, history)
        run.report()
        values = require_finite(chain.value(ends))
        deviations = event.deviations(values)
        means = deviations @ weights
        worths = 1 / np.where(means > 0, means, math.inf) @ deviations
        return _Trial(history, ends, weights / ensembles, deviations, worths, ensemble.sums(values, weights))

    # The bins say nothing of ordinary values, which are best served by paths of equal weight and no drift.
    has_ordinary_values = event.is_ordinary.any()
    if not has_ordinary_values:
        trial = pilot(splitting, "drifts")
        splitting = replace(splitting, drifts=drifts(trial.history, trial.worths, bins.count))
        trial.history.clear()
    meter = Meter()
    trial = pilot(splitting, "importances")
    table, cost = importances(trial.history, trial.worths, bins.count), meter.cost / ensembles
    if has_ordinary_values:
        # The rare values are scaled to a mean of 1/ensembles in an ensemble. An ordinary one, whose spread is
        # about its mean in every bin, adds as much on that scale.
        table += 1 / ensembles
    missed = _missed_routes(chain, trial, search, search.negligible(run)) if search else ()
    return Piloted(replace(splitting, importances=table), grid, trial.samples, cost, missed)


def _missed_routes(chain: Chain, trial: _Trial, search: Search, negligible: Array) -> tuple[Route, ...]:
    """Returns the routes that matter, on which the pilot has too few paths or too little weight.

    A route with a margin that leaves no trace at the horizon cannot be judged.
    """
    missed = []
    for found in search.first or search.second:
        if not found.route or any(each.at_any_time and each.reached is None for each in found.route):
            continue
        margins = [each.expr if each.reached is None else each.reached for each in found.route]
        at_end = chain.kernel(margins, chain.dynamics.state)(trial.ends, chain.parameters, chain.table[-1])
        is_on_route = (at_end > 0).all(axis=0)
        seen = trial.deviations @ (trial.weights * is_on_route)
        is_short = (_DISAGREEMENT * seen < found.means) | (is_on_route.sum() < _FEWEST_ON_A_ROUTE)
        if (is_short & (found.means > negligible)).any():
            missed.append(found.route)
    return tuple(missed)
