"""References for one state, from the backward equation by finite differences, with exercise by induction.

The differences are central, on nodes that thin out beyond the range of a pilot's paths. A time step is
implicit Euler's, extrapolated from two halves: it has order 2 and damps the edge of a digital. Whatever jumps
in the state is averaged over each cell. The uncertainty comes from the last three of ever finer grids.
"""

import functools
import itertools

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack

from differential.language import NoReference, draws
from differential.model import is_among
from differential.sampling import Reference, spreads
from differential.trees import compiled, jumps_with, node, total, variables

# These are the sizes of the coarsest grid: cells, time steps, and points for the quadrature of a draw.
_CELLS, _STEPS, _DRAW_POINTS = 400, 80, 12
_MOST_GRIDS = 5
# The nodes reach this many times the pilot's range beyond it.
_REACH = 10
# The points at which a cell is averaged, for what is computed once and for what is computed often.
# The counts are primes, so that the grids do not all round an edge alike.
_MANY_POINTS, _FEW_POINTS = 251, 31
# The uncertainty is refined to the first share of the scale. Above the second there is no reference.
_AIM, _TOO_LARGE = 1e-4, 0.02


class _Equation:
    def __init__(self, model, pilot):
        self.model = model
        [self.state, *others] = model.initial
        self.start = model.initial[self.state]
        if others or self.state not in model.drift or not isinstance(self.start, float):
            raise NoReference("the grid takes one state with an equation and a known start")
        if model.functionals or model.statistics or model.random_parameters or model.is_stratonovich:
            raise NoReference("the grid takes no functionals, statistics, random parameters or Stratonovich")
        self.barriers = [event for event in model.events if event.is_watched]
        for event in self.barriers:
            if not event.stops or event.sets or variables(event.when) != {self.state}:
                raise NoReference("the grid takes `when` alone only as a fixed barrier that stops")
        for event in model.events:
            if draws(event.when) or len(draws(event.pay, *event.sets.values())) > (event.rate is not None):
                raise NoReference("the grid takes only one draw, in an event at a rate")
        self.horizon = max(model.exercise, default=model.horizon)
        if np.isinf(self.horizon):
            raise NoReference("the grid needs a finite horizon")
        seen = np.concatenate([pilot.visited[self.state], pilot.paths[self.state]])
        self.centre, self.radius = (seen.max() + seen.min()) / 2, (seen.max() - seen.min()) / 2
        self.value = functools.cache(self._function)
        if not self._is_inside(self.start) or not self.radius > 0:
            raise NoReference("the grid needs a start inside the domain, with noise")
        self.ends = [self._end(self.centre + side * 2 * _REACH * self.radius) for side in (-1, 1)]

    def _function(self, tree):
        function, zero = compiled(tree), np.zeros_like
        return lambda t, x, **others: function({"t": t, self.state: x, "stopped": 0.0} | others)[0] + zero(x)

    def _is_inside(self, x):
        noise = self.value(total(self.model.noise[self.state]))
        is_inside = noise(0.0, x) * noise(0.0, self.start) > 0
        for _, level, side in self.model.walls:
            is_inside = is_inside & (side * (x - level) <= 0)
        for event in self.barriers:
            is_inside = is_inside & (self.value(event.when)(0.0, x) == 0)
        return is_inside

    def _end(self, far):
        """Returns the first point towards `far` that is past a wall, a barrier or a zero of the noise."""
        near = self.start
        for _ in range(4):
            mesh = np.linspace(near, far, 8192)
            if (is_inside := self._is_inside(mesh)).all():
                break
            near, far = mesh[is_inside.argmin() - 1], mesh[is_inside.argmin()]
        return far


class _Grid:
    def __init__(self, equation, payoff, fineness):
        self.equation, self.model, self.payoff, self.fineness = equation, equation.model, payoff, fineness
        ends = np.arcsinh((np.array(equation.ends) - equation.centre) / equation.radius)
        self._even = np.linspace(*ends, _CELLS * fineness + 1)
        self.x = self._stretched(self._even)
        self.x[[0, -1]] = equation.ends
        self._averaged = functools.cache(self._averager)
        self._points = functools.cache(self._cell_points)

    def _stretched(self, even):
        return self.equation.centre + self.equation.radius * np.sinh(even)

    def _cell_points(self, count):
        offsets = ((np.arange(count) + 0.5) / count - 0.5) * (self._even[1] - self._even[0])
        return np.clip(self._stretched(self._even[:, None] + offsets), *self.equation.ends)

    def _averager(self, tree):
        """Returns the function of time that gives the tree at the nodes."""
        function, is_rough = self.equation.value(tree), jumps_with(tree, [self.equation.state])
        if "t" in variables(tree):
            points = self._points(_FEW_POINTS) if is_rough else self.x[:, None]
            return lambda t: function(t, points).mean(axis=1)
        values = function(0.0, self._points(_MANY_POINTS)).mean(axis=1) if is_rough else function(0.0, self.x)
        return lambda t: values

    def _stopped(self, t, x, otherwise):
        """Returns what a barrier pays at the points beyond one, and `otherwise` at the rest."""
        value = self.equation.value
        for event in reversed(self.equation.barriers):
            paid = value(event.pay)(t, x) + value(self.payoff)(t, x, stopped=1.0)
            otherwise = np.where(value(event.when)(t, x), paid, otherwise)
        return otherwise

    def _fired(self, event, t, x, u, **uniforms):
        """Returns the value at the points x if the event fires there, when the value after it is u."""
        value, state = self.equation.value, self.equation.state
        landing = value(event.sets.get(state, state))(t, x, **uniforms)
        for _, level, side in self.model.walls:
            landing = (np.minimum if side > 0 else np.maximum)(landing, level)
        if event.stops:
            after = value(self.payoff)(t, landing, stopped=1.0)
        else:
            after = self._stopped(t, landing, np.interp(landing, self.x, u))
        return value(event.pay)(t, x, **uniforms) + after

    def _gain(self, t, u):
        """Returns the source, and what the events at a rate add to the value in a unit of time."""
        gain = self._averaged(self.model.source)(t)
        for event in self.model.events:
            if event.rate is not None:
                names = draws(event.pay, *event.sets.values())
                z = np.linspace(-5.5, 5.5, _DRAW_POINTS * min(self.fineness, 4)) if names else np.zeros(1)
                weights, uniforms = np.exp(-z * z / 2), dict.fromkeys(names, special.ndtr(z)[:, None])
                after = weights @ self._fired(event, t, self.x[None], u, **uniforms) / weights.sum()
                gain = gain + self._averaged(node("*", event.rate, event.when))(t) * (after - u)
        return gain

    def _generator(self, t):
        """Returns the rates at which each node moves down and up."""
        state, gaps = self.equation.state, np.diff(self.x)
        drift = self._averaged(self.model.drift[state])(t)
        variance = self._averaged(total(node("*", c, c) for c in self.model.noise[state]))(t)
        below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        # Far out the differences are upwind, so that no wiggle comes in from an end.
        is_far = np.abs(self.x - self.equation.centre) > 3 * self.equation.radius
        variance = np.maximum(variance, is_far * np.abs(drift) * np.maximum(below, above))
        down = (variance - drift * above) / (below * (below + above))
        up = (variance + drift * below) / (above * (below + above))
        down[0], up[0] = 0, variance[0] / gaps[0] ** 2 + max(drift[0], 0) / gaps[0]
        up[-1], down[-1] = 0, variance[-1] / gaps[-1] ** 2 + max(-drift[-1], 0) / gaps[-1]
        return down, up

    def _step(self, u, start, end):
        middle, ends = (start + end) / 2, self.x[[0, -1]]
        down, up = self._generator(middle)
        leaving = down + up + self._averaged(self.model.discount)(middle)

        def implicit(u, gain, length, t):
            lower, diagonal, upper = -length * down[1:], 1 + length * leaving, -length * up[:-1]
            right, paid = u + length * gain, self._stopped(t, ends, np.full(2, np.nan))
            for k, neighbour in ((0, upper), (-1, lower)):
                if not np.isnan(paid[k]):
                    neighbour[k], diagonal[k], right[k] = 0, 1, paid[k]
            return lapack.dgtsv(lower, diagonal, upper, right)[3]

        gain, length = self._gain(middle, u), end - start
        half = implicit(u, gain, length / 2, middle)
        return 2 * implicit(half, self._gain(middle, half), length / 2, start) - implicit(
            u, gain, length, start
        )

    def _before_date(self, t, u):
        """Returns the value before a time's events and its exercise, from that after them."""
        if is_among(t, self.model.exercise, self.model.horizon) and t < self.equation.horizon:
            u = self._stopped(t, self.x, np.maximum(u, self._averaged(self.payoff)(t)))
        for event in reversed(self.model.events):
            if is_among(t, event.dates, self.model.horizon):
                x = self._points(_FEW_POINTS)
                change = self._fired(event, t, x, u) - np.interp(x, self.x, u)
                u = self._stopped(
                    t, self.x, u + (self.equation.value(event.when)(t, x) * change).mean(axis=1)
                )
        return u

    def solved(self):
        horizon, coarse = self.equation.horizon, self.model.grid(self.equation.horizon, _STEPS)
        times = np.interp(
            np.arange((len(coarse) - 1) * self.fineness + 1) / self.fineness, range(len(coarse)), coarse
        )
        payoff = self.equation.value(self.payoff)
        u = payoff(horizon, self._points(_MANY_POINTS)).mean(axis=1)
        u[[0, -1]] = payoff(horizon, self.x[[0, -1]])
        u = self._before_date(horizon, self._stopped(horizon, self.x, u))
        for end, start in itertools.pairwise(times[::-1]):
            u = self._before_date(start, self._step(u, start, end))
        return float(CubicSpline(self.x, u)(self.equation.start)) if np.isfinite(u).all() else np.nan


def _extrapolated(coarse, middle, fine, spread):
    """A third of the last change is still to come at order 2, all of it at order 1, and 2.4 times it at ½."""
    earlier, last = abs(middle - coarse), abs(fine - middle)
    error = 2 / 3 * max(last, earlier / 4) if last < earlier / 2 else 3 * last
    reference = Reference(fine + (fine - middle) / 3, error, spread)
    return reference._replace(uncertainty=error + _AIM / 10 * reference.scale)


@np.errstate(all="ignore")
def on_a_grid(model, pilot):
    """Returns each payoff's `Reference`."""
    equation, references = _Equation(model, pilot), {}
    for name, spread in spreads(pilot).items():
        values = []
        for level in range(_MOST_GRIDS - any(event.rate is not None for event in model.events)):
            values.append(_Grid(equation, model.payoffs[name], 2**level).solved())
            if level >= 2:
                references[name] = _extrapolated(*values[-3:], spread)
                if references[name].uncertainty <= _AIM * references[name].scale:
                    break
        if not references[name].uncertainty <= _TOO_LARGE * references[name].scale:
            raise NoReference("the finite differences do not settle")
    return references
