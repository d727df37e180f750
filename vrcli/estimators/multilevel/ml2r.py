import numpy as np

from vrcli.estimators.extrapolation import extrapolation_weights
from vrcli.estimators.multilevel.levels import Levels
from vrcli.estimators.multilevel.mlmc import Multilevel
from vrcli.estimators.registry import register
from vrcli.kernels import Array


def level_weights(count: int, refinement: int, weak_order: float) -> Array:
    """W_j = Σ_{i ≥ j} w_i, for the extrapolation weights w of the levels' grids."""
    weights = extrapolation_weights([refinement**level for level in range(count)], min(weak_order, 2))
    return np.cumsum(weights[::-1])[::-1]


@register("ml2r")
class MultilevelRichardsonRomberg(Multilevel):
    """Multilevel Richardson–Romberg (Lemaire and Pagès, 2017).

    The levels of `mlmc`, each correction weighted so that R levels cancel R − 1 terms of the bias. The depth
    grows as √log(1/ε), not log(1/ε), which pays most where the corrections' variance falls slowly.
    """

    def weights(self, levels: Levels) -> Array:
        return level_weights(len(levels), self.refinement, levels.dynamics.weak_order)

    def bias(self, levels: Levels) -> float:
        """What the finest level changed in the extrapolated value, beyond its own noise.

        That is the bias of the estimator with one level fewer, so it errs on the safe side.
        """
        shallower = level_weights(len(levels) - 1, self.refinement, levels.dynamics.weak_order)
        change = self.weights(levels) - np.append(shallower, 0)
        noise = np.linalg.norm(change * levels.column("stderr"))
        return float(max(abs(change @ levels.column("mean")) - noise, 0))
