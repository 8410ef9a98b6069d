"""A transfer function F = C Δ⁻¹ B + D on the imaginary axis, as a series in its long delays.

A delay is *long* for a band if exp(−iωτ) oscillates too fast for the band's nodes. Let Δ₁ hold the
terms of Δ with long delays, and Δ₀ the others. The Neumann series

    Δ⁻¹ = Σ_j (−Δ₀⁻¹ Δ₁)^j Δ₀⁻¹

needs one factorisation, of Δ₀. Collecting its terms by their *lag* d, a sum of long delays, gives

    F(iω) = Σ_d p_d(ω) exp(−iωd),

where the p_d are smooth. The series is truncated within an `ErrorBudget`. Where it does not
converge, the caller narrows the band, so that fewer delays are long.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pdlyap.errors import InputError
from pdlyap.frequency.budget import ErrorBudget, oscillatory_mean
from pdlyap.linalg.estimates import ROUGH_STEPS, gaussian, spectral_radius
from pdlyap.linalg.lu import LU
from pdlyap.linalg.matrices import (
    EPS,
    Array,
    Matrix,
    best_format,
    frobenius_norm,
    real_times,
    to_dense,
)
from pdlyap.linalg.modal import ApproximateLU
from pdlyap.linalg.rounding import SCALAR_ROUNDING
from pdlyap.model.characteristic import Term, mapped
from pdlyap.model.descriptor import regularised
from pdlyap.model.transfer import TransferFunction

# Lags that agree to this share of the longest delay are one: sums of delays differ by rounding.
SAME_LAG = 2.0**-44
# Once a correction is this small beside the solution, further solves with those factors skip it.
_ACCURATE = 1e-13
# A random vector has about 1 in every mode. Once its norm is this small, every mode has shrunk.
_DECAYED = 1e-3
# Only rarely is such a component smaller than 1 by more than this factor.
_RANDOM_SAFETY = 10
# The work and the memory go as the square of the terms, unless their lags are evenly spaced.
MOST_TERMS, _MOST_EVEN_TERMS = 1000, 10_000
# So many delays take about a minute, since every frequency visits each of them.
MOST_DELAYS = 2000


# Σ_d term·exp(−iωd), as pairs of a lag d and its term.
Series = Iterable[tuple[float, Array]]


class Divergence(Exception):
    """The series does not converge in the terms allowed, or Δ₀ is singular at this frequency."""


class Integrators(NamedTuple):
    """The number of roots at 0 that are no poles of F, and about the modulus of the next root."""

    count: int  # type: ignore[assignment]
    next_rate: float


@dataclass
class Sample:
    """F(iω) = Σ_d terms[d]·exp(−iωd) at one ω, with log|det Δ₀| and estimates of the errors."""

    log_determinant: float
    terms: dict[float, Array] = field(default_factory=dict)
    rounding: float = 0.0
    # The norm of the remainder R of the series.
    truncation: float = 0.0
    # Bounds on the means over the band of ⟨F, R⟩ and of R, in which oscillation cancels.
    cross_term: float = 0.0
    mean_truncation: float = 0.0
    # The lags, in units of the resolution, whose terms were multiplied by Δ₁ to give later ones.
    expanded: set[int] = field(default_factory=set)


class Response:
    """A transfer function F, prepared for thousands of samples. Not collective."""

    def __init__(self, transfer: TransferFunction, integrators: Integrators | None = None) -> None:
        delta, inputs, outputs = transfer.delta, transfer.inputs, transfer.outputs
        require_few_delays(delta.terms, inputs, outputs)
        self.transfer, self.delta, self.integrators = transfer, delta, integrators
        self.shape, self.longest_delay = transfer.shape, transfer.longest_delay
        has_single_ports = len(inputs) == 1 and len(outputs) == 1
        has_even_lags = has_single_ports and len(set(delta.taus)) <= 1
        self.most_terms = _MOST_EVEN_TERMS if has_even_lags else MOST_TERMS
        self.inputs = mapped(lambda B: to_dense(B).astype(complex), inputs)
        self.outputs = mapped(best_format, outputs)
        self._feedthrough = mapped(to_dense, transfer.feedthrough)
        # Lags closer than this are merged, which must not happen to two terms that may cancel.
        gap = min(map(_least_gap, (inputs, outputs, transfer.feedthrough)))
        self.lag_resolution = min(SAME_LAG * self.longest_delay, gap / 2)
        self.output_norm = sum(frobenius_norm(term.matrix) for term in outputs)
        self._output_sizes = sum(abs(term.matrix) for term in self.outputs)
        # For U(t) the output is the state, and products with I would take a tenth of the time.
        self._is_state = len(outputs) == 1 and outputs[0].matrix is delta.E and delta.has_unit_mass
        self.random_state = gaussian(delta.n, 2).view(complex)

    def sample(
        self,
        omega: float,
        longest: float,
        budget: ErrorBudget,
        limit: int,
        plan: set[int] | None = None,
    ) -> Sample:
        """F(iω), as a series in the delays above `longest`.

        The series ends where its remainder is within the `budget`, or below the rounding errors.
        Raises Divergence if that takes more than `limit` terms. With a `plan`, exactly those lags
        are expanded, as in `Sample.expanded`.
        """
        resolvent = Resolvent(self, omega, longest, budget, limit)
        sample = Sample(resolvent.log_determinant)
        series = resolvent.series(self.input_series(resolvent), sample, plan)
        sample.terms = self.output_series(resolvent, series)
        sample.rounding += self._rounding_of_sums(resolvent, sample)
        for D, delay, _ in self._feedthrough:
            factor, lag = resolvent.split_delay(delay)
            lag = resolvent.rounded(lag)
            sample.terms[lag] = sample.terms.get(lag, 0) + factor * D
            sample.rounding += EPS * (1 + resolvent.phase(delay)) * norm_of(D)
        return sample

    def _rounding_of_sums(self, resolvent: "Resolvent", sample: Sample) -> float:
        """The error in F from the terms of B(iω) and C(iω), which may cancel, and their phases."""
        error = 0.0
        if len(self.outputs) > 1:
            error = sample.rounding * max(resolvent.phase(term.delay) for term in self.outputs)
        if len(self.inputs) > 1:
            sizes = sum(abs(B) * (1 + resolvent.phase(delay)) for B, delay, _ in self.inputs)
            error += (
                EPS
                / 2
                * self.output_size(
                    resolvent.lu.solve(sizes * self.random_state / abs(self.random_state))
                )
            )
        return error

    def input_series(self, resolvent: "Resolvent") -> Iterator[tuple[float, Array]]:
        """B(iω) as a series."""
        for B, delay, _ in self.inputs:
            factor, lag = resolvent.split_delay(delay)
            yield lag, factor * B

    def output_series(self, resolvent: "Resolvent", series: Series) -> dict[float, Array]:
        """C(iω) times a series of states."""
        terms: dict[float, Array] = {}
        for lag, states in series:
            for C, delay, _ in self.outputs:
                factor, later = resolvent.split_delay(delay)
                key = resolvent.rounded(lag + later)
                terms[key] = terms.get(key, 0) + factor * self._output(C, states)
        return terms

    def output_rounding(self, states: Array) -> float:
        """The rounding error of the product of C(iω) with the `states`."""
        return EPS * norm_of(states if self._is_state else self._output_sizes @ abs(states))

    def output_size(self, states: Array) -> float:
        """A bound on ‖C(iω) states‖ for every ω."""
        return sum(norm_of(self._output(term.matrix, states)) for term in self.outputs)

    def _output(self, C: Matrix, states: Array) -> Array:
        return states if self._is_state else real_times(C, states)

    def fastest_rate(self) -> float:
        """About the largest modulus of a root of sE − A0."""
        return regularised(self.delta).fastest_rate

    def slowest_rate(self) -> float:
        """Roughly the least modulus of a root; 0 if there is one at the origin."""
        if self.integrators:
            return self.integrators.next_rate
        try:
            lu = self.delta.factor(0.0)
        except np.linalg.LinAlgError:
            return 0.0
        steps = [lambda x: lu.solve(self.delta.derivative(0.0, x))]
        return 1 / (spectral_radius(steps, self.random_state.real, ROUGH_STEPS) or EPS)


class Resolvent:
    """Δ(iω)⁻¹ as the Neumann series of at most `limit` terms, in the delays above `longest`."""

    def __init__(
        self,
        response: Response,
        omega: float,
        longest: float,
        budget: ErrorBudget,
        limit: int,
        lu: LU | None = None,
    ) -> None:
        self._response, self.omega, self.longest = response, omega, longest
        self.budget, self._limit = budget, limit
        self._delta = delta = response.delta
        is_long = delta.taus > longest
        exponentials = delta.exponentials(1j * omega)
        self._weights = delta.functions(1j * omega, exponentials * ~is_long)
        try:
            self.lu = lu or delta.sweep_pencil(response.shape[1]).factor(self._weights)
        except np.linalg.LinAlgError:
            raise Divergence from None
        self._is_accurate = False
        self._lags: dict[int, float] = {}
        self._lag_resolution = response.lag_resolution
        self._long_terms = np.flatnonzero(is_long).tolist()
        if self._long_terms:
            self._factors = -delta.functions(1j * omega, np.ones(delta.taus.size))[2:]
            self._shortest_long_delay = delta.taus[is_long].min()
            self._remainder_per_state = self._estimate_remainder(
                self._factors * exponentials * is_long
            )

    @property
    def log_determinant(self) -> float:
        """log|det Δ₀|, without the hidden roots at 0."""
        hidden = self._response.integrators.count if self._response.integrators else 0
        return float(np.log(abs(self.lu.pivots())).sum() - hidden * np.log(self.omega))

    def transposed(self, response: Response, budget: ErrorBudget, limit: int) -> "Resolvent":
        """The resolvent of a `response` whose Δ is the transpose, from the same factors."""
        lu = replace(self.lu, substitute=lambda b, flag: self.lu.substitute(b, not flag))
        return Resolvent(response, self.omega, self.longest, budget, limit, lu)

    def split_delay(self, delay: float) -> tuple[complex, float]:
        """Write exp(−iω·delay) as factor·exp(−iω·lag), where the factor is smooth in ω."""
        return (1.0, delay) if delay > self.longest else (np.exp(-1j * self.omega * delay), 0.0)

    def phase(self, delay: float) -> float:
        """The phase of the factor of `split_delay`, whose rounding error is proportional to it."""
        return 0.0 if delay > self.longest else self.omega * delay

    def rounded(self, lag: float) -> float:
        """The first lag of this series that differs from `lag` only by rounding."""
        return self._lags.setdefault(round(lag / self._lag_resolution), lag) if lag else 0.0

    def series(
        self, sources: Series, errors: Sample, plan: set[int] | None = None
    ) -> Iterator[tuple[float, Array]]:
        """The terms of Δ⁻¹ times the `sources`, by rising lag.

        Adds to `errors` what rounding and truncation leave in the output. A `plan` is as for
        `Response.sample`.
        """
        response, queue = self._response, _RightSides(self.rounded)
        for lag, source in sources:
            queue.add(lag, source)
        most = max(self._limit, len(queue) + len(plan or ()) * len(self._long_terms))
        lags, sizes = np.zeros((2, most))
        count, remainders = 0, []
        while queue:
            lag, right_side = queue.pop()
            states, rounding = self._solve_refined(right_side)
            errors.rounding += rounding + response.output_rounding(states)
            yield lag, states
            if not self._long_terms:
                continue
            lags[count], sizes[count] = lag, response.output_size(states)
            count += 1
            remainder = self._remainder_per_state * norm_of(states)
            key = round(lag / self._lag_resolution)
            if plan is None:
                # Each term that waits in the queue may leave as large a remainder.
                total = remainder * (len(queue) + 1)
                ends = self._is_negligible(total, errors.rounding, lags[:count], sizes[:count])
            else:
                ends = key not in plan
            if ends:
                remainders.append((lag, remainder))
                continue
            errors.expanded.add(key)
            self._expand(lag, states, queue, most - count)
        for lag, remainder in remainders:
            self._record_remainder(errors, lag, remainder, lags[:count], sizes[:count])

    def _expand(self, lag: float, states: Array, queue: "_RightSides", most: int) -> None:
        """Add −Δ₁ times a term to the `queue`. Raises Divergence if that exceeds `most` lags."""
        matrices, split = self._delta.delayed, self._delta.split
        if 2 * split.rank < self._delta.n:  # the two factors then take fewer operations
            matrices, states = split.left, real_times(split.right, states)
        for k in self._long_terms:
            source = real_times(matrices[k], states)
            if source.any():
                queue.add(lag + self._delta.taus[k], self._factors[k] * source)
                if len(queue) > most:
                    raise Divergence

    def _is_negligible(self, remainder: float, rounding: float, lags: Array, sizes: Array) -> bool:
        """Whether the series may end with this `remainder`, after terms of these lags and sizes."""
        if remainder <= rounding:
            return True
        budget, lag = self.budget, lags[-1]
        if remainder * remainder > budget.square:
            return False
        size = budget.effective_size(lag, lags, sizes)
        return budget.allows(remainder, size, lag + self._shortest_long_delay)

    def _record_remainder(
        self, errors: Sample, lag: float, remainder: float, lags: Array, sizes: Array
    ) -> None:
        budget, next_lag = self.budget, lag + self._shortest_long_delay
        errors.truncation += remainder
        errors.mean_truncation += remainder * oscillatory_mean(budget.width, next_lag)
        errors.cross_term += remainder * budget.effective_size(lag, lags, sizes)

    def _estimate_remainder(self, weights: Array) -> float:
        """Estimate the output of the remainder of the Neumann series, after a term of norm 1.

        The series is run on a random vector. That has a component in every mode, so it decays only
        if the series converges for all, including those that B barely excites.
        """
        states, remainder = self._response.random_state, 0.0
        ceiling = norm_of(states) / EPS
        for _ in range(self._limit):
            states = self.lu.solve(self._delta.combine_delayed(weights, states))
            remainder += _RANDOM_SAFETY * self._response.output_size(states)
            size = norm_of(states)
            if size < _DECAYED:
                return remainder + size * self._response.output_norm
            if not size < ceiling:
                break
        raise Divergence

    def _solve_refined(self, right_side: Array) -> tuple[Array, float]:
        """Δ₀⁻¹ b by iterative refinement, and the output of the last correction as its error."""
        if isinstance(self.lu, ApproximateLU):
            if refined := self._refine_approximate(right_side):
                return refined
            try:
                self.lu = self._delta.pencil.factor(self._weights)
            except np.linalg.LinAlgError:
                raise Divergence from None
        solution, error, output_size = self.lu.solve(right_side), 0.0, self._response.output_size
        for _ in range(0 if self._is_accurate else 2):
            correction = self._correct(solution, right_side)
            error = output_size(correction)
            self._is_accurate = norm_of(correction) <= _ACCURATE * norm_of(solution)
            if self._is_accurate or self.budget.allows(10 * error, output_size(solution)):
                break
        return solution, error

    def _refine_approximate(self, right_side: Array) -> tuple[Array, float] | None:
        """As `_solve_refined`, or None where the output stays inaccurate.

        Approximate factors spread their error over all states, which may swamp a small output.
        """
        solution, output_size = self.lu.solve(right_side), self._response.output_size
        for _ in range(2):
            error = output_size(self._correct(solution, right_side))
            size = output_size(solution)
            is_allowed = error <= np.sqrt(EPS) * size and self.budget.allows(10 * error, size)
            if is_allowed or error <= _ACCURATE * size:
                return solution, error
        return None

    def _correct(self, solution: Array, right_side: Array) -> Array:
        """One step of iterative refinement, in place. Returns the correction."""
        correction = self.lu.solve(right_side - self._delta.combine(self._weights, solution))
        solution += correction
        return correction


class _RightSides:
    """The right-hand sides that wait to be solved for, summed by lag, the shortest lag first."""

    def __init__(self, rounded: Callable[[float], float]) -> None:
        self._rounded = rounded
        self._sums: dict[float, Array] = {}
        self._heap: list[float] = []

    def __len__(self) -> int:
        return len(self._heap)

    def add(self, lag: float, source: Array) -> None:
        lag = self._rounded(lag)
        if lag not in self._sums:
            heapq.heappush(self._heap, lag)
        self._sums[lag] = self._sums.get(lag, 0) + source

    def pop(self) -> tuple[float, Array]:
        lag = heapq.heappop(self._heap)
        return lag, self._sums.pop(lag)


def require_few_delays(
    terms: Sequence[Term], inputs: Sequence[Term] = (), outputs: Sequence[Term] = ()
) -> None:
    """Refuse more delays in the `terms` of Δ, or pairs of them in B and C, than are practical."""
    states, driven, observed = (
        len({term.delay for term in part}) for part in (terms, inputs, outputs)
    )
    counts = {"delays": states - 1, "pairs of an input and an output delay": driven * observed}
    for name, count in counts.items():
        if count > MOST_DELAYS:
            raise InputError(
                f"the system has {count:,} {name}, and the quadrature takes at most "
                f"{MOST_DELAYS:,}; add up the terms of nearby delays"
            )


def _least_gap(terms: Sequence[Term]) -> float:
    """The least difference of two delays that is more than their rounding."""
    delays = np.unique([term.delay for term in terms])
    gaps = np.diff(delays)
    return float(gaps[gaps > SCALAR_ROUNDING * delays[1:]].min(initial=np.inf))


def norm_of(array: Array) -> float:
    return float(np.sqrt(np.vdot(array, array).real))
