"""A real Schur form A = V T V⁻¹, block-diagonalised as far as that is well conditioned.

A Lyapunov equation is solved entry by entry where T is diagonal, which is far quicker than a
triangular solve. So small diagonal blocks of T are diagonalised by their eigenvectors, and two
neighbours a and b are then merged by the similarity [I X; 0 I], where

    T_aa X − X T_bb = −T_ab.

C. Bavely and G. W. Stewart, SIAM Journal on Numerical Analysis 16 (1979) 359-367.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pdlyap.linalg.diagonal import DiagonalSylvester
from pdlyap.linalg.matrices import EPS, Array, binary_unit
from pdlyap.linalg.rounding import MATRIX_ROUNDING

# The most rows that go to LAPACK's eigenvector routine, and to its slow, unblocked trsyl.
_DIAGONALISED_ROWS = 160
TRIANGULAR_ROWS = 40
_FEWEST_ROWS = 10  # in a block; for fewer, the overhead of a call outweighs its work

# The largest condition number of a basis. A solve's rounding error grows with its square.
_BASIS_CONDITION = 30.0

# The least separation, relative to ‖T‖, at which a float32 form still leaves several digits.
_ROUGH_SEPARATION = 1e-3

# Beyond this order, dsyevd's workspace of 2n² + 6n + 1 entries overflows LAPACK's 32-bit integers.
_MOST_DIVIDED = 32766

# Eigenvalues closer than this share of the largest are not told apart.
_EQUAL_EIGENVALUES = 1e-7


@dataclass(frozen=True)
class DiagonalBlock:
    """Some rows of T. If `decoupled`, their block holds only 1×1 blocks and [a b; −b a]."""

    span: slice
    decoupled: bool


@dataclass(frozen=True)
class SchurForm:
    """A = V T V⁻¹, with T real and quasi-upper-triangular.

    V is the orthogonal Schur basis of the balanced A, times the eigenvectors of those diagonal
    blocks of T where they are well conditioned. Often one such block is the whole of T.
    """

    V: Array
    T: Array
    V_inverse: Array
    blocks: list[DiagonalBlock]

    @property
    def eigenvalues(self) -> Array:
        rotation = np.sqrt(abs(np.diag(self.T, 1))) * np.sqrt(abs(np.diag(self.T, -1)))
        return np.diag(self.T) + 1j * (np.append(rotation, 0) - np.append(0, rotation))

    @property
    def is_diagonal(self) -> bool:
        return len(self.blocks) == 1 and self.blocks[0].decoupled


def schur_form(A: Array, rough: bool = False, shift: float = 0.0) -> SchurForm:
    """The form of A, for solves with A − `shift`·I.

    With `rough`, it is computed in float32 if the separation of A allows.
    """
    n = len(A)
    if np.array_equal(A, A.T):
        # SciPy 1.10 refuses dsyevd's own workspace for a single number.
        eigenvalues, Q = linalg.eigh(A, driver="evd" if 1 < n <= _MOST_DIVIDED else "evr")
        return SchurForm(Q, np.diag(eigenvalues), Q.T, [DiagonalBlock(slice(0, n), True)])
    balanced, scales = balance(A, shift)
    if form := _second_order_form(A, scales):
        return form
    size = binary_unit(balanced)
    balanced /= size
    # If A is stable, twice the mean of its eigenvalues bounds their separation.
    rough = rough and 2 * abs(balanced.trace()) / n >= _ROUGH_SEPARATION * abs(balanced).max()
    if rough:
        # An offset below rounding keeps subnormal numbers away, on which some processors are slow.
        balanced = balanced.astype(np.float32) + np.float32(1e-8 / n)
    T, Q = linalg.schur(balanced, overwrite_a=True)
    form = SchurForm(Q.astype(float), size * T.astype(float), Q.T.astype(float), [])
    entry_error = size * MATRIX_ROUNDING * (float(np.finfo(T.dtype).eps) / EPS)
    del balanced, T, Q
    if rough and separation(form.eigenvalues) < _ROUGH_SEPARATION * abs(form.T).max():
        return schur_form(A, shift=shift)
    form.blocks.extend(_block_diagonalise(form, slice(0, n), entry_error))
    form.V[...] *= scales[:, None]
    form.V_inverse[...] /= scales
    return form


def balance(A: Array, shift: float) -> tuple[Array, Array]:
    """D⁻¹ A D and the diagonal of D, the powers of 2 that balance A − `shift`·I.

    The shift matters where A has slow modes. Alone, [0 1; 0 −d] is scaled by 1/d and diagonalised,
    and a solve with a shift σ in that basis cancels by (σ/d)².
    """
    shifted = np.array(A, float, order="F")
    np.fill_diagonal(shifted, A.diagonal() - shift)
    balanced, _, _, scales, _ = linalg.lapack.dgebal(shifted, scale=1, permute=0, overwrite_a=True)
    np.fill_diagonal(balanced, A.diagonal())
    return balanced, scales


def _second_order_form(A: Array, scales: Array) -> SchurForm | None:
    """The diagonal form of A = [0 sI; K D], if K is symmetric and its eigenvectors q are D's too.

    That is x'' = sKx + Dx' with modal damping. Each q spans a 2×2 block [0 s; κ d], so a symmetric
    eigenproblem of half the order serves, at a fifth of the cost. The `scales` balance A.
    """
    half, s = len(A) // 2, A[0, len(A) // 2]
    K, D = A[half:, :half], A[half:, half:]
    is_second_order = s and np.array_equal(A[:half], s * np.eye(half, len(A), half))
    if not (is_second_order and 1 < half <= _MOST_DIVIDED and np.array_equal(K, K.T)):
        return None
    stiffness, Q = linalg.eigh(K, driver="evd")
    DQ = D @ Q
    damping = np.einsum("ij,ij->j", Q, DQ)
    if abs(DQ - Q * damping).max() > MATRIX_ROUNDING * abs(D).max():
        return None
    ratio = scales[half:].max() / scales[:half].max()
    blocks = np.zeros((half, 2, 2))
    blocks[:, 0, 1], blocks[:, 1, 0], blocks[:, 1, 1] = s * ratio, stiffness / ratio, damping
    eigenvalues, vectors = np.linalg.eig(blocks)
    S = real_basis(eigenvalues[:, None], vectors)
    if not np.linalg.cond(S).max() <= _BASIS_CONDITION:
        return None
    S[:, 1] *= ratio
    V = np.einsum("im,mab->mbai", Q, S).reshape(A.shape).T
    V_inverse = np.einsum("mba,im->aimb", np.linalg.inv(S), Q).reshape(A.shape).T
    T = _real_diagonal(eigenvalues.ravel())
    return SchurForm(V, T, V_inverse, [DiagonalBlock(slice(0, len(A)), True)])


def real_basis(eigenvalues: Array, vectors: Array) -> Array:
    """The real and imaginary parts of each pair of conjugate eigenvectors, in their place."""
    return np.where(eigenvalues.imag < 0, -vectors.imag, vectors.real)


def _real_diagonal(eigenvalues: Array) -> Array:
    """The matrix that has these eigenvalues, in its `real_basis`."""
    rotation = np.maximum(eigenvalues.imag[:-1], 0)
    return np.diag(eigenvalues.real) + np.diag(rotation, 1) - np.diag(rotation, -1)


def halves(T: Array, span: slice) -> tuple[slice, slice]:
    """Cut `span` near its middle, but never through a 2×2 block of T."""
    middle = (span.start + span.stop) // 2
    middle += bool(T[middle, middle - 1])
    return slice(span.start, middle), slice(middle, span.stop)


def _block_diagonalise(form: SchurForm, span: slice, entry_error: float) -> list[DiagonalBlock]:
    """Diagonalise these rows of T as far as possible, and return their diagonal blocks."""
    rows = span.stop - span.start
    decoupled = rows <= _DIAGONALISED_ROWS and _decouple(form, span)
    if decoupled or rows <= _FEWEST_ROWS:
        return [DiagonalBlock(span, decoupled)]
    a, b = halves(form.T, span)
    blocks = _block_diagonalise(form, a, entry_error) + _block_diagonalise(form, b, entry_error)
    if blocks == [DiagonalBlock(a, True), DiagonalBlock(b, True)] and _merge(
        form, a, b, entry_error
    ):
        return [DiagonalBlock(span, True)]
    is_worthwhile = len(blocks) <= 3 and all(block.decoupled for block in blocks)
    return blocks if is_worthwhile or rows > TRIANGULAR_ROWS else [DiagonalBlock(span, False)]


def _decouple(form: SchurForm, span: slice) -> bool:
    """Diagonalise one block of T in real arithmetic, if that is well conditioned."""
    T = form.T
    eigenvalues, vectors = linalg.eig(T[span, span])
    S = real_basis(eigenvalues, vectors)
    singular_values = linalg.svdvals(S)
    if singular_values[0] > _BASIS_CONDITION * singular_values[-1]:
        return False
    S_inverse = linalg.inv(S)
    T[span, span] = _real_diagonal(eigenvalues)
    T[: span.start, span] = T[: span.start, span] @ S
    T[span, span.stop :] = S_inverse @ T[span, span.stop :]
    form.V[:, span] = form.V[:, span] @ S
    form.V_inverse[span] = S_inverse @ form.V_inverse[span]
    return True


def _merge(form: SchurForm, a: slice, b: slice, entry_error: float) -> bool:
    """Clear T[a, b] between two decoupled blocks by [I X; 0 I], if that is well conditioned."""
    T, V, V_inverse = form.T, form.V, form.V_inverse
    X = _decoupling_matrix(form, a, b, entry_error)
    if X is None:
        return False
    columns, rows = V[:, b] + V[:, a] @ X, V_inverse[a] - X @ V_inverse[b]
    # The condition numbers of the eigenvalues, which are up to half that of the basis.
    first = np.linalg.norm(V[:, a], axis=0) * np.linalg.norm(rows, axis=1)
    second = np.linalg.norm(columns, axis=0) * np.linalg.norm(V_inverse[b], axis=1)
    if 2 * max(first.max(), second.max()) > _BASIS_CONDITION:
        return False
    V[:, b], V_inverse[a] = columns, rows
    T[: a.start, b] += T[: a.start, a] @ X
    T[a, b.stop :] -= X @ T[b, b.stop :]
    T[a, b] = 0
    return True


def _decoupling_matrix(form: SchurForm, a: slice, b: slice, entry_error: float) -> Array | None:
    """The X with T[a, a] X − X T[b, b] = −T[a, b] to within `entry_error`, if a modest one exists.

    An eigenvalue that both blocks have does no harm, unless T[a, b] couples its two modes.
    """
    eigenvalues, coupling = form.eigenvalues, form.T[a, b]
    equal = max(entry_error, _EQUAL_EIGENVALUES * abs(eigenvalues).max())
    equation = DiagonalSylvester(eigenvalues[a].conj(), -eigenvalues[b], negligible=equal)
    first, second = sparse.csr_array(form.T[a, a]), sparse.csr_array(form.T[b, b])
    X, residual = np.zeros_like(coupling), coupling.copy("F")
    for _ in range(2):
        equation.solve_in_place(residual)
        X -= residual
        residual = coupling + first @ X - X @ second
        if abs(residual).max() <= entry_error:
            return X if abs(X).max() < _BASIS_CONDITION else None
    return None


def separation(eigenvalues: Array) -> float:
    """The least |λ_i + λ_j|. The Lyapunov operator is singular where it is zero."""
    if (eigenvalues.real < 0).all():
        return float(-2 * eigenvalues.real.max())
    return float(min(abs(eigenvalues + value).min() for value in eigenvalues))
