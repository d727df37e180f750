"""Every sample grows by one rule: more paths go where they help most, until the error is small enough."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vrcli.adaptation.allocation import optimal_paths
from vrcli.adaptation.context import Progress, RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.kernels import Array
from vrcli.meter import Meter
from vrcli.simulation.sampler import VALUE
from vrcli.simulation.tally import Tally
from vrcli.simulation.workers import BLOCK_COST

# A sample aims this much beyond the size that it seems to need, so that noise seldom forces another round.
_OVERSHOOT = 1.01
# No round multiplies a sample by more than this, so that one wild path cannot commit a run to a huge size.
_LARGEST_GROWTH = 64.0
# Beside Sobol points, which are about to gain more than forecast, a random sample grows within these factors.
_SMALLEST_STEP, _LARGEST_STEP = 1.1, 2.0
# The variance of Sobol points falls at best as points^−3 (Owen, 1997). Growing by that law never overshoots.
_FASTEST_SOBOL_RATE = 3
# Sobol points that cut the variance by more than this factor converge faster than the square-root law.
_CLEAR_GAIN = 8
# That law's forecast is then good to a factor of 3 only if it asks for at most this many times the paths.
_NEAR = 4


@dataclass(frozen=True)
class Term:
    """A term of an estimate is `weight` times the mean of one quantity of a tally."""

    tally: Tally
    quantity: str = VALUE
    weight: float = 1.0


def means_of(terms: Sequence[Term]) -> Array:
    """Returns the sum of the terms, by expectation."""
    return sum((term.weight * term.tally[term.quantity].mean for term in terms), np.zeros(1))


def variances_of(run: RunContext, terms: Sequence[Term]) -> Array:
    """Returns the weighted variances per path, by term and output."""
    return np.array([term.weight**2 * run.read(term.tally, term.quantity).variance for term in terms])


def extend(
    run: RunContext,
    tally: Tally,
    paths: float,
    so_far: Callable[[], Estimate] | None = None,
    remaining: Callable[[], Progress] | None = None,
) -> Tally:
    """Grows a tally to that many paths, on every worker and with reports of progress.

    A pilot has no answer `so_far`, and its cost says nothing of what the run has left.
    """
    meter = Meter()

    def report() -> None:
        # An answer so far takes longer to put together than a small block takes to simulate.
        if meter.cost < BLOCK_COST / 4:
            return
        if so_far is None:
            run.report()
        else:
            left = remaining() if remaining else Progress((paths - tally.paths) * tally.cost_per_path)
            run.report(left.remaining_cost, so_far(), left.is_rough)

    return tally.extend(paths, run.workers, report if run.observer else None)


def double(run: RunContext, tally: Tally) -> None:
    """Doubles a sample whose error has proved too large."""
    tally.remember()
    extend(run, tally, 2 * tally.paths)


def grow(
    run: RunContext,
    terms: Sequence[Term],
    target: Callable[[], Array],
    so_far: Callable[[], Estimate] | None = None,
    variances: Callable[[], Array] | None = None,
    largest_growth: float = _LARGEST_GROWTH,
    final_share: float = 1.0,
    lacks_terms: bool = False,
) -> None:
    """Samples until the sum of the terms has a standard error of at most `target()` in every output.

    Each round serves the output that is furthest from its target. `variances` may replace `variances_of`.
    Progress is forecast for an error of `final_share` times the target, roughly if the sum `lacks_terms`.
    """
    tallies = [term.tally for term in terms]
    costs = np.array([tally.cost_per_path for tally in tallies])

    while True:
        stderr = target()
        by_output = variances() if variances else variances_of(run, terms)
        paths = np.array([tally.paths for tally in tallies], float)
        excess = (by_output / paths[:, None]).sum(axis=0) / stderr**2
        worst = int(np.argmax(excess))
        if not excess[worst] > 1:
            return
        wanted = _OVERSHOOT * optimal_paths(by_output[:, worst], costs, stderr[worst])
        growth = np.minimum(wanted / paths, largest_growth)
        if any(tally.sampling.is_low_discrepancy for tally in tallies):
            growth = _one_at_a_time(tallies, wanted / paths, largest_growth)

        def remaining(wanted: Array = wanted, worst: int = worst) -> Progress:
            return _remaining(run, terms, wanted / final_share**2, worst, lacks_terms)

        for tally, factor in zip(tallies, growth, strict=True):
            if factor > 1:
                tally.remember()
                extend(run, tally, math.ceil(factor * tally.paths), so_far, remaining)


def _remaining(
    run: RunContext, terms: Sequence[Term], wanted: Array, output: int, is_rough: bool
) -> Progress:
    """Returns the cost of the paths that the square-root law still asks for.

    It is also rough if most of that cost is for Sobol points, which may need far fewer.
    """
    missing = np.maximum(wanted - [term.tally.paths for term in terms], 0) * [
        term.tally.cost_per_path for term in terms
    ]
    in_doubt = 0.0
    for term, paths, cost in zip(terms, wanted, missing, strict=True):
        mean = run.read(term.tally, term.quantity)
        beats_the_law = _CLEAR_GAIN * mean.variance[output] < mean.sample_variance[output]
        if term.tally.sampling.is_low_discrepancy and beats_the_law and paths > _NEAR * term.tally.paths:
            in_doubt += cost
    return Progress(float(missing.sum()), is_rough=is_rough or bool(in_doubt > missing.sum() / 2))


def _one_at_a_time(tallies: Sequence[Tally], shortfalls: Array, largest_growth: float) -> Array:
    """Returns each term's factor of growth, which is 1 for all but the term that lacks most paths.

    Sobol points beat the square-root law as they double, so the others may turn out to need no more.
    """
    neediest, growth = int(np.argmax(shortfalls)), np.ones(len(tallies))
    if tallies[neediest].sampling.is_low_discrepancy:
        doublings = math.ceil(math.log2(shortfalls[neediest]) / _FASTEST_SOBOL_RATE)
        growth[neediest] = min(2 ** max(doublings, 1), largest_growth)
    else:
        growth[neediest] = min(max(shortfalls[neediest], _SMALLEST_STEP), _LARGEST_STEP)
    return growth


def grow_to_accuracy(
    run: RunContext, terms: Sequence[Term], bias: Array | float | None, so_far: Callable[[], Estimate]
) -> None:
    """Samples until the sum of the terms, which estimates the outputs with this bias, meets ε."""

    def target() -> Array:
        run.outputs.revise(means_of(terms))
        return run.allowed_stderr(bias)

    grow(run, terms, target, so_far)


def resolve(run: RunContext, term: Term, share: float, resolution: Callable[[], Array | float]) -> None:
    """Doubles a pilot's sample until its mean is known to that share of itself, or to the resolution."""

    def target() -> Array:
        return np.maximum(share * abs(run.read(term.tally, term.quantity).mean), resolution())

    grow(run, [term], target, largest_growth=2)
