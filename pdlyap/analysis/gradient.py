"""The gradient of the H2 norm by any parameters of the matrices and the delays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pdlyap.analysis.family import Family, as_parameters
from pdlyap.analysis.feedthrough import has_hidden_feedthrough
from pdlyap.analysis.h2 import check_request, input_reaches_output, require_norm
from pdlyap.analysis.integrators import hidden_integrators
from pdlyap.errors import InputError
from pdlyap.linalg.matrices import Array, times_powers
from pdlyap.methods.quadrature.derivatives import Derivative
from pdlyap.methods.quadrature.norm import TransferNorm
from pdlyap.methods.quadrature.response import Integrators
from pdlyap.model.balance import Scaling
from pdlyap.model.descriptor import descriptor_of
from pdlyap.model.neutral import NeutralPart
from pdlyap.model.scaling import in_good_units, scaled
from pdlyap.model.system import DelaySystem, characteristic_of, dynamic_order
from pdlyap.parallel.context import Context, open_context, together
from pdlyap.parallel.threads import blas_threads_for
from pdlyap.solver.conditioning import Conditioning

# A nudge of the parameters that moves the norm by more than this has crossed a jump.
_JUMP = 1e-5


class Slope(NamedTuple):
    """The norm; the gradient of its logarithm; and that if no frequencies cancelled in it."""

    norm: float
    gradient: Array
    sensitivity: Array


def h2_gradient(
    build: Any,
    parameters: Any,
    *,
    rtol: float = 1e-8,
    check_stability: bool = True,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> tuple[float, Array]:
    """Return the H2 norm of ``build(parameters)``, and its gradient. Collective. ::

        d(H2²) = (2/π) Re ∫₀^∞ trace(Gᴴ dG) dω,      dG = dC Δ⁻¹B + CΔ⁻¹ dB − CΔ⁻¹ dΔ Δ⁻¹B.

    One sweep over frequency serves all parameters.

    Parameters
    ----------
    build : callable
        From a vector of parameters to a `DelaySystem` with B and C. Any matrix or delay may depend
        on them. Every rank also calls it at other points, to take differences: twice a parameter
        where it is affine. It may raise at those, and their systems need not be stable.
    parameters : (k,) array_like
    rtol : float
        The relative error allowed in the norm and in each component of the gradient. One in which
        the frequencies cancel, as at a minimum, is held to 1% of its size without cancellation.
    check_stability : bool
        With False the caller vouches for stability.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    norm : float
    gradient : (k,) ndarray

    Raises
    ------
    UnstableError
        If the system is not stable.
    ConvergenceError
        If the error estimate does not meet `rtol`.
    InputError
        If `build` has no derivative, or the norm is not finite at all nearby parameters.

    Notes
    -----
    At a delay of 0, or where `build` raises on one side, the derivative is one-sided. The norm can
    have a kink where two delays of B, C or H meet, and the result is then the mean of both sides.

    Examples
    --------
    >>> import pdlyap
    >>> def build(p):
    ...     return pdlyap.DelaySystem(0, -p[0], tau=p[1], B=1, C=1)
    >>> norm, gradient = pdlyap.h2_gradient(build, [1, 1])
    >>> round(norm, 6), gradient.round(5)
    (1.305416, array([0.55533, 1.20804]))
    """
    with open_context(comm, options, options_prefix) as context:
        with together(context.comm):
            point = as_parameters(parameters, "parameters")
            family = Family(build, np.full(point.size, -np.inf), np.full(point.size, np.inf))
            system = family(point)
        request = "the H2 norm", "quadrature", ("quadrature",), rtol
        rtol = check_request(context, system, *request, point.tolist(), check_stability)
        with blas_threads_for(system):
            slope = measure_slope(context, family, point, system, rtol, rtol, check_stability)
    return slope.norm, slope.norm * slope.gradient


def measure_slope(
    context: Context,
    family: Family,
    parameters: Array,
    given: DelaySystem,
    rtol: float,
    gradient_rtol: float,
    check_stability: bool = True,
) -> Slope:
    """For the system that is `given` by those `parameters`, in an open context."""
    system, scaling = in_good_units(context, given)
    judge = Conditioning(context, given)
    integrators = require_norm(context, system, judge, check_stability)
    if not input_reaches_output(system):
        return Slope(0.0, *np.zeros((2, parameters.size)))
    with together(context.comm):
        inside, derivatives, neighbour = family.linearised(parameters, given)
        derivatives = [_scaled(each, scaling) for each in derivatives]
    context.require_same((neighbour.tolist(), len(derivatives)), "results of build")
    if integrators or descriptor_of(characteristic_of(system)):
        with together(context.comm):
            if isinstance(other := family.attempt(neighbour), Exception):
                raise _no_gradient(f"build fails when all parameters move a little ({other})")
        _require_same_kind(context, system, scaled(other, scaling), integrators)
    integral = TransferNorm(context, system, integrators=integrators)
    norm, _ = integral.integrate(rtol)
    if inside is not given:
        if context.on_root(lambda: NeutralPart(characteristic_of(inside)).gamma) >= 1:
            raise _no_gradient("the least delay in place of 0 makes the system unstable")
        integral = TransferNorm(context, scaled(inside, scaling), integrators=integrators)
        if abs(integral.integrate(rtol)[0] - norm) > max(_JUMP, 2 * rtol) * norm:
            raise _no_gradient("the norm jumps")
    return Slope(norm, *integral.logarithmic_gradient(derivatives, parameters.size, gradient_rtol))


def _scaled(derivative: Derivative, scaling: Scaling | None) -> Derivative:
    if scaling is None:
        return derivative
    rows = np.zeros(1) if derivative.part == "C" else scaling.equations
    columns = np.zeros(1) if derivative.part == "B" else scaling.states
    return derivative._replace(matrix=times_powers(derivative.matrix, rows, columns))


def _require_same_kind(
    context: Context, system: DelaySystem, other: DelaySystem, integrators: Integrators | None
) -> None:
    """The integral is finite even if a parameter undoes what keeps the norm finite."""
    if context.on_root(lambda: dynamic_order(other) != dynamic_order(system)):
        raise _no_gradient("a parameter changes the rank of E")
    if context.on_root(lambda: has_hidden_feedthrough(other)):
        raise _no_gradient("a parameter opens a feedthrough in the algebraic equations")
    if integrators and (hidden_integrators(context, other) or (0,))[0] != integrators.count:
        raise _no_gradient("a parameter moves the root at 0, or makes it show in the output")


def _no_gradient(reason: str) -> InputError:
    return InputError(f"the H2 norm has no gradient here: {reason}")
