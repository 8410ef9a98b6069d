"""Functions of frequency on one band, as polynomials times oscillatory factors.

On a band, F(ω) = Σ_d p_d(ω) exp(−iωd) with smooth p_d, where each *lag* d is a sum of delays. The
p_d are interpolated at Gauss nodes, and their products with the exponentials are integrated
exactly, so one band can span millions of periods. This is Filon's method (Proc. Roy. Soc.
Edinburgh 49, 38-47). The moments of the last, infinite band come from a path of steepest descent
(Huybrechs and Vandewalle, SIAM J. Numer. Anal. 44 (2006) 1026-1048).
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pdlyap.linalg.gauss import gauss_rule, legendre_values
from pdlyap.linalg.matrices import EPS, Array

NODES = 32
# The tail is smooth by construction, and its moments lose digits at a higher degree.
_TAIL_NODES = 12
# A factor exp(iωt) whose phase changes by this much across a band takes a third of the degree.
RESOLVED_PHASE = 20.0
# The ratio of the ends of a new band, across which the nodes give 1/ω to rounding.
GROWTH = 5.0
# The trapezoidal rule in log y for the tail's moments: exact to rounding in its step and its range.
# The step is exact in binary, or the points would be 1e-14 further apart than the weights assume.
_LOG_STEP, _LOG_RANGE = 1 / 8, 36.0
# Each Gauss rule takes milliseconds to make, on every rank, so products use only a few.
_NODES_STEP = 8
# Up to this many lags a product with all their pairs is faster than Fourier transforms.
_FEW_LAGS = 100
# The work arrays for more times fall out of the cache. A hundred delays make 10,000 pairs.
_TIMES_AT_ONCE = 1000
# One product with the matrix of a map has this many times the flop rate of its thin factors.
_ONE_PRODUCT_SPEED = 4


@dataclass(frozen=True, order=True)
class Band:
    """The frequencies from `low` to `high`, as a function of x in [−1, 1].

    The *tail* has high = inf. There (x + 1)/2 = low/ω, and that factor is kept out of the p_d.
    """

    low: float
    high: float

    @property
    def is_tail(self) -> bool:
        return self.high == np.inf

    @property
    def width(self) -> float:
        """The ratio of ∫ ‖F‖² dω to the mean of ‖p‖², which for the tail is `low`."""
        return self.low if self.is_tail else self.high - self.low

    @property
    def count(self) -> int:
        return _TAIL_NODES if self.is_tail else NODES

    @property
    def frequencies(self) -> Array:
        shares = gauss_rule(self.count).fractions
        return self.low / shares if self.is_tail else self.low + self.width * shares

    @property
    def envelope(self) -> Array:
        """The ratio F / p at the nodes, which is low/ω in the tail and 1 elsewhere."""
        return self.low / self.frequencies if self.is_tail else np.ones(NODES)

    @property
    def is_narrowest(self) -> bool:
        """Whether the nodes of a narrower band would run together."""
        return not self.is_tail and self.width <= NODES**2 * EPS * self.high

    def split(self, pieces: int) -> list["Band"]:
        if self.is_tail:
            return [Band(self.low, GROWTH * self.low), Band(GROWTH * self.low, np.inf)]
        edges = np.linspace(self.low, self.high, pieces + 1).tolist()
        return [Band(*ends) for ends in pairwise(edges)]

    def weights(self, times: Array, count: int, power: int = 2) -> Array:
        """For each time t, the weights of `count` Gauss nodes in ∫ q(x) exp(iωt) dω.

        The rule is exact for a polynomial q below that degree. In the tail q has the factor
        (low/ω)^power. With a power of 1 and t = 0 the integral exists only if q vanishes at inf.
        """
        distinct, which = np.unique(times, return_inverse=True)
        weights = np.empty((count, distinct.size), complex)
        for start in range(0, distinct.size, _TIMES_AT_ONCE):
            part = slice(start, start + _TIMES_AT_ONCE)
            if self.is_tail:
                weights[:, part] = _tail_weights(self.low * distinct[part], count, power)
            else:
                weights[:, part] = _oscillatory_weights(self.width / 2 * distinct[part], count)
        centre = self.low if self.is_tail else (self.low + self.high) / 2
        weights *= self.width * np.exp(1j * centre * distinct)
        return weights[:, which.ravel()].reshape(count, *times.shape)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A matrix function on a band: Σ_c coefficients[:, :, c] φ_c(ω).

    Each φ_c is a Legendre polynomial times exp(−iωd): for each of the `lags` d in turn, the first
    `lengths` of them.
    """

    band: Band
    lags: Array
    lengths: Array
    coefficients: Array

    def weighted(self, X: Array, t: float = 0.0) -> Array:
        """Σ_c' X[..., c'] ∫ conj(φ_c) φ_c' exp(iωt) dω, for each c."""
        degrees, lags = int(self.lengths.max()), self.lags
        count = _NODES_STEP * math.ceil(2 * degrees / _NODES_STEP)
        basis = gauss_rule(count).values[:, :degrees]
        columns = X.reshape(-1, X.shape[-1])
        if lags.size == 1:
            weights = self.band.weights(np.array([t]), count)
            return (columns @ (basis.T * weights.ravel() @ basis)).reshape(X.shape)
        size, flops = X.shape[-1], count * lags.size * (degrees + lags.size)
        if len(columns) > 2 * size and size**2 <= _ONE_PRODUCT_SPEED * flops:
            return (columns @ self.weighted(np.eye(size), t)).reshape(X.shape)
        lag, degree = np.nonzero(np.arange(degrees) < self.lengths[:, None])
        padded = np.zeros((degrees, lags.size, len(columns)), complex)
        padded[degree, lag] = columns.T
        at_nodes = self._mixed(_real_product(basis, padded), t)
        images = _real_product(basis.T, at_nodes)[degree, lag]
        return np.ascontiguousarray(images.T).reshape(X.shape)

    def _mixed(self, values: Array, t: float) -> Array:
        """Σ_d' w(t + d − d') values[:, d'] for each lag d, with the weights w of the nodes."""
        lags, count = self.lags, len(values)
        places = np.round((lags - lags[0]) / np.diff(lags).min()).astype(int)
        step, span = np.ptp(lags) / places[-1], places[-1] + 1
        is_even = np.allclose(
            lags - lags[0], step * places, rtol=0, atol=lags.size * EPS * lags[-1]
        )
        if not (is_even and _FEW_LAGS < span <= 2 * lags.size):
            return self.band.weights(t + lags[:, None] - lags, count) @ values
        # On an even grid that is a convolution.
        weights = self.band.weights(t + step * np.r_[:span, -span:0], count)
        grid = np.zeros((count, 2 * span, values.shape[2]), complex)
        grid[:, places] = values
        spectrum = np.fft.fft(weights)[:, :, None] * np.fft.fft(grid, axis=1)
        return np.fft.ifft(spectrum, axis=1)[:, places]

    def square(self) -> float:
        """∫ ‖F‖_F² dω."""
        return max(float(np.vdot(self.coefficients, self.weighted(self.coefficients)).real), 0.0)

    def real_integral(self) -> Array:
        """∫ Re F dω."""
        degrees, count = int(self.lengths.max()), self.band.count
        weights = self.band.weights(-self.lags, count, power=1)
        moments = weights.T @ gauss_rule(count).values[:, :degrees]
        return (self.coefficients @ moments[np.arange(degrees) < self.lengths[:, None]]).real


def to_coefficients(values: Array) -> Array:
    """The Legendre coefficients from the complex values at the Gauss nodes, on the first axis."""
    return _real_product(gauss_rule(len(values)).to_legendre, values)


def _oscillatory_weights(phases: Array, count: int) -> Array:
    """The weights in the mean of q(x) exp(iκx) over [−1, 1], for each κ in `phases`."""
    moments = np.empty((count, phases.size), complex)
    is_fast = abs(phases) > count
    # Where κ is small, a Gauss rule of high degree is exact to rounding.
    fine = gauss_rule(2 * count + 16)
    waves = np.exp(1j * np.outer(fine.nodes, phases[~is_fast]))
    moments[:, ~is_fast] = _real_product(fine.to_legendre[:count], waves)
    if is_fast.any():
        # The mean of P_k(x) exp(iκx) is i^k j_k(κ), whose recurrence is stable for k < |κ|.
        fast = phases[is_fast]
        bessel = [np.sin(fast) / fast, (np.sin(fast) / fast - np.cos(fast)) / fast]
        for k in range(1, count - 1):
            bessel.append((2 * k + 1) / fast * bessel[k] - bessel[k - 1])
        degrees = np.arange(count)[:, None]
        moments[:, is_fast] = np.sqrt(2 * degrees + 1) * 1j ** (degrees % 4) * bessel
    return _real_product(gauss_rule(count).to_legendre.T, moments)


def _tail_weights(phases: Array, count: int, power: int) -> Array:
    """The weights in ∫₁^∞ q(2/w − 1) w^−power exp(iκ(w − 1)) dw, for each κ in `phases`.

    Along w = 1 + iy the exponential decays for a positive κ. A negative one gives the conjugate.
    """
    y = np.exp(np.arange(-_LOG_RANGE, _LOG_RANGE, _LOG_STEP))
    y = y[y * abs(phases).min() < 2 * _LOG_RANGE]  # beyond, the exponential is negligible
    shares = 1 / (1 + 1j * y)
    path = (1j * _LOG_STEP * y * shares**power)[:, None] * legendre_values(shares, count)
    moments = _real_product(np.exp(-np.outer(abs(phases), y)), path).T
    rule = gauss_rule(count)
    weights = _real_product(rule.to_legendre.T, np.where(phases < 0, moments.conj(), moments))
    weights[:, phases == 0] = (rule.to_legendre[0] * rule.fractions ** (power - 2))[:, None]
    return weights


def _real_product(matrix: Array, values: Array) -> Array:
    """A real matrix times a complex array, along its first axis."""
    pairs = np.ascontiguousarray(values).view(float).reshape(len(values), -1)
    return (matrix @ pairs).view(complex).reshape(len(matrix), *values.shape[1:])
