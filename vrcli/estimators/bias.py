"""The bias left on the finest grid, judged from how each refinement moved the mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vrcli.estimators.extrapolation import level_weights

SLOWEST_ORDER = 0.5


@dataclass(frozen=True)
class Change:
    """How much one refinement of the grid moved the mean."""

    mean: float
    stderr: float

    @property
    def is_clear(self) -> bool:
        return abs(self.mean) > 3 * self.stderr

    def pooled(self, other: "Change") -> "Change":
        """With an independent measurement of the same change."""
        if not (both := math.hypot(self.stderr, other.stderr)):
            return self
        share = (self.stderr / both) ** 2
        return Change(self.mean + share * (other.mean - self.mean), self.stderr * (other.stderr / both))


UNMEASURED = Change(0.0, 1e140)


@dataclass(frozen=True)
class Decay:
    """The size of the last change, and the factor by which each further one is taken to be smaller."""

    last: float
    factor: float

    @property
    def bias(self) -> float:
        return self.last / (self.factor - 1)

    def refinements_until(self, target: float) -> float:
        return math.log(max(self.bias / target, 1e-9), self.factor)


def observed_order(changes: Sequence[Change], refinement: int, order: float, unseen: float) -> float:
    """The power of the step at which the last clear changes fall, between ½ and the theory's `order`.

    The theory has the benefit of one standard error.
    """
    clear = [k for k, change in enumerate(changes) if change.is_clear][-3:]
    if len(clear) < 2:
        return unseen
    first, last = clear[0], clear[-1]
    large, small = changes[first], changes[last]
    doubt = math.hypot(large.stderr / large.mean, small.stderr / small.mean)
    falls = [(math.log(abs(large.mean / small.mean)) + doubt) / (last - first)]
    # A later change that is lost in its noise still shows that the fall has been at least so fast.
    falls += [
        math.log(abs(large.mean) / bound) / (k - first)
        for k, change in enumerate(changes[last + 1 :], last + 1)
        if (bound := abs(change.mean) + 2 * change.stderr)
    ]
    return min(max(max(falls) / math.log(refinement), SLOWEST_ORDER), order)


def is_stalled(changes: Sequence[Change], refinement: int) -> bool:
    """Whether the last three changes are clear, and fall more slowly than `decay` is prepared to assume."""
    if len(changes) < 3 or not all(change.is_clear for change in changes[-3:]):
        return False
    first, _, last = changes[-3:]
    fall = (abs(first.mean) + first.stderr) / (abs(last.mean) - last.stderr)
    return fall < math.pow(refinement, SLOWEST_ORDER)


def tracked(changes: Sequence[Change], factor: float) -> Decay:
    """Follow the sizes down, weighing each measurement against the size that the one before predicts.

    A size never falls below half of its prediction, so a change that passes through zero fools nothing.
    """
    size = abs(changes[0].mean) + changes[0].stderr
    for change in changes[1:]:
        predicted, measured = size / factor, abs(change.mean)
        if measured >= predicted + 3 * change.stderr:
            size = measured
        else:
            trust = (predicted / math.hypot(predicted, change.stderr)) ** 2
            size = max(predicted + trust * (measured + change.stderr / 2 - predicted), predicted / 2)
    return Decay(size, factor)


def decay(changes: Sequence[Change], refinement: int, order: float, depth: int = 0) -> Decay:
    """Of the means, or of their extrapolations that cancel `depth` terms of the error.

    Extrapolation is credited with a higher order only if the means do converge as the theory says.
    """
    seen = observed_order(changes, refinement, order, unseen=(order + min(order, 1)) / 2)
    if not depth:
        return tracked(changes, refinement**seen)
    means, errors = np.array([(change.mean, change.stderr) for change in changes]).T
    weights = np.zeros((len(changes) + 1, len(changes)))
    for count in range(1, len(weights)):
        weights[count, :count] = level_weights(count + 1, min(depth, count), refinement, order)[1:]
    steps = np.diff(weights, axis=0)
    moves = [Change(float(step @ means), float(np.linalg.norm(step * errors))) for step in steps]
    gain = min(order, 1) * (seen > 0.8 * order)
    return tracked(moves, refinement ** observed_order(moves[1:], refinement, seen + gain, seen + gain / 2))
