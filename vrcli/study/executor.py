"""Import paths of release 0.1. The code is in `vrcli.execution`."""

from vrcli.execution.cores import usable_cores
from vrcli.execution.executor import ClusterLost, Executor, WorkerLost
from vrcli.execution.opening import open_executor

__all__ = ["ClusterLost", "Executor", "WorkerLost", "open_executor", "usable_cores"]
