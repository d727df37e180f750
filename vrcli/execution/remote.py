"""These functions run in a worker."""

import ctypes
import functools
import gc
import os
import pickle
import platform
import signal
import threading
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from vrcli.execution import GC_THRESHOLD, INTERRUPTS
from vrcli.meter import Meter, charge, compiling

Task = TypeVar("Task")
Result = TypeVar("Result")

# The numbers of two options in glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Left to itself, glibc raises its mmap threshold to at most this, and its trim threshold to twice as much.
_MMAP_THRESHOLD_BYTES = 32 << 20


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """A call's result or its exception, and what it spent."""

    value: Result | Exception
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    cost: int = 0

    def result(self) -> Result:
        if isinstance(self.value, Exception):
            # A result carries its own cost, and an exception cannot.
            charge(self.cost)
            raise self.value
        return self.value


def attempt(function: Callable[[Task], Result], task: Task) -> Outcome[Result]:
    """Returns a call's outcome. This thread's count of cost stays as it was, as after a remote call."""
    meter = Meter()
    value: Result | Exception
    try:
        value = function(task)
    except Exception as error:
        value = error
    outcome = Outcome(value, meter.seconds, meter.cpu_seconds, meter.cost)
    charge(-outcome.cost)
    return outcome


class Bundle(list[Outcome[Result]]):
    """These are the outcomes of tasks that travelled as one."""


def attempt_each(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Bundle[Result]:
    return Bundle(attempt(function, task) for task in tasks)


def call(function: bytes, task: bytes) -> Outcome[Any]:
    outcome = attempt(lambda _: _loaded_and_called(function, task), None)
    for each in outcome.value if isinstance(outcome.value, Bundle) else [outcome]:
        if isinstance(each.value, Exception):
            each.value.add_note("In a worker:\n" + "".join(traceback.format_tb(each.value.__traceback__)))
    return outcome


def _loaded_and_called(function: bytes, task: bytes) -> Any:
    with compiling():
        loaded, argument = _unpickled(function), pickle.loads(task)
    return loaded(argument)


@functools.lru_cache(maxsize=16)
def _unpickled(function: bytes) -> Any:
    """Returns one object for all of a function's tasks, since kernels are cached by its parts."""
    return pickle.loads(function)


@functools.cache
def prepare() -> None:
    """Imports all that runs need, and keeps the collector from walking over it during a timed run."""
    from threadpoolctl import threadpool_limits

    from vrcli.execution.version import installed_plugins, package_version

    # This loads every method, and takes each plugin's digest while its files are still what was loaded.
    for plugin in installed_plugins():
        package_version(plugin.package)
    threadpool_limits(1)
    _keep_freed_memory()
    gc.freeze()


def _keep_freed_memory() -> None:
    """Undoes the MALLOC_TRIM_THRESHOLD_ of Dask's nanny, under which each tile faults in fresh pages."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _MMAP_THRESHOLD_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _MMAP_THRESHOLD_BYTES)


def start(lifeline: Any) -> None:
    """Ends this process when its parent closes the pipe, or dies. Interrupts are for the parent to act on."""

    def watch() -> None:
        try:
            lifeline.recv_bytes()
        finally:
            os._exit(0)

    gc.set_threshold(GC_THRESHOLD)
    for number in INTERRUPTS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
