"""The flow exp(tD) of the shooting ODE Z' = D Z, as a series of `linalg.bessel`."""

import math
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
        """Sum the series for this ρ until two terms in a row are negligible. None if it cancels."""
        norm, z = self.ode.rows.norm, radius * time
        previous, current = np.zeros_like(start, order="F"), start.copy("F")
        sums = [float(scipy.special.jv(0, z)) * current, previous.copy("F")]
        total = largest = size = 0.0
        k = negligible_terms = 0
        while negligible_terms < 2:
            orders = range(k + 1, _next_measured(k, z, size, tolerance * total) + 1)
            weights = (2 * scipy.special.jv(orders, z)).tolist()
            with self.ode.repeated(len(orders), start.dtype):
                for k, weight in zip(orders, weights, strict=True):
                    with logged("SeriesTerm"):
                        self.ode.add(current, current, previous, recurrence_factor(k, radius), sign)
                        previous, current, sign = current, previous, -sign
                        add_scaled(sums[k % 2], weight, current)
            size = norm(current)
            term = abs(weight) * size
            if term > largest or negligible_terms:
                total = norm(*sums)
            largest = max(largest, term)
            negligible_terms = 0 if term > tolerance * total else negligible_terms + 1
        self.terms = k
        return None if largest > CANCELLATION * total else sums


def _next_measured(last: int, z: float, size: float, negligible: float) -> int:
    """The next term whose norm is taken, given the `size` of P_k at the last.

    The weights fall from k = z on. A norm costs a pass, so take few until near the end.
    """
    orders = count(max(last + 1, math.ceil(abs(z))))
    return next(
        k for k in orders if k % 4 == 0 or not abs(2 * scipy.special.jv(k, z)) * size > negligible
    )
