"""When integrating over frequency applies, and what it costs."""

import math
from functools import cached_property
from typing import Any

from pdlyap.errors import ConvergenceError, RoundingError, UnstableError
from pdlyap.frequency.adaptive import Precondition
from pdlyap.frequency.norm import TransferNorm
from pdlyap.frequency.response import require_few_delays
from pdlyap.linalg.machine import MACHINE
from pdlyap.methods.method import Assessment, Method, Preference
from pdlyap.methods.quadrature.gramian import Gramian
from pdlyap.methods.quadrature.solution import QuadratureSolution
from pdlyap.model.terms import characteristic_of, input_count, output_count, terms_of
from pdlyap.parallel.parts import SideJob

# What a well-damped system takes, and then for each factor e between its time scales. Each lightly
# damped mode adds to it, so a solve has a budget.
_LEAST_FREQUENCIES, _FREQUENCIES_PER_SCALE = 130, 25
# The latter lie in wide bands, where a sample is a series of about this many terms.
_TERMS_PER_SERIES = 6
# The interpreter's work for one frequency, beside that of its factorisation.
_CALLS_PER_FREQUENCY = 12
# The passes over memory for each entry of a term of that series.
_PASSES_PER_ENTRY = 60
# Too little work beside the stability check leaves all ranks but one idle, and too much only one.
_IDLE_MARGIN = 2


class Quadrature(Method):
    name = "quadrature"
    solution_class = QuadratureSolution

    def why_inapplicable(self) -> None:
        return None

    def preference(self) -> Preference:
        return Preference.EXCLUDED if self.problem.is_for_krylov else Preference.BY_TIME

    def seconds(self) -> float:
        return (_LEAST_FREQUENCIES + self._wide_frequencies) * self._seconds_per_frequency

    def assess(self, rtol: float) -> Assessment:
        require_few_delays(terms_of(self.problem.system))  # before the verdict, which takes longer
        if self.problem.goal == "H2":
            return Assessment(True, "each frequency is cheap to solve for")
        self._require_stable()
        return Assessment(True, "the system is stable, and each frequency is cheap to solve for")

    def solve(self, rtol: float) -> QuadratureSolution:
        stability = None
        if idle := self.problem.conditioning.idle_seconds():
            frequencies = _IDLE_MARGIN * idle / self._seconds_per_frequency
            stability = Precondition(self._require_stable, frequencies)
        else:
            self._require_stable()
        try:
            return self._gramian.solve(rtol, self.budget / self._seconds_per_frequency, stability)
        except RoundingError as error:
            # Beside a root very near the axis, a method in the time domain may keep more digits.
            raise ConvergenceError(str(error), error.iterate, error.history) from None

    def h2_norm(self, rtol: float) -> tuple[float, float]:
        norm, error = self._norm.integrate(rtol, most=self.budget / self._seconds_per_frequency)
        return norm, error / (norm or 1)

    def _require_stable(self, job: SideJob[Any] | None = None) -> None:
        try:
            self.problem.conditioning.require_stable(job=job)
        except UnstableError as error:
            if reason := super().why_inapplicable():
                message = f"{error}. Since {reason}, U is computed only if it is stable"
                raise UnstableError(message, error.root) from None
            raise

    @cached_property
    def _gramian(self) -> Gramian:
        return Gramian(self.problem)

    @cached_property
    def _norm(self) -> TransferNorm:
        return TransferNorm(self.problem.context, self.problem.system)

    @property
    def _wide_frequencies(self) -> float:
        return _FREQUENCIES_PER_SCALE * math.log1p(self.problem.stiffness)

    @cached_property
    def _seconds_per_frequency(self) -> float:
        problem, system, wide = self.problem, self.problem.system, self._wide_frequencies
        delta = characteristic_of(system)
        frequencies = _LEAST_FREQUENCIES + wide
        terms = (_LEAST_FREQUENCIES + _TERMS_PER_SERIES * wide) / frequencies
        calls = _CALLS_PER_FREQUENCY * MACHINE.call
        per_entry = _PASSES_PER_ENTRY * MACHINE.memory_pass
        if problem.goal == "H2":
            columns, rows = sorted([input_count(system), output_count(system)])
            outputs = terms * columns * rows * (per_entry + 24 * delta.n * MACHINE.flop)
            return calls + delta.sweep_seconds(columns, terms, frequencies) + outputs
        rank = problem.weight_rank
        entries = terms * delta.n * per_entry
        products = 8 * delta.n**2 * MACHINE.flop  # two real columns in each of U(0) and U(τ)
        solves = delta.transposed.sweep_seconds(rank, terms, frequencies)
        return calls + solves + rank * (entries + products)


METHOD = Quadrature
