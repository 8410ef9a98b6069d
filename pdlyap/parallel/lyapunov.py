"""The delay-free Lyapunov solve that preconditions both dense methods."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pdlyap.dense.lyapunov import TriangularLyapunov
from pdlyap.dense.products import DenseFactor
from pdlyap.dense.schur import SchurForm, schur_form, separation
from pdlyap.errors import SingularError
from pdlyap.matrices import EPS, Array, Matrix, frobenius_norm
from pdlyap.parallel.context import logged, together
from pdlyap.parallel.rows import Rows, replicate


class RootLyapunov:
    """Solves (A − σI)ᵀ S + S (A − σI) = R, with A = V T V⁻¹ factored once on rank 0.

    Only the triangular solve is gathered to rank 0: each rank changes the basis of its own rows.
    `coupling` is the size, as a rate, of the delayed `terms` that this solve leaves out. The shift
    σ is zero unless two eigenvalues of A sum to far less than that. Every call is collective.
    """

    def __init__(
        self,
        rows: Rows,
        matrix: Callable[[], Array],
        terms: Sequence[tuple[float, Matrix]],
        rough: bool = False,
    ) -> None:
        self._rows = rows
        self._triangular: dict[np.dtype[Any], TriangularLyapunov] = {}
        self._form: SchurForm | None = None
        form = figures = None
        with logged("SchurFactor"), together(rows.comm):
            if rows.comm.rank == 0:
                self._form = form = schur_form(matrix(), rough)
                sizes = [(tau, _modal_norm(form, A)) for tau, A in terms]
                shift = _shift(form.eigenvalues, sum(min(size, 1 / tau) for tau, size in sizes))
                figures = form.eigenvalues, shift, sum(size for _, size in sizes)
                if not terms:
                    _require_unpaired(form.eigenvalues)
        self.eigenvalues, self.shift, self.coupling = rows.comm.bcast(figures)
        self.V = DenseFactor(replicate(rows.comm, form.V if form else None))
        self.V_inverse = DenseFactor(replicate(rows.comm, form.V_inverse if form else None))

    def solve(self, R: Array) -> Array:
        """Blocks in and out; R is symmetric."""
        Y = self.congruence(R, self.V, self.V)
        self.solve_triangular(Y)
        return self.congruence(Y, self.V_inverse, self.V_inverse)

    def congruence(self, X: Array, left: DenseFactor, right: DenseFactor) -> Array:
        """The block of leftᵀ Xᵀ right."""
        with logged("ChangeBasis"):
            return right.times(self._rows.transpose(left.times(X)))

    def solve_triangular(self, Y: Array) -> None:
        """Overwrite the blocks of a symmetric right side with the solution, in the basis V."""
        with logged("RootSolve"):
            whole = self._rows.gather(Y)
            with together(self._rows.comm):
                if self._form is not None and whole is not None:
                    if Y.dtype not in self._triangular:
                        solver = TriangularLyapunov(self._form, self.shift, Y.dtype)
                        self._triangular[Y.dtype] = solver
                    self._triangular[Y.dtype].solve_in_place(whole)
            self._rows.scatter(whole, Y)


def _modal_norm(form: SchurForm, A: Matrix) -> float:
    """About ‖V⁻¹ A V‖, which unlike ‖A‖ hardly depends on the units of the states."""
    vector = np.random.default_rng(0).standard_normal(len(form.V))
    for _ in range(3):
        image = form.V_inverse @ (A @ (form.V @ (vector / np.linalg.norm(vector))))
        size = frobenius_norm(image)
        vector = form.V.T @ (A.T @ (form.V_inverse.T @ (image / size))) / size
    return size


def _require_unpaired(eigenvalues: Array) -> None:
    if separation(eigenvalues) <= 4 * EPS * abs(eigenvalues).max():
        raise SingularError(
            "the equation has no unique solution: no delayed term acts, and two eigenvalues of "
            "the system sum to zero, to working precision"
        )


def _shift(eigenvalues: Array, rate: float) -> float:
    if separation(eigenvalues) >= 0.02 * rate:
        return 0.0
    shifts = rate * np.array([0.5, 0.41, 0.29, 0.17])
    return float(max(shifts, key=lambda shift: separation(eigenvalues - shift)))
