"""A model under a scheme becomes one symbolic Markov step, which also carries the path state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.problem.outputs import Expectation
from vrcli.problem.path_state import Event, PathState, date_number
from vrcli.problem.timeline import hold_switches
from vrcli.schemes import ROOT_STEP, STEP, Noise, Scheme, Step
from vrcli.simulation.composer import Composer
from vrcli.simulation.jumps import Jumps
from vrcli.simulation.moment import FAULT, Fault
from vrcli.simulation.rounding import with_steps_up_to_rounding
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, nodes, variables
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import PERIOD_TIME, Expr, Symbol


@dataclass(frozen=True, eq=False)
class Dynamics:
    """This is the step state ← updates(state, noise, table), and the values that a path gives at its end.

    `model` is the model as the scheme sees it, and `state` starts with its Markov state. `initial` is written
    in the SDE's states at time 0. `table` holds what changes by step and not by path. `values` and
    `weak_orders` have an entry for each of the model's expectations; a payoff's value is accrued +
    discount·payoff, and an order is infinite where there is no discretisation error. `bridged` has the
    expression whose maximum each variable of the bridge's noise samples. A path on which the state FAULT is
    k > 0 has met the error `faults[k - 1]`. With `jumps`, the updates take a path only as far as its next
    jump, and `Chain.advance` is the way to take whole steps.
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
    corridors: tuple[tuple[int, int], ...] = ()
    """Pairs of the bridge's variables, by position, of which a path uses only one in any step."""
    faults: tuple[Fault, ...] = ()
    jumps: Jumps | None = None
    smoothing: tuple[str, ...] = ()
    """The kinds of smoothing that have been applied."""
    smoothed_states: frozenset[Symbol] = frozenset()
    """The states in which smoothing has integrated out every jump of the values."""
    controls: tuple[Expr, ...] = ()
    """Expressions at a path's end that have mean zero, and have yet to be fitted as control variates."""
    fallback: "Dynamics | None" = None
    """The dynamics to fit instead, should these controls gain too little."""
    frozen: Mapping[Symbol, Expr] = field(default_factory=dict)
    """The updates of those variables that still change on a path that has stopped."""
    lapses: Mapping[Symbol, tuple[Expr, Expr]] = field(default_factory=dict)
    """Further state, for `carrying`, that shows where an event with no `repeat` has not fired again."""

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
    def columns_of_step(self) -> list[int]:
        """The position in `table` of each symbol that the step tabulates."""
        position = {symbol: k for k, symbol in enumerate(self.table)}
        return [position[symbol] for symbol in self.step.table]

    @cached_property
    def start_draws(self) -> tuple[Symbol, ...]:
        """The Gaussian variables in `initial`, which are drawn once for each path."""
        return draws_in(*self.initial, drawn=Drawn.PER_PATH)

    @cached_property
    def checked_values(self) -> tuple[Expr, ...]:
        """These are the values, with NaN for the first if any state is not finite.

        A payoff like S > K would otherwise hide such a state.
        """
        first, *others = self.values
        return (first + fn.unless_finite(sp.Add(*self.state)), *others)

    @property
    def watches_between_steps(self) -> bool:
        """Whether the extrema are sampled between the steps, or replaced by survival weights."""
        return bool(self.bridged) or "survival" in self.smoothing

    @property
    def has_jump(self) -> bool:
        """Whether some value is a discontinuous function of the path, after any smoothing."""
        return any(self.values_jump)

    @cached_property
    def values_jump(self) -> tuple[bool, ...]:
        """Whether each value is a discontinuous function of the path."""
        rewards = (sp.Tuple(*self.model.rewards_of(each)) for each in self.model.expectations)
        return tuple(self._is_left(each, fn.DISCONTINUITIES) for each in rewards)

    def is_smooth(self, row: int) -> bool:
        """Returns whether a value has no threshold, or only ones that are integrated out in closed form."""
        each = self.model.expectations[row]
        if self.model.has_extrema or not self.smoothed_states:
            return self.model.is_smooth(each)
        return not self._is_left(sp.Tuple(*self.model.rewards_of(each)), fn.DISCONTINUITIES + fn.KINKS)

    def _is_left(self, rewards: Expr, kinds: tuple[type, ...]) -> bool:
        """Returns whether the rewards have a function of these kinds that smoothing has not removed."""
        if not self.smoothed_states:
            return contains(rewards, kinds, self.model.markov_state)
        found = (node for node in nodes(rewards) if isinstance(node, kinds))
        switches = (node.args[0] if isinstance(node, fn.where) else node for node in found)
        return any(
            depends(switch, self.model.markov_state) and not depends(switch, self.smoothed_states)
            for switch in switches
        )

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
    if (bridge or model.has_boundaries) and not scheme.law.is_gaussian:
        cause = f"a Brownian bridge needs Gaussian increments, and {scheme.name} has none"
        raise ConfigError(cause, "Use euler.")
    model = scheme.seen(with_steps_up_to_rounding(_with_switches_held(model)))
    step = scheme.step(model)
    composer = Composer(model, step, bridge)
    # An event between the times of the grid needs the integral over a part of a step.
    is_dated = all(event.schedule is not None for event in model.events)
    if is_dated and (step.weak_order or scheme.weak_order) == math.inf:
        composer.integrate_exactly()
    composer.compose()
    step = composer.step
    accounts, initial, after = composer.accounts, composer.initial.values, composer.after.values

    def value_of(each: Expectation) -> Expr:
        value = accounts.accrued + accounts.discount * each.integrand if each.is_payoff else each.integrand
        return accounts.on_own_clock(value)

    def order_of(each: Expectation) -> float:
        used = variables(sp.Tuple(value_of(each), *model.rewards_of(each)))
        of_path_state = [order for symbol, order in composer.orders.items() if symbol in used]
        of_states = step.weak_order or _order_of_states(model, scheme)
        return min(of_states, composer.order, _order_on_lattice(model, scheme, each), *of_path_state)

    dates = dict.fromkeys(date_number(event.schedule) for event in model.events if event.schedule is not None)
    constants = [constant.symbol for event in model.events for constant in event.constants]
    period = [PERIOD_TIME] if depends(sp.Tuple(*model.followed), [PERIOD_TIME]) else []
    state = tuple(x for x in initial if x not in (TIME, *composer.lapses) and (x != FAULT or composer.faults))
    return Dynamics(
        model,
        scheme,
        step,
        state=state,
        initial=tuple(initial[x] for x in state),
        updates=tuple(after[x] for x in state),
        noise=(*step.noise, *composer.noise),
        table=(TIME, STEP, ROOT_STEP, *period, *dates, *constants, *step.table),
        discount=accounts.on_own_clock(accounts.discount),
        accrued=accounts.accrued,
        values=tuple(map(value_of, model.expectations)),
        weak_orders=tuple(map(order_of, model.expectations)),
        bridged=tuple(composer.motion.noise.bridged),
        corridors=tuple(composer.motion.noise.corridors),
        faults=tuple(composer.faults),
        jumps=composer.jumps,
        frozen=composer.frozen(),
        lapses={x: (initial[x], after[x]) for x in composer.lapses},
    )


def _with_switches_held(model: Model) -> Model:
    """Returns the model with each switch in time read once for a whole period, so that a step is smooth.

    Every switching time is on the grid. At that time itself, a switch would be right for only one of the
    two steps that meet there.
    """
    if not depends(sp.Tuple(*model.followed), [TIME]):
        return model
    parameters = frozenset(model.parameters)

    def held(expr: Expr) -> Expr:
        return hold_switches(expr, parameters)

    def held_state(carried: PathState) -> PathState:
        if carried.extremum:
            return replace(carried, extremum=replace(carried.extremum, watched=held(carried.watched)))
        return replace(carried, rate=held(carried.rate))

    def held_event(event: Event) -> Event:
        boundaries = tuple(replace(each, coordinate=held(each.coordinate)) for each in event.boundaries)
        return replace(event, rate=None if event.rate is None else held(event.rate), boundaries=boundaries)

    return replace(
        model,
        drift=tuple(map(held, model.drift)),
        diffusion=tuple(tuple(map(held, row)) for row in model.diffusion),
        discount=held(model.discount),
        source=held(model.source),
        path_states=tuple(map(held_state, model.path_states)),
        events=tuple(map(held_event, model.events)),
    )


def _order_of_states(model: Model, scheme: Scheme) -> float:
    """Returns the scheme's weak order, cut to 1 by a kink in a coefficient and to ½ by a jump.

    A jump acts as a boundary that is tested only on the grid.
    """
    if scheme.weak_order == math.inf or model.has_smooth_coefficients:
        return scheme.weak_order
    return 1 if model.has_continuous_coefficients else 0.5


def _order_on_lattice(model: Model, scheme: Scheme, expectation: Expectation) -> float:
    """Returns the weak order that discrete noise allows, whose lattice resolves a kink or a jump poorly."""
    if not scheme.law.outcomes:
        return math.inf
    rewards = sp.Tuple(*model.rewards_of(expectation))
    if contains(rewards, fn.DISCONTINUITIES, model.markov_state):
        return 0.5
    return 1 if contains(rewards, fn.KINKS, model.markov_state) else math.inf
