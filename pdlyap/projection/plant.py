"""The plant in the form that a Galerkin projection suits:

    Z(s) x = B̂ û,    ŷ = Ĉ(s) x + D̂ û,    Z(s) = Σ_j s^order_j exp(−s·delay_j) Z_j.

Symmetric and definite matrices stay so under that projection, which keeps diffusion and structures
stable. So the states are scaled symmetrically, until the mass matrix has a diagonal near 1.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pdlyap.linalg.accurate import accurate_product
from pdlyap.linalg.estimates import Operator
from pdlyap.linalg.lu import LU, factorize
from pdlyap.linalg.matrices import Array, Matrix, as_slice, fingerprint, real_times
from pdlyap.linalg.pencil import Pencil, SparsePencil, positions_and_velocities
from pdlyap.linalg.rounding import ACCUMULATED_ROUNDING, SUM_ROUNDING
from pdlyap.linalg.split import nonzero_columns
from pdlyap.model.characteristic import Term
from pdlyap.projection.feedback import Ports, factors_at
from pdlyap.projection.line import abscissa


class Lifts(NamedTuple):
    """W and T, by which a matrix M of the full system is Wᵀ M T in the small one.

    That does not hold for an M with entries in the `other_equations`.
    """

    test: Array
    trial: Array
    other_equations: Array


class Plant:
    """A first-order plant. The first of its `terms` is the mass matrix. Not collective.

    `inputs` and `outputs` are the terms of B̂ and of Ĉ(s)ᵀ.
    """

    def __init__(self, terms: list[Term], inputs: Array, outputs: list[Term]) -> None:
        masses = terms[0].matrix.diagonal()
        # Powers of two, since rounding the entries of a stiff matrix would move its slow modes.
        self.scales = np.exp2(np.round(-np.log2(np.where(masses, abs(masses), 1.0)) / 2))
        self.signed_scales = np.where(masses < 0, -1, 1) * self.scales
        left = sparse.diags(self.signed_scales)
        right = sparse.diags(self.scales)
        self.size = len(masses)
        self.terms = [Term(sparse.csr_array(left @ Z @ right), tau, k) for Z, tau, k in terms]
        self.inputs = [Term(left @ inputs)]
        self.outputs = [Term(right @ C, order=order) for C, _, order in outputs]
        self.feedthrough = np.zeros((outputs[0].matrix.shape[1], inputs.shape[1]))
        # Rounding in a product with a term is in proportion to these.
        self.row_sizes = np.array([np.ravel(abs(Z).sum(axis=1)) for Z, _, _ in self.terms])
        # A residual is measured with these weights on its rows.
        self.row_weights = np.ones(self.size)
        self.degree = terms[0].order
        self.has_delays = any(term.delay for term in terms)

    @cached_property
    def pencil(self) -> Pencil:
        return SparsePencil([Z for Z, _, _ in self.terms])

    @cached_property
    def digest(self) -> str:
        """The same for all plants with this Z(s), whatever their ports."""
        return fingerprint(*(part for term in self.terms for part in term))

    @cached_property
    def fastest_rate(self) -> float:
        """About the largest modulus of a root of Z."""
        pairs = zip(self.row_sizes, self.terms, strict=True)
        rates = [
            sizes.max() ** (1 / (self.degree - order))
            for sizes, (_, _, order) in pairs
            if order < self.degree
        ]
        return float(max(rates)) or 1.0

    def neighbours(self, rows: slice) -> Array:
        """The rows of X that these rows of any Z_j X or Z_jᵀ X depend on."""
        matrices = [term.matrix for term in self.terms]
        if not all(map(sparse.issparse, matrices)):
            return np.arange(self.size)
        return nonzero_columns([part for Z in matrices for part in (Z[rows], Z[:, rows].T)])

    def row_products(self, rows: slice, neighbours: Array) -> list[list[Operator]]:
        """For each term, X[neighbours] ↦ these rows of Z_j X; then the same for Z_jᵀ.

        A symmetric term has the same operator in both lists.
        """

        def product(Z: Any, term: Term) -> Operator:
            if not sparse.issparse(Z):
                return lambda X: (Z @ X)[rows]
            part = sparse.csr_array(Z)[rows][:, as_slice(neighbours)]
            # Rounding in a product with the stiffness would move the slow modes.
            is_stiffness = term.order < self.degree and not term.delay
            return accurate_product(part) if is_stiffness else part.dot

        ours, transposed = [], []
        for term in self.terms:
            Z = term.matrix
            ours.append(product(Z, term))
            is_symmetric = sparse.issparse(Z) and not (Z != Z.T).nnz
            transposed.append(ours[-1] if is_symmetric else product(Z.T, term))
        return [ours, transposed]

    def uncertainty(self, roots: Array) -> Array:
        """About how far rounding in the entries of Z can move roots of these sizes."""
        double = np.sqrt(self.rounding(0.0))  # as of a rigid body
        slopes = np.maximum(abs(roots), double or 1.0) ** (self.degree - 1)
        return self.rounding(roots) / slopes

    def may_be_right(self, poles: Array, level: float) -> Array:
        """A mask of the poles that rounding could put on or right of the line at `level`."""
        return poles.real + self.uncertainty(poles) >= abscissa(level, self.fastest_rate)

    def rounding(self, points: complex | Array) -> Array:
        """About the norm of the error that rounding leaves in Z at these points."""
        powers = np.abs(points)[..., None] ** [term.order for term in self.terms]
        return SUM_ROUNDING * powers @ self.row_sizes.max(axis=1)

    def factor(self, s: complex) -> LU:
        return self.pencil.factor(factors_at(self.terms, s))

    def factor_exactly(self, s: complex) -> LU:
        """Z(s) itself, where `factor` may leave out a part that Krylov steps make up for."""
        return self.factor(s)

    def apply(self, s: complex, x: Array, transposed: bool) -> Array:
        """Z(s) x, or Z(s)ᵀ x."""
        pairs = zip(factors_at(self.terms, s), self.terms, strict=True)
        return sum(f * real_times(Z.T if transposed else Z, x) for f, (Z, _, _) in pairs)

    def first_order(self, matrices: Array) -> list[Term]:
        """The terms of a `Characteristic` with the roots of Z, for projections of the Z_j."""
        pairs = zip(matrices, self.terms, strict=True)
        return [Term(Z if order else -Z, delay, order) for Z, (_, delay, order) in pairs]

    def ports(self, coefficients: Operator) -> Ports:
        """Those that go with `first_order`, given X ↦ Vᵀ X for the basis V."""
        B = coefficients(self.inputs[0].matrix)
        C = np.hstack([coefficients(C).T for C, _, _ in self.outputs])
        return Ports(np.pad(B, [(C.shape[1] - len(B), 0), (0, 0)]), C, self.feedthrough)

    def lifts(self, V: Array) -> Lifts:
        """Those that go with `first_order`, for the basis V."""
        return Lifts(self.signed_scales[:, None] * V, self.scales[:, None] * V, np.zeros(0, int))


class Structure(Plant):
    """Z(s) = s² M + s D + K, for a plant whose states pair off by equations e·q' = a·v.

    One basis serves the positions q and the velocities.
    """

    def __init__(self, terms: list[Term], ports: Ports, q: Array, v: Array) -> None:
        E, minus_A0 = terms[0].matrix, terms[1].matrix
        speeds = sparse.diags(-E.diagonal()[q] / np.ravel(minus_A0[q, v]))
        parts = [Term(Z[v][:, v] @ speeds, delay, order + 1) for Z, delay, order in terms]
        parts += [Term(Z[v][:, q], delay, order) for Z, delay, order in terms]
        outputs = [Term(ports.outputs.T[q]), Term(speeds @ ports.outputs.T[v], order=1)]
        kept = [part for part in parts if abs(part.matrix).sum()]
        super().__init__(kept, ports.inputs[v], outputs)
        self._q, self._v, self._speeds = q, v, speeds

    def lifts(self, V: Array) -> Lifts:
        (left, right, _), rank = super().lifts(V), V.shape[1]
        test, trial = np.zeros((2, 2 * self.size, 2 * rank))
        test[self._v, rank:] = left
        trial[self._q, :rank], trial[self._v, rank:] = right, self._speeds @ right
        return Lifts(test, trial, self._q)

    def first_order(self, matrices: Array) -> list[Term]:
        one = np.eye(matrices.shape[1])
        terms = [
            Term(np.kron([[1, 0], [0, 0]], one), order=1),
            Term(np.kron([[0, 1], [0, 0]], one)),
        ]
        for Z, (_, delay, order) in zip(matrices, self.terms, strict=True):
            corner = [[0, 0], [[-1, 0], [0, -1], [0, 1]][order]]
            term = Term(np.kron(corner, Z), delay, int(order == 2))
            if delay:
                terms.append(term)
            else:
                terms[1 - term.order].matrix[:] += term.matrix
        return terms


class SchurComplement(Plant):
    """Z(s) = s E₁₁ − (A₁₁ − A₁₂ A₂₂⁻¹ A₂₁), for a plant whose variables 2 are algebraic.

    That matrix would be dense, so it is only applied, and the whole plant is factored.
    """

    def __init__(self, terms: list[Term], ports: Ports, rows: Array, columns: Array) -> None:
        """`rows` and `columns` say where E is not zero."""
        order = [np.argsort(~is_differential, kind="stable") for is_differential in (rows, columns)]
        E, A = (Z[order[0]][:, order[1]] for Z, _, _ in terms)
        B, C, n = ports.inputs[order[0]], ports.outputs.T[order[1]], int(rows.sum())
        lu = factorize(A[n:, n:])
        X, Y = lu.solve(B[n:]), lu.solve(C[n:], transposed=True)
        first = [Term(E[:n, :n], order=1), Term(A[:n, :n])]
        super().__init__(first, B[:n] - A[:n, n:] @ X, [Term(C[:n] - A[n:, :n].T @ Y)])
        D = C[n:].T @ X
        self.feedthrough = D * (abs(D) > ACCUMULATED_ROUNDING * abs(Y.T) @ abs(A[n:, n:]) @ abs(X))
        left, right = (np.append(x, np.ones(len(B) - n)) for x in (self.signed_scales, self.scales))
        E, A = (sparse.csr_array(sparse.diags(left) @ Z @ sparse.diags(right)) for Z in (E, A))
        self._whole, self._order, self._algebraic = (E, A), order, lu
        self.terms[1] = Term(_schur_complement(A, n, lu))

    @cached_property
    def pencil(self) -> Pencil:
        return SparsePencil(self._whole)

    @cached_property
    def digest(self) -> str:
        return fingerprint(*self._whole)

    def lifts(self, V: Array) -> Lifts:
        """They leave out what the ports add directly to the algebraic variables and adjoints."""
        A, n, lu, (left, right, none) = self._whole[1], self.size, self._algebraic, super().lifts(V)
        test = np.vstack([left, -lu.solve(A[:n, n:].T @ V, transposed=True)])
        trial = np.vstack([right, -lu.solve(A[n:, :n] @ V)])
        return Lifts(test[np.argsort(self._order[0])], trial[np.argsort(self._order[1])], none)

    def factor(self, s: complex) -> LU:
        lu, padding = super().factor(s), self._whole[0].shape[0] - self.size

        def substitute(b: Array, transposed: bool) -> Array:
            return lu.substitute(np.pad(b, [(0, padding), (0, 0)]), transposed)[: self.size]

        return LU(substitute, lu.pivots, lu.is_real, lu.nbytes)


def plant_of(terms: list[Term], ports: Ports) -> Plant | None:
    """For the terms of a `Characteristic`. None for a singular E without zero rows and columns."""
    terms = [Term(sparse.csr_array(A if order else -A), tau, order) for A, tau, order in terms]
    rows, columns = (np.ravel(abs(terms[0].matrix).sum(axis=axis)) > 0 for axis in (1, 0))
    if not (rows.all() and columns.all()):
        is_semi_explicit = rows.sum() == columns.sum() and len(terms) == 2
        return SchurComplement(terms, ports, rows, columns) if is_semi_explicit else None
    pairs = positions_and_velocities(*(Z for Z, _, _ in terms))
    if pairs and not ports.inputs[pairs[0]].any():
        return Structure(terms, ports, *pairs)
    return Plant(terms, ports.inputs, [Term(ports.outputs.T)])


def _schur_complement(A: Matrix, n: int, lu: LU) -> Any:
    """Of the last rows and columns, whose factors are `lu`."""
    A11, A12, A21 = A[:n, :n], A[:n, n:], A[n:, :n]

    def product(x: Array) -> Array:
        return A11 @ x - A12 @ lu.solve(A21 @ x)

    def transposed_product(x: Array) -> Array:
        return A11.T @ x - A21.T @ lu.solve(A12.T @ x, transposed=True)

    return LinearOperator((n, n), product, transposed_product, product, float, transposed_product)
