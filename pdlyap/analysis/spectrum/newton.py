"""Newton's method on M(λ)x = 0, and how far rounding leaves its result in doubt."""

from dataclasses import dataclass, replace

import numpy as np

from pdlyap.analysis.spectrum.characteristic import Characteristic
from pdlyap.matrices import EPS, Array

_MOST_FACTORISATIONS = 30
_ACCEPTED_RESIDUAL = 1e-12


@dataclass(frozen=True)
class Root:
    """A root, its relative residual, and how far errors of rounding size could move it."""

    value: complex
    residual: float
    doubt: float

    def conjugate(self) -> "Root":
        return replace(self, value=self.value.conjugate())

    def coincides(self, other: "Root") -> bool:
        return abs(self.value - other.value) <= self.doubt + other.doubt


def refine(M: Characteristic, guess: complex, x: Array) -> Root | None:
    """The root near `guess` whose null vector is near x, or None if the iteration fails.

    A real guess stays real, in real arithmetic.
    """
    s = guess if guess.imag else guess.real
    x = x if guess.imag else (x / x[abs(x).argmax()]).real
    y = x.conj() + 1e-3 * abs(x).max() * np.random.default_rng(0).standard_normal(M.n)
    best: Root | None = None
    with np.errstate(all="ignore"):
        for _ in range(_MOST_FACTORISATIONS):
            try:
                s, x, y, step = _sweep(M, s, x, y)
            except np.linalg.LinAlgError:
                break
            root = _assess(M, s, x, y)
            if not np.isfinite(root.residual):
                break
            if root.residual <= _ACCEPTED_RESIDUAL and (best is None or root.doubt < np.inf):
                best = root
                if step <= root.doubt:
                    break
    return best


def _sweep(
    M: Characteristic, s: complex, x: Array, y: Array
) -> tuple[complex, Array, Array, float]:
    """Improve λ and both null vectors as far as one factorisation allows."""
    try:
        factors = M.factor(s)
    except np.linalg.LinAlgError:  # s is a root to the last bit
        factors = M.factor(s + 64 * EPS * (abs(s) + M.rate))
    x = _unit(factors.solve(M.slope(s, x)))
    for _ in range(2):
        y = _unit(factors.solve(_transposed_slope(M, s, y), transposed=True))
    step = 0.0
    for corrections in range(4):
        if corrections:
            corrected = _unit(x - factors.solve(M.apply(s, x)))
            # At a root that is exact already, the correction is x itself and leaves only noise.
            if not np.linalg.norm(M.apply(s, corrected)) < np.linalg.norm(M.apply(s, x)):
                break
            x = corrected
        change = (y @ M.apply(s, x)) / (y @ M.slope(s, x))
        if not np.isfinite(change):
            break
        s, step = s - change, abs(change)
    return s, x, y, step


def _assess(M: Characteristic, s: complex, x: Array, y: Array) -> Root:
    residual = np.linalg.norm(M.apply(s, x)) / (M.norm(s) or 1.0)
    sizes, entries = M.sizes, abs(x)
    mass = sizes.E @ entries
    weights = M.weights(s.real) * (1 + abs(s) * M.taus)
    terms = abs(s) * mass + sizes.A0 @ entries + sizes.delayed(weights, entries)
    first_order = 16 * EPS * (abs(y) @ terms) / abs(y @ M.slope(s, x))
    # At a defective root the first-order estimate has no bound, but the true movement has.
    defective = EPS**0.25 * (entries @ terms) / (entries @ mass)
    return Root(
        complex(s), float(residual), float(np.fmin(first_order, defective) + 1e-12 * abs(s))
    )


def _transposed_slope(M: Characteristic, s: complex, y: Array) -> Array:
    terms = zip(M.taus * M.weights(s), M.feeds, strict=True)
    return M.E.T @ y + M.reads.T @ sum((w * (L.T @ y) for w, L in terms), np.zeros(M.signals))


def _unit(x: Array) -> Array:
    x = x / abs(x).max()
    return x / np.linalg.norm(x)
