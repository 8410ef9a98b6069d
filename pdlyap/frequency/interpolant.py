"""A response on one band, as F(ω) ≈ Σ_d p_d(x) exp(−iωd), with an error at every frequency.

The p_d are Chebyshev series in the band's variable x. Unlike the expansions behind an integral,
they hold a feedthrough, and so need not vanish at the end of the tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from pdlyap.frequency.bands import Band
from pdlyap.frequency.budget import ErrorBudget
from pdlyap.frequency.panels import node_rounding, root_signal, series_limits, tabulate
from pdlyap.frequency.response import Response
from pdlyap.linalg.gauss import gauss_rule
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.linalg.rounding import SUM_ROUNDING

# Where no root shows in log|det Δ|, coefficients fall by a fifth or more with each degree. The
# interpolant then errs by less than this times the sum of the last three, even at the band's ends.
_ERROR_PER_COEFFICIENT = 8
# So many halvings of the first grid leave a slack below rounding.
_FIRST_INTERVALS, _MOST_HALVINGS = 64, 26
# Only a maximum that is flat keeps more intervals than this, times the matrix's smaller dimension.
_MOST_INTERVALS = 2048


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The `coefficients` by degree, lag, row and column, and the parts of their error.

    `misfit` is the sum of the last three coefficients, and `signal` is that of `root_signal`.
    """

    band: Band
    lags: Array
    coefficients: Array
    misfit: float
    truncation: float
    rounding: float
    signal: float

    @property
    def deviation(self) -> float:
        """The most that F differs from this, if the `signal` shows no root."""
        return _ERROR_PER_COEFFICIENT * self.misfit + self.truncation + self.rounding

    @property
    def is_noise(self) -> bool:
        """Whether rounding is the main error, so that a narrower band would do no better."""
        return self.misfit + self.truncation <= 2 * self.rounding

    def terms(self, x: Array) -> Array:
        """The p_d, by point, lag, row and column."""
        degrees = np.arange(len(self.coefficients))
        return np.tensordot(np.cos(np.outer(np.arccos(x), degrees)), self.coefficients, 1)

    def values(self, x: Array) -> Array:
        """F, by point, row and column."""
        factors = np.exp(-1j * np.outer(frequency_at(self.band, x), self.lags))
        return np.einsum("sd,sdij->sij", factors, self.terms(x))

    def miss(self, x: float, value: Array) -> float:
        """How far the true `value` at x is from this, beyond the rounding of its phases."""
        points = np.array([x])
        phases = EPS * frequency_at(self.band, x) * self.lags[-1] * self.envelope(points)[0]
        return float(gains_of(value - self.values(points)[0]) - 2 * phases)

    def envelope(self, x: Array) -> Array:
        """Σ_d ‖p_d‖₂, which is ‖F‖₂ if there is one lag, and bounds it if there are more."""
        return gains_of(self.terms(x)).sum(axis=1)

    def maximum(self, level: float) -> tuple[float, float]:
        """The x at which the `envelope` is largest, and a bound on it. Below `level` it is rough.

        With x = cos φ, the p_d have second derivatives in φ of at most K = Σ k² ‖c_k‖ in all. A
        norm is convex, so between two points h apart the envelope exceeds the larger of its two
        values by at most K h²/8. The intervals in which it may exceed the best value are halved.
        """
        sizes = _sizes(self.coefficients).sum(axis=1)
        curvature, step = np.arange(sizes.size) ** 2 @ sizes, np.pi / _FIRST_INTERVALS
        most = max(_FIRST_INTERVALS, _MOST_INTERVALS // min(self.coefficients.shape[2:]))
        grid = step * np.arange(_FIRST_INTERVALS + 1)
        values = self.envelope(np.cos(grid))
        starts, left, right = grid[:-1], values[:-1], values[1:]
        best, angle = values.max(), grid[values.argmax()]
        for _ in range(_MOST_HALVINGS):
            slack = curvature * step**2 / 8
            if best + slack < level or slack <= max(EPS * best, self.misfit / 100):
                break
            ends, step = np.maximum(left, right), step / 2
            kept = np.argsort(-ends)[: min(np.count_nonzero(ends + slack >= best), most)]
            middles = starts[kept] + step
            values = self.envelope(np.cos(middles))
            if values.max() > best:
                best, angle = values.max(), middles[values.argmax()]
            starts = np.append(starts[kept], middles)
            left, right = np.append(left[kept], values), np.append(values, right[kept])
        return float(np.cos(angle)), float(best + slack)


def interpolate(
    response: Response,
    band: Band,
    tolerance: float,
    most_terms: int,
    after_node: Callable[[], None],
) -> Interpolant:
    """Sample a band, with a series whose remainder is within `tolerance`. Raises Divergence."""
    longest, limit = series_limits(band, [response], most_terms)
    samples = []
    for omega in band.frequencies:
        samples.append(response.sample(omega, longest, ErrorBudget(np.inf, tolerance), limit))
        after_node()
    lags, values = tabulate([[sample] for sample in samples])
    coefficients = np.tensordot(_to_chebyshev(band.count), values, 1)
    sizes = _sizes(coefficients)
    rounding = max(sample.rounding for sample in samples) + SUM_ROUNDING * sizes.sum()
    logarithms = np.array([sample.log_determinant for sample in samples])
    return Interpolant(
        band,
        lags,
        coefficients,
        misfit=float(sizes[-3:].sum()),
        truncation=max(sample.truncation for sample in samples),
        rounding=float(rounding + node_rounding(band, sizes).sum()),
        signal=0.0 if band.is_tail else root_signal(logarithms),
    )


def value_at(response: Response, omega: float) -> tuple[Array, float]:
    """F(iω) with no series and no interpolation, and its rounding error. Raises Divergence."""
    with np.errstate(all="ignore"):  # the determinant's logarithm is not wanted, and fails at 0
        sample = response.sample(omega, np.inf, ErrorBudget(0.0), 1)
    return sample.terms[0.0], sample.rounding


def frequency_at(band: Band, x: Array | float) -> Array:
    """The ω that belongs to x in [−1, 1]. In the tail, x = −1 gives inf."""
    shares = (1 + np.asarray(x)) / 2
    with np.errstate(divide="ignore"):
        return band.low / shares if band.is_tail else band.low + band.width * shares


def gains_of(matrices: Array) -> Array:
    """The largest singular value of each matrix of a stack."""
    if min(matrices.shape[-2:]) == 1:
        return _sizes(matrices)
    return np.linalg.svd(matrices, compute_uv=False)[..., 0]


def _sizes(matrices: Array) -> Array:
    return np.linalg.norm(matrices, axis=(-2, -1))


@cache
def _to_chebyshev(count: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(gauss_rule(count).nodes, count - 1))
