"""Sizes of operators that are known only by their action, from the power method or a sketch."""

from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np

from pdlyap.linalg.matrices import Array, frobenius_norm

Operator = Callable[[Array], Array]

# These Gaussian columns give a Frobenius norm to within a factor of 2, but for a chance of 0.2%.
SKETCH_COLUMNS = 16


def spectral_radius(
    factors: Sequence[Operator],
    start: Array,
    steps: int,
    norm: Callable[[Array], float] = frobenius_norm,
) -> float:
    """The mean growth in the later half of `steps` steps, which take the `factors` in turn.

    With one factor that estimates its spectral radius, and with A and Aᵀ the 2-norm of A, from
    below. A mean is steady where the largest eigenvalues are a complex pair, and one step is not.
    """
    x, size, logarithms = start, norm(start), []
    for apply in islice(cycle(factors), steps):
        x = apply(x / size)
        size = norm(x)
        if not 0 < size < np.inf:
            return 0.0 if size == 0 else np.inf
        logarithms.append(np.log(size))
    return float(np.exp(np.mean(logarithms[steps // 2 :])))


def gaussian(*shape: int) -> Array:
    """A generic start, the same on every rank and in every run."""
    return np.random.default_rng(0).standard_normal(shape)


def norm_sketch(n: int) -> Array:
    """A few columns X with ‖A X‖_F ≈ ‖A‖_F. Up to `SKETCH_COLUMNS` that is exact."""
    if n <= SKETCH_COLUMNS:
        return np.eye(n)
    return gaussian(n, SKETCH_COLUMNS) / np.sqrt(SKETCH_COLUMNS)
