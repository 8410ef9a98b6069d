"""Parameters that make a system stable, by lowering α, the largest real part of a root.

`abscissa.py` descends on α itself. That can end at a local minimum or a multiple root with α ≥ 0,
and the smoothed abscissa then gives further starts. For σ > α, the system with Δ(s + σ) is stable,
and with inputs and outputs that see every mode its H2 norm grows without bound as a root nears σ.
That norm is smooth, and weighs all the roots. So each round lowers it with `minimize_h2`, which
pushes the roots away from σ, descends on α from there, and moves σ towards α.

J. Vanbiervliet, B. Vandereycken, W. Michiels, S. Vandewalle and M. Diehl, SIAM Journal on
Optimization 20 (2009) 156-171.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pdlyap.analysis.abscissa import Point, descended, judged
from pdlyap.analysis.family import Family, as_parameters
from pdlyap.analysis.tuning import Tuning, as_bounds, minimize_h2
from pdlyap.errors import ConvergenceError, UnstableError, warn
from pdlyap.linalg.estimates import gaussian
from pdlyap.linalg.lu import is_singular
from pdlyap.linalg.matrices import Array, as_count
from pdlyap.model.characteristic import Term
from pdlyap.model.system import DelaySystem, SystemTerms
from pdlyap.model.terms import characteristic_of, longest_delay, system_fingerprint
from pdlyap.model.zero_roots import semisimple_zero_roots, shifted
from pdlyap.parallel.context import Context, open_context, together
from pdlyap.parallel.threads import blas_threads_for
from pdlyap.spectrum.bounds import Bounds
from pdlyap.spectrum.simplify import simplified

# Up to this size every state is an input and an output. Beyond it two random ones see every mode.
_FEW_STATES, _RANDOM_PORTS = 8, 2
# The norms only steer, so a round takes a few steps at a loose tolerance.
_RTOL, _STEPS = 1e-3, 6
# Each round keeps this share of the gap between σ and α.
_SHRINKAGE = 0.2
# The search fails after so many starts in a row that do not lower α by this share.
_PATIENCE, _LEAST_GAIN = 3, 0.01
# α may have no minimum, so a decay this many times faster than the slow roots at the start will do.
_FAST_ENOUGH = 10
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Stabilization:
    """What `stabilize` returns.

    Attributes
    ----------
    parameters : ndarray
    abscissa : float
        The largest real part of a root, or of the chains of roots of a neutral system after an
        arbitrarily small change of its delays.
    system : DelaySystem
        The system that those parameters give.

    Examples
    --------
    >>> import pdlyap
    >>> found = pdlyap.stabilize(lambda p: pdlyap.DelaySystem(1 - p[0]), [0], bounds=(0, 1.5))
    >>> found.parameters, round(found.abscissa, 6)
    (array([1.5]), -0.5)
    """

    parameters: Array
    abscissa: float
    system: DelaySystem


def stabilize(
    build: Any,
    start: Any,
    bounds: Any = None,
    *,
    max_iterations: int = _MOST_ROUNDS,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Stabilization:
    """Find parameters for which ``build(parameters)`` is stable. Collective.

    The search is local. BFGS lowers the largest real part of a root to a local minimum, or until
    the decay is ten times as fast as the slow roots at the start. If that is not stable, it starts
    again from minima of the H2 norm of the system shifted by σ, for ever smaller σ. The result has
    the verdict "stable" from `stability`.

    Parameters
    ----------
    build : callable
        As for `h2_gradient`, but B and C are not needed. A point at which it raises is rejected.
    start : (k,) array_like
        The first parameters. Their system may be unstable.
    bounds : sequence of (low, high), or scipy.optimize.Bounds, optional
        As for `minimize_h2`.
    max_iterations : int
        The most starts of BFGS.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    Stabilization

    Raises
    ------
    ConvergenceError
        If no stable system was found, which does not prove that there is none. Its `iterate` is the
        `Stabilization` with the least abscissa.

    References
    ----------
    A. S. Lewis and M. L. Overton, Mathematical Programming 141 (2013) 135-163.

    J. Vanbiervliet, B. Vandereycken, W. Michiels, S. Vandewalle and M. Diehl, SIAM Journal on
    Optimization 20 (2009) 156-171.

    Examples
    --------
    x'(t) = 0.5 x(t) − k x(t − 1) is stable for k from 0.5 to 1.27, and decays fastest at
    k = exp(−0.5):

    >>> import pdlyap
    >>> found = pdlyap.stabilize(lambda p: pdlyap.DelaySystem(0.5, -p[0], tau=1), [0])
    >>> found.parameters.round(2), round(found.abscissa, 2)
    (array([0.61]), -0.5)
    """
    with open_context(comm, options, options_prefix) as context:
        with together(context.comm):
            point, most = as_parameters(start, "start"), as_count(max_iterations, "max_iterations")
            family = Family(build, *as_bounds(bounds, point))
            system = family(point)
        settings = [each.tolist() for each in (point, family.low, family.high)]
        context.require_same((system_fingerprint(system), settings, most), "arguments")
        with blas_threads_for(system):
            best = stabilized(context, family, point, most)
        for caveat in best.caveats:
            warn(caveat)
        return _result(context, family, best)


def stabilized(
    context: Context,
    family: Family,
    start: Array,
    most_rounds: int = _MOST_ROUNDS,
    stops_early: bool = False,
) -> Point:
    """The work of `stabilize`. If it `stops_early`, the first stable point will do. Collective."""
    best = first = _judged(context, family, start)
    if first.abscissa == -np.inf:
        return first
    slow = context.on_root(lambda: _slow_rate(family(start)))
    rate, idle = max(slow, abs(first.abscissa)), 0
    goal = 0.0 if stops_early else -_FAST_ENOUGH * rate
    reason = f"max_iterations = {most_rounds} was not enough"
    try:
        for point in islice(_starts(context, family, first, rate), most_rounds):
            found = descended(context, family, point, slow, goal)
            context.note(f"stabilising: a descent ends at the abscissa {found.abscissa:.6g}")
            if found.is_stable:
                return found
            has_gained = best.abscissa - found.abscissa > _LEAST_GAIN * abs(best.abscissa)
            best, idle = min(best, found, key=Point.rank), 0 if has_gained else idle + 1
            if idle == _PATIENCE:
                reason = "the abscissa is near a local minimum; try another start, or wider bounds"
                break
    except (ConvergenceError, UnstableError) as error:
        reason = f"the search could not go on, as {error}"
    shown = np.array2string(best.parameters, precision=10, threshold=20)
    raise ConvergenceError(
        f"no stable system was found: {reason}. The best point, with the abscissa "
        f"{best.abscissa:.6g}, is {shown}",
        _result(context, family, best),
    )


def _starts(context: Context, family: Family, point: Point, rate: float) -> Iterator[Point]:
    """The given point, and then one of the smoothed abscissa for each σ."""
    yield point
    level = point.abscissa + rate
    ports = context.on_root(lambda: _ports(family(point.parameters), level))
    while True:
        build = partial(_shifted_system, family, ports, level)
        point = _judged(context, family, _lowered(context, family, build, point.parameters))
        yield point
        level = point.abscissa + _SHRINKAGE * (level - point.abscissa)


def _judged(context: Context, family: Family, parameters: Array) -> Point:
    with together(context.comm):
        system = family(parameters)
    return judged(context, parameters, system)


def _result(context: Context, family: Family, point: Point) -> Stabilization:
    with together(context.comm):
        return Stabilization(point.parameters, point.abscissa, family(point.parameters))


def _slow_rate(system: DelaySystem) -> float:
    """The size of the slow roots, or beside roots at 0 that of the next. It is at most 1 / τ.

    That delay counts even if its term is 0, as it is before a gain is chosen.
    """
    delta = simplified(characteristic_of(system))
    if is_singular(delta.at(0.0)):
        at_zero = semisimple_zero_roots(delta)
        time = 1 / (at_zero.next_rate if at_zero else delta.rate)
    else:
        time = Bounds(delta).time_scale
    return 1 / max(longest_delay(system), time)


def _ports(system: DelaySystem, level: float) -> tuple[Array, Array]:
    """X and Y, for the inputs E X and the outputs Yᵀ E, which pass no feedthrough."""
    if system.n <= _FEW_STATES:
        return np.eye(system.n), np.eye(system.n)
    # A step of inverse iteration damps the fast modes, which would only lengthen the integrals.
    delta, noise = characteristic_of(system), gaussian(system.n, _RANDOM_PORTS)
    lu = delta.factor(level)
    X, Y = lu.solve(delta.E @ noise), lu.solve(delta.E.T @ noise, transposed=True)
    return X.real / abs(X).max(), Y.real / abs(Y).max()


def _shifted_system(
    family: Family, ports: tuple[Array, Array], level: float, parameters: Array
) -> DelaySystem:
    (X, Y), system = ports, family(parameters)
    terms = SystemTerms.of(system)
    E = terms.delta[0].matrix
    return shifted(SystemTerms(terms.delta, [Term(E @ X)], [Term(Y.T @ E)]).system(), level)


def _lowered(
    context: Context, family: Family, build: Callable[[Array], DelaySystem], start: Array
) -> Array:
    """The parameters after some steps on the norm, whether or not they reach its minimum."""
    try:
        return minimize_h2(
            build,
            start,
            np.column_stack([family.low, family.high]),
            rtol=_RTOL,
            max_iterations=_STEPS,
            comm=context.comm,
            options_prefix=context.options.prefix,
        ).parameters
    except ConvergenceError as error:
        if not isinstance(error.iterate, Tuning):
            raise
        return error.iterate.parameters
