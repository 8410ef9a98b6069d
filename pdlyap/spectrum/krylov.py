"""Estimate the rightmost roots in a region from the largest eigenvalues of the solution operator.

A root λ gives S = exp(t𝒜) the eigenvalue exp(λt), so the rightmost roots dominate. Each *attempt*
extends an invariant subspace of S by the Krylov-Schur method, and tests whether a root to the right
of the last one wanted can lie outside it (`dominant.py`). If one can, t grows, which separates the
eigenvalues further. Roots that share a real part never separate, and go to `slices.py`.

G. W. Stewart, SIAM J. Matrix Anal. Appl. 23 (2001) 601-614.
"""

import itertools
from dataclasses import replace
from enum import Enum

import numpy as np

from pdlyap.model.characteristic import Characteristic
from pdlyap.parallel.context import Context
from pdlyap.spectrum.costs import Budget
from pdlyap.spectrum.counting import counted
from pdlyap.spectrum.dominant import LIST_TEST, VERDICT_TEST, DominantSubspace
from pdlyap.spectrum.generator import Guess
from pdlyap.spectrum.guesses import Estimates, Region
from pdlyap.spectrum.newton import refine
from pdlyap.spectrum.slices import Slices

_LIST_SHARE = 0.8  # of the budget, so that what is left over may still decide stability


class Stop(Enum):
    """Why the attempts ended without an answer, in the words that a user reads."""

    OUT_OF_WORK = "the allowed work ran out, as happens where many roots share a real part"
    STALLED = "the eigensolver did not converge, as happens where many roots share a real part"
    TOO_ROUGH = "the eigenvectors were too rough"


class _Again:
    """The outcome of an attempt after which another may succeed."""


class KrylovSearch:
    """The `count` rightmost roots of a region, or for 0 enough to decide stability. Collective.

    `rate` is the size of the system's slow roots. `slices` is None where they may not be used.
    """

    def __init__(
        self,
        context: Context,
        delta: Characteristic,
        budget: Budget,
        subspace: DominantSubspace,
        slices: Slices | None,
        region: Region,
        count: int,
        rate: float,
    ) -> None:
        self._context, self._delta, self._budget = context, delta, budget
        self._subspace, self._slices = subspace, slices
        self._region, self._count, self._rate = region, count, rate
        self._spent_before = budget.spent
        self._guesses: list[Guess] = []

    def run(self, seconds: float) -> Estimates:
        """Make attempts for at most `seconds`, or for what the budget allows."""
        allowed = _LIST_SHARE * self._budget.left
        deadline = self._spent_before + min(seconds, allowed)
        attempts = (self._attempt(attempt, deadline) for attempt in itertools.count())
        outcome = next(each for each in attempts if not isinstance(each, _Again))
        if not isinstance(outcome, Estimates):
            outcome = self._incomplete(outcome, is_last_chance=seconds > allowed)
        return replace(outcome, error=self._subspace.guess_error)

    def _attempt(self, attempt: int, deadline: float) -> Estimates | Stop | _Again:
        subspace, region = self._subspace, self._region
        if not self._count and (verdict := self._for_verdict()):
            return verdict
        wanted = max(self._count + 2 - len(self._guesses), 4)
        gained = subspace.extend(wanted, attempt, region.left, deadline - self._budget.spent)
        if gained is None:
            return Stop.OUT_OF_WORK
        self._guesses = region.select(subspace.guesses())
        if not subspace.is_invariant:
            return self._restart()
        if self._count and (complete := self._complete_list()):
            return complete
        if not gained:
            if self._context.options.has("eps_max_it"):
                return Stop.STALLED
            if sliced := self._try_slices():
                return sliced
        subspace.lengthen(subspace.horizon * (4 if gained < wanted else 2))
        return _Again()

    def _restart(self) -> Stop | _Again:
        """Start again with a shorter horizon, over which rounding spoils fewer eigenvectors."""
        if not self._subspace.restart():
            return Stop.TOO_ROUGH
        self._guesses = []
        return _Again()

    def _complete_list(self) -> Estimates | None:
        """The guesses, if no root to the right of the last one wanted can be missing."""
        level, error = self._level(), self._subspace.rate_error
        # A root that the time steps cannot tell from the last of the list may be left out.
        if not self._subspace.excludes(level + 5 * error, LIST_TEST):
            return None
        decides = level < -6 * error or self._for_verdict() is not None
        left = max(self._region.left, level - 1e-2 * (abs(level) + self._rate))
        return Estimates(replace(self._region, left=left), self._guesses, bool(decides))

    def _level(self) -> float:
        """The real part of the last root wanted, or the left edge if there are too few guesses."""
        region, guesses, count = self._region, self._guesses, self._count
        # Roots in the border on the right were counted with the strip before.
        own = [s.real for s, _ in guesses if not region.shift or s.real <= region.right]
        if 0 < count <= len(own):
            return own[count - 1]
        # Identical subsystems share their roots, of which a Krylov space holds one copy.
        if own and len(own) == len(guesses) and self._multiplicity(guesses[0]) >= count > 0:
            return own[0]
        return region.left

    def _try_slices(self) -> Estimates | None:
        """The roots beside the line on which they crowd, if no root lies further right."""
        slices, subspace, region = self._slices, self._subspace, self._region
        # The next attempt would cost several times as much as all before it.
        if not slices or slices.seconds >= 8 * (self._budget.spent - self._spent_before):
            return None
        self._slices = None  # they are tried only once
        line = subspace.abscissa
        left, right = line - slices.width, line + slices.width
        subspace.lengthen(0.25 / slices.width)
        if left < region.left or not subspace.excludes(right - subspace.rate_error, VERDICT_TEST):
            return None
        guesses = slices.search(self._context, line, self._budget)
        if guesses is None:
            return None
        guesses += region.select(subspace.guesses())
        # The roots within the strip are all known, and so are those to its right.
        decides = left < 0 or self._for_verdict() is not None
        return Estimates(replace(region, left=left), guesses, bool(decides))

    def _incomplete(self, stop: Stop, is_last_chance: bool) -> Estimates:
        """The guesses so far. If the budget is used up, its remainder goes to the verdict."""
        if stop is Stop.OUT_OF_WORK and not is_last_chance:
            stop = Stop.STALLED  # only the time for this region ran out
        decides = False
        if is_last_chance and self._count and not self._region.shift:
            decides = self._for_verdict() is not None
        guesses = self._region.select(self._subspace.guesses(rough=True)) or self._guesses
        return Estimates(self._region, guesses, decides, stop.value)

    def _for_verdict(self) -> Estimates | None:
        """Guesses that decide stability: all the roots that may be unstable, or one that is."""
        subspace, region = self._subspace, self._region
        guesses = region.select(subspace.guesses())
        # The time steps may put an unstable root up to `rate_error` left of the axis.
        if self._is_unstable(guesses) or subspace.excludes(-subspace.rate_error, VERDICT_TEST):
            return Estimates(region, guesses)
        guesses = region.select(subspace.guesses(rough=True))
        return Estimates(region, guesses) if self._is_unstable(guesses) else None

    def _is_unstable(self, guesses: list[Guess]) -> bool:
        """Whether the first guess leads to an unstable root."""
        if not guesses or guesses[0][0].real <= 0:
            return False
        root = self._context.on_root(lambda: refine(self._delta, *guesses[0]))
        return root is not None and root.is_unstable

    def _multiplicity(self, guess: Guess) -> int:
        """The multiplicity of the root that a guess leads to, or 0 if it leads to none."""
        root = self._context.on_root(lambda: refine(self._delta, *guess))
        if root is None:
            return 0
        return len(self._context.on_root(lambda: counted(self._delta, (root,), np.inf)))
