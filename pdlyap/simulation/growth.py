"""The modes that a step must resolve even while they are too small to show in its error.

A Radau step that is long for a mode damps it, even if it is unstable. Every run would lose such a
mode alike, although it may later outgrow all the others.
"""

from contextlib import suppress

import numpy as np

from pdlyap.errors import ConvergenceError
from pdlyap.model.system import DelaySystem
from pdlyap.parallel.context import Context
from pdlyap.spectrum.roots import search_roots, some_roots_beyond

# The steps are a hundred times as accurate as asked, so their errors may grow by this exponent.
_HARMLESS_GROWTH = 4.0
_ROOTS = 10


@np.errstate(all="ignore")
def growing_modulus(context: Context, system: DelaySystem, horizon: float) -> float:
    """The largest modulus of a rightmost root that grows much by the horizon, or 0. Collective."""
    if not horizon:
        return 0.0
    silent, level = context.aside(""), _HARMLESS_GROWTH / horizon
    roots = some_roots_beyond(silent, system, level)
    if roots is None or roots.size:
        with suppress(ConvergenceError):
            roots = search_roots(silent, system, _ROOTS)[0].roots
    modulus = 0.0 if roots is None else abs(roots[roots.real >= level]).max(initial=0)
    return context.comm.bcast(float(modulus))
