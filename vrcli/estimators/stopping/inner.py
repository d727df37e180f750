"""What the samplers with inner simulation share: their randomness, and the choice of how many paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vrcli.estimators.run import Run
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally

FEWEST_INNER = 16
MOST_INNER = 1 << 16


def nesting_layout(grid: ExerciseGrid) -> Layout:
    """The outer paths' noise, and one more variable from which `split` names the inner paths' stream."""
    layout = grid.chain.layout
    return Layout((*layout.groups, ("gaussian", 1)), layout.durations)


def split(noise: Sequence[Array]) -> tuple[Sequence[Array], Stream]:
    """The outer noise, and a stream that is this tile's alone: inner noise is drawn as it is needed."""
    *outer, tag = noise
    return outer, Stream("inner").child(tag[0, 0, :4].tobytes().hex(), tag.shape[-1])


@dataclass(frozen=True)
class InnerPilot:
    """Inner noise is estimated to raise the first quantity of `tally` by `lift`."""

    inner: int
    lift: float
    tally: Tally


def enough_inner(
    run: Run, sampler: Callable[[int], Sampler], outer: int, tolerance: Callable[[Tally], float], order: float
) -> InnerPilot:
    """Inner paths that lift the first quantity by at most the `tolerance` of their pilot.

    The sampler's last quantity is how much higher half as many give. The lift falls as their power `order`.
    """
    inner, fall = FEWEST_INNER, 2**order - 1
    while True:
        tally = Tally(sampler(inner), Sampling(), run.stream.child("inner paths", inner))
        tally.extend(outer // 2, run.workers)
        while tally.stderr[-1] > max(tally.mean[-1], (allowed := tolerance(tally)) * fall) / 2:
            run.report(tally.paths * tally.cost_per_path)
            tally.extend(2 * tally.paths, run.workers)
        lift = max(float(tally.mean[-1] + tally.stderr[-1]) / fall, 0.0)
        if lift <= allowed or inner >= MOST_INNER:
            if lift > allowed:
                run.warn(f"{inner:,} inner paths still lift the upper bound by about {lift:.2g}")
            return InnerPilot(inner, lift, tally)
        # Growing as if the lift fell as 1/inner, its fastest rate, does not overshoot.
        inner = min(2 * math.ceil(inner * min(max(lift / allowed, 2), 4) / 2), MOST_INNER)
        run.report(4 * tally.paths * tally.cost_per_path)
