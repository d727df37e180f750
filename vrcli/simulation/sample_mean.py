"""A sample mean comes with its standard error, and with the shape of the sample behind it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.kernels import Array
from vrcli.simulation.power_sums import Pairs, PowerSums

# Means that agree to this share of the samples' spread agree exactly, but for rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class SampleMean:
    """This reads a mean, its errors and the shape of its sample from power sums.

    Every array has an entry for each of the chosen `rows` of the sums, or for each row of `weights`.

    `weights` combines the rows linearly, and `pairs` names the rows whose covariance that needs. With one
    group, errors come from the spread of the samples. With several, which are scramblings of Sobol points,
    they come from the spread of the groups' means. `earlier` is then the sample at its last smaller size.

    `unseen_squares` are added to each row's sum of squares, for outcomes too rare to have been sampled.
    """

    sums: PowerSums
    paths: int
    rows: slice
    pairs: Pairs = ()
    weights: Array | None = None
    earlier: PowerSums | None = None
    unseen_squares: Array | None = None

    def _combined(self, by_row: Array) -> Array:
        return by_row if self.weights is None else self.weights @ by_row

    @cached_property
    def _moments(self) -> Array:
        """The means of d, d², d³ and d⁴ over the whole sample, by row."""
        moments: Array = self.sums.powers[:, self.rows].sum(axis=-1) / self.sums.samples
        return moments

    @cached_property
    def _row_variance(self) -> Array:
        first, second, _, _ = self._moments
        variance: Array = np.maximum(second - first**2, 0)
        return variance

    @cached_property
    def mean(self) -> Array:
        return self._combined(self.sums.origin[self.rows] + self._moments[0])

    @cached_property
    def sample_variance(self) -> Array:
        """The variance of single samples, however they were placed."""
        return self._seen_variance + self._unseen_variance

    @cached_property
    def _unseen_variance(self) -> Array | float:
        if self.unseen_squares is None:
            return 0.0
        squares = self.unseen_squares if self.weights is None else self.weights**2 @ self.unseen_squares
        return squares / self.sums.samples

    @property
    def _seen_variance(self) -> Array:
        if self.weights is None:
            return self._row_variance
        variance = self.weights**2 @ self._row_variance
        shift, first = self._moments[0], self.rows.start
        for (i, j), product in zip(self.pairs, self.sums.products, strict=True):
            if first <= i < self.rows.stop:
                covariance = product / self.sums.samples - shift[i - first] * shift[j - first]
                variance += 2 * covariance * self.weights[:, i - first] * self.weights[:, j - first]
        return np.maximum(variance, 0)

    @property
    def _is_grouped(self) -> bool:
        return bool(self.sums.powers.shape[-1] > 1)

    def _group_deviations(self, sums: PowerSums) -> Array:
        means = self._combined(sums.powers[0, self.rows] / sums.count)
        deviations: Array = means - means.mean(axis=1, keepdims=True)
        return deviations

    def _group_stderr(self, sums: PowerSums) -> Array:
        deviations = self._group_deviations(sums)
        groups = deviations.shape[1]
        stderr: Array = np.sqrt(np.vecdot(deviations, deviations) / (groups * (groups - 1)))
        return stderr

    @cached_property
    def stderr(self) -> Array:
        """The standard error of the mean.

        A few skewed scramblings look best just when they have missed the tail, and a rule that stops on a
        small error would stop on those. So their error is not believed to fall faster than 1/paths from its
        earlier size. Scramblings that agree exactly, as on a step function, get the error of random paths.
        """
        spread = np.sqrt(self.sample_variance)
        if not self._is_grouped:
            return spread / math.sqrt(self.sums.count - 1)
        stderr = self._group_stderr(self.sums)
        if self.earlier:
            stderr = np.maximum(
                stderr, self._group_stderr(self.earlier) * (self.earlier.count / self.sums.count)
            )
        with_unseen = np.sqrt(stderr**2 + self._unseen_variance / self.sums.samples)
        return np.where(stderr > _ROUNDING * spread, with_unseen, spread / math.sqrt(self.sums.samples))

    @property
    def variance(self) -> Array:
        """The variance per path that independent paths would need to give the same standard error."""
        return self.stderr**2 * self.paths

    @property
    def degrees_of_freedom(self) -> int:
        return (self.sums.powers.shape[-1] if self._is_grouped else self.sums.count) - 1

    @property
    def skewness(self) -> Array:
        """The skewness of the mean's own distribution."""
        with np.errstate(all="ignore"):
            if self._is_grouped:
                deviations = self._group_deviations(self.sums)
                skewness = ((deviations / np.linalg.norm(deviations, axis=1, keepdims=True)) ** 3).sum(axis=1)
            else:
                first, second, third, _ = self._moments
                central = third - 3 * second * first + 2 * first**3
                skewness = self._of_leading_row(central / self._row_variance**1.5, is_odd=True)
                skewness = skewness / math.sqrt(self.sums.count)
        return np.where(np.isfinite(skewness), skewness, 0.0)

    @property
    def kurtosis(self) -> Array:
        """The kurtosis of single samples, with any weight that they carry. It is NaN for a constant."""
        first, second, third, fourth = self._moments
        with np.errstate(all="ignore"):
            central = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
            return self._of_leading_row(central / self._row_variance**2, is_odd=False)

    def _of_leading_row(self, by_row: Array, is_odd: bool) -> Array:
        """Mixed higher moments are not kept, so a combination takes the shape of its largest term."""
        if self.weights is None:
            return by_row
        leading = np.argmax(self.weights**2 * self._row_variance, axis=1)
        shapes: Array = by_row[leading]
        if is_odd:
            shapes *= np.sign(self.weights[np.arange(len(leading)), leading])
        return shapes
