"""The shifted sparse solves, which the ranks share out."""

from bisect import bisect
from math import ceil

import numpy as np

from pdlyap.dense.factor import factorize
from pdlyap.lowrank.basis import Basis
from pdlyap.lowrank.projection import Projection, real_times
from pdlyap.matrices import Array
from pdlyap.parallel.context import Context, logged, together
from pdlyap.parallel.rows import Rows
from pdlyap.system import DelaySystem, characteristic_matrix

_LEAST_SHIFTS, _MOST_SHIFTS = 4, 16

# A new shift gives a better vector than another Krylov step with the same one. Steps pay when the
# factors are heavy: one more is taken for each of these sizes, in bytes a row, that they exceed.
_HEAVY_FACTORS = (1000, 10_000)

# With several outputs, a direction this much weaker than the strongest waits for a later round.
_WEAK = 0.01


def round_size(context: Context) -> int:
    """How many frequencies to take at once: enough to keep the ranks busy, within reason."""
    ranks = context.comm.size
    return min(ranks * ceil(_LEAST_SHIFTS / ranks), _MOST_SHIFTS)


def corrections(
    context: Context, system: DelaySystem, basis: Basis, projection: Projection, frequencies: Array
) -> tuple[Array, Array]:
    """The true error of the projected solve at each frequency, and real vectors that remove it.

    Collective: each frequency is one rank's work, and every rank gets all results.
    """
    share = Rows(context.comm, len(frequencies)).mine
    with logged("LowRankShifts"):
        with together(context.comm):
            ours = [
                _correct(system, basis, projection.response(omega)[0], omega)
                for omega in frequencies[share]
            ]
        results = [result for theirs in context.comm.allgather(ours) for result in theirs]
    errors, vectors = zip(*results, strict=True)
    return np.array(errors), np.hstack(vectors)


def _correct(system: DelaySystem, basis: Basis, y: Array, omega: float) -> tuple[float, Array]:
    z = real_times(basis.Q, y)
    # Term by term: adding a small A_k to a large A0 would round it away.
    residual = basis.outputs + system.A0.T @ z - 1j * omega * basis.lift(z)
    for tau, A in system.delays:
        residual += np.exp(-1j * omega * tau) * (A.T @ z)
    factors = factorize(characteristic_matrix(system, 1j * omega))
    error = factors.solve(residual, transposed=True)
    if not np.isfinite(error).all():
        raise np.linalg.LinAlgError("a shifted solve overflowed")
    directions, sizes, _ = np.linalg.svd(error, full_matrices=False)
    steps = [directions[:, sizes >= _WEAK * sizes[0]]]
    for _ in range(bisect(_HEAVY_FACTORS, factors.nbytes / system.n)):
        step = factors.solve(basis.lift(steps[-1]), transposed=True)
        steps.append(step / abs(step).max(axis=0))
    return float(np.linalg.norm(basis.lift(error))), np.ascontiguousarray(np.hstack(steps)).view(
        float
    )
