"""The composer builds one step of the whole state from a scheme's step, the path state and the events."""

import math
from dataclasses import replace

from vrcli.problem import HORIZON, TIME, Model
from vrcli.problem.feller import asks_only_for_a_touch
from vrcli.problem.path_state import STOPPED, Event, PathState, date_number
from vrcli.schemes import STEP, Noise, Step
from vrcli.schemes.draw_laws import FIRING_DRAW, JUMP_SEED
from vrcli.simulation.bridge import is_brownian
from vrcli.simulation.crossing import CrossingEvents, Cut
from vrcli.simulation.jumps import Jumps, fire_jumps
from vrcli.simulation.moment import (
    FAULT,
    LOG_DISCOUNT,
    Accounts,
    Fault,
    Moment,
    effects,
    firings,
    lapse,
    missed,
)
from vrcli.simulation.motion import Motion, Span
from vrcli.simulation.quadrature import follows_time_alone, integrated_in_advance, integrated_with_states
from vrcli.simulation.smooth_passage import bounces
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, variables
from vrcli.symbolic.dates import SAME_DATE
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal

# Between two boundaries of a Brownian motion, the only error is that a step may reach both. That falls faster
# than any power of the step, and at about this order on the coarsest grids.
_ORDER_IN_A_CORRIDOR = 3


class Composer:
    """This builds each variable's value at time 0 (`initial`) and at the end of a step (`after`).

    `start` is the moment at which the step begins. `orders` has the weak order that each path state's own
    discretisation allows, and `order` is what the events and walls allow. `noise` is drawn beside the
    scheme's.
    """

    def __init__(self, model: Model, step: Step, bridge: bool) -> None:
        self.model, self.step = model, step
        self.accounts = Accounts.of(model)
        repeating = [event for event in model.continuous_events if event.boundaries and event.can_repeat]
        bouncing = dict.fromkeys(watch.event for watch in bounces(model))
        counts = map(PathState, (*map(firings, repeating), *(x for each in bouncing for x in effects(each))))
        self.carried = (*model.path_states, *self.accounts.path_states, *counts)
        self.observations = [event for event in model.events if event.is_observation]
        self.faults: list[Fault] = []
        self.motion = Motion(model, step, self.carried, bridge)
        self.noise: list[Noise] = []
        self.orders = self.motion.orders
        self.order = math.inf
        self.cut: Cut | None = None
        self.jumps: Jumps | None = None

        may_repeat = [event for event in model.continuous_events if _may_be_meant_to_repeat(model, event)]
        self.lapses = (*map(lapse, may_repeat), *map(missed, may_repeat))
        state = (TIME, *model.states, *(each.symbol for each in self.carried), *self.lapses, FAULT)
        self.start = Moment(model, self.accounts, {x: x for x in state}, self.faults)
        self.initial = self.start.but(
            dict.fromkeys((TIME, *self.lapses, FAULT), ZERO) | dict(model.random_starts)
        )
        self.initial.drawn = Drawn.PER_PATH
        self.after = self.start.but({TIME: TIME + STEP} | dict(zip(model.states, step.updates, strict=True)))

    def integrate_exactly(self) -> None:
        """Replaces the trapezoidal rule wherever that keeps an exact step exact."""
        model, integrals = self.model, self.motion.integrals
        moving = [each for each in self.carried if each.watched != 0]
        shared = [each for each in moving if not each.extremum and follows_time_alone(model, each.rate)]
        if found := integrated_with_states(model, [each for each in moving if each not in shared]):
            step, gaussian = found
            self.step = replace(step, exact_means=self.step.exact_means)
            self.after.values |= zip(model.states, step.updates, strict=True)
            integrals |= gaussian
        for each in shared:
            self.step, integrals[each.symbol] = integrated_in_advance(model, self.step, each.rate)

    def compose(self) -> None:
        self._begin()
        self._diffuse()
        self._jump()
        self._fire_on_dates()
        if draws := draws_in(*self.after.values.values(), drawn=Drawn.PER_FIRING):
            self.noise.append(Noise(FIRING_DRAW, draws))

    def frozen(self) -> dict[Symbol, Expr]:
        """Returns the updates that a step makes on a path that has stopped, which are its observations."""
        if not self.model.can_stop:
            return {}
        after = self.start.but({TIME: TIME + STEP})
        for event in self.observations:
            after.observe(event, date_number(event.schedule or 0), {})
        return {x: value for x, value in after.values.items() if x not in (TIME, value)}

    def _begin(self) -> None:
        for carried in self.carried:
            # The time stays a symbol, which the problem's start gives the value 0.
            self.initial.values[carried.symbol] = self.initial.but({TIME: TIME}).of(carried.initial)
        initial, model = self.initial, self.model
        for event in model.own_events:
            if event.is_continuous:
                initial.act(event, initial.holds(event) * initial.is_ready(event))
            elif event.at_start and event.schedule is not None:
                given = {each.symbol: each.entries[0] for each in event.constants}
                initial.fire(event, ONE, given | {date_number(event.schedule): ONE})
        initial.test_conditions(changed=[x for event in model.continuous_events for x in event.targets])
        observations = [event for event in self.observations if event.at_start]
        for event in observations:
            initial.observe(event, ONE, {date_number(event.schedule or 0): ONE})
        initial.test_conditions(changed=[x for event in observations for x in event.targets])

    def _diffuse(self) -> None:
        span = self.motion.completed(Span(self.start, self.after, STEP), reflected=self.model.states)
        self.after = span.end
        if self.model.continuous_events:
            crossings = CrossingEvents(self.motion)
            self.after, self.cut = crossings.end_of(span), crossings.cut
        self.noise += self.motion.noise.groups
        is_bridged = self.motion.bridge or not self.model.has_extrema
        if self.step.weak_order == math.inf and is_bridged and asks_only_for_a_touch(self.model):
            self.orders.clear()
        else:
            self.order = min(self.order, self._order_at_boundaries())
        if self.model.can_stop:
            self.after.take(self.start.but({TIME: TIME + STEP}), where=STOPPED)

    def _order_at_boundaries(self) -> float:
        """Returns the weak order that the walls and the boundaries of events allow.

        One wall, or one boundary that stops, is exact for a Brownian motion beside which nothing moves.
        """
        model = self.model
        watching = [event for event in model.continuous_events if event.boundaries]
        watched = [wall.state for wall in model.walls]
        watched += [boundary.coordinate for event in watching for boundary in event.boundaries]
        if not watched:
            return math.inf
        is_alone = (
            len(set(watched)) == 1
            and all(event.stops for event in watching)
            and model.moving == {TIME, *watched}
            and all(carried.watched == 0 for carried in self.carried)
            and is_brownian(model, self.step, watched[0])
        )
        if not is_alone:
            return 1
        return math.inf if len(watched) == 1 else _ORDER_IN_A_CORRIDOR

    def _jump(self) -> None:
        if not self.model.has_jumps:
            return
        self.jumps = fire_jumps(self.start, self.after, self.cut)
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
        # Events come before the observations of their moment. So what these set off fires an instant later.
        later = self.after.but({})
        later.test_conditions(changed=[x for event in self.observations for x in event.targets])
        self.after.take(later, where=fn.less(later.values[TIME], HORIZON * (1 - fn.number(SAME_DATE))))


def _may_be_meant_to_repeat(model: Model, event: Event) -> bool:
    """Returns whether `repeat` is left out, unless a second firing plainly would do nothing of note.

    A knock-in sets the same constant again, and a one-touch pays on a boundary with noise across it.
    """
    if event.repeat is not None or event.stops:
        return False
    changing = model.moving.union(*(other.targets for other in model.events if other != event))
    is_idempotent = all(
        x not in changing and variables(value) <= set(model.parameters) for x, value in event.assignments
    )
    return not is_idempotent or (event.pay != 0 and event.without_noise != 1)
