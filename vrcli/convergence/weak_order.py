"""A weak error is a series in the step h, whose first term may be small (Talay and Tubaro, 1990).

The next terms then rule the coarse levels, where the errors fall too fast or change sign, and their logarithm
bends more than `fitted_order` allows. So there the series is fitted to the errors themselves:

    e_l = u^p (c₀ + c₁u + c₂u² + …),    u = h_l/(the longest step in the fit).

The c's have Gaussian priors about 0 and are integrated out, which leaves the posterior of p on a grid.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from vrcli.convergence.orders import CLOSEST_FIT, FEWEST_POINTS, SIGNIFICANCE, Measured, Order, fitted_order

_ORDERS = np.arange(0, 5, 0.01)
# The series has this many terms, and each c a prior deviation of this many times the coarsest errors. Of 1, 2
# and 4, it covered best on invented series like those of test_convergence.py.
_TERMS, _PRIOR_DEVIATION = 6, 2.0
# Later terms rule where an error is this many halvings smaller than the order makes of the one before.
_STEEPER = 0.5


def weak_order(errors: Sequence[Measured]) -> Order:
    """Returns the order of the corrections' means. Where both fits give one, their gap adds to its margin."""
    of_logarithms, of_series = fitted_order(errors), _series_order(errors)
    if (order := of_series.order) is None:
        return of_logarithms
    resolved = [error.mean for error in errors if error.is_resolved]
    if all(fine / coarse > 2 ** -(order + _STEEPER) for coarse, fine in itertools.pairwise(resolved)):
        return of_logarithms
    margin = of_series.margin + (0.0 if of_logarithms.order is None else abs(order - of_logarithms.order))
    return Order.within(margin, order, of_series.levels)


def _series_order(errors: Sequence[Measured]) -> Order:
    """Leaves out coarse levels until the series fits. Levels that are lost in noise still bound it."""
    resolved = [k for k, error in enumerate(errors) if error.is_resolved]
    if len(resolved) <= FEWEST_POINTS or not all(error.stderr for error in errors):
        return Order()
    for first in resolved[:-FEWEST_POINTS]:
        means, stderrs = np.array(errors[first:]).T
        deviations = np.hypot(stderrs, CLOSEST_FIT * means)
        terms = 0.5 ** (np.arange(len(means))[:, None] * np.add.outer(_ORDERS, np.arange(_TERMS))[:, None])
        design = _PRIOR_DEVIATION * abs(means[:2]).max() * terms / deviations[:, None]
        # For each p, the scaled errors are Gaussian with the covariance I + design·designᵀ.
        axes, singular_values, _ = np.linalg.svd(design)
        variances = np.ones(axes.shape[:2])
        variances[:, :_TERMS] += singular_values**2
        chi_squared = (((means / deviations) @ axes) ** 2 / variances).sum(axis=1)
        deviance = chi_squared + np.log(variances).sum(axis=1)
        if chi_squared[deviance.argmin()] < chdtri(len(means) - 1, SIGNIFICANCE):
            mass = np.cumsum(np.exp((deviance.min() - deviance) / 2))
            low, order, high = _ORDERS[np.searchsorted(mass / mass[-1], (0.025, 0.5, 0.975))].tolist()
            margin = max(order - low, high - order, float(_ORDERS[1]))
            return Order.within(margin, order, tuple(range(first + 1, resolved[-1] + 2)))
    return Order()
