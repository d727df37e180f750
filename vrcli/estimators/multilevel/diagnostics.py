"""Giles's per-level table: mean, variance, kurtosis, cost and telescoping check, and the rates α, β, γ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrcli.kernels import Array, compile_kernel
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.tally import Tally
from vrcli.symbolic.functions import internals

_CHANGE, _FINE = internals("level", 2)
_QUANTITIES = (_CHANGE, _FINE, _CHANGE**3, _CHANGE**2)


@dataclass(frozen=True, eq=False)
class Diagnosed:
    """A level's correction and fine value (its first and last quantities), then the correction's powers."""

    level: Sampler

    @property
    def layout(self) -> Layout:
        return self.level.layout

    @property
    def floats_per_path(self) -> int:
        return self.level.floats_per_path + 2 * len(_QUANTITIES)

    def __call__(self, noise: Sequence[Array]) -> Array:
        values = self.level(noise)
        return _powers(values[:1], values[-1:])


def _powers(change: Array, fine: Array) -> Array:
    return compile_kernel(_QUANTITIES, ((_CHANGE,), (_FINE,)))(change, fine)


def column(tallies: Sequence[Tally], statistic: str) -> Array:
    """One of `Tally`'s statistics, of each level's correction."""
    return np.array([np.ravel(getattr(tally, statistic))[0] for tally in tallies], float)


def falling_rate(values: Array, refinement: int) -> float | None:
    """p in values ∝ steps^−p, over the finest three corrections."""
    values = abs(values[1:][-3:])
    if len(values) < 2 or not values.all():
        return None
    return math.log(values[0] / values[-1], refinement) / (len(values) - 1)


def diagnostics(
    tallies: Sequence[Tally], steps: Sequence[int], weights: Array, refinement: int
) -> dict[str, Any]:
    rows = [
        {
            "level": level,
            "steps": steps[level],
            "paths": tally.paths,
            "weight": float(weights[level]),
            "mean": float(tally.mean[0]),
            "variance": float(tally.variance[0]),
            "kurtosis": kurtosis(tally),
            "cost": tally.cost_per_path,
            "check": _telescoping_check(tallies[level - 1], tally) if level else 0.0,
            "fine_mean": float(tally.mean[1]),
            "fine_variance": float(tally.variance[1]),
        }
        for level, tally in enumerate(tallies)
    ]
    return {
        "levels": rows,
        "alpha": falling_rate(column(tallies, "mean"), refinement),
        "beta": falling_rate(column(tallies, "variance"), refinement),
        "gamma": falling_rate(1 / column(tallies, "cost_per_path"), refinement),
    }


def kurtosis(tally: Tally) -> float | None:
    """None where the raw moments have cancelled. Antithetic pairs understate it."""
    mean, _, third, second = tally.mean.tolist()
    fourth, variance = float(tally.path_variance[3]) + second**2, second - mean**2
    if variance <= 1e-5 * second:
        return None
    return float((fourth - 4 * third * mean + 6 * second * mean**2 - 3 * mean**4) / variance**2)


def _telescoping_check(coarse: Tally, fine: Tally) -> float:
    """The correction less the change in the fine means, over three times its error. Above 1 is suspect."""
    noise = 3 * (fine.stderr[:2].sum() + coarse.stderr[1])
    return float(abs(fine.mean[0] - fine.mean[1] + coarse.mean[1]) / noise) if noise else 0.0
