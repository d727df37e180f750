"""Worker processes on this machine. None is started until work is at hand."""

import contextlib
import functools
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from vrcli.execution import INTERRUPTS, ONE_BLAS_THREAD, remote
from vrcli.execution.executor import Executor, Pending, pickled
from vrcli.meter import compiling

# loky would otherwise restart a worker whose memory has grown by 300 MB.
_ENVIRONMENT = {**ONE_BLAS_THREAD, "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
# A worker holds this many bundles of blocks at most: one that it computes, and the next.
_QUEUED_BUNDLES = 2
# This many workers are started ahead of their work. A small study would not use more.
_EARLY_WORKERS = 2
# The limit on open files is raised to allow this many pipes and locks for each worker.
_FILES_PER_WORKER = 16


class Processes(Executor):
    """This executor gives whole runs to `size` worker processes.

    The blocks of one run go to `size` − 1 workers and to this process, which never waits for one to start.
    """

    kind = "processes"
    attempts = 3

    def __init__(self, size: int) -> None:
        self.size = size
        self._workers: list[_Worker] = []

    def warm_up(self) -> None:
        while len(self._workers) < min(self.size, _EARLY_WORKERS):
            self._add_worker()

    def submit(self, function: bytes, task: Any) -> Pending:
        if len(self._workers) < self.size and all(worker.load for worker in self._workers):
            self._add_worker()
        return min(self._workers, key=lambda worker: worker.load).submit(function, task)

    def offer(self, shared: Callable[[], bytes], bundle: Any) -> "Pending | None":
        # A few more with each bundle, so that a run of a second does not start a hundred.
        for _ in range(min(1 + len(self._workers) // 4, self.size - 1 - len(self._workers))):
            self._add_worker()
        ready = (worker for worker in self._workers[: self.size - 1] if worker.started.done())
        worker = min(ready, key=lambda worker: worker.load, default=None)
        return worker.submit(shared(), bundle) if worker and worker.load < _QUEUED_BUNDLES else None

    def _add_worker(self) -> None:
        with compiling(), _interrupts_held():
            _allow_open_files(256 + _FILES_PER_WORKER * self.size)
            self._workers.append(_Worker())

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()


class _Worker:
    """A worker is a pool of one process, so that its death affects only its own tasks."""

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        from multiprocessing import Pipe

        from loky import ProcessPoolExecutor

        theirs, self._lifeline = Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(1, initializer=remote.start, initargs=(theirs,), env=_ENVIRONMENT)
        self._pending: list[Pending] = []
        self.started = self._pool.submit(remote.prepare)

    @property
    def load(self) -> int:
        return sum(not pending.done() for pending in self._pending)

    def submit(self, function: bytes, task: Any) -> Pending:
        try:
            submitted: Pending = self._pool.submit(remote.call, function, pickled(task))
        except BrokenExecutor:
            with compiling(), _interrupts_held():
                self.stop()
                self._start()
            return self.submit(function, task)
        self._pending = [*(pending for pending in self._pending if not pending.done()), submitted]
        return submitted

    def stop(self) -> None:
        self._pool.shutdown(kill_workers=True)
        self._lifeline.close()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Blocks interrupts, so that a worker that inherits the signal mask ignores them while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    import multiprocessing.resource_tracker

    import loky.backend.resource_tracker

    # Starting either tracker clears the mask.
    multiprocessing.resource_tracker.ensure_running()
    loky.backend.resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@functools.cache
def _allow_open_files(count: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))
