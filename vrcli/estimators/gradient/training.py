"""The two-run procedure (section 3.5) fits a regression at every time without storing a whole path.

It is a backward sweep. As each segment of a tile of paths is simulated again, its states and targets are
added to the normal equations of the fits that lie in it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from vrcli.adjoint.recursions import PATH_VALUE
from vrcli.adjoint.segments import LazyLayout, noise_of, segments
from vrcli.adjoint.sweep import BackwardSweep, segment_length
from vrcli.estimators.gradient.schedule import Schedule, ScheduledDesign
from vrcli.estimators.gradient.targets import Targets
from vrcli.kernels import Array, padded
from vrcli.kernels.streams import Stream
from vrcli.regression.least_squares import NormalEquations
from vrcli.regression.standardisation import standardisation_from
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.simulation.sampler import tiles

# A tile of training paths is this wide, and a segment of it takes 4 MiB, like any other tile.
_WIDTH = 512
_SEGMENT_FLOATS = 1 << 19
# The sample that standardises the basis takes about 1 MiB. It needs only a rough centre and scale, for which
# a few hundred paths are enough.
_SAMPLE_FLOATS = 1 << 17
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 256, 1024


@dataclass(frozen=True, eq=False)
class Fit:
    """`coefficients` is (fit, target, function). The other fields describe the training paths' values."""

    coefficients: Array
    lowest_value: float
    standard_deviation: float


def standardise(schedule: Schedule, stream: Stream) -> Array:
    """Returns `Design.standardisation` at the times of the fits, from a small sample of paths."""
    chain, dimension = schedule.training, len(schedule.chain.problem.model.markov_state)
    affordable = _SAMPLE_FLOATS // (len(schedule.fit_steps) * dimension)
    width = padded(min(max(affordable, _SMALLEST_SAMPLE), _LARGEST_SAMPLE))
    noise, state, rows = _lazy_layout(chain).draw(stream, 0, width), None, []
    for steps in segments(0, chain.steps, _segment_steps(chain, recorded_rows=len(chain.origin))):
        path = chain.record(noise_of(noise, steps), state, steps.start)
        if len(sample := path[schedule.fits_in(steps).positions, :dimension]):
            rows.append(standardisation_from(sample))
        state = path[-1]
    return np.concatenate(rows)


def train(design: ScheduledDesign, targets: Targets, stream: Stream, paths: int) -> Fit:
    """Returns the least-squares fits of the targets on that many training paths."""
    schedule, chain, adjoints = design.schedule, design.schedule.training, targets.recursion.symbols
    sweep = BackwardSweep(chain, targets.recursion, records_adjoints=True)
    segment_steps = _segment_steps(
        chain, recorded_rows=sweep.floats_per_step + design.size / schedule.fit_steps.step
    )
    inputs = {"state": chain.dynamics.state, "path_value": (PATH_VALUE,), "adjoints": adjoints}
    evaluate_targets = NamedKernel(design.chain, targets.outputs, tiles=inputs)
    equations: defaultdict[int, NormalEquations] = defaultdict(NormalEquations)
    values = _ValueSummary()
    for first, width, wanted in tiles(range(paths), _WIDTH):
        for segment in sweep(_lazy_layout(chain).draw(stream, first, width), segment_steps):
            if segment.steps.stop == chain.steps:
                values.add(require_finite(segment.path_value[0, wanted]))
            fits = schedule.fits_in(segment.steps, schedule.first_fit)
            states = segment.states[fits.positions]
            if not len(states):
                continue
            features = design.features(states, fits.numbers)
            if schedule.fit_steps[fits.numbers][-1] == chain.steps:  # a basis may divide by the time left
                np.nan_to_num(features[-1], copy=False, posinf=0, neginf=0)
            responses = evaluate_targets(
                state=states,
                path_value=segment.path_value,
                adjoints=segment.adjoints[fits.positions],
                at=fits.numbers,
            )
            equations[fits.numbers.start].add(features[..., wanted], responses[..., wanted])
            if fits.numbers.start == schedule.first_fit:
                break
    coefficients = np.concatenate([equations.pop(number).solve() for number in sorted(equations)])
    return Fit(coefficients, lowest_value=values.lowest, standard_deviation=values.standard_deviation)


class _ValueSummary:
    """This sums deviations from the first value, so that the variance of a constant is exactly zero."""

    def __init__(self) -> None:
        self.count, self.lowest = 0, math.inf
        self.origin = self.sum = self.sum_of_squares = 0.0

    def add(self, values: Array) -> None:
        if not self.count:
            self.origin = float(values[0])
        deviations = values - self.origin
        self.count += len(values)
        self.lowest = min(self.lowest, float(values.min()))
        self.sum += float(deviations.sum())
        self.sum_of_squares += float(deviations @ deviations)

    @property
    def standard_deviation(self) -> float:
        squares = self.sum_of_squares - self.sum * self.sum / self.count
        return math.sqrt(max(squares, 0) / max(self.count - 1, 1))


def _lazy_layout(chain: Chain) -> LazyLayout:
    return LazyLayout(chain.layout.groups, chain.layout.durations)


def _segment_steps(chain: Chain, recorded_rows: float) -> int:
    """Returns the length of a segment that holds the noise and that many recorded rows for each step."""
    rows = chain.layout.size / chain.steps + recorded_rows
    return segment_length(_SEGMENT_FLOATS, width=_WIDTH, floats_per_step=rows)
