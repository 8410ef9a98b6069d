"""PETSc and MPI, started. Take them from here, or PETSc drops the command line."""

from importlib import import_module
from typing import Any

from pdlyap.parallel.startup import start_petsc

PETSc: Any = start_petsc()
MPI: Any = import_module("mpi4py.MPI")
