"""Tell an equation with no unique solution from one that is merely hard.

U is unique if and only if no two characteristic roots, or one taken twice, sum to zero.
"""

from dataclasses import replace

import numpy as np

from pdlyap.dense.factor import factorize
from pdlyap.equation import Equation
from pdlyap.errors import ConvergenceError, PdlyapError, SingularError
from pdlyap.fullrank import solve_equation
from pdlyap.matrices import Array
from pdlyap.parallel.context import Context
from pdlyap.solution import Solution
from pdlyap.system import DelaySystem, characteristic_matrix

_ALWAYS_PROBED = 100  # states; beyond this a second solve costs time that users would notice
_PROBE_TOLERANCE = 1e-5
_ROOTS_SOUGHT = 24
_PAIRED = 1e-10
_NOT_UNIQUE = "the equation has no unique solution: "


def require_no_zero_root(context: Context, system: DelaySystem) -> None:
    """The commonest cause, and one factorisation finds it."""

    def is_singular() -> bool:
        try:
            return factorize(characteristic_matrix(system, 0.0)).is_singular()
        except np.linalg.LinAlgError:
            return True

    if context.on_root(is_singular):
        raise SingularError(_NOT_UNIQUE + "A0 + Σ A_k is singular, so 0 is a characteristic root")


def solve_uniquely(equation: Equation, system: DelaySystem, method: str, rtol: float) -> Solution:
    """Solve, or raise a SingularError that names the roots at fault. Collective."""
    context = equation.context
    try:
        solution = solve_equation(equation, method, rtol)
    except ConvergenceError as error:
        if error.iterate is not None:
            _require_unpaired_roots(context, system)
        raise
    # A singular equation still has solutions if W does not see the roots at fault.
    is_suspect = equation.n <= _ALWAYS_PROBED or equation.needed_shift
    if context.options.flag("pdlyap_probe_uniqueness", is_suspect):
        try:
            solve_equation(_with_random_weight(equation), solution.method, _PROBE_TOLERANCE)
        except ConvergenceError:
            _require_unpaired_roots(context, system)
    return solution


def _with_random_weight(equation: Equation) -> Equation:
    rows = equation.rows
    block = np.random.default_rng(rows.comm.rank).standard_normal((rows.size, rows.count)).T
    context = equation.context.aside("probe_")
    return replace(equation, context=context, W=block + rows.transpose(block))


def _require_unpaired_roots(context: Context, system: DelaySystem) -> None:
    from pdlyap.analysis.roots import find_roots

    try:
        roots: Array = find_roots(context.aside("probe_"), system, _ROOTS_SOUGHT).roots
    except PdlyapError:
        return
    roots = np.concatenate([roots, roots.conj()])
    sums = abs(np.add.outer(roots, roots)) / np.add.outer(abs(roots), abs(roots))
    if sums.size and sums.min() <= _PAIRED:
        pair = roots[list(np.unravel_index(sums.argmin(), sums.shape))]
        first, second = (f"{root.real:.6g}{root.imag:+.6g}i" for root in pair)
        raise SingularError(
            _NOT_UNIQUE + f"the characteristic roots {first} and {second} sum to zero"
        ) from None
