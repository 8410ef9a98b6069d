"""Read a user's PETSc Mat."""

from typing import Any

import numpy as np
from scipy import sparse

from pdlyap.errors import InputError
from pdlyap.matrices import Matrix


def gather_mat(mat: Any) -> Matrix:
    """Return the whole of `mat` on every rank of its communicator. Collective."""
    if not mat or not mat.assembled:
        raise InputError("a PETSc Mat must be assembled before it is passed to pdlyap")
    comm = mat.comm.tompi4py()
    if "dense" in mat.type:
        return np.vstack(comm.allgather(np.array(mat.getDenseArray(readonly=True))))
    if "aij" not in mat.type:
        raise InputError(f"a PETSc Mat of type {mat.type} has no entries to read; use aij or dense")
    # The symmetric and blocked types give their rows only after a conversion.
    plain = mat.convert("aij", type(mat)())
    pointers, columns, values = plain.getValuesCSR()
    plain.destroy()
    rows = sparse.csr_array((values, columns, pointers), shape=(len(pointers) - 1, mat.size[1]))
    return sparse.vstack(comm.allgather(rows))
