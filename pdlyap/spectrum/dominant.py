"""The dominant invariant subspace of the solution operator, and a test that it misses nothing.

Let S be exp(t𝒜) deflated by the subspace, where t is the *horizon*. For any polynomial p, and an
eigenvalue μ of S with the unit left eigenvector y,

    ‖p(S)v‖ ≥ |p(μ)| |y*v|.

A random unit v of length N has |y*v| ≥ ε/√N, but for a chance of about ε. So if Arnoldi's
polynomials bring ‖p(S)v‖ below ε/√N times the least |p| outside the circle |μ| = exp(rt), the
subspace holds every root with Re λ ≥ r, with that confidence.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pdlyap.linalg.matrices import Array
from pdlyap.linalg.prediction import log_least_on_circle
from pdlyap.parallel.context import Context
from pdlyap.parallel.eigen import largest_eigenvectors
from pdlyap.spectrum.costs import Budget, arnoldi_seconds
from pdlyap.spectrum.generator import Guess, guesses_from_resolvent
from pdlyap.spectrum.solution_operator import SolutionOperator


class ExclusionTest(NamedTuple):
    """The settings of `DominantSubspace.excludes`."""

    failure_probability: float  # of overlooking a given root
    cycles: int  # the most of Arnoldi's method


VERDICT_TEST, LIST_TEST = ExclusionTest(1e-6, 12), ExclusionTest(1e-3, 4)
_VECTORS_PER_CYCLE = 48  # vectors; more would cost more to orthogonalise than they save
# The logarithm of the most by which one application may change the size of a vector.
_WIDEST_SPREAD = 12.0
# Beside the largest eigenvalue, deflated or not, rounding spoils those smaller by this factor:
# where fewer steps could bring them closer, and where there is only one.
_LEAST_RATIO, _LEAST_RATIO_IN_ONE_STEP = 1e-5, 1e-8
_SPARE_VECTORS = (16, 48, 80, 112)  # for SLEPc's first run and its later ones, in a tighter cluster
_RESTARTS = 10  # in a cluster a longer horizon helps more than further ones
_DEPENDENT = 1e-13  # the eigenvectors of a sixfold root may differ by little more
_INVARIANT = 1e-3  # the most that the resolvent may map out of an invariant subspace, relatively


class DominantSubspace:
    """An orthonormal basis that SLEPc extends, and the operator deflated by it. Collective.

    `guesses` sets `is_invariant`, without which the deflation may hide a root, and `guess_error`.
    `excludes` sets `abscissa`, a rough real part of the rightmost roots that are not in the basis.
    """

    def __init__(
        self, context: Context, operator: SolutionOperator, horizon: float, budget: Budget
    ) -> None:
        self._context, self._operator, self._rows, self._budget = (
            context,
            operator,
            operator.rows,
            budget,
        )
        self._basis = np.empty((0, self._rows.count))
        self._random = np.random.default_rng(0)
        self._steps, self._most_steps = 1, 10**6
        self._largest_real_part = -np.inf  # the largest real part seen
        self._outliers: list[Array] = []  # the Ritz vectors on which `excludes` last failed
        self.is_invariant, self.abscissa, self.rate_error = True, 0.0, operator.rate_error
        self.guess_error = 0.0
        self.lengthen(horizon)

    @property
    def horizon(self) -> float:
        return self._steps * self._operator.step

    @property
    def _seconds(self) -> float:
        """The modelled time of one application."""
        generator = self._operator.generator
        return arnoldi_seconds(
            generator.delta, generator.nodes, self._steps * self._operator.solves
        )

    def lengthen(self, horizon: float) -> None:
        """Cover about this time in one application, unless it spreads the sizes too widely."""
        wanted = min(round(horizon / self._operator.step), self._most_steps)
        if wanted > self._steps:
            v = self.apply(self._start())
            growth = self._rows.norm(self.apply(v / (self._rows.norm(v) or 1.0)))
            most = self._steps * _WIDEST_SPREAD / (abs(np.log(growth + 1e-300)) + 1e-9)
            self._steps = max(self._steps, int(min(wanted, most)))

    def restart(self) -> bool:
        """Empty the basis and shorten the horizon. Returns False if that was a single step."""
        was_long, self._basis = self._steps > 1, self._basis[:0]
        self._steps = self._most_steps = max(self._steps // 4, 1)
        self.is_invariant = True
        return was_long

    def apply(self, v: Array) -> Array:
        self._budget.spend(self._seconds)
        return self._deflated(self._operator.advance(v, self._steps))

    def describe(self) -> str:
        return (
            f"solution operator over {self.horizon:.3g} time units in {self._steps} Radau steps, "
            f"deflated by {len(self._basis)} vectors"
        )

    def extend(self, count: int, attempt: int, level: float, seconds: float) -> int | None:
        """Ask SLEPc for `count` more roots from about `level` on.

        Returns how many it gave, or None if `seconds` are too few to try.
        """
        level -= self._operator.generator.centre.real
        spare = _SPARE_VECTORS[min(attempt, len(_SPARE_VECTORS) - 1)]
        vectors = min(2 * count + spare, self._rows.size)
        restarts = int(min(seconds / self._seconds / vectors, _RESTARTS))
        if restarts < 1:
            return None
        before, start = len(self._basis), self.apply(self._start())
        found = largest_eigenvectors(self._context, self, start, count, spare, restarts)
        found = [(size, v) for size, v in found if size > 0.3 * np.exp(level * self.horizon)]
        self._largest_real_part = max(
            [self._largest_real_part, *(np.log(size) / self.horizon for size, _ in found)]
        )
        least = np.exp(self._largest_real_part * self.horizon)
        least *= _LEAST_RATIO if self._steps > 1 else _LEAST_RATIO_IN_ONE_STEP
        self._basis = self._extended([v for size, v in found if size > least])
        if any(size <= least for size, _ in found):
            self._steps = self._most_steps = max(self._steps // 2, 1)
        return len(self._basis) - before

    def guesses(self, rough: bool = False) -> list[Guess]:
        """The roots that the basis holds; if `rough`, also those on which `excludes` last failed.

        They come from the resolvent, since exp(λt) does not tell Im λ.
        """
        basis = self._extended(self._outliers) if rough else self._basis
        if not len(basis):
            return []
        images, states = zip(*(self._operator.resolve(v) for v in basis), strict=True)
        projected = self._rows.sum(basis @ np.array(images).T)
        if not rough:
            residual = self._rows.norm(np.array(images) - projected.T @ basis)
            size = float(np.linalg.norm(projected, 2))
            self.is_invariant = residual <= _INVARIANT * size
            # An eigenvalue θ of the resolvent moves by about the residual, and its root by δθ / θ².
            self.guess_error = residual / size**2 if self.is_invariant else 0.0
        values, vectors = self._context.on_root(lambda: linalg.eig(projected))
        return guesses_from_resolvent(
            self._operator.real_pole, values, np.array(states).T @ vectors
        )

    def excludes(self, level: float, test: ExclusionTest) -> bool:
        """Whether every resolved root with Re λ ≥ level is in the basis. False means unknown.

        `target` is the logarithm of the factor by which ‖p(S)v‖ must still fall.
        """
        if len(self._basis) >= self._rows.size:
            return True
        if not self.is_invariant:
            return False
        exponent = (level - self._operator.generator.centre.real) * self.horizon
        radius = np.exp(np.clip(exponent, -200, 200))
        v, target = self._start(), np.log(test.failure_probability / np.sqrt(self._rows.size))
        for cycle in range(test.cycles):
            V, outcome = self._arnoldi_cycle(v, radius, target)
            self.abscissa = level + np.log(outcome.largest + 1e-300) / self.horizon
            v, target = outcome.weights @ V, target - outcome.shrinkage
            if target >= 0:
                return True
            self._outliers = [part @ V[:-1] for part in outcome.outliers]
            # Give up if even twice the last cycle's progress would not be enough.
            is_slow = target < 2 * outcome.shrinkage * (test.cycles - 1 - cycle)
            if is_slow and (cycle or outcome.outliers):
                break
            if outcome.has_outlier or self._budget.left < 0:
                break
        return False

    def _arnoldi_cycle(self, v: Array, radius: float, target: float) -> tuple[Array, "_Filter"]:
        """An Arnoldi basis of S/radius, built until its polynomial shrinks v to `target`."""
        V, H = (
            np.empty((_VECTORS_PER_CYCLE + 1, len(v))),
            np.zeros((_VECTORS_PER_CYCLE + 1, _VECTORS_PER_CYCLE)),
        )
        V[0] = v
        for k in range(1, _VECTORS_PER_CYCLE + 1):
            arnoldi_step(V, H, k, self.apply(V[k - 1]) / radius, self._rows.sum)
            is_exhausted = H[k, k - 1] <= 1e-13 * abs(H[:k, k - 1]).max() or self._budget.left < 0
            if k % 3 == 0 or is_exhausted:
                outcome = self._context.on_root(partial(_filter, H[: k + 1, :k]))
                if outcome.shrinkage <= target or outcome.has_outlier or is_exhausted:
                    break
        return V[: k + 1], outcome

    def _extended(self, vectors: list[Array]) -> Array:
        """The basis, with what is new in `vectors`."""
        basis = self._basis
        for v in vectors:
            size = self._rows.norm(v)
            for _ in range(2):
                v = v - self._rows.sum(basis @ v) @ basis
            norm = self._rows.norm(v)
            if norm > _DEPENDENT * size:
                basis = np.vstack([basis, v / norm])
        return basis

    def _start(self) -> Array:
        """A random unit vector that is orthogonal to the basis."""
        v = self._deflated(self._random.standard_normal(self._rows.size)[self._rows.mine])
        return v / (self._rows.norm(v) or 1.0)

    def _deflated(self, v: Array) -> Array:
        return v - self._rows.sum(self._basis @ v) @ self._basis if len(self._basis) else v


def arnoldi_step(V: Array, H: Array, k: int, image: Array, total: Callable[[Any], Any]) -> None:
    """Set V[k] and column k − 1 of H from the `image` of V[k − 1]. `total` sums over the ranks."""
    for _ in range(2):
        overlaps = total(V[:k] @ image.conj()).conj()
        image -= overlaps @ V[:k]
        H[:k, k - 1] += overlaps
        H[k, k - 1] = norm = np.sqrt(total(np.vdot(image, image).real))
        if 10 * norm > np.linalg.norm(overlaps):
            break  # less than a digit has cancelled, so one pass is enough
    V[k] = image / (norm or 1.0)


class _Filter(NamedTuple):
    """What a polynomial p makes of an Arnoldi basis. Vectors are given by their weights in it."""

    weights: Array  # p(S)v, normalised
    shrinkage: float  # log(‖p(S)v‖ / min |p|), over the outside of the unit circle
    outliers: list[Array]  # the real and imaginary parts of the largest Ritz vectors outside it
    has_outlier: bool  # there is plainly an eigenvalue outside
    largest: float  # the largest modulus of a Ritz value


def _filter(H: Array) -> _Filter:
    """The zeros of p are the Ritz values, with those outside the circle moved to its centre."""
    zeros, vectors = linalg.eig(H[:-1])
    outside = [i for i in np.argsort(-abs(zeros)) if abs(zeros[i]) >= 1]
    outliers = [part(vectors[:, i]) for i in outside[:8] for part in (np.real, np.imag)]
    # A Ritz value counts once its residual is far below its distance from the circle.
    errors = H[-1, -1] * abs(vectors[-1, outside] / zeros[outside])
    has_outlier = bool((errors < 1e-3 * np.log(abs(zeros[outside]))).any())
    largest = float(abs(zeros).max())
    zeros[outside] = 0
    weights, log_norm = np.ones(1, complex), 0.0
    for k, zero in enumerate(_leja_order(zeros), start=1):
        weights = H[: k + 1, :k] @ weights - zero * np.append(weights, 0)
        norm = np.linalg.norm(weights)
        if not norm:
            return _Filter(np.eye(len(H))[0], -np.inf, [], False, largest)
        weights, log_norm = weights / norm, log_norm + np.log(norm)
    least = log_least_on_circle(zeros)
    weights = weights.real / np.linalg.norm(weights.real)
    return _Filter(weights, float(log_norm - least), outliers, has_outlier, largest)


def _leja_order(zeros: Array) -> Iterator[complex]:
    """The zeros, each as far as can be from those before, so that rounding does not build up."""
    scores = abs(zeros)
    for _ in zeros:
        best = scores.argmax()
        yield zeros[best]
        scores = scores + np.log(abs(zeros - zeros[best]) + 1e-300)
        scores[best] = -np.inf
