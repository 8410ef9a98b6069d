"""The equation Δ(s)ᵀ z = Cᵀ as a plant for `projection`, with the delayed terms inside.

A Galerkin projection keeps a dissipative system stable if E is the usual mass matrix. Any other E
could project to a singular one. So the equation is then multiplied by E, which makes it E Eᵀ.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from pdlyap.linalg.lu import LU
from pdlyap.linalg.matrices import Array, Matrix, frobenius_norm, to_dense
from pdlyap.linalg.nonsingular import solve_without_factors
from pdlyap.linalg.pencil import Pencil, quickest_pencil
from pdlyap.model.characteristic import Term
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import characteristic_of
from pdlyap.projection.feedback import factors_at
from pdlyap.projection.plant import Plant

# Delayed terms up to this rank add as many directions to a residual, which a basis soon holds.
_LOW_RANK = 30


class DualPlant(Plant):
    """The state is z / `scales`. Residuals and Eᵀ z are measured in the system's own units."""

    def __init__(self, system: DelaySystem) -> None:
        self.delta = delta = characteristic_of(system)
        self.C_transposed, self.is_definite = to_dense(system.C).T, _looks_definite(delta.E)
        self._has_loop = delta.split.rank <= _LOW_RANK
        test = sparse.identity(delta.n) if self.is_definite else sparse.csr_array(delta.E)
        terms = [
            Term(sparse.csr_array(test @ sparse.csr_array(A.T if order else -A.T)), delay, order)
            for A, delay, order in (delta.terms[:2] if self._has_loop else delta.terms)
        ]
        super().__init__(terms, test @ self.C_transposed, [Term(np.zeros((delta.n, 0)))])
        self._factored = self.terms[:]
        if self.is_definite:
            self.row_weights = 1 / self.scales
        if self._has_loop:
            self._add_loop(test)

    @cached_property
    def pencil(self) -> Pencil:
        """That of the real shifts. Terms of low rank stay out, as they would fill its factors."""
        return quickest_pencil(self.delta.matrices[:2]) if self._has_loop else self.delta.pencil

    def factor(self, s: complex) -> LU:
        weights = -factors_at(self._factored, s)
        weights[0] = s
        return self._scaled(self.pencil.factor(weights))

    def factor_exactly(self, s: complex) -> LU:
        return self._scaled(self.delta.factor(s))

    def first_vectors(self) -> Array:
        """E⁻ᵀ Cᵀ in the units of the plant. With these in a basis, W has no part outside it."""
        if self.is_definite and not self.delta.has_unit_mass:
            mass, columns = self.terms[0].matrix, self.inputs[0].matrix.T
            found = [solve_without_factors(mass, b) for b in columns]
            if all(x is not None for x in found):
                return np.array(found).T
        return self.delta.solve_mass(self.C_transposed, transposed=True) / self.scales[:, None]

    def _add_loop(self, test: Matrix) -> None:
        """Keep the delayed terms as products of thin factors."""
        split, scales = self.delta.split, self.scales[:, None]
        left = -scales * (test @ to_dense(split.right).T)
        for L, term in zip(split.left, self.delta.terms[2:], strict=True):
            right = (scales * to_dense(L)).T
            self.terms.append(Term(aslinearoperator(left) @ aslinearoperator(right), term.delay))
            self.row_sizes = np.vstack([self.row_sizes, abs(left) @ abs(right).sum(axis=1)])
            self.has_delays = True

    def _scaled(self, lu: LU) -> LU:
        """Factors of Z from those of Δ. Only Z itself is solved with."""
        scales = self.scales[:, None]

        def substitute(b: Array, transposed: bool) -> Array:
            assert not transposed
            b = b / scales if self.is_definite else self.delta.solve_mass(b / scales)
            return lu.solve(b, transposed=True) / scales

        return replace(lu, substitute=substitute)


def _looks_definite(E: Matrix) -> bool:
    return bool((E.diagonal() > 0).all()) and frobenius_norm(E - E.T) <= 1e-10 * frobenius_norm(E)
