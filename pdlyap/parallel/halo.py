"""The rows of a spread matrix X that one rank reads for its own rows of a sparse product A X."""

import numpy as np

from pdlyap.linalg.matrices import Array
from pdlyap.parallel.rows import Rows


class Halo:
    """For the rising `indices` that this rank needs. Creating and calling it are collective."""

    def __init__(self, rows: Rows, indices: Array) -> None:
        self._comm, self._longest = rows.comm, max(rows.counts)
        self._cuts = np.searchsorted(indices, [part.stop for part in rows.parts[:-1]])
        wanted = zip(np.split(indices, self._cuts), rows.parts, strict=True)
        self._asked = rows.comm.alltoall([theirs - part.start for theirs, part in wanted])
        self._count = len(indices)

    def __call__(self, block: Array) -> Array:
        """X[indices] in row-major order, from each rank's `block` of X."""
        block, columns = np.ascontiguousarray(block), block.shape[1]
        if self._comm.size == 1 and self._count == len(block):
            return block
        found = np.empty((self._count, columns), block.dtype)
        outgoing = [block[asked].ravel() for asked in self._asked]
        incoming = np.split(found.reshape(-1), self._cuts * columns)
        self._comm.exchange(outgoing, incoming, self._longest * columns)
        return found
