"""Start PETSc with its own part of the command line. Importing this module starts nothing."""

import re
import sys
from collections.abc import Sequence
from typing import Any

from pdlyap.errors import InputError

# One dash and a word of two or more letters: -ksp_type, but not -o, --rtol or -1e-3.
_PETSC_OPTION = re.compile(r"-[A-Za-z]\w+$")
_NUMBER = re.compile(r"-\.?\d")


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the program's arguments and PETSc's. An option takes the word after it as a value."""
    own: list[str] = []
    petsc: list[str] = []
    awaits_value = False
    for argument in arguments:
        is_option = bool(_PETSC_OPTION.match(argument))
        is_value = awaits_value and (not argument.startswith("-") or bool(_NUMBER.match(argument)))
        (petsc if is_option or is_value else own).append(argument)
        awaits_value = is_option
    return own, petsc


def start_petsc(arguments: Sequence[str] | None = None) -> Any:
    """Return petsc4py's PETSc module, started with `arguments` or else those in sys.argv."""
    try:
        import petsc4py
        from mpi4py import MPI  # noqa: F401  (first, so that MPI outlives PETSc)

        if arguments is None:
            arguments = split_arguments(sys.argv[1:])[1]
        petsc4py.init(["pdlyap", *arguments])
        from petsc4py import PETSc
    except ImportError as error:
        raise InputError(f"cannot load PETSc ({error}); run scripts/setup") from error
    return PETSc
