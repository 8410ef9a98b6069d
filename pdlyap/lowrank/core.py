"""The projected equation, which each rank solves for itself."""

import numpy as np

from pdlyap.fullrank import solve_fullrank
from pdlyap.lowrank.projection import Projection
from pdlyap.matrices import Array
from pdlyap.parallel.context import Context, logged, together
from pdlyap.parallel.runtime import MPI
from pdlyap.solution import Solution
from pdlyap.system import DelaySystem

# The share of rtol that the projected equation may use up.
_SHARE = 0.5


def private_context(context: Context) -> Context:
    """This rank alone, with no progress lines or checkpoint, and options such as -lowrank_ksp_*."""
    return context.aside("lowrank_", MPI.COMM_SELF)


def solve_core(
    context: Context, projection: Projection, rtol: float, shift: Array | float = 0.0
) -> Solution:
    """The U of the projected system, with `shift` taken from the diagonal of H_0. Collective."""
    H0, *delayed = (H.T for H in projection.coefficients)
    system = DelaySystem(H0 - shift * np.eye(len(H0)), delayed, projection.delays[1:])
    W = projection.weights @ projection.weights.T
    return _solve(context, system, (W + W.T) / 2, rtol)


def zero_core(context: Context, tau: float, rtol: float) -> Solution:
    """The core for C = 0."""
    return _solve(context, DelaySystem(-1 / (tau or 1), 0, tau), np.zeros((1, 1)), rtol)


def _solve(context: Context, system: DelaySystem, W: Array, rtol: float) -> Solution:
    with logged("LowRankCore"), together(context.comm):
        # Collocation checks its error, where shooting checks only its residual.
        return solve_fullrank(private_context(context), system, W, "collocation", _SHARE * rtol)
