"""A run holds the BLAS at one thread, since more would compete with the workers and reorder sums.

Some libraries have a setting for each calling thread, which a run sets and restores for itself. Others have
one for the process, which must stay at 1 until the last of several overlapping runs ends.
"""

import functools
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class _Setting(NamedTuple):
    library: Any
    threads: int


@dataclass
class _Runs:
    """`before` has the setting of each library, by its file, when a run first met it."""

    running: int = 0
    have_overlapped: bool = False
    before: dict[str, _Setting] = field(default_factory=dict)


_lock, _runs = threading.Lock(), _Runs()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        controller = _controller(len(sys.modules))
        for library in controller.lib_controllers:
            _runs.before.setdefault(library.filepath, _Setting(library, library.num_threads))
        limit = controller.limit(limits=1)
        _runs.running += 1
    try:
        yield
    finally:
        with _lock:
            _runs.running -= 1
            limit.restore_original_limits()
            if _runs.running:
                _runs.have_overlapped = True
                _set_for_the_process(setting._replace(threads=1) for setting in _runs.before.values())
            else:
                if _runs.have_overlapped:
                    _set_for_the_process(_runs.before.values())
                _runs.have_overlapped, _runs.before = False, {}


def _set_for_the_process(settings: Iterable[_Setting]) -> None:
    """A new thread does it, so that the libraries with a setting for each thread keep the caller's."""

    def apply() -> None:
        for library, threads in settings:
            library.set_num_threads(threads)

    thread = threading.Thread(target=apply)
    thread.start()
    thread.join()


@functools.lru_cache(maxsize=1)
def _controller(imported_modules: int) -> Any:
    """The search for libraries takes a millisecond, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
