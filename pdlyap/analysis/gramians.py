"""What the H2 norm and balancing take from U(0), the Gramian of a stable system."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pdlyap.dense.factor import factorize
from pdlyap.errors import ConvergenceError, UnstableError
from pdlyap.fullrank import solve_fullrank
from pdlyap.lowrank.solution import LowRankSolution
from pdlyap.matrices import EPS, Array, frobenius_norm, to_dense
from pdlyap.parallel.context import Context
from pdlyap.solution import Solution
from pdlyap.solver import solve_in
from pdlyap.system import DelaySystem

# No solve is asked for a residual below this.
_TIGHTEST = 1e-14


@dataclass(frozen=True)
class _Trace:
    """trace(Bᵀ U(0) B) from one solve with ‖B‖_F = 1. `scale` is about ‖U(0)‖₂."""

    value: float
    scale: float
    residual: float
    method: str


def h2_from_gramian(
    context: Context, system: DelaySystem, method: str, rtol: float
) -> tuple[float, float, str]:
    """The H2 norm, its relative error, and the method that ran. `method` may also be "dense".

    A solve's tolerance is relative to U, and the norm can be far more sensitive. So a rough solve
    comes first, and then finer ones until the estimate of `_error` meets `rtol`.
    """
    B = without_mass(system, to_dense(system.B))
    unit = frobenius_norm(B)
    B = B / unit
    tolerance = min(1e3 * rtol, 1e-2)
    fine = _trace(context, _solve(context, system, method, tolerance), B)
    error, obstacle = np.inf, ""
    while error > rtol and not obstacle:
        rough = fine
        needed = rough.residual * rtol / error if error < np.inf else rtol * _share(rough)
        tolerance = max(min(needed / 4, tolerance / 30), tolerance / 3e4, _TIGHTEST)
        context.note(f"solving to {tolerance:.1e}, for {rtol:.1e} in the H2 norm")
        try:
            fine = _trace(context, _solve(context, system, method, tolerance), B)
            obstacle = "rounding allows no finer solve" if tolerance == _TIGHTEST else ""
        except ConvergenceError as failure:
            obstacle = f"a solve to {tolerance:.1e} failed: {failure}"
            if failure.iterate is None or not failure.iterate.residual < rough.residual:
                break
            fine = _trace(context, failure.iterate, B)
        error = _error(rough, fine)
    if fine.value < -10 * max(fine.residual, np.sqrt(EPS)) * fine.scale:
        raise UnstableError("the system is unstable: trace(Bᵀ U(0) B) is negative")
    if error > rtol:
        raise ConvergenceError(
            f"{fine.method} cannot vouch for the H2 norm to {rtol:.1e}, as its square is "
            f"{_share(fine):.1e} of ‖U(0)‖‖B‖² and {obstacle}; use the quadrature, or raise rtol"
        )
    return unit * float(np.sqrt(fine.value)), error, fine.method


def gramian_factor(context: Context, system: DelaySystem, method: str, rtol: float) -> Array:
    """A matrix L with L Lᵀ = U(0), without the directions that are lost in the error of U(0)."""
    solution = solve_in(context, system, None, method, rtol)
    gramian = solution.core(0.0) if isinstance(solution, LowRankSolution) else solution(0.0)
    values, vectors = context.on_root(lambda: linalg.eigh((gramian + gramian.T) / 2))
    if values[0] < -max(1e3 * rtol, np.sqrt(EPS)) * abs(values).max():
        raise UnstableError("the system is unstable: its Gramian U(0) has a negative eigenvalue")
    # A Gramian has no negative eigenvalue, so the size of any such shows the level of the noise.
    kept = values > max(-2 * values[0], EPS * values[-1])
    factor = vectors[:, kept] * np.sqrt(values[kept])
    return solution.basis @ factor if isinstance(solution, LowRankSolution) else factor


def without_mass(system: DelaySystem, X: Array, transposed: bool = False) -> Array:
    """E⁻¹ X, or E⁻ᵀ X."""
    return X if system.E is None else factorize(system.E).solve(X, transposed)


def _solve(context: Context, system: DelaySystem, method: str, rtol: float) -> Solution:
    if method == "dense":
        return solve_fullrank(context, system, None, "auto", rtol)
    return solve_in(context, system, None, method, rtol)


def _trace(context: Context, solution: Solution, B: Array) -> _Trace:
    value = float(np.vdot(B, solution.apply(0.0, B)))
    vector = np.random.default_rng(0).standard_normal((solution.n, 1))
    for _ in range(4):  # the power method for ‖U(0)‖₂
        vector = solution.apply(0.0, vector / (frobenius_norm(vector) or 1))
    trace = _Trace(value, frobenius_norm(vector), max(solution.residual, EPS), solution.method)
    return context.on_root(lambda: trace)  # ranks that round differently must still agree


def _share(trace: _Trace) -> float:
    return min(max(trace.value / (trace.scale or 1), EPS), 1.0)


def _error(rough: _Trace, fine: _Trace) -> float:
    """The relative error of the norm from `fine`: its residual times the norm's sensitivity.

    The sensitivity is that to a change of U(0), or the one seen between the solves if greater,
    as it is near instability. Two good solves that agree show a smaller one.
    """
    if fine.value <= 0:
        return np.inf
    change = abs(rough.value / fine.value - 1) / 2
    error = fine.residual * max(0.5 / _share(fine), 4 * change / rough.residual)
    is_telling = 10 * fine.residual <= rough.residual <= 0.1 * _share(fine)
    return min(error, max(change, rough.residual)) if is_telling else error
