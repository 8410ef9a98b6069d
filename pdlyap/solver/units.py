"""Solve in good units, and hand back a U that meets its tolerance in the user's units too."""

from collections.abc import Callable

import numpy as np

from pdlyap.errors import ConvergenceError
from pdlyap.linalg.estimates import norm_sketch
from pdlyap.linalg.matrices import EPS, Matrix, frobenius_norm
from pdlyap.methods.integrated import IntegratedSolution
from pdlyap.methods.solution import Solution
from pdlyap.model.balance import Scaling
from pdlyap.model.scaling import (
    choose_scaling,
    nearer_to_given,
    scaled,
    scaled_weight,
    scaling_for_diagonal,
)
from pdlyap.model.system import DelaySystem
from pdlyap.parallel.context import Context

# Rounding the units to powers of two alone can magnify an error by this much.
_HARMLESS = 4.0
# A U with this residual has the right sizes over the range that matters to a scaling.
_TELLING = 1e-4


def solve_in_good_units(
    context: Context,
    system: DelaySystem,
    W: Matrix | None,
    solve: Callable[[DelaySystem, Matrix | None], Solution],
    starts_near: bool,
) -> Solution:
    """What `solve` gives for the scaled system and weight, scaled back. Collective.

    If scaling back could magnify the error too much, it solves again in units nearer to the given
    ones. Those suit the quadrature as well as any, so it `starts_near` and is spared a solve.
    """
    scaling = context.on_root(lambda: choose_scaling(system, W, for_U=True, near=starts_near))
    earlier = None
    while True:
        saved = context.checkpoint.scaling(None if scaling is None else np.array(scaling))
        if saved is None:
            try:
                return solve(system, W)
            except ConvergenceError as error:
                if (scaling := _learnt_from(context, system, error)) is None:
                    raise
            context.note("solving again, in units that even out U(0)")
            context.checkpoint.restart()
            continue
        scaling = Scaling(*saved)
        try:
            solution = solve(scaled(system, scaling), scaled_weight(system, W, scaling))
        except ConvergenceError as error:
            if isinstance(error.iterate, Solution):
                error.iterate._unscaled(scaling.states)
                if earlier and _agree(context, earlier, error.iterate):
                    return earlier
            raise
        safer = _safer(context, solution, scaling)
        solution._unscaled(scaling.states)
        if safer is None:
            return solution
        context.note("solving again, in units nearer to those given")
        context.checkpoint.restart()
        scaling, earlier = safer, solution


def _learnt_from(context: Context, system: DelaySystem, error: ConvergenceError) -> Scaling | None:
    """Units from a U that rounding kept just short of its tolerance.

    Growth along a cascade makes U(0) very uneven, and shows in no coefficient.
    """
    U = error.iterate
    # A subclass names another cause than rounding.
    if type(error) is not ConvergenceError or not isinstance(U, IntegratedSolution):
        return None
    if not U.residual < _TELLING:
        return None
    _, U0 = U._compressed()
    return context.on_root(lambda: scaling_for_diagonal(system, np.diagonal(np.asarray(U0))))


def _safer(context: Context, solution: Solution, scaling: Scaling) -> Scaling | None:
    """Other units, if undoing these could magnify the error beyond the tolerance."""
    X, back = norm_sketch(solution.n), np.exp2(-scaling.states)[:, None]
    inner, outer = solution.apply(0.0, X), back * solution.apply(0.0, back * X)

    def decide() -> Scaling | None:
        if not outer.any():
            return None
        harmless = max(_HARMLESS, solution.rtol / max(solution.residual, EPS))
        ratio = frobenius_norm(inner) / frobenius_norm(outer)
        states = nearer_to_given(scaling.states, ratio, harmless)
        if states is scaling.states:
            return None
        return Scaling(states, scaling.equations + scaling.states - states)

    return context.on_root(decide)


def _agree(context: Context, first: Solution, second: Solution) -> bool:
    """Solves in different units err differently, so one that fell short can still be a witness."""
    X = norm_sketch(first.n)
    old, new = (np.array([U.apply(t, X) for t in (0.0, first.tau)]) for U in (first, second))
    return context.on_root(lambda: frobenius_norm(new - old) <= first.rtol * frobenius_norm(old))
