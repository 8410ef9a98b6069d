"""The response to a history φ, with no input. Its Laplace transform is C Δ(s)⁻¹ b(s), with

    b(s) = E φ(0) + Σ H_k φ(−τ_k) + Σ ∫₀^τ_k exp(−st) (A_k − s H_k) φ(t − τ_k) dt.

For a polynomial piece of φ the integral is known. A piece that is long for a band is integrated by
parts, which gives a term with a lag at each end. A short piece gives a single smooth term.
"""

from collections.abc import Iterator, Sequence
from math import comb, perm

import numpy as np
import scipy

from pdlyap.frequency.history import TERMS, Piecewise, strengths
from pdlyap.frequency.response import MOST_TERMS, Divergence, Resolvent, Response
from pdlyap.linalg.matrices import Array
from pdlyap.model.characteristic import Characteristic, Term
from pdlyap.model.transfer import TransferFunction

# The terms of the integration by parts cancel, and may be at most this much larger than φ.
_CANCELLATION = 30.0

_DEGREES = np.arange(TERMS)
# The k-th derivative of the j-th Legendre polynomial on [0, 1], at its start and at its end.
_AT_END = np.array(
    [[comb(j, k) * perm(j + k, k) for j in range(TERMS)] for k in range(TERMS)], float
)
_DERIVATIVES = np.array([_AT_END * (-1.0) ** np.add.outer(_DEGREES, _DEGREES), _AT_END])


class FreeResponse(Response):
    """C Δ⁻¹ b. `start` is E φ(0) + Σ H_k φ(−τ_k), and `histories` hold φ on each [−τ_k, 0]."""

    def __init__(
        self,
        delta: Characteristic,
        start: Array,
        histories: Sequence[Piecewise],
        outputs: Sequence[Term],
    ) -> None:
        super().__init__(TransferFunction(delta, [Term(start[:, None])], outputs))
        self._pieces = _Pieces(delta, histories) if histories else None
        if any(len(history) > 1 for history in histories):
            self.most_terms = MOST_TERMS

    def input_series(self, resolvent: Resolvent) -> Iterator[tuple[float, Array]]:
        yield from super().input_series(resolvent)
        if self._pieces:
            times, terms = self._pieces.transform(resolvent.omega, resolvent.longest)
            is_lag = times > resolvent.longest
            yield 0.0, (np.exp(-1j * resolvent.omega * times[~is_lag]) @ terms[~is_lag])[:, None]
            yield from zip(times[is_lag].tolist(), terms[is_lag, :, None], strict=True)


class _Pieces:
    """The polynomial pieces of M_k φ(t − τ_k) on [0, τ_k], for all delayed terms."""

    def __init__(self, delta: Characteristic, histories: Sequence[Piecewise]) -> None:
        ends, orders, forcing, rates = [], [], [], []
        for term, own in zip(delta.terms[2:], histories, strict=True):
            (matrix, delay, order), units = term, strengths(term) / own.sizes
            ends.append(np.column_stack([own.breaks[:-1], own.breaks[1:]]) + delay)
            orders += [order] * len(own)
            forcing += [(matrix @ piece.T).T for piece in own.coefficients]
            rates += [_least_phase(piece * units) for piece in own.coefficients]
        lengths = np.diff(np.vstack(ends)).ravel()
        is_kept = lengths > 0
        self._ends, self._lengths = np.vstack(ends)[is_kept], lengths[is_kept]
        self._orders, self._forcing = np.array(orders)[is_kept], np.array(forcing)[is_kept]
        self._least_frequencies = np.array(rates)[is_kept] / self._lengths

    def transform(self, omega: float, longest: float) -> tuple[Array, Array]:
        """The integrals as Σ term·exp(−iω·time), with smooth terms: the times, and the terms."""
        s, is_long = 1j * omega, self._lengths > longest
        if (omega < self._least_frequencies[is_long]).any():
            raise Divergence
        weights = np.zeros((is_long.size, 2, TERMS), complex)
        short = self._lengths[~is_long, None]
        means = (-1j) ** (_DEGREES % 4) * scipy.special.spherical_jn(_DEGREES, omega * short / 2)
        weights[~is_long, 0] = short * np.exp(-s * short / 2) * means
        powers = (s * self._lengths[is_long, None]) ** -_DEGREES / s
        weights[is_long] = np.stack([powers @ _DERIVATIVES[0], -powers @ _DERIVATIVES[1]], axis=1)
        weights *= ((-s) ** self._orders)[:, None, None]
        terms = weights.real @ self._forcing + 1j * (weights.imag @ self._forcing)
        is_used = np.column_stack([np.ones_like(is_long), is_long])
        return self._ends[is_used], terms[is_used]


def _least_phase(coefficients: Array) -> float:
    """The least ω·length at which integration by parts gives no term that is too large."""
    sizes = _AT_END[1:] @ abs(coefficients).max(axis=1) / _CANCELLATION
    return float(np.max(sizes ** (1 / _DEGREES[1:]), initial=1.0))
