"""A Dask cluster as an executor. Tasks and results travel as messages, so workers need no shared disk."""

import contextlib
import logging
import time
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from typing import Any

from vrcli.errors import ConfigError
from vrcli.execution.agreement import check_scheduler_version, check_versions, worker_entry
from vrcli.execution.executor import ClusterLost, Executor, Pending, pickled
from vrcli.execution.remote import Outcome

# These are the waits for the scheduler, for a first worker, for one after all have left, and for a worker
# that is paused for memory. docs/clusters.md lists them.
CONNECT_SECONDS = 3.0
FIRST_WORKER_SECONDS = 8.0
NO_WORKER_SECONDS = 120.0
PAUSED_SECONDS = 20.0
# The workers are counted this often, and the scheduler has this long to answer.
_COUNTING_SECONDS = 1.0
_ANSWER_SECONDS = 3.0
_CLIENT_LOG = "distributed.client"


def connect(address: str) -> "Cluster":
    try:
        import distributed
    except ImportError:
        fix = "Install it with `pip install 'vrcli[cluster]'`."
        raise ConfigError("--scheduler needs Dask, which is not installed", fix) from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except Exception as error:  # Dask has many ways to refuse an address, and no common class for them
        if not isinstance(error, OSError):
            check_scheduler_version(address, CONNECT_SECONDS)
        reason = "" if isinstance(error, OSError) else f" ({error})"
        fix = "Give the address that `dask scheduler` printed, such as tcp://HOST:8786."
        raise ConfigError(f"cannot reach a Dask scheduler at {address}{reason}", fix) from None
    cluster = Cluster(client, address)
    try:
        cluster.check()
    except BaseException:
        cluster.close()
        raise
    return cluster


class Cluster(Executor):
    """Dask itself gives a lost task to other workers, and has done so by the time that it reports one."""

    kind = "dask"
    attempts = 1

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._pool = client.get_executor(pure=False)
        self._counted = self._alive = self._moving = time.monotonic()
        self._paused: list[dict[str, Any]] = []
        self.size = 1
        logging.getLogger(_CLIENT_LOG).addFilter(_without_traceback)

    def check(self) -> None:
        """Refuses a cluster with no workers, or with one that would not compute what this process would."""
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            self._count_workers()
            if self._paused:
                raise ConfigError(self._why_paused()) from None
            fix = f"Start some with `dask worker {self._address} --nthreads 1`, or wait for the queued ones."
            raise ConfigError(f"the Dask scheduler at {self._address} has no workers", fix) from None
        check_versions(self._client)
        self._count_workers()

    def share(self, function: Callable[[Any], Any]) -> Any:
        """Returns the function as a task's result, which reaches each worker once and survives a death."""
        return self._submitted(self._client, bytes, super().share(function), pure=False)

    def submit(self, function: Any, task: Any) -> Pending:
        submitted: Pending = self._submitted(self._pool, worker_entry(), function, pickled(task))
        return submitted

    def _submitted(self, through: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return through.submit(*arguments, **options)
        except Exception as error:
            raise self._lost() from error

    def wait(self, pending: Collection[Pending]) -> set[Pending]:
        """Results that have arrived are handed over before any loss of the cluster is raised."""
        done = super().wait(pending)
        if time.monotonic() - self._counted >= _COUNTING_SECONDS:
            self._count_workers()
        if done:
            self._alive = self._moving = time.monotonic()
        elif self._client.status != "running":
            raise self._lost()
        elif time.monotonic() - self._alive > NO_WORKER_SECONDS:
            raise ClusterLost(
                f"the Dask scheduler at {self._address} has no workers left, or is not answering"
            )
        elif self._paused and self._counted - self._moving > PAUSED_SECONDS:
            raise ClusterLost(self._why_paused())
        return {each for each in done if not each.cancelled()} or done

    def _count_workers(self) -> None:
        """Workers come and go. A scheduler that is too busy to answer is asked again later."""
        with contextlib.suppress(Exception):
            identity = self._client.sync(self._client.scheduler.identity, callback_timeout=_ANSWER_SECONDS)
            workers = list(identity["workers"].values())
            is_stalled = bool(self._paused) and not any(map(_is_executing, workers))
            self._paused = [worker for worker in workers if worker["status"] == "paused"]
            self.size = max(sum(worker["nthreads"] for worker in workers if worker["status"] != "paused"), 1)
            if workers:
                self._alive = time.monotonic()
            if not is_stalled:
                self._moving = time.monotonic()
        self._counted = time.monotonic()

    def _why_paused(self) -> str:
        """A paused worker keeps its tasks, and with nothing running it has no memory to give back."""
        worker = self._paused[0]
        return (
            f"Dask has paused the worker {worker['name']} near its memory limit of "
            f"{worker['memory_limit'] / 1e9:.2g} GB. Restart the workers with --memory-limit 6GB."
        )

    def collect(self, done: Pending) -> Outcome[Any] | None:
        from distributed import KilledWorker

        try:
            return done.result()
        except KilledWorker:
            return None
        except CancelledError:
            raise self._lost() from None
        except Exception as error:
            raise ClusterLost(f"a Dask worker could not take its task: {error}") from error

    def _lost(self) -> ClusterLost:
        return ClusterLost(f"lost the connection to the Dask scheduler at {self._address}")

    def close(self) -> None:
        with contextlib.suppress(OSError, CancelledError):
            self._client.close(timeout=CONNECT_SECONDS)
        logging.getLogger(_CLIENT_LOG).removeFilter(_without_traceback)


def _is_executing(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


def _without_traceback(entry: logging.LogRecord) -> bool:
    """Dask logs one for a lost connection, which we report in a line."""
    return not entry.exc_info
