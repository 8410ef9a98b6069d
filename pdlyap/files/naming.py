"""Which variable of a file is which part of a system."""

import re
import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from pdlyap.errors import InputError, PdlyapWarning
from pdlyap.files.checks import Unusable, Variables
from pdlyap.matrices import Matrix, as_matrix, as_real, fingerprint

# Names that people give to a delayed or a mass matrix, and that pdlyap does not read.
_LOOKALIKE = re.compile(r"a_?(d|h|tau|delay)_?\d*|a_\d+|a0\d+|e_?\d", re.IGNORECASE)


class SystemVariables:
    """The variables of one file, by their part in a system.

    The exact name always counts. Another letter case counts if the shape suits the part, since a
    workspace is full of unrelated variables called c, e or w.
    """

    def __init__(self, variables: Variables, source: str) -> None:
        self._variables = {name: cache(load) for name, load in variables.items()}
        self._source = source
        self._state_name = self._find_state_name()
        self._state = [] if self._state_name is None else self._matrices(self._state_name)
        self._n = self._state[0].shape[0] if self._state else None

    def parts(self) -> dict[str, Any]:
        """Those of A0, A1 (a list), tau (a list), B, C, E and W that the file has."""
        delayed, tau = self._delayed(), self.delays()
        if len(self._state) > 1:
            delayed, tau = self._split_state(delayed, tau)
        found = {"A0": self._state[0] if self._state else None, "A1": delayed or None, "tau": tau}
        found |= {part: self.matrix(part) for part in "BCEW"}
        self._warn_of_unread(found["B"], found["C"])
        return {part: value for part, value in found.items() if value is not None}

    def matrix(self, part: str) -> Matrix | None:
        """One of B, C, E and W. MATLAB's [] says that there is none."""
        name = self._name_of(part)
        return None if name is None else as_one_matrix(self._value(name), name, part)

    def delays(self) -> list[float] | None:
        name = self._only_one(self._spellings("tau"), "tau")
        if name is None:
            return None
        value = numeric(self._value(name), name)
        if isinstance(value, list):
            value = [numeric(cell, name) for cell in value]
        delays = as_real(value.toarray() if sparse.issparse(value) else value, name)
        if delays.size and delays.squeeze().ndim > 1:
            raise InputError(f"{name} must be a number or a vector, but has shape {delays.shape}")
        return delays.ravel().tolist() or None

    def _find_state_name(self) -> str | None:
        names = [*self._spellings("A0"), *({"A"} & self._variables.keys())]
        return self._only_one(names or self._spellings("A"), "A0")

    def _delayed(self) -> list[Matrix]:
        numbered = (re.fullmatch(r"[Aa]([1-9]\d*)", name) for name in self._variables)
        terms: list[Matrix] = []
        last = 0
        for k in sorted({int(match[1]) for match in numbered if match}):
            name = self._name_of(f"A{k}")
            # A11 and A12 of another size are blocks of something, not delay terms.
            if name is None or (k > last + 1 and not self._suits(name, "A1")):
                continue
            matrices = self._matrices(name)
            if not matrices:
                continue
            if k > last + 1:
                raise InputError(
                    f"there is {name} but no A{last + 1}; number the delay terms without a gap"
                )
            if terms and max(len(matrices), len(terms) - last + 1) > 1:
                raise InputError(
                    f"the delay terms are both in a list and numbered ({name}); "
                    "put them all in A1, or one in each of A1, A2, …"
                )
            terms, last = terms + matrices, k
        return terms

    def _split_state(
        self, delayed: list[Matrix], tau: list[float] | None
    ) -> tuple[list[Matrix], list[float] | None]:
        """Read A = {A0, A1, …}, whose delays may start with the 0 of A0."""
        count = len(self._state)
        if not delayed and tau is not None and len(tau) == count and tau[0] == 0:
            return self._state[1:], tau[1:]
        if not delayed and (tau is None or len(tau) == count - 1):
            return self._state[1:], tau
        raise InputError(
            f"{self._state_name} holds {count} matrices, and it is not clear which has no delay; "
            "save that one as A0 and the others as A1"
        )

    def _name_of(self, part: str) -> str | None:
        name = self._only_one(self._spellings(part), part)
        if name is None or name == part:
            return name
        all_lower = self._state_name is not None and self._state_name.islower()
        # Even among a, b and c, a vector w is a grid of frequencies.
        if all_lower and part != "W":
            return name
        if not self._suits(name, part):
            return None
        if self._n == 1 and not all_lower:
            self._warn(f"the number {name} is taken as {part}; rename it if it is something else")
        return name

    def _suits(self, name: str, part: str) -> bool:
        """Whether the variable has a shape that `part` could have."""
        value = self._value(name)
        if isinstance(value, list):
            value = value[0] if value else ""
        if isinstance(value, str | list | Unusable) or value.dtype.kind not in "biufc":
            return False
        shape = value.shape + (1,) * (2 - value.ndim)
        n = self._n or max(2, sorted(shape)[-2 if value.ndim > 2 else -1])
        return shape.count(n) >= (1 if part in ("B", "C") else 2)

    def _spellings(self, part: str) -> list[str]:
        if part in self._variables:
            return [part]
        return [name for name in self._variables if name.lower() == part.lower()]

    def _only_one(self, names: list[str], part: str) -> str | None:
        if len(names) > 1 and len({self._digest(name) for name in names}) > 1:
            raise InputError(
                f"{' and '.join(names)} differ, and either could be {part}; remove or rename one"
            )
        return names[0] if names else None

    def _digest(self, name: str) -> str:
        if not _has_numbers(self._value(name)):
            return name
        return fingerprint(*(sparse.csr_array(matrix) for matrix in self._matrices(name)))

    def _matrices(self, name: str) -> list[Matrix]:
        return as_matrices(self._value(name), name, getattr(self, "_n", None))

    def _value(self, name: str) -> Any:
        return self._variables[name]()

    def _warn_of_unread(self, B: Matrix | None, C: Matrix | None) -> None:
        for name in filter(_LOOKALIKE.fullmatch, self._variables):
            if self._suits(name, "A1"):
                self._warn(
                    f"{name} is not read: delay terms are called A1, A2, … and the mass matrix E"
                )
        name = "d" if "D" not in self._variables and "B" not in self._variables else "D"
        if name not in self._variables or B is None or C is None:
            return
        D = self._value(name)
        if _has_numbers(D) and not isinstance(D, list):
            entries = np.prod(B.shape) * np.prod(C.shape) // (self._n or B.shape[0]) ** 2
            if np.prod(D.shape) in (1, entries) and (D != 0).sum():
                self._warn(
                    f"the feedthrough {name} is not zero and is left out: results are for y = Cx, "
                    "and the H2 norm with a feedthrough is infinite"
                )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._source}: {message}", PdlyapWarning, stacklevel=2)


def numeric(value: Any, name: str) -> Any:
    if isinstance(value, Unusable):
        raise InputError(f"{name} is {value.what}")
    if isinstance(value, str):
        raise InputError(f"{name} is text, not numbers")
    return value


def as_matrices(value: Any, name: str, n: int | None = None) -> list[Matrix]:
    """The square matrices in a matrix, a cell array or a 3-D stack; none if it is empty."""
    value = numeric(value, name)
    if isinstance(value, list):
        cells = enumerate(value, start=1)
        return [as_matrix(numeric(cell, f"{name}{{{k}}}"), f"{name}{{{k}}}") for k, cell in cells]
    if 0 in value.shape:
        return []
    if n == 1 and not sparse.issparse(value) and value.squeeze().ndim == 1:
        value = value.reshape(-1, 1, 1)
    if value.ndim != 3:
        return [as_matrix(value, name, "row")]
    first, middle, last = value.shape
    if first == middle == last > 1:
        raise InputError(
            f"{name} is {first}×{first}×{first}, so it is ambiguous whether its first or its last "
            "axis counts the delays; save the matrices as A1, A2, … or as a cell array"
        )
    if middle not in (first, last):
        raise InputError(f"{name} is {first}×{middle}×{last}: not a stack of square matrices")
    stack = value if middle == last else np.moveaxis(value, 2, 0)
    return [as_matrix(matrix, name) for matrix in stack]


def as_one_matrix(value: Any, name: str, part: str) -> Matrix | None:
    """The matrix in a variable, or None if it is empty."""
    value = numeric(value, name)
    if isinstance(value, list):
        if len(value) > 1:
            raise InputError(f"{name} is a cell array of {len(value)}, and must be one matrix")
        return as_one_matrix(value[0], name, part) if value else None
    if 0 in value.shape:
        return None
    return as_matrix(value, name, "row" if part == "C" else "column")


def listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:12]) + (", …" if len(ordered) > 12 else "") or "nothing"


def _has_numbers(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_has_numbers, value))
    return not isinstance(value, str | Unusable) and value.dtype.kind in "biufc"
