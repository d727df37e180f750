"""These samplers measure how a grid and its halving differ: along each path, and in the mean."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from vrcli.adaptation.hierarchy import CORRECTION, FINE
from vrcli.kernels import Array, empty
from vrcli.meter import charge
from vrcli.schemes.laws import Law, Outcome
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Layout, Sampler

DISTANCE, SIZE = "distance", "size"

# Two steps may have this many outcomes: three-point noise in three motions, or in two with their area.
_MOST_OUTCOMES = 1024
# Gauss and Hermite's rule with this many nodes errs by O(h⁴) in a step, where weak order 2 errs by O(h³). On
# a fine grid of this many steps or more, one more node moved the means of orders.py by 0.2% at most.
_NODES, _FEWEST_STEPS = 4, 32
# Gaussian grids can also be coupled, so they are enumerated only up to the outcomes of two motions.
_MOST_GAUSSIAN_OUTCOMES = _NODES**4


def with_states(dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with the SDE's states as further values."""
    return replace(dynamics, values=(*dynamics.values, *dynamics.model.states))


@dataclass(frozen=True, eq=False)
class WithDistance:
    """This takes a correction sampled `with_states`, and gives the Euclidean distance between their ends.

    SIZE is the norm of the fine path's end. Every quantity has a row for each expectation, so both repeat.
    """

    correction: Sampler
    expectations: int
    quantities: ClassVar[tuple[str, ...]] = (CORRECTION, FINE, DISTANCE, SIZE)

    @property
    def layout(self) -> Layout:
        return self.correction.layout

    @property
    def floats_per_path(self) -> int:
        return self.correction.floats_per_path + len(self.quantities) * self.expectations

    def __call__(self, noise: Sequence[Array]) -> Array:
        difference, fine = np.split(self.correction(noise), 2)
        rows, width = self.expectations, fine.shape[-1]
        values = empty(len(self.quantities), rows, width)
        values[0], values[1] = difference[:rows], fine[:rows]
        values[2], values[3] = (np.linalg.norm(tile[rows:], axis=0) for tile in (difference, fine))
        return values.reshape(-1, width)


@dataclass(frozen=True, eq=False)
class EnumeratedCorrection:
    """This has the mean of P_fine − P_coarse, without two grids having to share their noise.

    Let H_k be the value of a path that takes fine steps up to the k-th coarse time, and coarse ones after it.
    The correction is Σ_k E[H_(k+1) − H_k], as in Lindeberg's proof of the central limit theorem. Each term
    differs in one coarse step alone, and is summed over every outcome of that step's noise. For a smooth
    payoff what is left is the local weak error, so the sample's spread falls as fast as its mean.
    Gaussian noise is summed by quadrature in that one step. The cost grows as the square of the steps.
    """

    coarse: Chain
    fine: Chain
    quantities: ClassVar[tuple[str, ...]] = (CORRECTION,)

    @staticmethod
    def suits(dynamics: Dynamics, steps: int) -> bool:
        """Returns whether it can sample a fine grid of that many steps, and may beat a coupling."""
        model = dynamics.model
        outcomes = math.prod(len(_outcomes(law)) ** (2 * len(symbols)) for law, symbols in dynamics.noise)
        is_plain = model.has_smooth_payoff and not (model.has_jumps or model.can_stop)
        if any(law.is_gaussian for law, _ in dynamics.noise):
            is_accurate = model.has_smooth_coefficients and steps >= _FEWEST_STEPS
            is_cheaper = dynamics.scheme.weak_order == 2 and outcomes <= _MOST_GAUSSIAN_OUTCOMES
            is_plain = is_plain and is_accurate and is_cheaper
        return is_plain and 1 < outcomes <= _MOST_OUTCOMES

    @property
    def layout(self) -> Layout:
        return self.fine.layout

    @property
    def floats_per_path(self) -> int:
        return self.fine.floats_per_path * len(self._outcomes[1][0])

    @property
    def cost_per_path(self) -> float:
        """Roughly: each outcome of each step is followed to the end."""
        return len(self._outcomes[1][0]) * self.coarse.steps**2 / 2 * self.coarse.step_kernel.cost

    @cached_property
    def _outcomes(self) -> list[tuple[Array, Array]]:
        """For one step and for two, the outcomes' probabilities and their (step, variable, outcome) noise."""
        laws = [law for law, symbols in self.fine.dynamics.noise for _ in symbols]
        tables = []
        for steps in (1, 2):
            table = np.array(list(itertools.product(*map(_outcomes, laws * steps))))
            values, probabilities = table.T
            tables.append((probabilities.prod(axis=0), values.reshape(steps, len(laws), -1)))
        return tables

    def __call__(self, noise: Sequence[Array]) -> Array:
        width, by_step = noise[0].shape[-1], noise[: len(self.fine.dynamics.noise)]
        states = [self.fine.start(width, noise)]
        for k in range(self.coarse.steps - 1):
            halves = [tile[2 * k : 2 * k + 2] for tile in by_step]
            states.append(self.fine.take_steps(_repeated(states[-1], 1), halves, 2 * k))
        by_fine, by_coarse = (self._summed(chain, states, by_step) for chain in (self.fine, self.coarse))
        return np.subtract(by_fine, by_coarse, out=empty(*by_fine.shape))

    def _summed(self, chain: Chain, states: Sequence[Array], noise: Sequence[Array]) -> Array:
        """Returns Σ_k of the value when `chain` takes the k-th coarse step, averaged over its outcomes."""
        steps, width = chain.steps // self.coarse.steps, states[0].shape[-1]
        probabilities, outcomes = self._outcomes[steps - 1]
        wide = empty(*outcomes.shape[:2], len(probabilities) * width)
        wide[:] = np.repeat(outcomes, width, axis=-1)
        enumerated = np.split(wide, np.cumsum([tile.shape[1] for tile in noise[:-1]], dtype=int), axis=1)
        later = [_repeated(tile[::2], len(probabilities)) for tile in noise]
        total = np.zeros((len(chain.dynamics.values), width))
        for k, start in enumerate(states):
            state = chain.take_steps(_repeated(start, len(probabilities)), enumerated, steps * k)
            if k + 1 < len(states):
                self.coarse.take_steps(state, [tile[k + 1 :] for tile in later], k + 1)
            total += probabilities @ self.coarse.value(state).reshape(len(total), -1, width)
        return total


def _outcomes(law: Law) -> tuple[Outcome, ...]:
    if not law.is_gaussian:
        return law.outcomes
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return tuple(map(Outcome, nodes, weights / weights.sum()))


def _repeated(tile: Array, times: int) -> Array:
    """Returns that many copies of a tile side by side."""
    copies = empty(*tile.shape[:-1], times, tile.shape[-1])
    copies[:] = tile[..., None, :]
    charge(copies.size)
    return copies.reshape(*tile.shape[:-1], -1)
