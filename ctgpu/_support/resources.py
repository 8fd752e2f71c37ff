"""The cores and memory that this process may use, within any container or batch job."""

import os
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

from ctgpu._support.tuning import tuning

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# The files that hold a limit, in version 1 of control groups and in version 2.
_FILES = {
    "cpu": (("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",)),
    "memory": (("memory.limit_in_bytes",), ("memory.max",)),
}


def core_count() -> int:
    if tuning.threads:
        return tuning.threads
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = (quota for quota in _limits(_CGROUPS, _OWN_CGROUPS, "cpu") if len(quota) == 2)
    return min([cores or 1, *(-(-quota // period) for quota, period in quotas)])


def memory_limit() -> float:
    limits = [float("inf"), *(limit[0] for limit in _limits(_CGROUPS, _OWN_CGROUPS, "memory"))]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        from resource import RLIMIT_AS, RLIMIT_DATA, getrlimit

        limits += [getrlimit(kind)[0] for kind in (RLIMIT_AS, RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


@cache
def _limits(root: Path, membership: Path, controller: str) -> list[list[int]]:
    """Return the controller's limits in each control group that holds this process."""
    limits = []
    for line in _text(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        names, group = _FILES[controller][not controllers], Path(path.lstrip("/"))
        # A shared mount's name, such as "cpu,cpuacct", may have its controllers in another order
        # than the membership file has.
        mounts = [one for one in root.glob("*") if controller in one.name.split(",")]
        levels = product(mounts if controllers else [root], (group, *group.parents))
        for folder in (mount / level for mount, level in levels):
            words = " ".join(_text(folder / name) for name in names).split()
            if words and all(word.isdigit() and int(word) for word in words):
                limits.append(list(map(int, words)))
    return limits


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
