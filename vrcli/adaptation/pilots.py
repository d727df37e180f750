"""The first pilot runs find the coarsest grid on which a scheme is stable, and how large a sample must be."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from vrcli.adaptation.bias import least_bias
from vrcli.adaptation.context import FEWEST_PATHS, RunContext
from vrcli.adaptation.hierarchy import CORRECTION, FINE
from vrcli.adaptation.jump_counts import paths_to_see_jumps
from vrcli.adaptation.lifetimes import resolving_steps, with_lifetime
from vrcli.adaptation.noiseless_motion import functions_of_noiseless_states, resolving_pulses
from vrcli.adaptation.relaxation import resolving_relaxation
from vrcli.adaptation.retries import retrying_on_finer_grids
from vrcli.adaptation.transients import resolving_transients
from vrcli.errors import ExplosionError, NonFiniteError
from vrcli.kernels import LANES, Array
from vrcli.meter import Meter, derived
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, mandatory_times, resolving_times
from vrcli.simulation.randomness import random_values
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.tally import Tally
from vrcli.simulation.undefined_sets import require_defined_sets
from vrcli.symbolic.algebra import evaluate, variables

Context = TypeVar("Context", bound=RunContext)

# Stability is judged against a grid of at least this many steps.
_REFERENCE_STEPS = 64
# The search for a stable grid ends at this many steps.
_FINEST_PROBE = 1 << 16
# A rate or a `set` that still goes wrong on this many steps is taken to be the problem's own fault.
_FINEST_JUMP_PROBE = 1 << 12
# An unstable scheme passes this size on its way to overflow, and a `set` that has no value does not.
_OVERFLOWING = 1e30
# A grid is stable if its states are within this factor of the reference's. Instability grows exponentially,
# so the figure hardly matters, and it is far above the noise of a mean over LANES paths.
_SCALE_TOLERANCE = 4.0
# A variance is trusted once it rests on this many effective paths, (Σd²)²/Σd⁴. It is then known to about 22%.
_EFFECTIVE_PATHS = 20
# With fewer effective paths than this, an event has hardly been seen.
_BARELY_SEEN = 5
# The search for them ends after these counted operations: about 0.03 s, or 0.4 s for an event not yet seen.
_TAIL_BUDGET, _RARE_EVENT_BUDGET = 3e8, 4e9
# The size of the samples has settled once halving the step shrinks it by less than this factor. It loosens a
# relative ε only if it is ten times too large, so a rough figure will do.
_SETTLED_SCALE = 1.5
# That is tried up to this many steps, beyond which the pilot would cost as much as most runs.
_FINEST_SCALE_PILOT = 1024
# A level whose variance is this many times the finest level's mean square holds a path that has exploded. Two
# samples of one law differ so much only if a single path dominates.
_EXPLODED = 1e4
# That is acted on only if the variance would ask for more than this many paths.
_MANY_PATHS = 1e7


def stable_grid(run: RunContext, dynamics: Dynamics) -> TimeGrid:
    """Returns the coarsest grid that sees every function of time, and from which on the scheme is stable.

    Grids are refined until two give states of one size, and the search goes back as far as that size holds.
    """
    problem = run.problem
    if dynamics.is_exact:
        return TimeGrid.through(mandatory_times(problem), 1)
    coarsest = TimeGrid.through(resolving_times(problem), resolving_steps(run, dynamics))
    coarsest = resolving_transients(problem, coarsest)
    if dynamics.scheme.weak_order == np.inf:
        if not functions_of_noiseless_states(problem.model):
            return coarsest
        reference = TimeGrid.through(coarsest.nodes, max(_REFERENCE_STEPS, coarsest.steps))
        chain = Chain(problem, dynamics, reference.times)
        path = chain.record(chain.draw(run.stream.child("stability"), 0, LANES, chain.steps))
        return resolving_pulses(run, coarsest, chain, path)
    grids: list[TimeGrid] = []
    scales: list[Array] = []
    has_fine_probe = False
    while len(grids) < 2 or not grids[-1].is_as_fine_as(_FINEST_PROBE):
        longest_step = grids[-1].longest_step / 2 if grids else coarsest.longest_step
        grids.append(TimeGrid.through(coarsest.nodes, problem.horizon / longest_step))
        chain = Chain(problem, dynamics, grids[-1].times)
        try:
            path = chain.record(chain.draw(run.stream.child("stability"), 0, LANES, chain.steps))
        except NonFiniteError:
            # Jumps at a rate that has gone wrong end the whole run of steps.
            if not has_fine_probe:
                _probe_jumps(run, dynamics, coarsest)
            has_fine_probe = True
            path = np.full((1, len(chain.origin), LANES), np.nan)
        if (
            grids[-1].is_as_fine_as(_FINEST_JUMP_PROBE)
            and np.fmax.reduce(abs(path), axis=None) < _OVERFLOWING
        ):
            require_defined_sets(problem.model, path[-1])
        scales.append(finest := abs(path[:, : len(problem.initial)]).max(axis=0).mean(axis=-1))
        if grids[-1].is_as_fine_as(_REFERENCE_STEPS) and np.isfinite(finest).all():
            stable = len(grids) - 1
            while stable and (scales[stable - 1] / _SCALE_TOLERANCE <= finest).all():
                stable -= 1
            # States that grow from one grid to the next have not settled either.
            if stable < len(grids) - 1 and finest.max() / _SCALE_TOLERANCE <= scales[-2].max():
                grid = resolving_pulses(run, grids[stable], chain, path)
                if dynamics.scheme.linearises:
                    return resolving_relaxation(grid, chain, path, run.stream.child("relaxation"))
                return grid
    require_finite(path[-1])
    raise ExplosionError(LANES)


def _probe_jumps(run: RunContext, dynamics: Dynamics, coarsest: TimeGrid) -> None:
    """Raises the error of a rate that goes wrong on a fine grid too, without paying for the grids between."""
    chain = Chain(run.problem, dynamics, TimeGrid.through(coarsest.nodes, _FINEST_JUMP_PROBE).times)
    noise = chain.draw(run.stream.child("stability"), 0, LANES)
    chain.advance(chain.start(LANES, noise), noise)


def pilot_chain(run: RunContext, dynamics: Dynamics, grid: TimeGrid) -> Chain:
    """Returns the chain on a stable grid, refined if need be until its values are like the true ones."""
    while not (dynamics.is_exact or grid.is_as_fine_as(run.trusted_steps)):
        grid = grid.refined(2)
    return Chain(run.problem, dynamics, grid.times)


def first_sample_size(run: RunContext, dynamics: Dynamics, grid: TimeGrid) -> int:
    """Returns a power of two of paths at which no variance rests on a rare event or on a few large values."""
    is_random = random_values(run.problem, dynamics)
    if not is_random.any():
        return FEWEST_PATHS
    has_threshold = np.array([not dynamics.is_smooth(row) for row in range(len(dynamics.values))])
    chain, stream, meter = pilot_chain(run, dynamics, grid), run.stream.child("rarity"), Meter()
    paths, squares, fourths = 0, np.zeros(len(is_random)), np.zeros(len(is_random))
    # The tail of a value does not matter if single paths deviate by less than the interval allows anyway.
    negligible = 0.0 if run.outputs.has_statistics else least_bias(run, dynamics).min() ** 2
    with np.errstate(all="ignore"):
        while True:
            width = min(max(paths, FEWEST_PATHS), tile_width(chain.floats_per_path))
            values = chain(chain.draw(stream, paths, width))
            if not paths:
                centres = np.median(values[:, :LANES], axis=1, keepdims=True)
            deviations = (values - centres) ** 2
            paths += width
            squares += deviations.sum(axis=1)
            fourths += np.vecdot(deviations, deviations)
            effective = np.where(fourths == 0, 0.0, squares**2 / fourths)
            matters = has_threshold | (squares > negligible * paths)
            is_short = is_random & (effective < _EFFECTIVE_PATHS) & matters
            if not is_short.any():
                break
            is_barely_seen = is_short & (effective < _BARELY_SEEN)
            if meter.cost > (_RARE_EVENT_BUDGET if (is_barely_seen & has_threshold).any() else _TAIL_BUDGET):
                break
    paths = max(paths, paths_to_see_jumps(run, chain, _EFFECTIVE_PATHS, _RARE_EVENT_BUDGET))
    return max(1 << (paths - 1).bit_length(), FEWEST_PATHS)


def with_scales(run: Context, dynamics: Dynamics) -> Context:
    """Returns the run with what a pilot shows of its outputs: their centres, gradients and scales."""
    run = with_lifetime(run, dynamics)
    grid = stable_grid(run, dynamics)

    def attempt(refinement: int) -> Context:
        chain = pilot_chain(run, dynamics, grid.refined(refinement))
        problem = run.problem
        if problem.model.centres:
            kernel = chain.kernel([centre.of for centre in problem.model.centres], dynamics.state)
            noise = chain.draw(run.stream.child("centres"), 0, LANES)
            ends = chain.advance(chain.start(LANES, noise), noise)
            medians = np.median(require_finite(kernel(ends, chain.parameters, chain.table[-1])), axis=1)
            problem = problem.with_centres(medians.tolist())
        scaled = replace(run, problem=problem)
        chain = chain.at(problem)
        scaled.outputs.start_from(_pilot_values(chain, run))
        if run.relative is None:
            return scaled
        _settle_floors(scaled, chain)
        return replace(scaled, epsilon=float(scaled.tolerances[0]))

    return retrying_on_finer_grids(attempt)


def _settle_floors(run: RunContext, chain: Chain) -> None:
    """Halves the pilot's steps for as long as that shrinks the samples, whose size would loosen ε."""
    grid = TimeGrid.through(chain.times, 1)
    while not (chain.dynamics.is_exact or grid.is_as_fine_as(_FINEST_SCALE_PILOT)):
        grid, before = grid.refined(2), run.outputs.floors
        run.outputs.start_from(_pilot_values(Chain(run.problem, chain.dynamics, grid.times), run))
        if (before <= _SETTLED_SCALE * run.outputs.floors).all():
            return


def _pilot_values(chain: Chain, run: RunContext) -> Array:
    """Returns FEWEST_PATHS samples. With `exercise`, they are those of the best fixed date to stop at."""
    width, parts = min(tile_width(chain.floats_per_path), FEWEST_PATHS), []
    dates = np.searchsorted(chain.times, np.array(chain.problem.exercise) * (1 - 1e-9))
    for first in range(0, FEWEST_PATHS, width):
        noise = chain.draw(run.stream.child("scales"), first, width)
        parts.append(
            chain.value(chain.record(noise), slice(None))[dates] if len(dates) else chain(noise)[None]
        )
    by_date = require_finite(np.concatenate(parts, axis=-1))
    best: Array = by_date[np.argmax(by_date[:, 0].mean(axis=-1))]
    return best


def require_no_explosion(
    run: RunContext, dynamics: Dynamics, base: Tally, corrections: Sequence[Tally]
) -> None:
    """Raises NonFiniteError for a path that has blown up on a coarse grid but has not yet overflowed.

    Read as a variance, such a path would ask for an astronomical sample.
    """
    if not corrections or not _grows_faster_than_linearly(run.problem):
        return
    finest = run.read(corrections[-1], FINE)
    mean_square = finest.sample_variance + finest.mean**2
    threshold = np.maximum(_EXPLODED * mean_square, _MANY_PATHS * run.tolerances**2)
    for mean in (run.read(base), *(run.read(tally, CORRECTION) for tally in corrections)):
        if ((mean.sample_variance > threshold) & (mean_square > 0)).any():
            raise ExplosionError(mean.paths)


@derived
def _grows_faster_than_linearly(problem: Problem) -> bool:
    """Returns whether a coefficient grows faster than linearly as one state, or all of them, tend to ±∞.

    An explicit step can then blow up on rare paths (Hutzenthaler, Jentzen and Kloeden, 2011).
    """
    model = problem.model
    start = problem.start | {x: problem.start[x] or 1.0 for x in model.states}
    for coefficient in model.coefficients:
        states = variables(coefficient) & set(model.states)
        for moved, sign in itertools.product([states, *({x} for x in states)], (1, -1)):
            if sign < 0 and not moved.isdisjoint(model.kept_nonnegative):
                continue
            near, far = (
                abs(evaluate(coefficient, start | dict.fromkeys(moved, sign * size))) / size
                for size in (1e6, 1e12)
            )
            if not far <= 2 * near:
                return True
    return False
