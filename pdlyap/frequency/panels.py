"""∫ ‖F(iω)‖² dω over one band, with an error estimate.

F is a sum of responses, and is replaced by its Legendre interpolant. With w the width of the band
and ρ the root mean square of ‖F‖ on it, the estimate is

    error = w·(2 ρ (γ m + d + r) + 2 x + e² + c) + h,        e = m + t + d + r.

The first two terms bound the product of F with its error, and e² is the square of that error.

    m   `misfit`: the interpolation error, from the last three Legendre coefficients.
    γ   `further_decay`. Gauss's rule has twice the degree of the interpolant, so the integral errs
        less than m, by as much as the coefficients go on to decay. It is 1 where the integrand has
        a fast oscillatory factor.
    d   `dropped`: the trailing coefficients that are left out to save work and memory.
    r   `noise`: rounding, in the solves and in the positions of the nodes and the lags.
    t   `truncation`: the remainder of the Neumann series.
    x   The mean product of F with that remainder, which is below ρ t where it oscillates.
    c   `cancellation`. The integral sums the products of all pairs of terms, so where terms of
        nearly equal lags cancel, its rounding is relative to their squares. A narrower band has no
        lags, and avoids that.
    h   `hidden_peak`. A narrow peak with a small residue barely shows between the nodes, but every
        root shows in log|det Δ|. Where that is not smooth, h is the integral of the sharpest peak
        that an error of e could hide, and elsewhere 0.

For the decay of the coefficients and of Gauss's error, see Trefethen, Is Gauss quadrature better
than Clenshaw-Curtis?, SIAM Review 50 (2008) 67-87.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from pdlyap.frequency.bands import (
    NODES,
    RESOLVED_PHASE,
    Band,
    Expansion,
    to_coefficients,
)
from pdlyap.frequency.budget import ErrorBudget
from pdlyap.frequency.response import Divergence, Response, Sample
from pdlyap.frequency.shares import NodeIntegrator
from pdlyap.linalg.gauss import gauss_rule
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.linalg.rounding import SUM_ROUNDING
from pdlyap.model.descriptor import regularised

# One term of a series costs as much as resolving this much width × delay with narrow bands.
_RADIANS_PER_TERM = 2.0
# Multiplying a term by the matrices of this many delays costs as much as solving for it.
_DELAYS_PER_TERM = 10
# A root inside a band leaves at least twice this in the last third of the coefficients of log|det|.
ROOT_SIGNAL = 5e-4
# A misfit above this share of F needs more than one halving.
_UNRESOLVED = 3e-3
# Trailing terms are dropped while they stay within this share of the deviation that is allowed.
_DROPPED = 0.1
# The cost of each further term of a series, beside that of a node with none. It only sets shares.
_COST_PER_TERM = 0.25


@dataclass(frozen=True)
class Panel:
    """The integral of ‖F‖² over a band, and its error. Checkpoints hold the fields in this order.

    `pieces` is 1 where splitting cannot help. In ∫ F dω, `linear_error` is the error from
    interpolation, and `linear_noise` that from rounding and truncation.
    """

    band: Band
    evaluations: int
    pieces: int
    value: float = 0.0
    error: float = np.inf
    linear_error: float = 0.0
    linear_noise: float = 0.0


@dataclass(frozen=True)
class PanelIntegrator(NodeIntegrator[Panel]):
    """Makes panels, and keeps the interpolants of F in `expansions` if that is given.

    Truncation may leave the errors of the `budget` in ∫ ‖F‖² dω and in ∫ F dω. The estimate also
    holds with a factor exp(iωt) in the integrand, for |t| up to `horizon`.
    """

    responses: Sequence[Response]
    horizon: float
    budget: ErrorBudget
    most_terms: int
    expansions: dict[Band, Expansion] | None

    def plan(self, band: Band) -> tuple["_Plan | None", float]:
        """The plan is None if the series diverges."""
        longest, limit = series_limits(band, self.responses, self.most_terms)
        # A neutral series would need far more terms for ∫ F dω than for the square.
        is_neutral = any(regularised(response.delta).is_neutral for response in self.responses)
        square, linear = self.budget.square, np.inf if is_neutral else self.budget.linear
        if band.is_tail and not is_neutral:
            # A later tail needs fewer terms, at the price of one more band.
            _, limit = series_limits(band.split(2)[0], self.responses, self.most_terms)
            limit = max(limit, min(NODES, self.most_terms))
        width = band.width
        budgets = [
            ErrorBudget(
                square / width * envelope**2, linear / width * envelope, width, self.horizon
            )
            for envelope in band.envelope
        ]
        nodes = list(zip(band.frequencies, budgets, strict=True))
        try:
            lags = [_expanded_lags(response, nodes, longest, limit) for response in self.responses]
        except Divergence:
            return None, 1 / band.count
        terms = max(map(len, lags))
        return _Plan(nodes, longest, limit, lags), 1 + _COST_PER_TERM * terms

    def sample(self, band: Band, plan: "_Plan | None", node: int) -> list[Sample] | None:
        """The sample of each response."""
        if plan is None:
            return None
        (omega, budget), pairs = plan.nodes[node], zip(self.responses, plan.lags, strict=True)
        try:
            return [
                each.sample(omega, plan.longest, budget, plan.limit, lags) for each, lags in pairs
            ]
        except Divergence:
            return None

    def panel(self, band: Band, samples: list[list[Sample]]) -> Panel:
        if len(samples) < band.count:
            return Panel(band, len(samples) + 1, pieces=1 if band.is_narrowest else 2)
        lags, values = tabulate(samples)
        coefficients = to_coefficients(values / band.envelope[:, None, None, None])
        sizes = norm(coefficients.reshape(band.count, lags.size, -1), axis=2)
        if not np.isfinite(sizes).all():
            return Panel(band, band.count, pieces=1)
        allowed = (
            min(self.budget.square / (float(norm(sizes)) or 1), self.budget.linear) / band.width
        )
        expansion, dropped = _trimmed(band, lags, coefficients, sizes, _DROPPED * allowed)
        if self.expansions is not None:
            self.expansions[band] = expansion
        return _with_errors(band, expansion.square(), samples, lags, sizes, dropped, self.horizon)


class _Plan(NamedTuple):
    """The frequency and budget of each node, the `series_limits`, and each response's lags."""

    nodes: list[tuple[float, ErrorBudget]]
    longest: float
    limit: int
    lags: list[set[int]]


def _with_errors(
    band: Band,
    value: float,
    samples: list[list[Sample]],
    lags: Array,
    sizes: Array,
    dropped: float,
    horizon: float,
) -> Panel:
    """Apply the formula above. `sizes` are the norms of the coefficients, by degree and lag."""
    width, rms = band.width, np.sqrt(value / band.width)
    misfit = norm(sizes[-3:], axis=0).sum()
    truncation = _rms(samples, "truncation", band)
    products, lag_rounding = _rounding_of_close_lags(band, lags, norm(sizes, axis=0))
    noise = _rms(samples, "rounding", band) + node_rounding(band, sizes).sum() + lag_rounding
    deviation = misfit + truncation + dropped + noise

    logarithms = [sum(sample.log_determinant for sample in row) for row in samples]
    signal = 0.0 if band.is_tail else root_signal(np.array(logarithms))
    is_smooth = not band.is_tail and width * (horizon + np.ptp(lags)) <= RESOLVED_PHASE
    integrated_misfit = misfit * (further_decay(sizes, signal) if is_smooth else 1.0)
    cross_term = rms * (integrated_misfit + dropped + noise) + _cross_term(samples, band, rms)
    cancellation = SUM_ROUNDING * products
    if band.is_tail:
        # As ω → ∞, terms at close lags stop cancelling, so a rounded lag acts on their full size.
        cancellation += 2 * lag_rounding * float(norm(sizes))
    error = width * (2 * cross_term + deviation**2 + cancellation)
    hidden_peak = 0.0
    if signal > ROOT_SIGNAL:
        # A pole adds π·residue² / distance, and no distance from the axis is below EPS·ω.
        hidden_peak = np.pi * (width * deviation) * (width / (EPS * band.high) * deviation)

    is_noise = misfit + truncation + dropped <= noise and cancellation <= noise * (rms + noise)
    if band.is_narrowest or (is_noise and hidden_peak <= error):
        pieces = 1
    else:
        pieces = 4 if misfit > _UNRESOLVED * rms else 2
    linear_error = 0.0 if pieces == 1 else width * integrated_misfit
    linear_noise = width * (noise + _rms(samples, "mean_truncation", band))
    return Panel(band, band.count, pieces, value, error + hidden_peak, linear_error, linear_noise)


def node_rounding(band: Band, sizes: Array) -> Array:
    """The change from rounding the nodes, for each column of Legendre coefficients of these sizes.

    It matters on the flanks of a narrow peak, and so not in the tail.
    """
    if band.is_tail:
        return np.zeros(sizes.shape[1])
    return EPS * band.high / band.width * (np.arange(NODES) @ sizes)


def series_limits(band: Band, responses: Sequence[Response], most_terms: int) -> tuple[float, int]:
    """The longest delay that the nodes resolve, and the most terms at which a series pays."""
    if band.is_tail:
        return 0.0, most_terms
    phase = band.width * max(response.longest_delay for response in responses)
    weight = max(1, *(response.delta.taus.size / _DELAYS_PER_TERM for response in responses))
    return RESOLVED_PHASE / band.width, int(
        np.clip(phase / _RADIANS_PER_TERM / weight, 1, most_terms)
    )


def _rounding_of_close_lags(band: Band, lags: Array, sizes: Array) -> tuple[float, float]:
    """The sizes of two rounding errors, for terms whose lags differ by less than π / width.

    Returns the sum of the products of the `sizes` of such terms, and the change of F from
    rounding their lags.
    """
    if lags.size == 1:
        return 0.0, 0.0
    totals, resolution = np.append(0.0, np.cumsum(sizes)), np.pi / band.width
    first, last = np.searchsorted(lags, [lags - resolution, lags + resolution])
    others = np.maximum(totals[last] - totals[first] - sizes, 0.0) * (last - first > 1)
    omega = band.low if band.is_tail else band.high
    change = EPS / 2 * omega * (lags @ np.minimum(sizes, others))
    return float(sizes @ (sizes + others)), float(change)


def _expanded_lags(
    response: Response, nodes: list[tuple[float, ErrorBudget]], longest: float, limit: int
) -> set[int]:
    """The lags that the ends and the middle of a band expand, for all its nodes to expand.

    A term that only some nodes had would not be smooth, and would look like interpolation error.
    """
    if response.delta.tau <= longest:
        return set()
    chosen = nodes[0], nodes[-1], nodes[len(nodes) // 2]
    return set().union(
        *(response.sample(w, longest, budget, limit).expanded for w, budget in chosen)
    )


def _cross_term(samples: list[list[Sample]], band: Band, rms: float) -> float:
    """The mean product of F with the remainders of its series."""
    if len(samples[0]) > 1:  # each response knows only its own terms
        return rms * _rms(samples, "truncation", band)
    return float(np.mean([row[0].cross_term for row in samples] / band.envelope**2))


def root_signal(logarithms: Array) -> float:
    """The norm of the last third of the Legendre coefficients of log|det|, from its values."""
    return float(norm(gauss_rule(NODES).to_legendre[-NODES // 3 :] @ (logarithms - logarithms[0])))


def further_decay(sizes: Array, signal: float) -> float:
    """The factor by which the coefficients decay over another two thirds of their number.

    Those of a pole decay as q^k, and those of its logarithm, the `signal`, as q^k / k. Those of an
    oscillatory factor, which is no pole, go on to decay at least as fast as the last ones do.
    """
    last, before = norm(sizes[-4:]), norm(sizes[-8:-4])
    observed = (last / before) ** (2 * NODES / 3 / 4) if last < before else 1.0
    return min(max(NODES * signal, float(observed)), 1.0)


def _trimmed(
    band: Band, lags: Array, coefficients: Array, sizes: Array, negligible: float
) -> tuple[Expansion, float]:
    """The expansion without trailing coefficients that sum to `negligible` at most; their sum."""
    tails = np.sqrt(np.cumsum(sizes[::-1] ** 2, axis=0))[::-1]
    is_kept = tails > negligible / lags.size
    is_kept[0, 0] = True
    lengths = is_kept.sum(axis=0)
    dropped = np.where(is_kept, 0, tails).max(axis=0).sum()
    columns = np.moveaxis(coefficients.swapaxes(0, 1)[is_kept.T], 0, -1)
    used = lengths > 0
    return Expansion(band, lags[used], lengths[used], np.ascontiguousarray(columns)), dropped


def tabulate(samples: list[list[Sample]]) -> tuple[Array, Array]:
    """The lags that occur, and the sum of the responses' terms by node, lag, row and column."""
    lags = sorted({lag for row in samples for sample in row for lag in sample.terms})
    place = {lag: index for index, lag in enumerate(lags)}
    shape = next(iter(samples[0][0].terms.values())).shape
    values = np.zeros((len(samples), len(lags), *shape), dtype=complex)
    for node, row in enumerate(samples):
        for sample in row:
            for lag, term in sample.terms.items():
                values[node, place[lag]] += term
    return np.array(lags, dtype=float), values


def _rms(samples: list[list[Sample]], field: str, band: Band) -> float:
    """The root mean square over the nodes of a `field` of the samples, summed by node."""
    totals = np.array([sum(getattr(sample, field) for sample in row) for row in samples])
    return float(norm(totals / band.envelope)) / np.sqrt(band.count)
