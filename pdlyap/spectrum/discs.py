"""Rule roots out of a region disc by disc, which needs no symmetry and nothing n×n.

With R = (cE − A0)⁻¹ and the delayed terms f_k(s) M_k,

    R Δ(s) = I + (s − c) R E + Σ_k f_k(s) R M_k.

So a disc about c holds no root if the sum after I has a spectral radius below 1, for all
coefficients as large as they get in the disc. The power method guesses which discs will pass, and a
`Sketch` proves it.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pdlyap.linalg.estimates import Operator, gaussian, spectral_radius
from pdlyap.linalg.matrices import Array, real_times
from pdlyap.model.characteristic import Characteristic
from pdlyap.spectrum.sketch import Sketch

_POLE_STEPS, _GAIN_STEPS = 8, 4  # of the power method
# A proof takes ever longer as the radius nears 1. So a disc is split unless its width takes up at
# most this share of what the loop gain leaves below 1, and the gain is at most this.
_WIDTH_SHARE, _MOST_GAIN = 2 / 3, 0.9
# The smallest square as a share of its distance from 0, which resolves a damping ratio of 2%.
_FINEST = 1 / 128
# Where the loop gain nears 1, finer squares than this would help little at a great cost.
_FINEST_AT_UNIT_GAIN = 1 / 8
_MOST_SQUARES = 600


class _Box(NamedTuple):
    """left ≤ Re s ≤ right and low ≤ Im s ≤ high."""

    left: float
    right: float
    low: float
    high: float

    def widened(self, overhang: float) -> "_Box":
        return self._replace(left=self.left - overhang)


class _Guess(NamedTuple):
    """The power method's estimates at the centre of a box."""

    inverse_distance: float  # to the nearest eigenvalue of (A0, E)
    unit_gains: Array  # for each delayed term, the loop gain over its norm


class Discs:
    """Bounds from a quadtree of squares, each within a disc. Proofs are kept for later calls."""

    def __init__(self, delta: Characteristic) -> None:
        self._delta = delta
        self._guesses: dict[_Box, _Guess] = {}
        self._proved: dict[_Box, float] = {}  # how far left of each box it is free
        self._unproved: dict[_Box, float] = {}  # how far left of each box a proof failed

    def height(
        self, level: float, rightmost: float, radius: float, least: float, finest: float = _FINEST
    ) -> float:
        """A bound on Im λ for roots with level ≤ Re λ ≤ rightmost and |λ| ≤ radius."""
        return self._extent(1j, max(-level, 0.0), rightmost, radius, least, finest)

    def abscissa(self, rightmost: float, radius: float, least: float) -> float:
        """A bound on Re λ for roots with Re λ ≤ rightmost and |λ| ≤ radius."""
        return min(self._extent(1, 0.0, rightmost, radius, least, _FINEST), rightmost)

    def _extent(
        self,
        direction: complex,
        overhang: float,
        rightmost: float,
        radius: float,
        least: float,
        finest: float,
    ) -> float:
        """A bound on Re(λ / direction).

        Halves squares of the first quadrant, the furthest first, until one stays undecided or lies
        within `least`. Those on the imaginary axis are extended to the left by `overhang`.
        """
        if not radius < np.inf:
            return np.inf
        side = 2.0 ** np.ceil(np.log2(radius))  # so that all calls meet the same squares
        squares = [(-side, 0.0, 0.0, side)]
        for _ in range(_MOST_SQUARES):
            furthest, x, y, side = heapq.heappop(squares)
            if -furthest <= least:
                break
            corner = complex(x, y)
            if abs(corner) > radius or x > rightmost:
                continue
            box = _Box(x, min(x + side, rightmost), y, y + side)
            if corner and self._is_free(box, 0.0 if x else overhang):
                continue
            if side < max(finest, _FINEST_AT_UNIT_GAIN * self._loop_gain(box)) * abs(corner):
                break
            for step in (0, 1, 1j, 1 + 1j):
                part = corner + step * side / 2
                end = (part / direction).real + side / 2
                heapq.heappush(squares, (-end, part.real, part.imag, side / 2))
        return min(-furthest, radius)

    def _is_free(self, box: _Box, overhang: float) -> bool:
        """Whether the box and `overhang` left of it hold no root. False means unknown."""
        if overhang <= self._proved.get(box, -1.0):
            return True
        if overhang >= self._unproved.get(box, np.inf):
            return False
        if box in self._guesses and not self._sketch(box, overhang):
            return False
        try:
            solve = self._delta.factor(_centre(box), 0 * self._delta.taus).solve
        except np.linalg.LinAlgError:
            self._unproved[box] = 0.0
            return False
        if box not in self._guesses:
            self._guesses[box] = self._guess(box, solve)
        return self._prove(box, overhang, solve)

    def _prove(self, box: _Box, overhang: float, solve: Operator) -> bool:
        """Run the sketch for a box, if the guesses say that it will pass, and keep the outcome."""
        needed = self._sketch(box, overhang)
        if needed is None:
            return False
        # A list of roots will ask for more overhang, which often costs no more to prove now.
        attempts = [(overhang, needed)]
        for spare in self._spare_overhangs(box, overhang):
            sketch = self._sketch(box, spare)
            if sketch and sketch.steps < 1.2 * needed.steps:
                attempts = [(spare, sketch), (overhang, needed)]
        for width, sketch in attempts:
            if sketch.is_below_one(solve):
                self._proved[box] = width
                return True
        self._unproved[box] = overhang
        return False

    def _spare_overhangs(self, box: _Box, overhang: float) -> Array:
        """Larger overhangs, in rising order. Only a box on the imaginary axis needs any."""
        if box.left:
            return np.zeros(0)
        return overhang + np.array([0.25, 1, 4]) / max(self._delta.tau, 100 / box.high)

    def _guess(self, box: _Box, solve: Operator) -> _Guess:
        delta, start = self._delta, gaussian(self._delta.n)
        resolvent = [lambda x: solve(real_times(delta.E, x))]
        inverse_distance = spectral_radius(resolvent, start, _POLE_STEPS)
        weights = self._weights(box, _centre(box))[2:]
        unit_gains = np.zeros(len(weights))
        # The norms do not tell how the two kinds compare, as only one enters algebraic equations.
        for is_of_kind in delta.is_derivative, ~delta.is_derivative:
            if (own := weights * is_of_kind).any():
                unit_gains[is_of_kind] = self._unit_gain(own, solve, start)
        return _Guess(inverse_distance, unit_gains)

    def _unit_gain(self, weights: Array, solve: Operator, start: Array) -> float:
        """The loop gain of the delayed terms with these weights, over their norm."""
        delta = self._delta
        # With unrelated phases the terms add up in their squares.
        z = weights / weights.max() * np.exp(1j * np.arange(len(weights)) ** 2)
        gain = spectral_radius([lambda x: solve(delta.combine_delayed(z, x))], start, _GAIN_STEPS)
        return gain / float(np.linalg.norm(z * delta.norms[2:]))

    def _sizes(self, box: _Box, weights: Array) -> Array:
        """The guess at the spectral radius of each term."""
        inverse_distance, unit_gains = self._guesses[box]
        return weights * np.concatenate([[inverse_distance, 0], unit_gains * self._delta.norms[2:]])

    def _loop_gain(self, box: _Box) -> float:
        """The guess at the loop gain, up to 1."""
        if box not in self._guesses:
            return 0.0
        return min(float(self._sizes(box, self._weights(box, _centre(box)))[2:].sum()), 1.0)

    def _sketch(self, box: _Box, overhang: float) -> Sketch | None:
        """The test of the box with its overhang, if the guesses say that it will pass soon."""
        weights = self._weights(box.widened(overhang), _centre(box))
        sizes = self._sizes(box, weights)
        gain = sizes[2:].sum()
        if not (gain <= _MOST_GAIN and sizes[0] < 1):
            return None
        sketch = Sketch(self._delta, weights, sizes)
        return sketch if sketch.expected <= gain + _WIDTH_SHARE * (1 - gain) else None

    def _weights(self, box: _Box, centre: complex) -> Array:
        """The most that the coefficient of each term differs in the box from that in R."""
        delta = self._delta
        radius = abs(complex(box.left, box.low) - centre)
        modulus = np.hypot(max(-box.left, box.right), box.high)
        delayed = delta.exponentials(box.left) * np.where(delta.is_derivative, modulus, 1.0)
        return np.concatenate([[radius, 0], delayed])


def _centre(box: _Box) -> complex:
    return complex(box.left + box.right, box.low + box.high) / 2
