"""A config while it is being drawn, and what the generator must know of its states to place levels."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

_HORIZONS = (0.02, 0.25, 0.25, 0.5, 1, 1, 1, 1, 2, 3, 5, 10, 16, 24, 168)


def rounded(number, digits=3):
    """Returns the number as a user would type it."""
    number = float(f"{number:.{digits}g}")
    return int(number) if number.is_integer() else number


@dataclass
class State:
    """`centre(u)` is where the state typically is at the share u of the horizon, give or take `width`.

    `noise` is the coefficient of its own Brownian motion. A state with a `floor` stays above it.
    """

    name: str
    start: object
    drift: str
    noise: str | None
    centre: Callable
    width: float
    floor: float | None = None
    ceiling: float | None = None
    is_angle: bool = False
    is_settable: bool = True

    @property
    def is_free(self):
        return self.floor is None and self.is_settable

    @property
    def reach(self):
        """It is the scale of its motion over the whole horizon."""
        return max(self.width, abs(self.centre(1) - self.centre(0)) / 4)

    def typed(self, level):
        """Returns the level, rounded to a small part of the width."""
        return rounded(round(level, 2 - math.floor(math.log10(self.width))), 12)

    def level(self, widths, u=1.0):
        """Returns the level that many widths from the centre, inside the state's range."""
        centre = self.centre(u)
        if self.floor is None:
            return self.typed(centre + widths * self.width)
        room = centre - self.floor
        level = self.floor + room * math.exp(max(-1.3, min(widths * self.width / room, 1.3)))
        return self.typed(level if self.ceiling is None else min(level, (3 * self.ceiling + centre) / 4))

    def scaled(self, u=None, quantity=None):
        """Returns the text of the state in units of its width at that time, or of its reach at any time."""
        centre = self.level(0, 0.5 if u is None else u)
        shift = f" {'-' if centre > 0 else '+'} {abs(centre)}" if centre else ""
        return f"(({quantity or self.name}{shift})/{rounded(self.reach if u is None else self.width, 2)})"


class Draft:
    """`states` have equations, and `counters` maps the others to their initial values.

    A draft that `is_for_grid` gets only what `backward` can solve, and one that `is_steady` gets no
    coefficient that varies in time.
    """

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.horizon = self.pick(*_HORIZONS)
        self.states, self.counters, self.tags = [], {}, set()
        self.parameters, self.define, self.tables = {}, {}, {}
        self.events, self.sde, self.keys = [], {}, {}
        self.is_for_grid = self.is_steady = False
        self._names = set()

    def pick(self, *options):
        return self.random.choice(options)

    def weighted(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def chance(self, probability):
        return self.random.random() < probability

    def uniform(self, low, high):
        return rounded(self.random.uniform(low, high))

    def size(self, low, high):
        """Returns a number whose logarithm is uniform."""
        return rounded(math.exp(self.random.uniform(math.log(low), math.log(high))))

    def sign(self):
        return self.pick(-1, 1)

    def time(self, low=0.1, high=0.9):
        return rounded(
            self.horizon * self.pick(self.uniform(low, high), round(self.uniform(low, high) * 8) / 8)
        )

    def dates(self, most=4):
        return sorted({self.time() for _ in range(self.random.randint(1, most))})

    def name(self, stem):
        """Returns a name that is not yet in use."""
        name = next(name for i in range(1, 99) if (name := f"{stem}{i if i > 1 else ''}") not in self._names)
        self._names.add(name)
        return name

    def constant(self, stem, number):
        """Returns the text of a number, which is sometimes a parameter."""
        if self.chance(0.35):
            self.parameters[name := self.name(stem)] = rounded(number)
            return name
        return str(rounded(number)) if number >= 0 else f"({rounded(number)})"

    def table(self, stem, points, values, kind):
        self.tags.add(f"{kind} table")
        self.tables[name := self.name(stem)] = {"points": points, "values": values, "interpolation": kind}
        return name

    def counter(self, stem):
        self.counters[name := self.name(stem)] = 0
        return name

    def add(self, state):
        self.states.append(state)
        return state

    @property
    def noisy(self):
        return [state for state in self.states if state.noise]

    @property
    def can_stop(self):
        return any(event.get("stop") for event in self.events)

    def config(self):
        motions = {state.name: i for i, state in enumerate(self.noisy, 1)}
        equations = [
            f"d{state.name} = "
            + " + ".join(
                [f"({state.drift}) dt"] * (state.drift != "0" or not state.noise)
                + [f"({state.noise}) dW{motions.get(state.name)}"] * bool(state.noise)
            )
            for state in self.states
        ]
        initial = {state.name: state.start for state in self.states} | self.counters
        sde = {"equations": equations} if equations else {}
        sde |= {"initial": initial, "horizon": self.horizon} | self.sde
        parts = {"parameters": self.parameters, "define": self.define, "tables": self.tables, "sde": sde}
        return {key: part for key, part in (parts | {"events": self.events}).items() if part} | self.keys
