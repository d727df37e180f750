"""What a run spends: counted arithmetic, and wall and CPU time with compilation left out."""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import thread_time
from typing import ParamSpec, TypeVar, cast

from vrcli.errors import ConfigError

P = ParamSpec("P")
R = TypeVar("R")

# Each kind of derivation keeps this many of its latest results. A run needs up to a few dozen kernels.
_REMEMBERED = 128


class _Totals(threading.local):
    """The seconds are those by which this thread's two clocks have been set back."""

    cost = 0
    clock_offset = 0.0
    cpu_clock_offset = 0.0
    is_over: Callable[[], bool] | None = None


_totals = _Totals()


def charge(operations: float) -> None:
    """Count arithmetic. Kernels count their own; a multiply-add is one operation."""
    _totals.cost += int(operations)
    if _totals.is_over and _totals.is_over():
        raise OutOfTime


class OutOfTime(BaseException):
    """A time limit has passed. Like Ctrl-C, no estimator's `except Exception` must stop this."""


@contextmanager
def time_limit(is_over: Callable[[], bool]) -> Iterator[None]:
    """Raises OutOfTime from the first counted arithmetic after `is_over()`, so that any method obeys it."""
    _totals.is_over = is_over
    try:
        yield
    finally:
        _totals.is_over = None


def charge_time(seconds: float, cpu_seconds: float) -> None:
    """Put time that another process spent on this thread's clocks."""
    _totals.clock_offset -= seconds
    _totals.cpu_clock_offset -= cpu_seconds


class Meter:
    """Reads what this thread has spent since the meter was made."""

    def __init__(self) -> None:
        self._cost = _totals.cost
        self._start = time.perf_counter() - _totals.clock_offset
        self._cpu_start = thread_time() - _totals.cpu_clock_offset

    @property
    def cost(self) -> int:
        return _totals.cost - self._cost

    @property
    def seconds(self) -> float:
        return time.perf_counter() - _totals.clock_offset - self._start

    @property
    def cpu_seconds(self) -> float:
        """This is the thread's time, not the process's, since a Dask worker makes several runs at once."""
        return thread_time() - _totals.cpu_clock_offset - self._cpu_start


@contextmanager
def compiling() -> Iterator[None]:
    """Stop the clocks for one-off work: derivation, compilation, imports."""
    meter = Meter()
    try:
        yield
    finally:
        charge_time(-meter.seconds, -meter.cpu_seconds)


def derived(function: Callable[P, R]) -> Callable[P, R]:
    """Cache a derivation or a kernel by its arguments, and keep it off the clock."""
    return cast(
        Callable[P, R], functools.lru_cache(maxsize=_REMEMBERED)(compiling()(_nesting_limited()(function)))
    )


@contextmanager
def _nesting_limited() -> Iterator[None]:
    """What a user writes is of limited depth, but each event wraps the formulas of the events before it."""
    try:
        yield
    except RecursionError:
        raise ConfigError(
            "with all its events, a step is over the limit of nesting",
            "Join like events into one: {at: 'dates[i] for i in 1..n', pay: 'amounts[i]'}.",
        ) from None
