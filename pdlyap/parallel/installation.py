"""Load PETSc and SLEPc without starting them, or say what is wrong with their installation."""

import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from pdlyap.errors import InputError

OLDEST_PETSC = (3, 18)


def load_petsc() -> Any:
    """petsc4py's PETSc module, if it is recent, real and in double precision."""
    with _loading("petsc4py"):
        bindings = import_module("petsc4py").__version__
        PETSc = import_module("petsc4py.lib").ImportPETSc()
    name = f"PETSc {_release(PETSc)}"
    if PETSc.Sys.getVersion()[:2] < OLDEST_PETSC:
        raise _unusable(f"{name} is too old", "use {}.{} or later".format(*OLDEST_PETSC))
    if not bindings.startswith(f"{_release(PETSc)}."):
        raise _unusable(
            f"petsc4py {bindings} does not match {name}",
            "install the petsc4py of that release, or check PETSC_DIR and LD_LIBRARY_PATH",
        )
    if PETSc.ScalarType is not PETSc.RealType:
        raise _unusable(
            f"this {name} is built for complex numbers",
            "use a real build (--with-scalar-type=real), and check PETSC_DIR and PETSC_ARCH",
        )
    if PETSc.RealType.__name__ != "float64":
        raise _unusable(
            f"this {name} computes in {PETSc.RealType.__name__}, not in double precision",
            "use a build with --with-precision=double, and check PETSC_DIR and PETSC_ARCH",
        )
    return PETSc


def load_mpi(PETSc: Any) -> Any:
    """mpi4py's MPI module, if its MPI is PETSc's: a communicator of another would crash PETSc."""
    with _loading("mpi4py"):
        MPI = import_module("mpi4py.MPI")
    if _address(MPI, "MPI_Init") not in (None, _address(PETSc, "MPI_Init")):
        vendor, version = MPI.get_vendor()
        raise _unusable(
            f"PETSc was not built with mpi4py's MPI ({vendor} {'.'.join(map(str, version))})",
            "use a PETSc built with MPI, and rebuild mpi4py with its compiler: "
            "MPICC=mpicc pip install --force-reinstall --no-cache-dir --no-binary mpi4py mpi4py",
        )
    return MPI


def load_slepc(PETSc: Any) -> Any:
    """slepc4py's SLEPc module, if it was built on this PETSc."""
    with _loading("slepc4py"):
        bindings = import_module("slepc4py").__version__
    if not bindings.startswith(f"{_release(PETSc)}."):
        raise _unusable(
            f"slepc4py {bindings} does not match PETSc {_release(PETSc)}",
            f"install SLEPc and slepc4py {_release(PETSc)}",
        )
    with _loading("slepc4py"):
        SLEPc = import_module("slepc4py.lib").ImportSLEPc()
    if _address(SLEPc, "PetscInitialize") != _address(PETSc, "PetscInitialize"):
        raise _unusable(
            "slepc4py and petsc4py are linked to different builds of PETSc",
            "take both from one installation, and check PETSC_DIR, SLEPC_DIR and PYTHONPATH",
        )
    return SLEPc


@contextmanager
def _loading(package: str) -> Iterator[None]:
    try:
        yield
    # Compiled modules report a wrong NumPy as a ValueError, and a missing MPI as a RuntimeError.
    except (ImportError, ValueError, RuntimeError, OSError) as error:
        reason = str(error).strip().partition("\n")[0]
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise _unusable(
                f"{package} is not installed for {sys.executable}",
                "load the module or environment that has it, or run scripts/setup",
            ) from error
        if re.search(r"numpy\.\w+ size changed|numpy\._?core|_ARRAY_API", reason):
            raise _unusable(
                f"{package} was built for another NumPy ({reason})",
                f"go back to that NumPy (often pip install 'numpy<2'), or rebuild {package}",
            ) from error
        raise _unusable(
            f"{package} is installed but does not load ({reason})",
            "load the Python, MPI and PETSc that it was built with, or rebuild it",
        ) from error


def _release(PETSc: Any) -> str:
    return "{}.{}".format(*PETSc.Sys.getVersion())


def _address(extension: Any, symbol: str) -> int | None:
    """Where `symbol` lies in the libraries that an extension module is linked to."""
    function = getattr(ctypes.CDLL(extension.__file__), symbol, None)
    return function and ctypes.cast(function, ctypes.c_void_p).value


def _unusable(fault: str, remedy: str) -> InputError:
    return InputError(f"{fault}: {remedy} (see docs/install.md)")
