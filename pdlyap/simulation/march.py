"""Choose the steps, so that x is within a tolerance of one polynomial on each.

A step's error is the jump of x at its start, or its last coefficient if that is larger. The delayed
signals and the input must fit one polynomial too. Errors are relative to the largest state on the
step, or to the mean of that since t = 0.

A jump or a kink returns after each delay. A step may pass over such a *breakpoint*, which is then
forgotten, but one that fails is cut short at it. So only those that matter are followed, however
many sums the delays have. Other lengths are halved and doubled, so few factorisations serve.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlyap.errors import ConvergenceError, InputError
from pdlyap.linalg.matrices import Array
from pdlyap.linalg.rounding import MATRIX_ROUNDING
from pdlyap.model.characteristic import Term
from pdlyap.parallel.signals import interrupt_if_asked
from pdlyap.simulation.equation import Equation, Lags, applied
from pdlyap.simulation.signal import Fit, Signal, constant, polynomials
from pdlyap.simulation.step import Step

# The solves may take this share of a step's tolerance.
_SOLVE_SHARE = 0.01
# A jump adds up the noise of many coefficients.
_NOISE_MARGIN = 10
# Factors are kept for the lengths used last, up to so many bytes and lengths.
_KEPT_BYTES, _KEPT_LENGTHS = 5e8, 100
_MOST_ATTEMPTS = 500_000
# Over so many radians for each term, a step's error in a mode is far below its tolerance.
_RADIANS_PER_TERM = 0.5
# A doubling that keeps failing is tried again after so many steps.
_LONGEST_WAIT = 15
# Beyond these sizes, the products within a step would overflow or lose their digits.
_LARGEST, _SMALLEST = 1e250, 1e-250


class Drive(NamedTuple):
    """z(0), the delayed signals before 0, the input if there is one, and the later jumps of z."""

    start: Array
    past: Signal
    input: Signal | None
    impulses: Iterator[tuple[int, Array]]


class Piece(NamedTuple):
    """x between two times in ticks, and the size of each column that its error is relative to."""

    start: int
    end: int
    X: Array
    sizes: Array


class March:
    """The solution from t = 0 on, with polynomials of so many `terms`. Not collective."""

    def __init__(self, equation: Equation, drive: Drive, terms: int, tolerance: float) -> None:
        self._equation, self._drive, self._basis = equation, drive, polynomials(terms)
        self._tolerance = max(tolerance, MATRIX_ROUNDING * equation.condition)
        self._solve_rtol = _SOLVE_SHARE * self._tolerance
        self._now, self._z, self._mean_sizes = 0, drive.start, np.zeros(drive.start.shape[1])
        self._steps: dict[int, Step] = {}
        self._fits: list[tuple[list[Term], Fit]] = []  # of the step that is being tried
        # The breakpoints to come, and for each the lowest derivative that may jump.
        self._breakpoints: list[int] = []
        self._orders: dict[int, int] = {}
        self._sources = [(drive.past, equation.loops)]
        if drive.input:
            self._sources.append((drive.input, equation.inputs))
            peaks = np.max([abs(piece).max(axis=2) for piece in drive.input.pieces], axis=0)
            self._input_tolerances = self._tolerance * peaks
        for signal, lags in self._sources:
            for time, order in (signal.kinks | {0: 0}).items():
                self._expect(time, order, lags)

    def pieces(self, horizon: int, growth: float) -> Iterator[Piece]:
        """The steps, until one ends beyond the horizon. Each resolves modes up to `growth`."""
        longest = _RADIANS_PER_TERM * self._basis.terms / growth if growth else math.inf
        lengths = _Lengths(self._equation, horizon, longest)
        impulse, end, is_breakpoint = next(self._drive.impulses, None), 0, False
        for _ in range(_MOST_ATTEMPTS):
            interrupt_if_asked()
            while impulse and impulse[0] == self._now:
                self._z = self._z + impulse[1]
                self._expect(self._now, 0, self._equation.loops)
                impulse, is_breakpoint = next(self._drive.impulses, None), True
            if end <= self._now:
                if is_breakpoint and not self._mean_sizes.any():
                    lengths.restart(self._now)
                end = min(self._now + lengths.length, impulse[0] if impulse else 2 * horizon)
            if (found := self._attempt(end)) is None:
                end = self._shortened(end, lengths)
                continue
            yield found[0]
            is_breakpoint = self._accept(*found)
            if self._now > horizon:
                return
            lengths.succeeded(found[0].start, end)
        raise ConvergenceError(
            f"{_MOST_ATTEMPTS:,} steps reach only t = {self._equation.clock.seconds(self._now):g}: "
            "the response oscillates or jumps too often; shorten the horizon, or raise rtol"
        )

    def _attempt(self, end: int) -> tuple[Piece, Array] | None:
        """The step to that time and z there, or None if it misses the tolerance."""
        equation, past = self._equation, self._drive.past
        short = {lag: terms for lag, terms in equation.loops.items() if lag < end - self._now}
        long = {lag: terms for lag, terms in equation.loops.items() if lag not in short}
        # The parts of f and of z that do not depend on the step itself.
        known, self._fits = np.zeros((2, *self._z.shape, self._basis.terms)), []
        if not (self._add_input(known, end) and self._add_delayed(known, long, end)):
            return None
        if (X := self._solved(known, short, end)) is None:
            return None
        if short:
            past.append(end, equation.signals(X))
            fits = self._add_delayed(known, short, end)
            past.pop()
            if not fits:
                return None
        z = equation.momenta(X) + known[1]
        jump = equation.delta.solve_mass(z @ self._basis.at_start - self._z)
        errors, sizes = np.maximum(abs(jump), abs(X[..., -1])), self._sizes(X)
        excess = errors - self._tolerance * sizes - _SMALLEST
        if not ((excess <= 0).all() or (excess <= self._effect_of_noise(end)).all()):
            return None
        return Piece(self._now, end, X, sizes), z.sum(axis=2)

    def _solved(self, known: Array, short: Lags, end: int) -> Array | None:
        """x, where the `short` delays read the past at first, and then the step itself."""
        known = known.copy() if short else known
        for lag, terms in short.items():
            _add(known, terms, self._drive.past.projected(self._now - lag, end - lag).piece)
        try:
            return self._step(end - self._now).solve(self._z, known, self._solve_rtol)
        except np.linalg.LinAlgError:
            return None  # a shift is a root of an unstable system

    def _add_input(self, known: Array, end: int) -> bool:
        """Add the input's terms to f and z, unless it does not fit one polynomial."""
        if signal := self._drive.input:
            for lag, terms in self._equation.inputs.items():
                fit = signal.projected(self._now - lag, end - lag)
                if (fit.misfit > self._input_tolerances).any():
                    return False
                _add(known, terms, fit.piece)
                self._fits.append((terms, fit))
        return True

    def _add_delayed(self, known: Array, lags: Lags, end: int) -> bool:
        """Add these delayed terms to f and z, unless a signal does not fit one polynomial."""
        for lag, terms in lags.items():
            fit = self._drive.past.projected(self._now - lag, end - lag)
            if not (fit.misfit <= self._tolerance * self._sizes(fit.piece) + _SMALLEST).all():
                return False
            _add(known, terms, fit.piece)
            self._fits.append((terms, fit))
        return True

    def _effect_of_noise(self, end: int) -> Array:
        """How far the rounding of the signals moves x, by column.

        That matters where x starts from 0 at a zero of a signal, as no step is then short enough.
        """
        known = np.zeros((2, *self._z.shape, self._basis.terms))
        for terms, (piece, _, noise) in self._fits:
            if (_NOISE_MARGIN * noise > self._tolerance * abs(piece).max(axis=2)).any():
                # Unequal weights keep the rows from cancelling.
                weights = _NOISE_MARGIN * np.linspace(1, 2, len(noise))[:, None]
                _add(known, terms, constant(weights * noise, self._basis.terms))
        X = (
            self._step(end - self._now).solve(0 * self._z, known, self._solve_rtol)
            if known.any()
            else None
        )
        return np.zeros(1) if X is None else abs(X).max(axis=(0, 2))

    def _sizes(self, piece: Array) -> Array:
        return np.maximum(abs(piece).max(axis=(0, 2)), self._mean_sizes)

    def _accept(self, piece: Piece, z: Array) -> bool:
        """Move on to the end of the piece, and tell whether that is a breakpoint."""
        equation, past, (start, end, X, sizes) = self._equation, self._drive.past, piece
        if sizes.max() > _LARGEST:
            raise ConvergenceError(
                f"the response grows beyond {_LARGEST:g} by t = {equation.clock.seconds(end):g}; "
                "shorten the horizon"
            )
        self._now, self._z = end, z
        self._mean_sizes += (end - start) / end * (abs(X).max(axis=(0, 2)) - self._mean_sizes)
        if equation.loops:
            past.append(end, equation.signals(X))
            past.forget_before(end - max(equation.loops))
        order, count = self._orders.get(end), bisect_right(self._breakpoints, end)
        for time in self._breakpoints[:count]:
            del self._orders[time]
        del self._breakpoints[:count]
        if order is not None:
            self._expect(end, order, equation.loops)
        return order is not None

    def _expect(self, time: int, order: int, lags: Lags) -> None:
        """Note the breakpoints that a jump in this derivative of a signal will cause."""
        for lag, terms in lags.items():
            if (later := time + lag) > self._now:
                if later not in self._orders:
                    insort(self._breakpoints, later)
                own = order + 1 - max(term.order for term in terms)
                self._orders[later] = min(self._orders.get(later, own), own)

    def _shortened(self, end: int, lengths: "_Lengths") -> int:
        """Where to end instead of at `end`."""
        now, middle = self._now, (self._now + end) // 2
        if inside := self._breakpoints[: bisect_left(self._breakpoints, end)]:
            cut = min(inside, key=lambda time: (self._orders[time], abs(time - middle)))
            lengths.was_cut(cut - now)
            return cut
        lengths.failed(end - now)
        if not lengths.length:
            time = self._equation.clock.seconds(now)
            raise ConvergenceError(f"no step from t = {time:g} is short enough; raise rtol")
        # Halving alone would approach a small jump between two earlier pieces for ever.
        low, high = (now + middle) // 2, (middle + end) // 2
        breaks = [
            time + lag
            for signal, lags in self._sources
            for lag in lags
            for time in signal.breaks_within(low - lag, high - lag)
        ]
        wanted = now + lengths.length
        return min(breaks, key=lambda time: abs(time - wanted), default=wanted)

    def _step(self, length: int) -> Step:
        """The factors for this length. Those that were used longest ago make room for them."""
        steps = self._steps
        if not (step := steps.pop(length, None)):
            while (
                len(steps) >= _KEPT_LENGTHS or sum(s.nbytes for s in steps.values()) > _KEPT_BYTES
            ):
                del steps[next(iter(steps))]
            step = Step(self._equation, length, self._basis.terms)
        steps[length] = step
        return step


def _add(known: Array, terms: list[Term], signal: Array) -> None:
    for matrix, _, order in terms:
        known[order] += applied(matrix, signal)


class _Lengths:
    """The `length` to try next: the common divisor of the delays, times a power of two.

    The first is as short as the fastest mode, since a long step would damp even an unstable one.
    None exceeds the `longest`, in seconds.
    """

    def __init__(self, equation: Equation, horizon: int, longest: float) -> None:
        self._longest = equation.clock.ticks(longest) if longest < math.inf else math.inf
        unit = math.gcd(*equation.loops) or horizon
        self._first = unit << max(horizon.bit_length() - unit.bit_length(), 0)
        while (
            self._first > min(horizon, self._longest)
            or equation.clock.seconds(self._first) * equation.rate > 1
        ):
            self._first //= 2
        if not self._first:
            raise InputError("the horizon is over 1e120 times as long as the fastest mode")
        self.length, self._origin = self._first, 0
        # The steps to take before the next doubling, and whether the last one is still on trial.
        self._wait, self._patience, self._is_on_trial = 0, 0, False

    def restart(self, time: int) -> None:
        """Begin anew, as the system has been at rest until this time."""
        self.length, self._origin = self._first, time

    def succeeded(self, start: int, end: int) -> None:
        if end - start != self.length:
            self._origin = end
            return
        if self._is_on_trial:
            self._patience, self._is_on_trial = 0, False
        self._wait -= 1
        # Aligned steps meet the next breakpoint, and the earlier pieces, exactly.
        is_aligned = (end - self._origin) % (2 * self.length) == 0
        if self._wait < 0 and is_aligned and 2 * self.length <= self._longest:
            self.length, self._is_on_trial = 2 * self.length, True

    def was_cut(self, length: int) -> None:
        """A step has failed, perhaps only for a breakpoint that lies this far ahead."""
        if self.length > 4 * length:
            self.length //= 2

    def failed(self, length: int) -> None:
        if self._is_on_trial:
            self._wait = self._patience = min(2 * self._patience + 1, _LONGEST_WAIT)
        self._is_on_trial = False
        while self.length >= length:
            self.length //= 2
