"""A transition is the Gaussian law of a step of du = (A u + b) dt + C dW, held as [Φ − I | c | M | P].

Over the step, u moves to Φu + c + ξ, where ξ has covariance P, and covariance M with the increment of W. They
solve Φ′ = AΦ, c′ = Ac + b, M′ = AM + C and P′ = AP + PAᵀ + CCᵀ. Holding Φ − I rather than Φ keeps the digits
of a short step. The coefficients come as the matrix [A | b | C], and leading axes run over steps.
"""

import math

import numpy as np

from vrcli.kernels import Array

# An eigenvalue of a correlation matrix counts as zero below this much for each state: about 50 roundings.
_NEGLIGIBLE_EIGENVALUE = 1e-14


def by_exponential(coefficients: Array, lengths: Array) -> Array:
    """Returns the transitions over steps of these lengths for constant coefficients, to rounding.

    Van Loan (1978), Computing integrals involving the matrix exponential, gives G = ∫ exp(As) ds and P as
    blocks of two exponentials, and [Φ − I | c | M] = G [A | b | C]. The one for P holds exp(−Ah), which
    overflows on a stiff step, so the step is halved until ‖A‖h ≤ 1 and the result is doubled back.
    """
    from scipy.linalg import expm  # Late, because most problems never need it and it is slow to import.

    size = len(coefficients)
    rates, loadings = coefficients[:, :size], coefficients[:, size + 1 :]
    norm = max(abs(rates).sum(axis=0).max(), abs(rates).sum(axis=1).max())
    halvings = max(math.ceil(math.log2(norm) + math.log2(lengths.max())), 0) if norm else 0
    h = np.ldexp(lengths, -halvings)[:, None, None]

    def corner(left: Array, forcing: Array, right: Array) -> Array:
        """Returns the upper right block of exp([[left, forcing], [0, right]]·h)."""
        blocks = np.block([[left, np.zeros_like(left)], [np.zeros_like(left), right]]) * h
        # The block is linear in the forcing, which is scaled to 1 so that its units cannot cost accuracy.
        scale = abs(forcing).max() or 1.0
        blocks[:, :size, size:] = forcing / scale
        return np.asarray(expm(blocks)[:, :size, size:] * (scale * h))

    drift = corner(rates, np.eye(size), np.zeros_like(rates)) @ coefficients
    covariance = (np.eye(size) + drift[..., :size]) @ corner(-rates, loadings @ loadings.T, rates.T)
    moves = np.concatenate([drift, (covariance + covariance.mT) / 2], axis=-1)
    for _ in range(halvings):
        moves = composed(earlier=moves, later=moves)
    return moves


def by_runge_kutta(coefficients: Array, lengths: Array) -> Array:
    """Returns the transitions over short steps by the classical Runge–Kutta method, of order 4.

    The first axis of `coefficients` runs over the start, the middle and the end of each step.
    """
    size, h = coefficients.shape[-2], lengths[:, None, None]
    loadings = coefficients[..., size + 1 :]
    forcing = np.concatenate([coefficients, loadings @ loadings.mT], axis=-1)
    start, middle, end = range(3)

    def slope(node: int, moves: Array) -> Array:
        change: Array = coefficients[node, ..., :size] @ moves
        change[..., -size:] += change[..., -size:].mT.copy()
        change += forcing[node]
        return change

    first = forcing[start]
    second = slope(middle, h / 2 * first)
    third = slope(middle, h / 2 * second)
    moves: Array = h / 6 * (first + 2 * (second + third) + slope(end, h * third))
    return moves


def composed(earlier: Array, later: Array) -> Array:
    """Returns the transition over two steps in a row: Φ₂Φ₁, Φ₂c₁ + c₂, Φ₂M₁ + M₂ and Φ₂P₁Φ₂ᵀ + P₂."""
    size = earlier.shape[-2]
    moves = earlier + later[..., :size] @ earlier
    moves[..., -size:] += moves[..., -size:] @ later[..., :size].mT
    return moves + later


def composed_by_step(moves: Array, steps: np.ndarray) -> tuple[Array, np.ndarray]:
    """Returns the composition of the transitions in each step, and those steps. `steps` is sorted."""
    while True:
        leading = (np.arange(len(steps)) - np.searchsorted(steps, steps)) % 2 == 0
        if leading.all():
            return moves, steps
        seconds = np.flatnonzero(~leading)
        moves[seconds - 1] = composed(earlier=moves[seconds - 1], later=moves[seconds])
        moves, steps = moves[leading], steps[leading]


def noise_factor(covariance: Array, with_increments: Array) -> Array:
    """Returns F such that ξ = F y, for the fewest standard Gaussians y, but at least one for each motion.

    The first of them are the nearest to the Brownian increments (the orthogonal Procrustes rotation), which
    keeps coupled grids close and lets Sobol points drive what matters.
    """
    size, motions = with_increments.shape[-2:]
    spread = np.sqrt(np.maximum(covariance.diagonal(axis1=-2, axis2=-1), 0))[..., None]
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(covariance * scale * scale.mT)
    kept = values > _NEGLIGIBLE_EIGENVALUE * size
    roots = np.sqrt(np.where(kept, values, 1))[..., None, :]
    spare = [(0, 0), (0, 0), (0, max(motions - size, 0))]
    factor = np.pad(spread * vectors * roots * kept[..., None, :], spare)
    whitened = np.pad((scale * with_increments).mT @ (vectors / roots * kept[..., None, :]), spare)
    left, _, right = np.linalg.svd(whitened)
    residual = _in_standard_position(factor @ right[:, motions:].mT, scale)
    return np.concatenate([factor @ (left @ right[:, :motions]).mT, residual], axis=-1)


def _in_standard_position(factor: Array, scale: Array) -> Array:
    """Returns the rotation of a factor that is nearest to a fixed matrix in general position.

    The signs and the order of singular vectors are arbitrary. This one depends on the covariance alone, and
    smoothly, so that the same noise gives nearby paths at nearby parameters.
    """
    if not factor.shape[-1]:
        return factor
    fixed = np.random.default_rng(0).standard_normal(factor.shape[-2:])
    left, _, right = np.linalg.svd((scale * factor).mT @ fixed)
    rotated: Array = factor @ left @ right
    return rotated
