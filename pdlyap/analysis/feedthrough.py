"""The H2 norm is finite only if G vanishes at infinite frequency.

An explicit D is left out, with a warning. Algebraic equations can hide another feedthrough, which
is refused unless D cancels it. `_hidden_path` has its formula.
"""

import numpy as np
from scipy import sparse

from pdlyap.errors import InputError, warn
from pdlyap.linalg.estimates import gaussian
from pdlyap.linalg.lu import factorize
from pdlyap.linalg.matrices import Array, Matrix, best_format, frobenius_norm, identity
from pdlyap.linalg.rounding import ACCUMULATED_ROUNDING
from pdlyap.model.characteristic import Term, mapped, summed
from pdlyap.model.descriptor import descriptor_of, listed, projection_error
from pdlyap.model.system import DelaySystem, SystemTerms, interior
from pdlyap.model.terms import (
    boundary_of,
    characteristic_of,
    input_count,
    output_count,
    pairs_of,
    transfer_of,
)
from pdlyap.parallel.context import Context, together

# A message names what carries at least this fraction of the largest part of a feedthrough.
_NAMED_FRACTION = 1e-3


def strictly_proper(context: Context, given: DelaySystem) -> DelaySystem:
    """Return `form_for_norm`, and warn if it has a D, which the norm leaves out. Collective."""
    system = form_for_norm(context, given)
    if _has_D(system):
        warn("the feedthrough D makes the H2 norm infinite, so this is the norm without D")
    return system


def form_for_norm(context: Context, given: DelaySystem) -> DelaySystem:
    """The interior of the system, in a form whose G without D vanishes at infinity. Collective.

    A feedthrough of the algebraic equations is refused, unless D cancels it.
    """
    with together(context.comm):
        system = interior(given)
    if (path := context.on_root(lambda: _hidden_path(system))) is None:
        return system
    if _has_D(system):
        with together(context.comm):
            whole = with_algebraic_D(system)
        if not context.on_root(lambda: has_hidden_feedthrough(whole)):
            return whole
    names = boundary.kept if (boundary := boundary_of(given)) else np.arange(given.n)
    raise InputError(
        "the H2 norm is infinite: the algebraic equations hide a feedthrough from the input in "
        f"{listed('equation', names[path[0]])} to the output of "
        f"{listed('variable', names[path[1]])} (counted from 0); pass that input or output through "
        "a low-pass filter, or give the D that cancels the feedthrough"
    )


def has_hidden_feedthrough(system: DelaySystem) -> bool:
    return _hidden_path(system) is not None


def with_algebraic_D(system: DelaySystem) -> DelaySystem:
    """The same G with no D: further variables z have 0 = −z + D u, and add to the output."""
    n, outputs = system.n, output_count(system)
    old, new = identity(n + outputs)[:, :n], identity(n + outputs)[:, n:]

    def embedded(states: Matrix, X: Matrix) -> Matrix:
        return best_format(states @ sparse.csr_array(X))

    terms = SystemTerms.of(system).transformed(
        lambda X: embedded(old, X), lambda X: embedded(old, X.T).T
    )
    E, A0, *delayed = terms.delta
    return SystemTerms(
        delta=[E, Term(A0.matrix - new @ new.T), *delayed],
        inputs=[*terms.inputs, *mapped(lambda D: embedded(new, D), terms.feedthrough)],
        outputs=[*terms.outputs, Term(new.T)],
    ).system()


def feedthrough_of(system: DelaySystem) -> DelaySystem:
    """A system whose G is the D of this one. Its one state is idle."""
    terms, one = SystemTerms.of(system), np.ones((1, 1))
    B, C = np.zeros((1, input_count(system))), np.zeros((output_count(system), 1))
    delta = [Term(one, order=1), Term(-one)]
    return SystemTerms(delta, [Term(B)], [Term(C)], terms.feedthrough).system()


def _has_D(system: DelaySystem) -> bool:
    return any(frobenius_norm(D) for _, D in pairs_of(system, "D"))


def _hidden_path(system: DelaySystem) -> tuple[Array, Array] | None:
    """The equations that a feedthrough enters and the variables that show it, if there is one.

    At infinity G tends to C N⁻¹ Π B / a, where N is the neutral factor of Δ̃. That is analytic in s,
    so one generic s, input u and combination v of the outputs tell whether it vanishes. With
    N x = Π B u and Nᵀ y = Cᵀ v, rounding moves it by about |y|ᵀ |N| |x| rounding errors.
    """
    if descriptor_of(characteristic_of(system)) is None:
        return None
    transfer = transfer_of(system).equilibrated()
    descriptor = descriptor_of(transfer.delta)
    assert descriptor is not None
    masses = [term for term in descriptor.regular.terms if term.order]
    terms = *masses, *transfer.inputs, *transfer.outputs
    delays = [term.delay for term in terms if term.delay] or [1.0]
    s = 0.1 / max(delays) + 0.7j / min(delays)
    N, B, C = summed(masses, s), transfer.B(s), transfer.C(s)
    (b, b_sizes), (c, c_sizes) = _combination(B), _combination(C.T)
    lu, projector = factorize(N), descriptor.projector
    x, y = lu.solve(projector @ b), lu.solve(c, transposed=True)
    # Pivoting leaves rounding in entries of x that should be 0, and the residual takes that out.
    residual = projector @ b - N @ x
    rounding = abs(y) @ (abs(N) @ abs(x) + abs(projector) @ b_sizes) + c_sizes @ abs(x)
    errors = abs(residual) + projection_error(projector, transfer.delta.E, lu.solve(b))
    if abs(c @ x + y @ residual) <= ACCUMULATED_ROUNDING * rounding + abs(y) @ errors:
        return None
    parts = abs(b * (projector.T @ y)), abs(c * x)
    rows, columns = (np.flatnonzero(each >= _NAMED_FRACTION * each.max()) for each in parts)
    return rows, columns


def _combination(matrix: Matrix) -> tuple[Array, Array]:
    """A generic sum of the columns, each scaled to the size 1, and the sizes of its terms."""
    sizes = np.ones(matrix.shape[0]) @ abs(matrix)
    weights = gaussian(sizes.size) / np.where(sizes > 0, sizes, 1)
    return matrix @ weights, abs(matrix) @ abs(weights)
