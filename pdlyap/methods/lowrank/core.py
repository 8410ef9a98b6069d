"""The core of U(t) = V core(t) Vᵀ: the U of the projected system, solved for on each rank."""

from contextlib import suppress

import numpy as np

from pdlyap.errors import ConvergenceError, UnstableError
from pdlyap.linalg.matrices import EPS, Array, to_dense
from pdlyap.methods.collocation.method import Collocation
from pdlyap.methods.lowrank.projection import Projection
from pdlyap.methods.method import Preference, Problem, method_named
from pdlyap.methods.solution import Solution
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import longest_delay
from pdlyap.parallel.context import Context, logged, together
from pdlyap.parallel.runtime import MPI

# The share of rtol that the projected equation may use up.
_SHARE = 0.5
# Resonances may make the quadrature take this many times as long as a well-damped system does.
_BUDGET = 100
# Collocation is the quicker for the core of one output, and takes minutes for that of several.
_MOST_FOR_COLLOCATION = 150


def private_context(context: Context) -> Context:
    """This rank alone, with no progress lines or checkpoint, and options such as -lowrank_ksp_*."""
    return context.aside("lowrank_", MPI.COMM_SELF)


def solve_core(
    problem: Problem,
    projection: Projection,
    rtol: float,
    has_slow_modes: bool,
    shift: Array | float = 0.0,
) -> Solution:
    """The U of the projected system, with `shift` taken from the diagonal of H_0. Collective.

    A slow mode can hide an error behind the residual of collocation. The quadrature measures the
    error itself, so it takes a stable system that `has_slow_modes`, and any large stable one.
    """
    return _solve(problem, projection.system(shift), rtol, has_slow_modes)


def zero_core(problem: Problem, rtol: float) -> Solution:
    """The core for C = 0."""
    tau = longest_delay(problem.system)
    return _solve(problem, DelaySystem(-1 / (tau or 1), 0, tau, C=0), rtol, False)


def _solve(problem: Problem, system: DelaySystem, rtol: float, has_slow_modes: bool) -> Solution:
    context = private_context(problem.context)
    small = Problem(context, system, None, problem.conditioning.of(context, system))
    # Collocation checks its error, where shooting checks only its residual.
    collocation, quadrature = Collocation(small), method_named("quadrature")(small)
    suits_quadrature = has_slow_modes or system.n > _MOST_FOR_COLLOCATION
    may_integrate = suits_quadrature and quadrature.preference() is not Preference.EXCLUDED
    stable = _known_stable(problem, small) if may_integrate else None
    with logged("LowRankCore"), together(problem.context.comm):
        if stable:
            quadrature = method_named("quadrature")(stable)
            quadrature.budget = _BUDGET * quadrature.seconds()
            with suppress(ConvergenceError):
                return quadrature.solve(_SHARE * rtol)
        _require_moderate_growth(system)
        core = collocation.iterate(_SHARE * rtol)
        return collocation.secured(core, collocation.probe()) if has_slow_modes else core


def _require_moderate_growth(system: DelaySystem) -> None:
    """The projection of a structure may be so unstable that collocation would fail, and slowly."""
    growth = longest_delay(system) * np.linalg.eigvals(to_dense(system.A0)).real.max()
    if growth > -np.log(EPS):
        raise ConvergenceError(f"its errors would grow by exp({growth:.3g}) over the delay")


def _known_stable(problem: Problem, small: Problem) -> Problem | None:
    """The `small` problem with a verdict that allows the quadrature, if there is one. Collective.

    The integral of the projected response stands for the full one, so the verdict on the full
    system serves, and is mostly known. The core's own is for an unstable mode that C does not see.
    """
    for conditioning in problem.conditioning, small.conditioning:
        with suppress(UnstableError, ConvergenceError), together(problem.context.comm):
            conditioning.require_stable()
            return Problem(small.context, small.system, None, conditioning)
    return None
