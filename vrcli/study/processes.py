"""Import paths of release 0.1. The code is in `vrcli.execution`."""

from vrcli.execution.processes import Processes

__all__ = ["Processes"]
