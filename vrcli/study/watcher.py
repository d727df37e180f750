"""Import paths of release 0.1. The code is in `vrcli.display`."""

from vrcli.display.watcher import Watcher

__all__ = ["Watcher"]
