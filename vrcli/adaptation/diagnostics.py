"""The diagnostics of a multilevel sum are Giles's table of levels, the rates α, β and γ, and warnings."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.growth import Term
from vrcli.adaptation.hierarchy import CORRECTION, FINE
from vrcli.kernels import Array
from vrcli.simulation.sample_mean import SampleMean

# A variance rests on about paths/kurtosis paths. With fewer than this it is not known to a factor of 2.
_FEWEST_EFFECTIVE_PATHS = 4
# A level's doubtful variance matters if it makes up this share of an output's squared error,
_LARGE_SHARE = 0.25
# and if that error is above this share of the bias, and of ε too where there are several outputs.
_NOTICEABLE_ERROR = 0.1
# Sobol points that cut the variance by more than this factor have sampled the tails evenly.
_STRATIFIED = 4


def falling_rate(values: Array, refinement: int) -> Array:
    """Returns p in values ∝ steps^−p over the finest three corrections, or NaN. The base comes first."""
    sizes = abs(values[1:][-3:])
    if len(sizes) < 2:
        return np.full(values.shape[1:], math.nan)
    with np.errstate(all="ignore"):
        rate = np.log(sizes[0] / sizes[-1]) / (math.log(refinement) * (len(sizes) - 1))
    return np.where(sizes.all(axis=0), rate, math.nan)


def level_table(
    run: RunContext, terms: Sequence[Term], steps: Sequence[int], refinement: int
) -> dict[str, Any]:
    """Returns the table and the rates of the first output, as JSON values."""
    means = [run.read(term.tally, term.quantity) for term in terms]
    fine = [run.read(term.tally, FINE if term.quantity == CORRECTION else term.quantity) for term in terms]
    rows = [
        {
            "level": level,
            "steps": steps[level],
            "paths": term.tally.paths,
            "weight": term.weight,
            "mean": float(means[level].mean[0]),
            "variance": float(means[level].variance[0]),
            "kurtosis": _known(means[level].kurtosis[0]),
            "cost": term.tally.cost_per_path,
            "check": _telescoping_check(fine[level - 1], fine[level], means[level]) if level else 0.0,
            "fine_mean": float(fine[level].mean[0]),
            "fine_variance": float(fine[level].variance[0]),
        }
        for level, term in enumerate(terms)
    ]
    columns = np.array([[row["mean"], row["variance"], row["cost"]] for row in rows])
    alpha, beta, falling_cost = falling_rate(columns, refinement)
    return {"levels": rows, "alpha": _known(alpha), "beta": _known(beta), "gamma": _known(-falling_cost)}


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _telescoping_check(coarse: SampleMean, fine: SampleMean, correction: SampleMean) -> float:
    """Returns the correction less the change of the means, over three times its error. Above 1 is suspect."""
    noise = 3 * (correction.stderr[0] + fine.stderr[0] + coarse.stderr[0])
    return float(abs(correction.mean[0] - fine.mean[0] + coarse.mean[0]) / noise) if noise else 0.0


def heavy_tail_warnings(
    run: RunContext, terms: Sequence[Term], steps: Sequence[int], bias: Array
) -> Iterator[str]:
    """Yields a warning for each term whose variance matters and rests on a handful of paths."""
    means = [run.read(term.tally, term.quantity) for term in terms]
    squared_errors = np.array(
        [(term.weight * mean.stderr) ** 2 for term, mean in zip(terms, means, strict=True)]
    )
    total = squared_errors.sum(axis=0)
    is_noticeable = len(total) == 1 or total > (_NOTICEABLE_ERROR * run.tolerances) ** 2
    is_noticeable &= total > (_NOTICEABLE_ERROR * bias) ** 2
    for term, mean, squared_error, count in zip(terms, means, squared_errors, steps, strict=True):
        is_doubtful = mean.sums.samples < _FEWEST_EFFECTIVE_PATHS * mean.kurtosis
        if term.tally.sampling.is_low_discrepancy:
            is_doubtful &= _STRATIFIED * mean.variance > mean.sample_variance
        if (is_doubtful & is_noticeable & (squared_error > _LARGE_SHARE * total)).any():
            yield (
                f"a handful of the {term.tally.paths:,} paths on {count:,} steps carry nearly all the "
                "variance (a rare event or a heavy tail), so the error bar may be too narrow"
            )
