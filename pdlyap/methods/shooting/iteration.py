"""Shooting: solve the linear equation L_c(X) = −W for X = U(τ/2), and check the answer.

L_c (`operator`) integrates an ODE (`ode`) from X to U(0) and U(τ), and returns the defects of the
algebraic and the symmetry condition. GMRES solves it with the `preconditioner`, inside iterative
refinement: X ← X + L_c⁻¹(−W − L_c(X)).

E. Jarlebring and F. Poloni, Iterative methods for the delay Lyapunov equation with T-Sylvester
preconditioning, Applied Numerical Mathematics 135 (2019) 173-185.
"""

import math
from contextlib import ExitStack

import numpy as np

from pdlyap.linalg.matrices import EPS, Array, relative
from pdlyap.methods.equation import Equation
from pdlyap.methods.krylov import NOTABLE_GROWTH, rounding_cause, shortfall
from pdlyap.methods.progress import LinearSystem, Stop, solve_with_faster_preconditioner
from pdlyap.methods.shooting.accuracy import Accuracy
from pdlyap.methods.shooting.chebyshev import ChebyshevFlow
from pdlyap.methods.shooting.check import paper_residual
from pdlyap.methods.shooting.operator import ShootingOperator
from pdlyap.methods.shooting.plan import ShootingPlan
from pdlyap.methods.shooting.propagator import Propagator
from pdlyap.methods.shooting.solution import ShootingSolution
from pdlyap.parallel.context import together
from pdlyap.parallel.krylov import Step
from pdlyap.parallel.limits import release_freed_memory
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.rows import Blocks
from pdlyap.parallel.shared import DenseIterate

_MOST_ROUNDS = 6  # of correcting and checking; two are usual
# Up to so many states iterations are cheap, so the target is lowered in case of ill conditioning.
_CHEAP_STATES, _CHEAP_MARGIN = 40, 0.01
# A solve aims at this share of its target, as its true residual is a little above its estimate.
_MARGIN = 0.7
_LEAST_REDUCTION = 0.1  # of a solve after a failed check
_SINGLE_REDUCTION = 3e-5  # the most that the rounding of float32 lets one solve gain
# A left-preconditioned residual says little of the true one, so each solve gains fixed digits.
_LEFT_REDUCTION = 1e-7
# Blocks in memory: besides the Krylov basis, for Runge-Kutta stages, and the least of that basis.
_WORK_BLOCKS, _STAGE_BLOCKS, _LEAST_RESTART = 20, 30, 5


class ShootingIteration:
    """Corrects X by Krylov solves until it passes the check.

    Each defect comes from the series at working precision, so a later solve removes what an
    inexact TS, or float32, got wrong in an earlier one.
    """

    def __init__(self, plan: ShootingPlan, rtol: float, resources: ExitStack) -> None:
        plan.require_feasible()
        self._plan, self._rtol = plan, rtol
        equation = plan.equation
        self._rows, self._context = rows, context = equation.rows, equation.context
        spare = _spare_blocks(equation)
        self._flow = ChebyshevFlow(plan.ode)
        self._accuracy = accuracy = Accuracy()
        propagator = Propagator(context, self._flow, equation.tau / 2, accuracy, resources)
        self._operator = ShootingOperator(plan.ode, propagator, accuracy)
        sizes = equation.W.size, _LEAST_RESTART, spare
        self._system = LinearSystem(equation, self._operator, *sizes, side=plan.side)
        self._precondition_with(plan.preconditioners[0])
        self._may_relax = True
        self._defect = DenseIterate(rows, equation.n, resources)
        self._correction = DenseIterate(rows, equation.n, resources)
        saved = context.checkpoint.restore("shooting")
        self._X, self._history = np.zeros_like(equation.W), [1.0]
        if saved is not None:  # an iterate, or a finished solution that must be checked again
            self._X = rows.local(saved["X" if "X" in saved else "Umiddle"])
            self._history = saved["history"].ravel().tolist()

    def solve(self) -> ShootingSolution:
        """Return a solution that has passed the paper's check, or raise. Collective."""
        equation, flow, rtol = self._plan.equation, self._flow, self._rtol
        target = (_CHEAP_MARGIN if equation.n <= _CHEAP_STATES else 1.0) * rtol
        best, least_residual = None, math.inf
        self._update_defect()
        if self._plan.starts_in_single:
            self._correct_in_single(target)
        for _ in range(_MOST_ROUNDS):
            failure = None
            has_failed_check = best is not None
            if has_failed_check or self._defect_norm > target:
                failure = self._correct(min(_MARGIN * target, _LEAST_REDUCTION * self._defect_norm))
            Utau, U0 = self._ends
            release_freed_memory()
            residual = paper_residual(flow.ode, equation.tau, equation.W, U0, Utau, rtol)
            has_stalled = not residual.worst < 0.5 * least_residual
            if best is None or residual.worst < least_residual:
                best = ShootingSolution(flow, equation.tau, U0, self._X, Utau)
                best.residual, least_residual = residual.overall, residual.worst
            best.history, best.iterations = self._history, len(self._history) - 1
            if least_residual <= rtol:
                return best
            if failure or has_stalled:
                break
        raise shortfall(
            "shooting", least_residual, rtol, best, self._cause(least_residual, U0), failure
        )

    def _correct_in_single(self, target: float) -> None:
        """Refine with float32 solves, for as long as they gain the digits asked of them.

        Merely rounding X can leave a large residual if the states differ in scale. That part does
        not recur, as later corrections are small, so the first round need not lower the residual.
        """
        is_first = not self._rows.norm(self._X)
        while self._defect_norm > target:
            before, start = self._defect_norm, self._X
            rounds = math.ceil(math.log(target / before) / math.log(_SINGLE_REDUCTION))
            reduction = (_MARGIN * target / before) ** (1 / rounds)
            failure = self._correct(reduction * before, np.float32)
            if is_first and not failure:
                before /= _SINGLE_REDUCTION
            is_first = False
            if not self._defect_norm < before:
                self._X = start
                self._update_defect()
            if failure or not self._defect_norm < max(target, math.sqrt(reduction) * before):
                return

    def _precondition_with(self, name: str) -> None:
        self._name, self._system.preconditioner = name, None  # frees the one before
        parts = self._plan.preconditioner(name, self._accuracy)
        self._system.preconditioner, self._operator.c = parts

    def _update_defect(self) -> None:
        """Form −W − L_c(X) at working precision, and its relative norm."""
        equation, defect = self._plan.equation, self._defect
        time = equation.tau / 2 if self._rows.norm(self._X) else 0.0
        self._ends = self._flow.from_middle(self._X, time)
        with together(self._rows.comm), defect.vec:  # tells PETSc that the entries change
            self._operator.from_ends(*self._ends, defect.block)
            np.subtract(-equation.W, defect.block, out=defect.block)
        self._defect_norm = relative(defect.mat.norm(), self._rows.norm(equation.W))

    def _correct(self, target: float, dtype: type = np.float64) -> str | None:
        """Improve X down to a relative residual. Returns why the solver failed, if it did."""
        start, before, self._accuracy.dtype = self._X, self._defect_norm, dtype
        self._system.is_rough = dtype is np.float32

        def attempt(name: str, stop: Stop | None) -> str | None:
            if name != self._name:
                self._precondition_with(name)
                self._X = start
                self._update_defect()
            return self._solve(target, stop)

        failure = solve_with_faster_preconditioner(self._plan.preconditioners, attempt, self._rtol)
        # If under half of the digits that the solver reports are true, the actions were at fault.
        is_overstated = self._defect_norm > 2 * math.sqrt(self._history[-1] * before)
        if is_overstated and dtype is np.float64 and self._plan.side == "right":
            self._may_relax = False
            return None
        return failure

    def _solve(self, target: float, stop: Stop | None) -> str | None:
        rows, context, history = self._rows, self._context, self._history
        remaining = self._defect_norm
        del self._ends  # two blocks that the Krylov basis can use

        def monitor(step: Step) -> None:
            history.append(remaining * step.reduction)
            context.progress("shooting", len(history) - 1, history[-1], self._rtol)
            context.checkpoint.offer("shooting", lambda: state(step))
            if step.may_relax:
                self._accuracy.reduction = step.reduction

        def state(step: Step) -> dict[str, Array | Blocks]:
            X = self._X + rows.view(step.iterate(), rows.size)
            return {"X": Blocks(rows, X), "history": np.array(history)}

        reduction = max(target / remaining if remaining > target else 1.0, EPS)
        if self._plan.side == "left":
            reduction = _LEFT_REDUCTION
        self._accuracy.epsilon = self._plan.ode_accuracy(reduction if self._may_relax else EPS)
        self._accuracy.reduction = 1.0
        vectors = self._defect.vec, self._correction.vec
        failure = self._system.solve(*vectors, monitor, stop, rtol=reduction)
        self._X = self._X + self._correction.block
        self._update_defect()
        return failure

    def _cause(self, least_residual: float, U0: Array) -> str | None:
        plan, norm = self._plan, self._rows.norm
        if math.exp(plan.stiffness) > max(self._rtol / EPS, NOTABLE_GROWTH):
            return plan.stiff_cause
        amplification = relative(plan.ode.radius * norm(U0), norm(plan.equation.W))
        return rounding_cause(least_residual, amplification)


def _spare_blocks(equation: Equation) -> float:
    """How many more Krylov vectors than the least would fit. Refuses a problem that cannot."""
    advice = "use more hosts, or ask for more memory"
    block = 8.0 * equation.n * max(equation.rows.counts)
    stages = _STAGE_BLOCKS if equation.context.options.has("ts_type") else 0
    each = (_WORK_BLOCKS + stages + _LEAST_RESTART) * block + 8.0 * equation.n**2
    spare = require_memory(equation.context, each, 0, f"shooting at n = {equation.n}", advice)
    return spare / block
