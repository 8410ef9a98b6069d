"""Check the options that go to PETSc, before it starts and after the work."""

import os
from collections.abc import Sequence
from itertools import zip_longest

from pdlyap.errors import InputError

# PETSc reads these only as it shuts down, so until then they look unused.
_READ_AT_EXIT = {
    "citations",
    "get_total_flops",
    "log_view",
    "log_view_memory",
    "malloc_dump",
    "malloc_view",
    "memory_view",
    "mpidump",
    "objects_dump",
    "options_left",
    "options_view",
}


def options_files(petsc: Sequence[str]) -> list[str]:
    """The options files that the environment and the command line name."""
    return [
        name.strip("'\"")
        for words in (os.environ.get("PETSC_OPTIONS", "").split(), petsc)
        for option, name in zip_longest(words, words[1:], fillvalue="")
        if option in ("-options_file", "-options_file_yaml")
    ]


def check_options_files(petsc: Sequence[str]) -> None:
    """Refuse a file that PETSc could not open: it would fail to start, with a page of text."""
    for name in options_files(petsc):
        if not name:
            raise InputError("-options_file needs the name of a file")
        if os.path.isdir(name) or not os.access(name, os.R_OK):
            raise InputError(f"cannot read the options file {name}")


def warn_of_misspelt() -> None:
    from pdlyap.parallel.options import warn_of_unused
    from pdlyap.parallel.runtime import PETSc

    warn_of_unused([name for name in PETSc.Options().getAll() if name not in _READ_AT_EXIT])
