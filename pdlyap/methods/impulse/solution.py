"""U(t) from the pieces of the impulse response, of which each rank holds its own states."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np
from scipy import linalg

from pdlyap.linalg.matrices import Array
from pdlyap.methods.factored import FactoredSolution
from pdlyap.methods.impulse.correlation import Correlation, as_rows
from pdlyap.parallel.context import Context, logged
from pdlyap.parallel.rows import Blocks, Rows
from pdlyap.parallel.tasks import deliver

# A direction in time is left out of a product if it changes no U_ij by this share of
# rtol·√(U_ii U_jj), in sum over the diagonal. Their errors have unrelated signs.
_NEGLIGIBLE_SHARE = 1e-2
# Looking for those takes as long as the product itself if n is this many times the degree.
_LEAST_STATES_PER_DEGREE = 8
# A product with this many columns runs at full speed.
_BATCH_COLUMNS = 256


class ImpulseSolution(FactoredSolution):
    """U(t) as the `Correlation` of Eᵀk."""

    method = "impulse"
    _format_version = 4

    def __init__(self, context: Context, rows: Rows, tau: float, correlation: Correlation) -> None:
        super().__init__(context, rows, tau)
        self._correlation = correlation

    def _apply(self, t: float, X: Array) -> Array:
        return self._rows.allgather(self._correlation.times(t, self._projected(X)))

    def _projected(self, X: Array) -> Correlation:
        """The whole correlation Xᵀ U(t) X, on every rank."""
        mine, pieces = X[self._rows.mine], self._correlation.pieces
        images = self._rows.sum(np.vstack([as_rows(piece) @ mine for piece in pieces]))
        return replace(self._correlation, pieces=split_pieces(images, pieces))

    def _add_products(self, times: list[float], blocks: list[Array]) -> None:
        with logged("ImpulseProducts"):
            for t, block in zip(times, blocks, strict=True):
                for left, right in _batches(self._compressed_factors(t)):
                    self._add_product(t, left.T, self._rows.allgather_rows(right.T), block)

    def _compressed_factors(self, t: float) -> Iterator[tuple[Array, Array]]:
        """Rows L and M with U(t) = Σ Lᵀ M.

        A direction in time in which both pieces have the size δ adds only δ² to U. Each state is
        measured by its own L2 norm, so that units do not matter.
        """
        correlation = self._correlation
        squares = sum(np.einsum("qcs,qcs->s", X, X) for X, _ in correlation.factors(0.0))
        units = np.where(squares > 0, squares, 1.0) ** -0.5
        comm, pairs = self._rows.comm, correlation.factors(t)
        # Each rank finds the directions for one pair of a group.
        while group := list(islice(pairs, comm.size)):
            grams = {
                rank: sum(_gram(X * units) for X in (pair if t else pair[:1]))
                for rank, pair in enumerate(group)
                if self.n >= _LEAST_STATES_PER_DEGREE * len(pair[0])
            }
            ours = None
            if parts := deliver(comm, grams):
                sizes, directions = linalg.eigh(sum(parts), driver="evd")
                ours = directions[:, sizes > _NEGLIGIBLE_SHARE * self.rtol].T
            for (left, right), kept in zip(group, comm.allgather(ours), strict=False):
                if kept is not None:
                    left = np.tensordot(kept, left, 1)
                    right = np.tensordot(kept, right, 1) if t else left
                yield as_rows(correlation.signs[:, None] * left), as_rows(right)

    def _unscaled(self, exponents: Array) -> Self:
        for piece in self._correlation.pieces:
            piece *= np.exp2(-exponents[self._rows.mine])
        return self

    def _extended(self, n: int, extend: Callable[[Array], Array]) -> Self:
        """Turn this solution into Lᵀ U(t) L, where `extend` multiplies by Lᵀ, of n rows."""
        old, new = self._rows, Rows(self._context.comm, n)
        self._correlation = self._correlation.mapped(
            lambda X: new.local(extend(old.allgather(X.T))).T
        )
        self.n, self._rows = n, new
        return self

    def _essentials(self) -> dict[str, Any]:
        correlation = self._correlation
        return {
            "Z": SideBySide.of(self._rows, correlation.pieces),
            "lengths": np.array([*map(len, correlation.pieces)]),
            "runs": np.array(correlation.runs),
            "step": np.array(correlation.step),
            "weights": correlation.signs,
        }

    @classmethod
    def _restore(cls, context: Context, contents: Mapping[str, Any]) -> Self:
        lengths, runs = (np.ravel(contents[name]).astype(int) for name in ("lengths", "runs"))
        tau, step = (float(np.asarray(contents[name]).item()) for name in ("tau", "step"))
        signs, rows = np.ravel(contents["weights"]), Rows(context.comm, len(contents["Z"]))
        memory = round(tau / step) if step > 0 else -1
        if memory < 0 or np.sum(runs + memory) != len(lengths):
            raise ValueError(f"{len(lengths)} pieces do not make its runs")
        pieces = read_pieces(rows, contents["Z"], lengths, len(signs))
        solution = cls(context, rows, tau, Correlation(pieces, runs.tolist(), memory, step, signs))
        solution.rtol = np.asarray(contents["rtol"]).item()
        return solution


@dataclass(frozen=True)
class SideBySide(Blocks):
    """The rows of all pieces as the columns of one distributed matrix, without a copy of them."""

    vectors: list[Array]

    @classmethod
    def of(cls, rows: Rows, pieces: list[Array]) -> "SideBySide":
        vectors = [vector for piece in pieces for vector in as_rows(piece)]
        return cls(rows, np.empty((0, len(vectors))), vectors)

    def part(self, columns: slice) -> Array:
        return np.array(self.vectors[columns]).T


def read_pieces(rows: Rows, matrix: Any, lengths: Array, columns: int) -> list[Array]:
    """Undo `SideBySide`, for pieces of these numbers of degrees. Collective."""
    if matrix.shape[1] != columns * lengths.sum():
        raise ValueError(f"Z has {matrix.shape[1]} columns for {lengths.sum()} polynomials")
    return split_pieces(rows.local(matrix).T, [np.empty((q, columns, 0)) for q in lengths])


def split_pieces(stacked: Array, like: list[Array]) -> list[Array]:
    """Views of the `stacked` rows, with the degrees and the columns of the pieces `like`."""
    parts = np.split(stacked, np.cumsum([len(as_rows(piece)) for piece in like])[:-1])
    shapes = [(*piece.shape[:2], stacked.shape[1]) for piece in like]
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _gram(piece: Array) -> Array:
    """The inner products of its degrees."""
    flat = piece.reshape(len(piece), -1)
    return flat @ flat.T


def _batches(pairs: Iterator[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
    """The same rows, stacked into fewer pairs."""
    lefts, rights = [], []
    for left, right in pairs:
        lefts.append(left)
        rights.append(right)
        if sum(map(len, lefts)) >= _BATCH_COLUMNS:
            yield np.vstack(lefts), np.vstack(rights)
            lefts, rights = [], []
    if sum(map(len, lefts)):
        yield np.vstack(lefts), np.vstack(rights)
