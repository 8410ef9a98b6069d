"""How much delay a stable system can stand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdlyap.model.neutral import NeutralPart
from pdlyap.model.system import DelaySystem, characteristic_of, longest_delay
from pdlyap.parallel.context import Context, logged, open_context
from pdlyap.spectrum.certificates import is_certainly_stable
from pdlyap.spectrum.crossings import Crossing, Crossings
from pdlyap.spectrum.roots import require_stable
from pdlyap.spectrum.simplify import simplified


@dataclass(frozen=True)
class DelayMargin:
    """The result of `delay_margin`. It unpacks as ``low, high``.

    Attributes
    ----------
    low, high : float
        The ends of the interval of the longest delay. `low` may be 0, and `high` inf.
    low_frequency, high_frequency : float or None
        The ω of the root iω at each end, or None where no root crosses.

    Examples
    --------
    >>> import pdlyap
    >>> margin = pdlyap.delay_margin(pdlyap.DelaySystem(0, -2, tau=0.5))
    >>> margin.low_frequency, round(margin.high_frequency, 6)
    (None, 2.0)
    """

    low: float
    high: float
    low_frequency: float | None
    high_frequency: float | None

    def __iter__(self) -> Any:
        return iter((self.low, self.high))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.low, self.high)[index]


def delay_margin(
    system: DelaySystem,
    *,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> DelayMargin:
    """The interval of the longest delay, around its present value, of stability. Collective.

    All delays of the state scale together, the neutral ones too. If all are 0, they grow alike.
    The interval ends at the first root on the imaginary axis, however briefly that stays there.

    Parameters
    ----------
    system : DelaySystem
        A stable system.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    DelayMargin
        It unpacks as ``low, high``, which are 0 and inf if every delay leaves it stable.

    Raises
    ------
    UnstableError
        If the system is not stable at its present delays.
    ConvergenceError
        If the search ends early. Its `iterate` is the interval that is known to be stable.

    Examples
    --------
    x'(t) = −x(t − τ) is stable for τ < π/2:

    >>> import pdlyap
    >>> low, high = pdlyap.delay_margin(pdlyap.DelaySystem(0, -1, tau=1))
    >>> low, round(high, 8)
    (0.0, 1.57079633)
    """
    with open_context(comm, options, options_prefix, system) as context:
        require_stable(context, system)
        with logged("DelayMargin"):
            below, above = _nearest_crossings(context, system)
    return DelayMargin(below.delay, above.delay, below.frequency, above.frequency)


def with_longest_delay(system: DelaySystem, tau: float) -> DelaySystem:
    """The system with the delays of its state scaled together."""
    present = longest_delay(system)

    def scaled(delays: Any) -> Any:
        if delays is None:
            return None
        return np.multiply(delays, tau / present) if present else np.full(np.shape(delays), tau)

    return replace(system, tau=scaled(system.tau), tau_H=scaled(system.tau_H))


def _nearest_crossings(context: Context, system: DelaySystem) -> tuple[Crossing, Crossing]:
    present = longest_delay(system)
    # Without a delay the terms would merge into A0.
    tau = present or 1.0
    M = characteristic_of(system if present else with_longest_delay(system, tau))
    if context.on_root(lambda: NeutralPart(M).gamma) >= 1:
        return Crossing(0.0), Crossing(0.0)  # any delay at all makes it unstable
    M = simplified(M)
    if not M.delayed or context.on_root(lambda: is_certainly_stable(M)):
        return Crossing(0.0), Crossing(math.inf)
    return Crossings(context, M, tau, present).search()
