"""Matrices spread over the ranks by rows, as PETSc spreads a dense Mat.

A rank's rows are its *block*: a column-major ndarray, on which NumPy and BLAS work directly.
Multiplying on the right needs no communication, and transposing needs one exchange.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pdlyap.files.slabs import slabs
from pdlyap.linalg.matrices import Array, Matrix, to_dense
from pdlyap.parallel import communicator
from pdlyap.parallel.failures import agree, agreed_sum
from pdlyap.parallel.runtime import MPI, PETSc
from pdlyap.parallel.transposition import Transposition


class Rows:
    """A division of `size` rows among the ranks of `comm`: even, unless `counts` says otherwise.

    Methods that move or sum data are collective. A rank may own no row.
    """

    def __init__(self, comm: Any, size: int, counts: Sequence[int] | None = None) -> None:
        if counts is None:
            counts = [size // comm.size + (rank < size % comm.size) for rank in range(comm.size)]
        self.comm = communicator.guarded(comm)
        self.size = size
        self.counts = list(counts)
        self.parts = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        self.mine = self.parts[comm.rank]
        self.count = counts[comm.rank]

    def local(self, matrix: Matrix) -> Array:
        """A copy of this rank's block of a matrix that every rank has, or that is `Stored`."""
        if hasattr(matrix, "block_for"):
            return matrix.block_for(self)
        return np.array(to_dense(matrix[self.mine]), order="F")

    def view(self, flat: Array, columns: int) -> Array:
        """The block whose entries lie along the last axis of `flat`; other axes make a stack."""
        return flat.reshape(*flat.shape[:-1], columns, self.count).swapaxes(-1, -2)

    def subset(self, indices: Array) -> tuple["Rows", Array | slice]:
        """The division of the rows with these rising indices, and where ours lie in our block."""
        cuts = np.searchsorted(indices, [0, *(part.stop for part in self.parts)])
        chosen = Rows(self.comm, len(indices), np.diff(cuts).tolist())
        ours = indices[chosen.mine] - self.mine.start
        if ours.size and ours[-1] - ours[0] + 1 == ours.size:
            return chosen, slice(ours[0], ours[-1] + 1)
        return chosen, ours

    def transpose(self, block: Array, to: "Rows | None" = None) -> Array:
        """The block of Xᵀ, divided as `to` (by default as X is). Takes a stack of blocks too."""
        if self.comm.size == 1:
            return block.copy("C").swapaxes(-1, -2)
        target = (to or self).counts
        return Transposition(self.comm, self.counts, target, block.dtype, block.shape[:-2])(block)

    def gather(self, block: Array) -> Array | None:
        """The whole matrix on rank 0, and None elsewhere."""
        is_root = self.comm.rank == 0
        packed = np.empty((self.size * is_root, block.shape[1]), block.dtype)
        with _row_type(packed) as row:
            self.comm.Gatherv(
                [np.asfortranarray(block), self.count, row], [packed, self.counts, row]
            )
        return self._assemble(packed) if is_root else None

    def allgather(self, block: Array) -> Array:
        """The whole matrix on every rank."""
        packed = np.empty((self.size, block.shape[1]), block.dtype)
        with _row_type(packed) as row:
            ours = [np.asfortranarray(block), self.count, row]
            self.comm.Allgatherv(ours, [packed, self.counts, row])
        return self._assemble(packed)

    def allgather_rows(self, block: Array) -> Array:
        """The same in row-major order, as a sparse product reads it. On one rank it is no copy."""
        block = np.ascontiguousarray(block)
        if self.comm.size == 1:
            return block
        whole = np.empty((self.size, block.shape[1]), block.dtype)
        with _row_type(whole) as row:
            self.comm.Allgatherv([block, self.count, row], [whole, self.counts, row])
        return whole

    def scatter(self, whole: Array | None, block: Array) -> None:
        """Overwrite each rank's `block` with its rows of the matrix that rank 0 has."""
        packed = np.empty((0 if whole is None else self.size, block.shape[1]), block.dtype)
        if whole is not None:
            for part in self.parts:
                _as_block(packed[part])[...] = whole[part]
        with _row_type(packed) as row:
            self.comm.Scatterv([packed, self.counts, row], [block, self.count, row])

    def norm(self, *blocks: Array) -> float:
        """The Frobenius norm of the whole, or of several matrices together."""
        return math.sqrt(agreed_sum(self.comm, sum_of_squares(*blocks)))

    def norms(self, squares: Sequence[float]) -> list[float]:
        """The norms of several matrices in one message, from each block's `sum_of_squares`."""
        everyone = np.empty((self.comm.size, len(squares)))
        self.comm.Allgather(np.array(squares), everyone)
        return np.sqrt(everyone.sum(axis=0)).tolist()

    def pack(self, stack: Array, columns: int) -> "Blocks":
        """The matrix [X_0 X_1 …], where row k of `stack` is the flattened block of X_k."""
        return Blocks(self, self.view(stack.reshape(-1), len(stack) * columns))

    def unpack(self, packed: Array, count: int) -> Array:
        """Undo `pack`, given its `count` matrices on every rank."""
        return self.local(packed).T.reshape(count, packed.shape[1] // count * self.count)

    def sum(self, part: Any) -> Any:
        """The sum over the ranks of a number or an array, the same to the last bit on each."""
        return self.comm.sum(part)

    def new_mat(self, block: Array) -> Any:
        """A PETSc dense Mat that owns a copy of the blocks."""
        sizes = (self.count, self.size), block.shape[1]
        mat = PETSc.Mat().createDense(sizes, comm=self.comm.for_petsc())
        mat.setUp()
        if block.size:
            mat.getDenseArray()[...] = block
        agree(self.comm)
        mat.assemble()
        return mat

    def _assemble(self, packed: Array) -> Array:
        whole = np.empty_like(packed, order="F")
        for part in self.parts:
            whole[part] = _as_block(packed[part])
        return whole


@dataclass(frozen=True)
class Blocks:
    """A distributed matrix that is gathered only when it is saved. Methods are collective."""

    rows: Rows
    block: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.block.shape[1]

    def gathered_slabs(self) -> Iterator[tuple[slice, Array | None]]:
        for columns in slabs(self.shape):
            yield columns, self.rows.gather(self.part(columns))

    def part(self, columns: slice) -> Array:
        """This rank's entries in these `columns`. Not collective."""
        return self.block[:, columns]

    def joined(self, columns: slice, parts: Sequence[Array]) -> Array:
        """These `columns`, from the `part` of every rank. Not collective."""
        return np.hstack([part.T for part in parts]).T


def sum_of_squares(*blocks: Array) -> float:
    parts = (block.ravel(order="K") for block in blocks)
    return sum(float(part @ part) for part in parts)


def replicate(comm: Any, array: Array | None) -> Array:
    """Rank 0's matrix on every rank."""
    return communicator.guarded(comm).bcast(array)


def _as_block(rows: Array) -> Array:
    """The same memory, read in column-major order."""
    return rows.reshape(rows.shape[::-1]).T


@contextmanager
def _row_type(matrix: Array) -> Iterator[Any]:
    """An MPI datatype of one row, which keeps MPI's 32-bit counts from overflowing."""
    row = MPI.BYTE.Create_contiguous(matrix.shape[1] * matrix.itemsize).Commit()
    try:
        yield row
    finally:
        row.Free()
