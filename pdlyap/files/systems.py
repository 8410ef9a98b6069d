"""A whole system in one .mat, .npz or .h5 file."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pdlyap.errors import InputError, PdlyapWarning
from pdlyap.files.archive import write_archive
from pdlyap.files.checks import FilePath, Variables, reading
from pdlyap.files.formats import open_variables
from pdlyap.files.naming import SystemVariables
from pdlyap.system import DelaySystem

FORMAT_VERSION = 1


def load_system(path: FilePath, tau: Any = None) -> DelaySystem:
    """Read a system from a .mat, .npz or .h5 file. Not collective: each caller reads the file.

    The file holds A0 (or A), A1 (A2, …) and tau, and optionally B, C and E; other variables are
    ignored. `tau` replaces the file's delays. A file with no delay term is a delay-free system.
    """
    parts = read_system_parts(path)
    if tau is not None:
        parts["tau"] = tau
    system = build_system(parts, [path])
    if "W" in parts:
        message = f"{path} holds a W, which is not part of the system: pass it to solve yourself"
        warnings.warn(message, PdlyapWarning, stacklevel=2)
    return system


def save_system(system: DelaySystem, path: FilePath) -> None:
    """Write `system` atomically, with no communication, so any set of ranks may call this."""
    contents = {"format_version": FORMAT_VERSION, "A0": system.A0}
    contents |= {f"A{k}": A for k, (_, A) in enumerate(system.delays, start=1)}
    if system.delays:
        contents["tau"] = np.array(system.tau)
    contents |= {name: M for name in "BCE" if (M := getattr(system, name)) is not None}
    write_archive(path, contents)


def read_system_parts(path: FilePath) -> dict[str, Any]:
    """Those of "A0", "A1" (a list), "tau" (a list), "B", "C", "E" and "W" that the file has."""
    with reading(path), open_variables(path) as variables:
        check_system_version(variables)
        return SystemVariables(variables, str(path)).parts()


def build_system(parts: Mapping[str, Any], sources: Sequence[FilePath] = ()) -> DelaySystem:
    """The system of `parts`, as `read_system_parts` names them. W is not part of it.

    An error starts with the `sources`, the files that the parts came from.
    """
    try:
        return _assemble(parts)
    except InputError as error:
        if not sources:
            raise
        raise InputError(f"{', '.join(map(str, sources))}: {error}") from None


def check_system_version(variables: Variables) -> None:
    if "format_version" not in variables:
        return
    if {"method", "residual"} <= variables.keys():
        raise InputError("this is a solution, not a system; load_solution reads it")
    version = variables["format_version"]()
    is_number = isinstance(version, np.ndarray) and version.dtype.kind in "iuf"
    if is_number and version.size == 1 and version.item() > FORMAT_VERSION:
        raise InputError(
            f"the file has format version {version.item():g}, and this pdlyap reads up to "
            f"{FORMAT_VERSION}; upgrade pdlyap"
        )


def _assemble(parts: Mapping[str, Any]) -> DelaySystem:
    A0, A1, tau, B, C, E = map(parts.get, ("A0", "A1", "tau", "B", "C", "E"))
    if A0 is None:
        raise InputError("the system has no A0 (or A)")
    has_terms, has_delays = A1 is not None and len(A1) > 0, tau is not None and np.size(tau) > 0
    if has_terms and not has_delays:
        raise InputError("there is a delay term A1 but no delay: give tau")
    if has_delays and not has_terms:
        raise InputError("there is a delay tau but no delay term: give A1")
    # Most formats have no vectors, and store one as a row or a column as they please.
    n = np.shape(A0)[0]
    if B is not None and np.shape(B) == (1, n):
        B = B.T
    if C is not None and np.shape(C) == (n, 1):
        C = C.T
    return DelaySystem(A0, *((A1, tau) if has_terms else (None, None)), B, C, E)
