"""Solve L x = b by PETSc's KSP, with a shell operator L and a shell preconditioner P in NumPy.

The default is restarted GMRES on L P y = b, x = P y: Y. Saad and M. H. Schultz, GMRES: a
generalized minimal residual algorithm for solving nonsymmetric linear systems, SIAM J. Sci. Stat.
Comput. 7 (1986) 856-869.
"""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pdlyap.errors import OptionError, warn
from pdlyap.linalg.matrices import Array
from pdlyap.parallel.context import Context
from pdlyap.parallel.failures import agree, together
from pdlyap.parallel.options import petsc_errors_as_input
from pdlyap.parallel.runtime import PETSc
from pdlyap.parallel.shared import as_vec, own

LONGEST_RESTART = 400
MOST_ITERATIONS = 1200
_TYPES_FOR_EITHER_SIDE = ("gmres", "lgmres", "dgmres", "bcgs", "tfqmr", "cgs")
_ORTHOGONALISATION_OPTIONS = (
    "ksp_gmres_classicalgramschmidt",
    "ksp_gmres_modifiedgramschmidt",
    "ksp_gmres_cgs_refinement_type",
    "ksp_orthogonalization",
    "ksp_orthogonalization_cgs_refinement_type",
)


class LinearMap(Protocol):
    def apply(self, x: Array, y: Array) -> None:
        """Overwrite y with the image of x. Both are this rank's entries. Collective."""

    def describe(self) -> str:
        """One line for -ksp_view."""


@dataclass(frozen=True)
class Step:
    """What a monitor learns after each iteration."""

    residual: float
    # The residual over its value when the solve began.
    reduction: float
    # Whether the next action only extends an Arnoldi basis, and so may be inexact.
    may_relax: bool
    # Builds this rank's entries of the current iterate, at the cost of a preconditioner solve.
    iterate: Callable[[], Array]


class Krylov:
    """GMRES or another `kind`, unless the options say otherwise. Every call is collective.

    With the preconditioner on the right, the monitored norm is that of the true residual.
    `is_rough` says that the maps compute in float32.
    """

    def __init__(
        self,
        context: Context,
        resources: ExitStack,
        operator: LinearMap,
        length: int,
        restart: int,
        preconditioner: LinearMap | None = None,
        side: str = "right",
        kind: str = "gmres",
        is_rough: bool = False,
    ) -> None:
        self._comm, self._options = context.comm, context.options
        self._monitor: Callable[[Step], bool] = lambda step: False
        self._iteration, self._first_residual = 0, 1.0
        sizes = (length, None)
        action = _Shell(context.comm, operator)
        comm = context.comm.for_petsc()
        shell = PETSc.Mat().createPython((sizes, sizes), action, comm=comm)
        self._mat = own(resources, shell)
        self._mat.setUp()
        self._ksp = own(resources, PETSc.KSP().create(comm))
        self._ksp.setOperators(self._mat)
        self._ksp.setType(kind)
        self._ksp.setGMRESRestart(restart)
        self._ksp.setTolerances(rtol=0, atol=0, divtol=1e30, max_it=MOST_ITERATIONS)
        self._ksp.pc.setType("none" if preconditioner is None else "python")
        if preconditioner is not None:
            self._ksp.pc.setPythonContext(_Shell(context.comm, preconditioner))
        self._restart = int(self._options.number("ksp_gmres_restart", restart))
        self._configure(side, is_rough)
        self._ksp.setMonitor(self._after_iteration)

    def solve(
        self,
        b: Any,
        x: Any,
        monitor: Callable[[Step], bool],
        most_iterations: int,
        rtol: float = 0.0,
        atol: float = 0.0,
        from_guess: bool = False,
    ) -> str | None:
        """Solve for the Vec x. Returns None, or why the tolerance was not met.

        If the `monitor` returns True, the solve ends within one more iteration.
        The options -ksp_rtol, -ksp_atol and -ksp_max_it take the place of the arguments.
        """
        if not (self._options.has("ksp_rtol") or self._options.has("ksp_atol")):
            self._ksp.setTolerances(rtol=min(rtol, 0.5), atol=atol)
        if not self._options.has("ksp_max_it"):
            self._ksp.setTolerances(max_it=most_iterations)
        self._ksp.setInitialGuessNonzero(from_guess)
        self._monitor, self._iteration = monitor, 0
        # Some types find only now that they lack something, such as the transposed operator.
        is_chosen = self._options.has("ksp_type")
        with petsc_errors_as_input() if is_chosen else nullcontext(), together(self._comm):
            agree(self._comm)
            self._ksp.solve(b, x)
        reason = self._ksp.getConvergedReason()
        if reason > 0:
            return None
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
        count = self._ksp.getIterationNumber()
        return f"{self._ksp.getType()} stopped after {count} iterations ({names[reason]})"

    def _configure(self, side: str, is_rough: bool) -> None:
        self._options.choice("pc_type", ("python", "none"))
        # PETSc's unrefined classical Gram-Schmidt can stall near 1e-8, which float32 never reaches.
        # It takes one reduction for a step, where the modified one takes one for each vector.
        modified: dict[str, str | None] = {"ksp_gmres_modifiedgramschmidt": None}
        if PETSc.Sys.getVersion() >= (3, 26):
            modified = {"ksp_orthogonalization": "mgs"}
        is_chosen = any(map(self._options.has, _ORTHOGONALISATION_OPTIONS))
        defaults = {} if is_chosen or is_rough else modified
        if 2 < self._restart < 10:
            defaults["ksp_gmres_preallocate"] = None  # on demand, PETSc takes one vector too many
        with self._options.defaults(defaults):
            self._options.configure(self._ksp)
        is_side_chosen = self._options.has("ksp_pc_side") or self._options.has("ksp_norm_type")
        if self._ksp.getType() in _TYPES_FOR_EITHER_SIDE and not is_side_chosen:
            self._ksp.setPCSide(getattr(PETSc.PC.Side, side.upper()))
        self._work_around_petsc_bugs()
        with petsc_errors_as_input():
            self._ksp.setUp()

    def _work_around_petsc_bugs(self) -> None:
        kind, left = self._ksp.getType(), PETSc.PC.Side.LEFT
        if kind == "pipelcg":  # it can crash on an indefinite operator
            raise OptionError("the KSP type pipelcg needs a positive definite operator")
        if kind == "bcgsl" and self._ksp.pc.getType() != "none":
            if self._ksp.getPCSide() == PETSc.PC.Side.RIGHT:
                warn("bcgsl is preconditioned on the left, as PETSc's gives a wrong x on the right")
            self._ksp.setPCSide(left)
            self._ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)

    def _after_iteration(self, ksp: Any, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._first_residual = residual
        # GMRES reports the same iteration again when it restarts.
        if iteration == self._iteration:
            return
        self._iteration = iteration
        may_relax = (
            ksp.getType() in ("gmres", "fgmres")
            and not ksp.getConvergedReason()
            and iteration % self._restart > 0
            and iteration < ksp.max_it
        )
        with together(self._comm):
            step = Step(residual, residual / self._first_residual, may_relax, self._current_iterate)
            if self._monitor(step):
                ksp.setTolerances(max_it=iteration)

    def _current_iterate(self) -> Array:
        entries = np.empty(self._mat.getLocalSize()[1])
        with as_vec(self._comm, entries) as vec:
            self._ksp.buildSolution(vec)
        return entries


class _Shell:
    """The context of a Mat or a PC of PETSc's python type."""

    def __init__(self, comm: Any, linear_map: LinearMap) -> None:
        self._comm, self._map = comm, linear_map

    def mult(self, _: Any, x: Any, y: Any) -> None:
        with together(self._comm), y as entries:
            self._map.apply(x.array_r, entries)

    apply = mult

    def view(self, _: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  {self._map.describe()}\n")
