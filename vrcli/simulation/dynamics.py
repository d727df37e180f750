"""A model under a scheme, as one symbolic Markov step that also carries functionals, discount and source."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import TIME, Functional, Model
from vrcli.schemes import ROOT_STEP, STEP, Noise, Scheme, Step
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, simplified, substitute, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal

LOG_DISCOUNT, _ACCRUED = internal("log_discount"), internal("accrued")


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`state` starts with `model.markov_state`. A path is worth `accrued + discount·payoff` at its end.

    `initial` is in the SDE's states at time 0. `table` holds what changes by step and not by path.
    `bridged` has the expression whose maximum each variable of the last group of noise samples.
    `weak_order` is that of the whole value, and infinite where there is no discretisation error.
    """

    model: Model
    scheme: Scheme
    step: Step
    state: tuple[Symbol, ...]
    initial: tuple[Expr, ...]
    updates: tuple[Expr, ...]
    noise: tuple[Noise, ...]
    table: tuple[Symbol, ...]
    discount: Expr
    accrued: Expr
    value: Expr
    weak_order: float
    bridged: tuple[Expr, ...] = ()

    @cached_property
    def noise_symbols(self) -> tuple[tuple[Symbol, ...], ...]:
        return tuple(group.symbols for group in self.noise)

    @cached_property
    def checked_value(self) -> Expr:
        """The value, or NaN if any state is not finite: a payoff such as S > K would hide that."""
        return self.value + fn.unless_finite(sp.Add(*self.state))

    def to_come(self, worth: Expr) -> Expr:
        """What a path's whole worth leaves still to be earned, in the money of the present time."""
        return (worth - self.accrued) / self.discount

    def carrying(self, extra: dict[Symbol, tuple[Expr, Expr]]) -> "Dynamics":
        """With more state, each given as (initial value, next value)."""
        return replace(
            self,
            state=(*self.state, *extra),
            initial=(*self.initial, *(initial for initial, _ in extra.values())),
            updates=(*self.updates, *(update for _, update in extra.values())),
        )


def on_date(functional: Functional) -> Symbol:
    """The table's column that is 1 on the steps that end at one of an average's dates."""
    return internal("on_date", functional.dates)


@derived
def discretise(model: Model, scheme: Scheme, bridge: bool = False) -> Dynamics:
    """Integrals in time use the trapezoidal rule, which keeps a weak order of up to 2."""
    step = scheme.step(model)
    bridge = bridge and model.has_extrema
    if bridge and scheme.law != "gaussian":
        raise ConfigError(
            f"a Brownian bridge needs Gaussian increments, and {scheme.name} has none", "Use euler."
        )
    after = {TIME: TIME + STEP, **dict(zip(model.states, step.updates, strict=True))}
    start: dict[Symbol, Expr] = {x: x for x in model.states}
    bridged: dict[Symbol, Expr] = {}
    order = scheme.weak_order if model.has_smooth_coefficients or scheme.weak_order == math.inf else 1

    def carry_integral(symbol: Symbol, integrand: Expr) -> None:
        nonlocal order
        start[symbol], after[symbol] = ZERO, symbol + STEP * (integrand + substitute(integrand, after)) / 2
        order = min(order, 1 if contains(integrand, fn.JUMPS, (*model.markov_state, TIME)) else 2)

    for functional in model.functionals:
        symbol, watched = functional.symbol, functional.argument
        if functional.kind == "integral":
            carry_integral(symbol, watched)
        elif functional.kind == "average":
            start[symbol] = ZERO
            after[symbol] = (
                symbol + fn.where(on_date(functional), substitute(watched, after), ZERO) / functional.dates
            )
        else:
            side, extremum = (1, fn.maximum) if functional.kind == "running_max" else (-1, fn.minimum)
            reached, exact = substitute(watched, after), False
            if bridge:
                bridged[exponential := internal("E", len(bridged))] = side * watched
                reached, exact = _bridge_extremum(model, step, after, watched, side, exponential)
            start[symbol], after[symbol] = substitute(watched, start), extremum(symbol, reached)
            order = min(order, math.inf if exact and len(bridged) == 1 else 1 if bridge else 0.5)

    discount, accrued = fn.exp(-model.discount * TIME), ZERO
    if depends(model.discount, (*model.states, TIME)):
        carry_integral(LOG_DISCOUNT, -model.discount)
        discount = fn.exp(LOG_DISCOUNT)
    if model.source != 0:
        carry_integral(_ACCRUED, discount * model.source)
        accrued = _ACCRUED
    if scheme.law != "gaussian" and not model.has_smooth_payoff:
        # Discrete noise puts the paths on a lattice, which resolves a kink or a jump poorly.
        order = min(order, 0.5 if model.has_jump_in_payoff else 1)

    dates = dict.fromkeys(on_date(f) for f in model.functionals if f.kind == "average")
    return Dynamics(
        model,
        scheme,
        step,
        state=tuple(start),
        initial=tuple(start.values()),
        updates=tuple(after[x] for x in start),
        noise=(*step.noise, Noise("exponential", tuple(bridged))) if bridged else step.noise,
        table=(TIME, STEP, ROOT_STEP, *dates, *step.table),
        discount=discount,
        accrued=accrued,
        value=accrued + discount * model.payoff,
        weak_order=order,
        bridged=tuple(bridged.values()),
    )


def _bridge_extremum(
    model: Model, step: Step, after: dict[Symbol, Expr], watched: Expr, side: int, exponential: Symbol
) -> tuple[Expr, bool]:
    """(a + b ± √((b − a)² + 2σ²hE))/2 between the ends a and b (Pagès, section 5.3), and whether it is exact.

    It is exact for a Brownian motion with drift, so a geometric one is bridged in its logarithm.
    """
    geometric = watched in step.logarithmic
    first, rise = (
        (ZERO, fn.log(after[watched] / watched))
        if geometric
        else (watched, substitute(watched, after) - watched)
    )
    coordinate = fn.log(watched) if geometric else watched
    loadings = model.loadings(coordinate)
    variance = model.covariation(loadings, loadings)
    spread = fn.sqrt(rise**2 + 2 * fn.absolute(variance) * STEP * exponential)
    reached = first + (rise + side * (fn.sign(watched) if geometric else ONE) * spread) / 2
    moving = (*model.markov_state, TIME)
    exact = variables(watched).isdisjoint(f.symbol for f in model.functionals) and not any(
        depends(simplified(rate), moving) for rate in (model.generator(coordinate), *loadings.values())
    )
    exact = exact and not contains(watched, fn.JUMPS + fn.KINKS, moving)
    # A tabulated step means that another state remembers the path between the ends, unknown to E.
    exact = exact and not depends(rise, step.table)
    return watched * fn.exp(reached) if geometric else reached, exact
