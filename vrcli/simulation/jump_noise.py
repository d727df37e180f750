"""A path's n-th jump has variables of its own, which are the same on every time grid.

Those of the first few jumps are noise that is drawn once for the path, so Sobol points can drive them. All
others follow from the path's seed and the jump's number, so nothing bounds the jumps in a step.
"""

from dataclasses import dataclass

from vrcli.kernels import maths
from vrcli.kernels.streams import seeded, skipped
from vrcli.kernels.vectors import Vec, rarely, select

# The variables of the first jumps take at most this many coordinates, which come before the increments'.
_MOST_COORDINATES = 12
# Each of these jumps costs a path its variables, whether it happens or not.
_MOST_LEADING_JUMPS = 4
# The sequence of a seed has this many places for each jump, which is more than a kernel can use.
_PLACES = 1 << 20


def leading_variables(per_jump: int, jumps: int | None = None) -> int:
    """Returns how many Gaussian variables a path draws for that many first jumps, or for the usual few."""
    return per_jump * (jumps or min(_MOST_COORDINATES // per_jump, _MOST_LEADING_JUMPS))


@dataclass(frozen=True)
class JumpNoise:
    """This gives the variables of jumps inside a kernel.

    `leading` holds Gaussian variables, `per_jump` of them for each of the first jumps. They serve the places
    below `per_jump`. The 64 bits of `seed` give the rest, and `completed` counts the jumps so far.
    """

    leading: list[Vec]
    per_jump: int
    seed: Vec
    completed: Vec

    def variable(self, distribution: str, place: int, later: int = 0) -> Vec:
        """Returns the variable at that place of the next jump, or of the one that many `later`."""
        jump, start = self.completed + later, skipped(self.seed, self.completed, _PLACES)
        generated = seeded(distribution, start, start.like(later * _PLACES + place))
        gaussians = self.leading[place :: self.per_jump] if place < self.per_jump else []
        if not gaussians:
            return generated

        def drawn() -> Vec:
            gaussian = gaussians[0]
            for number, other in enumerate(gaussians[1:], 1):
                gaussian = select(jump.compare("eq", number), other, gaussian)
            return _with_same_quantile(distribution, gaussian)

        return rarely(jump < len(gaussians), drawn, generated)


def _with_same_quantile(distribution: str, gaussian: Vec) -> Vec:
    if distribution == "gaussian":
        return gaussian
    tail = maths.normcdf(-gaussian)
    return -maths.log(tail) if distribution == "exponential" else 1.0 - tail
