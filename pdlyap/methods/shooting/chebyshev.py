"""The flow exp(tD) of the shooting ODE Z' = D Z, as a series of `linalg.bessel`."""

import math
from functools import lru_cache
from itertools import count

import numpy as np
import scipy

from pdlyap.linalg.bessel import (
    CANCELLATION,
    LEAST_PHASE,
    RADIUS_MARGIN,
    RADIUS_STEP,
    recurrence_factor,
)
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.linalg.products import add_scaled
from pdlyap.methods.shooting.accuracy import Accuracy
from pdlyap.methods.shooting.ode import ShootingOde, split
from pdlyap.parallel.context import logged
from pdlyap.parallel.rows import sum_of_squares

# A norm costs a pass over the block, so only some terms are measured.
_MEASURED_EVERY = 4


class ChebyshevFlow:
    """exp(tD) = J_0(ρt) P_0 + 2 Σ J_k(ρt) P_k, where P_{k+1} = 2 D P_k / ρ + P_{k−1}.

    D maps a pair (P, ±P) to (Q, ∓Q) with Q = P A0 ± Pᵀ A1, so one matrix carries the recurrence.
    The series converges for any ρ, and cancels if ρ is too small; then ρ is raised for good.
    """

    def __init__(self, ode: ShootingOde, radius: float | None = None) -> None:
        self.ode = ode
        self.radius = RADIUS_MARGIN * (ode.radius if radius is None else radius)
        self.terms = 0

    def advance(self, Z: Array, time: float, accuracy: Accuracy) -> None:
        """Move the block of [Z1 Z2] on by `time`, in place. Collective."""
        Z1, Z2 = split(Z)
        tolerance = accuracy.tolerance
        if self.ode.rows.comm.any(not np.array_equal(Z1, Z2)):
            parts = [((Z1 + Z2) / 2, 1), ((Z1 - Z2) / 2, -1)]
            Z.fill(0)
            for start, sign in parts:
                even, odd = self._series(start, sign, time, tolerance)
                Z1 += even + odd
                Z2 += sign * (even - odd)
        else:
            start = Z1.astype(accuracy.dtype, copy=False)
            even, odd = self._series(start, 1, time, tolerance)
            np.add(even, odd, out=Z1)
            np.subtract(even, odd, out=Z2)

    def from_middle(self, X: Array, time: float) -> tuple[Array, Array]:
        """Z1 and Z2 at `time` from Z1 = Z2 = X, to working precision. Collective."""
        even, odd = self._series(X, 1, time, EPS)
        return even + odd, even - odd

    def _series(self, start: Array, sign: int, time: float, tolerance: float) -> list[Array]:
        """The sums of the even and of the odd terms."""
        if abs(time) < np.finfo(float).tiny:
            return [start.copy("F"), np.zeros_like(start, order="F")]
        radius = max(self.radius, LEAST_PHASE / abs(time))
        while (sums := self._sum_for_radius(start, sign, radius, time, tolerance)) is None:
            self.radius = radius = RADIUS_STEP * radius
        return sums

    def _sum_for_radius(
        self, start: Array, sign: int, radius: float, time: float, tolerance: float
    ) -> list[Array] | None:
        """Sum the series for this ρ until two terms in a row are negligible. None if it cancels.

        The terms come in runs, and the ranks add up their norms only at the end of each. The first
        supposes that the P_k are as large as their sum, and is usually the only one.
        """
        rows, z = self.ode.rows, radius * time
        previous, current = np.zeros_like(start, order="F"), start.copy("F")
        sums = [_weight(0, z) * current, previous.copy("F")]
        k, largest, negligible_weight = 0, 0.0, tolerance
        while True:
            last = _last_order(k, z, negligible_weight)
            orders, squares = range(k + 1, last + 1), {}
            with self.ode.repeated(len(orders), start.dtype):
                for k in orders:
                    with logged("SeriesTerm"):
                        self.ode.add(current, current, previous, recurrence_factor(k, radius), sign)
                        previous, current, sign = current, previous, -sign
                        add_scaled(sums[k % 2], _weight(k, z), current)
                    # Only a P_k that grows can cancel, and its terms peak beyond k = z.
                    if k >= last - 1 or (k >= abs(z) and k % _MEASURED_EVERY == 0):
                        squares[k] = sum_of_squares(current)
            *sizes, total = rows.norms([*squares.values(), sum_of_squares(*sums)])
            terms = [
                abs(_weight(order, z)) * size for order, size in zip(squares, sizes, strict=True)
            ]
            largest = max(largest, *terms)
            if not max(terms[-2:]) > tolerance * total:
                self.terms = last
                return None if largest > CANCELLATION * total else sums
            negligible_weight = tolerance * total / max(sizes[-2:])


@lru_cache(maxsize=1024)
def _weight(k: int, z: float) -> float:
    return (2 if k else 1) * float(scipy.special.jv(k, z))


def _last_order(done: int, z: float, negligible: float) -> int:
    """The second order after `done` with a negligible weight. The weights fall from k = z on."""
    orders = count(max(done + 1, math.ceil(abs(z))))
    return next(k for k in orders if not abs(_weight(k, z)) > negligible) + 1
