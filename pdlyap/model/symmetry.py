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
from pdlyap.model.balance import Scaling
from pdlyap.model.characteristic import Characteristic

# A T that spans fewer binary digits would save an eigensolver less than half of its accuracy.
_LEAST_SPREAD = -np.log2(EPS) / 2


@np.errstate(all="ignore")
def symmetrised(delta: Characteristic) -> Characteristic:
    """T⁻¹ Δ T for the T of A0, or Δ itself if convection is weak or the delayed terms grow more."""
    try:
        exponents = _exponents(delta.A0)
    except np.linalg.LinAlgError:
        return delta
    if not np.ptp(exponents) > _LEAST_SPREAD:
        return delta
    # On this grid, the differences of the exponents are exact.
    exponents = np.round(exponents * 2**20) / 2**20
    scaled = Scaling(exponents, -exponents).characteristic(delta)
    return scaled if _couplings(scaled) < _couplings(delta) else delta


def _couplings(delta: Characteristic) -> float:
    """The sum of the entries that bound the field of values from the right."""
    return float(abs(delta.A0 + delta.A0.T).sum() / 2 + sum(abs(A).sum() for A in delta.delayed))


def _exponents(A: Matrix) -> Array:
    """The e, which are 0 at one state of each connected part."""
    n, sizes = A.shape[0], abs(sparse.csr_array(A)).sqrt()
    pairs = sparse.coo_array(sparse.triu(sizes * sizes.T, 1))
    pairs.eliminate_zeros()
    i, j = pairs.row, pairs.col
    drifts = pairs.data * (np.log2(sizes[i, j]) - np.log2(sizes[j, i])) if pairs.nnz else i
    sources = np.bincount(i, drifts, n) - np.bincount(j, drifts, n)
    if not sources.any():
        return np.zeros(n)
    weights = pairs + pairs.T
    degrees = weights @ np.ones(n)
    first = np.unique(connected_components(weights)[1], return_index=True)[1]
    degrees[first] += np.where(degrees[first], degrees[first], 1)
    return factorize(sparse.csr_array(sparse.diags(degrees)) - weights).solve(sources)
