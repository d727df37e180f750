"""This is the method `rcv`, which regresses each coefficient of the martingale directly."""

from vrcli.estimators.control.base import ControlVariate
from vrcli.estimators.control.fitted import training_tiles
from vrcli.estimators.control.lookup import controlled
from vrcli.estimators.control.martingale import STEPS, TOTAL
from vrcli.estimators.registry import register
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.regression.design import Design
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.simulation.sampler import Sampler
from vrcli.symbolic.functions import Expr


@register("rcv")
class RegressionControlVariate(ControlVariate):
    """Regression control variate (Belomestny, Häfner, Nagapetyan and Urusov, section 4).

    Fits a_jk(x) = E[f φ_k(noise_j) | X_{j−1} = x] for every term of the martingale representation: 2^m − 1
    on ±1 increments, 3^m 2^(m(m−1)/2) − 1 on three-point ones with areas, (hermite_degree + 1)^m − 1 on
    Gaussian ones. A training step costs terms × basis functions. At second order the complexity tends to
    ε^−1.75.
    """

    piecewise = True

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        chain, dynamics = design.chain, design.chain.dynamics
        terms = self.terms(dynamics)
        tiles = {"state": dynamics.state, "total": (TOTAL,)}
        targets = NamedKernel(chain, _targets(dynamics, terms), tiles=tiles, uses_noise=True)
        regression = design.regression(STEPS)
        for tile in training_tiles(chain, stream, paths, floats_per_step=design.size + len(terms)):
            states, values = tile.path[STEPS], chain.value(tile.path[-1])
            regression.add(states, targets=targets(state=states, total=values, noise=tile.noise, at=STEPS))
        return controlled(design, terms, regression.solve(), self.clip)


@derived
def _targets(dynamics: Dynamics, terms: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Returns f·φ_k for each term, where f is what the path has still to earn."""
    to_come = dynamics.to_come(TOTAL)
    return tuple(to_come * term for term in terms)
