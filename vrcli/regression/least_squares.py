"""Least squares from Gram matrices, accumulated tile by tile. Singular ones are the normal case."""

import numpy as np

from vrcli.errors import RunError
from vrcli.kernels import Array
from vrcli.kernels.inner_products import inner_products
from vrcli.meter import charge
from vrcli.simulation.sampling import PRODUCT_SPEEDUP

_NULL = 1e-12


class NormalEquations:
    """Features are (…, function, path) and targets (…, target, path); each leading index is its own fit."""

    def __init__(self) -> None:
        self.gram: Array = np.zeros(())
        self.moments: Array = np.zeros(())

    def add(self, features: Array, targets: Array) -> None:
        with np.errstate(all="ignore"):
            self.gram = self.gram + gram(features)
            self.moments = self.moments + inner_products(targets, features)
        charge(features.size * targets.shape[-2] / PRODUCT_SPEEDUP)

    def solve(self) -> Array:
        """(…, target, function) coefficients."""
        return solve(self.gram, self.moments)


def gram(features: Array) -> Array:
    charge(features.size * features.shape[-2] / (2 * PRODUCT_SPEEDUP))
    return inner_products(features, features)


def solve(gram: Array, moments: Array, ridge: float = _NULL) -> Array:
    """moments·gram⁻¹. A ridge just above rounding disarms null directions, more cheaply than `whitening`."""
    scale, size = _unit_scale(gram)[..., None], gram.shape[-1]
    charge(gram.size * (size + 3 * moments.shape[-2] + 100))
    with np.errstate(all="ignore"):
        scaled = np.linalg.solve(gram * scale * scale.mT + ridge * np.eye(size), moments.mT * scale)
        return np.ascontiguousarray((scaled * scale).mT)


def whitening(gram: Array, null: float = _NULL) -> Array:
    """W such that the rows of W·features are orthonormal, or zero along null directions."""
    scale = _unit_scale(gram)
    values, vectors = np.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])
    charge(gram.size * (20 * gram.shape[-1] + 1000))
    kept = values > null * values[..., -1:]
    weights = np.where(kept, 1 / np.sqrt(np.where(kept, values, 1)), 0)
    whitener: Array = vectors.swapaxes(-1, -2) * weights[..., :, None] * scale[..., None, :]
    return whitener


def _unit_scale(gram: Array) -> Array:
    """What gives each function a norm of 1, or 0 if it has none."""
    if not np.isfinite(gram).all():
        raise RunError(
            "a basis function is not finite on the training paths. Check its domain, or use more steps."
        )
    norms = np.sqrt(gram.diagonal(axis1=-2, axis2=-1))
    scale: Array = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return scale
