"""Between the ends of a step, a diffusion is nearly a Brownian bridge, whose extremum has a known law."""

from typing import NamedTuple

from vrcli.problem import TIME, Model
from vrcli.problem.path_state import Extremum
from vrcli.schemes import STEP, Noise, Step
from vrcli.schemes.laws import BRIDGE, PASSAGE
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, simplified, substitute, variables
from vrcli.symbolic.functions import TINY, ZERO, Expr, Symbol, internal


class Reached(NamedTuple):
    """The extremum inside a step, and whether its law is exactly the diffusion's."""

    value: Expr
    is_exact: bool


def variance_of(model: Model, step: Step, watched: Expr) -> Expr:
    """Returns d⟨u⟩/dt for the bridged coordinate u: the expression, or a geometric state's logarithm."""
    is_geometric = watched in step.logarithmic
    loadings = model.loadings(fn.log(watched) if is_geometric else watched)
    variance = model.covariation(loadings, loadings)
    return substitute(variance, {fn.maximum(watched, ZERO): watched}) if is_geometric else variance


def log_ratio(end: Expr, start: Expr) -> Expr:
    """Returns log(end/start) for a geometric state, which is 0 if an event has set the state to 0."""
    if isinstance(ratio := end / start, fn.exp):
        return ratio.args[0]
    return fn.log(fn.maximum(fn.absolute(end), TINY) / fn.maximum(fn.absolute(start), TINY))


def bridge_extremum(
    model: Model,
    step: Step,
    after: dict[Symbol, Expr],
    extremum: Extremum,
    exponential: Expr,
    *,
    before: dict[Symbol, Expr] | None = None,
    duration: Expr = STEP,
) -> Reached:
    """Returns (a + b ± √((b − a)² + 2σ²hE))/2 for the ends a and b (Pagès, 2007, section 5.3).

    E is an exponential variable. This is exact for a Brownian motion with drift, so a geometric one is
    bridged in its logarithm. `before` and `duration` are given for the last part of a step.
    """
    watched, is_geometric = extremum.watched, extremum.watched in step.logarithmic
    start, end = substitute(watched, before or {}), substitute(watched, after)
    rise = log_ratio(end, start) if is_geometric else end - start
    variance = substitute(variance_of(model, step, watched), before or {})
    spread = fn.sqrt(fn.absolute(rise) ** 2 + 2 * fn.absolute(variance) * duration * exponential)
    # Measured from the further end, the extremum cannot round to before it, nor past it if there is no noise.
    further = (fn.maximum if extremum.side > 0 else fn.minimum)(start, end)
    beyond = extremum.side * fn.maximum(spread - fn.absolute(rise), ZERO) / 2
    reached = further * fn.exp(fn.sign(start) * beyond) if is_geometric else further + beyond
    return Reached(reached, is_brownian(model, step, watched))


def is_brownian(model: Model, step: Step, watched: Expr) -> bool:
    """Returns whether the bridged coordinate is a Brownian motion with a constant drift."""
    coordinate = fn.log(watched) if watched in step.logarithmic else watched
    rates = (model.generator(coordinate), *model.loadings(coordinate).values())
    updates = dict(zip(model.states, step.updates, strict=True))
    return (
        variables(watched).isdisjoint(carried.symbol for carried in model.path_states)
        and not depends(watched, (approach.edge.state for approach in model.approaches))
        and not any(depends(simplified(rate), model.moving) for rate in rates)
        and not contains(watched, fn.DISCONTINUITIES + fn.KINKS, (*model.markov_state, TIME))
        # A tabulated step means that another state remembers the path between the ends, unknown to E.
        and not depends(substitute(watched, updates), step.table)
    )


class BridgeNoise:
    """This hands out the variables that say what a path does between the ends of a step.

    One exponential variable decides all that depends on the maximum of one expression, so that extrema, walls
    and crossings agree. `bridged` has that expression for each variable, or 0 after an event inside the step.
    `corridors` has pairs of variables, by position, of which a path uses only one in any step.
    """

    def __init__(self) -> None:
        self.bridged: list[Expr] = []
        self.corridors: list[tuple[int, int]] = []
        self._positions: dict[tuple[Expr, int, int], int] = {}
        self._gaussians: list[Symbol] = []

    @property
    def groups(self) -> tuple[Noise, ...]:
        exponentials = tuple(internal("E", position) for position in range(len(self.bridged)))
        groups = (Noise(BRIDGE, exponentials), Noise(PASSAGE, tuple(self._gaussians)))
        return tuple(group for group in groups if group.symbols)

    def exponential(self, watched: Expr, side: int, part: int) -> Symbol:
        """Returns the variable of an extremum over the step (`part` 0), or over what follows an event."""
        if (watched, side, part) not in self._positions:
            self._positions[watched, side, part] = len(self.bridged)
            self.bridged.append(ZERO if part else side * watched)
        return internal("E", self._positions[watched, side, part])

    def in_corridor(self, watched: Expr, is_upper: Expr, part: int) -> Expr:
        """Returns the variable of the maximum where `is_upper` holds, and of the minimum elsewhere."""
        if part:
            return self.exponential(watched, 0, part)
        upper, lower = self.exponential(watched, 1, part), self.exponential(watched, -1, part)
        if (
            pair := (self._positions[watched, 1, part], self._positions[watched, -1, part])
        ) not in self.corridors:
            self.corridors.append(pair)
        return fn.where(is_upper, upper, lower)

    def gaussian(self) -> Symbol:
        self._gaussians.append(internal("passage", len(self._gaussians)))
        return self._gaussians[-1]
