"""The delay-free Lyapunov solve that preconditions both dense methods.

With A = V T V⁻¹ for a quasi-triangular T, and S = V⁻ᵀ Y V⁻¹,

    (A − σI)ᵀ S + S (A − σI) = R   becomes   (T − σI)ᵀ Y + Y (T − σI) = Vᵀ R V,

which substitution solves: R. H. Bartels and G. W. Stewart, Solution of the matrix equation
AX + XB = C, Comm. ACM 15 (1972) 820-826. It needs λ_i + λ_j ≠ 2σ for all eigenvalues of A.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import linalg

from pdlyap.errors import SingularError
from pdlyap.linalg.diagonal import DiagonalSylvester
from pdlyap.linalg.estimates import gaussian, spectral_radius
from pdlyap.linalg.lyapunov import TriangularLyapunov
from pdlyap.linalg.matrices import Array, Matrix
from pdlyap.linalg.products import DenseFactor
from pdlyap.linalg.rounding import SCALAR_ROUNDING
from pdlyap.linalg.schur import SchurForm, balance, schur_form, separation
from pdlyap.parallel.context import logged, together
from pdlyap.parallel.parts import SideJob
from pdlyap.parallel.rows import Rows, replicate

# Both are relative to the rate of the delayed terms. With min |λ_i + λ_j| below the first, the
# solve would amplify those terms, so it takes the best of the shifts σ.
_LEAST_SEPARATION = 0.02
# The shifts are unevenly spaced, so that no regular spectrum is singular for them all.
_SHIFTS = (0.5, 0.41, 0.29, 0.17)
_POWER_STEPS = 6  # they give a norm to some 20 %


class RootLyapunov:
    """Solves (A − σI)ᵀ S + S (A − σI) = R, with A = V T V⁻¹ factored once on rank 0.

    Each rank changes the basis of its own rows. The triangular solve is gathered to rank 0, unless
    T is diagonal. In the basis V, the rows are divided as `modes`, which splits no conjugate pair.

    `coupling` is the size, as a rate, of the delayed `terms` that this solve leaves out. The shift
    σ is zero unless two eigenvalues of A sum to far less than that. The other ranks do any
    `side_job` while A is factored. Every call is collective.
    """

    def __init__(
        self,
        rows: Rows,
        matrix: Callable[[], Array],
        terms: Sequence[tuple[float, Matrix]],
        rough: bool = False,
        side_job: SideJob[Any] | None = None,
    ) -> None:
        self._rows = rows
        self._solvers: dict[np.dtype[Any], TriangularLyapunov | DiagonalSylvester] = {}
        form = summary = None
        beside = side_job.beside_root(rows.comm) if side_job else nullcontext()
        with logged("SchurFactor"), together(rows.comm), beside:
            if rows.comm.rank == 0:
                form = schur_form(matrix(), rough)
                norms = _norms(form, [A for _, A in terms])
                rate = sum(min(norm, 1 / tau) for norm, (tau, _) in zip(norms, terms, strict=True))
                shift = _shift(form.eigenvalues, rate)
                if shift and _changes_balance(matrix(), shift):
                    form = schur_form(matrix(), rough, shift)
                summary = form.eigenvalues, shift, sum(norms), form.is_diagonal
                if not terms:
                    _require_unpaired(form.eigenvalues, matrix)
        self.eigenvalues, self.shift, self.coupling, self._is_diagonal = rows.comm.bcast(summary)
        self._form = None if self._is_diagonal else form
        cuts = [part.stop for part in rows.parts]
        cuts = [cut + bool(self.eigenvalues[cut - 1].imag > 0) for cut in cuts]
        self.modes = Rows(rows.comm, rows.size, np.diff([0, *cuts]).tolist())
        self.V = DenseFactor(replicate(rows.comm, form.V if form else None))
        self.V_inverse = DenseFactor(replicate(rows.comm, form.V_inverse if form else None))

    def solve(self, R: Array) -> Array:
        """This rank's block of S, from its block of a symmetric R."""
        Y = self.to_modes(R)
        self.solve_in_modes(Y)
        return self.from_modes(Y, self.V_inverse)

    def to_modes(self, X: Array) -> Array:
        """The block of Vᵀ Xᵀ V."""
        with logged("ChangeBasis"):
            return self.V.times(self._rows.transpose(self.V.times(X), to=self.modes))

    def from_modes(self, Y: Array, right: DenseFactor) -> Array:
        """The block of V⁻ᵀ Yᵀ right."""
        with logged("ChangeBasis"):
            return right.times(self.modes.transpose(self.V_inverse.times(Y), to=self._rows))

    def solve_in_modes(self, Y: Array) -> None:
        """Overwrite the blocks of a symmetric right side with the solution, in the basis V."""
        if self._is_diagonal:
            with logged("DiagonalSolve"):
                self._solver(Y.dtype).solve_in_place(Y)
            return
        with logged("RootSolve"):
            whole = self.modes.gather(Y)
            with together(self._rows.comm):
                if whole is not None:
                    self._solver(Y.dtype).solve_in_place(whole)
            self.modes.scatter(whole, Y)

    def describe(self) -> str:
        where = "diagonal, on every rank" if self._is_diagonal else "triangular, on rank 0"
        return f"Lyapunov solve by one Schur form ({where}), shift {self.shift:.4g}"

    def _solver(self, dtype: np.dtype[Any]) -> TriangularLyapunov | DiagonalSylvester:
        if dtype not in self._solvers:
            shifted = self.eigenvalues - self.shift
            self._solvers[dtype] = (
                DiagonalSylvester(shifted[self.modes.mine], shifted, dtype)
                if self._form is None
                else TriangularLyapunov(self._form, self.shift, dtype)
            )
        return self._solvers[dtype]


def _norms(form: SchurForm, matrices: list[Matrix]) -> list[float]:
    """Estimate each ‖V⁻¹ A V‖, which hardly depends on units, or each ‖A‖ if their sum is less."""

    def norm(*factors: Matrix) -> float:
        steps = [M.dot for M in factors[::-1]] + [M.T.dot for M in factors]
        count = _POWER_STEPS * len(factors)
        return spectral_radius(steps, gaussian(len(form.V)), count) ** len(factors)

    modal = [norm(form.V_inverse, A, form.V) for A in matrices]
    return min(modal, [norm(A) for A in matrices], key=sum)


def _changes_balance(A: Array, shift: float) -> bool:
    return not np.array_equal(balance(A, shift)[1], balance(A, 0.0)[1])


def _require_unpaired(eigenvalues: Array, matrix: Callable[[], Array]) -> None:
    """Raise SingularError if two eigenvalues sum to zero within their errors.

    A Schur form is accurate relative to the largest eigenvalue. The small eigenvalues of a stiff
    matrix may be known far better than that, so a sum at that level is examined further.
    """
    is_doubtful = separation(eigenvalues) <= SCALAR_ROUNDING * abs(eigenvalues).max()
    if is_doubtful and _may_sum_to_zero(matrix()):
        raise SingularError(
            "the equation has no unique solution: no delayed term acts, and two eigenvalues of "
            "the system sum to zero, to working precision"
        )


def _may_sum_to_zero(A: Array) -> bool:
    """Whether some |λ_i + λ_j| is within the sum of the componentwise error bounds of the two.

    With right and left eigenvectors v and w, λ errs to first order by at most
    |w|ᵀ (|A v − λ v| + ε |A| |v|) / |wᴴ v|, which is infinite for a defective eigenvalue.
    """
    values, left, right = linalg.eig(A, left=True)
    residuals = abs(A @ right - right * values) + SCALAR_ROUNDING * abs(A) @ abs(right)
    with np.errstate(all="ignore"):
        errors = (abs(left) * residuals).sum(axis=0) / abs((left.conj() * right).sum(axis=0))
    return not (abs(np.add.outer(values, values)) > np.add.outer(errors, errors)).all()


def _shift(eigenvalues: Array, rate: float) -> float:
    if separation(eigenvalues) >= _LEAST_SEPARATION * rate:
        return 0.0
    shifts = rate * np.array(_SHIFTS)
    return float(max(shifts, key=lambda shift: separation(eigenvalues - shift)))
