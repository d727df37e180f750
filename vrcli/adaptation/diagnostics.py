"""The diagnostics of a multilevel sum are Giles's table of levels, and the rates α, β and γ."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.growth import Term
from vrcli.adaptation.hierarchy import CORRECTION, FINE
from vrcli.kernels import Array
from vrcli.simulation.sample_mean import SampleMean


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
