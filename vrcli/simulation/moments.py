"""Means and sums of squares that merge without cancellation (Chan, Golub and LeVeque)."""

from dataclasses import dataclass

import numpy as np

from vrcli.kernels import Array


@dataclass(frozen=True)
class Moments:
    """`count` samples behind each entry of `mean`; `squares` is the sum of squared deviations from it."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "Moments":
        """Over the last axis."""
        count = values.shape[-1]
        # Measuring from the first sample keeps the variance of a constant at exactly zero.
        deviations = values - values[..., :1]
        shift = deviations.sum(axis=-1) / count
        squares = np.maximum(np.vecdot(deviations, deviations) - count * shift**2, 0)
        return cls(count, values[..., 0] + shift, squares)

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / count
        return Moments(
            count, self.mean + gap * share, self.squares + other.squares + gap**2 * (self.count * share)
        )

    @property
    def variance(self) -> Array:
        return self.squares / max(self.count - 1, 1)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.variance / self.count)
