"""Products with a stiff sparse matrix that keep their digits where the terms cancel.

The stiffness times a smooth vector is far smaller than its terms. If both are cut to few bits on a
common scale, their product has no rounding at all, and the rest is small (K. Ozaki, T. Ogita,
S. Oishi and S. M. Rump, Numerical Algorithms 59 (2012) 95-118).
"""

import numpy as np
from scipy import sparse

from pdlyap.linalg.estimates import Operator
from pdlyap.linalg.matrices import Array, Matrix, as_slice

# The sum of 512 products of two such numbers is exact.
_BITS = 22


def accurate_product(A: Matrix) -> Operator:
    """X ↦ A X for a block of columns, some six digits more accurate than the plain product."""
    A = sparse.csr_array(A)
    # One rank's rows of a matrix read only a part of X.
    used = as_slice(np.flatnonzero(np.bincount(A.indices)))
    A = A[:, used]
    leading = A.copy()
    leading.data = _leading_bits(leading.data)
    rest = sparse.csr_array(A - leading)

    def product(X: Array) -> Array:
        X = X[used]
        top = _leading_bits(X)
        total = leading @ (X - top)
        total += rest @ X
        total += leading @ top
        return total

    return product


def _leading_bits(X: Array) -> Array:
    """Each column rounded to a multiple of 2^−22 of its largest entry."""
    exponents = np.frexp(abs(X).max(axis=0, initial=0))[1]
    # A sum with this number has its last bit at that multiple.
    large = np.ldexp(1.5, exponents - _BITS + np.finfo(float).nmant)
    rounded = X + large
    rounded -= large
    return rounded
