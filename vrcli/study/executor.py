"""Import paths of release 0.1. The code is in `vrcli.execution`."""

from vrcli.execution.executor import ClusterLost, Executor, WorkerLost
from vrcli.execution.opening import open_executor
from vrcli.execution.resources import usable_cores

__all__ = ["ClusterLost", "Executor", "WorkerLost", "open_executor", "usable_cores"]
