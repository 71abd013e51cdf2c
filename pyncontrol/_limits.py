"""The processor time and the memory that this process may use, as in a container."""

import contextlib
import functools
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _settings(controller: str, *names: str) -> Iterator[list[float]]:
    """Yields the numbers in those files, for each control group that holds this process and sets
    them. Both versions of Linux's control groups are read."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for group in (own, *own.parents):
                    files = (_GROUPS / controllers / group / name for name in names)
                    with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                        yield [float(word) for file in files for word in file.read_text().split()]


@functools.cache
def cpu_limit() -> float:
    """Returns how many cores' time the process may take, rounded up. It may be infinite."""
    quotas = [
        *_settings("cpu", "cpu.max"),
        *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min((math.ceil(time / period) for time, period in quotas if time > 0), default=math.inf)


@functools.cache
def memory_limit() -> float:
    """Returns the bytes of memory that the process may use."""
    limits = [*_settings("memory", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(size for size in (machine, addresses, *(size for (size,) in limits)) if size > 0)
