"""R(t) = ∫₀^∞ k(θ) S k(θ + t)ᵀ dθ, for a k that is a polynomial on each step, and a diagonal S.

A *piece* holds the orthonormal Legendre coefficients of k on one step, by degree, column and state.
So R(0) = Σ_j K_jᵀ S K_j. For t = (a + f) h, the step j meets the steps j + a and j + a + 1:

    R(t) = Σ_j K_jᵀ S (T(f) K_{j+a} + T(1 − f)ᵀ K_{j+a+1}),   T(f) = ∫ φ(θ) φ(θ + f)ᵀ dθ,

over 0 < θ < 1 − f. The sum has several *runs*: the response itself up to some time, and then each
of its slow modes. A run has `memory` more pieces than terms, which only later times meet.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdlyap.linalg.gauss import gauss_rule, legendre_values
from pdlyap.linalg.matrices import Array
from pdlyap.linalg.rounding import SUM_ROUNDING


@dataclass(frozen=True)
class Correlation:
    """The `pieces` of all `runs` in turn, on some of the states. Nothing here is collective."""

    pieces: list[Array]
    runs: list[int]
    memory: int
    step: float
    signs: Array

    def mapped(self, function: Callable[[Array], Array]) -> "Correlation":
        """That of another k. `function` takes and returns a row for each degree and column."""
        images = (function(as_rows(piece)) for piece in self.pieces)
        pieces = [
            image.reshape(*piece.shape[:2], image.shape[1])
            for piece, image in zip(self.pieces, images, strict=True)
        ]
        return replace(self, pieces=pieces)

    def factors(self, t: float) -> Iterator[tuple[Array, Array]]:
        """Pairs of pieces L and M of one shape, with R(t) = Σ Lᵀ S M. For t ≥ 0."""
        for j, partners in self._overlaps(t):
            left = self.pieces[j]
            right, *others = (_shifted(T, self.pieces[other], len(left)) for other, T in partners)
            yield left, sum(others, right)

    def times(self, t: float, images: "Correlation") -> Array:
        """R(t) X, given the `images` of this correlation under the product with Xᵀ."""
        product = np.zeros((self.pieces[0].shape[2], images.pieces[0].shape[2]))
        sums: dict[int, Array] = {}
        for j, partners in self._overlaps(abs(t)):
            for other, T in partners:
                # R(−t) = R(t)ᵀ.
                ours, theirs = (j, other) if t >= 0 else (other, j)
                shift = T if t >= 0 or T is None else T.T
                part = _shifted(shift, images.pieces[theirs], len(self.pieces[ours]))
                sums[ours] = sums.get(ours, 0) + part
        for j, part in sums.items():
            product += as_rows(self.pieces[j]).T @ as_rows(self.signs[:, None] * part)
        return product

    def _overlaps(self, t: float) -> Iterator[tuple[int, list[tuple[int, Array | None]]]]:
        """Each term's piece, and those that it meets with their T, where None is the identity."""
        steps = t / self.step
        if abs(steps - round(steps)) <= SUM_ROUNDING * steps or steps >= self.memory:
            shifts: list[tuple[int, Array | None]] = [(min(round(steps), self.memory), None)]
        else:
            whole, degrees = int(steps), max(map(len, self.pieces))
            near, far = (_overlap(f, degrees) for f in (steps - whole, whole + 1 - steps))
            shifts = [(whole, near), (whole + 1, far.T)]
        first = 0
        for count in self.runs:
            for j in range(first, first + count):
                yield j, [(j + lag, T) for lag, T in shifts]
            first += count + self.memory


def as_rows(piece: Array) -> Array:
    """A row for each degree and column."""
    return piece.reshape(piece.shape[0] * piece.shape[1], piece.shape[2])


def _overlap(fraction: float, degrees: int) -> Array:
    rule = gauss_rule(degrees)
    nodes, weights = (1 - fraction) * rule.fractions, (1 - fraction) * rule.weights
    return legendre_values(nodes, degrees).T * weights @ legendre_values(nodes + fraction, degrees)


def _shifted(T: Array | None, piece: Array, degrees: int) -> Array:
    """The first so many `degrees` of T times the piece."""
    if T is not None:
        return np.tensordot(T[:degrees, : len(piece)], piece, 1)
    if len(piece) >= degrees:
        return piece[:degrees]
    return np.concatenate([piece, np.zeros((degrees - len(piece), *piece.shape[1:]))])
