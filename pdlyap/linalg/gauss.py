"""Gauss's rule, and the Legendre polynomials with a mean square of 1."""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from pdlyap.linalg.matrices import Array


class GaussRule:
    """The `nodes` in [−1, 1], the same as `fractions` of [0, 1], and `weights` that sum to 1."""

    def __init__(self, count: int) -> None:
        self.nodes: Array = legendre.leggauss(count)[0]
        self.fractions = (1 + self.nodes) / 2
        # The first polynomials, in a row for each node.
        self.values = _legendre(self.nodes, count)
        # NumPy's own weights lose three digits at a hundred nodes.
        self.weights: Array = 1 / (self.values**2).sum(axis=1)

    @cached_property
    def to_legendre(self) -> Array:
        """The matrix that takes values at the nodes to Legendre coefficients."""
        return np.linalg.inv(self.values)


@cache
def gauss_rule(count: int) -> GaussRule:
    return GaussRule(count)


def legendre_values(fractions: Array, count: int) -> Array:
    """The first polynomials of [0, 1], in a row for each of the `fractions`."""
    return _legendre(2 * fractions - 1, count)


def _legendre(points: Array, count: int) -> Array:
    return legendre.legvander(points, count - 1) * np.sqrt(2 * np.arange(count) + 1)
