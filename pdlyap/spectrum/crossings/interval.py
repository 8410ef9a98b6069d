"""The interval of delays between the nearest crossings that are known so far."""

import math
from typing import NamedTuple

import numpy as np

from pdlyap.errors import ConvergenceError
from pdlyap.linalg.commensurate import denominators
from pdlyap.linalg.matrices import EPS, Array

# Crossings whose delays differ by less than this share are not told apart.
RESOLUTION = 1e-6
# Delays whose ratios have no smaller denominator count as incommensurate.
_MOST_DENOMINATOR = 1000
# A phase beyond this has too few digits left, so it stands for the period of such delays.
_NO_PERIOD = 2 * np.pi / EPS**0.75


class Crossing(NamedTuple):
    """At this `delay` there is the root i·`frequency`. Rounding could move both by their errors."""

    delay: float
    frequency: float | None = None
    delay_error: float = 0.0
    frequency_error: float = 0.0
    multiplicity: int = 1

    def stretched(self, ratio: float) -> "Crossing":
        """The same crossing, measured by a delay that is so many times as long."""
        return self._replace(delay=self.delay * ratio, delay_error=self.delay_error * ratio)


class End(NamedTuple):
    """The same for any parameter: at this `value`, which has this `error`, an interval ends."""

    value: float
    frequency: float | None = None
    error: float = 0.0
    multiplicity: int = 1


class Interval:
    """An interval around the `present` delay, which shrinks as crossings are added.

    A box is [[ω_low, ω_high], [φ_low, φ_high]], and every method takes a stack of them.
    """

    def __init__(self, present: float, period: float, time_scale: float) -> None:
        self.present, self.period, self._time_scale = present, period, present or time_scale
        self.below, self.above = Crossing(0.0), Crossing(math.inf)
        self._known: list[Crossing] = []

    def add(self, crossing: Crossing) -> None:
        if crossing.delay <= crossing.delay_error < self.present:
            # Without a delay the system is marginal, as a plant with no damping is.
            omega = crossing.frequency or 0.0
            crossing = Crossing(0.0, omega, RESOLUTION * self.present, RESOLUTION * omega)
        self._known.append(crossing)
        if self.present <= crossing.delay <= self.above.delay:
            self.above = crossing
        elif crossing.delay and self.below.delay <= crossing.delay < self.present:
            self.below = crossing

    def nearest_delays(self, boxes: Array) -> Array:
        """For each box, its delays that are nearest to the present one: below, and above.

        They are −inf and inf if it has none there, or none that could shorten the interval.
        """
        (low, high), (first, last) = np.moveaxis(boxes, 0, -1)
        present, period = self.present, self.period
        with np.errstate(divide="ignore", invalid="ignore"):
            periods = np.floor((present * high - first) / period)
            below = np.fmin((last + periods * period) / low, present)
            below[~(periods >= 0) | (below <= self.below.delay * (1 + RESOLUTION))] = -np.inf
            periods = np.maximum(np.ceil((present * low - last) / period), 0)
            above = np.maximum((first + periods * period) / high, present)
            is_far = periods * period >= _NO_PERIOD
            above[is_far | (above >= self.above.delay * (1 - RESOLUTION))] = np.inf
        for delay, frequency, delay_error, frequency_error, _ in self._known:
            # Within its errors, no test in floating point can tell a point from this crossing.
            is_alike = (abs(boxes[:, 0] - frequency) <= frequency_error).all(axis=1)
            below[is_alike & (below <= delay + delay_error) & (delay < present)] = -np.inf
            above[is_alike & (above >= delay - delay_error) & (delay >= present)] = np.inf
        return np.column_stack([below, above])

    def distances(self, delays: Array) -> Array:
        """The order in which to search: 0 at the present delay, and 1 at 0 and towards infinity."""
        gaps = abs(delays - self.present) / self._time_scale
        finite = np.where(delays < self.present, gaps, 1 - 1 / (1 + gaps))
        return np.where(np.isfinite(delays), finite, np.inf)

    def proven(self, boxes: Array) -> tuple[float, float]:
        """The part of the interval that these boxes do not reach."""
        below, above = self.nearest_delays(boxes).T
        low, high = below.max(initial=self.below.delay), above.min(initial=self.above.delay)
        return float(low), float(high)

    def unfinished(self, boxes: Array, reason: str) -> ConvergenceError:
        """The error for a search that leaves these boxes undecided."""
        low, high = self.proven(boxes)
        known = f"the system is stable for delays from {low:.6g} to {high:.6g} at least"
        return ConvergenceError(f"{known}. {reason}", (low, high))


def period_of(ratios: Array) -> float:
    """The period of D in φ, for delays in these ratios to the longest."""
    periods = math.lcm(*denominators(ratios, _MOST_DENOMINATOR, 8 * EPS))
    return 2 * np.pi * periods if 0 < periods < _NO_PERIOD / (2 * np.pi) else _NO_PERIOD
