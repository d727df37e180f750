"""This module opens the executor that `workers` or `scheduler` asks for."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from vrcli.errors import ConfigError
from vrcli.execution.executor import Executor
from vrcli.execution.resources import usable_cores


@contextmanager
def open_executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yields the executor, or None if all the work is for this process."""
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ConfigError(f"the number of workers must be a whole number from 1 up, not {workers!r}")
    if workers is not None and scheduler is not None:
        raise ConfigError("both `workers` and `scheduler` are given", "A cluster uses all its workers.")
    if scheduler is not None:
        from vrcli.execution.cluster import connect

        with closing(connect(scheduler)) as cluster:
            yield cluster
    elif (size := workers or usable_cores()) > 1:
        from vrcli.execution.processes import Processes

        with closing(Processes(size)) as processes:
            yield processes
    else:
        yield None
