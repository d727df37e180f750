"""A config's keys, read as docs/config.md and docs/events.md describe them."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from differential.language import NoReference, Scope
from differential.trees import DISCONTINUOUS, compiled, node, operations, substituted, total, variables

SAME_TIME = 1e-9
"""Times that differ by less than this share of the horizon are one."""


class Event(NamedTuple):
    """An event with neither `dates` nor a `rate` has `when` alone."""

    dates: tuple | None
    rate: object
    when: object
    pay: object
    sets: dict
    stops: bool
    repeat: bool | None

    @property
    def is_watched(self):
        return self.dates is None and self.rate is None


class Model:
    """This is a problem as trees. `noise[state]` has a coefficient for each independent motion."""

    def __init__(self, config):
        sde, scope = config["sde"], Scope(config)
        self._scope, self.horizon = scope, scope.horizon
        self.is_stratonovich = sde.get("calculus") == "stratonovich"
        scope.known |= {name: node("max", name, 0.0) for name in sde.get("nonnegative", [])}
        self._read_equations(sde)
        self.initial = dict(self._initial_values(sde["initial"]))
        self.walls = [wall for text in sde.get("reflect", []) for wall in self._walls(text)]
        self.events = [event for entry in config.get("events", []) for event in self._events(entry)]
        self.discount, self.source = (scope.read(config.get(key, 0)) for key in ("discount", "source"))
        self.exercise = scope.dates(scope.read(config["exercise"])) if "exercise" in config else ()
        has_value = "source" in config or any(event.pay != 0 for event in self.events)
        payoff = config.get("payoff", 0 if has_value else {})
        self.payoffs = dict(self._outputs(payoff if isinstance(payoff, dict) else {"value": payoff}))
        self.statistics = dict(self._outputs(config.get("statistics", {})))
        self.functionals = {name: functional for functional, name in scope.functionals.items()}
        self.random_parameters = scope.random_parameters

    def _read_equations(self, sde):
        changes, motions = {}, {}
        for text, indices in itertools.chain(*map(self._scope.repeated, sde.get("equations", []))):
            text = re.sub(r"\bdW_?(\d+)", r"dW[\1]", re.sub(r"([\w)\]])\s+(dt|dW\w*)\b", r"\1*\2", text))
            left, right = (self._scope.read(side, indices) for side in text.split("=", 1))
            [differential] = [name for name in variables(left) if name.startswith("d")]
            change = node("/", right, substituted(left, {differential: 1.0}))
            changes[differential[1:]] = self._scope.known[differential] = change
            motions |= dict.fromkeys(re.findall(r"'(dW[^']*)'", repr(right)))
        if all("[" in motion for motion in motions):
            motions = sorted(motions, key=lambda motion: int(motion[3:-1]))
        self.motions = len(motions)
        factor = self._factor(self._scope.read(sde.get("correlation", 0)))
        none = dict.fromkeys(["dt", *motions], 0.0)
        self.drift, self.noise = {}, {}
        for state, change in changes.items():
            self.drift[state] = substituted(change, none | {"dt": 1.0})
            own = [substituted(change, none | {motion: 1.0}) for motion in motions]
            self.noise[state] = [
                total(map(node, "*" * len(own), column, own)) for column in factor.T.tolist()
            ]

    def _factor(self, correlation):
        matrix = np.ones((self.motions, self.motions)) * correlation
        # The excess lets a singular matrix through.
        np.fill_diagonal(matrix, 1 + 1e-12)
        return np.linalg.cholesky(matrix)

    def _initial_values(self, initial):
        for key, text in initial.items():
            for i, name in enumerate([name for name in self.drift if name.startswith(f"{key}[")] or [key]):
                tree = self._scope.read(text)
                yield name, tree[i] if isinstance(tree, list) else tree

    def _walls(self, text):
        """Yields the state, the level, and 1 for a wall above or -1 for one below."""
        for comparison, left, right in operations([self._scope.read(text)], ("<=", ">=")):
            side = 1 if comparison == "<=" else -1
            yield (left, right, side) if isinstance(right, float) else (right, left, -side)

    def _events(self, entry):
        trigger = next(key for key in ("at", "every", "rate", "when") if key in entry)
        for text, indices in self._scope.repeated(entry[trigger]):
            given = {key: entry[key] for key in ("when", "pay") if key in entry} | {trigger: text}
            trees = {key: self._scope.read(value, indices) for key, value in given.items()}
            sets = {
                min(variables(self._scope.read(key, indices))): self._scope.read(value, indices)
                for key, value in entry.get("set", {}).items()
            }
            actions = trees.get("pay", 0.0), sets, entry.get("stop", False), entry.get("repeat")
            yield Event(self._dates(trees), trees.get("rate"), trees.get("when", 1.0), *actions)

    def _dates(self, trees):
        if "at" in trees:
            return tuple(np.atleast_1d(trees["at"]).tolist())
        if "every" not in trees:
            return None
        if math.isinf(self.horizon):
            raise NoReference("`every` has no end")
        count = math.floor(self.horizon / trees["every"] * (1 + SAME_TIME))
        return tuple(trees["every"] * k for k in range(1, count + 1))

    def _outputs(self, entries):
        for key, entry in entries.items():
            for text, indices in self._scope.repeated(entry):
                name = re.sub(r"\[(\w+)\]", lambda match, indices=indices: f"[{indices[match[1]]:.0f}]", key)
                yield name, self._scope.read(text, indices)

    def grid(self, horizon, steps):
        """Returns times from 0 to `horizon`, with every date and switch, at most horizon/steps apart."""
        dates = [event.dates or () for event in self.events] + [f.dates for f in self.functionals.values()]
        fixed = [0.0, horizon]
        for time in itertools.chain(*dates, self.exercise, self._switches(horizon)):
            if time < horizon and min(abs(time - other) for other in fixed) > SAME_TIME * horizon:
                fixed.append(time)
        pieces = [
            np.linspace(start, end, math.ceil(steps * (end - start) / horizon), endpoint=False)
            for start, end in itertools.pairwise(sorted(fixed))
        ]
        return np.concatenate([*pieces, [horizon]])

    def _switches(self, horizon):
        """Yields the times at which a function of time alone jumps, found on a mesh and then by bisection."""
        trees = [*self.drift.values(), *itertools.chain(*self.noise.values()), self.discount, self.source]
        trees += [functional.of for functional in self.functionals.values()]
        trees += [tree for event in self.events for tree in (event.rate or 0.0, event.when)]
        for switch in operations(trees, DISCONTINUOUS):
            if variables(switch) == {"t"}:
                function, mesh = compiled(switch), np.linspace(0, horizon, 2**16)
                [values] = function({"t": mesh})
                [cells] = np.nonzero(np.diff(values))
                before, after = mesh[cells], mesh[cells + 1]
                for _ in range(40):
                    middle = (before + after) / 2
                    is_before = function({"t": middle})[0] == values[cells]
                    before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
                yield from after.tolist()


def is_among(time, dates, horizon):
    return any(abs(time - date) <= SAME_TIME * horizon for date in dates or ())
