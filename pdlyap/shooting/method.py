"""Solve L_c(X) = −W for X = U(τ/2), and check the answer."""

import math
from contextlib import ExitStack, closing
from functools import cached_property

import numpy as np
from scipy import sparse

from pdlyap.dense.schur import separation
from pdlyap.equation import Equation
from pdlyap.errors import ConvergenceError, InputError
from pdlyap.matrices import EPS, Array, Matrix, to_dense
from pdlyap.parallel.krylov import LONGEST_RESTART, MOST_ITERATIONS, Krylov, Step
from pdlyap.parallel.lyapunov import RootLyapunov
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.shared import DenseIterate, require_indexable
from pdlyap.shooting.chebyshev import ChebyshevFlow
from pdlyap.shooting.check import paper_residual
from pdlyap.shooting.ode import ShootingOde
from pdlyap.shooting.operator import ShootingOperator
from pdlyap.shooting.preconditioner import TSylvesterPreconditioner
from pdlyap.shooting.propagator import Propagator
from pdlyap.shooting.solution import ShootingSolution

_SHORT_DELAY = 4.0  # ρτ below which the preconditioner gains from seeing A1
_HOPELESS_STIFFNESS = 2 * math.log(1 / EPS)
_MOST_TERMS = 1e5
_MOST_ROUNDS = 5
_CHEAP_STATES = 40
_WORK_BLOCKS, _WHOLE_MATRICES, _ROOT_MATRICES, _LEAST_RESTART = 22, 3, 6, 5


class Shooting:
    """Shooting for an equation with at most one delayed term. Every call is collective."""

    def __init__(self, equation: Equation) -> None:
        if not self.applies(equation):
            raise InputError("shooting takes one delay; use the method collocation or auto")
        self._equation, self._options = equation, equation.context.options
        A1 = equation.terms[0][1] if equation.terms else sparse.csr_array(equation.A0.shape)
        self._ode = ShootingOde(equation.rows, equation.A0, A1)

    @staticmethod
    def applies(equation: Equation) -> bool:
        return all(tau == equation.tau for tau, _ in equation.terms)

    @cached_property
    def stiffness(self) -> float:
        """τ·max|Re λ(A0)|, or a lower bound if it is large. Errors grow as its exponential."""
        equation = self._equation
        mean = equation.tau * abs(equation.A0.diagonal().mean())
        if mean > _HOPELESS_STIFFNESS:
            return mean
        return equation.tau * float(abs(self._delay_free[1].eigenvalues.real).max())

    @property
    def may_succeed(self) -> bool:
        return self.stiffness <= _HOPELESS_STIFFNESS

    def solve(self, rtol: float) -> ShootingSolution:
        equation = self._equation
        if not self.may_succeed:
            raise ConvergenceError(f"shooting would leave no correct digit: {self._stiff_cause()}")
        if self._ode.radius * equation.tau > _MOST_TERMS:
            raise ConvergenceError(
                f"shooting would take about {self._ode.radius * equation.tau / 2:.0e} terms an "
                "action, as the system is very fast beside its delay; try the method collocation"
            )
        flow, c = ChebyshevFlow(self._ode), self._skew_weight()
        restart = self._restart
        with ExitStack() as stack:
            propagator = stack.enter_context(Propagator(equation.context, flow, equation.tau / 2))
            operator = ShootingOperator(self._ode, propagator, c)
            preconditioner = None
            if self._options.choice("pc_type", ("python", "none")) == "python":
                drift = ChebyshevFlow(
                    ShootingOde.without_delay(equation.rows, equation.A0, self._ode.radius)
                )
                preconditioner = TSylvesterPreconditioner(*self._delay_free, drift, equation.tau, c)
            krylov = Krylov(equation.context, operator, equation.W.size, restart, preconditioner)
            defect, correction = (
                stack.enter_context(closing(DenseIterate(equation.rows, equation.n))) for _ in "bx"
            )
            return self._refine(
                stack.enter_context(krylov), operator, flow, defect, correction, rtol
            )

    def _refine(
        self,
        krylov: Krylov,
        operator: ShootingOperator,
        flow: ChebyshevFlow,
        defect: DenseIterate,
        correction: DenseIterate,
        rtol: float,
    ) -> ShootingSolution:
        """Correct X by Krylov solves until it passes the check: once, unless the TS is inexact."""
        equation, rows, context = self._equation, self._equation.rows, self._equation.context
        W, tau = equation.W, equation.tau
        # Where iterations cost nothing, a margin guards the error of an ill-conditioned problem.
        size, target = rows.norm(W), (0.01 if equation.n <= _CHEAP_STATES else 0.8) * rtol
        most_iterations = min(MOST_ITERATIONS, 20 + 2 * equation.n**2)
        saved = context.checkpoint.restore("shooting")
        X = np.zeros_like(W) if saved is None else rows.local(saved["X"])
        history = [1.0] if saved is None else saved["history"].ravel().tolist()

        def monitor(step: Step) -> None:
            history.append(step.residual / size)
            context.progress("shooting", len(history) - 1, history[-1], rtol)
            context.checkpoint.offer("shooting", lambda: state(step))
            if step.may_relax:
                operator.relax(history[-1])

        def state(step: Step) -> dict[str, Array] | None:
            whole = rows.gather(X + rows.view(step.iterate(), rows.size))
            return None if whole is None else {"X": whole, "history": np.array(history)}

        best, least = None, math.inf
        Utau, U0 = (X, X) if saved is None else flow.from_middle(X, tau / 2)
        for _ in range(_MOST_ROUNDS):
            with defect.vec:
                operator.close(Utau, U0, defect.block)
                np.subtract(-W, defect.block, out=defect.block)
            remaining = rows.norm(defect.block) / (size or 1.0)
            operator.aim(self._ode_accuracy(target), remaining)
            failure = krylov.solve(
                defect.vec, correction.vec, target * size, monitor, most_iterations
            )
            X = X + correction.block
            Utau, U0 = flow.from_middle(X, tau / 2)
            residual = paper_residual(self._ode, tau, W, U0, Utau, rtol)
            has_stalled = not residual.worst < 0.5 * least
            if best is None or residual.worst < least:
                best, least = ShootingSolution(flow, tau, U0, X, Utau), residual.worst
                best.residual, best.history = residual.overall, history
                best.iterations = len(history) - 1
            if least <= rtol:
                return best
            if failure or has_stalled:
                break
            target = min(target, 0.3 * history[-1])
        raise ConvergenceError(
            f"shooting reached a residual of {least:.1e}, not the {rtol:g} asked for: "
            + self._cause(failure, rtol),
            best,
            history,
        )

    def _ode_accuracy(self, target: float) -> float:
        """The ε of the paper's inexact GMRES, in which an action has the tolerance ε/‖r‖."""
        epsilon = self._options.number("pdlyap_inexact_epsilon", 0.01 * target)
        if not 0 < epsilon < 1:
            raise InputError("-pdlyap_inexact_epsilon must lie between 0 and 1")
        return epsilon

    @cached_property
    def _restart(self) -> int:
        """As long a GMRES restart as memory allows. Refuses a problem that cannot fit."""
        equation = self._equation
        advice = "use more hosts, or the method lowrank if the system is sparse with few outputs"
        whole, block = 8.0 * equation.n**2, 8.0 * equation.n * max(equation.rows.counts)
        each = (_WORK_BLOCKS + _LEAST_RESTART) * block + _WHOLE_MATRICES * whole
        task = f"shooting at n = {equation.n}"
        spare = require_memory(equation.context, each, _ROOT_MATRICES * whole, task, advice)
        require_indexable(2 * equation.n**2, "use the method lowrank")
        per_step = 2 if self._options.text("ksp_type") == "fgmres" else 1
        return int(min(LONGEST_RESTART, _LEAST_RESTART + 0.8 * spare / (per_step * block)))

    @cached_property
    def _delay_free(self) -> tuple[Matrix, RootLyapunov]:
        """The matrix of the delay-free system that preconditions, and its Lyapunov solver."""
        equation, ode = self._equation, self._ode
        _ = self._restart  # refuse before the factorisation, not after
        sees_delay = self._options.flag("pdlyap_preconditioner_sees_delay", True)
        if not (sees_delay and equation.terms and ode.radius * equation.tau <= _SHORT_DELAY):
            return equation.A0, equation.lyapunov
        # Over a short delay U(t − τ) ≈ U(t) exp(−τ A0), so S = A0 + exp(−τ A0) A1 moves U.
        transposed = ShootingOde.without_delay(ode.rows, ode.A0.T, ode.radius)
        lagged, _ = ChebyshevFlow(transposed).from_middle(ode.rows.local(ode.A1.T), -equation.tau)
        S = to_dense(ode.A0) + ode.rows.allgather(lagged).T
        # What S leaves out of the delayed term is smaller than the term by about ρτ.
        left_out = [(equation.tau, ode.A1 * min(1, ode.radius * equation.tau))]
        return S, RootLyapunov(equation.rows, lambda: S, left_out)

    def _skew_weight(self) -> float:
        """c is a rate: by default that at which U decays, so that no unit of time is favoured."""
        lyapunov = self._delay_free[1]
        spectrum = lyapunov.eigenvalues - lyapunov.shift
        decay = max(2 * float(abs(spectrum.real).mean()), separation(spectrum))
        c = self._options.number("pdlyap_c", decay)
        if c == 0:
            raise InputError("-pdlyap_c must not be zero")
        return c

    def _cause(self, failure: str | None, rtol: float) -> str:
        if math.exp(self.stiffness) * EPS > rtol:
            return self._stiff_cause()
        if failure:
            return f"{failure}; check the -ksp_ options, or try the method collocation"
        return (
            "the equation may be nearly singular, A1 large beside 1/τ, or rtol or a -ksp_ or -ts_ "
            "option unsuitable; try the method collocation"
        )

    def _stiff_cause(self) -> str:
        return (
            f"the system is stiff (τ·max|Re λ(A0)| ≥ {self.stiffness:.3g}), and shooting runs its "
            "decaying modes backwards; use the method collocation or auto"
        )
