"""A plain simulator, which does on small steps what docs/events.md says.

A set of paths is a mapping from names to arrays: the states, and beside them, with names that start with @,
whatever else a path must remember. A step is Heun's in the drift and Euler's in the noise. It is cut where
a Poisson clock runs out or a Brownian bridge meets a boundary, and goes on from there after the event.

Two things converge too slowly for two grids to show it, and are never generated: whether an extremum touches
a level where the noise vanishes, and Stratonovich noise that is nearly a step in the state.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from differential.language import NoReference, draws
from differential.model import is_among
from differential.trees import compiled, jumps_with, node, operations, parts, substituted, total, variables

_MOST_CUTS = 100
_MOST_ROUNDS = 20
# A crossing is placed this far beyond its boundary, as a share of the step, so that its condition holds.
_DEPTH = 1e-7


class Boundary(NamedTuple):
    """This is one comparison of a condition in continuous time.

    `distance` is positive until it holds. `approach` gives whether meeting it would fire the event, the
    distance, and the distance's coefficient for each Brownian motion.
    """

    distance: object
    approach: object


def _taken(paths, chosen):
    return {name: row[chosen] if isinstance(row, np.ndarray) else row for name, row in paths.items()}


def _between(start, end, share, names):
    return start | {name: start[name] + share * (end[name] - start[name]) for name in names}


def _comparisons(condition):
    if not isinstance(condition, tuple):
        return []
    if condition[0] in ("and", "or"):
        return _comparisons(condition[1]) + _comparisons(condition[2])
    return [condition] if condition[0] in ("<", "<=", ">", ">=") else []


class Simulator:
    """`pieces` counts the steps and parts of steps taken, over all paths."""

    def __init__(self, model, horizon):
        self.model, self.horizon, self.pieces = model, horizon, 0
        self._crossings = self._still_crossings = 0
        events, functionals = model.events, model.functionals
        self._watched = [i for i, event in enumerate(events) if event.is_watched]
        self._clocks = {f"@clock{i}": i for i, event in enumerate(events) if event.rate is not None}
        self._can_stop = any(event.stops for event in events)
        discount_factor = node("exp", "@log_discount") if model.discount != 0 else 1.0

        slopes = {name: f.of for name, f in functionals.items() if f.kind == "integral"}
        slopes |= {name: node("*", -1.0, events[i].rate) for name, i in self._clocks.items()}
        slopes["@log_discount"] = node("*", -1.0, model.discount)
        slopes["@earned"] = node("*", discount_factor, model.source)
        slopes = {name: slope for name, slope in slopes.items() if slope != 0}
        # The trapezoidal rule has an erratic error where a smooth path crosses a jump of the integrand.
        rough = {name: slope for name, slope in slopes.items() if jumps_with(slope, model.drift)}
        smooth = model.drift | {name: slope for name, slope in slopes.items() if name not in rough}
        self._smooth, self._smooth_slopes = list(smooth), compiled(*smooth.values())
        self._rough, self._rough_slopes = list(rough), compiled(*rough.values())
        self._moving = ["t", *smooth, *rough]

        loadings = {(x, k): c for x, row in model.noise.items() for k, c in enumerate(row) if c != 0}
        self._loaded, self._loadings = list(loadings), compiled(*loadings.values())
        self._walls = [(*wall, compiled(self._variance_rate(wall[0]))) for wall in model.walls]
        self._extrema = [
            (name, 1 if f.kind == "max" else -1, compiled(f.of), compiled(f.of, self._variance_rate(f.of)))
            for name, f in functionals.items()
            if f.kind != "integral" and not f.dates
        ]
        self._fixings = [(name, f, compiled(f.of)) for name, f in functionals.items() if f.dates]
        self._conditions = [compiled(event.when) for event in events]
        self._actions = [compiled(node("*", discount_factor, e.pay), *e.sets.values()) for e in events]
        self._draws = [draws(event.when, event.pay, *event.sets.values()) for event in events]
        watched = [(i, comparison) for i in self._watched for comparison in _comparisons(events[i].when)]
        watched = [(i, comparison) for i, comparison in watched if variables(comparison) & {*self._moving}]
        self._boundaries = list(itertools.starmap(self._boundary, watched))

        payoffs = [node("+", "@earned", node("*", discount_factor, tree)) for tree in model.payoffs.values()]
        self.means = operations(model.statistics.values(), ["mean"])
        self._samples = compiled(*payoffs, *(mean[1] for mean in self.means))

        followed = [*smooth.values(), *loadings.values(), *(node("-", *c[1:]) for _, c in watched)]
        followed += [functionals[name].of for name, *_ in self._extrema]
        self._followed = compiled(
            *followed, *operations([*followed, *rough.values()], ("sin", "cos", "tanh"))
        )
        self.operations = len(parts(*followed, *rough.values())) + len(parts(*smooth.values()))
        self.operations += 6 * len(self._moving) + 2 * len(loadings) + 12 * model.motions
        self.operations += 25 * (len(self._boundaries) + len(self._extrema) + len(self._walls))

    def _across(self, tree):
        """Returns the coefficient of each Brownian motion in the tree's differential, by a difference."""
        if tree in self.model.noise:
            return self.model.noise[tree]
        nudge = 1e-7 * math.sqrt(self.horizon)
        coefficients = []
        for k in range(self.model.motions):
            nudged = {x: node("+", x, node("*", nudge, row[k])) for x, row in self.model.noise.items()}
            moved = substituted(tree, nudged)
            coefficients.append(0.0 if moved == tree else node("/", node("-", moved, tree), nudge))
        return coefficients

    def _variance_rate(self, tree):
        return total(node("*", coefficient, coefficient) for coefficient in self._across(tree))

    def _boundary(self, i, comparison):
        relation, left, right = comparison
        distance = node("-", left, right) if relation in ("<", "<=") else node("-", right, left)
        would_fire = node("*", f"@armed{i}", substituted(self.model.events[i].when, {comparison: 1.0}))
        return Boundary(compiled(distance), compiled(would_fire, distance, *self._across(distance)))

    def start(self, noise):
        """Returns the paths at time 0, after its events."""
        self._noise, model, number = noise, self.model, np.arange(noise.paths)
        constants = dict.fromkeys([*self._moving[1:], "stopped", "@end", "@earned", *model.functionals], 0.0)
        constants |= {f"@fired{i}": 0.0 for i in range(len(model.events))}
        constants |= {f"@armed{i}": 1.0 for i in self._watched}
        for name, functional in model.functionals.items():
            constants[name] = {"max": -math.inf, "min": math.inf}.get(functional.kind, 0.0)
        paths = {"t": 0.0, "@number": number}
        for name, tree in (constants | model.random_parameters | model.initial).items():
            uniforms = {draw: noise.draw(draw, 0, number) for draw in draws(tree)}
            paths[name] = compiled(tree)(paths | uniforms)[0] + np.zeros(noise.paths)
        for clock in self._clocks:
            paths[clock] = -np.log(noise.draw(clock, 0, number))
        self._observe(paths)
        self._visit(paths)
        return paths

    def step(self, paths, end, increments):
        """Returns the paths at the time `end`, after its events."""
        paths = self._advance(paths, end, increments) | {"t": end}
        self._visit(paths)
        return paths

    def samples(self, paths):
        """Returns each path's payoffs, and then what the statistics take `means` of."""
        return np.array([row + np.zeros(self._noise.paths) for row in self._samples(self._frozen(paths))])

    def _frozen(self, paths):
        return paths | {"t": np.where(paths["stopped"], paths["@end"], paths["t"])}

    def _visit(self, paths):
        """Fires the events of a time of the grid, and then takes its fixings."""
        for i, event in enumerate(self.model.events):
            if is_among(paths["t"], event.dates, self.horizon):
                self._fire(paths, i, True)
                self._settle(paths)
        if paths["t"] == 0:
            self._settle(paths)
        for name, functional, quantity in self._fixings:
            if is_among(paths["t"], functional.dates, self.horizon):
                [value] = quantity(self._frozen(paths))
                if functional.kind == "average":
                    paths[name] = paths[name] + value / len(functional.dates)
                else:
                    paths[name] = (np.maximum if functional.kind == "max" else np.minimum)(paths[name], value)

    def _fire(self, paths, i, is_triggered):
        """Fires event i where it is triggered and its condition holds. Returns where that was."""
        event, firing = self.model.events[i], paths[f"@fired{i}"]
        seen = paths | {
            name: self._noise.draw((i, name), firing, paths["@number"]) for name in self._draws[i]
        }
        fires = is_triggered & (paths["stopped"] == 0) & (self._conditions[i](seen)[0] != 0)
        paths[f"@fired{i}"] = firing + is_triggered
        pay, *values = self._actions[i](seen)
        changes = {"@earned": paths["@earned"] + pay}
        for name, value in zip(event.sets, values, strict=True):
            # Rounding lets ten kicks of 0.1 make 1.
            changes[name] = value if name in self.model.drift else np.round(value, 12)
        self._confine(changes)
        paths |= {name: np.where(fires, value, paths[name]) for name, value in changes.items()}
        self._observe(paths)
        if event.stops:
            paths |= {"stopped": paths["stopped"] + fires, "@end": np.where(fires, paths["t"], paths["@end"])}
        return fires

    def _settle(self, paths):
        """Fires the events with `when` alone, in order, until no condition is newly true."""
        for _ in range(_MOST_ROUNDS):
            is_settled = True
            for i in self._watched:
                event, armed = self.model.events[i], f"@armed{i}"
                [holds] = self._conditions[i](paths)
                if event.repeat:
                    paths[armed] = np.maximum(paths[armed], 1 - holds)
                is_triggered = holds * paths[armed] > paths["stopped"]
                if is_triggered.any():
                    fired, is_settled = self._fire(paths, i, is_triggered), False
                    again = 0.0 if event.repeat is False else 1 - self._conditions[i](paths)[0]
                    paths[armed] = np.where(fired, again, paths[armed])
            if is_settled:
                return
        raise NoReference("events keep firing at one moment")

    def _confine(self, paths):
        for name, level, side, _ in self._walls:
            if name in paths:
                paths[name] = (np.minimum if side > 0 else np.maximum)(paths[name], level)

    def _observe(self, paths):
        for name, side, quantity, _ in self._extrema:
            self._extend(paths, name, side, quantity(paths)[0])

    def _extend(self, paths, name, side, value):
        further = (np.maximum if side > 0 else np.minimum)(paths[name], value)
        paths[name] = np.where(paths["stopped"], paths[name], further) if self._can_stop else further

    def _shocks(self, paths, increments):
        shocks = {}
        for (name, k), loading in zip(self._loaded, self._loadings(paths), strict=True):
            shock = loading * increments[k]
            shocks[name] = shocks[name] + shock if name in shocks else shock
        return shocks

    def _moved(self, paths, slopes, length, shocks):
        moved = {name: paths[name] + slope * length for name, slope in zip(self._smooth, slopes, strict=True)}
        for name, shock in shocks.items():
            moved[name] += shock
        return paths | moved

    def _peak(self, start, end, variance, side):
        """Draws the maximum of a Brownian bridge, or its minimum if `side` is -1."""
        excess = self._noise.random.standard_exponential(len(end)) * (2 * variance)
        # Measured from the further end, so that without noise it is that end to the last bit.
        further = side * np.maximum(side * start, side * end)
        return further + side * (np.sqrt((end - start) ** 2 + excess) - abs(end - start)) / 2

    def _diffused(self, start, end_time, length, increments):
        """Returns the paths at the end of a step in which no event fires."""
        # Coefficients are taken at the middle time, since they may jump at both ends.
        middle = start | {"t": (start["t"] + end_time) / 2}
        slopes, shocks = self._smooth_slopes(middle), self._shocks(middle, increments)
        guess = self._moved(middle, slopes, length, shocks)
        self._confine(guess)
        if self.model.is_stratonovich:
            shocks = {
                name: (shocks[name] + shock) / 2 for name, shock in self._shocks(guess, increments).items()
            }
        sums = [first + second for first, second in zip(slopes, self._smooth_slopes(guess), strict=True)]
        end = self._moved(start, sums, length / 2, shocks) | {"t": end_time}
        for name, level, side, variance_rate in self._walls:
            peak = self._peak(start[name], end[name], variance_rate(middle)[0] * length, side)
            end[name] = end[name] - side * np.maximum(side * (peak - level), 0)
        self._confine(end)
        if self._rough:
            somewhere = _between(
                start, end, self._noise.random.random(len(end["stopped"])), ["t", *self._smooth]
            )
            for name, slope in zip(self._rough, self._rough_slopes(somewhere), strict=True):
                end[name] = start[name] + slope * length
        for name, side, quantity, with_variance in self._extrema:
            first, variance_rate = with_variance(start)
            of = self.model.functionals[name].of
            peak = {of: self._peak(first, quantity(end)[0], variance_rate * length, side)}
            self._confine(peak)
            self._extend(end, name, side, peak[of])
        return end

    def _advance(self, start, end_time, increments, cuts=0):
        """Returns the paths at `end_time`, with the jumps and crossings on the way."""
        if cuts > _MOST_CUTS:
            raise NoReference("too many events fall in one step")
        self.pieces += len(start["stopped"])
        length = np.maximum(end_time - start["t"], 0.0)
        if self._can_stop:
            runs = 1 - start["stopped"]
            length, increments = length * runs, increments * runs
        end = self._diffused(start, end_time, length, increments)
        found = [self._ringing(start[clock], end[clock]) for clock in self._clocks]
        found += [self._crossing(boundary, start, end, length) for boundary in self._boundaries]
        if any(len(chosen) for chosen, _ in found):
            cut = np.unique(np.concatenate([chosen for chosen, _ in found]))
            shares = np.full((len(found), len(cut)), np.inf)
            for row, (chosen, share) in zip(shares, found, strict=True):
                row[np.searchsorted(cut, chosen)] = share
            paths, used = self._first_event(_taken(start, cut), _taken(end, cut), increments[:, cut], shares)
            rest = self._advance(paths, end_time, increments[:, cut] - used, cuts + 1)
            for name in end.keys() - {"t", "@number"}:
                end[name] = end[name].copy() if end[name] is start[name] else end[name]
                end[name][cut] = rest[name]
        self._settle(end)
        return end

    @staticmethod
    def _ringing(before, after):
        """Returns the paths whose clock runs out in the step, and at what share of it."""
        [chosen] = np.nonzero(after < 0)
        return chosen, before[chosen] / (before[chosen] - after[chosen])

    def _crossing(self, boundary, start, end, length):
        """Returns the paths that meet the boundary in the step, and at what share of it.

        A bridge from distance a to b meets it with probability exp(−2ab/v), where v is the step's variance.
        The time before over the time after is then inverse Gaussian, with mean a/|b| and shape a²/v.
        """
        would_fire, before, *coefficients = boundary.approach(start)
        [after] = boundary.distance(end)
        variance = sum(coefficient * coefficient for coefficient in coefficients) * length
        is_near = (before * after < 10 * variance) | (after < 0)
        [near] = np.nonzero(is_near & (would_fire > start["stopped"]))
        if not len(near):
            return near, near
        a, b, v = (
            row[near] if np.ndim(row) else np.full(len(near), row) for row in (before, after, variance)
        )
        meets = (2 * a * b < v * self._noise.random.standard_exponential(len(near))) | (b < 0)
        a, b, v = np.maximum(a[meets], 1e-100), np.abs(b[meets]) + 1e-100, v[meets]
        odds = np.where(v > 0, self._noise.random.wald(a / b, a * a / (v + 1e-100)), a / b)
        return near[meets], 1 - 1 / (1 + np.maximum(odds, 0))

    def _first_event(self, start, end, increments, shares):
        """Returns the paths just after the earliest of their events, and the increments up to it."""
        cause, share = shares.argmin(axis=0), shares.min(axis=0)
        paths, used = _between(start, end, share, self._moving), share * increments
        for j, boundary in enumerate(self._boundaries, len(self._clocks)):
            if (cause == j).any():
                used += self._place(paths, boundary, start, end, cause == j)
        self._observe(paths)
        for j, (clock, i) in enumerate(self._clocks.items()):
            if (rings := cause == j).any():
                self._fire(paths, i, rings)
                wound = -np.log(self._noise.draw(clock, paths[f"@fired{i}"], paths["@number"]))
                paths[clock] = np.where(rings, wound, paths[clock])
        self._settle(paths)
        return paths, used

    def _place(self, paths, boundary, start, end, chosen):
        """Moves the chosen paths onto the boundary, and returns the Brownian increments that this takes.

        They move along the noise that crosses it, or if there is none along their step, by the secant method.
        """
        _, before, *coefficients = boundary.approach(start)
        size = np.abs(before) + np.abs(boundary.distance(end)[0])
        variance_rate = sum(coefficient * coefficient for coefficient in coefficients) + np.zeros(len(chosen))
        is_noisy = variance_rate > 0
        push = np.array([c * size / (variance_rate + 1e-300) for c in coefficients]).reshape(-1, len(chosen))
        shocks = self._shocks(start, push)
        direction = {x: np.where(is_noisy, shocks.get(x, 0.0), end[x] - start[x]) for x in self._moving}
        moved, stride, last_miss = 0.0, 0.0, None
        for _ in range(8):
            miss = np.where(chosen, boundary.distance(paths)[0] + _DEPTH * size, 0)
            is_off = np.abs(miss) > _DEPTH * size / 2
            if not is_off.any():
                break
            if last_miss is None:
                stride = miss / size * np.where(is_noisy, -1, 1)
            else:
                stride = np.clip(stride * miss / (last_miss - miss), -1, 1)
            stride, last_miss = np.where(is_off & np.isfinite(stride), stride, 0), miss
            paths |= {name: paths[name] + stride * way for name, way in direction.items()}
            moved = moved + stride
        left = sum(coefficient * coefficient for coefficient in boundary.approach(paths)[2:])
        self._crossings += chosen.sum()
        self._still_crossings += (chosen & (left < 1e-6 * variance_rate)).sum()
        if self._still_crossings > 2 + 0.01 * self._crossings:
            raise NoReference("the noise vanishes on a boundary, where a Brownian bridge is wrong")
        self._confine(paths)
        return moved * push

    def roughness(self, visited, lengths):
        """Returns how poorly steps of those lengths follow what varies along the paths.

        It is the largest, over the coefficients, integrands and boundaries, of the mean square change up to a
        random time within an Euler step, over the variance. A grid cannot hide a feature from it by aliasing.
        """
        random, count = self._noise.random, len(lengths)
        start = visited | {"t": visited["t"] + 1e-6 * lengths}
        part = lengths * random.uniform(1e-6, 1, count)
        shocks = self._shocks(start, np.sqrt(part) * random.standard_normal((self.model.motions, count)))
        probe = self._moved(start, self._smooth_slopes(start), part, shocks) | {"t": visited["t"] + part}
        self._confine(probe)
        self._observe(probe)
        ratios, weights = [0.0], lengths / lengths.sum()
        for before, after in zip(self._followed(start), self._followed(probe), strict=True):
            if np.ndim(before):
                mean = weights @ before
                variance = weights @ ((before - mean) ** 2 + (after - mean) ** 2) / 2
                ratios.append(weights @ (after - before) ** 2 / (variance + 1e-12 * mean**2 + 1e-300))
        return np.max(ratios)
