"""A scheme declares a symbolic step, the law of its increments and a weak order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.problem.steepness import jump_in_noise
from vrcli.schemes.laws import Law
from vrcli.symbolic.algebra import depends, evaluate, substitute
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr, Symbol, internal, internals

STEP, ROOT_STEP = internal("h"), internal("root_h")

# A condition that varies in time is tested at this many equally spaced times.
_TESTED_TIMES = 257

Tabulate = Callable[[Problem, NDArray[np.float64]], NDArray[np.float64]]


class Noise(NamedTuple):
    """The symbols stand for independent variables of one law, drawn afresh at each step."""

    law: Law
    symbols: tuple[Symbol, ...]


class Condition(NamedTuple):
    """A step is sound only if `margin`, in parameters, time and initial values, is at least zero."""

    margin: Expr
    cause: str
    fix: str = "Use euler."
    is_usual_at_zero: bool = False
    """Whether a margin of 0 is a usual value, such as an exponent of 1, that may be left either way."""

    def is_borderline(self, problem: Problem) -> bool:
        """Returns whether a plan or a derivative is likely to move the problem out of the condition."""
        is_varied = self.is_usual_at_zero and depends(self.margin, problem.scope.free)
        return is_varied and evaluate(self.margin, problem.start) == 0

    def holds(self, problem: Problem) -> bool:
        start = problem.start
        if not depends(self.margin, [TIME, PERIOD_TIME]):
            return evaluate(self.margin, start) >= 0
        times = np.linspace(0, problem.horizon, _TESTED_TIMES).tolist()
        return all(evaluate(self.margin, start | {TIME: t, PERIOD_TIME: t}) >= 0 for t in times)


@dataclass(frozen=True)
class Step:
    """The next value of each state, in the states, TIME, STEP, ROOT_STEP, the noise and the table.

    The first group of noise is the Brownian increments over √h, or in a tabulated exact step the Gaussians
    nearest to them. `tabulate(problem, times)` gives a row of values of the `table` symbols for each step.

    `logarithmic` states are multiplied by an exponential, and so stay on their side of zero, and `interior`
    states never reach it. The states in `exact_means` have the same mean on every grid as in the SDE, if the
    `exact_mean_conditions` hold. `weak_order` is given where it depends on the equations, and then replaces
    the scheme's. `conditions` are what the step asks of a problem's numbers. Unless the step `is_continuous`
    in the state, up to jumps that vanish with h, a pathwise derivative is wrong. Where a factor's path inside
    a step is inferred from its two ends, `factor_rates` has the rates of change that a grid must resolve.
    `inflows` has a state and the ratio 2a/s² for each root that is given a noncentral χ² law, and absorbs
    where that is 0. A step `has_pole` if a state is a negative power of a variable with that law.
    """

    updates: tuple[Expr, ...]
    noise: tuple[Noise, ...]
    table: tuple[Symbol, ...] = ()
    tabulate: Tabulate | None = None
    logarithmic: tuple[Symbol, ...] = ()
    interior: tuple[Symbol, ...] = ()
    exact_means: tuple[Symbol, ...] = ()
    exact_mean_conditions: tuple[Condition, ...] = ()
    is_continuous: bool = True
    weak_order: float | None = None
    conditions: tuple[Condition, ...] = ()
    inflows: tuple[tuple[Symbol, Expr], ...] = ()
    has_pole: bool = False
    factor_rates: tuple[Expr, ...] = ()
    differentiates_noise: bool = False
    """Whether the step has derivatives of σ, which mislead it where σ is steep."""
    table_holds_for_parts: bool = False
    """Whether the table's row for a step also serves any part of that step."""

    @property
    def exact_law_states(self) -> set[Symbol]:
        """The states that have a noncentral χ² law near the roots of their noise."""
        return {x for x, _ in self.inflows}


@dataclass(frozen=True)
class Scheme:
    """A scheme derives a step from a model, or raises ConfigError with the reason why it does not fit.

    `prepare` rewrites the model first, and doing so twice changes nothing more. With `has_regular_bias` the
    bias has an expansion in powers of h, which may be extrapolated. With `gains_from_antithetic_coupling` the
    step has Milstein's terms but no Lévy areas, so the coupling of Giles and Szpruch (2014) can reduce the
    variance of a level where the noise does not commute.
    """

    name: str
    summary: str
    law: Law
    weak_order: float
    derive: Callable[[Model, Law], Step]
    prepare: Callable[[Model], Model] = Model.with_coefficients_floored
    has_regular_bias: bool = True
    gains_from_antithetic_coupling: bool = False
    linearises: bool = False
    """Whether the step linearises the drift, so that long steps are stable but may agree on a wrong law."""
    is_stratonovich: bool = False
    """Whether the step solves the equations' Stratonovich form, which a jump in σ would give a local time."""

    def seen(self, model: Model) -> Model:
        """Returns the model that the scheme steps.

        By default coefficients see a nonnegative x as max(x, 0).
        """
        return self.prepare(model)

    def step(self, model: Model) -> Step:
        """Returns the step for a model, which is derived once and then cached."""
        return _derived_step(self, self.seen(model))

    def check(self, problem: Problem, step: Step) -> None:
        """Refuses a step that fails a condition, has no table, or blows up where a nonnegative state is 0."""
        for condition in step.conditions:
            if not condition.holds(problem):
                raise ConfigError(f"{self.name} does not apply: {condition.cause}", condition.fix)
        if self.is_stratonovich and (x := jump_in_noise(problem.model, problem.start)):
            cause = f"{self.name} does not apply: the noise jumps as {x} moves, which its derivative misses"
            raise ConfigError(cause, "Use euler.")
        if step.tabulate:
            step.tabulate(problem, np.array([0.0, problem.horizon]))
        unit = dict.fromkeys(
            (STEP, ROOT_STEP, *step.table, *(y for group in step.noise for y in group.symbols)), 1.0
        )
        for state in problem.model.nonnegative:
            if state in step.interior:
                continue
            if not math.isfinite(
                evaluate(sp.Add(*step.updates), {PERIOD_TIME: 0.0, **problem.start, **unit, state: 0.0})
            ):
                fix = "Taylor steps differentiate the coefficients; euler needs only their values."
                raise ConfigError(f"the {self.name} step is not finite where {state} reaches zero", fix)


@derived
def _derived_step(scheme: Scheme, model: Model) -> Step:
    step = scheme.derive(model, scheme.law)
    if step.table and model.has_jumps and not step.table_holds_for_parts:
        cause = f"{scheme.name} tabulates these equations by step, and a jump cuts a step at a random time"
        raise ConfigError(cause, "Use euler, splitting or taylor2.")
    return step


def increments(model: Model, law: Law) -> tuple[Noise, tuple[Expr, ...]]:
    """Returns the independent noise, and from it the correlated ΔB/√h of each Brownian motion."""
    noise = Noise(law, internals("y", model.noises))
    return noise, tuple(dot(row, noise.symbols) for row in model.factor)


def dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sp.Add(*(a * b for a, b in zip(first, second, strict=True) if a != 0))


def midway(expr: Expr) -> Expr:
    """Returns the expression at the middle of the step in time, which second order needs."""
    return substitute(expr, {TIME: TIME + STEP / 2})
