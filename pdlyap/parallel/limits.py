"""The limits that the operating system sets on this process's memory."""

import ctypes
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROC = Path("/proc")


class Limit(NamedTuple):
    """`free` bytes, shared by the processes of one host that have the same `pool`, if any."""

    name: str
    free: float
    pool: str | None = None


class _Controller(NamedTuple):
    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]


_CONTROLLERS = {
    "cgroup": _Controller(
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Controller(
        ("memory.max", "memory.high"),
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
}


def shared_limits() -> list[Limit]:
    """The host's memory, and each control group above this process that has a limit."""
    free = _table(PROC / "meminfo").get("MemAvailable")
    if free is None:
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [Limit("the host's free memory", free, "host")]
    for group, controller in _control_groups():
        values = [_read(group / name).strip() for name in controller.limits]
        ceilings = [int(value) for value in values if value.isdecimal()]
        if ceilings:
            statistics = _table(group / "memory.stat")
            # Version 1 also tells of limits above the part of the hierarchy that is mounted.
            ceiling = min(*ceilings, statistics.get("hierarchical_memory_limit", ceilings[0]))
            cache = sum(statistics.get(name, 0) for name in controller.reclaimable)
            used = max(int(_read(group / controller.usage) or 0) - cache, 0)
            # Ranks in separate containers see their groups under one path, but not one inode.
            limits.append(Limit("the cgroup limit", ceiling - used, str(group.stat().st_ino)))
    return limits


def process_limits() -> list[Limit]:
    """What ulimit leaves to this process."""
    used = _table(PROC / "self/status")
    return [
        Limit(name, ceiling - used.get(field, 0))
        for name, kind, field in (
            ("ulimit -v", resource.RLIMIT_AS, "VmSize"),
            ("ulimit -d", resource.RLIMIT_DATA, "VmData"),
        )
        if (ceiling := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def resident_bytes() -> int:
    return _table(PROC / "self/status").get("VmRSS", 0)


def _control_groups() -> Iterator[tuple[Path, _Controller]]:
    """The folder of this process's memory cgroup, and those of its ancestors."""
    paths = {}
    for line in _read(PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(PROC / "self/mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind = filesystem.partition(" ")[0]
        if kind in paths and (kind == "cgroup2" or "memory" in filesystem.split()[-1].split(",")):
            root, folder = mount.split()[3:5]
            inside = paths[kind].is_relative_to(root)
            below = paths[kind].relative_to(root) if inside else PurePosixPath()
            for level in (below, *below.parents):
                yield Path(folder, level), _CONTROLLERS[kind]


def _table(path: Path) -> dict[str, int]:
    """The lines of the form "name 123" or "Name: 123 kB", in bytes."""
    rows = (line.split() for line in _read(path).splitlines())
    return {
        row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1)
        for row in rows
        if len(row) > 1 and row[1].isdecimal()
    }


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def release_freed_memory() -> None:
    """Some MPI libraries stop glibc from returning memory, so holes in the heap stay resident."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
