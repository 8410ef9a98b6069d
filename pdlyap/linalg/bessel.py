"""Series in Bessel functions, x(t) = J_0(ρt) P_0 + 2 Σ J_k(ρt) P_k, for linear equations in time.

Since 2 J_k' = J_{k−1} − J_{k+1}, a series whose derivative has the coefficients F_k has

    P_1 = F_0 / ρ,      P_{k+1} = 2 F_k / ρ + P_{k−1}.

For x' = A x that is Chebyshev's recurrence on the segment from −iρ to iρ. The series converges for
any ρ. It takes a little over ρt terms if no mode is faster than ρ, and it cancels by about
exp(t·|Re λ|) for a mode λ.

H. Tal-Ezer and R. Kosloff, An accurate and efficient scheme for propagating the time dependent
Schrödinger equation, Journal of Chemical Physics 81 (1984) 3967-3971.
"""

import math

import numpy as np

from pdlyap.linalg.gauss import gauss_rule
from pdlyap.linalg.matrices import EPS, Array

# Terms that are together this many times larger than their sum have cost too many digits.
CANCELLATION = 300.0
# The power method's estimate of ρ is a few percent low, and is multiplied by this.
RADIUS_MARGIN = 1.07
# The factor by which ρ is raised after it has proved too small.
RADIUS_STEP = 1.4
# The least ρt, as a nilpotent equation has the radius 0.
LEAST_PHASE = 1e-3


def recurrence_factor(k: int, radius: float) -> float:
    """The factor of F_{k−1} in P_k."""
    return (2 if k > 1 else 1) / radius


def series_weights(phases: Array, terms: int) -> Array:
    """The J_0(z), 2 J_1(z), 2 J_2(z), … in a row for each z > 0 of `phases`.

    Miller's backward recurrence gives even the tiny ones to full relative accuracy.
    """
    ratios = np.zeros((_negligible_order(max(phases.max(), terms)) + 1, len(phases)))
    for k in range(len(ratios) - 2, 0, -1):
        ratios[k] = 1 / (2 * k / phases - ratios[k + 1])
    ratios[0], ratios[1] = 1, 2 * ratios[1]
    weights = np.cumprod(ratios, axis=0)
    return (weights[:terms] / weights[::2].sum(axis=0)).T


def series_length(phase: float) -> int:
    """The terms that sum any mode to working precision, unless it cancels by `CANCELLATION`."""
    orders = np.arange(2 * _negligible_order(phase))
    growth = math.asinh(min(math.log(CANCELLATION) / phase, 1.0))
    sizes = abs(series_weights(np.array([phase]), len(orders))[0]) * np.exp(growth * orders)
    return int(np.flatnonzero(sizes > CANCELLATION * EPS / 10)[-1]) + 3


class BesselSeries:
    """The series on one step, for which ρh is the `phase`. Its matrices act on the P_k.

    `at_end` gives x(h), and `to_legendre` the orthonormal Legendre coefficients of x(θh) on
    0 ≤ θ ≤ 1, which are about half as many. `envelope` is the largest size of each weight.
    """

    def __init__(self, phase: float) -> None:
        self.phase, self.terms = phase, series_length(phase)
        rule = gauss_rule(series_length(phase / 2))
        values = self.at(np.append(rule.fractions, 1.0))
        self.at_end, self.envelope = values[-1], abs(values).max(axis=0)
        self.to_legendre = rule.values.T * rule.weights @ values[:-1]

    def at(self, fractions: Array) -> Array:
        """The weights that give x(θh), in a row for each θ of the `fractions`."""
        return series_weights(np.maximum(self.phase * fractions, EPS**2), self.terms)


def _negligible_order(phase: float) -> int:
    """An order at which J_k(z) is below 1e-16. Beyond z it falls as Airy's function does."""
    return int(phase + 12 * phase ** (1 / 3)) + 12
