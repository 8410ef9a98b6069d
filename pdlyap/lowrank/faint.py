"""The modes that no residual shows: those that C hardly sees, and that grow or hardly decay."""

import math
import warnings

from pdlyap.analysis.roots import decays_faster_than, quiet_roots
from pdlyap.analysis.spectrum.certificates import delay_sizes, half_plane_is_free, has_definite_mass
from pdlyap.analysis.spectrum.characteristic import characteristic_of
from pdlyap.errors import ConvergenceError, PdlyapError, PdlyapWarning
from pdlyap.parallel.context import Context
from pdlyap.system import DelaySystem, longest_delay
from pdlyap.uniqueness import PROBE_OPTION, slow_rate

# The largest Re λ·τ allowed. Over [0, τ], a mode magnifies what the basis missed by exp(Re λ·τ).
_EXPONENT = 2.0

# The same factor for a mode that the delayed terms drive. It grows only as fast as they are large.
_DELAYED_GROWTH = 1e3

_ROOTS_SOUGHT = (4, 24)


def slow_frequencies(context: Context, system: DelaySystem, gain: float) -> list[float]:
    """Where roots lie so near the axis that a basis must hold their modes, however faint.

    `gain` is ‖U(0)‖ / ‖W‖. Raises ConvergenceError if the system is strongly unstable. Collective.
    """
    if not (gain and context.options.flag(PROBE_OPTION, True)):
        _require_slow_growth(context, system)
        return []
    rate = slow_rate(system, gain)
    if decays_faster_than(context, system, rate):
        return []
    _require_slow_growth(context, system)
    try:
        for count in _ROOTS_SOUGHT:
            roots = quiet_roots(context, system, count)
            if roots[-1].real < -rate:
                break
    except PdlyapError as error:
        message = f"U meets its residual, but a slow mode may hide a larger error, as {error}"
        warnings.warn(message, PdlyapWarning, stacklevel=6)
        return []
    return sorted({float(abs(root.imag)) for root in roots if abs(root.real) < rate})


def _require_slow_growth(context: Context, system: DelaySystem) -> None:
    tau = longest_delay(system)
    if not tau or context.on_root(lambda: _is_plainly_slow(system, tau)):
        return
    root = quiet_roots(context, system, 1)[0]
    if root.real * tau > _EXPONENT:
        raise ConvergenceError(
            f"the system is unstable, with a root at {root:.6g}; U grows too fast over the delay "
            "for the low-rank method to vouch for it, so use a dense method"
        )


def _is_plainly_slow(system: DelaySystem, tau: float) -> bool:
    """Whether the growth of xᵀEx shows it, as it does for diffusion, with one factorisation."""
    M = characteristic_of(system)
    delayed = delay_sizes(M, math.log(_DELAYED_GROWTH) / tau)
    return has_definite_mass(M) and half_plane_is_free(M, _EXPONENT / tau, 1.0, delayed)
