"""Tell a file's format from its first bytes, as suffixes lie, and open it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from pdlyap.errors import InputError
from pdlyap.files.checks import FilePath, Variables, as_path

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x93NUMPY": "npy",
}
ARCHIVE_FORMATS = ("npz", "mat", "hdf5")


def identify(file: IO[bytes]) -> str:
    """The format of `file`, which is left at its start."""
    head = file.read(4096)
    file.seek(0)
    if not head:
        raise InputError("the file is empty")
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return "hdf5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    return "text"


@contextmanager
def open_variables(path: FilePath) -> Iterator[Variables]:
    """The variables of a .mat, .npz or HDF5 file. Use it inside `reading(path)`."""
    with open(as_path(path), "rb") as file:
        kind = identify(file)
        if kind == "npz":
            from pdlyap.files.numpy_files import open_npz as opener
        elif kind == "mat":
            from pdlyap.files.matlab import open_mat as opener
        elif kind == "hdf5":
            from pdlyap.files.hdf5 import open_hdf5 as opener
        else:
            raise InputError("this is not a .mat, .npz or .h5 file")
        with opener(file) as variables:
            yield variables
