"""The samplers with inner simulation share their randomness, and the choice of how many inner paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vrcli.adaptation.growth import Term, extend, resolve
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.schemes.laws import RESIDUAL
from vrcli.simulation.sampler import Group, Layout, Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally

FEWEST_INNER, MOST_INNER = 16, 1 << 16
"""The inner paths start where each half still gives a usable mean, and end where one outer path takes a
block.
"""

# The bias is measured to this share of itself or of its tolerance, since only a factor of 2 in paths is at
# stake.
_PRECISION = 1 / 2
# One round multiplies the inner paths by at most this.
_LARGEST_GROWTH = 4


def nesting_layout(grid: ExerciseGrid) -> Layout:
    """Returns the layout of the outer paths' noise, with one more variable.

    From that variable, `split` names the inner paths' stream.
    """
    layout = grid.chain.layout
    return Layout((*layout.groups, Group(RESIDUAL, 1)), layout.durations)


def split(noise: Sequence[Array]) -> tuple[Sequence[Array], Stream]:
    """Returns the outer noise, and a stream for this tile alone, from which inner noise is drawn."""
    *outer, tag = noise
    return outer, Stream("inner").child(tag[0, 0, :4].tobytes().hex(), tag.shape[-1])


@dataclass(frozen=True)
class InnerPilot:
    """With `inner` inner paths, their noise is estimated to raise the upper bound by `bias`."""

    inner: int
    bias: float
    tally: Tally


def enough_inner(
    run: Run, sampler: Callable[[int], Sampler], outer: int, tolerance: Callable[[Tally], float], order: float
) -> InnerPilot:
    """Returns a number of inner paths whose bias is at most the `tolerance` of their pilot.

    The sampler's quantity `inner_bias` is how much higher half as many inner paths put the bound. If the bias
    falls as inner^−order, it is that quantity over 2^order − 1.
    """
    inner, fall = FEWEST_INNER, 2**order - 1
    while True:
        tally = extend(run, run.tally(sampler(inner), Sampling(), "inner paths", inner), outer // 2)

        def resolution(tally: Tally = tally) -> float:
            return _PRECISION * fall * tolerance(tally)

        resolve(run, Term(tally, "inner_bias"), _PRECISION, resolution)
        halving, allowed = tally["inner_bias"], tolerance(tally)
        bias = max(float(halving.mean[0] + halving.stderr[0]) / fall, 0.0)
        if bias <= allowed or inner >= MOST_INNER:
            if bias > allowed:
                run.warn(f"{inner:,} inner paths still raise the upper bound by about {bias:.2g}")
            return InnerPilot(inner, bias, tally)
        # Growing as if the bias fell as 1/inner, its fastest rate, does not overshoot.
        growth = min(max(bias / allowed, 2), _LARGEST_GROWTH)
        inner = min(2 * math.ceil(inner * growth / 2), MOST_INNER)
        run.report()
