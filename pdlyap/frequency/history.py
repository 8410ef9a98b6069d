"""A user's history φ on [−τ, 0] as a piecewise polynomial, with breaks at its kinks and jumps.

Each piece is a Legendre series from samples at Chebyshev points. Bisection locates the kinks and
jumps, and the many short pieces that it leaves are then joined by L2 projection.

The term M_k x(t − τ_k) depends on φ only through M_k φ on [−τ_k, 0]. So the relative error of an
approximation p in state i is taken to be

    Σ_k w_ki · mean |φ_i − p_i| over [−τ_k, 0]  /  max_t (Σ_{k: τ_k ≥ −t} w_ki) |φ_i(t)|,

where w_k are the `strengths` of the term. A jump need then only be located closely, and a part of φ
on which no term depends may be of any size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from pdlyap.errors import ConvergenceError
from pdlyap.linalg.gauss import gauss_rule
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.model.characteristic import Term

TERMS = 16
# This many further terms of an interpolant estimate its error.
_EXTRA_TERMS = 4
# A pulse can hide between the samples of the first pieces, which are at most 1% of τ apart.
_FIRST_PIECES = 8
# Enough for a table of some thousand samples, and no more entries than a gigabyte holds.
_MOST_PIECES, _MOST_ENTRIES = 30_000, 1e8
# A state that is smaller than this share of the largest may be mere rounding.
_NEGLIGIBLE = 1e-4
# A joined piece may err this many times as much, so that it absorbs the short ones at a kink.
# It is a projection, whose error barely shows in a cost.
_JOINED_ERROR_RATIO = 300
# No break can be located much more closely than this share of the delay.
_FINEST = 2e-15

_GAUSS = gauss_rule(TERMS)
# These include both ends, so that no jump lies between the samples of two pieces.
_SAMPLES = -np.cos(np.linspace(0, np.pi, TERMS + _EXTRA_TERMS))
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_SAMPLES, _SAMPLES.size - 1))


def strengths(term: Term) -> Array:
    """About how much a delayed term adds to E x, for a history of 1 in each state."""
    columns = np.ravel(abs(term.matrix).sum(axis=0))
    return columns if term.order else columns * term.delay


@dataclass(frozen=True)
class Piecewise:
    """Legendre `coefficients` by piece, degree and state.

    By piece and state, `errors` are the mean errors, and `weights` turn the integral of an error
    into a relative one. `sizes` hold the largest product of each state's `strengths` and its
    values. The system damps what oscillates faster than its `rate`.
    """

    breaks: Array
    coefficients: Array
    errors: Array
    weights: Array
    sizes: Array
    rate: float

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, times: Array) -> Array:
        """The values at these times, with the states on a further axis."""
        own = np.searchsorted(self.breaks[1:-1], times)
        shares = (times - self.breaks[own]) / np.diff(self.breaks)[own]
        basis = legendre.legvander(2 * shares - 1, TERMS - 1)
        return np.einsum("...d,...ds->...s", basis, self.coefficients[own])

    def relative(self, errors: Array) -> float:
        """The relative error of the worst state, for mean `errors` by piece and state."""
        return float((np.diff(self.breaks) @ (errors * self.weights)).max())

    def projected(self, breaks: Array, power: int = 1, share: float = 1.0) -> "Piecewise":
        """The L2 projection onto piecewise polynomials with these breaks.

        Its errors grow by that `share` of the mean of the difference, or for a `power` of 2 of its
        root mean square. The difference oscillates, and so counts as far as it is not damped.
        """
        pieces = []
        for low, high in pairwise(breaks):
            coefficients, own, rule, misfits = self._fit(low, high)
            rule /= high - low
            misfit = np.einsum("pj,pjs->s", rule, misfits**power) ** (1 / power)
            undamped = min(self.rate * (high - low) / TERMS, 1.0)
            errors = rule.sum(axis=1) @ self.errors[own] + share * undamped * misfit
            pieces.append((coefficients, errors, self.weights[own].max(axis=0)))
        coefficients, errors, weights = map(np.array, zip(*pieces, strict=True))
        return Piecewise(breaks, coefficients, errors, weights, self.sizes, self.rate)

    def last(self, length: float) -> "Piecewise":
        """The part on [−length, 0]."""
        return self.projected(np.append(-length, self.breaks[self.breaks > -length]))

    def joined(self, tolerance: float) -> "Piecewise":
        """The projection with the fewest breaks that keep each piece's error within `tolerance`."""
        breaks = [self.breaks[0]]
        for end, further in pairwise(self.breaks[1:]):
            _, own, rule, misfits = self._fit(breaks[-1], further)
            if np.einsum("pj,pjs,ps->s", rule, misfits, self.weights[own]).max() > tolerance:
                breaks.append(end)
        return self.projected(np.array([*breaks, self.breaks[-1]]))

    def error_sample(self, phases: Array) -> "Piecewise":
        """A constant: the mean error of each state, times its entry of `phases`."""
        coefficients = np.zeros_like(self.coefficients[:1], complex)
        coefficients[0, 0] = phases * (np.diff(self.breaks) @ self.errors) / np.ptp(self.breaks)
        constant = replace(self, breaks=self.breaks[[0, -1]], coefficients=coefficients)
        return replace(constant, errors=0 * self.errors[:1], weights=self.weights[-1:])

    def jumps(self) -> Array:
        """The relative jump at each inner break, of the history or of its weight."""
        ends, starts = self.coefficients.sum(axis=1), (-1) ** np.arange(TERMS) @ self.coefficients
        changes = abs(starts[1:] * self.weights[1:] - ends[:-1] * self.weights[:-1])
        return changes.max(axis=1) * np.ptp(self.breaks)

    def _fit(self, low: float, high: float) -> tuple[Array, slice, Array, Array]:
        """The projection onto one piece, and the pieces that it covers.

        Also the weights of an exact rule on each of those, and the differences at its nodes.
        """
        first = np.searchsorted(self.breaks, low, side="right") - 1
        last = np.searchsorted(self.breaks, high)
        own = self.breaks[first : last + 1, None]
        cuts = np.clip(own, low, high)
        lengths = np.diff(cuts, axis=0)
        rule = lengths * _GAUSS.weights
        if own.size == 2 and own[0] == low and own[1] == high:
            whole = self.coefficients[first]
            return whole, slice(first, last), rule, np.zeros((1, *whole.shape))

        def basis(starts: Array | float, spans: Array | float) -> Array:
            shares = (cuts[:-1] - starts + lengths * _GAUSS.fractions) / spans
            return legendre.legvander(2 * shares - 1, TERMS - 1)

        values = basis(own[:-1], np.diff(own, axis=0)) @ self.coefficients[first:last]
        polynomials = basis(low, high - low)
        squares = (high - low) / (2 * np.arange(TERMS) + 1)
        moments = np.tensordot(polynomials * rule[..., None], values, axes=([0, 1], [0, 1]))
        coefficients = moments / squares[:, None]
        return coefficients, slice(first, last), rule, abs(values - polynomials @ coefficients)


def approximate(
    function: Callable[[float], Array],
    terms: Sequence[Term],
    rate: float,
    tolerance: float,
    tightening: float = 1.0,
) -> Piecewise:
    """Approximate φ for the delayed `terms`. Each piece adds about `tolerance` to the error.

    A `tightening` below 1 is for a cost that is small beside the history, which may then rest on
    the smallest states.
    """
    terms = sorted(terms, key=lambda term: -term.delay)
    starts, each = np.array([-term.delay for term in terms]), np.array([*map(strengths, terms)])
    # Row k holds from starts[k] on, where the terms of all longer delays act too.
    totals, densities = np.cumsum(each, axis=0), np.cumsum(each / -starts[:, None], axis=0)
    joined = max(_JOINED_ERROR_RATIO * max(tolerance, _FINEST) * tightening, _FINEST)
    tolerance = max(tolerance * tightening, _FINEST)

    def sampled(low: float, high: float) -> tuple[float, float, int, Array]:
        # The value at a delay itself may belong to the part before, which that term does not use.
        times = np.clip(low + (high - low) * (1 + _SAMPLES) / 2, np.nextafter(low, 0), high)
        row = int(np.searchsorted(starts, low, side="right")) - 1
        return low, high, row, np.array([function(t) for t in times.tolist()])

    mesh = np.union1d(np.linspace(starts[0], 0, _FIRST_PIECES + 1), starts)
    pending = [sampled(*ends) for ends in pairwise(mesh)][::-1]
    largest = np.max([totals[row] * abs(values).max(axis=0) for *_, row, values in pending], axis=0)
    breaks, pieces = [starts[0]], []
    while pending:
        low, high, row, values = pending.pop()
        peaks = abs(values).max(axis=0)
        largest = np.maximum(largest, totals[row] * peaks)
        sizes = np.maximum(largest, _NEGLIGIBLE * tightening * largest.max() or 1.0)
        coefficients = _TO_LEGENDRE @ values
        errors = abs(coefficients[TERMS:]).sum(axis=0)
        error = (errors * densities[row] / sizes).max() * (high - low)
        if error <= tolerance or high - low <= _FINEST * -starts[row]:
            breaks.append(high)
            pieces.append((coefficients[:TERMS], errors + EPS * peaks, densities[row]))
        elif len(pieces) < min(_MOST_PIECES, _MOST_ENTRIES / values.size):
            pending += [sampled((low + high) / 2, high), sampled(low, (low + high) / 2)]
        else:
            message = f"the history is too rough to resolve in {len(pieces)} pieces; raise rtol"
            raise ConvergenceError(message)
    coefficients, errors, weights = map(np.array, zip(*pieces, strict=True))
    fine = Piecewise(np.array(breaks), coefficients, errors, weights / sizes, sizes, rate)
    return fine.joined(joined)
