"""A scheme declares a symbolic step, the law of its increments and a weak order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.errors import ConfigError
from vrcli.problem import Model, Problem
from vrcli.schemes.laws import Law
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import Expr, Symbol, internal, internals

STEP, ROOT_STEP = internal("h"), internal("root_h")

Tabulate = Callable[[Problem, NDArray[np.float64]], NDArray[np.float64]]


class Noise(NamedTuple):
    """The symbols stand for independent variables of one law, drawn afresh at each step."""

    law: Law
    symbols: tuple[Symbol, ...]


@dataclass(frozen=True)
class Step:
    """The next value of each state, in the states, TIME, STEP, ROOT_STEP, the noise and the table.

    The first group of noise is the Brownian increments over √h, or in a tabulated exact step the Gaussians
    nearest to them. `tabulate(problem, times)` gives a row of values of the `table` symbols for each step.
    `logarithmic` states stay on their side of zero.
    """

    updates: tuple[Expr, ...]
    noise: tuple[Noise, ...]
    table: tuple[Symbol, ...] = ()
    tabulate: Tabulate | None = None
    logarithmic: tuple[Symbol, ...] = ()


@dataclass(frozen=True)
class Scheme:
    """`derive` raises ConfigError, with the reason, on equations that the scheme does not fit."""

    name: str
    summary: str
    law: Law
    weak_order: float
    derive: Callable[[Model, Law], Step]

    def seen(self, model: Model) -> Model:
        """Returns the model that the scheme steps. Its coefficients see a nonnegative state as max(x, 0)."""
        return model.with_coefficients_floored()

    def step(self, model: Model) -> Step:
        return self.derive(self.seen(model), self.law)

    def check(self, problem: Problem, step: Step) -> None:
        """Refuse a step with no table, or whose derivatives blow up where a nonnegative state is zero."""
        if step.tabulate:
            step.tabulate(problem, np.array([0.0, problem.horizon]))
        unit = dict.fromkeys(
            (STEP, ROOT_STEP, *step.table, *(y for group in step.noise for y in group.symbols)), 1.0
        )
        for state in problem.model.nonnegative:
            if not math.isfinite(evaluate(sp.Add(*step.updates), {**problem.start, **unit, state: 0.0})):
                fix = "Taylor steps differentiate the coefficients; euler needs only their values."
                raise ConfigError(f"the {self.name} step is not finite where {state} reaches zero", fix)


def increments(model: Model, law: Law) -> tuple[Noise, tuple[Expr, ...]]:
    """The independent noise, and from it the correlated ΔB/√h of each Brownian motion in the equations."""
    noise = Noise(law, internals("y", model.noises))
    return noise, tuple(dot(row, noise.symbols) for row in model.factor)


def dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sp.Add(*(a * b for a, b in zip(first, second, strict=True) if a != 0))
