"""Rule out the one error that no residual shows: a mode too faint to see that grows very fast."""

import math

from pdlyap.analysis.roots import find_roots
from pdlyap.analysis.spectrum.certificates import delay_sizes, half_plane_is_free, has_definite_mass
from pdlyap.analysis.spectrum.characteristic import characteristic_of
from pdlyap.errors import ConvergenceError
from pdlyap.parallel.context import Context
from pdlyap.system import DelaySystem, longest_delay

# The largest Re λ·τ allowed. Over [0, τ], a mode magnifies what the basis missed by exp(Re λ·τ).
_EXPONENT = 2.0

# The same factor for a mode that the delayed terms drive. It grows only as fast as they are large.
_DELAYED_GROWTH = 1e3


def require_slow_growth(context: Context, system: DelaySystem) -> None:
    """Raise a ConvergenceError if the system is strongly unstable. Collective."""
    tau = longest_delay(system)
    if not tau or context.on_root(lambda: _is_plainly_slow(system, tau)):
        return
    root = find_roots(context, system, 1).roots[0]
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
