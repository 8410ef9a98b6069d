"""The QR factorisation of a tall matrix whose rows are spread over the ranks."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.linalg.lapack import dgeqrt

from pdlyap.matrices import Array
from pdlyap.parallel.context import Context

# Rows to factor at a time, so that they stay in the cache.
_CHUNK_ROWS = 2048
_PANEL_COLUMNS = 32


def coordinates(context: Context, blocks: Sequence[Array]) -> list[Array]:
    """Some tall matrices in one orthonormal basis of all their columns, which is not formed.

    `blocks` are this rank's rows of them. Unlike a Gram matrix, the coordinates give the norm of
    a sum to full accuracy even when its terms cancel. Collective, and the same on every rank.
    """
    widths = [block.shape[1] for block in blocks]
    step = max(_CHUNK_ROWS, 8 * sum(widths))
    triangle = np.empty((0, sum(widths)))
    for start in range(0, len(blocks[0]), step):
        chunk = np.hstack([block[start : start + step] for block in blocks])
        triangle = _triangle(np.vstack([triangle, chunk]))
    triangles = context.comm.gather(triangle)
    triangle = context.on_root(lambda: _triangle(np.vstack(triangles)))
    return np.hsplit(triangle, list(accumulate(widths[:-1])))


def _triangle(matrix: Array) -> Array:
    factored = dgeqrt(min(_PANEL_COLUMNS, *matrix.shape), matrix, overwrite_a=True)[0]
    return np.triu(factored[: matrix.shape[1]])
