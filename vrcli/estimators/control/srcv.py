"""This is the method `srcv`, which has a regression for each value of a step's noise."""

import math
from typing import NamedTuple

import numpy as np

from vrcli.estimators.control.base import ControlVariate
from vrcli.estimators.control.fitted import training_tiles
from vrcli.estimators.control.lookup import controlled, evaluate_terms
from vrcli.estimators.control.values import Values
from vrcli.estimators.registry import register
from vrcli.kernels import Array, padded
from vrcli.kernels.products import product
from vrcli.kernels.streams import Stream
from vrcli.regression.design import Design
from vrcli.regression.least_squares import gram, solve
from vrcli.regression.noise_terms import count_outcomes, outcomes
from vrcli.regression.piecewise import PATHS_PER_FUNCTION
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler
from vrcli.symbolic.functions import ONE, Expr

_TILE_FLOATS = 1 << 17
"""The features of the strata that are fitted together take about this many floats, to stay in cache."""
_MOST_ENUMERATED = 4096
"""Up to this many values of the noise are all visited. Beyond it, a sample stands in for them."""
_STRATA_PER_TERM = 16
"""A sample of strata has at least this many for each term that is regressed on it."""
_FEWEST_STATES_PER_FUNCTION = 2 * PATHS_PER_FUNCTION
"""A stratum gets at least this many training states for each basis function, if there are that many."""


class _Strata(NamedTuple):
    """Values y of the noise, one to a row, and the weights that take the h_y to q (row 0) and to each a_k."""

    values: Array
    weights: Array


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
        """Counts the normal equations, the coefficients, the stored states and the strata's weights."""
        terms = self.count_terms(dynamics) + 1.0
        fits = functions * (3 * functions + 2 * steps * terms)
        return fits + 2 * steps * paths * len(dynamics.state) + 2 * terms * self._count_strata(dynamics)

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        chain, values, terms = design.chain, Values(design), self.terms(design.chain.dynamics)
        strata = self._strata(chain, terms, stream.child("strata"))
        tiles = training_tiles(chain, stream, paths, floats_per_step=len(chain.origin))
        states = np.concatenate([tile.path[:-1] for tile in tiles], axis=-1)
        coefficients = np.empty((chain.steps, len(terms), design.cubes * design.size))
        for j in reversed(range(chain.steps)):
            combined = _weighted_fits(values, states[j], j, strata)
            values.coefficients[j], coefficients[j] = np.split(combined, [1])
        return controlled(design, terms, coefficients, self.clip)

    def _count_strata(self, dynamics: Dynamics) -> int:
        enough = max(_MOST_ENUMERATED, _STRATA_PER_TERM * self.count_terms(dynamics))
        return min(count_outcomes(dynamics.noise), enough)

    def _strata(self, chain: Chain, terms: tuple[Expr, ...], stream: Stream) -> _Strata:
        """Returns every value y of the noise, with the weights p(y) and p(y) φ_k(y).

        Where the values are too many, return a sample, with the weights of least squares on 1 and the φ_k.
        """
        noise, count = chain.dynamics.noise, self._count_strata(chain.dynamics)
        if count == count_outcomes(noise):
            values, probabilities = outcomes(noise)
            return _Strata(values, weights=evaluate_terms(chain, (ONE, *terms), values) * probabilities)
        values = np.concatenate(chain.draw(stream, 0, count, steps=1), axis=1).squeeze(axis=0).T
        polynomials = evaluate_terms(chain, (ONE, *terms), values)
        return _Strata(values, weights=solve(gram(polynomials), polynomials.T).T)


def _weighted_fits(values: Values, states: Array, j: int, strata: _Strata) -> Array:
    """Fits h_y in each stratum at time j, and returns the coefficients of Σ_y weights[:, y] h_y.

    The strata take equal runs of the states in turn. The noise is independent of the state, so where the runs
    would be too short they wrap around and share states.
    """
    design, paths, count = values.design, states.shape[-1], len(strata.values)
    wanted = max(math.ceil(paths / count), _FEWEST_STATES_PER_FUNCTION * design.size)
    per_stratum = min(padded(wanted), paths)
    width = min(per_stratum, padded(_TILE_FLOATS // design.size))
    floats_per_stratum = design.size * max(width, design.cubes * design.size)
    batch_size = max(_TILE_FLOATS // floats_per_stratum, 1)

    combined = np.zeros((len(strata.weights), design.cubes * design.size))
    for first in range(0, count, batch_size):
        batch, regression = np.arange(first, min(first + batch_size, count)), design.regression(j)
        for start in range(0, per_stratum, width):
            within_run = np.arange(start, min(start + width, per_stratum))
            chosen = states.take((batch[:, None] * per_stratum + within_run) % paths, axis=1).swapaxes(0, 1)
            successors = values.successors(chosen, j, strata.values[batch])
            targets = values.target(j, states=chosen, successors=successors)
            regression.add(chosen, targets=require_finite(targets))
        combined += product(strata.weights[:, batch], regression.solve().squeeze(axis=1))
    return combined
