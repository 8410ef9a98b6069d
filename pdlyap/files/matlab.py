"""MATLAB's .mat files up to version 7, through SciPy."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
from scipy import sparse

from pdlyap.errors import InputError
from pdlyap.files.checks import Unusable, Variables, compressed_matrix

# MATLAB reads no variable of 2 GiB from this format. The margin is for the variable's header.
_LARGEST_VARIABLE = 2**31 - 1024


@contextmanager
def open_mat(file: IO[bytes]) -> Iterator[Variables]:
    yield {name: partial(_load, file, name) for name, _, _ in scipy.io.whosmat(file)}


def write_mat(path: str, contents: Mapping[str, Any]) -> None:
    for name, value in contents.items():
        size = _stored_bytes(value)
        if size > _LARGEST_VARIABLE:
            raise InputError(
                f"{name} takes {size / 2**30:.1f} GiB, and a .mat file holds at most 2 GiB in a "
                "variable; save to .h5, which MATLAB also reads, or to .npz"
            )
    with open(path, "wb") as file:
        scipy.io.savemat(file, {name: _for_matlab(value) for name, value in contents.items()})


def _stored_bytes(value: Any) -> int:
    if sparse.issparse(value):
        return value.nnz * (value.dtype.itemsize + 4) + 4 * value.shape[1]
    return np.asarray(value).nbytes


def _for_matlab(value: Any) -> Any:
    # SciPy sorts the indices of a sparse matrix in place.
    return sparse.csc_matrix(value, copy=True) if sparse.issparse(value) else value


def _load(file: IO[bytes], name: str) -> Any:
    file.seek(0)
    return _convert(scipy.io.loadmat(file, variable_names=[name])[name])


def _convert(value: Any) -> Any:
    if sparse.issparse(value):
        value = value.tocsc()
        return compressed_matrix("csc", value.data, value.indices, value.indptr, value.shape)
    if value.dtype.kind == "U":
        return "\n".join(value.flat)
    if value.dtype.names is not None:
        return Unusable("a MATLAB struct")
    if value.dtype == object:
        if value.squeeze().ndim > 1 and value.size:
            return Unusable("a cell array with several rows and columns")
        return [_convert(cell) for cell in value.flat]
    return value
