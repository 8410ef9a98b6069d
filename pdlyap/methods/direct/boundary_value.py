"""The delay Lyapunov equation as one linear system, where all delays are multiples of a step h.

With E divided out, and H_0 = I and A_0 = A0 at the delay 0, U obeys

    Σ_k U'(t − τ_k) H_k = Σ_k U(t − τ_k) A_k   (t > 0),
    Σ_jk (H_jᵀ U(τ_j − τ_k) A_k + A_kᵀ U(τ_k − τ_j) H_j) = −W,

and the transposed equation for t < 0. So the 2m pieces U(jh + s) of [−τ, τ], as one vector z(s),
obey z' = L z on 0 ≤ s ≤ h. Each piece ends where the next begins, and the second equation is the
last boundary condition. L has the modes of the system and their mirror images, so [0, h] is cut
into intervals over which none grows much: this is multiple shooting.

If rounding changes the equations M z = b by r, the error of z is M⁻¹ r. The bound on r
leaves out what L and its exponential lose beyond a few digits, which `checked.py` measures.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dgebal

from pdlyap.errors import ConvergenceError
from pdlyap.linalg.commensurate import common_parts
from pdlyap.linalg.machine import MACHINE
from pdlyap.linalg.matrices import Array
from pdlyap.linalg.rounding import SCALAR_ROUNDING, SUM_ROUNDING
from pdlyap.model.explicit import Explicit

# About the time of an integral over frequency for a small system, and the order of a linear system
# that takes longer.
QUADRATURE_SECONDS, MOST_UNKNOWNS = 0.1, 600
# Over one interval a mode may grow by exp of this, which costs two or three digits.
_GROWTH_EXPONENT = 4.0


class Grid(NamedTuple):
    """[0, τ] as m `pieces` of the length `step`, which is 0 if there is no delay."""

    step: float
    pieces: int

    def seconds(self, n: int) -> float:
        """The modelled time of one solve for n states, which is an exponential and an inverse."""
        return 25 * MACHINE.call + 30 * (2 * self.pieces * n * n) ** 3 * MACHINE.flop


def common_grid(delays: Array, n: int) -> Grid | None:
    """The coarsest grid that has all the `delays`, or None if n states have too many unknowns."""
    pieces = common_parts(delays, MOST_UNKNOWNS // (2 * n * n), SCALAR_ROUNDING)
    return Grid(float(delays.max()) / pieces, pieces) if pieces else None


class Pieces(NamedTuple):
    """z' = ode @ z, and by row the `states` z at the starts of the intervals of [0, step]."""

    ode: Array
    states: Array
    step: float

    def state(self, s: float) -> Array:
        """z(s) for 0 ≤ s ≤ h."""
        length = self.step / len(self.states)
        index = min(int(s / length), len(self.states) - 1) if s else 0
        rest = s - index * length
        return linalg.expm(rest * self.ode) @ self.states[index] if rest else self.states[index]

    def at(self, t: float, n: int) -> Array:
        """U(t) for 0 ≤ t ≤ τ."""
        pieces = len(self.ode) // (2 * n * n)
        index = min(int(t / self.step), pieces - 1) if t else 0
        return self.state(t - index * self.step).reshape(-1, n, n)[pieces + index]


def solve_pieces(form: Explicit, grid: Grid, W: Array, further: int = 0) -> tuple[Pieces, Array]:
    """U for that form of Δ, on `further` intervals more than it needs, and its errors.

    At the i-th end of an interval the error of z is errors[i] @ x, for some x with all |x_j| ≤ 1.
    Raises ConvergenceError if the linear system is singular or too large.
    """
    # H[k] and A[k] are the sums of the terms with the delay kh, and then come their errors.
    terms = np.zeros((2, grid.pieces + 1, 2, form.n, form.n))
    places = 1 - form.is_derivative, (form.delays / (grid.step or 1.0)).round().astype(int)
    np.add.at(terms, places, np.stack([form.matrices, form.errors], axis=1))
    (H, H_errors), (A, A_errors) = terms.swapaxes(1, 2)
    algebraic, *its_errors = _algebraic_rows(
        np.array([H, abs(H), H_errors]), np.array([A, A_errors, abs(A)])
    )
    try:
        ode = _sides(A, -1.0)
        if H[1:].any():
            ode = np.linalg.solve(_sides(H, 1.0), ode)
        flow = _propagator(ode, grid.step, further)
        states, errors = _shoot(*flow, algebraic, sum(its_errors), W)
    except (np.linalg.LinAlgError, ValueError):
        raise ConvergenceError("the boundary value problem of U is singular") from None
    return Pieces(ode, states, grid.step), errors


def _sides(M: Array, sign: float) -> Array:
    """z ↦ sign·Σ_k M_kᵀ U(t + kh) on the pieces left of 0, and Σ_k U(t − kh) M_k on the others."""
    m, n = len(M) - 1, M.shape[1]
    identity, blocks = np.eye(n), np.zeros((2 * m, 2 * m, n, n, n, n))
    from_left = sign * np.einsum("kca,bd->kabcd", M, identity)
    from_right = np.einsum("ac,kdb->kabcd", identity, M)
    for j in range(m):
        blocks[j, j : j + m + 1] = from_left
        blocks[m + j, j : j + m + 1] = from_right[::-1]
    return blocks.transpose(0, 2, 3, 1, 4, 5).reshape(2 * m * n * n, -1)


def _algebraic_rows(H: Array, A: Array) -> Array:
    """The algebraic condition as a matrix that acts on U(−τ), …, U(τ), for each of some H and A."""
    count, m, n = len(H), H.shape[1] - 1, H.shape[2]
    rows = np.zeros((count, 2 * m + 1, n, n, n, n))
    for j in np.flatnonzero(H.any(axis=(0, 2, 3))):
        rows[:, j : j + m + 1] += np.einsum("ica,ikdb->ikabcd", H[:, j], A[:, ::-1])
    rows = rows + rows[:, ::-1].transpose(0, 1, 3, 2, 5, 4)
    return rows.transpose(0, 2, 3, 1, 4, 5).reshape(count, n * n, -1)


def _shoot(
    flow: Array, intervals: int, algebraic: Array, its_error: Array, W: Array
) -> tuple[Array, Array]:
    """z at the start of each interval, and its errors as `solve_pieces` describes them."""
    size, block = len(flow), W.size
    # The conditions act on U(−τ), …, U(τ − h) from z(0), and on all of z(h).
    at_start, at_end = np.eye(size, k=block), -np.eye(size)
    at_start[-block:], at_end[-block:, -block:] = algebraic[:, :size], algebraic[:, size:]
    M = np.zeros((intervals, size, intervals, size))
    for i in range(intervals - 1):
        M[i, :, i], M[i, :, i + 1] = flow, -np.eye(size)
    M[-1, :, 0] += at_start
    M[-1, :, -1] += at_end @ flow
    M, b = M.reshape(intervals * size, -1), np.zeros(intervals * size)
    b[-block:] = -W.ravel()
    inverse = np.linalg.inv(M)
    z = inverse @ b
    z += inverse @ (b - M @ z)

    states = z.reshape(intervals, size)
    changes = abs(b - M @ z) + SUM_ROUNDING * (abs(M) @ abs(z))
    changes[-block:] += its_error @ abs(np.append(states[0], flow[-block:] @ states[-1]))
    errors = (inverse * changes).reshape(intervals, size, -1)
    return states, np.concatenate([errors, flow @ errors[-1:]])


def _propagator(ode: Array, step: float, further: int) -> tuple[Array, int]:
    """exp(L h / q), and the number q of intervals, which is `further` more than are needed."""
    balanced, _, _, scales, _ = dgebal(np.asarray_chkfinite(step * ode), scale=1)
    growth = abs(balanced).sum(axis=0).max()
    if growth > _GROWTH_EXPONENT:
        growth = abs(np.linalg.eigvals(balanced).real).max()
    if not growth / _GROWTH_EXPONENT < MOST_UNKNOWNS // len(ode):
        raise ConvergenceError("the system is too stiff for the length of its delay")
    intervals = int(growth / _GROWTH_EXPONENT) + 1 + further
    return linalg.expm(balanced / intervals) * (scales[:, None] / scales), intervals
