"""A Dask cluster as an executor. Tasks and results travel as messages, so workers need no shared disk."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from typing import Any

from vrcli import __version__
from vrcli.errors import ConfigError
from vrcli.execution.executor import ClusterLost, Executor, Pending, pickled
from vrcli.execution.remote import Outcome
from vrcli.execution.version import code_version

CONNECT_SECONDS = 3.0
FIRST_WORKER_SECONDS = 8.0
NO_WORKER_SECONDS = 120.0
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
        self._call = _worker_entry(code_version())
        self._counted = self._alive = time.monotonic()
        self.size = 1
        logging.getLogger(_CLIENT_LOG).addFilter(_without_traceback)

    def check(self) -> None:
        """Refuse a cluster with no workers, or with one that would not compute what this process would."""
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            fix = f"Start some with `dask worker {self._address} --nthreads 1`, or wait for the queued ones."
            raise ConfigError(f"the Dask scheduler at {self._address} has no workers", fix) from None
        fix = "Install the same environment on every machine."
        # Dask's own figures come first: no function of ours can be sent to another Python.
        found = self._client.get_versions()
        for name, versions in {"the scheduler": found["scheduler"], **found["workers"]}.items():
            if difference := _difference(_essentials(found["client"]), _essentials(versions)):
                raise ConfigError(f"version mismatch: {name} has {difference}", fix)
        probe = _version_probe()
        for name, versions in self._client.run(probe, on_error="ignore").items():
            if difference := _difference(probe(), versions):
                raise ConfigError(f"version mismatch: the worker {name} has {difference}", fix)
        self._count_workers()

    def share(self, function: Callable[[Any], Any]) -> Any:
        """As a task's result, it reaches each worker once, and can be made again if one dies."""
        return self._submitted(self._client, bytes, pickled(function), pure=False)

    def submit(self, function: Any, task: Any) -> Pending:
        submitted: Pending = self._submitted(self._pool, self._call, function, pickled(task))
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
            self._alive = time.monotonic()
        elif self._client.status != "running":
            raise self._lost()
        elif time.monotonic() - self._alive > NO_WORKER_SECONDS:
            raise ClusterLost(
                f"the Dask scheduler at {self._address} has no workers left, or is not answering"
            )
        return {each for each in done if not each.cancelled()} or done

    def _count_workers(self) -> None:
        """Workers come and go. A scheduler that is too busy to answer is asked again later."""
        with contextlib.suppress(Exception):
            threads = self._client.sync(self._client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS)
            self.size = max(sum(threads.values()), 1)
            if threads:
                self._alive = time.monotonic()
        self._counted = time.monotonic()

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


def _without_traceback(entry: logging.LogRecord) -> bool:
    """Dask logs one for a lost connection, which we report in a line."""
    return not entry.exc_info


def _essentials(versions: dict[str, Any]) -> dict[str, str]:
    packages = versions["packages"]
    return {"Python": ".".join(packages["python"].split(".")[:2]), "Dask": packages["distributed"]}


def _difference(ours: dict[str, str], theirs: dict[str, str]) -> str:
    differing = (name for name in ours if theirs.get(name) != ours[name])
    if (name := next(differing, None)) is None:
        return ""
    found = f"{name} {theirs[name]}" if name in theirs else f"no {name}"
    return f"{found}, and this machine has {name} {ours[name]}"


# Nested functions are pickled by value, so the scheduler, and a worker that lacks vrcli, can read them.


def _version_probe() -> Callable[[], dict[str, str]]:
    def versions() -> dict[str, str]:
        try:
            import vrcli
            from vrcli.execution import remote, version

            remote.prepare()
        except ImportError:
            return {}
        libraries = {name: sys.modules[name].__version__ for name in ("sympy", "llvmlite")}
        return {"vrcli": f"{vrcli.__version__} (code {version.code_version()[:8]})", **libraries}

    return versions


def _worker_entry(expected: str) -> Callable[[bytes, bytes], Outcome[Any]]:
    def vrmc(function: bytes, task: bytes) -> "Outcome[Any]":
        from vrcli.execution import remote, version

        if version.code_version() != expected:
            raise RuntimeError(f"version mismatch: it does not have this machine's vrcli {__version__}")
        remote.prepare()
        return remote.call(function, task)

    return vrmc
