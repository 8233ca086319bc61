"""The calls to the operating system that differ by platform, and a container's limits."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

if sys.platform == "win32":
    from lvqstore._system import _windows as _system
else:
    from lvqstore._system import _posix as _system

SQLITE_LAYER = _system.SQLITE_LAYER
Flags = _system.Flags
copy_permissions = _system.copy_permissions
descriptor_limit = _system.descriptor_limit
drop_inherited_locks = _system.drop_inherited_locks
errno_of = _system.errno_of
is_writable = _system.is_writable
on_fork = _system.on_fork
open_replaceable = _system.open_replaceable
remove = _system.remove
replace = _system.replace
replace_sqlite_calls = _system.replace_sqlite_calls
sync = _system.sync


def usable_cpus() -> int:
    """Count the CPUs that this process may run on, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(count or 1, cpu_quota(Path("/proc/self")))))


@functools.cache
def cpu_quota(process: Path) -> float:
    """Give the tightest quota, in CPUs, of the process's cgroups and all that enclose them."""
    quotas = [math.inf]
    with suppress(OSError, ValueError):
        for folder in _cgroup_folders(process, "cpu"):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                with suppress(OSError, ValueError, ZeroDivisionError):  # No limit reads "max".
                    quota, period = " ".join((folder / name).read_text() for name in names).split()
                    quotas.append(int(quota) / int(period))
    return min(quota for quota in quotas if quota > 0)  # In version 1, no limit reads -1.


def usable_memory() -> float:
    """Give the machine's memory in bytes, or the container's limit if that is less."""
    return min(_system.physical_memory(), memory_limit(Path("/proc/self")))


@functools.cache
def memory_limit(process: Path) -> float:
    limits = [math.inf]
    with suppress(OSError, ValueError):
        for folder in _cgroup_folders(process, "memory"):
            for name in ("memory.max", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):
                    limits.append(int((folder / name).read_text()))
    return min(limits)


def _cgroup_folders(process: Path, controller: str) -> Iterator[Path]:
    groups: dict[str, PurePosixPath] = {}  # By controller. Version 2 names none.
    for line in os.fsdecode((process / "cgroup").read_bytes()).splitlines():
        _, controllers, name = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(name))
    for line in os.fsdecode((process / "mountinfo").read_bytes()).splitlines():
        fields = line.split(" ")
        kind, _, options = fields[-3:]
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            root, mount = (_unescaped(field) for field in fields[3:5])
            group = groups.get("" if kind == "cgroup2" else controller, PurePosixPath(root))
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount, level) for level in (inner, *inner.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
