"""A real matrix in its eigenvectors, A = V Λ V⁻¹, and the Gramians and the truncation of Λ.

V is real, which halves the cost of a product. Λ then has the block [a b; −b a] for each pair of
poles a ± ib.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pdlyap.linalg.matrices import EPS, Array, Matrix
from pdlyap.linalg.schur import real_basis


class BlockDiagonal(NamedTuple):
    """Λ, by its poles and by the offset from each row to the other row of its block."""

    poles: Array
    offsets: Array

    @property
    def partners(self) -> Array:
        """The other row of each block. The row of a real pole is its own partner."""
        return np.arange(self.poles.size) + self.offsets

    @property
    def T(self) -> "BlockDiagonal":
        return self._replace(poles=self.poles.conj())

    def matrix(self) -> Matrix:
        rows, shape = np.arange(self.poles.size), 2 * self.poles.shape
        skew = sparse.csr_array((self.poles.imag, (rows, self.partners)), shape)
        return sparse.csr_array(skew + sparse.diags(self.poles.real))

    def part(self, is_chosen: Array, shift: float = 0.0) -> "BlockDiagonal":
        """Some whole blocks of Λ − shift·I."""
        return BlockDiagonal(self.poles[is_chosen] - shift, self.offsets[is_chosen])

    def resolve(self, s: complex | Array, B: Array) -> Array:
        """(sI − Λ)⁻¹ B, with a first axis for the points if there are several."""
        s, poles = np.asarray(s)[..., None, None], self.poles[:, None]
        return ((s - poles.real) * B + poles.imag * B[self.partners]) / (
            (s - poles) * (s - poles.conj())
        )


def diagonalised(A: Array) -> tuple[BlockDiagonal, Array, Array]:
    """Λ, and V as the scales of its rows times a matrix whose columns have a length up to 1."""
    balanced, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
    poles, vectors = linalg.eig(balanced)
    Lambda = BlockDiagonal(poles, np.sign(poles.imag).astype(int))
    return Lambda, scales, real_basis(poles, vectors)


def truncations(
    Lambda: BlockDiagonal, B: Array, C: Array, thresholds: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Balanced truncations (A, B, C) of a stable system, by the square-root method.

    Each keeps the Hankel singular values above one of the `thresholds`, relative to the largest.
    """
    P, Q = gramian_factor(Lambda, B), gramian_factor(Lambda.T, C.T)
    left, values, right = linalg.svd(Q.T @ P, full_matrices=False, lapack_driver="gesvd")
    for threshold in thresholds:
        kept = values > threshold * values[0]
        test, trial = (X / np.sqrt(values[kept]) for X in (Q @ left[:, kept], P @ right[kept].T))
        yield test.T @ (Lambda.matrix() @ trial), test.T @ B, C @ trial


def gramian_factor(Lambda: BlockDiagonal, B: Array) -> Array:
    """Z with Λ Z Zᵀ + Z Zᵀ Λᵀ + B Bᵀ = 0, for a stable Λ. Z itself is right to rounding.

    This is the low-rank ADI iteration in real arithmetic (P. Benner, P. Kürschner and J. Saak,
    Numerical Algorithms 62 (2013) 225-251). Each shift is the pole that holds the largest part of
    what is left of the Gramian, and removes that part.
    """
    columns, rates, B = [0 * B[:, :1]], -Lambda.poles.real, B[:, B.any(axis=0)]
    negligible = EPS**2 * ((B**2).sum(axis=1) / rates).sum()
    while (parts := (B**2).sum(axis=1) / rates).sum() > negligible:
        pole = Lambda.poles[parts.argmax()]
        X = -Lambda.resolve(-pole, B)
        if pole.imag:
            gamma, ratio = 2 * np.sqrt(-pole.real), pole.real / pole.imag
            step = X.real + ratio * X.imag
            columns.append(gamma * np.hypot(ratio, 1) * X.imag)
        else:
            gamma, step = np.sqrt(-2 * pole.real), X.real
        columns.append(gamma * step)
        B = B + gamma**2 * step
    Z = np.hstack(columns)
    return linalg.qr(Z.T, mode="r")[0][: len(Z)].T if Z.shape[1] > len(Z) else Z
