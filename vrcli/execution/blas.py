"""A run holds the BLAS at one thread, since more would compete with the workers and reorder sums.

Some libraries have a setting for each calling thread, which a run sets and restores for itself. Others have
one for the process. Overlapping runs end in any order, so a thread of its own holds that one from the start
of the first to the end of the last.
"""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any


@dataclass
class _Runs:
    """`held` has the files of the libraries that the `holders` keep at one thread."""

    running: int = 0
    held: set[str] = field(default_factory=set)
    holders: ExitStack = field(default_factory=ExitStack)


_lock, _runs = threading.Lock(), _Runs()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        controller = _controller(len(sys.modules))
        if loaded := {library.filepath for library in controller.lib_controllers} - _runs.held:
            _runs.holders.enter_context(_held_by_a_thread(controller))
            _runs.held |= loaded
        _runs.running += 1
    try:
        with controller.limit(limits=1):
            yield
    finally:
        with _lock:
            _runs.running -= 1
            if not _runs.running:
                _runs.held.clear()
                _runs.holders.close()


@contextmanager
def _held_by_a_thread(controller: Any) -> Iterator[None]:
    is_held, is_over = threading.Event(), threading.Event()

    def hold() -> None:
        try:
            with controller.limit(limits=1):
                is_held.set()
                is_over.wait()
        finally:
            is_held.set()

    thread = threading.Thread(target=hold, daemon=True)
    thread.start()
    try:
        is_held.wait()
        yield
    finally:
        is_over.set()
        thread.join()


@functools.lru_cache(maxsize=1)
def _controller(imported_modules: int) -> Any:
    """The search for libraries takes a millisecond, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
