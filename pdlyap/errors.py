"""The errors of pdlyap. A collective call raises the same one on every rank."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

_INNER_MODULES = ("pdlyap.", "contextlib", "functools")


class PdlyapError(Exception):
    """The base of every error that pdlyap raises on purpose."""

    exit_code = 1


class InputError(PdlyapError, ValueError):
    """A bad shape, value, file or option, or a problem too large for the memory there is."""

    exit_code = 2


class TooLargeError(InputError):
    """The method needs more memory, or more indices, than there are. Another method may fit."""


class DescriptorError(InputError):
    """E is singular, and the algebraic equations do not fix the algebraic variables."""


class OptionError(InputError):
    """A PETSc option has a value that cannot be used."""


class MismatchError(InputError):
    """The ranks of a collective call differ in what they were given, so no retry can succeed."""


class SingularError(PdlyapError):
    """The equation has no unique solution."""

    exit_code = 3


class UnstableError(PdlyapError):
    """The answer exists only for a stable system; `root` is the root that rules that out."""

    exit_code = 3

    def __init__(self, message: str, root: complex | None = None) -> None:
        super().__init__(message)
        self.root = root


class MarginalError(UnstableError):
    """A root is too close to the imaginary axis to tell whether the system is stable."""


class ConvergenceError(PdlyapError):
    """The answer failed its check.

    `iterate` is the best unchecked result, or None if the method declined before it began.
    `history` holds the relative residual of each iteration.
    """

    exit_code = 4

    def __init__(self, message: str, iterate: Any = None, history: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.iterate = iterate
        self.history = list(history)


class RoundingError(ConvergenceError):
    """Rounding in the problem itself forbids the tolerance, so no other method would do better."""


class BudgetError(ConvergenceError):
    """A method has spent what the next best one would cost. It may yet succeed with more."""


class StoppedError(PdlyapError):
    """A signal stopped the solve at a checkpoint, from which the same call resumes."""

    exit_code = 75


class PdlyapWarning(UserWarning):
    """The answer stands, but something about it or about the run deserves a look."""


def warn(message: str) -> None:
    """Issue a PdlyapWarning that points at the caller's own line, however deep it arises."""
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, PdlyapWarning, stacklevel=depth)
