"""The public calls that build a loop, beside the operators of `DelaySystem`."""

from typing import Any

import numpy as np

from pdlyap.errors import DescriptorError, InputError
from pdlyap.linalg.matrices import as_number, as_real
from pdlyap.model.characteristic import Term
from pdlyap.model.loops.block import Block
from pdlyap.model.loops.connections import closed_loop, negated
from pdlyap.model.loops.quasipolynomial import Quasipolynomial
from pdlyap.model.operators import as_block
from pdlyap.model.system import DelaySystem, system_of


def delay(tau: Any) -> DelaySystem:
    """Return the dead time y(t) = u(t − τ), whose transfer function is exp(−sτ). Not collective.

    Parameters
    ----------
    tau : float or a sequence of floats
        A sequence gives one channel for each. In a product, one delay acts on every channel.

    Returns
    -------
    DelaySystem
        It adds no state to a loop. By itself it has the one variable x = 0, and no roots.

    Raises
    ------
    InputError
        If a delay is negative, or not a finite number.

    Examples
    --------
    >>> import pdlyap
    >>> pdlyap.DelaySystem(-1, B=1, C=1) * pdlyap.delay(0.5)
    DelaySystem(n=1, tau=(), tau_B=0.5)
    """
    delays = np.atleast_1d(as_real(tau, "tau"))
    if delays.ndim > 1 or not delays.size:
        raise InputError(
            f"tau must be a number or a sequence, but has shape {delays.shape}; for a delay in "
            "each entry, pass a list of rows such as [[g * delay(1), h * delay(3)]] to from_model"
        )
    if delays.min() < 0:
        raise InputError(f"tau must not be negative, but holds {delays.min():g}")
    terms = [Term(np.diag(1.0 * (delays == each)), each) for each in dict.fromkeys(delays.tolist())]
    return system_of(Block.static(Quasipolynomial((delays.size,) * 2, terms)))


def feedback(L: Any, K: Any = 1, sign: float = -1) -> DelaySystem:
    """Return the closed loop from r to y, where y = L u and u = r + sign·K y. Not collective. ::

        G = L (I − sign·K L)⁻¹

    The delays stay exact. The states are those of L and then those of K. A feedthrough round a
    delayed loop adds an algebraic variable, and makes the system neutral.

    Parameters
    ----------
    L, K : DelaySystem, number, matrix, or a model that `DelaySystem.from_model` takes
        The forward and the feedback path. Either acts on every channel if it is 1×1.
        One of them may be an ideal PID controller, if K L is proper.
    sign : {-1, 1}

    Returns
    -------
    DelaySystem

    Raises
    ------
    InputError
        If the sizes do not match, an operand is in discrete time, K L is improper, or the loop is
        algebraic and has no solution.

    Examples
    --------
    The plant x' = −x + u under u(t) = r(t − 0.5) − 2 x(t − 0.5):

    >>> import pdlyap
    >>> plant = pdlyap.DelaySystem(-1, B=1, C=1)
    >>> loop = pdlyap.feedback(plant * pdlyap.delay(0.5), 2)
    >>> loop.A0, loop.A1, loop.tau
    (array([[-1.]]), array([[-2.]]), 0.5)
    """
    if as_number(sign, "sign") not in (-1, 1):
        raise InputError(f"sign must be -1 or 1, not {sign}")
    forward, back = as_block(L, "L"), as_block(K, "K")
    block = closed_loop(forward, back if as_number(sign, "sign") > 0 else negated(back))
    try:
        return system_of(block)
    except DescriptorError:
        raise InputError(
            "the loop is algebraic and has no solution: the undelayed feedthrough of sign·K L has "
            "the eigenvalue 1; change a gain or the sign, or put a lag in the loop"
        ) from None
