"""The largest gain over all phases of the long delays.

Where exp(−iωτ) turns much faster than anything else in G changes, its phase may be taken as a
variable θ of its own. The maximum of ‖G(iω, θ)‖₂ over θ bounds the gain, and the peaks come close
to it. At ω = inf it is the part of the strong H∞ norm that no finite frequency need show.

To reach that end, G is written with the Δ̃ and the Π of `model/descriptor.py` as

    G = C (Δ̃/s)⁻¹ (B/s + Π B/a) + D.

As for γ(0) in `model/neutral.py`, the maximum is the best of some local ones.

S. Gumussoy and W. Michiels, SIAM Journal on Control and Optimization 49 (2011) 2212-2238.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from pdlyap.frequency.bands import RESOLVED_PHASE, Band
from pdlyap.frequency.interpolant import frequency_at, gains_of
from pdlyap.frequency.response import SAME_LAG
from pdlyap.linalg.commensurate import denominators
from pdlyap.linalg.lu import LU
from pdlyap.linalg.matrices import EPS, Array, real_times, to_dense
from pdlyap.model.characteristic import Term, mapped
from pdlyap.model.descriptor import descriptor_of, regularised
from pdlyap.model.transfer import TransferFunction

# Delays that are multiples of one base, up to this many times, share its angle. Each multiple can
# add a local maximum, so other delays get angles of their own, which only raises the bound.
_MOST_MULTIPLES = 20
# The trials for each variable and each multiple, and the most in all.
_TRIALS, _MOST_TRIALS = 64, 1024
# They share so many frequencies, at which Δ without its long delays is factored too.
_FREQUENCIES = 16
# A trial starts a local search if it beats this many neighbours, and is among the best so many.
_NEIGHBOURS, _LOCAL_SEARCHES = 6, 4
# The periods on either side of a maximum in which the true phases are compared with its own.
_PERIODS = 1000
# The step of a second difference, in radians.
_STEP = EPS**0.25


class FreePhases:
    """G with any factors in place of exp(−iωτ), one for each of its `delays`. Not collective."""

    def __init__(self, transfer: TransferFunction) -> None:
        descriptor, self.delta = descriptor_of(transfer.delta), regularised(transfer.delta)
        self._outputs, self._shape = transfer.outputs, transfer.shape
        self._inputs = mapped(to_dense, transfer.inputs)
        self._feedthrough = mapped(to_dense, transfer.feedthrough)
        self._algebraic: list[Term] = []
        if descriptor:
            parts = mapped(lambda B: descriptor.projector @ B / descriptor.rate, self._inputs)
            self._algebraic = [term for term in parts if term.matrix.any()]
        terms = *self.delta.terms, *self._inputs, *self._outputs, *self._feedthrough
        self.delays = np.unique([term.delay for term in terms])
        self._orders = np.append([True, False], self.delta.is_derivative)

    def limit(self) -> float:
        """The largest gain at ω = inf, where each delay has an angle of its own."""
        terms = list(self._feedthrough)
        if self._algebraic:
            neutral = [term for term in self.delta.terms if term.order]
            terms += [*neutral, *self._algebraic, *self._outputs]
        is_free = np.isin(self.delays, [term.delay for term in terms if term.delay])
        return Search(self, None, _multiples(self.delays, is_free, 1)).bound

    def search(self, band: Band) -> "Search":
        """In a band in which Δ without its long delays has no root near the axis."""
        is_free = self.delays > (0.0 if band.is_tail else RESOLVED_PHASE / band.width)
        return Search(self, band, _multiples(self.delays, is_free, _MOST_MULTIPLES))

    def gain(self, omega: float, factors: Array) -> float:
        """‖G‖₂. Raises LinAlgError at a root."""

        def weighted(terms: Sequence[Term]) -> list[tuple[complex, Array]]:
            return [(factors[self.delays.searchsorted(tau)], M) for M, tau, _ in terms]

        G = sum((z * D for z, D in weighted(self._feedthrough)), np.zeros(self._shape))
        if omega < np.inf or self._algebraic:
            sources: Any = sum(z * B for z, B in weighted(self._inputs)) * (-1j / omega)
            sources = sum((z * B for z, B in weighted(self._algebraic)), sources)
            states = self._factor(omega, factors).solve(sources)
            G = sum((z * real_times(C, states) for z, C in weighted(self._outputs)), G)
        return float(gains_of(G))

    def log_determinant(self, omega: float, factors: Array) -> float:
        """log|det(Δ̃/s)|."""
        return float(np.log(abs(self._factor(omega, factors).pivots())).sum())

    def _factor(self, omega: float, factors: Array) -> LU:
        weights = np.where(self._orders, 1.0, 1j / omega)
        weights[2:] *= factors[self.delays.searchsorted(self.delta.taus)]
        return self.delta.pencil.factor(weights)


class Search:
    """The local maxima of the gain in a `band`, or without one at ω = inf.

    A *point* holds the band's x and then the angles. Each row of the `multiples` makes the phase of
    one delay from the angles, or is zero if that delay keeps its true phase.
    """

    def __init__(self, transfer: FreePhases, band: Band | None, multiples: Array) -> None:
        self._transfer, self._band, self._multiples = transfer, band, multiples
        self._is_free, self._degrees = multiples.any(axis=1), multiples.max(axis=0, initial=0)
        self.angles = self._degrees.size
        try:
            self._maxima = sorted(self._local_maxima(), key=lambda each: -each[0])
        except np.linalg.LinAlgError:
            self._maxima = [(np.inf, np.zeros(1 + self.angles))]
        self.bound = self._maxima[0][0]

    def matching_frequency(self) -> float:
        """One near the highest maximum, at which the true phases are nearly those of that."""
        band, point = self._band, self._maxima[0][1]
        assert band
        omega, delays = self._frequency(point), self._transfer.delays[self._is_free]
        phases = (self._multiples @ point[1:])[self._is_free]
        centre = omega if omega < np.inf else band.low
        turns = np.round((centre * delays[-1] - phases[-1]) / (2 * np.pi))
        turns += np.array(sorted(range(-_PERIODS, _PERIODS + 1), key=abs))
        candidates = np.clip((phases[-1] + 2 * np.pi * turns) / delays[-1], band.low, band.high)
        misses = abs(np.exp(1j * (np.outer(candidates, delays) - phases)) - 1).sum(axis=1)
        # Of those that match equally well, the nearest.
        return float(candidates[np.argmin(misses.round(6))])

    def highest_peak(self, level: float) -> tuple[float, float]:
        """The highest gain with the true phases, if it exceeds `level`, and its frequency.

        Every delay must be long, G smooth in 1/ω, and the `bound` so close to the level that a
        quadratic describes each maximum down to it. Only a close approach to one can then matter.
        """
        delays, scale = self._transfer.delays, np.ones(1)
        found, seen = [], list[Array]()
        for value, point in self._maxima:
            place = np.exp(1j * point[1:])
            if value <= level or any(abs(place - each).max() < np.sqrt(_STEP) for each in seen):
                continue
            seen.append(place)
            for omega in self._closest_approaches(point):

                def gain(shift: Array, omega: float = omega) -> float:
                    phases = omega * delays + shift * delays / delays[-1]
                    return self._transfer.gain(omega + shift[0] / delays[-1], np.exp(-1j * phases))

                peak, shift = _ascend(gain, np.zeros(1), scale, [(-1, 1)], level)
                found.append((peak, float(omega + shift[0] / delays[-1])))
        return max(found, default=(0.0, np.inf))

    def _closest_approaches(self, point: Array) -> Array:
        """The frequencies at which a quadratic model of this maximum gives the highest gains."""
        band, delays = self._band, self._transfer.delays
        assert band
        # The angles turn at these rates. The maximum and its height drift a little with 1/ω.
        rates = delays[self._multiples.argmax(axis=0)] / self._degrees
        grid = np.array([-1.0, -0.7, 0.0, 1.0])
        tops = [self._climb(self._gain, np.append(x, point[1:]), moves_x=False) for x in grid]
        omega = np.arange(band.low, band.high, np.pi / 2 / delays[-1])
        height, *angles = (
            Polynomial.fit(1 / frequency_at(band, grid), column, grid.size - 1)(1 / omega)
            for column in np.transpose([[value, *top[1:]] for value, top in tops])
        )
        misses = (np.outer(omega, rates) - np.transpose(angles) + np.pi) % (2 * np.pi) - np.pi
        steps = _STEP * np.eye(1 + self.angles)[1:] / self._degrees[:, None]
        signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        values = [[[self._gain(point + s @ [a, b]) for s in signs] for a in steps] for b in steps]
        curvature = -(values @ signs.prod(axis=1)) / 4 / np.outer(*[steps.sum(axis=1)] * 2)
        slope = curvature @ rates
        shifts = -(misses @ slope) / max(rates @ slope, np.finfo(float).tiny)
        misses += np.outer(shifts, rates)
        gains = height - ((misses @ curvature) * misses).sum(axis=1) / 2
        # Each approach is counted once, by the frequency that is nearest to it.
        gains[abs(shifts) * delays[-1] > np.pi / 4] = -np.inf
        best = np.argpartition(-gains, _LOCAL_SEARCHES)[:_LOCAL_SEARCHES]
        return (omega + np.clip(shifts, -1 / delays[-1], 1 / delays[-1]))[best]

    def _local_maxima(self) -> list[tuple[float, Array]]:
        grid = np.cos(np.linspace(0, np.pi, _FREQUENCIES if self._band else 1))
        if not self.angles:
            return [(self._gain(grid), grid)]
        trials, transfer = _trials(grid, self._degrees), self._transfer
        gains = np.array([self._gain(point) for point in trials])
        places = np.column_stack([2 * trials[:, 0], np.exp(1j * trials[:, 1:] @ self._multiples.T)])
        starts = list(trials[_summits(places, gains)[: _LOCAL_SEARCHES + self._degrees.max()]])
        if self._is_free[transfer.delays.searchsorted(transfer.delta.taus)].any() and gains.any():
            # A narrow peak may hide between the trials, but det Δ is small around it.
            def smallness(point: Array, size: float = 1.0) -> float:
                return -transfer.log_determinant(*self._arguments(point, size))

            few = trials[: _TRIALS * self._degrees.max()]
            plain = np.resize([smallness(point, 0.0) for point in few[: grid.size]], len(few))
            nearest = few[np.argmax([smallness(point) for point in few] - plain)]
            starts.append(self._climb(smallness, nearest, moves_x=False)[1])
        return [self._climb(self._gain, start, moves_x=bool(self._band)) for start in starts]

    def _climb(
        self, function: Callable[[Array], float], start: Array, moves_x: bool
    ) -> tuple[float, Array]:
        bounds = [(-1.0, 1.0) if moves_x else (start[0], start[0])] + [(None, None)] * self.angles
        return _ascend(function, start, np.append(1.0, self._degrees), bounds, function(start))

    def _gain(self, point: Array) -> float:
        return self._transfer.gain(*self._arguments(point))

    def _arguments(self, point: Array, size: float = 1.0) -> tuple[float, Array]:
        """ω and the factors, of which the free ones have this `size`."""
        omega = self._frequency(point)
        true = np.exp(-1j * self._transfer.delays * (omega if omega < np.inf else 0.0))
        free = size * np.exp(-1j * self._multiples @ point[1:])
        return omega, np.where(self._is_free, free, true)

    def _frequency(self, point: Array) -> float:
        return float(frequency_at(self._band, point[0])) if self._band else np.inf


def _multiples(delays: Array, is_free: Array, most: int) -> Array:
    """The phase of each free delay, in its row, as a multiple of one of a few angles."""
    columns, left = [], list(np.flatnonzero(is_free)[::-1])
    while left:
        is_shared, degree = np.zeros(delays.size, bool), 1
        for k, denominator in zip(left, denominators(delays[left], most, SAME_LAG), strict=True):
            if 0 < (common := math.lcm(degree, denominator)) <= most:
                is_shared[k], degree = True, common
        columns.append(is_shared * np.round(delays / delays[left[0]] * degree))
        left = [k for k in left if not is_shared[k]]
    return np.array(columns, int).reshape(-1, delays.size).T


def _trials(grid: Array, degrees: Array) -> Array:
    """Points whose x runs through the `grid` again and again, with angles that fill the torus."""
    count = min(_TRIALS * int(degrees.sum() + 2 * (grid.size > 1)), _MOST_TRIALS)
    # The powers of this root, which for one angle is the golden ratio, spread points evenly.
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (degrees.size + 1))
    turns = np.outer(np.arange(count), root ** -np.arange(1.0, degrees.size + 1)) % 1
    return np.column_stack([np.resize(grid, count), 2 * np.pi * turns])


def _summits(places: Array, values: Array) -> Array:
    """The indices of the values that none of their neighbours exceeds, the largest first."""
    products = (places @ places.conj().T).real
    distances = products.diagonal() - 2 * products
    neighbours = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, : _NEIGHBOURS + 1]
    found = np.flatnonzero(values >= values[neighbours].max(axis=1))
    return found[np.argsort(-values[found])]


def _ascend(
    function: Callable[[Array], float], start: Array, scales: Array, bounds: list[Any], size: float
) -> tuple[float, Array]:
    """A local maximum and its point. The function changes by about `size` as point·scales by 1."""
    from scipy.optimize import minimize

    size = abs(size) or 1.0
    # The differences give the slope to about 1e-8, and a slope of g leaves an error of about g².
    settings = {"method": "L-BFGS-B", "bounds": bounds, "options": {"ftol": 1e-14, "gtol": 1e-7}}
    found = minimize(lambda y: -function(y / scales) / size, start * scales, **settings)
    return float(-found.fun * size), found.x / scales
