"""PETSc objects over memory that NumPy computes on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pdlyap.errors import InputError
from pdlyap.matrices import Array
from pdlyap.parallel.rows import Rows
from pdlyap.parallel.runtime import PETSc


@contextmanager
def as_vec(comm: Any, entries: Array) -> Iterator[Any]:
    """A PETSc Vec that shares each rank's `entries`. Collective."""
    vec = PETSc.Vec().createWithArray(entries, size=(entries.size, None), comm=comm)
    try:
        yield vec
    finally:
        vec.destroy()


class DenseIterate:
    """A distributed PETSc dense Mat, and the Vec that a KSP or TS sees in the same memory.

    `block` is this rank's rows of it. Creating and closing are collective.
    """

    def __init__(self, rows: Rows, columns: int) -> None:
        entries = np.zeros(rows.count * columns)
        sizes = ((rows.count, rows.size), columns)
        self.block = rows.view(entries, columns)
        self.mat = PETSc.Mat().createDense(sizes, array=entries, comm=rows.comm)
        self.mat.assemble()
        self.vec = PETSc.Vec().createWithArray(entries, size=(entries.size, None), comm=rows.comm)

    def close(self) -> None:
        self.vec.destroy()
        self.mat.destroy()


def require_indexable(entries: int, advice: str) -> None:
    """Refuse a vector that is longer than this PETSc can index."""
    limit = np.iinfo(PETSc.IntType).max
    if entries > limit:
        raise InputError(
            f"an iterate would have {entries:,} entries, and this PETSc indexes {limit:,}; "
            f"build PETSc with 64-bit indices, or {advice}"
        )
