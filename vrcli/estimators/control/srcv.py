import numpy as np

from vrcli.estimators.control.base import ControlVariate
from vrcli.estimators.control.fitted import training_tiles
from vrcli.estimators.control.lookup import controlled
from vrcli.estimators.control.values import Values
from vrcli.estimators.registry import register
from vrcli.kernels import Array, padded
from vrcli.kernels.streams import Stream
from vrcli.regression.design import Design
from vrcli.regression.least_squares import gram, solve
from vrcli.regression.noise_terms import count_terms, outcomes
from vrcli.regression.piecewise import PATHS_PER_FUNCTION
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import product
from vrcli.symbolic.functions import ONE, Expr

_TILE_FLOATS = 1 << 17
_ENUMERATED_STRATA = 4096
_STRATA_PER_TERM = 16


@register("srcv")
class StratifiedRcv(ControlVariate):
    """Stratified regression control variate (after Belomestny, Häfner and Urusov, arXiv:1612.05255).

    Backwards from q_J = f: for each value y of a step's noise, h_y(x) ≈ q_j(Φ(x, y)) is fitted on that
    stratum's share of the training states. Then q_{j−1} = Σ p(y) h_y and a_jk = Σ p(y) φ_k(y) h_y. The
    targets carry no noise, so the fit is much closer than `rcv`'s, at the same cost for a testing path.
    """

    enumerates = True
    piecewise = True
    instead = "tsrcv"

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        terms = self.count_terms(dynamics) + 1.0
        fits = functions * (3 * functions + 2 * steps * terms)
        return fits + 2 * steps * paths * len(dynamics.state) + 2 * terms * self._count_strata(dynamics)

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        chain, values, terms = design.chain, Values(design), self.terms(design.chain.dynamics)
        strata, weights = self._strata(chain, terms, stream.child("strata"))
        tiles = training_tiles(chain, stream, paths, len(chain.origin))
        states = np.concatenate([path[:-1] for _, path in tiles], axis=-1)
        coefficients = np.empty((chain.steps, len(terms), design.cubes * design.size))
        for j in reversed(range(chain.steps)):
            combined = _over_strata(values, states[j], j, strata, weights)
            values.coefficients[j], coefficients[j] = combined[:1], combined[1:]
        return controlled(design, terms, coefficients, self.clip)

    def _count_strata(self, dynamics: Dynamics) -> int:
        enough = max(_ENUMERATED_STRATA, _STRATA_PER_TERM * self.count_terms(dynamics))
        return min(count_terms(dynamics.noise, 2) + 1, enough)

    def _strata(self, chain: Chain, terms: tuple[Expr, ...], stream: Stream) -> tuple[Array, Array]:
        """Values y of the noise, one to a row, and the weights that take the h_y to q and to each a_k.

        Where the values are too many to visit, a sample stands in, with least squares in place of the sums.
        """
        dynamics, count = chain.dynamics, self._count_strata(chain.dynamics)
        symbols = [y for group in dynamics.noise_symbols for y in group]
        kernel = chain.kernel([ONE, *terms], symbols)
        if count > count_terms(dynamics.noise, 2):
            strata, probabilities = outcomes(dynamics.noise)
            return strata, kernel(strata.T, chain.parameters, chain.table[0]) * probabilities
        drawn = np.vstack([tile[0] for tile in chain.draw(stream, 0, count, steps=1)])
        polynomials = kernel(drawn, chain.parameters, chain.table[0])
        return drawn.T, solve(gram(polynomials), polynomials.T).T


def _over_strata(values: Values, states: Array, j: int, strata: Array, weights: Array) -> Array:
    """Σ_y weights[:, y] h_y. The strata take equal runs of the states, in turn.

    The noise is independent of the state, so a run that would be too thin simply goes on into the next.
    """
    design, paths = values.design, states.shape[-1]
    share = min(padded(max(-(-paths // len(strata)), 2 * PATHS_PER_FUNCTION * design.size)), paths)
    width = min(share, padded(_TILE_FLOATS // design.size))
    together = max(_TILE_FLOATS // (design.size * max(width, design.cubes * design.size)), 1)
    combined = np.zeros((len(weights), design.cubes * design.size))
    for first in range(0, len(strata), together):
        batch, regression = np.arange(first, min(first + together, len(strata))), design.regression(j)
        for start in range(0, share, width):
            chosen = (batch[:, None] * share + np.arange(start, min(start + width, share))) % paths
            here = states.take(chosen, axis=1).swapaxes(0, 1)
            targets = values.target(here, values.successors(here, j, strata[batch]), j)
            regression.add(here, require_finite(targets))
        combined += product(weights[:, batch], regression.solve()[:, 0])
    return combined
