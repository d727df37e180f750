"""A model is a problem's algebra: its equations, path state and outputs, with parameters as symbols."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from vrcli.problem.edges import Edge, PowerOfDistance, WatchedEdge
from vrcli.problem.outputs import Centre, Expectation, Output
from vrcli.problem.path_state import Event, PathState, Wall
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative, substitute_all, variables
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import Expr, Symbol

TIME, HORIZON = fn.TIME, fn.HORIZON


@dataclass(frozen=True)
class Model:
    """dX = drift dt + diffusion dB in Itô form, with B = factor·W for independent Brownian motions W.

    Parameters are symbols here, so a sweep over them derives and compiles once. The coefficients are as the
    user wrote them, and each scheme treats the `nonnegative` states in its own way. Every other expression
    already sees such a state as max(x, 0). The equations themselves keep some states inside `edges`, of
    which a state's floor comes first. `approaches` has the edges that are watched closely in continuous
    time. `random_starts` has the initial values that are drawn for each path.
    """

    states: tuple[Symbol, ...]
    drift: tuple[Expr, ...]
    diffusion: tuple[tuple[Expr, ...], ...]
    factor: tuple[tuple[Expr, ...], ...]
    correlation: tuple[tuple[Expr, ...], ...]
    parameters: tuple[Symbol, ...] = ()
    nonnegative: tuple[Symbol, ...] = ()
    discount: Expr = fn.ZERO
    source: Expr = fn.ZERO
    path_states: tuple[PathState, ...] = ()
    events: tuple[Event, ...] = ()
    expectations: tuple[Expectation, ...] = ()
    outputs: tuple[Output, ...] = ()
    centres: tuple[Centre, ...] = ()
    edges: tuple[Edge, ...] = ()
    approaches: tuple[WatchedEdge, ...] = ()
    walls: tuple[Wall, ...] = ()
    random_starts: tuple[tuple[Symbol, Expr], ...] = ()

    @cached_property
    def _hash(self) -> int:
        return hash((self.states, self.drift, self.expectations))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        # Hashes of names differ between processes.
        return {name: value for name, value in vars(self).items() if name != "_hash"}

    @property
    def payoff(self) -> Expr:
        """The first integrand, which is the only one where a method takes a single payoff."""
        return self.expectations[0].integrand

    @property
    def drivers(self) -> int:
        """The number of Brownian motions B that the equations name."""
        return len(self.factor)

    @property
    def noises(self) -> int:
        """The number of independent Brownian motions W, which is smaller if the correlation is singular."""
        return len(self.factor[0]) if self.factor else 0

    @property
    def is_random(self) -> bool:
        """Whether paths can differ from each other."""
        return bool(self.noises) or self.is_random_without_diffusion

    @property
    def is_random_without_diffusion(self) -> bool:
        has_draws = any(draws_in(*event.expressions, drawn=Drawn.PER_FIRING) for event in self.events)
        return bool(self.random_starts or self.has_jumps or has_draws)

    @cached_property
    def markov_state(self) -> tuple[Symbol, ...]:
        """The variables on which the value of the problem depends, and so those that a basis sees."""
        return (*self.states, *(carried.symbol for carried in self.path_states))

    @property
    def coefficients(self) -> tuple[Expr, ...]:
        """The entries of the drift and of the diffusion."""
        return (*self.drift, *(entry for row in self.diffusion for entry in row))

    @property
    def rates(self) -> tuple[Expr, ...]:
        """The expressions that act in continuous time, so that a time grid must resolve them."""
        return (*self.coefficients, *self.running)

    @property
    def running(self) -> tuple[Expr, ...]:
        """The expressions that are integrated or watched along a path."""
        watched = (carried.watched for carried in self.path_states)
        intensities = (event.rate for event in self.events if event.rate is not None)
        return (self.discount, self.source, *watched, *intensities)

    @cached_property
    def followed(self) -> tuple[Expr, ...]:
        """The `rates`, and the coordinates that events watch in continuous time."""
        return (*self.rates, *(each.coordinate for event in self.events for each in event.boundaries))

    @cached_property
    def driven(self) -> frozenset[Symbol]:
        """The states whose own equations have noise."""
        rows = zip(self.states, self.diffusion, strict=True)
        return frozenset(x for x, row in rows if any(entry != 0 for entry in row))

    @cached_property
    def own_events(self) -> tuple[Event, ...]:
        """The events that the user wrote, without the observations of path functionals."""
        return tuple(event for event in self.events if not event.is_observation)

    @cached_property
    def continuous_events(self) -> tuple[Event, ...]:
        """The events that fire as soon as their conditions hold."""
        return tuple(event for event in self.events if event.is_continuous)

    @cached_property
    def set_on_crossing(self) -> frozenset[Symbol]:
        """The states that events in continuous time assign, on paths that then go on."""
        return frozenset(x for event in self.continuous_events if not event.stops for x in event.targets)

    @property
    def crossings_reach_a_rate(self) -> bool:
        """Whether a rate depends on what a crossing sets, directly or through a variable's motion."""
        rows = zip(self.states, self.drift, self.diffusion, strict=True)
        motions = {x: sp.Tuple(drift, *row) for x, drift, row in rows}
        motions |= {carried.symbol: carried.watched for carried in self.path_states}
        reached = set(self.set_on_crossing)
        while more := {x for x, motion in motions.items() if depends(motion, reached)} - reached:
            reached |= more
        return any(event.rate is not None and depends(event.rate, reached) for event in self.events)

    @property
    def has_jumps(self) -> bool:
        """Whether some event fires on a Poisson clock."""
        return any(event.rate is not None for event in self.events)

    @property
    def has_boundaries(self) -> bool:
        """Whether a wall or an event watches the path in continuous time."""
        return bool(self.walls) or any(event.boundaries for event in self.events)

    @property
    def can_stop(self) -> bool:
        return any(event.stops for event in self.events)

    @property
    def is_pure_diffusion(self) -> bool:
        """Whether the states follow their equations up to T, with no assignment, stop or wall."""
        return not self.walls and not any(event.stops or event.assignments for event in self.own_events)

    @cached_property
    def moving(self) -> frozenset[Symbol]:
        """The time and the variables that change between events."""
        rows = zip(self.states, self.drift, self.diffusion, strict=True)
        states = (x for x, drift, row in rows if any(entry != 0 for entry in (drift, *row)))
        return frozenset({TIME, *states, *(each.symbol for each in self.path_states if each.watched != 0)})

    @property
    def kept_nonnegative(self) -> tuple[Symbol, ...]:
        """The states that are nonnegative, whether the user says so or the equations do."""
        return (*self.nonnegative, *(edge.state for edge in self.edges if edge.is_zero_floor))

    @property
    def bounded_states(self) -> tuple[Symbol, ...]:
        """The states that are listed as nonnegative or have an edge."""
        return tuple(dict.fromkeys((*self.nonnegative, *(edge.state for edge in self.edges))))

    def inside_edges(self, state: Symbol, value: Expr) -> Expr:
        """Returns the nearest value of the state that its edges allow."""
        for edge in self.edges:
            if edge.state == state:
                value = edge.clipped(value)
        return value

    def approach_of(self, watched: Expr, side: int) -> tuple[WatchedEdge, PowerOfDistance] | None:
        """Returns the closely watched edge that the expression nears as it moves to this side, if any."""
        for approach in self.approaches:
            for gauge in approach.gauges:
                if (gauge.watched, gauge.side) == (watched, side):
                    return approach, gauge
        return None

    @property
    def truncations(self) -> dict[Symbol, Expr]:
        """The replacement of each bounded state by the nearest value on its domain."""
        return {x: self.inside_edges(x, self.floors.get(x, x)) for x in self.bounded_states}

    @property
    def floors(self) -> dict[Symbol, Expr]:
        """The replacement of each nonnegative state x by max(x, 0)."""
        return {x: fn.maximum(x, fn.ZERO) for x in self.nonnegative}

    def with_coefficients_floored(self) -> "Model":
        """Returns the model whose coefficients see max(x, 0) for each nonnegative state x.

        This is full truncation (Lord, Koekkoek and van Dijk, 2010).
        """
        if not self.nonnegative:
            return self
        # A floor that is there already stays single.
        floors = self.floors | {floored: floored for floored in self.floors.values()}
        return self.with_coefficients(lambda row: substitute_all(row, floors))

    def with_coefficients(self, rewritten: Callable[[tuple[Expr, ...]], Iterable[Expr]]) -> "Model":
        """Returns the model with the drift and each row of the diffusion rewritten."""
        diffusion = tuple(tuple(rewritten(row)) for row in self.diffusion)
        return replace(self, drift=tuple(rewritten(self.drift)), diffusion=diffusion)

    @property
    def has_extrema(self) -> bool:
        """Whether a minimum or a maximum is taken in continuous time."""
        return any(carried.extremum for carried in self.path_states)

    @cached_property
    def has_smooth_coefficients(self) -> bool:
        """Whether the coefficients have no kink or jump in the state."""
        return not contains(sp.Tuple(*self.coefficients), fn.DISCONTINUITIES + fn.KINKS, self.states)

    @cached_property
    def has_continuous_coefficients(self) -> bool:
        """Whether the coefficients have no jump in the state."""
        return not contains(sp.Tuple(*self.coefficients), fn.DISCONTINUITIES, self.states)

    @cached_property
    def rewards(self) -> Expr:
        """Every expression that turns a path into the values that are averaged, as one tuple."""
        return sp.Tuple(*(part for each in self.expectations for part in self.rewards_of(each)))

    def rewards_of(self, expectation: Expectation) -> tuple[Expr, ...]:
        """Returns the integrand, the events' expressions, and those behind each path state in them."""
        found = [expectation.integrand]
        if expectation.is_payoff:
            found += [self.discount, self.source]
        found += [expr for event in self.own_events for expr in event.expressions]
        reached: set[Symbol] = set()
        for expr in found:  # the list grows as states are reached
            for symbol in sorted(variables(expr) & self._definitions.keys() - reached, key=str):
                reached.add(symbol)
                found += self._definitions[symbol]
        return tuple(found)

    @cached_property
    def _definitions(self) -> dict[Symbol, list[Expr]]:
        definitions = {carried.symbol: [carried.watched] for carried in self.path_states}
        for event in self.events:
            for symbol, value in event.assignments:
                definitions.setdefault(symbol, []).append(value)
        return definitions

    def is_smooth(self, expectation: Expectation) -> bool:
        """Returns whether the expectation's values are a smooth function of the path."""
        rewards = sp.Tuple(*self.rewards_of(expectation))
        extrema = {carried.symbol for carried in self.path_states if carried.extremum}
        is_rough = contains(rewards, fn.DISCONTINUITIES + fn.KINKS, self.markov_state)
        return not is_rough and not self.walls and extrema.isdisjoint(variables(rewards))

    @cached_property
    def has_smooth_payoff(self) -> bool:
        return all(map(self.is_smooth, self.expectations))

    @cached_property
    def has_jump_in_payoff(self) -> bool:
        """Whether some averaged value is a discontinuous function of the path."""
        return contains(self.rewards, fn.DISCONTINUITIES, self.markov_state)

    def gradient(self, expr: Expr) -> dict[int, Expr]:
        """The partial derivatives that are not plainly zero, by the state's position."""
        present = variables(expr)
        return {i: derivative(expr, x) for i, x in enumerate(self.states) if x in present}

    def loadings(self, expr: Expr) -> dict[int, Expr]:
        """L^k expr = Σ_i diffusion_ik ∂_i expr: the coefficient of each dB_k in d(expr), if not zero."""
        terms: dict[int, list[Expr]] = {}
        for i, slope in self.gradient(expr).items():
            for k, entry in enumerate(self.diffusion[i]):
                if entry != 0 and slope != 0:
                    terms.setdefault(k, []).append(entry * slope)
        return {k: sp.Add(*terms[k]) for k in sorted(terms)}

    def volatility(self, expr: Expr) -> tuple[Expr, ...]:
        """σᵀ∇expr: the coefficient of each independent dW in d(expr)."""
        loadings = self.loadings(expr).items()
        return tuple(sp.Add(*(x * self.factor[k][w] for k, x in loadings)) for w in range(self.noises))

    def covariation(self, first: dict[int, Expr], second: dict[int, Expr]) -> Expr:
        """d⟨A, B⟩/dt, from the loadings of A and B."""
        return sp.Add(*(a * b * self.correlation[k][n] for k, a in first.items() for n, b in second.items()))

    def variance(self, expr: Expr) -> Expr:
        """d⟨expr⟩/dt, which is 0 for an expression that has no noise of its own."""
        loadings = self.loadings(expr)
        return self.covariation(loadings, loadings)

    def generator(self, expr: Expr) -> Expr:
        """L⁰ expr = (∂_t + drift·∇ + ½ Σ:∇²) expr."""
        terms = [derivative(expr, TIME)]
        for i, slope in self.gradient(expr).items():
            own = self.loadings(self.states[i])
            terms += [self.drift[i] * slope, self.covariation(own, self.loadings(slope)) / 2]
        return sp.Add(*terms)
