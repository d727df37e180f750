"""Import paths of release 0.1. The code is in `vrcli.execution`."""

from vrcli.execution.cluster import Cluster, connect

__all__ = ["Cluster", "connect"]
