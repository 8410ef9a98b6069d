"""The rightmost roots of det Δ(λ) = 0, and the verdict on stability.

A system is exponentially stable, also after small changes of its delays, if every root has
Re λ < 0 and its neutral part has γ < 1 (`model/neutral.py`). A certificate may prove that at the
cost of one factorisation (`certificates.py`). Otherwise the roots are searched for (`search.py`).
A small system is first tried by a count (`winding.py`) and a single eigenproblem (`direct.py`).
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from pdlyap.errors import ConvergenceError, MarginalError, PdlyapError, UnstableError, warn
from pdlyap.linalg.estimates import gaussian
from pdlyap.linalg.matrices import Array, as_count
from pdlyap.model.characteristic import Characteristic
from pdlyap.model.explicit import explicit
from pdlyap.model.symmetry import symmetrising
from pdlyap.model.system import DelaySystem, as_system, interior
from pdlyap.model.terms import beyond_retarded, characteristic_of, system_fingerprint
from pdlyap.parallel.context import Context, logged, open_context, together
from pdlyap.projection.choice import small_model
from pdlyap.projection.growth import ProjectionError
from pdlyap.projection.model import SmallModel
from pdlyap.spectrum import direct, projected
from pdlyap.spectrum.bounds import STRONGLY_STABLE, Bounds
from pdlyap.spectrum.certificates import is_certainly_stable
from pdlyap.spectrum.costs import Budget
from pdlyap.spectrum.newton import Root, is_sensitive, refine
from pdlyap.spectrum.region import read_method
from pdlyap.spectrum.search import Findings, Search
from pdlyap.spectrum.simplify import simplified, without_cancelling_delays
from pdlyap.spectrum.winding import MOST_STATES, unstable_roots

Verdict = Literal["stable", "unstable", "marginal"]


@dataclass(frozen=True, eq=False)
class Stability:
    """The result of `stability`.

    Attributes
    ----------
    verdict : {"stable", "unstable", "marginal"}
        "marginal" means that a root is too close to the imaginary axis to tell. A neutral system
        that an arbitrarily small change of its delays destabilises is never "stable".
    roots : complex ndarray
        The rightmost roots, as `rightmost_roots` gives them.
    residuals : ndarray
        ‖Δ(λ)x‖ for each root and its unit null vector x, relative to the terms of Δ(λ).
    complete : bool
        False if a root further right than the last one may be missing. The verdict still stands.
    chain_abscissa : float or None
        How far right the infinite chains of roots of a neutral system can lie after an arbitrarily
        small change of its delays: the strong abscissa. None for a retarded system.

    Examples
    --------
    >>> import pdlyap
    >>> result = pdlyap.stability(pdlyap.DelaySystem(0, -1, tau=2))
    >>> result.verdict, result.complete, len(result.roots)
    ('unstable', True, 6)
    """

    verdict: Verdict
    roots: Array
    residuals: Array
    complete: bool
    chain_abscissa: float | None = None


def stability(
    system: DelaySystem,
    count: int = 6,
    *,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Stability:
    """Judge whether every root of det Δ(λ) has Re λ < 0. Collective. ::

        Δ(λ) = λ (E + Σ_k H_k exp(−λτᴴ_k)) − A0 − Σ_k A_k exp(−λτ_k)

    Norm bounds confine the rightmost roots to a rectangle. There the infinitesimal generator,
    discretised by collocation, gives estimates: from a dense eigenproblem, or from Krylov-Schur
    iteration on its solution operator. Newton's method refines them on Δ itself, and Jensen's
    formula gives their multiplicities. A large sparse system is searched through a small model.
    For a few states, the argument principle confirms the list in place of the bounds.

    Parameters
    ----------
    system : DelaySystem
    count : int
        How many of the rightmost roots to list, up to 5000.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    Stability
        The verdict, and the roots that it rests on.

    Raises
    ------
    ConvergenceError
        If no unstable root was found, and one could not be ruled out.

    References
    ----------
    D. Breda, S. Maset and R. Vermiglio, SIAM Journal on Scientific Computing 27 (2005) 482-495.

    G. W. Stewart, SIAM Journal on Matrix Analysis and Applications 23 (2001) 601-614.

    Examples
    --------
    x'(t) = −x(t − τ) is stable for τ < π/2:

    >>> import pdlyap
    >>> [pdlyap.stability(pdlyap.DelaySystem(0, -1, tau)).verdict for tau in (1.5, 1.6)]
    ['stable', 'unstable']
    """
    with open_context(comm, options, options_prefix, system) as context:
        result, caveats = search_roots(context, system, count)
        for caveat in caveats:
            warn(caveat)
    return result


def rightmost_roots(
    system: DelaySystem,
    count: int = 6,
    *,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Array:
    """Return the rightmost roots of det Δ(λ), with the Δ of `stability`. Collective.

    The algorithm is that of `stability`: collocation of the generator, then Newton's method.

    Parameters
    ----------
    system : DelaySystem
    count : int
        How many, up to 5000. A system with fewer roots gives all that it has.
    comm, options, options_prefix
        As for `solve`.

    Returns
    -------
    complex ndarray
        By falling real part: a multiple root as often as it counts, and both roots of a conjugate
        pair, the upper one first. Where a neutral system has too few right of its chains of roots,
        the list goes on with roots of low frequency.

    Raises
    ------
    ConvergenceError
        If a root in the right half-plane may have been missed. One in the left gives a warning.

    Examples
    --------
    >>> import pdlyap
    >>> pdlyap.rightmost_roots(pdlyap.DelaySystem(0, -1, 1), count=2).round(4)
    array([-0.3181+1.3372j, -0.3181-1.3372j])
    """
    return stability(system, count, comm=comm, options=options, options_prefix=options_prefix).roots


def search_roots(
    context: Context, system: DelaySystem, count: int, model: SmallModel | None = None
) -> tuple[Stability, list[str]]:
    """The roots, and what a user who asked for them should be warned of. Collective.

    A small `model` that the caller has of the system is used again.
    """
    with together(context.comm):
        count = as_count(count, "count")
    context.require_same(count, "counts")
    with logged("RootsSearch"):
        system = _interior(context, system)
        if roots := _direct_roots(context, system, count):
            verdict: Verdict = "unstable" if roots[0].is_unstable else "stable"
            return Stability(verdict, *_as_arrays(roots[:count]), complete=True), []
        bounds, findings = _rightmost(context, system, count, model)
        verdict = _verdict(context, bounds, findings)
    roots, caveats = findings.roots[:count], []
    if not roots and findings.failure:
        raise ConvergenceError(
            f"the system is {verdict}, but no root was found: {findings.failure}. {_hint(context)}"
        )
    if findings.failure:
        caveats.append(f"the system is {verdict}, but the list may lack roots: {findings.failure}")
    chains = context.on_root(lambda: bounds.neutral.abscissa)
    if verdict == "unstable" and not any(root.is_unstable for root in findings.roots):
        caveats.append(
            "the system is unstable although no root listed is: its neutral part has γ = "
            f"{_gamma(context, bounds):.6g}, so roots of a higher frequency than was searched have "
            f"real parts up to {chains:.6g}, or get them by an arbitrarily small change of "
            "the delays"
        )
    values, residuals = _as_arrays(roots)
    size = abs(values).max(initial=0)
    errors = [root.error_bound for root in roots if _is_sensitive(root, size, bounds.delta)]
    if verdict != "marginal" and errors:
        caveats.append(
            f"the roots are so sensitive that rounding could move one by {max(errors):.1e}"
        )
    last = values[-1].real if len(values) == count else -np.inf
    is_complete = not findings.failure and bool(last >= findings.complete_from)
    chain_abscissa = chains if chains > -np.inf else None
    return Stability(verdict, values, residuals, is_complete, chain_abscissa), caveats


def require_stable(context: Context, system: DelaySystem, model: SmallModel | None = None) -> None:
    """Raise UnstableError unless every root has a negative real part. Collective.

    A small `model` that the caller has of the system is used again.
    """
    with logged("RootsStability"):
        system = _interior(context, system)
        unstable = count_unstable(context, system)
        if unstable == 0:
            return
        if unstable and (roots := _direct_roots(context, system, 1)):
            verdict: Verdict = "unstable"
        elif found := _deciding_roots(context, system, model):
            verdict, roots = _verdict(context, *found), found[1].roots
        else:
            return
    if verdict == "stable":
        return
    root = _least_stable(roots)
    value = root.value
    text = f"{value.real:.6g}" + (f" ± {abs(value.imag):.6g}i" if value.imag else "")
    if verdict == "unstable":
        raise UnstableError(f"the system is unstable: it has the root {text}", value)
    raise MarginalError(
        f"the root {text} is too close to the imaginary axis to tell whether the system is "
        f"stable: rounding could move it by {root.error_bound:.1e}",
        value,
    )


def some_roots_beyond(context: Context, system: DelaySystem, level: float) -> Array | None:
    """Some of the roots with Re λ ≥ level, where a short search finds them. Collective.

    An empty array means that there are none, and None that only a long search could tell.
    """
    with logged("RootsStability"):
        delta = _simplified(context, _interior(context, system)).shifted(level)
        bounds = _bounds_unless_certified(context, delta)
        if bounds is None:
            return np.zeros(0, complex)
        try:
            if _gamma(context, bounds) >= STRONGLY_STABLE:
                return None
            findings = Search(context, bounds).for_verdict(quick=True)
        except PdlyapError:
            return None
    beyond = [root.value + level for root in findings.roots if root.may_be_unstable]
    return np.array(beyond, complex) if beyond or findings.decides_stability else None


def _is_direct(context: Context, delta: Characteristic) -> bool:
    """Whether Δ is small, and no option asks for a search."""
    return _read_options(context) == "auto" and delta.n <= MOST_STATES


def count_unstable(context: Context, system: DelaySystem) -> int | None:
    """The number of roots with Re λ ≥ 0, if the system is small and that is proved. Collective."""
    delta = characteristic_of(system)
    if not _is_direct(context, delta):
        return None
    return context.on_root(lambda: unstable_roots(explicit(delta)))


def _direct_roots(context: Context, system: DelaySystem, count: int) -> list[Root] | None:
    """The rightmost roots, if the system is small and retarded and they are confirmed."""
    delta = characteristic_of(system)
    if not _is_direct(context, delta) or beyond_retarded(system):
        return None
    return context.on_root(lambda: direct.rightmost(explicit(delta), count))


def _as_arrays(roots: list[Root]) -> tuple[Array, Array]:
    """The values and the residuals."""
    values = np.array([root.value for root in roots], dtype=complex)
    return values, np.array([root.residual for root in roots])


def _rightmost(
    context: Context, system: DelaySystem, count: int, model: SmallModel | None
) -> tuple[Bounds, Findings]:
    model = model or small_model(context, system, has_ports=False)
    if model and model.has_loop:
        with suppress(ProjectionError):
            return projected.rightmost(context, model, characteristic_of(system), count)
    bounds = _bounds_for_list(context, _symmetrised(context, _simplified(context, system)))
    return bounds, Search(context, bounds).rightmost(count)


def _deciding_roots(
    context: Context, system: DelaySystem, model: SmallModel | None
) -> tuple[Bounds, Findings] | None:
    """Those that the verdict rests on, or None if the system is proved stable without any."""
    # A certificate is cheaper than a new small model, but not than one that is needed anyway.
    has_model = model is not None and model.has_loop
    if not has_model and _is_certified(context, _simplified(context, system)):
        return None
    model = model or small_model(context, system, has_ports=False)
    if model and model.has_loop:
        with suppress(ProjectionError):
            if projected.is_stable_with_margin(context, model):
                return None
            return projected.rightmost(context, model, characteristic_of(system), 1)
    bounds = _bounds_unless_certified(context, _simplified(context, system), is_tried=not has_model)
    if bounds is None:
        return None
    if (gamma := _gamma(context, bounds)) >= STRONGLY_STABLE:
        kind = UnstableError if _exceeds_one(gamma) else MarginalError
        raise kind(
            f"the system is not strongly stable: its neutral part has γ = {gamma:.6g}, "
            "which is not below 1, so an arbitrarily small change of its delays can leave "
            "infinitely many roots on or beyond the imaginary axis"
        )
    return bounds, Search(context, bounds).for_verdict()


def _bounds_unless_certified(
    context: Context, delta: Characteristic, is_tried: bool = False
) -> Bounds | None:
    """The bounds for a search, or None if a certificate proves stability.

    Δ itself comes first, unless it `is_tried` already, since a similarity spoils a symmetric E.
    """
    if not is_tried and _is_certified(context, delta):
        return None
    similar = _symmetrised(context, delta)
    return None if similar is not delta and _is_certified(context, similar) else Bounds(similar)


def _bounds_for_list(context: Context, delta: Characteristic) -> Bounds:
    """The bounds for Δ, without its delayed terms if they cancel in det Δ.

    The test for cancellation samples a few frequencies, so the verdict must not rest on it: the
    terms are dropped only if that keeps every root that may be unstable.
    """
    with_delays, undelayed = Bounds(delta), without_cancelling_delays(context, delta)
    if undelayed is delta:
        return with_delays
    if not _is_certified(context, delta):
        start = gaussian(delta.n)
        roots = Search(context, with_delays).for_verdict().roots
        for root in (root for root in roots if root.may_be_unstable):
            same = context.on_root(partial(refine, undelayed, root.value, start))
            if same is None or not same.coincides(root):
                return with_delays
    return Bounds(undelayed)


def _read_options(context: Context) -> str:
    """The option -roots_method. All are checked, and count as used, even if no search follows."""
    Budget(context)
    return read_method(context)


def _is_certified(context: Context, delta: Characteristic) -> bool:
    _read_options(context)
    return context.on_root(lambda: is_certainly_stable(delta))


def _gamma(context: Context, bounds: Bounds) -> float:
    return context.on_root(lambda: bounds.neutral.gamma)


def _exceeds_one(gamma: float) -> bool:
    """Whether γ exceeds 1 by more than the error of computing it."""
    return gamma * STRONGLY_STABLE > 1


def _interior(context: Context, system: DelaySystem) -> DelaySystem:
    """The checked system, without the boundary variables that hold no root."""
    with together(context.comm):
        inner = interior(as_system(system))
    context.require_same(system_fingerprint(system), "systems")
    return inner


def _simplified(context: Context, system: DelaySystem) -> Characteristic:
    with together(context.comm):
        return simplified(characteristic_of(system))


def _symmetrised(context: Context, delta: Characteristic) -> Characteristic:
    scaling = context.on_root(lambda: symmetrising(delta))
    with together(context.comm):
        return scaling.characteristic(delta) if scaling else delta


def _verdict(context: Context, bounds: Bounds, findings: Findings) -> Verdict:
    """Raises ConvergenceError if no unstable root was found, and one could not be ruled out."""
    gamma = _gamma(context, bounds)
    root = _least_stable(findings.roots) if findings.roots else None
    if _exceeds_one(gamma) or (root and root.is_unstable):
        return "unstable"
    if gamma >= STRONGLY_STABLE or (root and root.may_be_unstable):
        return "marginal"
    if findings.decides_stability or _is_certified(context, bounds.delta):
        return "stable"
    reason = findings.failure or "too many roots lie close to the imaginary axis"
    raise ConvergenceError(
        f"no unstable root was found, but one could not be ruled out: {reason}. {_hint(context)}",
        np.array([root.value for root in findings.roots], dtype=complex),
    )


def _is_sensitive(root: Root, size: float, delta: Characteristic) -> bool:
    """Whether the error bound of a root is large beside `size`, the largest modulus in the list."""
    if root.multiplicity > 1:
        # Rounding scatters a multiple root on the scale of the system, however small the root.
        size += 1 / delta.tau if delta.tau else delta.rate
    return is_sensitive(root.error_bound, size, root.multiplicity)


def _hint(context: Context) -> str:
    return f"-{context.options.prefix}roots_effort 10 allows ten times the work"


def _least_stable(roots: list[Root]) -> Root:
    """The rightmost root that is surely unstable, or else the one that could lie furthest right."""
    unstable = [root for root in roots if root.is_unstable]
    return (
        unstable[0] if unstable else max(roots, key=lambda root: root.value.real + root.error_bound)
    )
