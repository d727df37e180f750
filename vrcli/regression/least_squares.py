"""Every fit in the package is this regularised least squares, solved through the normal equations.

With features ψ and a target y on each path, G = Σ ψψᵀ and m = Σ yψ, the coefficients c minimise

    Σ (y − c·ψ)² + λ Σ_i G_ii c_i²,  so that  (G + λ diag G) c = m.

Scaling the ridge λ by the diagonal makes the fit independent of each function's units. G is often singular,
as when all paths start at one point, and the ridge then selects a small solution. The sums are accumulated
tile by tile, so memory does not grow with the paths. A fit on N paths and K functions costs NK²/2 + O(K³).
"""

import numpy as np

from vrcli.errors import RunError
from vrcli.kernels import Array
from vrcli.kernels.products import PRODUCT_SPEEDUP
from vrcli.meter import charge

ROUNDING_RIDGE = 1e-12
"""The default λ is a few thousand times the rounding error of G, so it acts on null directions alone."""

_LAPACK_OVERHEAD = 100
"""A factorisation is counted as its arithmetic and this many operations for each entry of the matrix."""


class NormalEquations:
    """The sums G and m. Features are (…, function, path), and each leading index is a separate fit."""

    def __init__(self) -> None:
        self.gram: Array = np.zeros(())
        self.moments: Array = np.zeros(())

    def add(self, features: Array, targets: Array) -> None:
        """Adds a tile of paths, whose targets are (…, target, path)."""
        with np.errstate(all="ignore"):
            self.gram = self.gram + gram(features)
            self.moments = self.moments + targets @ features.mT
        charge(features.size * targets.shape[-2] / PRODUCT_SPEEDUP)

    def add_augmented(self, features_then_target: Array) -> None:
        """Adds a tile whose last row is the one target. A single matrix product then gives both sums."""
        with np.errstate(all="ignore"):
            products = gram(features_then_target)
            self.gram = self.gram + products[..., :-1, :-1]
            self.moments = self.moments + products[..., -1:, :-1]

    def solve(self, *, ridge: float = ROUNDING_RIDGE) -> Array:
        """Returns the (…, target, function) coefficients."""
        return solve(self.gram, self.moments, ridge=ridge)


def gram(features: Array) -> Array:
    """Returns G = Σ ψψᵀ over the paths of a (…, function, path) tile."""
    charge(features.size * features.shape[-2] / (2 * PRODUCT_SPEEDUP))
    return features @ features.mT


def solve(gram: Array, moments: Array, *, ridge: float = ROUNDING_RIDGE) -> Array:
    """Returns the (…, target, function) solution of (G + λ diag G) c = m for each row m of `moments`."""
    matrix, scale = _equilibrated(gram, ridge)
    size, targets = gram.shape[-1], moments.shape[-2]
    charge(gram.size * (size + 3 * targets + _LAPACK_OVERHEAD))
    with np.errstate(all="ignore"):
        return np.ascontiguousarray((np.linalg.solve(matrix, moments.mT * scale) * scale).mT)


def orthonormaliser(gram: Array, *, ridge: float) -> Array:
    """Returns the lower triangular W with W (G + λ diag G) Wᵀ = I, so that c = m WᵀW solves the equations.

    The functions Wψ are the Gram–Schmidt orthonormalisation of the ψ in their own order, so the first k rows
    and columns of W serve the first k functions. A function that is zero on every path stays zero.
    """
    matrix, scale = _equilibrated(gram, ridge)
    charge(gram.size * (gram.shape[-1] + 2 * _LAPACK_OVERHEAD))
    result: Array = np.linalg.inv(np.linalg.cholesky(matrix)) * scale.mT
    return result


def _equilibrated(gram: Array, ridge: float) -> tuple[Array, Array]:
    """Returns SGS + λI and the diagonal of S as a column. S gives each nonzero function a norm of 1."""
    if not np.isfinite(gram).all():
        raise RunError(
            "a basis function is not finite on the training paths. Check its domain, or use more steps."
        )
    norms = np.sqrt(gram.diagonal(axis1=-2, axis2=-1))[..., None]
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    with np.errstate(all="ignore"):
        return gram * scale * scale.mT + ridge * np.eye(gram.shape[-1]), scale
