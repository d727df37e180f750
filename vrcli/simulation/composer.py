"""The composer builds one step of the whole state from a scheme's step, the path state and the events."""

import math

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.problem.path_state import STOPPED, PathState, date_number
from vrcli.schemes import STEP, Noise, Step
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED
from vrcli.schemes.laws import BRIDGE
from vrcli.simulation.bridge import bridge_extremum
from vrcli.simulation.jumps import Jumps, fire_jumps
from vrcli.simulation.moment import FAULT, LOG_DISCOUNT, Accounts, Moment, further
from vrcli.simulation.quadrature import integrated_in_advance
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal


class Composer:
    """This builds each variable's value at time 0 (`initial`) and at the end of a step (`after`).

    `start` is the moment at which the step begins. `orders` has the weak order that each path state's own
    discretisation allows, and `order` is what the events and walls allow. `noise` is drawn beside the
    scheme's.
    """

    def __init__(self, model: Model, step: Step, bridge: bool) -> None:
        self.model, self.step, self.bridge = model, step, bridge
        self.accounts = Accounts.of(model)
        self.carried = (*model.path_states, *self.accounts.path_states)
        self.faults: list[str] = []
        self.bridged: dict[Symbol, Expr] = {}
        self.noise: list[Noise] = []
        self.orders: dict[Symbol, float] = {}
        self.order = math.inf
        self.jumps: Jumps | None = None
        self.integrals: dict[Symbol, Expr] = {}

        state = (TIME, *model.states, *(each.symbol for each in self.carried), FAULT)
        self.start = Moment(model, self.accounts, {x: x for x in state}, self.faults)
        self.initial = self.start.but({TIME: ZERO, FAULT: ZERO} | dict(model.random_starts))
        self.initial.drawn = Drawn.PER_PATH
        self.after = self.start.but({TIME: TIME + STEP} | dict(zip(model.states, step.updates, strict=True)))

    def integrate_in_advance(self) -> None:
        """Replaces the trapezoidal rule where a rate depends on time alone, so that an exact step stays
        so.
        """
        for carried in self.carried:
            if carried.rate != 0 and (found := integrated_in_advance(self.model, self.step, carried.rate)):
                self.step, self.integrals[carried.symbol] = found

    def compose(self) -> None:
        self._begin()
        self._diffuse()
        self._jump()
        self._fire_on_dates()
        if draws := draws_in(*self.after.values.values(), drawn=Drawn.PER_FIRING):
            self.noise.append(Noise(FIRING_DRAW, draws))

    def _begin(self) -> None:
        for carried in self.carried:
            # The time stays a symbol, which the problem's start gives the value 0.
            self.initial.values[carried.symbol] = self.initial.but({TIME: TIME}).of(carried.initial)
        for event in self.model.events:
            if event.is_continuous:
                self.initial.act(event, self.initial.of(event.condition) * self.initial.is_ready(event))
            elif event.at_start and event.schedule is not None:
                given = {each.symbol: each.entries[0] for each in event.constants}
                apply = self.initial.observe if event.is_observation else self.initial.fire
                apply(event, ONE, given | {date_number(event.schedule): ONE})

    def _diffuse(self) -> None:
        if self.model.walls or self.model.continuous_events:
            raise ConfigError("walls and events in continuous time are not supported")
        for carried in self.carried:
            self._carry(carried)
        if self.bridged:
            self.noise.append(Noise(BRIDGE, tuple(self.bridged)))
        if self.model.can_stop:
            self.after.take(self.start.but({TIME: TIME + STEP}), where=STOPPED)

    def _jump(self) -> None:
        if not self.model.has_jumps:
            return
        self.jumps = fire_jumps(self.start, self.after)
        self.order = min(self.order, self.jumps.weak_order)
        self.noise.append(Noise(JUMP_SEED, (internal("jump_seed"),)))
        # What stands still between jumps is integrated and watched exactly.
        moving = self.model.moving | {LOG_DISCOUNT}
        for carried in self.carried:
            if not depends(carried.watched, moving):
                self.orders.pop(carried.symbol, None)

    def _fire_on_dates(self) -> None:
        for event in self.model.events:
            if event.schedule is not None:
                apply = self.after.observe if event.is_observation else self.after.fire
                apply(event, date_number(event.schedule), {})

    def _carry(self, carried: PathState) -> None:
        symbol, after = carried.symbol, self.after
        if extremum := carried.extremum:
            reached, order = after.of(extremum.watched), 0.5
            if self.bridge:
                exponential = internal("E", len(self.bridged))
                self.bridged[exponential] = extremum.side * extremum.watched
                reached, is_exact = bridge_extremum(
                    self.model, self.step, after.values, extremum, exponential
                )
                order = math.inf if is_exact and len(self.bridged) == 1 else 1
            after.values[symbol] = further(extremum, symbol, reached)
            self.orders[symbol] = order
        elif symbol in self.integrals:
            after.values[symbol] = symbol + self.integrals[symbol]
        elif (rate := carried.rate) != 0:
            after.values[symbol] = symbol + STEP * (rate + after.of(rate)) / 2
            self.orders[symbol] = 1 if contains(rate, fn.DISCONTINUITIES, self.model.markov_state) else 2
