"""Import paths of release 0.1. The code is in `vrcli.display`."""

from vrcli.display.progress import Display, roughly

__all__ = ["Display", "roughly"]
