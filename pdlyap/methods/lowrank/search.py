"""Grow a basis until the projected equation answers for the full one.

Three checks follow each other: the residual along the imaginary axis, the error against a larger
basis, and the residual of U itself in the full equation. The H2 norm needs no U, and takes the
first two.
"""

from collections.abc import Callable

import numpy as np

from pdlyap.errors import ConvergenceError, RoundingError, SingularError
from pdlyap.frequency.norm import TransferNorm
from pdlyap.linalg.matrices import Array, binary_unit, to_dense
from pdlyap.methods.lowrank.core import solve_core, zero_core
from pdlyap.methods.lowrank.goal import Responses
from pdlyap.methods.lowrank.plant import DualPlant
from pdlyap.methods.lowrank.projection import project, transposed_system
from pdlyap.methods.lowrank.residual import full_residual, relative_change
from pdlyap.methods.lowrank.solution import LowRankSolution
from pdlyap.methods.method import Problem
from pdlyap.parallel.context import Result, together
from pdlyap.parallel.memory import require_memory
from pdlyap.projection.basis import Basis, Source
from pdlyap.projection.growth import Patience, ProjectionError, grow
from pdlyap.projection.poles import Poles
from pdlyap.projection.shifts import Shifts, Shortfall

# The residual must fall tenfold within this many vectors for each output, or √n / 2 if more.
_PATIENCE = 60
# Factors with up to this many entries, or entries to a row, cost less than the vectors they save.
_CHEAP_FILL, _CHEAP_FILL_PER_ROW = 50_000, 16
# How often the measured error, and the solution of the projected equation, may miss rtol.
_MEASUREMENTS, _ATTEMPTS = 8, 3
# After a failed attempt the residual must fall by this factor, so that the next can differ.
_TIGHTENING = 30


def solve_lowrank(problem: Problem, rtol: float) -> LowRankSolution:
    """Solve for W = CᵀC. Collective.

    Slow modes join the basis, and their share of U is also held to `rtol`.
    """
    return _searched(problem, rtol, _Search.solution)


def lowrank_h2_norm(problem: Problem, rtol: float) -> tuple[float, float]:
    """The H2 norm of the projected system, and its relative error as that of the full one."""
    return _searched(problem, rtol, _Search.h2_norm)


def _searched(problem: Problem, rtol: float, task: Callable[["_Search"], Result]) -> Result:
    context, (outputs, n) = problem.context, problem.system.C.shape
    what = f"a low-rank basis for {outputs} outputs at n = {n:,}"
    require_memory(context, 128.0 * n * outputs, 0, what, "use fewer outputs or a larger rtol")
    search = _Search(problem, rtol)
    try:
        return task(search)
    except np.linalg.LinAlgError as error:
        raise search.failure(f"the system or its projection is singular ({error})") from None


class _Search:
    """A few real shifts serve if factors are costly, and exact ones if not or if those fail."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self._problem, self._context = problem, problem.context
        self._rtol = self._target = rtol
        with together(self._context.comm):
            self._plant = plant = DualPlant(problem.system)
            is_cheap = plant.pencil.fill <= max(_CHEAP_FILL, _CHEAP_FILL_PER_ROW * plant.size)
        self._basis = Basis(self._context, plant)
        self._exact = Shifts(self._context, plant, is_exact=True)
        self._shifts = self._exact if is_cheap else Shifts(self._context, plant)
        self._responses: Responses
        self._latest: LowRankSolution | None = None
        self._attempts = 0
        self._ranks: list[int] = []
        self._history: list[float] = []

    def solution(self) -> LowRankSolution:
        problem, context = self._problem, self._context
        if not self._plant.C_transposed.any():
            core = zero_core(problem, self._rtol)
            return self._finish(LowRankSolution(context, np.eye(self._plant.size, 1), core), 0.0)
        has_slow_modes = self._build()
        return self._checked(lambda responses, _: self._attempt(responses, has_slow_modes))

    def h2_norm(self) -> tuple[float, float]:
        """The norm comes from the larger basis, whose error is far below the measured one."""
        context, basis = self._context, self._basis
        B = self._plant.scales[:, None] * to_dense(self._problem.system.B)

        def integrate(_: Responses, error_of_square: float) -> tuple[float, float]:
            small = transposed_system(basis, B)
            try:
                norm, error = TransferNorm(context.aside("lowrank_"), small).integrate(
                    self._rtol / 2
                )
            except RoundingError as rounding:
                # The full system may keep more digits than its projection does.
                raise self.failure(str(rounding)) from None
            return norm, error_of_square / 2 + error / (norm or 1)

        self._build()
        return self._checked(integrate, B / binary_unit(B))

    def failure(self, cause: str) -> ConvergenceError:
        message = f"the low-rank method gave up at rank {self._basis.rank}, as {cause}"
        return ConvergenceError(message, self._latest, self._history)

    def _build(self) -> bool:
        """Meet the target along the axis. True if the system has slow modes."""
        self._start()
        self._grow()
        self._context.checkpoint.keep(self._state)
        size = self._context.on_root(lambda: self._responses.relative_size)
        if frequencies := self._problem.conditioning.paired_frequencies(size):
            self._exact.include(self._basis, Source(self._plant.inputs), 1j * np.array(frequencies))
            self._grow()
        return bool(frequencies)

    def _start(self) -> None:
        plant, basis = self._plant, self._basis
        if (saved := self._context.checkpoint.restore("lowrank")) is not None:
            basis.extend((saved["basis"] / plant.scales[:, None])[basis.rows.mine])
            self._ranks, self._history = saved["ranks"].tolist(), saved["history"].tolist()
        # A saved basis may be for a C that was rounded otherwise.
        with together(self._context.comm):
            outputs = plant.first_vectors()
        basis.extend(outputs[basis.rows.mine])

    def _grow(self) -> None:
        """Until the residual along the axis meets the target."""
        outputs = self._ranks[0] if self._ranks else self._basis.rank
        patience = Patience(max(_PATIENCE, self._plant.size**0.5 / 2) * outputs)
        try:
            grow(self._basis, self._shifts, 0.0, self._shortfalls, patience)
        except ProjectionError:
            if self._shifts is not self._exact:
                self._shifts = self._exact
                self._grow()
            elif not self._history[-1] <= self._rtol and self._basis.rank < self._plant.size:
                raise self.failure(
                    f"the residual stays at {min(self._history):.1e}: U is not of low rank to this "
                    "rtol, as with waves and vibrations; use a dense method, or quadrature for H2"
                ) from None

    def _shortfalls(self, poles: Poles) -> list[Shortfall]:
        context, rtol = self._context, self._rtol
        context.checkpoint.offer("lowrank", self._state)
        self._responses = responses = Responses(self._basis, poles)
        residual = context.on_root(lambda: responses.residual(rtol))
        context.progress("lowrank", len(self._history), residual, rtol)
        self._ranks.append(self._basis.rank)
        self._history.append(residual)
        return [responses.shortfall(rtol, self._target)]

    def _checked(
        self, attempt: Callable[[Responses, float], Result | str], B: Array | None = None
    ) -> Result:
        """The result on the first basis that a larger one confirms, for U or for Bᵀz.

        `attempt` takes the measured error, and may return what is wrong.
        """
        for _ in range(_MEASUREMENTS + _ATTEMPTS):
            responses = self._responses
            self._shifts.improve(self._basis, [responses.likely_errors()])
            error = self._context.comm.bcast(responses.error(B))
            if not error <= self._rtol:
                cause = (
                    f"the error stays at about {error:.1e}: the equation is so sensitive or so "
                    "stiff that rounding allows no smaller rtol"
                )
            elif isinstance(outcome := attempt(responses, error), str):
                cause, self._target = outcome, self._target / _TIGHTENING
            else:
                return outcome
            if self._attempts >= _ATTEMPTS or self._basis.rank == responses.rank:
                break
            self._grow()
        raise self.failure(cause)

    def _attempt(self, responses: Responses, has_slow_modes: bool) -> LowRankSolution | str:
        """The checked solution of the projected equation, or what is wrong with it."""
        problem, context, rtol = self._problem, self._context, self._rtol
        self._attempts += 1
        try:
            V, projection = project(self._basis, self._plant, responses.rank)
            core = solve_core(problem, projection, rtol, has_slow_modes)
            solution = self._latest = LowRankSolution(context, V, core)
            residual = context.on_root(lambda: full_residual(projection, core, rtol))
            self._finish(solution, residual)
            if not residual <= rtol:
                return f"the residual of the full equation stays at {residual:.1e}"
            if context.on_root(lambda: responses.matches(core(0.0), projection.lift)):
                return solution
            # The measured error does not cover this U, so compare it with a second solution:
            # one on the larger basis, with H_0 moved as far as rounding may have moved it.
            larger, projection = project(self._basis, self._plant, self._basis.rank)
            second = solve_core(problem, projection, rtol, has_slow_modes, projection.rounding)
        except (SingularError, ConvergenceError) as error:
            self._attempts += 1  # a failure here is slow, and a larger basis seldom mends it
            return f"the projected equation has no trustworthy solution: {error}"
        change = relative_change(context, projection, (V, core), (larger, second))
        if change <= rtol:
            return solution
        return f"U still changes by {change:.1e}: the system is unstable or nearly so"

    def _finish(self, solution: LowRankSolution, residual: float) -> LowRankSolution:
        solution.rtol, solution.residual = self._rtol, residual
        solution.history = [*self._history[:-1], residual]
        solution.iterations = len(solution.history) - 1
        return solution

    def _state(self) -> dict[str, Array]:
        ranks, history = np.array(self._ranks, dtype=int), np.array(self._history)
        basis = self._plant.scales[:, None] * self._basis.whole()
        return {"basis": basis, "ranks": ranks, "history": history}
