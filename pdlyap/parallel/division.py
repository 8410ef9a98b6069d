"""A few columns of n entries that are multiplied by the same matrices again and again.

The ranks share the columns, which needs no communication. If there are too few of them and the
matrices are large and sparse, the ranks share the rows instead. The rows are then in the reverse
Cuthill-McKee order, so that a PETSc sparse Mat exchanges only thin halos.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdlyap.linalg.matrices import Array, Matrix, to_dense
from pdlyap.linalg.products import add_sparse_product
from pdlyap.parallel.failures import agree
from pdlyap.parallel.rows import Rows
from pdlyap.parallel.runtime import PETSc
from pdlyap.parallel.shared import own

# With fewer nonzeros, a product and the work on its result take hardly longer than its halos.
LEAST_SPREAD_NONZEROS = 30_000


def are_worth_spreading(matrices: Sequence[Matrix]) -> bool:
    """Whether the ranks gain by sharing the rows of a product with these `matrices`."""
    is_sparse = all(map(sparse.issparse, matrices))
    return is_sparse and sum(A.nnz for A in matrices) >= max(LEAST_SPREAD_NONZEROS, 1)


class Division:
    """This rank's *part* of an n × `width` matrix: the rows `states` of the `columns`, row-major.

    Rows are shared only if the `matrices` that will act on it are given. Calls are collective.
    """

    def __init__(self, comm: Any, n: int, width: int, matrices: Sequence[Matrix] = ()) -> None:
        self.rows, self.width = Rows(comm, n), width
        self.shares_rows = are_worth_spreading(matrices) and width < comm.size
        if self.shares_rows:
            order = reverse_cuthill_mckee(sparse.csr_matrix(sum(map(abs, matrices))))
            self._states = [np.sort(order[part]) for part in self.rows.parts]
            self._columns = [slice(0, width)] * comm.size
        else:
            self._states, self._columns = [np.arange(n)] * comm.size, Rows(comm, width).parts
        self.states, self.columns = self._states[comm.rank], self._columns[comm.rank]
        self.shape = len(self.states), self.columns.stop - self.columns.start

    def part(self, whole: Matrix) -> Array:
        """The part of a matrix that every rank has."""
        return np.array(to_dense(whole[:, self.columns])[self.states], float, order="C")

    def to_rows(self, parts: Array) -> Array:
        """From a stack of parts, the stack of the transposed blocks that `rows` describes."""
        blocks = np.empty((len(parts), self.width, self.rows.count))
        ours = [parts[:, cut].swapaxes(1, 2) for cut in self._cuts(self.states)]
        for place, theirs in zip(self._places(), self._exchanged(ours), strict=True):
            blocks[place] = theirs
        return blocks

    def from_rows(self, blocks: Array) -> Array:
        """Undo `to_rows`."""
        theirs = self._exchanged([blocks[place] for place in self._places()])
        return np.ascontiguousarray(np.concatenate(theirs, axis=2).swapaxes(1, 2))

    def summed(self, terms: Array) -> Array:
        """Complete a sum over the `states`. One rank keeps each column, along the last axis."""
        if not self.shares_rows:
            return terms
        whole: Array = self.rows.sum(terms)
        return whole if self.rows.comm.rank == 0 else whole[..., :0]

    def product(self, matrices: Sequence[Matrix], resources: ExitStack) -> "Product":
        if self.shares_rows:
            return _HaloProduct(matrices, self, self._states, resources)
        return Product(matrices, self.shape)

    def _cuts(self, states: Array) -> list[slice]:
        """Where each rank's block of `rows` lies among the rising `states`."""
        return [slice(*np.searchsorted(states, [p.start, p.stop])) for p in self.rows.parts]

    def _places(self) -> list[tuple[slice, slice, Array | slice]]:
        """Where each rank's parts lie in our stack of transposed blocks."""
        first, rank = self.rows.mine.start, self.rows.comm.rank
        if not self.shares_rows:
            return [np.s_[:, columns, :] for columns in self._columns]
        return [np.s_[:, :, states[self._cuts(states)[rank]] - first] for states in self._states]

    def _exchanged(self, outgoing: list[Array]) -> list[Array]:
        """Send each rank its array, and return those that the ranks sent here."""
        comm = self.rows.comm
        if comm.size == 1:
            return outgoing
        shapes = comm.allgather([X.shape for X in outgoing])
        incoming = [np.empty(theirs[comm.rank]) for theirs in shapes]
        longest = int(np.prod(shapes, axis=2).max())
        comm.exchange([X.ravel() for X in outgoing], [X.ravel() for X in incoming], longest)
        return incoming


class Product:
    """Σ_j M_j X_j for fixed matrices. Write the parts of the X_j to `inputs`, and then `apply`."""

    def __init__(self, matrices: Sequence[Matrix], shape: tuple[int, int]) -> None:
        self.inputs, self._image = np.zeros((len(matrices), *shape)), np.zeros(shape)
        self._stacked = self.inputs.reshape(len(matrices) * shape[0], shape[1])
        if sparse.issparse(matrices[0]):
            self._matrix = sparse.hstack([*map(sparse.csr_array, matrices)], format="csr")
        else:
            self._matrix = np.hstack([*map(to_dense, matrices)])

    def apply(self) -> Array:
        """The part of the sum, which the next call overwrites."""
        if type(self._matrix) is np.ndarray:
            return np.dot(self._matrix, self._stacked, out=self._image)
        self._image.fill(0)
        add_sparse_product(self._matrix, self._stacked, self._image)
        return self._image


class _HaloProduct(Product):
    """The same by a PETSc Mat. The ranks must `agree` before a run of calls to `apply`."""

    def __init__(
        self,
        matrices: Sequence[Matrix],
        division: Division,
        states: list[Array],
        resources: ExitStack,
    ) -> None:
        comm, n, count = division.rows.comm, division.rows.size, len(matrices)
        self.inputs, self._image = np.zeros((count, *division.shape)), np.zeros(division.shape)
        # PETSc numbers the entries of all ranks' `inputs` one after another.
        order = np.concatenate([j * n + theirs for theirs in states for j in range(count)])
        numbers = np.empty(count * n, PETSc.IntType)
        numbers[order] = np.arange(count * n)
        A = sparse.hstack([sparse.csr_array(M)[division.states] for M in matrices], format="csr")
        A = sparse.csr_array((A.data, numbers[A.indices], A.indptr), A.shape)
        A = sparse.kron(A, sparse.identity(division.width), format="csr").sorted_indices()
        sizes = (self._image.size, n * division.width), (self.inputs.size, A.shape[1])
        csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
        self._mat = own(resources, PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm.for_petsc()))
        self._out, self._in = (
            own(resources, PETSc.Vec().createWithArray(X.ravel(), size, comm=comm.for_petsc()))
            for X, size in zip((self._image, self.inputs), sizes, strict=True)
        )
        agree(comm)

    def apply(self) -> Array:
        self._mat.mult(self._in, self._out)
        return self._image
