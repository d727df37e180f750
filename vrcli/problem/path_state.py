"""Path state is what a path remembers of its past: variables with an initial value, a rate and updates.

Integrals, averages, extrema and values at fixed times are all written this way, and so are the discount and
the accrued source.
"""

from dataclasses import dataclass

from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal

STOPPED, STOP_TIME = internal("stopped"), internal("stop_time")
"""A model whose events can stop a path has these two among its path states."""


@dataclass(frozen=True)
class Extremum:
    """This is the running maximum (`side` 1) or minimum (`side` −1) of `watched`, in continuous time."""

    side: int
    watched: Expr


@dataclass(frozen=True)
class PathState:
    """A path state starts at `initial` and then grows at `rate`, follows `extremum`, or waits for events.

    `initial` is an expression of the SDE's states at time 0. `written` is the user's expression that the
    variable stands for, such as average(S, 12).
    """

    symbol: Symbol
    initial: Expr = ZERO
    rate: Expr = ZERO
    extremum: Extremum | None = None
    written: Expr = ZERO

    @property
    def watched(self) -> Expr:
        """The expression that the variable follows in continuous time, or 0 if only events change it."""
        return self.extremum.watched if self.extremum else self.rate


def date_number(schedule: int) -> Symbol:
    """Returns the symbol that is k on a step that ends on the schedule's k-th date, and otherwise 0."""
    return internal("date_number", schedule)


@dataclass(frozen=True)
class DateConstant:
    """`symbol` stands for `entries[k - 1]`, an expression of parameters, on the k-th date of an event."""

    symbol: Symbol
    entries: tuple[Expr, ...]
    written: str = ""


@dataclass(frozen=True)
class Boundary:
    """A condition comes true where `coordinate` rises (`side` 1) or falls (−1) to `level`, if `guard` holds.

    The coordinate moves in continuous time, and only events change the level. A strict comparison does not
    hold on the boundary itself.
    """

    coordinate: Expr
    level: Expr
    side: int
    is_strict: bool = False
    guard: Expr = ONE


@dataclass(frozen=True)
class Event:
    """An event pays, makes its assignments all at once, and may stop the path, provided `condition` holds.

    It fires on each date of `Problem.schedules[schedule]`, or on a Poisson clock of intensity `rate`. With
    neither, it fires as soon as the condition holds, which a diffusion brings about at one of `boundaries`.
    Such an event fires only while the path state `armed` is 1. Firing clears that. With `repeat` true, it is
    restored whenever the condition is false; with None, only if the event's own assignments make it false.

    A dated event may use `date_number(schedule)` and its `constants`, and `at_start` says that its first date
    is time 0. An observation serves a path functional, and is made on stopped paths too. Every other
    event is the user's, and `number` is its place in their list, from 1.
    """

    schedule: int | None = None
    assignments: tuple[tuple[Symbol, Expr], ...] = ()
    at_start: bool = False
    rate: Expr | None = None
    condition: Expr = ONE
    pay: Expr = ZERO
    stops: bool = False
    constants: tuple[DateConstant, ...] = ()
    boundaries: tuple[Boundary, ...] = ()
    armed: Symbol | None = None
    repeat: bool | None = None
    without_noise: Expr = ONE
    """This is the condition, with each comparison that has noise across it taken to hold."""
    is_observation: bool = False
    number: int = 0

    @property
    def is_continuous(self) -> bool:
        """Whether the condition alone is the trigger."""
        return self.schedule is None and self.rate is None

    @property
    def can_repeat(self) -> bool:
        """Whether an event in continuous time can fire more than once."""
        if self.repeat is None:
            return not self.stops and depends(self.condition, self.targets)
        return self.repeat

    @property
    def targets(self) -> tuple[Symbol, ...]:
        return tuple(symbol for symbol, _ in self.assignments)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """Everything that the event evaluates."""
        rate = () if self.rate is None else (self.rate,)
        return (*rate, self.condition, self.pay, *(value for _, value in self.assignments))


@dataclass(frozen=True)
class Wall:
    """A wall reflects `state` at `level`, from above it (`side` −1, a floor) or from below it (`side` 1)."""

    state: Symbol
    level: Expr
    side: int
