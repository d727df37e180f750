"""An error bar needs a finite variance, and the largest samples show whether there is one.

A tail P(|Y| > y) ∼ y^(−1/ξ) has none if ξ ≥ ½. The variance of a sample then rests on a few paths however
many there are. Only where it does are the sample's values drawn again, with more beyond them, to estimate ξ.
They are the values that were averaged, so a smoothing or a weight that tames the tail is allowed for.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.growth import Term
from vrcli.adaptation.hierarchy import CORRECTION, FINE
from vrcli.adaptation.sample import Sample
from vrcli.errors import RunError
from vrcli.kernels import LANES, Array
from vrcli.simulation.sampler import tile_width, tiles

# A variance rests on about paths/kurtosis paths. With more than this many, ξ is below ½ or hardly above it.
_MANY_EFFECTIVE_PATHS = 100
# A small sample, as of weighted ensembles, is no suspect for its size. This is an exponential's kurtosis.
_ORDINARY_KURTOSIS = 9
# With fewer than this it is not known to a factor of 2, unless further paths show the tail to be light.
_HANDFUL = 4
# A term's variance matters if it makes up this share of an output's squared error,
_LARGE_SHARE = 0.25
# and if that error is above this share of the bias, and of ε too where there are several outputs.
_NOTICEABLE_ERROR = 0.1
# A tail is read in at most this many outputs: those whose variance rests on the fewest paths.
_MOST_OUTPUTS = 8
# That may cost this share of the run, or these operations, which take about 5 ms.
_SHARE, _USUAL_BUDGET = 0.1, 1e8
# Each round multiplies the term's own samples by this, up to the second number.
_GROWTH, _MOST_SAMPLES = 4, 1 << 19
# Fewer samples than this make many a light tail look heavy, so a look that is in doubt goes on to them, if
# that takes no more than these operations, or about 0.2 s.
_SAMPLES_TO_WARN, _BUDGET_TO_WARN = 1 << 15, 4e9
# An index needs this many samples beyond the root mean square.
_FEWEST_IN_TAIL = 8
# A tail is heavy if both estimates of ξ are above these. Each is about two standard errors below ½.
# With them 85% of runs warn at an index of 2, and none on a lognormal law with σ ≤ 1.25.
_HILL, _SHIFT_FREE = 0.43, 0.25


def with_tail_warnings(run: RunContext, sample: Sample) -> Sample:
    """Returns the finished sample, with a warning if a variance that matters seems infinite or unknown."""
    budget = max(_SHARE * sum(term.tally.cost for term in sample.terms), _USUAL_BUDGET)
    for term, matters in zip(sample.terms, _matters(run, sample), strict=True):
        # A correction's tail is no heavier than its value's, but its rare jumps would pass for a power's.
        judged = Term(term.tally, FINE) if term.quantity == CORRECTION else term
        if message := _complaint(run, judged, matters, budget):
            return replace(
                sample, warnings=(*sample.warnings, f"{message}, so the error bar may be too narrow")
            )
    return sample


def _complaint(run: RunContext, term: Term, matters: NDArray[np.bool_], budget: float) -> str | None:
    """Returns what is wrong with the term's variance in some output where it matters, if anything is."""
    tally, mean, names = term.tally, run.read(term.tally, term.quantity), run.outputs.names
    effective = np.where(matters, mean.sums.samples / mean.kurtosis[: len(names)], math.inf)
    many = min(_MANY_EFFECTIVE_PATHS, mean.sums.samples / _ORDINARY_KURTOSIS)
    suspects = [k for k in np.argsort(effective)[:_MOST_OUTPUTS] if effective[k] < many]
    cost = tally.cost_per_path * tally.sampling.paths_per_sample
    affordable = int(min(budget / cost, _MOST_SAMPLES))
    most = max(affordable, int(min(_SAMPLES_TO_WARN, _BUDGET_TO_WARN / cost)))
    indices: dict[int, float | None] = dict.fromkeys(suspects)
    # A lognormal tail looks ever lighter further out, so the look goes on only while it is in doubt.
    values = np.empty((len(suspects), 0))
    while values.shape[1] < most and any(index != math.inf for index in indices.values()):
        wanted = _GROWTH * values.shape[1] or max(min(_GROWTH * mean.sums.samples, affordable), LANES)
        values = np.hstack([values, *_tiles(run, term, suspects, range(values.shape[1], min(wanted, most)))])
        for output, row in zip(suspects, values, strict=True):
            if indices[output] != math.inf:
                indices[output] = heavy_index(row)
    for output, index in indices.items():
        where = f" of {names[output]}" if len(names) > 1 else ""
        if index is not None and index < math.inf:
            return (
                f"the samples{where} have a heavy tail, of index {index:.1f} as far out as they show; "
                "at 2 or less the variance is infinite"
            )
        if effective[output] < _HANDFUL and (index is None or values.shape[1] < mean.sums.samples):
            return f"a handful of {tally.paths:,} paths carry nearly all the variance{where}"
    return None


def heavy_index(values: Array) -> float | None:
    """Returns the index 1/ξ of a heavy tail, ∞ for a light one, or None if too few of the values lie in it.

    Of n deviations from the median, it reads the largest √n/2 above the next one, u. Hill's estimate (1975)
    is the mean of log(y/u), which is precise, but high for any tail that starts near u. That of Hosking and
    Wallis (1987) is 2 − 1/G, for the Gini coefficient G of the excesses y − u, and ignores a shift.
    """
    values = values[np.isfinite(values)]
    if len(values) <= _FEWEST_IN_TAIL:
        return None
    sizes = abs(values - np.median(values[: 64 * LANES]))
    beyond = sizes[sizes > np.linalg.norm(sizes) / math.sqrt(len(sizes))]
    count = min(math.isqrt(len(sizes)) // 2, len(beyond) - 1)
    if count < _FEWEST_IN_TAIL:
        return None
    top = np.sort(beyond)[-count - 1 :]
    hill, excesses = float(np.log(top[1:] / top[0]).mean()), top[1:] - top[0]
    if hill <= _HILL:
        return math.inf
    gini = excesses @ np.linspace(-1, 1, count) / excesses.sum()
    return 1 / hill if gini * (2 - _SHIFT_FREE) > 1 else math.inf


def _matters(run: RunContext, sample: Sample) -> NDArray[np.bool_]:
    """Returns whether the variance of each term has a say in each output's interval."""
    outputs = len(run.outputs.names)
    squares = np.array(
        [(term.weight * run.read(term.tally, term.quantity).stderr[:outputs]) ** 2 for term in sample.terms]
    )
    total = squares.sum(axis=0)
    floor = np.maximum(0.0 if sample.bias is None else sample.bias, 0.0 if outputs == 1 else run.tolerances)
    matters: NDArray[np.bool_] = (squares > _LARGE_SHARE * total) & (total > (_NOTICEABLE_ERROR * floor) ** 2)
    return matters


def _tiles(run: RunContext, term: Term, outputs: list[int], samples: range) -> Iterator[Array]:
    """Yields the term's samples of those numbers, by (output, sample)."""
    tally, mean = term.tally, run.read(term.tally, term.quantity)
    for first, width, wanted in tiles(samples, tile_width(tally.sampler.floats_per_path)):
        try:
            with np.errstate(all="ignore"):
                rows = tally.sampling.values(tally.sampler, tally.stream, first, width)[mean.rows, wanted]
                tile = rows[outputs] if mean.weights is None else mean.weights[outputs] @ rows
        except RunError:
            # The answer does not rest on a further path, so one that fails is no reason to refuse it.
            tile = np.full((len(outputs), wanted.stop - wanted.start), math.nan)
        yield tile
