"""Shift the states in time, so that B and C have one delay each.

The H2 norm is a trace of U(0) only then. Yet a controller with a feedthrough, in series with a dead
time, gives B or C two. The states x_i(t + θ_i) have the same transfer function, and the delays

    τ − θ_i + θ_j in entry (i, j) of Δ,    τ − θ_i in row i of B,    τ + θ_j in column j of C.

None is negative if θ_i is the least delay on any path from an input to state i.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pdlyap.linalg.matrices import Array
from pdlyap.linalg.rounding import SUM_ROUNDING
from pdlyap.model.characteristic import Term
from pdlyap.model.loops.block import Block
from pdlyap.model.loops.quasipolynomial import Quasipolynomial, stacked
from pdlyap.model.operators import as_block
from pdlyap.model.system import DelaySystem, system_of
from pdlyap.model.terms import beyond_retarded


def with_single_port_delays(system: DelaySystem) -> DelaySystem:
    """The system itself if it has them already, or if that shift does not give them."""
    if beyond_retarded(system) or not beyond_retarded(system, "BC"):
        return system
    F, B, C, D = block = as_block(system)
    lags = _least_delays(block)
    if not np.isfinite(lags).all():
        return system
    inputs, outputs = np.zeros(B.shape[1]), np.zeros(C.shape[0])
    F, B, C = _shifted(F, lags, lags), _shifted(B, lags, inputs), _shifted(C, outputs, lags)
    is_plain = len(B.terms) == len(C.terms) == 1 and len(F.part(1).terms) == 1
    return system_of(Block(F, B, C, D)) if is_plain else system


def _least_delays(block: Block) -> Array:
    """For each state, that of the paths from the inputs."""
    n, size = block.n, block.n + block.shape[1]
    terms = sorted(stacked([[block.F, block.B]]).terms, key=lambda term: term.delay)
    edges = np.hstack(
        [[*X.nonzero(), np.full(X.nonzero()[0].size, delay)] for X, delay, _ in terms]
    )
    (ends, starts), first = np.unique(edges[:2].astype(np.intc), return_index=True, axis=1)
    # A stored zero is an edge of length 0.
    graph = sparse.csr_matrix((edges[2, first], (starts, ends)), (size, size))
    return dijkstra(graph, indices=np.arange(n, size), min_only=True)[:n]


def _shifted(X: Quasipolynomial, rows: Array, columns: Array) -> Quasipolynomial:
    terms = []
    for matrix, delay, order in X.terms:
        entries = sparse.coo_array(matrix)
        before = delay + columns[entries.col]
        delays = before - rows[entries.row]
        delays[delays <= SUM_ROUNDING * before] = 0
        for new in np.unique(delays).tolist():
            part = entries.data * (delays == new), (entries.row, entries.col)
            terms.append(Term(sparse.csr_array(part, X.shape), new, order))
    return Quasipolynomial(X.shape, terms)
