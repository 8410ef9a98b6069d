"""Keep ranks × BLAS threads within the cores: beyond them, both crawl."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from pdlyap.parallel.runtime import MPI

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


@cache
def blas_libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    return max((library["num_threads"] for library in blas_libraries().info()), default=1)


def cores_per_rank(comm: Any) -> float:
    """This rank's cores, divided by the ranks on its host that may run on them. Collective."""
    if hasattr(os, "sched_getaffinity"):
        cores = os.sched_getaffinity(0)
    else:
        cores = set(range(os.cpu_count() or 1))
    host = MPI.Get_processor_name()
    placements = comm.allgather((host, cores))
    return len(cores) / sum(name == host and bool(cores & theirs) for name, theirs in placements)


@cache
def rival_libraries() -> Any:
    """Every BLAS but the one that SciPy brought, if it brought one, as its wheels do.

    The threads of each spin for a while after a call, and hold up those of the next.
    """
    paths = [library["filepath"] for library in blas_libraries().info()]
    others = [path for path in paths if "scipy.libs" not in path]
    return blas_libraries().select(filepath=others if others != paths else [])


@contextmanager
def fair_blas_threads(comm: Any) -> Iterator[None]:
    """Limit BLAS to this rank's share of the cores, unless the user has set a count. Collective."""
    share = max(1, int(cores_per_rank(comm)))
    with ExitStack() as limits:
        if not any(os.environ.get(name) for name in THREAD_VARIABLES):
            if share < blas_threads():
                limits.enter_context(blas_libraries().limit(limits=share))
            limits.enter_context(rival_libraries().limit(limits=1))
        yield
