"""The crossings of a loop L whose delays are fixed, as its gain, phase or further delay changes.

The closed loop T = L/(1 + L) is stable, so it has no pole on the axis even if L does. The loop κL
has the root iω where T(iω) = 1/(1 − κ). So the crossings lie on two straight lines:

    Im T = 0 for a gain κ,      Re T = 1/2 for a phase κ = exp(−iφ), and so for the delay φ/ω.

The axis is covered with bands, the last of which reaches to ω = ∞. A band that spans few periods
of the delays is split until Chebyshev series resolve both T and log|det Δ|, which shows every pole
however little of it T does. T is then sampled at the extrema of its series, so each crossing lies
between two samples or at one. Any other band is split until a disc that holds T for all phases of
the delays (`closed_loop.py`) is clear of the parts of both lines that could shorten a margin.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pdlyap.errors import ConvergenceError
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.linalg.rounding import ACCUMULATED_ROUNDING
from pdlyap.parallel.context import Context
from pdlyap.parallel.tasks import spread
from pdlyap.spectrum.crossings.boxes import split_frequency
from pdlyap.spectrum.crossings.closed_loop import ClosedLoop, Discs, dips
from pdlyap.spectrum.crossings.interval import RESOLUTION, End
from pdlyap.spectrum.newton import is_sensitive

# The degree of a band's series, and how many of their last coefficients measure their error.
_DEGREE, _LAST_TERMS = 48, 4
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# A series of that degree resolves exp(−iωτ) to rounding over this many radians.
_MOST_RADIANS = 30
# A pole on a band leaves an error of about 1/_DEGREE in log|det Δ|, whatever its residue.
_LOG_DET_ERROR = 1e-4
# The series reach this share of a band's width beyond it, so that no crossing lies at their ends.
_OVERLAP = 0.03
# A sample is clearly off a line at this many times its error.
_CLEARANCE = 4
# Beyond this factor, 1 is lost in the rounding of 1 + κL.
LARGEST_GAIN = 1 / (4 * EPS)
# Some seconds for a small loop.
_MOST_BANDS = 5000

Band = tuple[float, float]


class Point(NamedTuple):
    """T at a `frequency` where it is real, or else has the real part 1/2."""

    frequency: float
    value: complex
    error: float
    is_real: bool


class Margins:
    """The nearest crossings that are known so far. The `phase` is in radians."""

    def __init__(self) -> None:
        self.low = End(0.0)
        self.high = self.phase = self.delay = End(math.inf)

    def add(self, point: Point) -> None:
        omega, T, error, is_real = point
        if not is_real:
            # κ = 1 − 1/T has the modulus 1.
            lag, error = 2 * math.atan2(0.5, -T.imag), error / abs(T) ** 2
            if (phase := min(lag, 2 * math.pi - lag)) < self.phase.value:
                self.phase = End(phase, omega, error)
            if lag / omega < self.delay.value:
                self.delay = End(lag / omega, omega, error / omega)
        # A zero of L on the axis gives T = 0, and a pole T = 1.
        elif min(abs(T.real), abs(T.real - 1)) > error:
            gain = End(1 - 1 / T.real, omega, error / T.real**2)
            if self.low.value < gain.value < 1:
                self.low = gain
            elif 1 < gain.value < min(self.high.value, LARGEST_GAIN):
                self.high = gain

    def distances(self, T: Array) -> Array:
        """How far each T is from the points that would shorten a margin by more than RESOLUTION."""
        low = max(self.low.value * (1 + RESOLUTION), 1 / LARGEST_GAIN)
        high = min(self.high.value * (1 - RESOLUTION), LARGEST_GAIN)
        # Unless the delay margin is 0, any phase could shorten it.
        phase = math.pi if self.delay.value else min(self.phase.value, math.pi) * (1 - RESOLUTION)
        along = np.minimum(T.real - 1 / (1 - high), 1 / (1 - low) - T.real)
        to_gains = np.hypot(np.maximum(along, 0), T.imag)
        along = 0.5 / math.tan(phase / 2) - abs(T.imag)
        return np.minimum(to_gains, np.hypot(np.maximum(along, 0), T.real - 0.5))


def nearest_margins(context: Context, loop: ClosedLoop) -> Margins:
    """The crossings nearest to κ = 1. The closed loop must be stable. Collective."""
    margins, middle = context.on_root(lambda: (_margins_at_ends(loop), _first_split(loop)))
    most = context.options.number("roots_effort", 1.0) * _MOST_BANDS
    new, count = [(0.0, middle), (middle, math.inf)], 0
    waiting: dict[Band, Discs | None] = {}
    while True:
        outcomes = spread(context.comm, lambda band: _examined(loop, band), new)
        for band, outcome in zip(new, outcomes, strict=True):
            if isinstance(outcome, list):
                for point in outcome:
                    margins.add(point)
            else:
                waiting[band] = outcome
        count += len(new)
        clearances = context.comm.bcast([_clearance(margins, each) for each in waiting.values()])
        left = {band: each for band, each in zip(waiting, clearances, strict=True) if each < 0}
        if not left:
            return margins
        if count > most:
            raise _unfinished(context, loop, min(left)[0])
        # The low frequencies usually decide the margins, and otherwise the highest peak does.
        chosen = {
            *sorted(left)[: context.comm.size],
            min(left, key=lambda band: (left[band], band)),
        }
        waiting = {band: waiting[band] for band in left if band not in chosen}
        new = [half for band in sorted(chosen) for half in _halves(band)]


def _unfinished(context: Context, loop: ClosedLoop, omega: float) -> ConvergenceError:
    """More work does not help where rounding keeps the series from converging. Collective."""
    value, error, _ = context.on_root(lambda: loop.values(np.array([omega])))
    advice = f"-{context.options.prefix}roots_effort 10 allows ten times the work"
    if is_sensitive(error[0], abs(value[0]), 1):
        advice = "Rounding hides L there; write the loop in better conditioned coordinates"
    return ConvergenceError(
        f"the search for margins ended at the frequency {omega:.6g}, above which a crossing could "
        f"not be ruled out. {advice}"
    )


def _margins_at_ends(loop: ClosedLoop) -> Margins:
    """Those that ω = 0 and ω = ∞ give. At ∞, any change of the delays can give them any phases."""
    margins, limit = Margins(), loop.discs(np.full(1, np.inf), is_divided=True)
    centre, radius, error = (float(each[0].real) for each in limit[:3])
    if radius == math.inf:
        raise ConvergenceError(
            "the loop's gain at high frequency could not be bounded, as its neutral terms or "
            "delayed feedthroughs are too strong"
        )
    error += ACCUMULATED_ROUNDING * radius
    for T in centre - radius, centre + radius:
        margins.add(Point(math.inf, T, error, True))
    if centre + radius >= 0.5 - error:
        if abs(centre - 0.5) < radius:
            height = math.sqrt(radius**2 - (centre - 0.5) ** 2)
            margins.add(Point(math.inf, complex(0.5, height), error, False))
        margins.delay = End(0.0, math.inf)
    zero = loop.values(np.zeros(1))
    margins.add(Point(0.0, complex(zero.value[0]), float(zero.error[0]), True))
    return margins


def _first_split(loop: ClosedLoop) -> float:
    return float(1 / max(loop.delta.tau, 1 / loop.delta.rate))


def _halves(band: Band) -> list[Band]:
    middle = float(split_frequency(*np.array(band)))
    return [(band[0], middle), (middle, band[1])]


def _frequencies(band: Band, x: Array) -> Array:
    """Map [−1, 1] onto the band: linearly in ω from 0, in 1/ω up to ∞, and otherwise in log ω."""
    (low, high), share = band, (x + 1) / 2
    if not low:
        return high * share
    with np.errstate(divide="ignore"):
        return low / (1 - share) if high == math.inf else low * (high / low) ** share


def _examined(loop: ClosedLoop, band: Band) -> list[Point] | Discs | None:
    """The crossings in a short band, or the discs of a long one. None if it is not resolved."""
    low, high = band
    if high < math.inf and (high - low) * loop.delta.tau <= _MOST_RADIANS:
        reach = _frequencies(band, (1 + 2 * _OVERLAP) * np.array([-1, 1]))
        return _crossings(loop, (max(reach[0], 0.0), reach[1]))
    discs = loop.discs(_frequencies(band, _NODES), is_divided=high == math.inf)
    is_resolved = np.isfinite(discs.radius).all() and _error(discs.log_dets) <= _LOG_DET_ERROR
    return discs if is_resolved else None


def _error(values: Array) -> float:
    """That of the series through these values at the nodes. NaN unless they are finite."""
    with np.errstate(invalid="ignore"):
        return float(abs(_TO_SERIES[-_LAST_TERMS:] @ values).max())


def _clearance(margins: Margins, discs: Discs | None) -> float:
    """The least gap between the discs and a crossing that matters, between the nodes too."""
    if discs is None:
        return -math.inf
    gaps = margins.distances(discs.centre) - discs.radius
    return float((gaps - dips(gaps) + _CLEARANCE * discs.error).min())


def _crossings(loop: ClosedLoop, band: Band) -> list[Point] | None:
    """Every point of the band at which T is on one of the two lines."""
    at_nodes = loop.values(_frequencies(band, _NODES))
    tolerance = ACCUMULATED_ROUNDING * abs(at_nodes.value).max() + at_nodes.error.max()
    if not (_error(at_nodes.log_det) <= _LOG_DET_ERROR and _error(at_nodes.value) <= tolerance):
        return None
    series = chebyshev.chebtrim(_TO_SERIES @ at_nodes.value, tolerance)
    slope = chebyshev.chebder(series)
    extrema = np.concatenate([chebyshev.chebroots(part) for part in (slope.real, slope.imag)])
    extrema = extrema.real[abs(extrema) < 1]
    x, order = np.unique(np.append(_NODES, extrema), return_index=True)
    at_extrema = loop.values(_frequencies(band, extrema))
    T, errors = (np.append(at_nodes[k], at_extrema[k])[order] for k in range(2))

    def at(place: float) -> tuple[complex, float]:
        value, error, _ = loop.values(_frequencies(band, np.array([place])))
        return complex(value[0]), float(error[0])

    points = []
    # Each line is Im(turn·(T − 1/2)) = 0.
    for turn in 1, 1j:

        def offset(place: float, turn: complex = turn) -> float:
            return (turn * (at(place)[0] - 0.5)).imag

        for place, width in _zeros(offset, x, (turn * (T - 0.5)).imag, errors):
            (value, error), rate = at(place), turn * chebyshev.chebval(place, slope)
            shift = min(error / abs(rate.imag), width) if rate.imag else width
            omega = float(_frequencies(band, np.array(place)))
            points.append(Point(omega, value, float(error + abs(rate) * shift), turn == 1))
    return points


def _zeros(
    function: Callable[[float], float], x: Array, values: Array, errors: Array
) -> Iterator[tuple[float, float]]:
    """Where a function that is monotonic between its samples changes its sign, or touches 0.

    Each comes with how far it could be off if the function has no slope there. Samples that stay
    within their errors up to an end give none, as when the phase only tends to −180°.
    """
    from scipy.optimize import brentq

    clear = np.flatnonzero(abs(values) > _CLEARANCE * errors)
    for first, last in pairwise(clear):
        sizes = abs(values[first : last + 1])
        nearest = first + sizes.argmin()
        if (values[first] > 0) != (values[last] > 0):
            place = brentq(function, x[first], x[last], xtol=EPS, disp=False)
            yield place, x[last] - x[first]
        elif sizes.min() <= errors[nearest]:
            growth = sizes[[0, -1]] / errors[nearest]
            yield x[nearest], (abs(x[[first, last]] - x[nearest]) / np.sqrt(growth)).max()
