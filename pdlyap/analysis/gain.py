"""The gain K of the delayed output feedback Bu K Cy x(t − T) that has the least H2 norm.

`minimize_h2` does the search. For a large plant it runs on a small model: see `small_tuning.py`.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdlyap.analysis.family import Family
from pdlyap.analysis.gradient import check_quadrature_arguments
from pdlyap.analysis.output_feedback import OutputFeedback
from pdlyap.analysis.small_tuning import SmallTuning
from pdlyap.analysis.stabilize import Stabilization, stabilized
from pdlyap.analysis.tuning import Tuning, as_bounds, minimize_h2
from pdlyap.errors import ConvergenceError, InputError, UnstableError
from pdlyap.linalg.matrices import Array, as_count, as_number, fingerprint, to_dense
from pdlyap.model.pairing import fitted
from pdlyap.model.system import DelaySystem
from pdlyap.parallel.context import Context, open_context, together


def tune_gain(
    plant: DelaySystem,
    Bu: Any,
    Cy: Any,
    delay: float,
    K: Any = None,
    bounds: Any = None,
    *,
    rtol: float = 1e-8,
    max_iterations: int = 500,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Tuning:
    """Find the gain K of a delayed output feedback with the least H2 norm. Collective. ::

        E x'(t) = A0 x(t) + Σ A_k x(t − τ_k) + B u(t) + Bu K Cy x(t − delay),    y(t) = C x(t).

    The feedback is added with a plus sign, and the norm is that from u to y. `minimize_h2` finds a
    local minimum over the entries of K, by L-BFGS-B among the stable loops.

    Parameters
    ----------
    plant : DelaySystem
        A system with B and C, of any kind that `h2_norm` takes. It may be unstable.
    Bu : (n, m) array_like or sparse matrix
        Where the m actuators act. A vector is one column.
    Cy : (p, n) array_like or sparse matrix
        What the p sensors measure. A vector is one row.
    delay : float
        The delay of the feedback, which may be 0.
    K : (m, p) array_like, optional
        The gain to start from, whose closed loop must be stable. By default it is 0, or if that is
        unstable, the first stable gain that `stabilize` finds from there.
    bounds : (low, high), a sequence of such pairs, or scipy.optimize.Bounds, optional
        One pair for all entries of K, or one for each, row by row. None is no bound. Equal bounds
        fix an entry, as for a decentralised controller.
    rtol, max_iterations
        As for `minimize_h2`.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    Tuning
        Its `parameters` are the best K, of shape (m, p), and its `system` is the closed loop.

    Raises
    ------
    InputError
        If a shape does not fit, the delay is negative, or the start is outside the bounds.
    UnstableError
        If the loop is not stable at the given K, or without one no stable gain was found.
    ConvergenceError
        If no minimum was reached. Its `iterate` is the `Tuning` of the best gain so far.

    Notes
    -----
    If Bu K Cy would fill a large sparse plant, the closed loop has the p measurements as further,
    algebraic variables, after the n states of the plant.

    A plant of 500 states or more with few inputs and outputs is projected, and tuned in that form.
    At the best gain the small model is grown until the residuals on the full system meet `rtol`,
    the full closed loop must be stable, and the search goes on if need be. Each such round is one
    iteration of the result, whose `warm_start` holds the steps on the small models.

    Examples
    --------
    The best gain in x'(t) = K x(t − 1) + u(t) has −K = cos K:

    >>> import pdlyap
    >>> integrator = pdlyap.DelaySystem(0, B=1, C=1)
    >>> best = pdlyap.tune_gain(integrator, Bu=1, Cy=1, delay=1, K=-0.4)
    >>> best.parameters.round(4), round(best.h2_norm, 4)
    (array([[-0.7391]]), 1.2377)
    """
    with open_context(comm, options, options_prefix, plant) as context:
        with together(context.comm):
            loop, start = _loop_and_start(plant, Bu, Cy, delay, K)
            limits = np.column_stack(as_bounds(bounds, start.ravel()))
            most = as_count(max_iterations, "max_iterations")
            system = loop(start)
        digest = fingerprint(loop.Bu, loop.Cy, start, limits)
        rtol = check_quadrature_arguments(context, system, rtol, digest, most)
        minimize = partial(
            minimize_h2, bounds=limits, rtol=rtol, max_iterations=most, **_same_call(context)
        )
        free = np.flatnonzero(limits[:, 0] < limits[:, 1])

        def tuned(first: Array) -> Tuning:
            return SmallTuning(context, loop, minimize, free, rtol).run(first, most)

        try:
            if K is None:
                best = _from_zero(context, Family(loop, *limits.T), tuned)
            else:
                best = tuned(start.ravel())
            return _reshaped(best, start.shape)
        except ConvergenceError as error:
            if isinstance(error.iterate, Tuning):
                error.iterate = _reshaped(error.iterate, start.shape)
            raise


def _from_zero(context: Context, family: Family, tuned: Callable[[Array], Tuning]) -> Tuning:
    """Tune from the gain 0, or else from the first stable one that a search from there finds."""
    zero = np.zeros(family.low.size)
    with suppress(UnstableError):
        return tuned(zero)
    try:
        start = stabilized(context, family, zero, stops_early=True).parameters
    except ConvergenceError as failure:
        # Roots at 0 that the output does not see are never stable, but the norm allows them.
        if isinstance(failure.iterate, Stabilization):
            with suppress(UnstableError):
                return tuned(failure.iterate.parameters)
        message = f"the loop is unstable at K = 0, and {failure}. Give a stable K to start from"
        raise UnstableError(message) from None
    return tuned(start)


def _loop_and_start(
    plant: Any, Bu: Any, Cy: Any, delay: Any, K: Any
) -> tuple[OutputFeedback, Array]:
    if not isinstance(plant, DelaySystem):
        raise InputError(f"plant must be a DelaySystem, not {type(plant).__name__}")
    Bu, Cy = fitted(Bu, "Bu", plant.n, None), fitted(Cy, "Cy", None, plant.n)
    delay = as_number(delay, "delay")
    if delay < 0:
        raise InputError(f"delay must be 0 or more, not {delay:g}")
    shape = Bu.shape[1], Cy.shape[0]
    start = np.zeros(shape) if K is None else to_dense(fitted(K, "K", *shape, "Bu and Cy"))
    return OutputFeedback(plant, Bu, Cy, delay), start


def _same_call(context: Context) -> dict[str, Any]:
    """The arguments that give an inner public call the ranks and the options of this one."""
    return {"comm": context.comm, "options_prefix": context.options.prefix}


def _reshaped(tuning: Tuning, shape: tuple[int, ...]) -> Tuning:
    """The tuning with K as a matrix, in its warm start too."""
    warm_start = tuning.warm_start and _reshaped(tuning.warm_start, shape)
    return replace(tuning, parameters=tuning.parameters.reshape(shape), warm_start=warm_start)
