"""The weak-error model gives the bias of a grid from the level corrections c_l = E[P_l − P_(l−1)] up to it.

If each further correction is smaller by the factor M^p, for a refinement M and an order p, then the bias of
level L is Σ_(l>L) c_l = |c_L|/(M^p − 1) (Giles, 2015, section 3.1). Both |c_L| and p are estimated from all
the corrections, since the last is the noisiest. Every array's last axis is the output.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vrcli.adaptation.extrapolation import level_weights
from vrcli.kernels import Array

SLOWEST_ORDER = 0.5
"""No theory here gives a lower order than this, which is that of a boundary tested only on the grid."""

# A measured order is believed down to this one. A slower fall leaves the bias unknown, and draws a warning.
_LOWEST_FITTED_ORDER = 0.25

# A correction this many standard errors from 0 is significant. Noise alone gives one once in 370 times.
_SIGNIFICANT = 3
# A correction below this share of the largest is rounding, as it is once a grid resolves every bounce.
_ROUNDING = 1e-9
# The order is fitted to at most this many significant corrections: the finest, where the expansion is best.
_FITTED = 3
# Extrapolation is credited with a higher order only if the plain corrections show this share of the theory's.
_AS_IN_THEORY = 0.8
# Corrections have settled if each falls at an order above _SETTLED_ORDER, and neighbouring orders differ by
# less than _SETTLED_SPREAD. Both leave room for the noise of corrections that are known to an eighth.
_SETTLED_ORDER, _SETTLED_SPREAD = 0.35, 0.3
# A correction contradicts its prediction if it is further from it than this many standard errors,
_CONTRADICTING_ERRORS = 1.0
# plus this share of the prediction. A false alarm costs only a larger sample of one correction.
_CONTRADICTING_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Corrections:
    """The means and standard errors of successive level corrections are arrays by (level, output).

    Coarse grids can agree by accident. So before the correction number `first_trusted`, an output's
    corrections count only from its first significant one.
    """

    means: Array
    errors: Array
    refinement: int = 2
    first_trusted: int = 0

    @cached_property
    def is_significant(self) -> NDArray[np.bool_]:
        rounding = _ROUNDING * abs(self.means).max(axis=0, initial=0.0)
        return np.asarray(abs(self.means) > np.maximum(_SIGNIFICANT * self.errors, rounding))

    @cached_property
    def is_evidence(self) -> NDArray[np.bool_]:
        """Whether each correction counts as evidence."""
        is_trusted = np.arange(len(self.means))[:, None] >= min(self.first_trusted, len(self.means) - 1)
        return np.logical_or.accumulate(self.is_significant | is_trusted, axis=0)

    def is_irregular(self, factor: Array) -> NDArray[np.bool_]:
        """Returns whether a fall by this factor has been contradicted, and has not been seen since.

        Each correction is predicted, with its sign, from the last significant one before it. Corrections
        that fall too fast are usually about to change sign, and then fall more slowly for a while.
        """
        predicted, variance = np.zeros((2, len(factor)))
        is_irregular = np.zeros(len(factor), bool)
        for mean, error, is_significant in zip(self.means, self.errors, self.is_significant, strict=True):
            allowed = _CONTRADICTING_ERRORS * np.sqrt(error**2 + variance) + _CONTRADICTING_SHARE * abs(
                predicted
            )
            contradicts = (predicted != 0) & (abs(mean - predicted) > allowed)
            is_irregular = contradicts | (is_irregular & ~is_significant)
            predicted = np.where(is_significant, mean, predicted) / factor
            variance = np.where(is_significant, error**2, variance) / factor**2
        return is_irregular

    def is_stalled(self) -> NDArray[np.bool_]:
        """Returns whether the last three are significant, and fall more slowly than the model can assume."""
        if len(self.means) < _FITTED:
            return np.zeros(self.means.shape[1], bool)
        early, late = abs(self.means[-3]) + self.errors[-3], abs(self.means[-1]) - self.errors[-1]
        is_slow: NDArray[np.bool_] = early < late * self.refinement ** (2 * _LOWEST_FITTED_ORDER)
        return self.is_significant[-3:].all(axis=0) & is_slow

    def have_settled(self, orders: Array) -> NDArray[np.bool_]:
        """Returns whether the last three are significant, of one sign, and fall at one rate."""
        if len(self.means) < _FITTED:
            return np.zeros(self.means.shape[1], bool)
        with np.errstate(all="ignore"):
            falls = np.log(self.means[-3:-1] / self.means[-2:]) / math.log(self.refinement)
            is_steady = np.ptp(np.minimum(falls, orders), axis=0) < _SETTLED_SPREAD
        is_falling = (self.is_significant[-3:].all(axis=0)) & (falls > _SETTLED_ORDER).all(axis=0)
        return np.asarray(is_falling & is_steady, bool)


@dataclass(frozen=True, eq=False)
class WeakError:
    """The last correction has the size `last`, and each further one is taken to be `factor` times smaller."""

    last: Array
    factor: Array

    @property
    def bias(self) -> Array:
        return self.last / (self.factor - 1)

    def refinements_until(self, target: Array) -> Array:
        """Returns how many more refinements bring the bias to the target; fewer than 0 if it is below."""
        refinements: Array = np.log(np.maximum(self.bias / target, 1e-9)) / np.log(self.factor)
        return refinements


def assumed_order(orders: Array) -> Array:
    """Returns the order to assume until one has been observed: the theory's up to 1, and 3/2 for 2."""
    return (orders + np.minimum(orders, 1)) / 2


def order_from_variances(variances: Array, relative_errors: Array, refinement: int) -> Array:
    """Returns the highest weak order to believe beside these variances of successive corrections.

    Variances that fall at the order β come with a weak order of at most 2β in every scheme here: 2β where the
    value jumps, and β where it is smooth. Means that fall faster do so by accident, before the grids have
    resolved the problem. The fall is raised by one standard error.
    """
    with np.errstate(all="ignore"):
        fall = np.log(variances[0] / variances[-1]) + np.hypot(relative_errors[0], relative_errors[-1])
        order = fall / ((len(variances) - 1) * math.log(refinement))
    return np.where(np.isfinite(order), np.maximum(2 * order, SLOWEST_ORDER), math.inf)


def fit_weak_error(
    corrections: Corrections, orders: Array, depth: int = 0, highest: Array | float = math.inf
) -> WeakError:
    """Returns the model of the means, or of their extrapolations that cancel `depth` terms of the error.

    `orders` are the theory's. An output whose order is infinite has no bias, whatever its corrections show.
    No order above `highest` is believed before extrapolation.
    """
    is_exact, refinement = orders == math.inf, corrections.refinement
    orders = np.where(is_exact, 1.0, orders)
    counted = corrections.is_evidence
    order = _observed_order(corrections, corrections.is_significant, orders, unseen=assumed_order(orders))
    order = np.minimum(order, highest)
    if depth:
        lowest = float(orders[~is_exact].min(initial=math.inf))
        corrections = _extrapolated(corrections, depth, lowest)
        order = np.minimum(order, lowest)
        gain = np.where((order > _AS_IN_THEORY * lowest) & (orders == lowest), min(lowest, 1), 0.0)
        # The first change that counts is not yet between two extrapolated values.
        comparable = corrections.is_significant & (np.cumsum(counted, axis=0) > 1)
        order = _observed_order(corrections, comparable, order + gain, unseen=order + gain / 2)
    factor = float(refinement) ** order
    return WeakError(np.where(is_exact, 0.0, _last_size(corrections, counted, factor)), factor)


def _extrapolated(corrections: Corrections, depth: int, order: float) -> Corrections:
    """Returns how much each level changes the extrapolated estimate."""
    levels = len(corrections.means)
    weights = np.zeros((levels + 1, levels))
    for count in range(1, levels + 1):
        with_base = level_weights(count + 1, min(depth, count), corrections.refinement, order)
        weights[count, :count] = with_base[1:]
    changes = np.diff(weights, axis=0)
    means, errors = (
        np.where(corrections.is_evidence, x, 0.0) for x in (corrections.means, corrections.errors)
    )
    return Corrections(changes @ means, np.sqrt(changes**2 @ errors**2), corrections.refinement)


def _observed_order(
    corrections: Corrections, usable: NDArray[np.bool_], highest: Array, unseen: Array
) -> Array:
    """Returns log_M(|c_a|/|c_b|)/(b − a) between usable corrections, kept between ¼ and `highest`.

    The ratio is raised by one standard error, and by three where the order would be below ½, since noise that
    suggests such an order would cost many levels. A later correction that is lost in its noise still shows
    that the fall has been at least as fast as to |c| plus two standard errors. An output with fewer than two
    usable corrections gets the order `unseen`. Corrections that rise and then fall count from their peak.
    """
    sizes, errors = abs(corrections.means), corrections.errors
    from_the_end = np.cumsum(usable[::-1], axis=0)[::-1]
    if not (is_observed := from_the_end[0] >= 2).any():
        return unseen
    # For each output, argmax finds the one level at which its mask first holds.
    is_fitted = usable & (from_the_end <= _FITTED)
    last = np.argmax(usable & (from_the_end == 1), axis=0)
    peak = np.argmax(np.where(is_fitted, sizes, -1.0), axis=0)
    first = np.where(peak < last, peak, np.argmax(is_fitted, axis=0))
    outputs, levels = np.arange(sizes.shape[1]), np.arange(len(sizes))[:, None]
    large, small = sizes[first, outputs], sizes[last, outputs]
    with np.errstate(all="ignore"):
        relative_error = np.hypot(errors[first, outputs] / large, errors[last, outputs] / small)
        fall = (np.log(large / small) + relative_error) / (last - first)
        fastest = (np.log(large / small) + _SIGNIFICANT * relative_error) / (last - first)
        fall = np.maximum(fall, np.minimum(fastest, SLOWEST_ORDER * math.log(corrections.refinement)))
        bounds = sizes + 2 * errors
        since_peak = np.log(sizes[peak, outputs] / bounds) / (levels - peak)
        later = np.where((levels > last) & (bounds > 0), since_peak, -math.inf)
        order = np.maximum(fall, later.max(axis=0)) / math.log(corrections.refinement)
    return np.where(is_observed, np.minimum(np.maximum(order, _LOWEST_FITTED_ORDER), highest), unseen)


def _last_size(corrections: Corrections, counted: NDArray[np.bool_], factor: Array) -> Array:
    """Returns |c_L| from a filter that weighs each measurement against the size that the one before predicts.

    With a prediction q, taken to be uncertain by its own size, and a measurement |c| ± s, the new size is
    q + q²/(q² + s²)·(|c| + s/2 − q). It is never below q/2, so a correction that passes through zero is not
    taken for a small bias. A measurement that is significantly above q replaces it.
    """
    size, has_started = np.zeros_like(factor), np.zeros(len(factor), bool)
    for measured, error, counts in zip(abs(corrections.means), corrections.errors, counted, strict=True):
        predicted = size / factor
        spread = np.hypot(predicted, error)
        gain = np.divide(predicted, spread, out=np.ones_like(spread), where=spread > 0) ** 2
        filtered = np.maximum(predicted + gain * (measured + error / 2 - predicted), predicted / 2)
        filtered = np.where(measured >= predicted + _SIGNIFICANT * error, measured, filtered)
        size, has_started = np.where(has_started, filtered, measured + error), counts
    return size
