"""The diagonal similarity T⁻¹ A T that brings the moduli of A closest to symmetry.

Convection couples each state more strongly to its upstream neighbour, so the eigenvectors grow as
exp(Péclet number), and eigensolvers fail. Yet every row but those at the boundary is as large as
its column, so Osborne's iteration (`balance.py`) hardly moves. With T = diag(2^e), this minimises

    Σ_ij √|a_ij a_ji| · (e_j − e_i + ½ log₂|a_ij / a_ji|)²

by one solve with the Laplacian of a graph. The minimum is 0 for any flow with a potential.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdlyap.linalg.lu import factorize
from pdlyap.linalg.matrices import EPS, Array, Matrix
from pdlyap.model.balance import LEAST_IMPROVEMENT, Scaling
from pdlyap.model.characteristic import Characteristic

# The binary digits that T must span. It spoils the symmetry of an E, on which the best bounds on
# the roots rest, and then has to save an eigensolver half of its accuracy.
_LEAST_SPREAD, _LEAST_SPREAD_WITH_MASS = np.log2(LEAST_IMPROVEMENT), -np.log2(EPS) / 2


@np.errstate(all="ignore")
def symmetrising(delta: Characteristic) -> Scaling | None:
    """The similarity for A0, or None if convection is weak or the delayed terms would grow more."""
    try:
        exponents = _exponents(delta.A0)
    except np.linalg.LinAlgError:
        return None
    if not np.ptp(exponents) > (_LEAST_SPREAD if delta.has_unit_mass else _LEAST_SPREAD_WITH_MASS):
        return None
    # On this grid, the differences of the exponents are exact.
    exponents = np.round(exponents * 2**20) / 2**20
    scaling = Scaling(exponents, -exponents)
    return scaling if _couplings(scaling.characteristic(delta)) < _couplings(delta) else None


def _couplings(delta: Characteristic) -> float:
    """The sum of the entries that bound the field of values from the right."""
    return float(abs(delta.A0 + delta.A0.T).sum() / 2 + sum(abs(A).sum() for A in delta.delayed))


def _exponents(A: Matrix) -> Array:
    """The e, which are 0 at one state of each connected part."""
    n, sizes = A.shape[0], abs(sparse.csr_array(A)).sqrt()
    pairs = sparse.coo_array(sparse.triu(sizes * sizes.T, 1))
    pairs.eliminate_zeros()
    i, j = pairs.row, pairs.col
    drifts = np.ravel(np.log2(sizes[i, j]) - np.log2(sizes[j, i])) if pairs.nnz else np.zeros(0)
    # No two exponents differ by more than this sum, which spares a symmetric A the solve.
    if abs(drifts).sum() <= _LEAST_SPREAD:
        return np.zeros(n)
    sources = np.bincount(i, pairs.data * drifts, n) - np.bincount(j, pairs.data * drifts, n)
    weights = pairs + pairs.T
    degrees = weights @ np.ones(n)
    first = np.unique(connected_components(weights)[1], return_index=True)[1]
    # A further edge ties the first state of each part to 0, which makes the Laplacian regular.
    degrees[first] += np.where(degrees[first], degrees[first], 1)
    return factorize(sparse.csr_array(sparse.diags(degrees)) - weights).solve(sources)
