"""MATLAB's .mat files of versions 5 to 7, through SciPy.

SciPy does not check the tags of a file, and a wrong one can crash the process. It also cannot list
a file that holds an object such as a string or a table. So the tags are checked here, and SciPy is
handed one valid variable at a time.
"""

import inspect
import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import IO, Any

import numpy as np
import scipy
from scipy import sparse

from pdlyap.errors import InputError
from pdlyap.files.checks import NOT_A_LIST, Struct, Unusable, Variables, list_of, object_of_class
from pdlyap.files.headers import (
    BEST_COMPRESSION,
    check_declared_size,
    check_sparse_shape,
    compressed_matrix,
    size_of,
)
from pdlyap.files.slabs import DOUBLE, Slabs, read_by_columns
from pdlyap.linalg.matrices import Array

# MATLAB reads no variable of 2 GiB from this format. The margin is for the variable's header.
_LARGEST_VARIABLE = 2**31 - 1024

# The types of a data element; then the classes of an array, and the flag of a complex one.
_NUMBER_TYPES, _TEXT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, {16, 17, 18}
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE = 1, 2, 3, 4, 5
_NUMBER_CLASSES, _OPAQUE = range(6, 16), 17
_UINT8, _COMPLEX = 9, 0x800
_DOUBLE_TYPE, _DOUBLE_CLASS = 9, 6


@cache
def _as_stored() -> dict[str, bool]:
    """SciPy 1.15 otherwise converts a sparse matrix to COO, trusting unchecked indices."""
    has_choice = "spmatrix" in inspect.signature(scipy.io.loadmat).parameters
    return {"spmatrix": False} if has_choice else {}


@contextmanager
def open_mat(file: IO[bytes]) -> Iterator[Variables]:
    yield _Reader(file).variables()


def write_mat(path: str, contents: Mapping[str, Any]) -> None:
    streamed = {name: value for name, value in contents.items() if isinstance(value, Slabs)}
    whole = {name: _for_matlab(value) for name, value in contents.items() if name not in streamed}
    with open(path, "wb") as file:
        scipy.io.savemat(file, whole)
        for name, matrix in streamed.items():
            file.write(_matrix_head(name, matrix.shape))
            matrix.write_by_columns(file)


def mat_slabs(file: IO[bytes], name: str) -> Slabs | None:
    """The matrix of that name, if it is laid out as `write_mat` leaves Slabs."""
    start, size = 128, size_of(file)
    while start < size:
        file.seek(start)
        head = file.read(len(_matrix_head(name, (0, 0))))
        _, length, rows, columns = struct.unpack_from("<II24xII", head.ljust(40))
        is_whole = 0 < DOUBLE.itemsize * rows * columns <= min(length, size - start)
        if is_whole and head == _matrix_head(name, (rows, columns)):
            break
        start += 8 + length
    else:
        return None

    def stream() -> Iterator[Array]:
        file.seek(start + len(head))
        yield from read_by_columns(file, (rows, columns))

    return Slabs((rows, columns), stream)


def _matrix_head(name: str, shape: tuple[int, int]) -> bytes:
    """What precedes the entries of a matrix of doubles, as SciPy writes it."""
    text, size = name.encode("latin-1"), DOUBLE.itemsize * math.prod(shape)
    # Up to four bytes share the eight of their tag.
    label = struct.pack("<HH" if len(text) <= 4 else "<II", _INT8, len(text)) + text
    head = struct.pack("<8I", _UINT32, 8, _DOUBLE_CLASS, 0, _INT32, 8, *shape)
    head += label + bytes(-len(label) % 8) + struct.pack("<II", _DOUBLE_TYPE, size)
    return struct.pack("<II", _MATRIX, len(head) + size) + head


def too_large_for_mat(contents: Mapping[str, Any]) -> list[str]:
    return [name for name, value in contents.items() if _stored_bytes(value) > _LARGEST_VARIABLE]


class _Reader:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._size = size_of(file)
        self._header = file.read(128)
        self._order = "<" if self._header.endswith(b"IM") else ">"
        # MATLAB and Octave put a comma after "MAT-file", and SciPy does not.
        self._is_from_python = self._header.startswith(b"MATLAB 5.0 MAT-file Platform:")

    def variables(self) -> Variables:
        variables: Variables = {}
        start = len(self._header)
        while start < self._size:
            name, fields, length = self._head_at(start)
            if name in variables:
                raise InputError(f"there are two variables called {name}")
            if fields:
                load = partial(self._load_field, name, start)
                variables[name] = Struct({key: partial(load, k) for k, key in enumerate(fields)})
            elif name:  # the nameless one is MATLAB's own store for objects
                variables[name] = partial(self._load, name, start)
            start += 8 + length
        return variables

    def _seek(self, start: int) -> tuple[bool, int]:
        """Go past the tag of a variable, and return whether it is compressed and its length."""
        self._file.seek(start)
        check_declared_size("the tag of a variable", 8, self._size - start)
        kind, length = self._integers(self._file.read(8))
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"no variable starts at byte {start}")
        check_declared_size("a variable", length, self._size - start - 8)
        return kind == _COMPRESSED, length

    def _head_at(self, start: int) -> tuple[str, list[str], int]:
        """The name of a variable, its first fields if it is a struct, and its length."""
        compressed, length = self._seek(start)
        head = self._file.read(min(length, 8192))
        if compressed:
            head = zlib.decompressobj().decompress(head, 4096)[8:]
        elements = self._elements(memoryview(head))
        (_, flags), (_, second), (_, third) = islice(elements, 3)
        kind = self._integers(flags)[0] & 0xFF
        name = bytes(second if kind == _OPAQUE else third).decode("latin-1")
        return name, self._field_names(elements) if kind == _STRUCT else [], length

    def _field_names(self, elements: Iterator[tuple[int, memoryview]]) -> list[str]:
        (_, word), (_, names) = islice(elements, 2)
        width = self._integers(word)[0] or 1
        padded = (bytes(names[k : k + width]) for k in range(0, len(names), width))
        return [name.partition(b"\0")[0].decode("latin-1") for name in padded]

    def _body(self, name: str, start: int) -> bytes:
        compressed, length = self._seek(start)
        body = self._file.read(length)
        return self._inflate(name, body) if compressed else body

    def _load(self, name: str, start: int) -> Any:
        return self._parse(name, self._body(name, start))

    def _load_field(self, name: str, start: int, index: int) -> Any:
        """A field's value in each element, which is read as a cell array of those values."""
        elements = self._elements(memoryview(self._body(name, start)))
        _, (_, sides), _ = islice(elements, 3)
        stride = len(self._field_names(elements))
        cell = [
            (_UINT32, struct.pack(f"{self._order}II", _CELL, 0)),
            (_INT32, struct.pack(f"{self._order}ii", 1, math.prod(self._integers(sides)))),
            (_INT8, b"field"),
            *islice(elements, index, None, stride),
        ]
        return self._parse("field", b"".join(self._packed(*element) for element in cell))

    def _parse(self, name: str, body: bytes) -> Any:
        if unusable := self._inspect(memoryview(body)):
            return unusable
        alone = io.BytesIO(self._packed(_MATRIX, body, after=self._header))
        del body
        value = scipy.io.loadmat(alone, **_as_stored())[name]
        # Column order marks a stack along the last axis, but only if MATLAB wrote the file.
        if self._is_from_python and value.ndim == 3:
            value = np.ascontiguousarray(value)
        return _convert(value)

    def _packed(self, kind: int, data: bytes | memoryview, after: bytes = b"") -> bytes:
        tag = struct.pack(f"{self._order}II", kind, len(data))
        return b"".join([after, tag, data, bytes(-len(data) % 8)])

    def _inflate(self, name: str, packed: bytes) -> bytes:
        stream = zlib.decompressobj()
        _, length = self._integers(stream.decompress(packed, 8))
        check_declared_size(name, length, BEST_COMPRESSION * len(packed))
        body = stream.decompress(stream.unconsumed_tail, length + 8)
        # Some writers only flush the stream, and leave out its end marker and its checksum.
        if not stream.eof and len(body) != length:
            raise ValueError(f"{name} does not end where its tag says")
        return body

    def _inspect(self, body: memoryview, in_cell: bool = False) -> Unusable | None:
        """Raise if the array is malformed, and say what it is if it holds no numbers or text."""
        if not body:  # an empty cell
            return None
        elements = self._elements(body)
        (_, flags), (_, sides), _ = islice(elements, 3)
        word = self._integers(flags)[0]
        kind = word & 0xFF
        # Go no further into these: Octave can give their members a wrong length.
        if kind in (_OBJECT, _OPAQUE):
            return object_of_class(bytes(next(elements, (0, b"?"))[1]).decode("latin-1"))
        if kind not in (_CELL, _CHAR, _SPARSE, *_NUMBER_CLASSES):
            return Unusable("a MATLAB struct" if kind == _STRUCT else "a MATLAB object")
        shape, parts = self._integers(sides), list(elements)
        count, types = math.prod(shape), {part_type for part_type, _ in parts}
        if kind == _CELL:
            if len(parts) != count or types - {_MATRIX}:
                raise ValueError(f"a cell array of {count} has {len(parts)} parts")
            is_vector = count <= max(shape)
            if in_cell or not is_vector:
                return NOT_A_LIST
            found = list_of([self._inspect(cell, True) for _, cell in parts])
            return found if isinstance(found, Unusable) else None
        if kind == _UINT8 and len(parts) == 3:
            return Unusable("a sparse logical as only Octave stores it", "; save double() of it")
        expected = (3 if kind == _SPARSE else 1) + bool(word & _COMPLEX)
        if len(parts) != expected or types - _NUMBER_TYPES - _TEXT_TYPES:
            raise ValueError("an array has parts that its class does not allow")
        if kind == _SPARSE:
            check_sparse_shape(shape, len(parts[0][1]) // 4)
        else:
            check_declared_size(
                f"an array of shape {shape}, at one byte an entry,", count, len(parts[0][1])
            )
        return None

    def _elements(self, body: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the bytes of each data element in `body`."""
        while len(body) >= 8:
            kind, length = self._integers(body[:8])
            if kind >> 16:  # up to four bytes share the eight of their tag
                check_declared_size("a part of a variable", kind >> 16, 4)
                yield kind & 0xFFFF, body[4 : 4 + (kind >> 16)]
                body = body[8:]
            else:
                yield kind, body[8 : 8 + length]
                check_declared_size("a part of a variable", length, len(body) - 8)
                body = body[8 + length + -length % 8 :]

    def _integers(self, data: bytes | memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)


def _convert(value: Any) -> Any:
    if sparse.issparse(value):
        return compressed_matrix("csc", value.data, value.indices, value.indptr, value.shape)
    if value.dtype.kind == "U":
        return "\n".join(value.flat)
    return [_convert(cell) for cell in value.flat] if value.dtype == object else value


def _stored_bytes(value: Any) -> int:
    if sparse.issparse(value):
        return value.nnz * (value.dtype.itemsize + 4) + 4 * value.shape[1]
    return (value if isinstance(value, Slabs) else np.asarray(value)).nbytes


def _for_matlab(value: Any) -> Any:
    # SciPy sorts the indices of a sparse matrix in place.
    return sparse.csc_matrix(value, copy=True) if sparse.issparse(value) else value
