"""Where work runs. Local processes and Dask share this interface, which is also a run's `Workers`."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeAlias

from vrcli.errors import RunError
from vrcli.execution.remote import Outcome, Result, Task, attempt, attempt_each
from vrcli.plugin_files import with_files_in_use

Pending: TypeAlias = "futures.Future[Outcome[Any]]"

# At most this many bundles for each worker are in flight or wait to be merged, which bounds the memory.
_BUNDLES_AHEAD = 4
# Blocks travel in bundles of about this many seconds, since a message costs 2 ms and a block may take 10.
_BUNDLE_SECONDS = 0.1
# A bundle is at most this share of a worker's blocks so far, so that the last ones keep nobody waiting long.
_BUNDLE_SHARE = 1 / 8


class WorkerLost(RunError):
    def __str__(self) -> str:
        return "the worker died each time that it was given this run. Out of memory? Try fewer workers."


class ClusterLost(ConnectionError):
    """No more work can be done, through no fault of any run."""


class Executor(ABC):
    """`size` tasks can run at once. A task whose worker dies is given out `attempts` times in all."""

    kind: str
    size: int
    attempts: int

    def share(self, function: Callable[[Any], Any]) -> Any:
        """Returns the function in the form that `submit` takes, made once for all its tasks."""
        return pickled(with_files_in_use(function))

    def warm_up(self) -> None:  # noqa: B027
        """Gets workers ready for work that is about to come, without waiting for them."""

    @abstractmethod
    def submit(self, function: Any, task: Any) -> Pending: ...

    @abstractmethod
    def close(self) -> None:
        """Drops any work in flight."""

    def wait(self, pending: Collection[Pending]) -> set[Pending]:
        """Returns those that are done, after a second at most."""
        return futures.wait(pending, timeout=1, return_when=futures.FIRST_COMPLETED).done

    def collect(self, done: Pending) -> Outcome[Any] | None:
        """Returns the task's outcome, or None if the worker died."""
        try:
            return done.result()
        except futures.BrokenExecutor:
            return None

    def offer(self, shared: Callable[[], Any], bundle: Any) -> "Pending | None":
        """Submits some of a run's blocks, or returns None to have this process compute them."""
        return self.submit(shared(), bundle)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        return (outcome.result() for outcome in self.outcomes(function, tasks))

    def outcomes(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[Outcome[Result]]:
        """Yields the outcomes in the order of the tasks, of which only a few are in flight at a time."""
        on_bundle, waiting = functools.partial(attempt_each, function), iter(tasks)
        shared = functools.cache(lambda: self.share(on_bundle))
        window: deque[tuple[list[Task], Pending]] = deque()
        finished, seconds = 0, 0.0
        while True:
            size = min(_BUNDLE_SHARE / self.size, _BUNDLE_SECONDS / (seconds or 1.0)) * finished
            if bundle := list(itertools.islice(waiting, max(int(size), 1))):
                if (pending := self.offer(shared, bundle)) is None:
                    pending = futures.Future()
                    pending.set_result(attempt(on_bundle, bundle))
                window.append((bundle, pending))
            elif not window:
                return
            while window and (not bundle or window[0][1].done() or len(window) >= _BUNDLES_AHEAD * self.size):
                for outcome in self._settle(shared, *window.popleft()).result():
                    finished, seconds = finished + 1, seconds + outcome.cpu_seconds
                    yield outcome

    def _settle(self, shared: Callable[[], Any], task: Any, pending: Pending) -> Outcome[Any]:
        for number in range(self.attempts):
            if number:
                pending = self.submit(shared(), task)
            while not self.wait([pending]):
                pass
            if outcome := self.collect(pending):
                return outcome
        raise WorkerLost


def pickled(value: Any) -> bytes:
    """Returns the value's pickle, in which classes from a script or a notebook travel by value."""
    import cloudpickle

    return bytes(cloudpickle.dumps(value))
