"""Where a value jumps, a correction comes from the few pairs of paths that straddle the jump.

If k of N pairs straddle a jump of size J, the correction is known to about J√(k + 3)/N, and not to the J√k/N
that the sample shows. With k = 0 the sample would show no error at all, although a share of 3/N would give
that outcome once in 20 times.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from vrcli.adaptation.hierarchy import CORRECTION, FINE
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.power_sums import Pairs
from vrcli.simulation.sample_mean import SampleMean
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally

_UNSEEN_PAIRS = 3


class CorrectionTally(Tally):
    """This is the sample of a correction. `has_jump` marks the expectations whose values jump."""

    def __init__(
        self, sampler: Sampler, sampling: Sampling, stream: Stream, pairs: Pairs, has_jump: NDArray[np.bool_]
    ) -> None:
        super().__init__(sampler, sampling, stream, pairs)
        self.has_jump = has_jump

    def _empty(self, sampler: Sampler) -> Tally:
        return CorrectionTally(sampler, self.sampling, self.stream, self.pairs, self.has_jump)

    def _read(self, quantity: str | None, weights: Array | None) -> SampleMean:
        mean = super()._read(quantity, weights)
        if quantity != CORRECTION or not self.has_jump.any():
            return mean
        # The fourth moment over the second is J² for a value that is rarely J, and J²/4 at the least.
        values = super()._read(FINE, None)
        squared_jumps = np.nan_to_num(values.kurtosis * values.sample_variance, posinf=0.0)
        # A weighted ensemble is one sample, but its spread is that of many paths that each jump.
        squared_jumps /= self.sampling.independent.paths_per_sample
        return replace(mean, unseen_squares=np.where(self.has_jump, _UNSEEN_PAIRS * squared_jumps, 0.0))
