"""C(s) Δ(s)⁻¹ B(s) on the imaginary axis, prepared for thousands of evaluations."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pdlyap.linalg.estimates import gaussian, spectral_radius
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
from pdlyap.model.characteristic import Characteristic, Term
from pdlyap.model.descriptor import regularised

# Lags that agree to this share of the longest delay are one: sums of delays differ by rounding.
SAME_LAG = 2.0**-44
# Once a correction is this small beside the solution, further solves with those factors skip it.
_ACCURATE = 1e-13
# A random state has a part of about 1 in every mode, so at this size every mode has died out.
_DIED_OUT = 1e-3
# That part is smaller than 1 by this factor only by a rare chance.
_PROBE_SAFETY = 10
# By parts, |∫ f exp(iωd) dω| is at most this times max|f| / d, if f rises and falls once.
_RIPPLE_MEAN = 4.0
# The work and the memory go as the square of the terms, unless their lags are evenly spaced.
MOST_TERMS, _MOST_EVEN_TERMS = 1000, 10_000


# Σ_d term·exp(−iωd), as pairs of a lag d and its term.
Series = Iterable[tuple[float, Array]]


class Divergence(Exception):
    """No series of few enough terms holds at this frequency, or it is a root."""


class Integrators(NamedTuple):
    """Roots at 0 that the response does not show, and about the modulus of the next root."""

    count: int  # type: ignore[assignment]
    next_rate: float


class Slack(NamedTuple):
    """Errors that do not matter at one node: in ‖F‖², and in F itself.

    The node stands for a band of this `width`, with a factor exp(iωt) for |t| up to `horizon`.
    """

    square: float
    linear: float = np.inf
    width: float = 0.0
    horizon: float = 0.0

    def allows(self, error: float, size: float, lag: float = 0.0) -> bool:
        """Whether an error at that lag is harmless, beside a size of F that it multiplies."""
        return error * (2 * size + error) <= self.square and error * self.mean(lag) <= self.linear

    def mean(self, lag: Any) -> Any:
        """A bound on the mean over the band of a smooth function of size 1 times exp(iω·lag)."""
        return _RIPPLE_MEAN / np.maximum(self.width * lag, _RIPPLE_MEAN)

    def exposure(self, lag: float, lags: Array, sizes: Array) -> float:
        """The size of F that an error beyond `lag` multiplies. Far earlier terms average out."""
        return float(sizes @ self.mean(lag - lags - self.horizon))


@dataclass
class Sample:
    """F(iω) = Σ_d terms[d]·exp(−iωd) at one ω, and what is known of its accuracy."""

    log_determinant: float
    terms: dict[float, Array] = field(default_factory=dict)
    rounding: float = 0.0
    truncation: float = 0.0
    # The product of what was cut with what was kept, as far as it does not average out.
    cross_term: float = 0.0
    # A bound on the mean over the band of what was cut.
    ripple: float = 0.0
    # The lags from which the series went on.
    followed: set[int] = field(default_factory=set)


class Response:
    """F(s) = C(s) Δ(s)⁻¹ B(s), where B and C are sums of delayed terms. Not collective."""

    def __init__(
        self,
        M: Characteristic,
        inputs: Sequence[Term],
        outputs: Sequence[Term],
        integrators: Integrators | None = None,
    ) -> None:
        self.M, self.integrators = M, integrators
        is_even = len(set(M.taus)) <= 1 == len(inputs) == len(outputs)
        self.most_terms = _MOST_EVEN_TERMS if is_even else MOST_TERMS
        self.inputs = [Term(to_dense(B).astype(complex), delay) for B, delay, _ in inputs]
        self.outputs = [Term(best_format(C), delay) for C, delay, _ in outputs]
        self.shape = outputs[0].matrix.shape[0], inputs[0].matrix.shape[1]
        self.longest_delay = max(M.tau, *(term.delay for term in (*inputs, *outputs)))
        self.output_norm = sum(frobenius_norm(term.matrix) for term in outputs)
        self._output_sizes = sum(abs(term.matrix) for term in self.outputs)
        # U needs the states themselves, and products with an identity would be a tenth of its time.
        self._is_state = len(outputs) == 1 and outputs[0].matrix is M.E and M.has_unit_mass
        self.probe = gaussian(M.n, 2).view(complex)

    def sample(
        self, omega: float, longest: float, slack: Slack, limit: int, plan: set[int] | None = None
    ) -> Sample:
        """F(iω), as a power series in the exp(−iωτ) of the delays above `longest`.

        The series is cut where the rest is within `slack`, or is lost in rounding.
        Raises Divergence if that takes more than `limit` terms. With a `plan`, the series goes on
        from just those lags.
        """
        resolvent = Resolvent(self, omega, longest, slack, limit)
        sample = Sample(resolvent.log_determinant)
        series = resolvent.series(self.sources(resolvent), sample, plan)
        sample.terms = self.observed(resolvent, series)
        return sample

    def sources(self, resolvent: "Resolvent") -> Iterator[tuple[float, Array]]:
        """B(iω), as lags with their terms."""
        for B, delay, _ in self.inputs:
            factor, lag = resolvent.phase(delay)
            yield lag, factor * B

    def observed(self, resolvent: "Resolvent", series: Series) -> dict[float, Array]:
        """C(iω) times a series of states."""
        terms: dict[float, Array] = {}
        for lag, states in series:
            for C, delay, _ in self.outputs:
                factor, later = resolvent.phase(delay)
                key = resolvent.rounded(lag + later)
                terms[key] = terms.get(key, 0) + factor * self._output(C, states)
        return terms

    def rounding(self, states: Array) -> float:
        """The error of forming C(iω) states."""
        return EPS * norm_of(states if self._is_state else self._output_sizes @ abs(states))

    def seen(self, states: Array) -> float:
        """A bound on ‖C(iω) states‖ for every ω."""
        return sum(norm_of(self._output(term.matrix, states)) for term in self.outputs)

    def _output(self, C: Matrix, states: Array) -> Array:
        return states if self._is_state else real_times(C, states)

    def fastest_rate(self) -> float:
        """About the largest modulus of a root of sE − A0."""
        return regularised(self.M).fastest_rate

    def slowest_rate(self) -> float:
        """Roughly the least modulus of a root; 0 if there is one at the origin."""
        if self.integrators:
            return self.integrators.next_rate
        try:
            lu = self.M.factor(0.0)
        except np.linalg.LinAlgError:
            return 0.0
        steps = [lambda x: lu.solve(self.M.derivative(0.0, x))]
        return 1 / (spectral_radius(steps, self.probe.real, steps=4) or EPS)


class Resolvent:
    """Δ(iω)⁻¹ = Σ_j (−Δ₀⁻¹ Δ₁)^j Δ₀⁻¹, where Δ₁ holds the terms whose delay exceeds `longest`."""

    def __init__(
        self,
        response: Response,
        omega: float,
        longest: float,
        slack: Slack,
        limit: int,
        lu: LU | None = None,
    ) -> None:
        self._response, self.omega, self.longest = response, omega, longest
        self.slack, self._limit = slack, limit
        self._M = M = response.M
        is_long = M.taus > longest
        self._weights = M.functions(1j * omega, M.exponentials(1j * omega) * ~is_long)
        try:
            self.lu = lu or M.pencil.factor(self._weights)
        except np.linalg.LinAlgError:
            raise Divergence from None
        self._is_accurate = False
        self._lags: dict[int, float] = {}
        self._quantum = SAME_LAG * response.longest_delay
        factors = -M.functions(1j * omega, np.ones(M.taus.size))[2:]
        self._loops = [(M.taus[k], factors[k], M.delayed[k]) for k in np.flatnonzero(is_long)]
        loop_weights = factors * M.exponentials(1j * omega) * is_long
        self._echo = self._echo_bound(loop_weights) if self._loops else 0.0

    @property
    def log_determinant(self) -> float:
        """log|det Δ₀|, without the hidden roots at 0."""
        hidden = self._response.integrators.count if self._response.integrators else 0
        return float(np.log(abs(self.lu.pivots())).sum() - hidden * np.log(self.omega))

    def transposed(self, response: Response, slack: Slack, limit: int) -> "Resolvent":
        """That of a `response` with the transposed Δ, from the same factors."""
        lu = replace(self.lu, substitute=lambda b, flag: self.lu.substitute(b, not flag))
        return Resolvent(response, self.omega, self.longest, slack, limit, lu)

    def phase(self, delay: float) -> tuple[complex, float]:
        """exp(−iω·delay), as a smooth factor and a lag."""
        return (1.0, delay) if delay > self.longest else (np.exp(-1j * self.omega * delay), 0.0)

    def rounded(self, lag: float) -> float:
        """The first lag of this series that differs from `lag` only by rounding."""
        return self._lags.setdefault(round(lag / self._quantum), lag) if lag else 0.0

    def series(
        self, sources: Series, errors: Sample, plan: set[int] | None = None
    ) -> Iterator[tuple[float, Array]]:
        """Each lag and its states, by rising lag. Adds what the output lacks to `errors`."""
        pending: dict[float, Array] = {}
        order: list[float] = []

        def feed(lag: float, source: Array) -> None:
            lag = self.rounded(lag)
            if lag not in pending:
                heapq.heappush(order, lag)
            pending[lag] = pending.get(lag, 0) + source

        for lag, source in sources:
            feed(lag, source)
        room = max(self._limit, len(pending) + len(plan or ()) * len(self._loops))
        cuts = []
        lags, sizes = np.zeros((2, room))
        count = 0
        while order:
            lag = heapq.heappop(order)
            states, rounding = self._solve_closely(pending.pop(lag))
            errors.rounding += rounding + self._response.rounding(states)
            yield lag, states
            if not self._loops:
                continue
            lags[count], sizes[count], count = lag, self._response.seen(states), count + 1
            rest = self._echo * norm_of(states)
            rests, key = rest * (len(order) + 1), round(lag / self._quantum)
            if plan is None:
                is_cut = rests <= errors.rounding or self._is_harmless(
                    rests, lags[:count], sizes[:count]
                )
            else:
                is_cut = key not in plan
            if is_cut:
                cuts.append((lag, rest))
                continue
            errors.followed.add(key)
            for delay, factor, A in self._loops:
                if (source := real_times(A, states)).any():
                    feed(lag + delay, factor * source)
                    if count + len(order) > room:
                        raise Divergence
        for lag, rest in cuts:
            errors.truncation += rest
            errors.ripple += rest * self.slack.mean(lag + self._loops[0][0])
            errors.cross_term += rest * self.slack.exposure(lag, lags[:count], sizes[:count])

    def _is_harmless(self, rest: float, lags: Array, sizes: Array) -> bool:
        """Whether so much may be cut after the last of the terms so far."""
        slack, lag = self.slack, lags[-1]
        return rest * rest <= slack.square and slack.allows(
            rest, slack.exposure(lag, lags, sizes), lag + self._loops[0][0]
        )

    def _echo_bound(self, weights: Array) -> float:
        """How much output a unit state can still cause by going round the delayed loops.

        A random state excites every mode, so it dies out only if the series converges for all,
        including those that B barely reaches.
        """
        states, echo = self._response.probe, 0.0
        ceiling = norm_of(states) / EPS
        for _ in range(self._limit):
            states = self.lu.solve(self._M.combine_delayed(weights, states))
            echo += _PROBE_SAFETY * self._response.seen(states)
            size = norm_of(states)
            if size < _DIED_OUT:
                return echo + size * self._response.output_norm
            if not size < ceiling:
                break
        raise Divergence

    def _solve_closely(self, right_side: Array) -> tuple[Array, float]:
        """Δ₀⁻¹ b, refined, and the error of its output, taken to be the last correction."""
        solution, error, seen = self.lu.solve(right_side), 0.0, self._response.seen
        for _ in range(0 if self._is_accurate else 2):
            correction = self.lu.solve(right_side - self._M.combine(self._weights, solution))
            solution += correction
            error = seen(correction)
            self._is_accurate = norm_of(correction) <= _ACCURATE * norm_of(solution)
            if self._is_accurate or self.slack.allows(10 * error, seen(solution)):
                break
        return solution, error


def norm_of(array: Array) -> float:
    return float(np.sqrt(np.vdot(array, array).real))
