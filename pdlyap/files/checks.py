"""What every reader shares: the form of its variables, and errors that name the file."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from pdlyap.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

# Each variable of a file is read only when called, so one that nobody needs can do no harm.
# It gives a string, an ndarray, a sparse matrix, a list of these (a cell array) or an `Unusable`.
Variables: TypeAlias = dict[str, Callable[[], Any]]


@dataclass(frozen=True)
class Unusable:
    """A variable that holds no numbers; `what` completes the sentence "it is …"."""

    what: str
    advice: str = ""


class LineError(InputError):
    """A fault on one line of a text file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Turn whatever goes wrong inside into an InputError that starts with the file's name."""
    path = as_path(path)
    try:
        yield
    except LineError as error:
        raise InputError(f"{path}, {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: its contents do not fit in memory") from None
    except Warning:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        # On a damaged file the libraries raise anything from KeyError to zlib.error.
        cause = str(error) or type(error).__name__
        raise InputError(f"{path}: the file is damaged or truncated ({cause})") from error


def as_path(path: FilePath) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path must be a string or a Path, not {type(path).__name__}")
    return os.path.expanduser(os.fsdecode(path))
