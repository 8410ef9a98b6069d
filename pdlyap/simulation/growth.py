"""The modes that a step must resolve even while they are too small to show in its error.

A Radau step that is long for a mode damps it, even if it is unstable. Every run would lose such a
mode alike, although it may later outgrow all the others.
"""

from contextlib import suppress

import numpy as np

from pdlyap.errors import ConvergenceError, UnstableError, warn
from pdlyap.model.descriptor import regularised
from pdlyap.model.system import DelaySystem, SystemTerms
from pdlyap.model.terms import characteristic_of
from pdlyap.parallel.context import Context, together
from pdlyap.spectrum.roots import require_stable, search_roots, some_roots_beyond
from pdlyap.spectrum.winding import MOST_STATES

# The steps are a hundred times as accurate as asked, so their errors may grow by this exponent.
_HARMLESS_GROWTH = 4.0
# The most short searches. Then so many roots are listed, with this share of the usual effort.
_SEARCHES, _ROOTS, _EFFORT = 5, 10, 0.1


@np.errstate(all="ignore")
def growing_modulus(context: Context, system: DelaySystem, horizon: float) -> float:
    """The largest modulus of a root that is found to grow much by the horizon, or 0. Collective."""
    if not horizon:
        return 0.0
    with together(context.comm):
        # This is the form that is stepped. Rounding in a singular E can pass for a huge root.
        system = SystemTerms(regularised(characteristic_of(system)).terms).system()
    level = _HARMLESS_GROWTH / horizon
    moduli = [abs(root) for root in _roots(context.aside(""), system, level) if root.real >= level]
    return context.comm.bcast(float(max(moduli, default=0)))


def _roots(context: Context, system: DelaySystem, level: float) -> list[complex]:
    """A list can take far longer than the response, so it is the last resort of a large system."""
    found, is_settled = _by_short_searches(context, system, level)
    if is_settled and not (found and system.n <= MOST_STATES):
        return found
    try:
        with context.options.defaults({"roots_effort": _EFFORT}):
            if found or not _is_stable(context, system):
                found += list(search_roots(context, system, _ROOTS)[0].roots)
    except ConvergenceError as failure:
        if not is_settled:
            warn(f"the response may lack an unstable mode that starts very small: {failure}")
    return found


def _by_short_searches(
    context: Context, system: DelaySystem, level: float
) -> tuple[list[complex], bool]:
    """Some roots right of `level`, and whether none lies beyond. Each looks beyond the last."""
    found: list[complex] = []
    edge = level
    for _ in range(_SEARCHES):
        roots = some_roots_beyond(context, system, edge)
        if roots is None or not roots.size:
            return found, roots is not None
        found += list(roots)
        edge = context.comm.bcast(roots.real.max()) + level / 4
    return found, False


def _is_stable(context: Context, system: DelaySystem) -> bool:
    with suppress(UnstableError):
        require_stable(context, system)
        return True
    return False
