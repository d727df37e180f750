"""Extrapolation combines grids with weights that cancel the leading terms of a discretisation error."""

from collections.abc import Sequence

import numpy as np

from vrcli.kernels import Array


def error_exponents(weak_order: float, count: int) -> list[float]:
    """Returns the first powers of the step in the error: ½, 1, 3/2… or 1, 2, 3… or 2, 3, 4…"""
    return [weak_order + k * min(weak_order, 1.0) for k in range(count)]


def extrapolation_weights(steps: Sequence[int], weak_order: float) -> Array:
    """Returns α with Σ α_r = 1 and Σ α_r n_r^−p = 0 for the first len(steps) − 1 exponents p.

    The conditions say that α_r n_r^−weak_order annihilates low powers of x_r = n_r^−spacing, as the weights
    of a divided difference do. For order 1 and n_r = r this is Pagès's (−1)^(R−r) r^R / (r! (R−r)!).
    """
    n = np.array(steps, float) / max(steps)
    x = n ** -min(weak_order, 1.0)
    weights = n**weak_order / (x[:, None] - x + np.eye(len(n))).prod(axis=1)
    normalised: Array = weights / weights.sum()
    return normalised


def level_weights(levels: int, depth: int, refinement: int, weak_order: float) -> Array:
    """Returns the weights of a value and its corrections that extrapolate over the finest `depth` + 1 grids.

    Correction j weighs Σ_{i ≥ j} α_i (Lemaire and Pagès), which is 1 for all but the last `depth`.
    """
    weights = extrapolation_weights([refinement**k for k in range(depth + 1)], min(weak_order, 2))
    tail_sums = np.cumsum(weights[::-1])[::-1]
    return np.concatenate([np.ones(levels - depth), tail_sums[1:]])
