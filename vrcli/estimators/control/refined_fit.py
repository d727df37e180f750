"""This fits a martingale control variate by backfitting: each regression is on the current residual.

Let r be a path's value less the control variate so far. For each block of steps, the last first:

1. Take from r its projection on the basis, which is independent of the noise to come and only adds variance.
2. Estimate the correction to each coefficient a_k as the regression of what is left times φ_k.
3. Shrink each component of the correction by its own standard error, and apply it to a_k and to r.

A sweep costs about paths × steps × terms × functions. The constants here are heuristic. They affect the
variance and the cost, and never the mean, since the fit is tested on fresh paths.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vrcli.estimators.control.fitted import training_tiles
from vrcli.estimators.control.martingale import Controlled
from vrcli.kernels import Array
from vrcli.kernels.products import product
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.regression.design import Design
from vrcli.regression.least_squares import gram, orthonormaliser
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.symbolic.functions import ONE, Expr

_MOST_SWEEPS = 4
_STALLED = 0.7
"""The sweeps end once one of them leaves more than this share of the variance."""
_BLOCK_SHARE_OF_TIME_LEFT = 0.12
"""The coefficients vary on the scale of the time left, so a block covers at most this share of it."""
_FEWEST_BLOCKS = 16
"""No block covers more than one part in this many of the horizon, unless it is a single step."""
_RIDGE = 1e-4
"""The ridge keeps out directions that only a few paths tell apart, whose coefficients would be huge."""
_SIGNIFICANT_ERRORS = 2
"""A component of a correction that is within this many standard errors of zero is left out."""
_TERM_OVERHEAD = 4
"""The counted operations to evaluate a term and subtract it, beside those of its coefficient."""


def blocks(steps: int) -> list[slice]:
    """Returns the runs of steps that share their coefficients, the last first."""
    found, stop = [], steps
    while stop > 0:
        longest = min(_BLOCK_SHARE_OF_TIME_LEFT * (steps - stop), steps / _FEWEST_BLOCKS)
        start = max(stop - max(int(longest), 1), 0)
        found.append(slice(start, stop))
        stop = start
    return found


def floats_needed(*, steps: int, paths: int, state_and_noise: int, functions: int, terms: int) -> float:
    """Returns the memory for the stored paths and for the features and terms of the longest block."""
    longest_block = steps / _FEWEST_BLOCKS + 1
    return paths * (steps * state_and_noise + longest_block * (2 * functions + terms + 2))


def fit_refined(
    design: Design, terms: tuple[Expr, ...], stream: Stream, paths: int, clip: float | None = None
) -> Controlled:
    """Sweeps backwards while the residual keeps falling, then keeps the terms that repay their cost."""
    fit = _Backfitting(design, terms, stream, paths)
    for _ in range(_MOST_SWEEPS):
        before = fit.variance()
        for block in blocks(design.chain.steps):
            fit.correct(block)
        if not fit.variance() < _STALLED * before:
            break
    kept = fit.efficient_terms()
    coefficients = np.ascontiguousarray(fit.coefficients[:, kept])
    return Controlled(fit.design, tuple(terms[k] for k in kept), coefficients, clip)


@dataclass(frozen=True)
class _Factorisation:
    """One block's normal equations, factorised once for all the sweeps.

    `inverse` is that of the Gram matrix of all the regressors. The other two are of the basis alone.
    """

    inverse: Array
    gram: Array
    orthonormaliser: Array

    @classmethod
    def of(cls, regressors: list[Array], basis_size: int) -> Self:
        products = np.sum([gram(tile).sum(axis=0) for tile in regressors], axis=0)
        # Gram–Schmidt in the basis's own order leaves most true coefficients near zero, to be shrunk.
        factor, basis = orthonormaliser(products, ridge=_RIDGE), np.s_[:basis_size, :basis_size]
        return cls(inverse=factor.T @ factor, gram=products[basis], orthonormaliser=factor[basis])


class _Backfitting:
    """Holds the training paths, the (step, term, function) coefficients and the residual on each path."""

    def __init__(self, design: Design, terms: tuple[Expr, ...], stream: Stream, paths: int) -> None:
        chain, dynamics = design.chain, design.chain.dynamics
        standardisation = design.standardisation.copy()
        for block in blocks(chain.steps):
            standardisation[block] = standardisation[block.stop - 1]
        self.design = replace(design, standardisation=standardisation)
        # The last two serve the projection alone: r is in the money of time 0 and includes what has accrued.
        regressors = (*(dynamics.discount * f for f in design.functions), ONE, dynamics.accrued)
        self.regressors = replace(self.design, functions=regressors)
        self.terms = NamedKernel(chain, terms, uses_noise=True)
        floats_per_step = (design.size + len(terms)) // _FEWEST_BLOCKS + 1
        self.training = list(training_tiles(chain, stream, paths, floats_per_step))
        self.residuals = [chain.value(tile.path[-1]) for tile in self.training]
        self.coefficients = np.zeros((chain.steps, len(terms), design.size))
        self.factorisations: dict[int, _Factorisation] = {}

    def variance(self) -> float:
        return float(np.concatenate(self.residuals, axis=1).var())

    def correct(self, block: slice) -> None:
        """Takes the three steps of the module's docstring on one block."""
        _, term_count, basis_size = self.coefficients.shape
        regressors = [self.regressors.features(tile.path[block], block) for tile in self.training]
        terms = [self.terms(noise=[y[block] for y in tile.noise], at=block) for tile in self.training]
        if block.start not in self.factorisations:
            self.factorisations[block.start] = _Factorisation.of(regressors, basis_size)
        factors = self.factorisations[block.start]
        tiles = list(zip(self.residuals, regressors, terms, strict=True))

        projection = np.sum([_inner_products(r, psi) for r, psi, _ in tiles], axis=0) @ factors.inverse
        estimate, variance = np.zeros((2, term_count, basis_size))
        for r, psi, phi in tiles:
            orthonormal = product(factors.orthonormaliser, psi[:, :basis_size])
            squares = orthonormal**2
            # All the terms are corrected at once, which would overshoot on a path of high leverage.
            leverage = squares.sum(axis=1, keepdims=True)
            targets = (r - product(projection, psi)) / (1 + term_count * leverage) * phi
            estimate += _inner_products(targets, orthonormal)
            variance += _inner_products(targets**2, squares)
            charge(8 * (phi.size + psi.size))  # NumPy's passes over these arrays
        correction = _garrote(estimate, variance) @ factors.orthonormaliser

        self.coefficients[block] += correction
        for r, psi, phi in tiles:
            r -= np.einsum("jkw,jkw->w", product(correction, psi[:, :basis_size]), phi)
            charge(4 * phi.size)

    def efficient_terms(self) -> list[int]:
        """Ranks the terms by the variance they explain, and keeps as many as minimise variance × cost."""
        design, paths = self.design, sum(residual.size for residual in self.residuals)
        explained = np.zeros(self.terms.outputs)
        for start, factors in self.factorisations.items():
            coefficients = self.coefficients[start]
            explained += (coefficients @ factors.gram * coefficients).sum(axis=1) / paths
        order = np.argsort(-explained, kind="stable")
        counts = np.arange(1, len(order) + 1)
        variances = self.variance() + explained.sum() - np.cumsum(explained[order])
        costs = design.cost + design.chain.cost_per_step + (design.size + _TERM_OVERHEAD) * counts
        return sorted(order[: counts[np.argmin(variances * costs)]].tolist())


def _garrote(estimate: Array, variance: Array) -> Array:
    """Shrinks each b with standard error s to b·max(1 − (2s/b)², 0), which is the non-negative garrote."""
    threshold = _SIGNIFICANT_ERRORS**2 * variance
    significant = estimate**2 > threshold
    return np.divide(estimate**2 - threshold, estimate, out=np.zeros_like(estimate), where=significant)


def _inner_products(targets: Array, features: Array) -> Array:
    """Returns the (target, function) sums of targets × features over a block's steps and a tile's paths."""
    total: Array = product(targets, features.swapaxes(-1, -2)).sum(axis=0)
    return total
