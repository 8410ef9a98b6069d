"""A real Schur form, prepared for solving many Lyapunov equations."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pdlyap.matrices import Array

# Rows in a diagonal block. LAPACK's unblocked trsyl is slow, so what is left to it is smaller.
_DIAGONALISED_ROWS = 160
_TRIANGULAR_ROWS = 40

# The solver's rounding error grows with the square of this.
_BASIS_CONDITION = 30.0

_ROUGH_SEPARATION = 1e-3


@dataclass(frozen=True)
class DiagonalBlock:
    """Some rows of T. If `decoupled`, their block holds only 1×1 blocks and [a b; −b a]."""

    span: slice
    decoupled: bool


@dataclass(frozen=True)
class SchurForm:
    """A = V T V⁻¹, with T real and quasi-upper-triangular.

    V is the orthogonal Schur basis of the balanced A, times the eigenvectors of those diagonal
    blocks of T where they are well conditioned.
    """

    V: Array
    T: Array
    V_inverse: Array
    blocks: list[DiagonalBlock]

    @property
    def eigenvalues(self) -> Array:
        rotation = np.sqrt(abs(np.diag(self.T, 1))) * np.sqrt(abs(np.diag(self.T, -1)))
        return np.diag(self.T) + 1j * (np.append(rotation, 0) - np.append(0, rotation))


def schur_form(A: Array, rough: bool = False) -> SchurForm:
    """A `rough` form is good to float32, where that is plenty beside the separation of A."""
    n = len(A)
    if np.array_equal(A, A.T):
        eigenvalues, Q = np.linalg.eigh(A)
        return SchurForm(Q, np.diag(eigenvalues), Q.T, [DiagonalBlock(slice(0, n), True)])
    balanced, _, _, scales, _ = linalg.lapack.dgebal(A, scale=1, permute=0)
    size = 2.0 ** np.frexp(abs(balanced).max())[1]
    balanced /= size
    T, Q = linalg.schur(balanced.astype(np.float32) if rough else balanced, overwrite_a=True)
    form = SchurForm(scales[:, None] * Q, size * T.astype(float), Q.T / scales, [])
    if rough and separation(form.eigenvalues) < _ROUGH_SEPARATION * abs(form.T).max():
        return schur_form(A)
    _divide(form, slice(0, n))
    return form


def halves(T: Array, span: slice) -> tuple[slice, slice]:
    """Cut `span` near its middle, but never through a 2×2 block of T."""
    middle = (span.start + span.stop) // 2
    middle += bool(T[middle, middle - 1])
    return slice(span.start, middle), slice(middle, span.stop)


def _divide(form: SchurForm, span: slice) -> None:
    rows = span.stop - span.start
    decoupled = rows <= _DIAGONALISED_ROWS and _decouple(form, span)
    if decoupled or rows <= _TRIANGULAR_ROWS:
        form.blocks.append(DiagonalBlock(span, decoupled))
    else:
        for half in halves(form.T, span):
            _divide(form, half)


def _decouple(form: SchurForm, span: slice) -> bool:
    """Diagonalise one block of T in real arithmetic, if that is well conditioned."""
    T = form.T
    eigenvalues, vectors = linalg.eig(T[span, span])
    S = np.where(eigenvalues.imag < 0, -vectors.imag, vectors.real)
    singular_values = linalg.svdvals(S)
    if singular_values[0] > _BASIS_CONDITION * singular_values[-1]:
        return False
    S_inverse = linalg.inv(S)
    rotation = np.maximum(eigenvalues.imag[:-1], 0)
    T[span, span] = np.diag(eigenvalues.real) + np.diag(rotation, 1) - np.diag(rotation, -1)
    T[: span.start, span] = T[: span.start, span] @ S
    T[span, span.stop :] = S_inverse @ T[span, span.stop :]
    form.V[:, span] = form.V[:, span] @ S
    form.V_inverse[span] = S_inverse @ form.V_inverse[span]
    return True


def separation(eigenvalues: Array) -> float:
    """The least |λ_i + λ_j|. The Lyapunov operator is singular where it is zero."""
    if (eigenvalues.real < 0).all():
        return float(-2 * eigenvalues.real.max())
    return float(min(abs(eigenvalues + value).min() for value in eigenvalues))
