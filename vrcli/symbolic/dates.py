"""Dates are numbers in [0, T]. They are given as a count of equally spaced ones, or as a list."""

import functools
import itertools
from collections.abc import Sequence

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic.budget import current_budget
from vrcli.symbolic.functions import HORIZON, Dates, Expr
from vrcli.symbolic.namespace import Entry, Namespace

SAME_DATE = 1e-9
"""Two dates that are closer than this share of the horizon are one date."""

# This many equally spaced dates count as one term in the budget, so every output may have the most dates.
_DATES_A_TERM = 64


def read_dates(given: Entry | list[Entry], scope: Namespace) -> Expr:
    """Returns the `Dates`, in order. A single value is a count, which leaves the start out and ends at T."""
    if not isinstance(given, list):
        count = scope.whole(given, "a count of dates")
        _check_count(count)
        current_budget().spend(count // _DATES_A_TERM)
        return _equally_spaced(count, _horizon(scope))
    _check_count(len(given))
    horizon, times = _horizon(scope), sorted(read_date(item, scope) for item in given)
    for earlier, later in itertools.pairwise(times):
        if later - earlier < SAME_DATE * horizon:
            cause = f"the date {later:.10g} is listed twice, to within {SAME_DATE:g} of the horizon"
            raise ConfigError(cause, "The dates of one list must differ.")
    shown = [f"{time:.10g}" for time in times]
    if len(shown) > 6:
        shown[3:-1] = ["…"]
    return Dates(tuple(times), f"[{', '.join(shown)}]")


@functools.lru_cache(maxsize=64)
def _equally_spaced(count: int, horizon: float) -> Expr:
    return Dates(tuple(horizon * (k / count) for k in range(1, count + 1)), str(count))


def read_date(given: Entry, scope: Namespace) -> float:
    """Returns the date, which is exactly 0 or T if it is within rounding of either."""
    if given == HORIZON:
        return scope.value(HORIZON)
    date, horizon = scope.fixed(given, "a date"), _horizon(scope)
    for end in (0.0, horizon):
        if abs(date - end) < SAME_DATE * horizon:
            return end
    if not 0 < date < horizon:
        raise ConfigError(
            f"the date {date:.10g} is outside [0, T]",
            f"Give a time between 0 and the horizon {horizon:.10g}, in the horizon's units.",
        )
    return date


def require_increasing(given: Sequence[Expr], scope: Namespace) -> None:
    times = [scope.value(item) for item in given]
    if times != sorted(times):
        raise ConfigError("the times must increase", "List them in order.")


def _horizon(scope: Namespace) -> float:
    if HORIZON not in scope.values:
        raise ConfigError("a number is needed here, but a function of the path is given")
    return scope.fixed(HORIZON, "the horizon of a problem with dates")


def _check_count(count: int) -> None:
    if not 1 <= count <= limits.DATES:
        raise ConfigError(
            f"the number of dates must be from 1 to the limit of {limits.DATES:,}, not {count:.12g}"
        )
