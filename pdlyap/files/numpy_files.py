"""NumPy's .npy and .npz files, with sparse matrices in them. Nothing is unpickled."""

import io
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from pdlyap.errors import InputError
from pdlyap.files.checks import Unusable, Variables
from pdlyap.files.headers import (
    BEST_COMPRESSION,
    check_declared_size,
    check_sparse_shape,
    compressed_matrix,
    size_of,
)
from pdlyap.files.slabs import DOUBLE, Slabs, joined_crc, read_by_columns
from pdlyap.linalg.matrices import Array, Matrix

# A sparse matrix X in an archive of several is the four CSR arrays X.data, X.indices, ….
_CSR_PARTS = ("data", "indices", "indptr", "shape")


def read_npy(file: IO[bytes], size: int) -> Any:
    """Read the array in `file`, which is `size` bytes long."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Unusable(
            "a pickled Python object",
            "; save plain numeric arrays, and a sparse matrix with "
            "scipy.sparse.save_npz or DelaySystem.save",
        )
    check_declared_size(
        f"an array of shape {shape}", math.prod(shape) * dtype.itemsize, size - file.tell()
    )
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return str(array.astype(str)) if array.dtype.kind in "SU" and array.ndim == 0 else array


@contextmanager
def open_npz(file: IO[bytes]) -> Iterator[Variables]:
    size = size_of(file)
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if archive.infolist() and not members:
            raise InputError(
                "this is a zip archive with no NumPy array in it; unpack it, or export a "
                "spreadsheet as CSV"
            )
        variables: Variables = {
            member.filename.removesuffix(".npy"): partial(_read_member, archive, member, size)
            for member in members
        }
        if {"format", "shape", "data"} <= variables.keys():
            yield {"matrix": partial(_read_scipy_sparse, variables)}
        else:
            yield _join_sparse_parts(variables)


def write_npz(path: str, contents: Mapping[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    for name, value in contents.items():
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            arrays |= {f"{name}.{part}": getattr(matrix, part) for part in _CSR_PARTS}
        else:
            arrays[name] = value
    streamed = {name: arrays.pop(name) for name, X in contents.items() if isinstance(X, Slabs)}
    with open(path, "wb") as file:
        members = [_write_member(file, name, matrix) for name, matrix in streamed.items()]
        # np.savez would pickle what is not a number, and leaves its zip open if the disk fills.
        with zipfile.ZipFile(file, "w") as archive:
            archive.filelist.extend(members)
            for name, value in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)


def _write_member(file: IO[bytes], name: str, matrix: Slabs) -> zipfile.ZipInfo:
    """Write past ZipFile, through which every byte would have to go for the checksum."""
    buffer, info = io.BytesIO(), zipfile.ZipInfo(f"{name}.npy")
    layout = {"descr": DOUBLE.str, "fortran_order": True, "shape": matrix.shape}
    npy.write_array_header_1_0(buffer, layout)
    head = buffer.getvalue()
    info.header_offset, info.CRC, info.external_attr = file.tell(), 0, 0o600 << 16
    info.file_size = info.compress_size = len(head) + matrix.nbytes
    file.write(info.FileHeader(zip64=True) + head)
    crc = matrix.write_by_columns(file, with_crc=True)
    info.CRC = joined_crc(zlib.crc32(head), crc, matrix.nbytes)
    file.seek(info.header_offset)
    file.write(info.FileHeader(zip64=True))
    file.seek(info.file_size, io.SEEK_CUR)
    return info


def npz_slabs(file: IO[bytes], name: str) -> Slabs | None:
    """The matrix of that name, if it is laid out as `write_npz` leaves Slabs."""
    with zipfile.ZipFile(file) as archive:
        if f"{name}.npy" not in archive.namelist():
            return None
        info = archive.getinfo(f"{name}.npy")
        with archive.open(info) as member:
            if npy.read_magic(member) != (1, 0):
                return None
            shape, is_by_columns, dtype = npy.read_array_header_1_0(member)
            start = member.tell()
    is_whole = start + DOUBLE.itemsize * math.prod(shape) == info.file_size <= size_of(file)
    if not (is_by_columns and is_whole and dtype == DOUBLE and len(shape) == 2 and all(shape)):
        return None
    rows, columns = shape

    def stream() -> Iterator[Array]:
        with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as member:
            member.read(start)  # a seek would skip the checksum
            yield from read_by_columns(member, (rows, columns))

    return Slabs((rows, columns), stream)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, size: int) -> Any:
    ratio = 1 if member.compress_type == zipfile.ZIP_STORED else BEST_COMPRESSION
    check_declared_size(member.filename, member.file_size, ratio * min(member.compress_size, size))
    with archive.open(member) as file:
        value = read_npy(file, member.file_size)
        # The checksum is compared only at the member's end.
        if not isinstance(value, Unusable) and file.read(1):
            raise InputError(f"{member.filename} is longer than its header says: it is damaged")
        return value


def _join_sparse_parts(variables: Variables) -> Variables:
    joined = dict(variables)
    for name in {key.rpartition(".")[0] for key in variables if key.endswith(".indptr")}:
        parts = {part: joined.pop(f"{name}.{part}", None) for part in _CSR_PARTS}
        joined[name] = partial(_read_compressed, "csr", {k: v for k, v in parts.items() if v})
    return joined


def _read_compressed(layout: str, parts: Variables) -> Matrix:
    if missing := [part for part in _CSR_PARTS if part not in parts]:
        raise InputError(f"a sparse matrix lacks its {' and '.join(missing)}")
    return compressed_matrix(layout, *(parts[part]() for part in _CSR_PARTS))


def _read_scipy_sparse(parts: Variables) -> Matrix:
    """Read a file of scipy.sparse.save_npz, with the checks that load_npz lacks."""
    shape = tuple(parts["shape"]().tolist())
    if len(shape) > 2:
        raise InputError(f"the sparse array has {len(shape)} axes; save each matrix by itself")
    if len(shape) == 2:
        return _read_layout(parts, shape)
    # A vector is stored as a matrix of one row is.
    return _read_layout(parts, (1, *shape)).toarray()[0]


def _read_layout(parts: Variables, shape: tuple[int, ...]) -> Matrix:
    layout = parts["format"]()
    if layout in ("csr", "csc"):
        return _read_compressed(layout, parts | {"shape": lambda: shape})
    data = parts["data"]()
    check_sparse_shape(shape, data.size)
    if layout == "coo":
        *rows, columns = (
            parts["coords"]() if "coords" in parts else (parts["row"](), parts["col"]())
        )
        places = (rows[0] if rows else np.zeros_like(columns), columns)
        return sparse.coo_array((data, places), shape=shape)
    if layout == "dia":
        return sparse.dia_array((data, parts["offsets"]()), shape=shape)
    if layout == "bsr":
        grid = np.floor_divide(shape, data.shape[1:])
        blocks = compressed_matrix(
            "csr", np.ones(len(data)), parts["indices"](), parts["indptr"](), grid
        )
        return sparse.bsr_array((data, blocks.indices, blocks.indptr), shape=shape)
    raise InputError(f"the sparse format {layout!r} is unknown")
