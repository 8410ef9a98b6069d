"""A rectangle of the complex plane, and the guesses at its roots that an eigensolver gives."""

from dataclasses import dataclass

import numpy as np

from pdlyap.spectrum.generator import Guess


@dataclass(frozen=True)
class Region:
    """left ≤ Re s ≤ right and |Im s| ≤ height, discretised about the real point `shift`."""

    left: float
    shift: float
    right: float
    height: float

    @property
    def radius(self) -> float:
        """How far from the shift exp(−sτ) must be accurate. To the right it decays by itself."""
        return float(np.hypot(self.height, self.shift - self.left))

    def contains(self, s: complex) -> bool:
        """Whether s lies inside, or so close that its error may have put it outside."""
        border = 0.02 * abs(self.shift - self.left)
        # No strip lies right of the one about the axis, so a guess far beyond that is kept too.
        right = self.right + border if self.shift else 2 * self.right + self.height
        return self.left - border <= s.real <= right and abs(s.imag) <= 1.001 * self.height

    def select(self, guesses: list[Guess]) -> list[Guess]:
        """The guesses that the region contains, by falling real part."""
        inside = [guess for guess in guesses if self.contains(guess[0])]
        return sorted(inside, key=lambda guess: -guess[0].real)


@dataclass(frozen=True)
class Estimates:
    """Guesses that include the rightmost roots of `region`, unless there was a `failure`."""

    region: Region
    guesses: list[Guess]
    decides_stability: bool = True  # they include an unstable root, if the region has one
    failure: str | None = None
    error: float = 0.0  # about how far inexact eigenvectors have moved them
