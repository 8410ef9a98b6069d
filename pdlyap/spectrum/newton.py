"""Newton's method on Δ(λ)x = 0, and a bound on the error that rounding leaves in its result.

With approximate right and left null vectors x and y of Δ(s), from inverse iteration, a step is

    s ← s − yᵀΔ(s)x / yᵀΔ'(s)x.

If each entry of each term of Δ = Σ_j f_j M_j changes by a share ε, then to first order

    |δλ| ≤ ε Σ_j |f_j(λ)| |y|ᵀ|M_j||x| / |yᵀΔ'(λ)x|.

S. Güttel and F. Tisseur, The nonlinear eigenvalue problem, Acta Numerica 26 (2017) 1-94.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pdlyap.linalg.estimates import gaussian, last_step, power_steps
from pdlyap.linalg.lu import LU
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.linalg.rounding import SUM_ROUNDING
from pdlyap.model.characteristic import Characteristic

_MOST_STEPS = 40  # enough for the linear convergence at a multiple root
_ACCEPTED_RESIDUAL = 1e-13
_HIGH_MULTIPLICITY = 8  # a root of multiplicity m lies m Newton steps away
_PERTURBATIONS = 6  # of Δ(s) that are tried, since a pivot of rounding size is often exactly 0
_LEAST_ERROR = 1e-12  # relative to |λ|
_SENSITIVE = 1e-3  # the relative error bound of a simple root that deserves a warning


@dataclass(frozen=True)
class Root:
    """A root, its relative residual, and how far errors of rounding size could move it."""

    value: complex
    residual: float
    error_bound: float
    multiplicity: int = 1  # 0 where the roots about it could not be counted

    @property
    def is_unstable(self) -> bool:
        return self.value.real > self.error_bound

    @property
    def may_be_unstable(self) -> bool:
        return self.value.real >= -self.error_bound

    def conjugate(self) -> "Root":
        return replace(self, value=self.value.conjugate()) if self.value.imag else self

    def coincides(self, other: "Root") -> bool:
        """Whether the two differ by no more than their error bounds."""
        return abs(self.value - other.value) <= self.error_bound + other.error_bound


def is_sensitive(error_bound: float, size: float, multiplicity: int) -> bool:
    """Whether an error bound on a root, or on what follows from one, deserves a warning.

    Rounding scatters an m-fold root by the m-th root of what it does to a simple one, so the
    tolerance relative to `size` is the m-th root too. Designs go up to about m = 6.
    """
    return bool(error_bound > size * _SENSITIVE ** (1 / np.clip(multiplicity, 1, 6)))


def refine(
    delta: Characteristic, guess: complex, x: Array, known: Sequence[Root] = ()
) -> Root | None:
    """The root near `guess` whose null vector is near x, or None if the iteration fails.

    The `known` roots are deflated, by dividing the function by each s − λ. A real guess stays real.
    """
    if guess.imag:
        s, x = guess, x + 0j
    else:
        s, x = guess.real, (x / x[abs(x).argmax()]).real
    deflated = np.array([root.value for root in known], complex)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, OverflowError):
        for _ in range(_MOST_STEPS):
            x, y = _null_vectors(delta, s, x)
            root, step = _accepted(delta, s, x, y), _step(delta, s, x, y)
            if root:
                # A last step gains digits at a simple root, but may throw a multiple one far off.
                return _tightened(delta, _accepted(delta, s - step, x, y) or root, x)
            s -= step / (1 - step * (1 / (s - deflated)).sum()) if known else step
            if not np.isfinite(s):
                break
    return None


def refine_all(delta: Characteristic, guess: complex, x: Array, scale: float) -> list[Root]:
    """As `refine`, with the neighbours of that root if the guess cannot tell them apart.

    Guesses for roots that nearly merge may all lead to one of them, or to none. That shows in a
    first step that misses by much. Roots `scale` apart are no neighbours.
    """
    first = refine(delta, guess, x)
    if first and _is_isolated(delta, first, guess, x, scale):
        return [first]
    roots = [first] if first else []
    # Off the real axis, since two real guesses may stand for a complex pair. Close to the axis
    # between such pairs, the iteration may still wander.
    for offset in [abs(guess - first.value)] if first else [scale / 100, scale / 10]:
        for _ in range(_HIGH_MULTIPLICITY):
            root = refine(delta, guess + 0.5j * offset, x, roots)
            if root is None or abs(root.value - guess) > scale or any(map(root.coincides, roots)):
                break
            roots.append(root)
        if roots:
            break
    return roots


def _is_isolated(delta: Characteristic, root: Root, guess: complex, x: Array, scale: float) -> bool:
    """Whether the way from `guess` to its root gives no sign of a second root nearby."""
    error = guess - root.value
    if abs(error) <= 4 * root.error_bound or abs(error) > scale:
        return True
    with np.errstate(all="ignore"):
        first_step = _step(delta, guess, *_null_vectors(delta, guess, x + 0j))
        return bool(abs(first_step / error - 1) < 0.1)


def as_root(delta: Characteristic, s: complex, x: Array, tolerance: float = 1.0) -> Root | None:
    """The root s, if it is one to `tolerance` times rounding. x is a guess at its null vector."""
    with np.errstate(all="ignore"):
        return _accepted(delta, s, *_null_vectors(delta, s, x + 0j), tolerance)


def _step(delta: Characteristic, s: complex, x: Array, y: Array) -> complex:
    """Newton's correction yᵀΔ(s)x / yᵀΔ'(s)x."""
    value = y @ delta.apply(s, x)
    return (value / (y @ delta.derivative(s, x))).item() if value else 0.0


def _null_vectors(delta: Characteristic, s: complex, x: Array) -> tuple[Array, Array]:
    """The right and left singular vectors for the least singular value, by inverse iteration.

    Unlike eigenvectors, they leave a small residual at a defective root.
    """
    factors = _factor_at_root(delta, s)
    solves = [
        lambda x: factors.solve(x.conj(), transposed=True),
        lambda y: factors.solve(y.conj()),
    ]
    last = last_step(power_steps(solves, x, 4, _unit))
    return last.after, last.before


def _factor_at_root(delta: Characteristic, s: complex) -> LU:
    """The factors of Δ(s), with its terms perturbed by rounding errors if it is exactly singular.

    Moving s instead may not help, as a pivot can vanish at every s near a multiple root.
    """
    for errors in [0.0, *(SUM_ROUNDING / 4 * gaussian(_PERTURBATIONS, len(delta.terms)))]:
        with suppress(np.linalg.LinAlgError):
            return delta.pencil.factor(delta.functions(s) * (1 + errors))
    return delta.factor_near(s)


def _tightened(delta: Characteristic, root: Root, x: Array) -> Root:
    """The root with a smaller error bound, and real if the bound reaches the real axis.

    The first-order bound is far too large near a defective root, where yᵀΔ'(λ)x vanishes. So a
    large one is cut down, until a point a quarter of the way out passes for a root as well.
    """
    while root.error_bound > 1e-6 * abs(root.value) + 1e4 * EPS * delta.rate:
        if any(as_root(delta, root.value + root.error_bound / 4 * 1j**k, x) for k in range(4)):
            break
        root = replace(root, error_bound=root.error_bound / 4)
    is_real = abs(root.value.imag) <= root.error_bound
    return replace(root, value=complex(root.value.real)) if is_real else root


def _accepted(
    delta: Characteristic, s: complex, x: Array, y: Array, tolerance: float = 1.0
) -> Root | None:
    """The root s, if a Newton step could only correct errors of the size of rounding."""
    image = delta.apply(s, x)
    residual = np.linalg.norm(image) / (delta.norm(s) or 1.0)
    # Rounding s itself moves each f_j(s) by |s f_j'(s)| rounding errors.
    sizes = abs(delta.functions(s)) + abs(s * delta.derivatives(s))
    rounding = SUM_ROUNDING * (abs(y) @ delta.absolute.combine(sizes, abs(x)))
    rounding += EPS**2 * (abs(delta.functions(s)) @ delta.typical_rows)
    if not (residual <= _ACCEPTED_RESIDUAL and abs(y @ image) <= tolerance * rounding):
        return None
    change = rounding + _HIGH_MULTIPLICITY * abs(y @ image)
    first_order = np.fmin(change / abs(y @ delta.derivative(s, x)), abs(s) + delta.rate)
    return Root(complex(s), float(residual), float(first_order + _LEAST_ERROR * abs(s)))


def _unit(x: Array) -> tuple[Array, float]:
    """x/‖x‖ and ‖x‖. A solve at a root may have entries whose squares overflow."""
    largest = abs(x).max()
    x = x / largest
    norm = np.linalg.norm(x)
    return x / norm, float(largest) * float(norm)
