"""The H2 norm of G − G_r by explicit steps of both systems side by side, with nothing factored."""

from contextlib import suppress

from pdlyap.errors import ConvergenceError, TooLargeError, UnstableError
from pdlyap.methods.impulse.method import Impulse
from pdlyap.methods.method import Preference, Problem
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import characteristic_of
from pdlyap.parallel.context import Context, together
from pdlyap.solver.conditioning import Conditioning
from pdlyap.spectrum.decay import suits_steps


def stepped_distance(
    context: Context, system: DelaySystem, reduced: DelaySystem, rtol: float, atol: float
) -> float | None:
    """The norm for two stable systems, or None unless steps are the quickest way. Collective."""
    if not suits_steps(context, characteristic_of(system)):
        return None
    with together(context.comm):
        difference = system - reduced
    problem = Problem(context, difference, None, Conditioning(context, difference), "H2")
    method = Impulse(problem)
    if not method.why_inapplicable() and method.preference() is Preference.FIRST:
        with suppress(ConvergenceError, TooLargeError, UnstableError):
            return method.h2_norm(rtol, atol)[0]
    return None
