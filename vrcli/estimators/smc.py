"""Standard Monte Carlo is the baseline that every other method is compared with."""

from vrcli.estimators.features import EVENTS, RANDOM_START, SEVERAL_OUTPUTS
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared, SingleGrid
from vrcli.estimators.smoothing_option import Smoothing
from vrcli.simulation.chain import Chain
from vrcli.smoothing import recorded


@register("smc")
class StandardMonteCarlo(SingleGrid):
    """Standard Monte Carlo: the mean of the value over independent paths.

    Unbiased for the discretised problem. With a scheme of weak order p, an RMSE of ε costs ε^−(2 + 1/p).
    """

    supports = SEVERAL_OUTPUTS | EVENTS | {RANDOM_START}

    smoothing: Smoothing = ()
    """The kinds of smoothing to apply."""

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        return Prepared(chain, recorded(chain.dynamics))
