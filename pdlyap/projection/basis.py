"""The orthonormal basis V, and what it keeps of the plant: Z_r(s) = Vᵀ Z(s) V.

For a right side b(s) the projected solution is V y with Z_r y = Vᵀ b, and its residual is
b − Z V y. A Gaussian sketch S keeps the norm of that, so S Z_j V makes it cheap at every s.
"""

from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pdlyap.linalg.estimates import Operator, gaussian_rows
from pdlyap.linalg.lu import dense_lu
from pdlyap.linalg.matrices import EPS, Array, real_times
from pdlyap.model.characteristic import Term
from pdlyap.parallel.context import Context, logged
from pdlyap.parallel.halo import Halo
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.rows import Rows
from pdlyap.parallel.tasks import spread
from pdlyap.parallel.tsqr import coordinates
from pdlyap.projection.feedback import factors_at
from pdlyap.projection.plant import Plant

# A new unit vector that lies this close to the basis adds nothing but rounding errors.
_DEPENDENT = 1e-12
# So many rows understate a norm threefold with a chance of 1e-10.
_SKETCH_ROWS = 32
# Most bases end with fewer vectors, and so are never copied.
_FIRST_ROOM = 128
# So many vectors are multiplied at once. A rank may need all their rows.
_VECTORS_AT_ONCE = 16


class Source(NamedTuple):
    """The terms of a right side b(s), for Z or for its transpose."""

    terms: list[Term]
    transposed: bool = False


class Solutions(NamedTuple):
    """By point: y, the sketch of its residual, and a matrix with the norm of rounding in that.

    Each has a column for each column of the source, or for each combination of those in `mixing`.
    """

    source: Source
    points: Array
    mixing: Array
    y: Array
    residual: Array
    noise: Array

    def mixed(self, mixing: Array) -> "Solutions":
        return Solutions(self.source, self.points, *(each @ mixing for each in self[2:]))

    @property
    def residual_norms(self) -> Array:
        """By point, as far as they exceed rounding, which no basis can remove."""
        return np.maximum(norms(self.residual) - norms(self.noise), 0.0)

    @property
    def column_residual_norms(self) -> Array:
        """The same for each column."""
        residual, noise = (np.linalg.norm(each, axis=1) for each in (self.residual, self.noise))
        return np.maximum(residual - noise, 0.0)


class Basis:
    """Each rank holds its own `rows` of V. Every call is collective.

    `matrices` are the Vᵀ Z_j V, and `images` the S Z_j V and then the S Z_jᵀ V. `noise` is the norm
    that rounding alone gives each column of Z_j V.
    """

    def __init__(self, context: Context, plant: Plant) -> None:
        self.context, self.plant = context, plant
        self.rows = Rows(context.comm, plant.size)
        self._weights = plant.row_weights[self.rows.mine]
        self._clear()

    def _clear(self) -> None:
        self._storage = np.empty((0, self.rows.count))
        self.rank, count = 0, len(self.plant.terms)
        self.matrices, self.noise = np.empty((count, 0, 0)), np.empty((count, 0))
        self.images = np.empty((2, count, _SKETCH_ROWS, 0))

    @cached_property
    def _halo_and_products(self) -> tuple[Halo, list[list[Operator]]]:
        neighbours = self.plant.neighbours(self.rows.mine)
        return Halo(self.rows, neighbours), self.plant.row_products(self.rows.mine, neighbours)

    @cached_property
    def _sketch(self) -> Array:
        """This rank's columns of S."""
        return gaussian_rows(self.rows.mine, _SKETCH_ROWS).T * (self._weights / _SKETCH_ROWS**0.5)

    @property
    def block(self) -> Array:
        """This rank's rows of V."""
        return self._storage[: self.rank].T

    def whole(self) -> Array:
        return self.rows.allgather_rows(self.block)

    def times(self, y: Array) -> Array:
        """V y, whole on every rank."""
        return self.rows.allgather_rows(real_times(self.block, y))

    def coefficients(self, X: Array) -> Array:
        """Vᵀ X, for an X that every rank has."""
        return self.rows.sum(self.block.T @ X[self.rows.mine])

    def extend(self, *blocks: Array) -> None:
        """Add what is new in each group of vectors in turn, from this rank's rows of them."""
        old = self.rank
        with logged("ProjectionBasis"):
            for block in blocks:
                self._store(self._orthonormalised(block))
            self._project(old)

    def solve(self, points: Array, sources: list[Source]) -> list[Solutions]:
        """The projected solutions for each source, at points that the ranks share."""
        sides = [self._projected(source, points) for source in sources]
        factors = factors_at(self.plant.terms, points)
        table = np.ascontiguousarray(self.matrices.transpose(2, 1, 0).reshape(-1, factors.shape[1]))

        def solve_at(index: int) -> list[Array]:
            lu = dense_lu(real_times(table, factors[index]).reshape(self.rank, self.rank).T)
            pairs = zip(sides, sources, strict=True)
            return [lu.solve(b[index], source.transposed) for (b, _), source in pairs]

        with logged("ProjectionSamples"):
            found = zip(*spread(self.context.comm, solve_at, range(len(points))), strict=True)
            triples = zip(sources, map(np.array, found), sides, strict=True)
            return [self.solutions(source, points, y, b) for source, y, (_, b) in triples]

    def solutions(self, source: Source, points: Array, y: Array, sketch: Array) -> Solutions:
        """With the residuals of y, from the `sketch` of the right sides. Not collective."""
        factors, images = factors_at(self.plant.terms, points), self.images[int(source.transposed)]
        residual: Array = sketch - np.tensordot(factors, images, 1) @ y
        noise = (abs(factors) @ self.noise)[:, :, None] * y
        mixing = np.broadcast_to(np.eye(y.shape[2]), (len(y), y.shape[2], y.shape[2]))
        return Solutions(source, points, mixing, y, residual, noise)

    def values(self, source: Source, points: Array) -> Array:
        """Vᵀ b at each point."""
        return self._projected(source, points)[0]

    def restricted(self, W: Array) -> "Basis":
        """The basis V W, for an orthonormal W. Its products are new, and so is their rounding."""
        basis = copy(self)
        basis._clear()
        with logged("ProjectionBasis"):
            basis._store((W.T @ self.block.T).T)
            basis._project(0)
        return basis

    def leading(self, rank: int) -> "Basis":
        """The first so many vectors, as a view that must not be extended. Not collective."""
        basis = copy(self)
        basis.rank, basis.matrices = rank, self.matrices[:, :rank, :rank]
        basis.images, basis.noise = self.images[..., :rank], self.noise[:, :rank]
        return basis

    def _projected(self, source: Source, points: Array) -> tuple[Array, Array]:
        """Vᵀ b and S b at each point."""
        ours = np.array([term.matrix[self.rows.mine] for term in source.terms])
        sums = self.rows.sum(np.concatenate([self.block.T @ ours, self._sketch @ ours], axis=1))
        values = np.tensordot(factors_at(source.terms, points), sums, 1)
        return values[:, : self.rank], values[:, self.rank :]

    def _orthonormalised(self, block: Array) -> Array:
        """Gram-Schmidt, twice: the second pass removes what rounding left of the first."""
        rows, V = self.rows, self.block
        lengths = np.sqrt(rows.sum(np.einsum("ij,ij->j", block, block)))
        block = block[:, lengths > 0] / lengths[lengths > 0]
        for least in (_DEPENDENT, 0.5):
            if not block.shape[1]:
                break
            block -= (rows.sum(block.T @ V) @ V.T).T
            (triangle,) = coordinates(self.context, [block])
            sizes, directions = self.context.on_root(
                partial(linalg.svd, triangle, lapack_driver="gesvd")
            )[1:]
            block = block @ (directions[sizes > least].T / sizes[sizes > least])
        return block

    def _store(self, new: Array) -> None:
        rank, size = self.rank + new.shape[1], self.plant.size
        if rank > len(self._storage):
            task = f"a basis of {rank} vectors of length {size:,}"
            advice = "use fewer inputs or outputs, or a larger rtol"
            require_memory(self.context, 8.0 * rank * max(self.rows.counts), 0, task, advice)
            # Memory that is not yet written to costs nothing.
            storage = np.empty((min(max(2 * rank, _FIRST_ROOM), size), self.rows.count))
            storage[: self.rank] = self.block.T
            self._storage = storage
        self._storage[self.rank : rank], self.rank = new.T, rank

    def _project(self, first: int) -> None:
        """Extend the projections by the vectors from the `first` on, a few at a time."""
        halo, products = self._halo_and_products
        for start in range(first, self.rank, _VECTORS_AT_ONCE):
            V = self.block[:, : start + _VECTORS_AT_ONCE]
            new = halo(V[:, start:])
            # A symmetric term is multiplied only once.
            distinct = [*dict.fromkeys(product for side in products for product in side)]
            blocks = (product(new) for product in distinct)
            parts = self.rows.sum(
                np.array([np.vstack([V.T @ X, self._sketch @ X]) for X in blocks])
            )
            sums = np.array([[parts[distinct.index(f)] for f in side] for side in products])
            (columns, rows), images = sums[:, :, : V.shape[1]], sums[:, :, V.shape[1] :]
            sizes = self.plant.row_sizes[:, self.rows.mine] * self._weights
            noise = EPS * np.sqrt(self.rows.sum(sizes**2 @ V[:, start:] ** 2))
            self.matrices = np.block([[self.matrices, columns[:, :start]], [rows.swapaxes(1, 2)]])
            self.images = np.concatenate([self.images, images], axis=3)
            self.noise = np.hstack([self.noise, noise])


def norms(stack: Array) -> Array:
    """The Frobenius norm of each matrix."""
    return np.linalg.norm(stack, axis=(1, 2))
