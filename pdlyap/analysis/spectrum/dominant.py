"""The dominant invariant subspace of the solution operator, and a test that it misses nothing."""

import numpy as np
from scipy import linalg

from pdlyap.analysis.spectrum.flow import Flow
from pdlyap.analysis.spectrum.generator import Guess, guesses_from_resolvent
from pdlyap.matrices import Array
from pdlyap.parallel.context import Context
from pdlyap.parallel.eigen import largest_eigenvectors

# The chance that the test of `is_clear` overlooks a root, where the start vector is random.
_OVERSIGHT = {"verdict": 1e-6, "list": 1e-3}
_CYCLE = 48


class Dominant:
    """An orthonormal basis that SLEPc extends, and the operator deflated by it. Collective.

    `spent` counts the work done, in rough seconds.
    """

    def __init__(self, context: Context, flow: Flow, horizon: float) -> None:
        self._context, self._flow, self._rows = context, flow, flow.rows
        self._basis = np.empty((0, self._rows.count))
        self._random = np.random.default_rng(0)
        self._steps = 1
        self.spent = 0.0
        self.lengthen(horizon)

    @property
    def horizon(self) -> float:
        return self._steps * self._flow.step

    @property
    def rate_error(self) -> float:
        """By how much the steps may misjudge the real part of a root."""
        return self._flow.step_error / self._flow.step

    @property
    def is_whole(self) -> bool:
        return len(self._basis) >= self._rows.size

    def lengthen(self, horizon: float) -> None:
        """Cover about this time in one application, unless it spreads the sizes too widely."""
        wanted = round(horizon / self._flow.step)
        v = self._start() if wanted > self._steps else None
        while v is not None and self._steps < wanted:
            v = self.apply(v)
            v = self.apply(v / (self._rows.norm(v) or 1.0))
            if not 1e-2 < self._rows.norm(v) < 1e2:
                break
            self._steps = min(4 * self._steps, wanted)
            v = v if self._steps < wanted else None

    def apply(self, v: Array) -> Array:
        self.spent += self._steps * self._flow.step_cost + 1e-7 * self._rows.size
        return self._deflated(self._flow.advance(v, self._steps))

    def describe(self) -> str:
        return (
            f"solution operator over {self.horizon:.3g} time units in {self._steps} Radau steps, "
            f"deflated by {len(self._basis)} vectors"
        )

    def extend(self, count: int) -> int:
        """Ask SLEPc for `count` more eigenvectors. Returns how many the basis gained."""
        before = len(self._basis)
        start = self.apply(self._start())
        for v in largest_eigenvectors(self._context, self, start, count):
            # SLEPc scales a conjugate pair jointly, and a real vector has no imaginary part.
            v = self._deflated(self._deflated(v))
            norm = self._rows.norm(v)
            if norm > 1e-10:
                self._basis = np.vstack([self._basis, v / norm])
        return len(self._basis) - before

    def guesses(self) -> list[Guess]:
        """The eigenvalues of 𝒜 on the basis. The resolvent's, unlike exp(λt), tell Im λ."""
        if not len(self._basis):
            return []
        images, states = zip(*(self._flow.resolve(v) for v in self._basis), strict=True)
        projected = self._rows.sum(self._basis @ np.array(images).T)
        values, vectors = self._context.on_root(lambda: linalg.eig(projected))
        return guesses_from_resolvent(self._flow.real_pole, values, np.array(states).T @ vectors)

    def is_clear(self, level: float, strict: bool = True, cycles: int = 4) -> bool:
        """Whether every resolved root with Re λ ≥ level is in the basis. False means unknown.

        For a polynomial p and an eigenvalue μ with unit left eigenvector y, ‖p(S)v‖ ≥ |p(μ)||y*v|.
        Arnoldi's polynomials make the left side so small that no μ outside the circle of this
        level is possible, unless the random v is almost orthogonal to its y.
        """
        if self.is_whole:
            return True
        # The stepper's error counts against a verdict, and in favour of a tie in a list.
        level += self.rate_error * (-1 if strict else 5)
        radius = np.exp(np.clip(level * self.horizon, -200, 200))
        v, room = (
            self._start(),
            np.log(_OVERSIGHT["verdict" if strict else "list"] / np.sqrt(self._rows.size)),
        )
        for cycle in range(cycles):
            v, shrinkage = self._arnoldi_cycle(v, radius, room)
            room -= shrinkage
            if room >= 0:
                return True
            if cycle and room < 1.5 * shrinkage * (cycles - 1 - cycle):
                break
        return False

    def _arnoldi_cycle(self, v: Array, radius: float, target: float) -> tuple[Array, float]:
        """p(S)v scaled to unit length, and log(‖p(S)v‖ / min |p(μ)|) over |μ| ≥ radius."""
        V, H = np.empty((_CYCLE + 1, len(v))), np.zeros((_CYCLE + 1, _CYCLE))
        V[0] = v
        for k in range(1, _CYCLE + 1):
            w = self.apply(V[k - 1]) / radius
            for _ in range(2):
                overlaps = self._rows.sum(V[:k] @ w)
                w -= overlaps @ V[:k]
                H[:k, k - 1] += overlaps
            H[k, k - 1] = self._rows.norm(w)
            V[k] = w / (H[k, k - 1] or 1.0)
            is_exhausted = H[k, k - 1] <= 1e-13 * abs(H[:k, k - 1]).max()
            if k % 3 == 0 or is_exhausted:
                weights, shrinkage = self._context.on_root(lambda: _filter(H[: k + 1, :k]))  # noqa: B023
                if shrinkage <= target or is_exhausted:
                    break
        return weights @ V[: k + 1], shrinkage

    def _start(self) -> Array:
        v = self._deflated(self._random.standard_normal(self._rows.size)[self._rows.mine])
        return v / (self._rows.norm(v) or 1.0)

    def _deflated(self, v: Array) -> Array:
        return v - self._rows.sum(self._basis @ v) @ self._basis if len(self._basis) else v


def _filter(H: Array) -> tuple[Array, float]:
    """p(S)v in the Arnoldi basis, normalised, and log(‖p(S)v‖ / min |p|) outside the unit circle.

    The zeros of p are the Ritz values, with those outside the circle moved to its centre.
    """
    zeros = linalg.eigvals(H[:-1])
    zeros[abs(zeros) >= 1] = 0
    weights, log_norm = np.ones(1, complex), 0.0
    for k, zero in enumerate(zeros[np.argsort(abs(zeros))], start=1):
        weights = H[: k + 1, :k] @ weights - zero * np.append(weights, 0)
        norm = np.linalg.norm(weights)
        if not norm:
            return np.eye(len(H))[0], -np.inf
        weights, log_norm = weights / norm, log_norm + np.log(norm)
    # With its zeros inside, |p| is least on the circle, and dips only beside a zero.
    circle = np.exp(1j * np.append(np.linspace(0, np.pi, 512), np.angle(zeros)))
    least = np.log(abs(circle[:, None] - zeros)).sum(axis=1).min()
    return weights.real / np.linalg.norm(weights.real), float(log_norm - least)
