"""A model under a scheme becomes one symbolic Markov step, which also carries the path state."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.problem.outputs import Expectation
from vrcli.problem.path_state import Event, Extremum, PathState, date_number
from vrcli.problem.timeline import hold_switches
from vrcli.schemes import ROOT_STEP, STEP, Noise, Scheme, Step
from vrcli.schemes.laws import BRIDGE
from vrcli.simulation.bridge import bridge_extremum
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute, substitute_all, variables
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import ONE, PERIOD_TIME, ZERO, Expr, Symbol, internal

LOG_DISCOUNT, _ACCRUED = internal("log_discount"), internal("accrued")


@dataclass(frozen=True, eq=False)
class Dynamics:
    """This is the step state ← updates(state, noise, table), and the values that a path gives at its end.

    `model` is the model as the scheme sees it, and `state` starts with its Markov state. `initial` is written
    in the SDE's states at time 0. `table` holds what changes by step and not by path. `values` and
    `weak_orders` have an entry for each of the model's expectations; a payoff's value is accrued +
    discount·payoff, and an order is infinite where there is no discretisation error. `bridged` has the
    expression whose maximum each variable of the bridge's noise samples.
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
    values: tuple[Expr, ...]
    weak_orders: tuple[float, ...]
    bridged: tuple[Expr, ...] = ()

    @property
    def value(self) -> Expr:
        """The first value, which is the only one where a method takes a single payoff."""
        return self.values[0]

    @property
    def weak_order(self) -> float:
        """The lowest weak order of any value."""
        return min(self.weak_orders)

    @property
    def is_exact(self) -> bool:
        """Whether no value has a discretisation error."""
        return self.weak_order == math.inf

    @cached_property
    def increments(self) -> Noise:
        """The group of noise that stands for the Brownian increments."""
        (group,) = (group for group in self.noise if group.law.is_increment)
        return group

    @cached_property
    def noise_symbols(self) -> tuple[tuple[Symbol, ...], ...]:
        return tuple(group.symbols for group in self.noise)

    @cached_property
    def start_draws(self) -> tuple[Symbol, ...]:
        """The Gaussian variables in `initial`, which are drawn once for each path."""
        return draws_in(*self.initial, drawn=Drawn.PER_PATH)

    @cached_property
    def checked_values(self) -> tuple[Expr, ...]:
        """The values, with NaN for the first if any state is not finite.

        A payoff like S > K would hide it.
        """
        first, *others = self.values
        return (first + fn.unless_finite(sp.Add(*self.state)), *others)

    def to_come(self, total: Expr) -> Expr:
        """Returns the part of a path's total value that is still to be earned, in today's money."""
        return (total - self.accrued) / self.discount

    def carrying(self, extra: dict[Symbol, tuple[Expr, Expr]]) -> "Dynamics":
        """Returns the dynamics with more state, each variable given as (initial value, next value)."""
        return replace(
            self,
            state=(*self.state, *extra),
            initial=(*self.initial, *(initial for initial, _ in extra.values())),
            updates=(*self.updates, *(update for _, update in extra.values())),
        )


@derived
def discretise(model: Model, scheme: Scheme, bridge: bool = False) -> Dynamics:
    """Returns the model's dynamics under the scheme. With `bridge`, extrema are sampled between the steps.

    A step moves the SDE's states, then each path state that changes in continuous time, and then makes the
    assignments of the events whose date it ends on.
    """
    bridge = bridge and model.has_extrema
    if bridge and not scheme.law.is_gaussian:
        cause = f"a Brownian bridge needs Gaussian increments, and {scheme.name} has none"
        raise ConfigError(cause, "Use euler.")
    model = scheme.seen(_with_switches_held(model))
    composer = _Composer(model, scheme.step(model), bridge)
    accounts = _Accounts.of(model)
    for carried in (*model.path_states, *accounts.path_states):
        composer.carry(carried)
    for event in model.events:
        composer.fire(event)

    def value_of(each: Expectation) -> Expr:
        return accounts.accrued + accounts.discount * each.integrand if each.is_payoff else each.integrand

    def order_of(each: Expectation) -> float:
        used = variables(sp.Tuple(value_of(each), *model.rewards_of(each)))
        of_path_state = [order for symbol, order in composer.orders.items() if symbol in used]
        of_states = composer.step.weak_order or _order_of_states(model, scheme)
        return min(of_states, _order_on_lattice(model, scheme, each), *of_path_state)

    step, dates = composer.step, dict.fromkeys(date_number(event.schedule) for event in model.events)
    period = [PERIOD_TIME] if depends(sp.Tuple(*model.rates), [PERIOD_TIME]) else []
    return Dynamics(
        model,
        scheme,
        step,
        state=tuple(composer.initial),
        initial=tuple(composer.initial.values()),
        updates=tuple(composer.after[x] for x in composer.initial),
        noise=(*step.noise, Noise(BRIDGE, tuple(composer.bridged))) if composer.bridged else step.noise,
        table=(TIME, STEP, ROOT_STEP, *period, *dates, *step.table),
        discount=accounts.discount,
        accrued=accounts.accrued,
        values=tuple(map(value_of, model.expectations)),
        weak_orders=tuple(map(order_of, model.expectations)),
        bridged=tuple(composer.bridged.values()),
    )


def _with_switches_held(model: Model) -> Model:
    """Returns the model with each switch in time read once for a whole period, so that a step is smooth.

    Every switching time is on the grid. At that time itself, a switch would be right for only one of the
    two steps that meet there.
    """
    if not depends(sp.Tuple(*model.rates), [TIME]):
        return model
    parameters = frozenset(model.parameters)

    def held(expr: Expr) -> Expr:
        return hold_switches(expr, parameters)

    def held_state(carried: PathState) -> PathState:
        if carried.extremum:
            return replace(carried, extremum=replace(carried.extremum, watched=held(carried.watched)))
        return replace(carried, rate=held(carried.rate))

    return replace(
        model,
        drift=tuple(map(held, model.drift)),
        diffusion=tuple(tuple(map(held, row)) for row in model.diffusion),
        discount=held(model.discount),
        source=held(model.source),
        path_states=tuple(map(held_state, model.path_states)),
    )


@dataclass(frozen=True)
class _Accounts:
    """The discount factor and the source earned so far, with the path state that they need."""

    discount: Expr
    accrued: Expr
    path_states: tuple[PathState, ...]

    @classmethod
    def of(cls, model: Model) -> "_Accounts":
        discount, accrued, path_states = fn.exp(-model.discount * TIME), ZERO, []
        if not variables(model.discount) <= set(model.parameters):
            path_states.append(PathState(LOG_DISCOUNT, rate=-model.discount))
            discount = fn.exp(LOG_DISCOUNT)
        if model.source != 0:
            path_states.append(PathState(_ACCRUED, rate=discount * model.source))
            accrued = _ACCRUED
        return cls(discount, accrued, tuple(path_states))


class _Composer:
    """This builds each variable's value at time 0 (`initial`) and at the end of a step (`after`).

    `orders` has the weak order that each path state's own discretisation allows.
    """

    def __init__(self, model: Model, step: Step, bridge: bool) -> None:
        self.model, self.step, self.bridge = model, step, bridge
        self.initial: dict[Symbol, Expr] = {x: x for x in model.states} | dict(model.random_starts)
        self.after: dict[Symbol, Expr] = {TIME: TIME + STEP} | dict(
            zip(model.states, step.updates, strict=True)
        )
        self.bridged: dict[Symbol, Expr] = {}
        self.orders: dict[Symbol, float] = {}

    def carry(self, carried: PathState) -> None:
        symbol = carried.symbol
        self.initial[symbol] = substitute(carried.initial, self.initial)
        self.after[symbol] = symbol
        if carried.extremum:
            self._follow_extremum(symbol, carried.extremum)
        elif carried.rate != 0:
            self._integrate(symbol, carried.rate)

    def _integrate(self, symbol: Symbol, rate: Expr) -> None:
        """The trapezoidal rule keeps a weak order of up to 2, or of 1 on a discontinuous rate."""
        self.after[symbol] = symbol + STEP * (rate + substitute(rate, self.after)) / 2
        self.orders[symbol] = 1 if contains(rate, fn.DISCONTINUITIES, self.model.markov_state) else 2

    def _follow_extremum(self, symbol: Symbol, extremum: Extremum) -> None:
        """Watching only at the ends of the steps has weak order ½, and the Brownian bridge has order 1."""
        reached, order = substitute(extremum.watched, self.after), 0.5
        if self.bridge:
            exponential = internal("E", len(self.bridged))
            self.bridged[exponential] = extremum.side * extremum.watched
            reached, is_exact = bridge_extremum(self.model, self.step, self.after, extremum, exponential)
            # Two extrema of one bridge are dependent, and here they are drawn independently.
            order = math.inf if is_exact and len(self.bridged) == 1 else 1
        self.after[symbol] = _further(extremum, symbol, reached)
        self.orders[symbol] = order

    def fire(self, event: Event) -> None:
        number = date_number(event.schedule)
        self._assign(self.after, event, number)
        if event.at_start:
            self._assign(self.initial, event, ONE)

    def _assign(self, current: dict[Symbol, Expr], event: Event, number: Expr) -> None:
        """The assignments are made where `number` is not 0. Extrema then see the new values."""
        assigned = [symbol for symbol, _ in event.assignments]
        replacements = current | {date_number(event.schedule): number}
        values = substitute_all((value for _, value in event.assignments), replacements)
        for symbol, value in zip(assigned, values, strict=True):
            current[symbol] = value if number == 1 else fn.where(number, value, current[symbol])
        for carried in self.model.path_states:
            if carried.extremum and depends(carried.watched, assigned):
                reached = substitute(carried.watched, current)
                current[carried.symbol] = _further(carried.extremum, current[carried.symbol], reached)
                assigned.append(carried.symbol)


def _further(extremum: Extremum, so_far: Expr, reached: Expr) -> Expr:
    return fn.maximum(so_far, reached) if extremum.side > 0 else fn.minimum(so_far, reached)


def _order_of_states(model: Model, scheme: Scheme) -> float:
    """A kink in a coefficient leaves order 1. A jump acts as a boundary that is tested only on the grid."""
    if scheme.weak_order == math.inf or model.has_smooth_coefficients:
        return scheme.weak_order
    return 1 if model.has_continuous_coefficients else 0.5


def _order_on_lattice(model: Model, scheme: Scheme, expectation: Expectation) -> float:
    """Discrete noise puts the paths on a lattice, which resolves a kink or a jump of the payoff poorly."""
    if not scheme.law.outcomes:
        return math.inf
    rewards = sp.Tuple(*model.rewards_of(expectation))
    if contains(rewards, fn.DISCONTINUITIES, model.markov_state):
        return 0.5
    return 1 if contains(rewards, fn.KINKS, model.markov_state) else math.inf
