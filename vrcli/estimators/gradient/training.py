"""The two-run procedure (section 3.5): regressions at every node without ever storing a whole path.

The first run takes a tile of paths to T and keeps only the state between stretches of steps. The second draws
each stretch's noise again, the last stretch first, and adds its states and targets to the normal equations.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vrcli.estimators.gradient.schedule import Schedule, ScheduledDesign
from vrcli.estimators.gradient.stretches import LazyLayout, stretch, stretches
from vrcli.estimators.gradient.targets import WORTH, Targets
from vrcli.kernels import Array, empty, padded
from vrcli.kernels.streams import Stream
from vrcli.regression.least_squares import NormalEquations
from vrcli.regression.standardisation import standardisation_from
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.moments import Moments
from vrcli.simulation.sampler import tiles

_WIDTH = 512
_STRETCH_FLOATS = 1 << 19
_PLACEMENT_FLOATS = 1 << 17


@dataclass(frozen=True, eq=False)
class Fit:
    """(fit, target, function) coefficients, with the lowest worth of a training path and their spread."""

    coefficients: Array
    lowest: float
    spread: float


def placement(schedule: Schedule, stream: Stream) -> Array:
    """`Design.standardisation` at the nodes."""
    chain, dimension = schedule.training, len(schedule.chain.problem.model.markov_state)
    width = padded(min(max(_PLACEMENT_FLOATS // (len(schedule.nodes) * dimension), 256), 2 * _WIDTH))
    noise, state, rows = _noise(chain, stream, 0, width), None, []
    for steps in _stretches(chain, 0):
        path = chain.record(stretch(noise, steps), state, steps.start)
        if len(sample := path[schedule.nodes_in(steps)[1], :dimension]):
            rows.append(standardisation_from(sample))
        state = path[-1]
    return np.concatenate(rows)


def train(design: ScheduledDesign, targets: Targets, stream: Stream, paths: int) -> Fit:
    schedule, chain = design.schedule, design.schedule.training
    outputs = chain.kernel(targets.outputs, chain.dynamics.state, [WORTH], targets.adjoint or [WORTH])
    spans = _stretches(chain, len(targets.adjoint) + design.size / schedule.nodes.step)
    equations: defaultdict[int, NormalEquations] = defaultdict(NormalEquations)
    worths, lowest = Moments(0, np.zeros(1), np.zeros(1)), np.inf
    for first, width, wanted in tiles(range(paths), _WIDTH):
        for steps, path, worth, adjoint in _replay(
            chain, targets, spans, _noise(chain, stream, first, width)
        ):
            if steps.stop == chain.steps:
                require_finite(worth[0, wanted])
                worths += Moments.of(worth[:, wanted])
                lowest = min(lowest, worth[0, wanted].min())
            nodes, on_path = schedule.nodes_in(steps, schedule.first_fit)
            if len(states := path[on_path]):
                features = design.features(states, nodes)
                if steps.start + on_path.stop > chain.steps:  # a basis may divide by the time left
                    np.nan_to_num(features[-1], copy=False, posinf=0, neginf=0)
                carried = worth if adjoint is None else adjoint[on_path]
                values = outputs(states, worth, carried, chain.parameters, design.chain.table[nodes])
                equations[nodes.start].add(features[..., wanted], values[..., wanted])
            if nodes.start == schedule.first_fit and len(states):
                break
    coefficients = np.concatenate([equations.pop(node).solve() for node in sorted(equations)])
    return Fit(coefficients, float(lowest), float(np.sqrt(worths.variance[0])))


def _replay(
    chain: Chain, targets: Targets, spans: Sequence[slice], noise: Sequence[Array]
) -> Iterator[tuple[slice, Array, Array, Array | None]]:
    """From the last stretch back: its steps, its states, the whole path's worth, and its adjoints if any."""
    dynamics, width = chain.dynamics, noise[0].shape[-1]
    starts = empty(len(spans), len(dynamics.state), width)
    starts[0] = chain.origin[:, None]
    for k, steps in enumerate(spans[:-1]):
        starts[k + 1] = starts[k]
        chain.advance(starts[k + 1], stretch(noise, steps), steps.start)
    adjoint = None
    for steps, state in zip(reversed(spans), starts[::-1], strict=True):
        drawn = stretch(noise, steps)
        path = chain.record(drawn, state, steps.start)
        if steps.stop == chain.steps:
            worth = chain.value(path[-1])
        if targets.adjoint:
            later, adjoint = adjoint, empty(len(path), len(targets.adjoint), width)
            if later is None:
                final = chain.kernel(targets.final, dynamics.state)
                final(path[-1], chain.parameters, chain.table[-1], out=adjoint[-1])
            else:
                adjoint[-1] = later[0]
            back = chain.kernel(
                targets.earlier, targets.adjoint, [WORTH], dynamics.state, *dynamics.noise_symbols
            )
            backwards = (tile[::-1] for tile in (path[:-1], *drawn))
            table = chain.table[steps][::-1]
            back(adjoint[:0:-1], worth, *backwards, chain.parameters, table, out=adjoint[-2::-1])
        yield steps, path, worth, adjoint


def _noise(chain: Chain, stream: Stream, first: int, width: int) -> list[Array]:
    return LazyLayout(chain.layout.groups, chain.layout.durations).draw(stream, first, width)


def _stretches(chain: Chain, further_rows: float) -> list[slice]:
    rows = chain.layout.size / chain.steps + len(chain.dynamics.state) + further_rows
    return list(stretches(0, chain.steps, max(int(_STRETCH_FLOATS / (_WIDTH * rows)), 8)))
