"""A stencil is a difference quotient in one input. Each here has an error of order step²."""

import functools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from vrcli.errors import ConfigError
from vrcli.problem import Problem
from vrcli.problem.inputs import value_of
from vrcli.simulation.chain import Chain
from vrcli.symbolic.algebra import variables
from vrcli.symbolic.functions import Symbol

Shift = tuple[tuple[str, float], ...]
"""A shift lists inputs, in the order of their names, with what is added to each."""

# The weights of a first and of a second derivative, by multiple of the step.
_CENTRAL = ({-1: -0.5, 1: 0.5}, {-1: 1.0, 0: -2.0, 1: 1.0})
_ONE_SIDED = ({0: -1.5, 1: 2.0, 2: -0.5}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0})
# A step that leaves an input's domain on both sides is quartered this many times.
_QUARTERINGS = 8


class Stencil(NamedTuple):
    """A stencil that is not central lies on the side of the input's value that the sign of `step` gives."""

    step: float
    is_central: bool = True

    def weights(self, order: int, widening: int = 1) -> dict[float, float]:
        """Returns the weight of each offset, for a derivative of that order at `widening` steps."""
        step, pattern = widening * self.step, (_CENTRAL if self.is_central else _ONE_SIDED)[order - 1]
        return {multiple * step: weight / step**order for multiple, weight in pattern.items()}

    @property
    def size(self) -> float:
        """The step of the central stencil that this one stands in for."""
        return abs(self.step) if self.is_central else 2 * abs(self.step)

    @property
    def ends(self) -> tuple[float, ...]:
        """The furthest offsets at twice the step."""
        return (-2 * self.step, 2 * self.step) if self.is_central else (6 * self.step,)


def scale_of(name: str, problem: Problem) -> float:
    """Returns the size of an input, or 1 if it is zero."""
    return abs(value_of(name, problem)) or 1.0


@functools.lru_cache(maxsize=4)
def slopes_of(problem: Problem, names: tuple[str, ...]) -> list[dict[Symbol, float]]:
    """Returns `problem.slopes` of each input. A table's entries are alike unless a formula reads it."""
    sources = frozenset().union(*map(variables, problem.bindings.formulas.values()))
    plain = {
        name: {table.symbol: 1.0} for name, table in problem.tables.items() if table.symbol not in sources
    }
    return [plain.get(name.partition("[")[0]) or problem.slopes(name) for name in names]


def shifted_problem(problem: Problem, shift: Shift) -> Problem:
    return problem.with_values({name: value_of(name, problem) + offset for name, offset in shift})


def shifted(chain: Chain, shift: Shift) -> Chain:
    """Returns the chain at the shifted inputs, or raises ConfigError if its step does not hold there."""
    if not shift:
        return chain
    problem = shifted_problem(chain.problem, shift)
    for condition in chain.dynamics.step.conditions:
        if not condition.holds(problem):
            raise ConfigError(condition.cause, condition.fix)
    return chain.at(problem)


def possible_stencils(name: str, step: float, chain: Chain) -> Iterator[Stencil]:
    """Yields the stencils of at most that step on which the problem is defined, the best first.

    Only the initial value of a state that may have either sign is moved across zero, where so many inputs
    lose their meaning.
    """
    value = value_of(name, chain.problem)
    model, bounded = (
        chain.problem.model,
        (*chain.dynamics.model.kept_nonnegative, *chain.dynamics.step.logarithmic),
    )
    may_cross = any(x.name == name and x not in bounded for x in model.states)
    for _ in range(_QUARTERINGS):
        for stencil in (Stencil(step), Stencil(step / 2, False), Stencil(-step / 2, False)):
            if may_cross or all(_is_on_same_side(value, value + end) for end in stencil.ends):
                with suppress(ConfigError):
                    for end in stencil.ends:
                        shifted(chain, ((name, end),))
                    yield stencil
        step /= 4


def fitting_stencil(name: str, step: float, chain: Chain) -> Stencil:
    """Returns the best stencil of at most that step."""
    if stencil := next(possible_stencils(name, step, chain), None):
        return stencil
    raise no_stencil(name)


def no_stencil(name: str) -> ConfigError:
    cause = (
        f"the derivative in '{name}' cannot be taken: the problem is not defined on either side of its value"
    )
    return ConfigError(cause, "Leave it out, or move it inside its range.", ("wrt",))


def _is_on_same_side(value: float, moved: float) -> bool:
    return moved < 0 if value < 0 else moved > 0
