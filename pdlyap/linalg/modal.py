"""Factor w0·E + w1·A0 + Σ_k w_k L_k R in O(n·rank²) operations, for dense E and A0.

With the eigendecomposition E⁻¹A0 = V Λ V⁻¹ and W = (E V)⁻¹, the matrix is

    W⁻¹ (D + U S) V⁻¹,   D = w0·I + w1·Λ,   U = Σ_k w_k W L_k,   S = R V,

and by the Sherman-Morrison-Woodbury formula

    (D + U S)⁻¹ = D⁻¹ − D⁻¹ U (I + S D⁻¹ U)⁻¹ S D⁻¹.

That is not backward stable: it loses digits to nearly parallel eigenvectors, to stiffness, and
beside an eigenvalue of the plant. So the factors are tested on a known solution for each set of
weights, and give way to Gaussian elimination unless iterative refinement will restore the digits.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pdlyap.linalg.eigenbasis import diagonalised
from pdlyap.linalg.estimates import gaussian
from pdlyap.linalg.lu import LU, dense_lu
from pdlyap.linalg.machine import MACHINE
from pdlyap.linalg.matrices import EPS, Array, Matrix, real_times, to_dense
from pdlyap.linalg.pencil import Pencil
from pdlyap.linalg.split import Split

# Each step of refinement multiplies the error by that of the first solve, so two steps remove this.
_REFINABLE_ERROR = EPS ** (1 / 2.5)
# From this size, and up to so many columns for each state, the factors beat Gaussian elimination.
_FEWEST_STATES, _COLUMNS_PER_STATE = 120, 1 / 8


def modes_pay(n: int, columns: int) -> bool:
    """Whether a `ModalPencil` beats a dense one, for so many columns in the L_k and in a solve."""
    return n >= _FEWEST_STATES and columns <= _COLUMNS_PER_STATE * n


def modal_seconds(n: int, columns: int, solves: float, factorisations: float) -> float:
    """The modelled time to factor once, and for so many refined solves of five products each.

    The `factorisations` share the eigendecomposition.
    """
    set_up = MACHINE.eigensolver_seconds(n) / factorisations
    product = MACHINE.call + MACHINE.thin_product * n**2 * (2 + 2 * columns)
    return set_up + 10 * MACHINE.call + 5 * solves * product


@dataclass(frozen=True)
class ApproximateLU(LU):
    """Factors whose solves are accurate only relative to the largest state, and need refinement.

    A solve is V modal⁻¹ W b. All factors of one pencil have the same V and W.
    """

    V: Array
    modal: LU
    W: Array


class ModalPencil:
    """A pencil for callers that factor many times and refine their solves.

    `plain` is a pencil of the same `matrices` E, A0, L_1 R, …, with exact determinants.
    Raises LinAlgError if E or the matrix of eigenvectors is singular.
    """

    def __init__(self, matrices: Sequence[Matrix], split: Split, plain: Pencil) -> None:
        self._plain, self.fill, self.uses_backend = plain, plain.fill, False
        E, A0 = map(to_dense, matrices[:2])
        mass = dense_lu(E)
        plant = mass.solve(A0)
        if not np.isfinite(plant).all():
            raise np.linalg.LinAlgError("E is singular to working precision")
        Lambda, scales, V = diagonalised(plant)
        self._poles, self._partners, self._V = Lambda.poles, Lambda.partners, scales[:, None] * V
        self._W = np.ascontiguousarray(mass.solve(np.linalg.inv(self._V).T, transposed=True).T)
        self._mass_pivots = mass.pivots().copy()
        self._left = np.zeros((len(E), split.rank, len(split.left)))
        for k, L in enumerate(split.left):
            self._left[..., k] = self._W @ to_dense(L)
        self._right = to_dense(split.right) @ self._V
        self._scales, self._probe = scales, gaussian(len(E))
        self._images = self._W @ np.column_stack([A @ (scales * self._probe) for A in matrices])

    def factor(self, weights: Array) -> LU:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            modal = self._modal_factors(weights)
            found = real_times(self._V, modal.solve(self._images @ weights)) / self._scales
            if abs(found - self._probe).max() <= _REFINABLE_ERROR:
                return self._in_states(modal)
        return self._plain.factor(weights)

    def _modal_factors(self, weights: Array) -> LU:
        """The factors of D + U S."""
        poles, partners, S = self._poles[:, None], self._partners, self._right
        eigenvalues = weights[0] + weights[1] * poles
        determinants = eigenvalues * (weights[0] + weights[1] * poles.conj())
        if np.isrealobj(weights):
            determinants = determinants.real
        diagonal = (weights[0] + weights[1] * poles.real) / determinants
        skew = weights[1] * poles.imag / determinants

        def divide(b: Array, transposed: bool) -> Array:
            return diagonal * b + (skew if transposed else -skew) * b[partners]

        loop = divide(self._left @ weights[2:], False)
        return_difference = np.eye(len(S)) + S @ loop
        closing = np.linalg.inv(return_difference)

        def substitute(right_side: Array, transposed: bool) -> Array:
            b = right_side.reshape(len(right_side), -1)
            if transposed:
                x = divide(b - S.T @ (closing.T @ (loop.T @ b)), True)
            else:
                x = divide(b, False)
                x -= loop @ (closing @ (S @ x))
            return x.reshape(right_side.shape)

        def pivots() -> Array:
            of_loop = linalg.lu_factor(return_difference)[0].diagonal() if len(S) else []
            return np.concatenate([self._mass_pivots, eigenvalues.ravel(), of_loop])

        return LU(substitute, pivots, np.isrealobj(weights), loop.nbytes + 3 * diagonal.nbytes)

    def _in_states(self, modal: LU) -> LU:
        """The factors of W⁻¹ (D + U S) V⁻¹."""

        def substitute(b: Array, transposed: bool) -> Array:
            first, last = (self._V.T, self._W.T) if transposed else (self._W, self._V)
            return real_times(last, modal.substitute(real_times(first, b), transposed))

        parts = self._V, modal, self._W
        return ApproximateLU(substitute, modal.pivots, modal.is_real, modal.nbytes, *parts)
