"""The matrices and the delays of a system, and the checks that they must pass."""

from dataclasses import KW_ONLY, dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from pdlyap.errors import InputError
from pdlyap.linalg.matrices import Matrix, as_matrix, identity
from pdlyap.model.descriptor import is_known_descriptor, require_index_1
from pdlyap.model.pairing import Pairs, fitted, paired
from pdlyap.model.terms import DELAYS, boundary_of, characteristic_of, interior_characteristic
from pdlyap.parallel.convert import gathered


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    """The arguments of `DelaySystem`, which describes them."""

    A0: Matrix
    A1: Any = None
    tau: Any = None
    B: Matrix = None
    C: Matrix = None
    E: Matrix = None
    _: KW_ONLY
    D: Any = None
    H: Any = None
    tau_H: Any = None
    tau_B: Any = None
    tau_C: Any = None
    tau_D: Any = None

    def __post_init__(self) -> None:
        A0 = as_matrix(gathered(self.A0), "A0")
        n = A0.shape[0]
        if A0.shape != (n, n):
            raise InputError(f"A0 must be square, but is {n}×{A0.shape[1]}")
        given = {
            name: (getattr(self, name), getattr(self, tau), name) for name, tau in DELAYS.items()
        }
        shapes = {"A1": (n, n), "H": (n, n), "B": (n, None), "C": (None, n)}
        parts = {name: paired(*given[name], *shape) for name, shape in shapes.items()}
        if self.D is not None and not (parts["B"] and parts["C"]):
            raise InputError("D needs B and C")
        outputs = parts["C"][0][1].shape[0] if parts["C"] else None
        inputs = parts["B"][0][1].shape[1] if parts["B"] else None
        parts["D"] = paired(*given["D"], outputs, inputs, "B and C")
        E = None if self.E is None else fitted(self.E, "E", n, n)
        if undelayed := [H for tau, H in parts["H"] if not tau]:
            E = as_matrix(sum(undelayed, identity(n) if E is None else E), "E")
            parts["H"] = [(tau, H) for tau, H in parts["H"] if tau]
        vars(self).update(A0=A0, E=E)
        for name, pairs in parts.items():
            vars(self)[name], vars(self)[DELAYS[name]] = _as_attributes(name, pairs)
        # One equation that holds its variable needs no analysis, which spares every pure delay.
        if E is not None and not (n == 1 and A0[0, 0] and not parts["H"]):
            delta = characteristic_of(self)
            if (boundary := boundary_of(self)) and not is_known_descriptor(delta):
                require_index_1(interior_characteristic(self, boundary), boundary.kept)
            else:
                require_index_1(delta, np.arange(n))

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A0.shape[0]


def _as_attributes(name: str, pairs: Pairs) -> tuple[Any, Any]:
    """The two attributes, matrices and delays, in which a system holds these pairs."""
    taus, matrices = tuple(tau for tau, _ in pairs), tuple(matrix for _, matrix in pairs)
    if name != "A1" and not any(taus):
        return (reduce(add, matrices) if pairs else None), None
    return (matrices[0], taus[0]) if len(pairs) == 1 else (matrices, taus)
