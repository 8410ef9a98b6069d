"""The modes that a step must resolve even while they are too small to show in its error.

A Radau step that is long for a mode damps it, even if it is unstable. Every run would lose such a
mode alike, although it may later outgrow all the others.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pdlyap.errors import ConvergenceError
from pdlyap.model.descriptor import regularised
from pdlyap.model.system import DelaySystem, SystemTerms
from pdlyap.model.terms import characteristic_of
from pdlyap.parallel.context import Context, together
from pdlyap.spectrum.roots import search_roots, some_roots_beyond
from pdlyap.spectrum.winding import MOST_STATES

# The steps are a hundred times as accurate as asked, so their errors may grow by this exponent.
_HARMLESS_GROWTH = 4.0
# The roots that are listed for a tiny system, and the most short searches for any other.
_ROOTS, _SEARCHES = 10, 4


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


def _roots(context: Context, system: DelaySystem, level: float) -> Iterator[complex]:
    """A list can take far longer than the response. So each short search looks beyond the last."""
    roots = some_roots_beyond(context, system, level)
    if system.n <= MOST_STATES and (roots is None or roots.size):
        with suppress(ConvergenceError):
            yield from search_roots(context, system, _ROOTS)[0].roots
    for _ in range(_SEARCHES):
        if roots is None or not roots.size:
            return
        yield from roots
        roots = some_roots_beyond(context, system, context.comm.bcast(roots.real.max()) + level / 4)
