"""An estimate is what every method returns: a value for each output, with its errors."""

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, Self

from vrcli.display.answer import ARITHMETIC_ERROR, answer_html, answer_text, output_text

_Z95 = NormalDist().inv_cdf(0.975)
# A sample that has missed its long tail understates its skewness along with its mean and its error. This
# factor on the skewness brings lognormal and polynomial payoffs on Sobol points from 92% coverage to 95%.
_SKEWNESS_FACTOR = 3.0


@dataclass(frozen=True, repr=False)
class OutputEstimate:
    """This is one output's value. `bias` is the size of its discretisation error, or None if not estimated.

    `skewness` is that of the estimate's own distribution. `gradient` has the derivatives that `wrt` asks for,
    by names such as `sigma` and `S,S`.
    """

    estimate: float
    stderr: float
    bias: float | None = None
    degrees_of_freedom: float = math.inf
    skewness: float = 0.0
    gradient: dict[str, "OutputEstimate"] = field(default_factory=dict)

    @property
    def low(self) -> float:
        """With `high`, this bounds a 95% interval that allows for the bias."""
        return self.estimate - self._margin(side=-1)

    @property
    def high(self) -> float:
        return self.estimate + self._margin(side=1)

    @property
    def rmse(self) -> float:
        return math.hypot(self.stderr, self.bias or 0.0)

    def as_dict(self) -> dict[str, Any]:
        """Returns the numbers that are written to JSON."""
        numbers = {name: getattr(self, name) for name in ("estimate", "stderr", "bias", "low", "high")}
        if self.gradient:
            numbers["gradient"] = {name: each.as_dict() for name, each in self.gradient.items()}
        return numbers

    def __repr__(self) -> str:
        return output_text(self)

    def _margin(self, side: int) -> float:
        """Returns the distance from the estimate to the lower (−1) or the upper (+1) end of the interval.

        The side of the long tail also gets the first term of the Cornish–Fisher expansion (Hall, 1992).
        """
        quantile = student_95(self.degrees_of_freedom)
        quantile += _SKEWNESS_FACTOR * max(side * self.skewness, 0) * (2 * quantile**2 + 1) / 6
        return max(quantile * self.stderr + (self.bias or 0.0), ARITHMETIC_ERROR * abs(self.estimate))


@dataclass(frozen=True, repr=False)
class Estimate:
    """This is an answer with its errors. The numbers at the top are the first output's.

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
    first_output: str = "value"
    other_outputs: dict[str, OutputEstimate] = field(default_factory=dict)
    gradient: dict[str, OutputEstimate] = field(default_factory=dict)
    cpu_seconds: float | None = None

    @classmethod
    def of_outputs(cls, outputs: dict[str, OutputEstimate], **fields: Any) -> Self:
        (name, first), *others = outputs.items()
        return cls(**vars(first), first_output=name, other_outputs=dict(others), **fields)

    @property
    def outputs(self) -> dict[str, OutputEstimate]:
        """Every output by name, payoffs first and then statistics."""
        first = OutputEstimate(
            self.estimate, self.stderr, self.bias, self.degrees_of_freedom, self.skewness, self.gradient
        )
        if "upper" in self.details:
            details = self.details
            upper = replace(
                first,
                estimate=details["upper"],
                stderr=details["upper_stderr"],
                skewness=details["upper_skewness"],
            )
            first = _LowerBound(**vars(first), upper=upper)
        elif "lower" in self.details:
            lower = replace(
                first, estimate=self.details["lower"], stderr=self.details.get("lower_stderr", self.stderr)
            )
            lower = replace(lower, skewness=self.details.get("lower_skewness", self.skewness))
            first = _UpperBound(**vars(first), lower=lower)
        return {self.first_output: first, **self.other_outputs}

    @property
    def low(self) -> float:
        """With `high`, this bounds a 95% interval that allows for the bias."""
        return float(self.outputs[self.first_output].low)

    @property
    def high(self) -> float:
        return self.outputs[self.first_output].high

    def __repr__(self) -> str:
        return answer_text(self)

    def _repr_html_(self) -> str:
        return answer_html(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class _UpperBound(OutputEstimate):
    """The interval of an optimal stopping problem reaches down to that of its lower bound."""

    lower: OutputEstimate

    @property
    def low(self) -> float:
        return self.lower.low


@dataclass(frozen=True, kw_only=True, repr=False)
class _LowerBound(OutputEstimate):
    """The interval of a plan for optimal stopping reaches up to that of its upper bound."""

    upper: OutputEstimate

    @property
    def high(self) -> float:
        return self.upper.high


def student_95(degrees: float) -> float:
    """Returns Student's 97.5% quantile by Fisher's series, within 0.2% from 3 degrees of freedom up.

    SciPy has it, but importing scipy.special would add a fifth to the time of a short `vrmc estimate`.
    """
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
