"""How many cores and how much memory this process may use."""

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
    return min([cores, *(quota for group in _control_groups("cpu") if (quota := _quota(group)))])


def free_memory() -> int:
    """Returns the bytes that this process can still take, within its container's or job's limit."""
    import psutil  # Late, because few commands need it.

    left = (_memory_left(group) for group in _control_groups("memory"))
    return int(min([psutil.virtual_memory().available, *(each for each in left if each is not None)]))


def _control_groups(controller: str) -> Iterator[Path]:
    """Yields the folders of this process's groups and of those above them, in cgroup v2 and v1."""
    yield from (_CGROUPS, _CGROUPS / controller)
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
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


def _memory_left(group: Path) -> int | None:
    """Returns the group's limit less its use, if it has one. Cached files are given up on demand."""
    for limit_file, use_file, cache_keys in (
        ("memory.max", "memory.current", ("active_file", "inactive_file")),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    ):
        with suppress(OSError, ValueError):
            limit, used = int((group / limit_file).read_text()), 0
            with suppress(OSError, ValueError):
                used = int((group / use_file).read_text())
                counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                used -= sum(int(counts.get(key, 0)) for key in cache_keys)
            return max(limit - used, 0)
    return None
