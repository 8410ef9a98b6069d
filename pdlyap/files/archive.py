"""Files of named values (.npz, .mat and .h5), written whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from pdlyap.errors import InputError
from pdlyap.files.checks import FilePath, Unusable, as_path, reading
from pdlyap.files.formats import open_variables
from pdlyap.files.hdf5 import import_h5py, write_hdf5
from pdlyap.files.matlab import too_large_for_mat, write_mat
from pdlyap.files.numpy_files import write_npz

_WRITERS = {".npz": write_npz, ".mat": write_mat, ".h5": write_hdf5}
ARCHIVE_SUFFIXES = tuple(_WRITERS)


def write_archive(path: FilePath, contents: Mapping[str, Any]) -> None:
    """Write strings, numbers, arrays and sparse matrices, in the format that the suffix names."""
    suffix = _checked_suffix(path, ARCHIVE_SUFFIXES)
    if suffix == ".mat" and (too_large := too_large_for_mat(contents)):
        # The contents may have taken hours, and the error may end the process.
        names = (f"{as_path(path)}{f'.{k}' if k else ''}.npz" for k in count())
        rescue = next(name for name in names if not os.path.lexists(name))
        write_archive(rescue, contents)
        raise InputError(
            f"cannot write {path}: {too_large[0]} is over the 2 GiB that a .mat variable can hold. "
            f"Everything is saved in {rescue} instead; for MATLAB, load that and save it as .h5"
        )
    with atomic_write(path) as temporary:
        _WRITERS[suffix](str(temporary), contents)


def read_archive(path: FilePath) -> dict[str, Any]:
    """Undo `write_archive`. Numbers and 1-D arrays come back as arrays of the same size."""
    with reading(path), open_variables(path) as variables:
        contents = {name: load() for name, load in variables.items()}
        for name, value in contents.items():
            if isinstance(value, Unusable):
                raise InputError(f"{name} is {value.what}")
        return contents


def check_writable(path: FilePath, suffixes: Sequence[str] | None = ARCHIVE_SUFFIXES) -> None:
    """Raise now the InputError that writing `path` would raise later. None allows any suffix."""
    if suffixes is not None and _checked_suffix(path, suffixes) == ".h5":
        with _writing(path):
            import_h5py()
    with _writing(path), _temporary_beside(_target(path)):
        pass


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield an empty file with the suffix of `path`, which replaces `path` if all goes well.

    Several processes may write one path at once: a reader always sees one whole file.
    """
    with _writing(path):
        target = _target(path)
        with _temporary_beside(target, Path(path).suffix) as temporary:
            yield temporary
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())  # or a crash could leave the new name with no contents
            with suppress(OSError):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)


def _checked_suffix(path: FilePath, suffixes: Sequence[str]) -> str:
    suffix = Path(as_path(path)).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")
    return suffix


def _target(path: FilePath) -> Path:
    """The file that a write replaces: through a symbolic link, not in place of it."""
    target = Path(os.path.realpath(as_path(path)))
    if not target.parent.is_dir():
        raise InputError(f"there is no folder {target.parent}")
    if target.is_dir():
        raise InputError("it is a folder")
    if target.exists() and not target.is_file():
        raise InputError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError("the file is read-only")
    return target


@contextmanager
def _temporary_beside(target: Path, suffix: str = "") -> Iterator[Path]:
    # Not mkstemp, whose files ignore the umask and so are closed to the user's group.
    temporary = target.with_name(f".{target.stem[:40]}.{uuid.uuid4().hex[:12]}.partial{suffix}")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _writing(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {path}: {cause}") from None
