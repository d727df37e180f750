"""Fitting a martingale control variate on its own residual."""

from dataclasses import dataclass, replace

import numpy as np

from vrcli.estimators.control.fitted import training_tiles
from vrcli.estimators.control.martingale import Controlled
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.regression.design import Design
from vrcli.regression.least_squares import gram, whitening
from vrcli.simulation.sampling import product
from vrcli.symbolic.functions import ONE, Expr

_SWEEPS = 4
_WORTH_ANOTHER_SWEEP = 0.7
_SPAN_OF_TIME_LEFT = 0.12
_FEWEST_SPANS = 16
_RIDGE = 1e-4
_SIGNIFICANT_ERRORS = 2


def spans(steps: int) -> list[slice]:
    """Runs of steps that share coefficients, last first. They are short near T, where those move fast."""
    found, stop = [], steps
    while stop:
        length = max(int(min(_SPAN_OF_TIME_LEFT * (steps - stop), steps / _FEWEST_SPANS)), 1)
        found.append(slice(max(stop - length, 0), stop))
        stop = found[-1].start
    return found


def floats_needed(steps: int, paths: int, state_and_noise: int, functions: int, terms: int) -> float:
    return paths * (steps * state_and_noise + (steps / _FEWEST_SPANS + 1) * (2 * functions + terms + 2))


def fit_refined(
    design: Design, terms: tuple[Expr, ...], stream: Stream, paths: int, clip: float | None = None
) -> Controlled:
    """Sweep backwards while the residual keeps falling, then keep the terms that pay for their cost."""
    fit = _Refinement(design, terms, stream, paths)
    for _ in range(_SWEEPS):
        before = fit.variance()
        for span in spans(design.chain.steps):
            fit.refine(span)
        if not fit.variance() < _WORTH_ANOTHER_SWEEP * before:
            break
    kept = fit.paying_terms()
    coefficients = np.ascontiguousarray(fit.coefficients[:, kept])
    return Controlled(fit.design, tuple(terms[k] for k in kept), coefficients, clip)


@dataclass(frozen=True)
class _Geometry:
    """Of one span: the inverse Gram matrix of all the features; the basis's Gram matrix and its whitener."""

    inverse: Array
    gram: Array
    whitener: Array

    @classmethod
    def of(cls, features: list[Array], size: int) -> "_Geometry":
        products = np.sum([gram(tile).sum(axis=0) for tile in features], axis=0)
        # The ridge keeps out directions that only a few paths tell apart, whose coefficients would be huge.
        ridged = products + _RIDGE * np.diag(products.diagonal())
        whole = whitening(ridged)
        # Gram–Schmidt in the basis's own order leaves most true coefficients near zero, as shrinking wants.
        own = ridged[:size, :size] + np.diag(products.diagonal()[:size] == 0)
        return cls(whole.T @ whole, products[:size, :size], np.linalg.inv(np.linalg.cholesky(own)))


class _Refinement:
    """Holds the training paths, and r = value − (the control variate so far) on each."""

    def __init__(self, design: Design, terms: tuple[Expr, ...], stream: Stream, paths: int) -> None:
        chain, dynamics, standardisation = design.chain, design.chain.dynamics, design.standardisation.copy()
        for span in spans(chain.steps):
            standardisation[span] = standardisation[span.stop - 1]
        self.design = replace(design, standardisation=standardisation)
        # The last two serve r's projection alone: r is not discounted, and includes what has accrued.
        weighted = (*(dynamics.discount * f for f in design.functions), ONE, dynamics.accrued)
        self.weighted = replace(self.design, functions=weighted)
        self.terms = chain.kernel(terms, *dynamics.noise_symbols)
        floats_per_step = (design.size + len(terms)) // _FEWEST_SPANS + 1
        self.training = list(training_tiles(chain, stream, paths, floats_per_step))
        self.residuals = [chain.value(path[-1]) for _, path in self.training]
        self.coefficients = np.zeros((chain.steps, len(terms), design.size))
        self.geometries: dict[int, _Geometry] = {}

    def variance(self) -> float:
        return float(np.concatenate(self.residuals, axis=1).var())

    def refine(self, span: slice) -> None:
        chain, (_, count, size) = self.design.chain, self.coefficients.shape
        shared = chain.parameters, chain.table[span]
        features = [self.weighted.features(path[span], span) for _, path in self.training]
        terms = [self.terms(*(tile[span] for tile in noise), *shared) for noise, _ in self.training]
        if span.start not in self.geometries:
            self.geometries[span.start] = _Geometry.of(features, size)
        geometry, tiles = self.geometries[span.start], list(zip(self.residuals, features, terms, strict=True))

        projection = np.sum([_summed(r, tile) for r, tile, _ in tiles], axis=0) @ geometry.inverse
        signal, noise = np.zeros((2, count, size))
        for r, tile, phi in tiles:
            orthonormal = product(geometry.whitener, tile[:, :size])
            squares = orthonormal**2
            # All the terms are fitted at once, which would overshoot on a path of high leverage.
            damping = 1 + count * squares.sum(axis=1, keepdims=True)
            targets = (r - product(projection, tile)) / damping * phi
            signal += _summed(targets, orthonormal)
            noise += _summed(targets**2, squares)
            charge(8 * (phi.size + tile.size))
        shrinkage = _SIGNIFICANT_ERRORS**2 * noise / np.maximum(signal**2, 1e-300)
        update = (signal * np.maximum(1 - shrinkage, 0)) @ geometry.whitener

        self.coefficients[span] += update
        for r, tile, phi in tiles:
            r -= np.einsum("jkw,jkw->w", product(update, tile[:, :size]), phi)
            charge(4 * phi.size)

    def paying_terms(self) -> list[int]:
        """Drop the least useful term for as long as that lowers variance × cost."""
        design, paths = self.design, sum(residual.size for residual in self.residuals)
        by_span = [(self.coefficients[j] @ g.gram) * self.coefficients[j] for j, g in self.geometries.items()]
        explained = np.sum(by_span, axis=(0, 2)) / paths
        order = np.argsort(-explained, kind="stable")
        variances = self.variance() + explained.sum() - np.cumsum(explained[order])
        costs = design.cost + design.chain.cost_per_step + (design.size + 4) * np.arange(1, len(order) + 1)
        return sorted(order[: int(np.argmin(variances * costs)) + 1].tolist())


def _summed(targets: Array, features: Array) -> Array:
    """Σ over steps and paths of targets × features."""
    total: Array = product(targets, features.swapaxes(-1, -2)).sum(axis=0)
    return total
