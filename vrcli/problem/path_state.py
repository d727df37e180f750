"""Path state is what a path remembers of its past: variables with an initial value, a rate and updates.

Integrals, averages, extrema and values at fixed times are all written this way, and so are the discount and
the accrued source.
"""

from dataclasses import dataclass

from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal


@dataclass(frozen=True)
class Extremum:
    """The running maximum (`side` 1) or minimum (`side` −1) of `watched`, in continuous time."""

    side: int
    watched: Expr


@dataclass(frozen=True)
class PathState:
    """A variable that starts at `initial` and then grows at `rate`, follows `extremum`, or waits for events.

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


@dataclass(frozen=True)
class Event:
    """A set of assignments that are made, all at once, on each date of `Problem.schedules[schedule]`.

    The new values may use `date_number(schedule)`. `at_start` says that the first date is time 0.
    """

    schedule: int
    assignments: tuple[tuple[Symbol, Expr], ...]
    at_start: bool = False


def date_number(schedule: int) -> Symbol:
    """The symbol that is k on a step that ends on the schedule's k-th date, and 0 on every other step."""
    return internal("date_number", schedule)
