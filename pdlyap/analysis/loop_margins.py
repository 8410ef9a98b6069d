"""The gain, phase and delay margins of a loop L with one input and one output.

Roots move continuously with a factor κ in the loop, so each margin ends at the nearest κ with

    1 + κ L(iω) = 0   for some real ω, or in the limit ω → ∞.

`spectrum/crossings/nyquist.py` finds those, and `margin_check.py` checks them.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdlyap.analysis.integrators import verdict_on
from pdlyap.analysis.margin import far_delay
from pdlyap.analysis.margin_check import check_interval, checking
from pdlyap.errors import InputError, UnstableError
from pdlyap.model.feedback import delay, feedback
from pdlyap.model.operators import as_block
from pdlyap.model.system import DelaySystem, interior, system_of
from pdlyap.model.terms import (
    input_count,
    named_terms,
    output_count,
    system_fingerprint,
    transfer_of,
)
from pdlyap.parallel.context import Context, logged, open_context, together
from pdlyap.projection.choice import small_model
from pdlyap.projection.growth import ProjectionError
from pdlyap.projection.model import SmallModel
from pdlyap.spectrum.crossings.closed_loop import ClosedLoop
from pdlyap.spectrum.crossings.interval import End
from pdlyap.spectrum.crossings.nyquist import Margins, nearest_margins
from pdlyap.spectrum.roots import Verdict, require_stable

# A gain margin without an upper end is tested at this factor.
_FAR_GAIN = 1000


@dataclass(frozen=True)
class LoopMargins:
    """The result of `loop_margins`. Frequencies are angular.

    A frequency is that of the root iω at the margin, or None where no root crosses. It is inf where
    a feedthrough sets the margin.

    Attributes
    ----------
    gain : (float, float)
        The factors (low, high) of L between which the closed loop stays stable. They are not in
        decibels. `low` may be 0, and `high` inf.
    phase : float
        The least change of phase, as a lag or a lead, that makes the loop unstable. It is in
        degrees, and inf if the gain of L is never 1.
    delay : float
        The delay that may be added to the loop.
    gain_frequency : (float or None, float or None)
    phase_frequency, delay_frequency : float or None

    Examples
    --------
    >>> import pdlyap
    >>> margins = pdlyap.loop_margins(pdlyap.DelaySystem(0, B=2, C=1))
    >>> margins.gain, margins.gain_frequency, round(margins.phase_frequency, 6)
    ((0.0, inf), (None, None), 2.0)
    """

    gain: tuple[float, float]
    phase: float
    delay: float
    gain_frequency: tuple[float | None, float | None]
    phase_frequency: float | None
    delay_frequency: float | None


def loop_margins(
    L: Any,
    *,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> LoopMargins:
    """Return the gain, phase and delay margins of the loop that ``feedback(L)`` closes. Collective.

    L may hold delays, be unstable or integrating, and cross over any number of times. Each margin
    ends at the first root on the imaginary axis, even one that only touches it, or where the loop
    is ill-posed.

    Chebyshev series resolve L/(1 + L) along the axis, up to where a bound that holds for all phases
    of the delays rules out a nearer crossing. A large sparse loop is first projected onto a small
    model. Tests of stability inside each margin and just beyond it check the result.

    Parameters
    ----------
    L : DelaySystem, or a model that `DelaySystem.from_model` takes
        The open loop, with one input and one output. It is closed with a minus sign.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    LoopMargins

    Raises
    ------
    InputError
        If L has several inputs or outputs, or is improper.
    UnstableError
        If ``feedback(L)`` is not stable. A mode that L hides counts too.
    ConvergenceError
        If the search ends early, or fails its check.

    Examples
    --------
    The loop exp(−s)/s has the margins π/2, 90° − 1 rad and π/2 − 1:

    >>> import pdlyap
    >>> margins = pdlyap.loop_margins(pdlyap.DelaySystem(0, B=1, C=1) * pdlyap.delay(1))
    >>> round(margins.gain[1], 6), round(margins.phase, 4), round(margins.delay, 6)
    (1.570796, 32.7042, 0.570796)
    """
    with open_context(comm, options, options_prefix, L) as context:
        with together(context.comm):
            given = _as_loop(L)
            loop, closed = interior(given), feedback(interior(given))
        context.require_same(system_fingerprint(given), "loops")
        try:
            require_stable(context, closed)
        except UnstableError as error:
            raise type(error)(f"feedback(L) must be stable, but {error}", error.root) from None
        with logged("DelayMargin"):
            loop, found = _on_small_model(context, loop) or (loop, _search(context, loop))
            _check(context, loop, found)
    return LoopMargins(
        (found.low.value, found.high.value),
        math.degrees(found.phase.value),
        found.delay.value,
        (found.low.frequency, found.high.frequency),
        found.phase.frequency,
        found.delay.frequency,
    )


def _as_loop(L: Any) -> DelaySystem:
    loop = system_of(as_block(L, "L"))
    inputs, outputs = input_count(loop), output_count(loop)
    if (inputs, outputs) != (1, 1):
        raise InputError(
            f"L must have one input and one output, but has {inputs} and {outputs}; close the "
            "other loops with feedback, and choose one channel, as in G[0, 0]"
        )
    return loop


def _search(context: Context, loop: DelaySystem) -> Margins:
    with together(context.comm):
        closed = ClosedLoop(transfer_of(loop))
    return nearest_margins(context, closed)


def _on_small_model(context: Context, loop: DelaySystem) -> tuple[DelaySystem, Margins] | None:
    """A small loop and its margins, which are those of the large one. None if there is none.

    A small model has the roots of the large one for every κ up to the gain that it was grown for.
    """
    model, gain = small_model(context, loop, has_ports=True), 1.0
    # The model leaves out the feedthrough, which can multiply the gain round the rest.
    direct = sum(abs(D).max() for D, _, _ in named_terms(loop, "D"))
    with suppress(ProjectionError):
        while model and model.has_loop and gain * direct < 1:
            small = _grown(model, gain / (1 - gain * direct))
            found = _search(context, small)
            if found.high.value <= gain or (gain >= _FAR_GAIN and found.high.value == math.inf):
                return small, found
            gain = 1.1 * found.high.value if found.high.value < math.inf else _FAR_GAIN
    return None


def _grown(model: SmallModel, gain: float) -> DelaySystem:
    """The open loop of a model that is accurate under any feedback with this modulus or less."""
    model.set_gain(np.full((1, 1), -gain), 0.0)
    model.for_roots()
    model.set_gain(np.zeros((1, 1)), 0.0)
    return model.uncompressed()


def _check(context: Context, loop: DelaySystem, found: Margins) -> None:
    def rotated(phase: float) -> DelaySystem:
        """Two copies of the loop, with the roots of 1 + exp(iφ) L and of 1 + exp(−iφ) L."""
        # Beyond half a turn the two would only change places.
        cos, sin = math.cos(min(phase, math.pi)), math.sin(min(phase, math.pi))
        return feedback(np.array([[cos, -sin], [sin, cos]]) * loop)

    with together(context.comm):
        closed = feedback(loop)
    static = context.on_root(lambda: float(transfer_of(closed)(0.0)[0, 0].real))

    def verdict_at_gain(gain: float) -> Verdict | None:
        # Where (1 + κL)/(1 + L) is negative at s = 0, a gain on the way had the root 0 or made the
        # loop ill-posed. A static L has no root to show that afterwards.
        verdict = _verdict_at(aside, partial(feedback, loop), gain)
        return "unstable" if verdict == "stable" and 1 + (gain - 1) * static < 0 else verdict

    with checking(context) as aside:
        check_interval("gain", verdict_at_gain, found.low, 1.0, found.high, _FAR_GAIN)
        verdict = partial(_verdict_at, aside, rotated)
        check_interval("phase", verdict, End(0.0), 0.0, found.phase, math.pi / 2)
        verdict = partial(_verdict_at, aside, lambda tau: feedback(loop, delay(tau)))
        check_interval("delay", verdict, End(0.0), 0.0, found.delay, far_delay(context, closed))


def _verdict_at(
    context: Context, build: Callable[[float], DelaySystem], value: float
) -> Verdict | None:
    with together(context.comm):
        system = build(value)
    return verdict_on(context, system, None)[0]
