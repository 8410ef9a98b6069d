"""The whole job that a launcher started. Importing this module starts nothing."""

import gc
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

# What launchers call a process's rank and the number of ranks, the innermost launcher first.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
# SLURM_NTASKS is not among these: it counts an allocation's tasks, whether started or not.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE")

_FAILURE_TAG = 32001
# How long a failed rank waits to hear that others have failed too.
_SECONDS_TO_AGREE = 2.0

# Whether the job is the pdlyap command, and not a program that calls the library.
is_command = False


def launcher_rank() -> int:
    return _first_number(_RANK_VARIABLES, 0)


def launcher_size() -> int:
    return _first_number(_SIZE_VARIABLES, 1)


def launcher_local_size() -> int:
    """How many ranks the launcher started on this host."""
    # Slurm lists the hosts' counts as in "4(x2),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    host = _first_number(("SLURM_NODEID",), 0)
    return _first_number(_LOCAL_SIZE_VARIABLES, counts[host] if host < len(counts) else 1)


def usable_cores(process: int = 0) -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


@cache
def launcher_cores() -> set[int]:
    """The cores of all local ranks, read from the nearest ancestor process outside this rank."""
    ours = {f"{name}={os.environ[name]}".encode() for name in _RANK_VARIABLES if name in os.environ}
    process = os.getppid()
    with suppress(OSError):
        while ours and ours <= _environment_of(process):
            process = _parent_of(process)
    with suppress(OSError):
        return usable_cores(process)
    return usable_cores()


def is_first() -> bool:
    """Whether this process is rank 0 of the world."""
    world = _world()
    return world is None or world.rank == 0


def fail(code: int, message: str) -> None:
    """Print one message for the job, however many ranks failed.

    Returns if all did, so that they can exit in order. Otherwise the rest are waiting for the
    failed ones, and the job is aborted with `code`.
    """
    world = _world()
    if world is None or world.size == 1:
        _print(message)
        return
    failed = _failed_ranks(world)
    if len(failed) == world.size:
        if world.rank == 0:
            _print(message)
        return
    if world.rank != min(failed):
        time.sleep(5 * _SECONDS_TO_AGREE)  # the first one's abort ends this wait
    _print(f"rank {world.rank}: {message}")
    world.Abort(code)


@contextmanager
def loading_modules() -> Iterator[None]:
    """Keep the garbage collector off all that exists after this block, and which lasts until exit.

    Its passes over the modules, as they load and at exit, would take a tenth of a second.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def finish() -> None:
    """Destroy the PETSc objects that an exception kept alive. Collective on the world.

    PETSc would do so after Python has shut down, and crash on those that are written in Python.
    """
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc and PETSc.Sys.isInitialized():
        gc.collect()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def _environment_of(process: int) -> set[bytes]:
    return set(Path(f"/proc/{process}/environ").read_bytes().split(b"\0"))


def _parent_of(process: int) -> int:
    after_name = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2]
    return int(after_name.split()[1])


def _world() -> Any:
    """MPI's world, or None for a lone process that has had no need of MPI."""
    if "mpi4py.MPI" in sys.modules or launcher_size() > 1:
        with suppress(ImportError, RuntimeError):
            return import_module("mpi4py.MPI").COMM_WORLD
    return None


def _failed_ranks(world: Any) -> set[int]:
    """The ranks that call this at about the same time. It polls, as a collective could hang."""
    silent = set(range(world.size)) - {world.rank}
    notices = [world.isend(None, rank, _FAILURE_TAG) for rank in silent]
    deadline = time.monotonic() + _SECONDS_TO_AGREE
    while silent and time.monotonic() < deadline:
        for rank in [rank for rank in silent if world.iprobe(rank, _FAILURE_TAG)]:
            world.recv(source=rank, tag=_FAILURE_TAG)
            silent.remove(rank)
        time.sleep(0.001)
    if not silent:
        for notice in notices:
            notice.wait()
    return set(range(world.size)) - silent


def _print(message: str) -> None:
    with suppress(OSError):
        print(f"pdlyap: {message}", file=sys.stderr, flush=True)


def _first_number(variables: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in variables)
    return next((int(value) for value in values if value.isdecimal()), default)
