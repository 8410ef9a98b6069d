"""Factor Σ_j w_j M_j for thousands of weights w, doing once all that they share.

That is the ordering, the layout of the entries, and any elimination that the structure allows.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdlyap.linalg.lu import (
    BORDER_SCALE,
    LU,
    SparseAnalysis,
    banded_lu,
    dense_lu,
    has_diagonal_pivots,
    permuted,
)
from pdlyap.linalg.matrices import (
    Array,
    Matrix,
    as_slice,
    identity,
    norm_bound,
    real_times,
    to_dense,
)
from pdlyap.linalg.split import Split

# Up to these sizes LAPACK's dense and banded factorisations are quicker than SuperLU's.
_DENSE_STATES = 60
_BANDWIDTH = 32


class Pencil(Protocol):
    """`fill` is about the number of entries in the factors.

    If it `uses_backend`, they come from any sparse solver that has been lent to `linalg.lu`.
    """

    fill: int
    uses_backend: bool

    def factor(self, weights: Array) -> LU:
        """Real weights give real factors. Raises LinAlgError on a zero pivot."""


def quickest_pencil(matrices: Sequence[Matrix]) -> Pencil:
    """The pencil of real matrices E, A0, …, whose first two weights will be s and −1."""
    if matrices[0].shape[0] <= _DENSE_STATES or not all(map(sparse.issparse, matrices)):
        return DensePencil(matrices)
    for is_transposed in (False, True):
        oriented = [sparse.csr_array(A.T) for A in matrices] if is_transposed else matrices
        if pairs := positions_and_velocities(*oriented):
            return SecondOrderPencil(oriented, *pairs, is_transposed)
    return SparsePencil(matrices)


class DensePencil:
    uses_backend = False

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self._shape = matrices[0].shape
        self._table = np.array([to_dense(A).ravel() for A in matrices]).T
        self.fill = len(self._table)

    def factor(self, weights: Array) -> LU:
        return dense_lu(real_times(self._table, weights).reshape(self._shape))


class SparsePencil:
    """Reordered once: into a narrow band if there is one, and otherwise for little fill.

    The second matrix is A0, whose diagonal tells where the pivots will lie. Those of a pencil that
    `oscillates` leave the diagonal, whatever A0 looks like.
    """

    def __init__(self, matrices: Sequence[Matrix], oscillates: bool = False) -> None:
        self._sum = _SparseSum(matrices)
        pattern = self._sum.pattern
        self._analysis: _Band | SparseAnalysis
        if (band := _Band(pattern)).width <= _BANDWIDTH:
            self._analysis = band
        else:
            is_diagonal = not oscillates and has_diagonal_pivots(sparse.csc_matrix(matrices[1]))
            self._analysis = SparseAnalysis(pattern, is_diagonal)
        self.fill, self.uses_backend = self._analysis.fill, self._analysis is not band

    def factor(self, weights: Array) -> LU:
        return self._analysis.factor(self._sum.at(weights))


class _Band:
    """A pattern in the reverse Cuthill-McKee order, with `width` diagonals on either side."""

    def __init__(self, pattern: Matrix) -> None:
        links = sparse.csr_matrix(pattern + pattern.T)
        self._order = reverse_cuthill_mckee(links, symmetric_mode=True)
        self._place = np.argsort(self._order)
        entries = pattern.tocoo()
        rows, columns = self._place[entries.row], self._place[entries.col]
        self.width = int(abs(rows - columns).max(initial=0))
        # LAPACK's band storage, with room for the fill that pivoting causes.
        self.fill = (3 * self.width + 1) * self._order.size
        self._slots = 3 * self.width * columns + 2 * self.width + rows

    def factor(self, matrix: Matrix) -> LU:
        band = np.zeros(self.fill, matrix.dtype)
        band[self._slots] = matrix.data
        lu = banded_lu(band.reshape(-1, 3 * self.width + 1).T, self.width)
        return permuted(lu, self._order, self._place)


class SecondOrderPencil:
    """For a structure in first-order form, half of whose equations read e·q' = a·v.

    Eliminating the velocities v leaves s²M + sD + K, which halves the size and the bandwidth. With
    `is_transposed`, this is the pencil of the transposes of the matrices.
    """

    def __init__(self, matrices: Sequence[Matrix], q: Array, v: Array, is_transposed: bool) -> None:
        self._q, self._v, self._is_transposed = as_slice(q), as_slice(v), is_transposed
        self._a = np.ravel(matrices[1][q, v])[:, None]
        self._ratio = matrices[0].diagonal()[q, None] / self._a
        corners = [A[v][:, v] for A in matrices]
        self._corners = {False: _SparseSum(corners), True: _SparseSum([A.T for A in corners])}
        scaled = [sparse.csr_array(A @ sparse.diags(self._ratio[:, 0])) for A in corners]
        self._half = SparsePencil([A[v][:, q] for A in matrices] + scaled, oscillates=True)
        self.fill, self.uses_backend = self._half.fill, self._half.uses_backend

    def factor(self, weights: Array) -> LU:
        q, v, a, v_per_q = self._q, self._v, self._a, weights[0] * self._ratio
        corner = cache(lambda transposed: self._corners[transposed].at(weights))
        half = self._half.factor(np.concatenate([weights, weights[0] * weights]))

        def substitute(right_side: Array, transposed: bool) -> Array:
            b = right_side.reshape(len(right_side), -1)
            x = np.empty(b.shape, weights.dtype)
            if transposed != self._is_transposed:
                x[v] = forces = half.substitute(b[q] + v_per_q * b[v], True)
                x[q] = (corner(True) @ forces - b[v]) / a
            else:
                offset = b[q] / a
                x[q] = positions = half.substitute(b[v] + corner(False) @ offset, False)
                x[v] = v_per_q * positions - offset
            return x.reshape(right_side.shape)

        return replace(half, substitute=substitute)


class BorderedPencil:
    """For sparse E and A0 beside terms L_k R of low rank, whose sum would be dense.

    The signals y = R x become further unknowns, with the equations ε (R x − y) = 0 for a tiny ε.
    """

    def __init__(self, E: Matrix, A0: Matrix, split: Split) -> None:
        self._n, self._rank = A0.shape[0], split.rank
        scale = BORDER_SCALE * (norm_bound(A0) or norm_bound(E)) / self._n
        corner = scale * identity(split.rank)
        grids = [[[E, None], [None, 0 * corner]], [[A0, None], [-scale * split.right, corner]]]
        grids += [[[0 * E, L], [None, 0 * corner]] for L in split.left]
        self._whole = SparsePencil([sparse.csr_array(sparse.bmat(grid)) for grid in grids])
        self.fill, self.uses_backend = self._whole.fill, self._whole.uses_backend

    def factor(self, weights: Array) -> LU:
        lu = self._whole.factor(weights)

        def substitute(b: Array, transposed: bool) -> Array:
            padded = np.concatenate([b, np.zeros((self._rank, *b.shape[1:]))])
            return lu.substitute(padded, transposed)[: self._n]

        return replace(lu, substitute=substitute)


class _SparseSum:
    """Sparse matrices laid out on the union of their patterns."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.pattern = sparse.csc_matrix(sum(abs(A) for A in matrices))
        self.pattern.sort_indices()
        entries = self.pattern.tocoo()
        self._table = np.zeros((entries.nnz, len(matrices)), order="F")
        for column, A in zip(self._table.T, matrices, strict=True):
            column[:] = np.ravel(A[entries.row, entries.col]) if entries.nnz else 0

    def at(self, weights: Array) -> Matrix:
        matrix = copy(self.pattern)
        matrix.data = real_times(self._table, weights)
        return matrix


def positions_and_velocities(E: Matrix, A0: Matrix, *others: Matrix) -> tuple[Array, Array] | None:
    """The indices q and v if the states pair off by equations e·q' = a·v."""
    is_plain = (np.diff(E.indptr) == 1) & (E.diagonal() != 0) & (np.diff(A0.indptr) == 1)
    for A in others:
        is_plain &= np.diff(A.indptr) == 0
    q = np.flatnonzero(is_plain)
    v = A0.indices[A0.indptr[q]]
    is_paired = 2 * q.size == np.union1d(q, v).size == E.shape[0]
    return (q, v) if is_paired and A0.data[A0.indptr[q]].all() else None
