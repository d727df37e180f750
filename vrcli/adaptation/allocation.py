"""The terms of a sum of independent means get paths in proportion to √(variance/cost) (Giles, 2008)."""

import numpy as np

from vrcli.kernels import Array


def optimal_paths(variances: Array, costs: Array, stderr: float) -> Array:
    """Returns the N_l = √(V_l/C_l) Σ √(V_k C_k)/stderr² that minimise Σ N_l C_l where Σ V_l/N_l = stderr².

    The variances and the costs are per path. The least cost is (Σ √(V_k C_k)/stderr)².
    """
    relative = variances / stderr**2
    paths: Array = np.sqrt(relative / costs) * np.sqrt(relative * costs).sum()
    return paths
