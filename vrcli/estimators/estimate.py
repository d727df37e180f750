"""What every estimator returns."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

_Z95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Estimate:
    """An answer with its error.

    `variance` is per path. `bias` is the estimated size of the discretisation error, or None where it was
    not estimated. `settings` holds the resolved sizes and `details` anything else, both as JSON values. For
    optimal stopping, `details` may carry `lower` and `lower_stderr` while `estimate` is an upper bound.
    """

    estimate: float
    stderr: float
    variance: float
    bias: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    degrees_of_freedom: float = math.inf
    skewness: float = 0.0
    method: str = ""
    seconds: float = 0.0
    cost: int = 0

    @property
    def low(self) -> float:
        """With `high`, a 95% interval that allows for the bias."""
        centre = self.details.get("lower", self.estimate)
        return float(centre - self._margin(self.details.get("lower_stderr", self.stderr), side=-1))

    @property
    def high(self) -> float:
        return self.estimate + self._margin(self.stderr, side=1)

    def _margin(self, stderr: float, side: int) -> float:
        """The side of the long tail gets the first term of the Cornish–Fisher expansion as well."""
        quantile = student_95(self.degrees_of_freedom)
        quantile += max(side * self.skewness, 0) * (2 * quantile**2 + 1) / 6
        return quantile * stderr + (self.bias or 0.0)


def student_95(degrees: float) -> float:
    """Student's 97.5% quantile, by Fisher's series: within 0.2% from 3 degrees of freedom up."""
    if degrees < 3:
        return 12.71 if degrees < 2 else 4.303
    z = _Z95
    series = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / degrees ** (k + 1) for k, term in enumerate(series))
