"""An order p is the limit of the rate at which errors e_l fall as the step h is halved.

A straight line through log e_l would give the mean rate on the grids that were used, with a tight interval
that misses the limit. So the fit has the next terms of the error's expansion:

    log₂|e_l| = a − p·l + b₁√u + b₂u + b₃u²,    u = h_l/(the longest step in the fit).

A few levels cannot determine the b's, which have Gaussian priors about 0. The interval is p's posterior,
widened by the distance from p to the rate on the finest levels, since so much of p is extrapolated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from vrcli.kernels import Array

FEWEST_POINTS = 3
"""Two levels give a rate, and a third shows whether it has settled."""

# These are the powers of u, and the prior deviations of their b's. On Euler's and Taylor's exact errors for
# growth rates up to 3, with the noise of real runs, they give intervals that cover: see test_convergence.py.
_POWERS, _PRIOR_DEVIATIONS = (0.5, 1, 2), (0.2, 1.5, 1.0)
# An error whose order is nearer ½ than 1 may be a series in √h, so its interval allows for these.
_LOW_ORDER, _LOW_ORDER_DEVIATIONS = 0.75, (1.5, 1.5, 1.0)
# An error is told from zero at this many standard errors. Its logarithm is then close to Gaussian.
_RESOLVED = 5
# Coarse levels are left out until the fit's χ² is one that chance exceeds this often.
SIGNIFICANCE = 0.002
# No level is fitted more closely than this share, as terms beyond the model's would show.
CLOSEST_FIT = 0.002
# An interval that reaches further than this does not even tell the first order from the second.
_WIDEST_MARGIN = 1.0
# While an order gives way to one that is ½ lower, the rate lingers between them for up to four halvings. So
# an order further than this from any multiple of ½ is believed only if so many rates are as close to it.
_CLOSE, _STEADY_RATES = 0.1, 5
_Z95 = 1.96


class Measured(NamedTuple):
    mean: float
    stderr: float

    def is_within(self, share: float) -> bool:
        return self.stderr < share * abs(self.mean)

    @property
    def is_resolved(self) -> bool:
        return self.is_within(1 / _RESOLVED)


@dataclass(frozen=True)
class Order:
    """This is an order with its 95% interval and its levels. A `note` says why it is missing or unsure."""

    order: float | None = None
    low: float | None = None
    high: float | None = None
    levels: tuple[int, ...] = ()
    note: str = ""

    @classmethod
    def within(cls, margin: float, order: float, levels: tuple[int, ...]) -> "Order":
        if margin > _WIDEST_MARGIN:
            return cls(note="the rate has not settled on the levels that stand clear of their noise")
        return cls(order, order - margin, order + margin, levels)

    @property
    def margin(self) -> float:
        return math.inf if self.high is None or self.order is None else self.high - self.order


class _Fit(NamedTuple):
    """The coefficients are a, p and the b's, and levels are counted from the first in the fit."""

    coefficients: Array
    covariance: Array
    chi_squared: float

    @property
    def order(self) -> float:
        return float(self.coefficients[1])

    @property
    def margin(self) -> float:
        return _Z95 * math.sqrt(self.covariance[1, 1])

    def rate_up_to(self, level: int) -> float:
        """Returns the fitted curve's mean rate over the two halvings that end at this level."""
        before, after = _terms(np.array([level - 2, level])) @ self.coefficients
        return float(before - after) / 2

    def contradicts(self, level: int, error: Measured, sign: float) -> bool:
        """Returns whether a finer level's error, which may be too noisy to fit, is far from the forecast."""
        (terms,) = _terms(np.array([level]))
        spread = _RESOLVED * math.sqrt(terms @ self.covariance @ terms)
        low, high = np.exp2(terms @ self.coefficients + np.array([-spread, spread]))
        noise = _RESOLVED * error.stderr
        return error.stderr > 0 and not low - noise <= sign * error.mean <= high + noise


def fitted_order(errors: Sequence[Measured]) -> Order:
    """Returns the order of the errors of levels 1, 2, …, from the finest run of them that is resolved."""
    if not any(error.mean for error in errors):
        return Order(note="every level's sample gave 0, but for rounding")
    stretches = [stretch for stretch in _resolved_stretches(errors) if len(stretch) >= FEWEST_POINTS]
    if not stretches:
        if sum(error.is_resolved for error in errors) < FEWEST_POINTS:
            return Order(note=f"fewer than {FEWEST_POINTS} levels stand clear of their noise")
        return Order(note="the levels that stand clear of their noise change sign, or are not in a row")
    stretch = stretches[-1]
    for first in stretch[: len(stretch) - FEWEST_POINTS + 1]:
        fit = _fit(errors[first : stretch.stop], _PRIOR_DEVIATIONS)
        if fit.chi_squared > chdtri(stretch.stop - first - 2, SIGNIFICANCE):
            continue
        sign = math.copysign(1, errors[first].mean)
        if any(fit.contradicts(k - first, errors[k], sign) for k in range(stretch.stop, len(errors))):
            continue
        order, last = fit.order, stretch.stop - 1 - first
        margin = fit.margin + abs(order - fit.rate_up_to(last))
        if order < _LOW_ORDER:
            other = _fit(errors[first : stretch.stop], _LOW_ORDER_DEVIATIONS)
            margin = max(margin, other.margin + abs(order - other.order))
        levels, below = tuple(range(first + 1, stretch.stop + 1)), math.floor(2 * order) / 2
        is_between = abs(order - round(2 * order) / 2) > max(margin, _CLOSE)
        if is_between and not _is_steady(errors[first : stretch.stop], order):
            note = f"it may be on its way down to {below:g}, which more --levels would show"
            return replace(Order.within(order - below + _CLOSE, order, levels), note=note)
        return Order.within(margin, order, levels)
    return Order(note="the levels do not fall as a power of the step")


def _is_steady(errors: Sequence[Measured], order: float) -> bool:
    """Returns whether each of the last rates between neighbouring levels is close to the order."""
    rates = -np.diff(np.log2([abs(error.mean) for error in errors]))[-_STEADY_RATES:]
    return len(rates) == _STEADY_RATES and bool(np.all(abs(rates - order) < _CLOSE))


def _resolved_stretches(errors: Sequence[Measured]) -> list[range]:
    """Returns the runs of consecutive errors that are resolved and have one sign."""
    stretches: list[range] = []
    for k, error in enumerate(errors):
        if not error.is_resolved:
            continue
        if stretches and stretches[-1].stop == k and (errors[k - 1].mean > 0) == (error.mean > 0):
            stretches[-1] = range(stretches[-1].start, k + 1)
        else:
            stretches.append(range(k, k + 1))
    return stretches


def _terms(levels: Array) -> Array:
    return np.column_stack([np.ones(len(levels)), -levels, np.exp2(-np.outer(levels, _POWERS))])


def _fit(errors: Sequence[Measured], prior_deviations: Sequence[float]) -> _Fit:
    """Returns the weighted least-squares fit, in which each prior is one more observation."""
    means, stderrs = np.array(errors).T
    deviations = np.hypot(stderrs / means, CLOSEST_FIT) / math.log(2)
    priors = np.column_stack([np.zeros((len(_POWERS), 2)), np.diag(1 / np.array(prior_deviations))])
    design = np.vstack([_terms(np.arange(len(errors), dtype=float)) / deviations[:, None], priors])
    observed = np.append(np.log2(abs(means)) / deviations, np.zeros(len(_POWERS)))
    coefficients, *_ = np.linalg.lstsq(design, observed)
    residuals = design @ coefficients - observed
    return _Fit(coefficients, np.linalg.inv(design.T @ design), float(residuals @ residuals))
