"""Import paths of release 0.1. The code is in `vrcli.execution`."""

from vrcli.execution.version import code_version, digest, method_version

__all__ = ["code_version", "digest", "method_version"]
