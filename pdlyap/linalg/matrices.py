"""Checked float64 data from what users pass, and small operations on dense or sparse matrices."""

import hashlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pdlyap.errors import InputError

try:
    # The kernel behind `@`. Called directly it adds in place, and has no overhead.
    from scipy.sparse._sparsetools import csr_matvecs
except ImportError:
    csr_matvecs = None

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional Array or a SciPy csr_array

EPS = float(np.finfo(float).eps)
# An array of so many entries stays in the cache, with a few temporaries of its size.
CACHE_ENTRIES = 2**16

# Above this share of nonzeros, or below this many entries, BLAS beats a sparse product.
_SPARSE_DENSITY = 0.05
_FEW_ENTRIES = 32**2


def as_matrix(value: Any, name: str, vector: str = "refuse") -> Matrix:
    """Return a read-only float64 copy of `value`, sparse if `value` is.

    A scalar is 1×1. `vector` says what a longer 1-D array is: a "row", a "column" or an error.
    """
    if sparse.issparse(value) and value.ndim == 2:
        # Converting the entries first keeps duplicates from overflowing a small integer type.
        entries = value.tocoo()
        rows, columns = entries.row.astype(np.intc), entries.col.astype(np.intc)
        matrix = sparse.csr_array((as_real(entries.data, name), (rows, columns)), value.shape)
        matrix.eliminate_zeros()
        matrix.data.flags.writeable = False
    else:
        matrix = as_real(value.toarray() if sparse.issparse(value) else value, name)
        if matrix.ndim < 2 and (matrix.size == 1 or vector != "refuse"):
            matrix = matrix.reshape((1, -1) if vector == "row" else (-1, 1))
        if matrix.ndim != 2:
            raise InputError(f"{name} must be a matrix, but has shape {matrix.shape}")
        matrix.flags.writeable = False
    if 0 in matrix.shape:
        raise InputError(f"{name} is empty")
    return matrix


def as_real(value: Any, name: str) -> Array:
    """Return a float64 copy of an array-like whose entries are all real and finite."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries")
    try:
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is not a rectangular array of numbers") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {type(value).__name__} data")
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or Inf")
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} is complex, and pdlyap solves real systems only")
    return np.array(array.real, dtype=float, order="C")


def as_number(value: Any, name: str) -> float:
    array = as_real(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def as_count(value: Any, name: str, least: int = 1) -> int:
    number = as_number(value, name)
    if number != int(number) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(number)


def as_tolerance(value: Any, name: str = "rtol") -> float:
    number = as_number(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value}")
    return number


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def to_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def best_format(matrix: Matrix) -> Matrix:
    """Return `matrix` as sparse or dense by its share of nonzeros, however it came."""
    nonzeros = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    entries = matrix.shape[0] * matrix.shape[1]
    if entries > _FEW_ENTRIES and nonzeros <= _SPARSE_DENSITY * entries:
        return sparse.csr_array(matrix)
    return to_dense(matrix)


def real_times(matrix: Matrix, x: Array) -> Array:
    """A real matrix times real or complex vectors, without a complex copy of the matrix."""
    is_small = type(matrix) is np.ndarray and matrix.size <= _FEW_ENTRIES and x.ndim <= 2
    if x.dtype.kind != "c" or is_small:
        return matrix @ x
    pairs = np.ascontiguousarray(x).reshape(len(x), -1).view(float)
    if csr_matvecs and getattr(matrix, "format", None) == "csr":
        image = np.zeros((matrix.shape[0], pairs.shape[1]))
        parts = matrix.indptr, matrix.indices, matrix.data
        csr_matvecs(*matrix.shape, pairs.shape[1], *parts, pairs.ravel(), image.ravel())
    elif type(matrix) is np.ndarray and matrix.size > CACHE_ENTRIES and x.size == len(x):
        # BLAS would copy the matrix for a product with two columns.
        image = np.stack([matrix @ part for part in pairs.T.copy()], axis=-1)
    else:
        image = np.ascontiguousarray(matrix @ pairs)
    return image.view(complex).reshape(matrix.shape[:-1] + x.shape[1:])


def as_slice(indices: Array) -> Array | slice:
    """The indices as a slice if they are evenly spaced, since a slice copies nothing."""
    steps = np.diff(indices)
    if steps.size and steps[0] > 0 and (steps == steps[0]).all():
        return slice(indices[0], indices[-1] + 1, steps[0])
    return indices


def identity(n: int) -> Matrix:
    starts = np.arange(n + 1, dtype=np.intc)
    return sparse.csr_array((np.ones(n), starts[:-1].copy(), starts), (n, n))


def frobenius_norm(matrix: Matrix) -> float:
    """The Frobenius norm, scaled so that no square overflows or underflows."""
    entries = matrix.data if sparse.issparse(matrix) else matrix
    largest = float(np.abs(entries).max(initial=0.0))
    return largest * float(np.linalg.norm(entries / largest)) if largest else 0.0


def binary_unit(matrix: Matrix) -> float:
    """The power of two just above the largest entry. Dividing by it is exact."""
    return 2.0 ** np.frexp(abs(matrix).max())[1]


def times_powers(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """The entries times 2^(rows[i] + columns[j]), where one exponent may stand for all."""
    rows, columns = map(np.broadcast_to, (rows, columns), matrix.shape)
    if not sparse.issparse(matrix):
        return matrix * np.exp2(np.add.outer(rows, columns))
    result = sparse.csr_array(matrix, copy=True)
    result.data *= np.exp2(np.repeat(rows, np.diff(result.indptr)) + columns[result.indices])
    return result


def norm_bound(matrix: Matrix) -> float:
    """An upper bound on the 2-norm that costs one pass: sqrt(‖·‖₁ ‖·‖∞)."""
    sizes = abs(matrix)
    return float(np.sqrt(sizes.sum(axis=0).max()) * np.sqrt(sizes.sum(axis=1).max()))


def relative(error: float, scale: float) -> float:
    """error / scale, where 0/0 is 0. Any other undefined ratio is infinite, and fails checks."""
    if error == 0:
        return 0.0
    return float(error / scale) if error < np.inf and 0 < scale < np.inf else np.inf


def fingerprint(*parts: Matrix | float | None) -> str:
    """A digest of the values in `parts`."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(repr(None if part is None else np.shape(part)).encode())
        if sparse.issparse(part):
            entries = sparse.coo_array(part)
            digest.update(np.array([entries.row, entries.col, entries.data], dtype=float).data)
        elif part is not None:
            digest.update(np.ascontiguousarray(part, dtype=float).data)
    return digest.hexdigest()
