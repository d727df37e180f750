"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Returns the number of cores that this process may use, within its container's or job's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(quota for group in _control_groups() if (quota := _quota(group)))])


def _control_groups() -> Iterator[Path]:
    """Yields the folders of this process's groups and of those above them, in cgroup v2 and v1."""
    yield from (_CGROUPS, _CGROUPS / "cpu")
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (_CGROUPS / controllers / each for each in (group, *group.parents))


def _quota(group: Path) -> int | None:
    """Returns the group's quota in cores, rounded up. No limit is written as "max" in v2 and −1 in v1."""
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for file in files for word in (group / file).read_text().split())
            if quota > 0:
                return math.ceil(quota / period)
    return None
