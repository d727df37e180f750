"""Matrix products go through BLAS, and are counted in the same unit as kernels."""

import numpy as np

from vrcli.kernels.tiles import Array
from vrcli.meter import charge

PRODUCT_SPEEDUP = 1.5
"""A matrix product does about this many multiply-adds in the time of one counted kernel operation."""


def product(matrix: Array, tile: Array, out: Array | None = None) -> Array:
    """Returns matrix @ tile."""
    result: Array = np.matmul(matrix, tile, out=out)
    charge(result.size * matrix.shape[-1] / PRODUCT_SPEEDUP)
    return result
