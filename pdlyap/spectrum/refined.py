"""The roots that a search has found so far, each refined and listed as often as it counts."""

from itertools import chain

import numpy as np

from pdlyap.model.characteristic import Characteristic
from pdlyap.parallel.context import Context
from pdlyap.parallel.tasks import spread
from pdlyap.spectrum.costs import Budget
from pdlyap.spectrum.counting import Cluster, clusters, counted
from pdlyap.spectrum.generator import Guess
from pdlyap.spectrum.newton import Root, refine_all

_GUESS_ERROR = 1e-5  # the usual one, relative to |Re s| plus the system's rate
_MOST_TIES = 20  # guesses that are refined though they add nothing to the list
_FACTORISATIONS_PER_ROOT = 4  # to refine and count a simple one


class RefinedRoots:
    """`roots` holds them by falling real part, with both of a conjugate pair. Collective.

    `rate` is the size of the system's slow roots. Left of the real part `far_left`, exp(−sτ) may
    be so large that its rounding errors have roots of their own.
    """

    def __init__(
        self, context: Context, delta: Characteristic, budget: Budget, rate: float, far_left: float
    ) -> None:
        self._comm, self._delta, self._budget = context.comm, delta, budget
        self._rate, self._far_left = rate, far_left
        self._uncounted: list[Root] = []  # as Newton's method left them
        self._counted: dict[Cluster, list[Root]] = {}
        self.roots: list[Root] = []

    def level(self, count: int) -> float:
        """The real part of the `count`-th root: −inf if there are fewer, and 0 for a count of 0."""
        if not count:
            return 0.0
        return self.roots[count - 1].value.real if len(self.roots) >= count else -np.inf

    def add(self, guesses: list[Guess], count: int, known_error: float = 0.0) -> complex | None:
        """Refine the guesses that may belong among the `count` rightmost roots.

        Returns the rightmost guess that no root explains, if there is one. The guesses may have
        a `known_error`, which beside an integrator can exceed the size of the slow roots.
        """
        pending = [guess for guess in guesses if guess[0].imag >= 0]
        pending.sort(key=lambda guess: -guess[0].real)
        unexplained: list[complex] = []
        # Guesses may be out of order by their errors, so a few ties with the last root count too.
        ties = 0
        while pending and (ties < _MOST_TIES or self._may_change_verdict(pending[0][0])):
            level, first = self.level(count), pending[0][0].real
            error = _GUESS_ERROR * (abs(first) + self._rate)
            # Most guesses stand for a conjugate pair, so half as many as the count fill the list.
            batch = [(s, x) for s, x in pending[: (count + 1) // 2] if s.real - level > -error]
            if not batch:
                break
            pending = pending[len(batch) :]
            has_new_root, failures = self._add_batch(batch, known_error)
            unexplained += failures
            is_tie = first - level < error
            if is_tie or unexplained or not has_new_root:
                ties += len(batch)
        return max(unexplained, key=lambda s: s.real, default=None)

    def _may_change_verdict(self, guess: complex) -> bool:
        return self.level(1) < 0 and guess.real > -_GUESS_ERROR * self._rate

    def _add_batch(self, batch: list[Guess], known_error: float) -> tuple[bool, list[complex]]:
        """Whether the guesses led to a new root, and the points that no true root explains."""
        results = spread(self._comm, self._refine, batch)
        self._budget.spend(len(batch) * _FACTORISATIONS_PER_ROOT * self._delta.factor_seconds())
        pairs = zip(batch, results, strict=True)
        unexplained = [s for (s, _), roots in pairs if not self._explains(roots, s, known_error)]
        known = [root for root in self.roots if root.multiplicity]
        new = [root for root in chain(*results) if not any(map(root.coincides, known))]
        if new:
            self._uncounted += new
            unexplained += self._recount()
        return bool(new), unexplained

    def _refine(self, guess: Guess) -> list[Root]:
        s, x = guess
        return refine_all(self._delta, s, x, self._neighbourhood(s))

    def _neighbourhood(self, guess: complex) -> float:
        """The distance within which a root can be the cause of a guess."""
        return (abs(guess) + self._rate) / 4

    def _explains(self, roots: list[Root], guess: complex, known_error: float) -> bool:
        """Whether one of the roots that a guess led to can be its cause.

        A root far off on the left cannot, nor one that is lost in rounding errors.
        """
        distance = self._neighbourhood(guess) + known_error
        if guess.real < self._far_left:
            roots = [root for root in roots if root.error_bound <= distance]
        return any(root.value.real + root.error_bound >= guess.real - distance for root in roots)

    def _recount(self) -> list[complex]:
        """Rebuild `roots` with their multiplicities. Returns the spurious ones, which it omits."""
        groups = clusters(self._uncounted)
        new = [(cluster, gap) for cluster, gap in groups if cluster not in self._counted]
        counts = spread(self._comm, lambda group: counted(self._delta, *group), new)
        self._counted.update(zip((cluster for cluster, _ in new), counts, strict=True))
        upper = [root for cluster, _ in groups for root in self._counted[cluster]]
        self.roots, spurious = [], []
        for root in sorted(upper, key=lambda root: -root.value.real):
            if not root.multiplicity and root.value.real < self._far_left:
                spurious.append(root.value)
            else:
                self.roots += [root, root.conjugate()] if root.value.imag else [root]
        return spurious
