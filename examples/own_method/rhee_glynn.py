"""A method in one file: vrmc run call.yaml --plugin rhee_glynn.py"""

import math

import numpy as np

from vrcli import RunError
from vrcli.estimators import Estimate, Estimator, Run, SchemeName

PILOT_PATHS = 4096
# vrmc takes no more steps. About one path in 10^9 would need them, and the bias that is left is this grid's.
MOST_STEPS = 2**20


class RheeGlynn(Estimator):
    """The unbiased single-term estimator of Rhee and Glynn (2015).

    A path draws a level N with P(N = l) = p_l, and gives (P_N − P_(N−1))/p_N, whose mean is the SDE's own.
    If the corrections' squares fall as 2^(−βl), then p_l ∝ 2^(−(1 + β)l/2) keeps both the variance and the
    mean cost finite. That needs β > 1, which Euler's scheme lacks.
    """

    scheme: SchemeName = "milstein"

    def left_to_choose(self, problem):
        return ["epsilon"]

    def run(self, run: Run) -> Estimate:
        pilot = run.phase("pilot").coupled_grids()
        coarse, fine = (mean_square(pilot.correction(level, PILOT_PATHS)) for level in (3, 7))
        if not 0 < fine < coarse / 2 ** (4 * 1.2):
            raise RunError("the corrections fall too slowly for a finite variance. Try milstein.")
        ratio = 2 ** -((1 + min(math.log2(coarse / fine) / 4, 2)) / 2)
        # The size comes from a sample of its own: stopping on a small variance would bring a bias.
        _, variance = single_terms(run.phase("size"), ratio, 16 * PILOT_PATHS)
        paths = max(math.ceil(1.1 * variance / run.epsilon**2), PILOT_PATHS)
        mean, variance = single_terms(run, ratio, paths)
        return Estimate(mean, math.sqrt(variance / paths), variance, bias=0.0, settings={"paths": paths})


def single_terms(run, ratio, paths):
    """Returns the mean and the variance of that many single terms, with p_l = (1 − ratio)·ratio^l."""
    grids, generator = run.coupled_grids(), run.stream.generator()
    sums, level, left = np.zeros(2), 0, paths
    while left:
        share = 1 - ratio if grids.steps(level + 1) <= MOST_STEPS else 1
        if count := generator.binomial(left, share):
            sample, p = grids.correction(level, count), share * ratio**level
            sums += count * sample.mean / p, count * mean_square(sample) / p**2
        level, left = level + 1, left - count
    mean, square = (sums / paths).tolist()
    return mean, square - mean**2


def mean_square(sample):
    return sample.variance + sample.mean**2
