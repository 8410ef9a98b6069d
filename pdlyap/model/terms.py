"""What a system's matrices and delays define: its terms, Δ(s), G(s) and its boundary conditions."""

from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from pdlyap.errors import InputError
from pdlyap.linalg.matrices import Array, Matrix, fingerprint, identity
from pdlyap.model.boundary import Boundary, find_boundary
from pdlyap.model.characteristic import Characteristic, Term, merged
from pdlyap.model.descriptor import descriptor_of, shared
from pdlyap.model.pairing import Pairs
from pdlyap.model.transfer import TransferFunction

# The arguments that may have delays, each with the name of the argument that holds its delays.
DELAYS = {"A1": "tau", "H": "tau_H", "B": "tau_B", "C": "tau_C", "D": "tau_D"}

# Kept beside the systems and not in them, since factors do not pickle.
_characteristics: "WeakKeyDictionary[SystemData, Characteristic]" = WeakKeyDictionary()
_interior_characteristics: "WeakKeyDictionary[SystemData, Characteristic]" = WeakKeyDictionary()
_boundaries: "WeakKeyDictionary[SystemData, Boundary | None]" = WeakKeyDictionary()


class SystemData(Protocol):
    """The attributes of a `DelaySystem` that are read here, besides those that `DELAYS` names."""

    @property
    def n(self) -> int: ...
    @property
    def A0(self) -> Matrix: ...
    @property
    def E(self) -> Matrix: ...


def pairs_of(system: SystemData, name: str) -> Pairs:
    """The delays and the matrices of "A1", "H", "B", "C" or "D"."""
    value, tau = getattr(system, name), getattr(system, DELAYS[name])
    if isinstance(tau, tuple):
        return list(zip(tau, value, strict=True))
    return [] if value is None else [(tau or 0.0, value)]


def named_terms(system: SystemData, name: str) -> list[Term]:
    """The terms of "A1", "B", "C" or "D"."""
    return [Term(matrix, tau) for tau, matrix in pairs_of(system, name)]


def terms_of(system: SystemData) -> list[Term]:
    """E, A0, and then the delayed terms as they were given."""
    E = identity(system.n) if system.E is None else system.E
    neutral = [Term(H, tau, order=1) for tau, H in pairs_of(system, "H")]
    return [Term(E, order=1), Term(system.A0), *named_terms(system, "A1"), *neutral]


def input_terms(system: SystemData) -> list[Term]:
    return named_terms(system, "B")


def output_terms(system: SystemData) -> list[Term]:
    return named_terms(system, "C")


def input_count(system: SystemData) -> int:
    return input_terms(system)[0].matrix.shape[1]


def output_count(system: SystemData) -> int:
    return output_terms(system)[0].matrix.shape[0]


def characteristic_of(system: SystemData) -> Characteristic:
    """Δ(s), with the terms of equal delay merged. It is built once for each system."""
    if system not in _characteristics:
        _characteristics[system] = shared(Characteristic(merged(terms_of(system))))
    return _characteristics[system]


def interior_characteristic(system: SystemData, boundary: Boundary) -> Characteristic:
    """Δ(s) without the system's `boundary`. It too is built once."""
    if system not in _interior_characteristics:
        _interior_characteristics[system] = shared(
            boundary.characteristic(characteristic_of(system))
        )
    return _interior_characteristics[system]


def transfer_of(system: SystemData) -> TransferFunction:
    """G(s) = C(s) Δ(s)⁻¹ B(s) + D(s), for a system that has B and C."""
    return TransferFunction(
        characteristic_of(system), *(named_terms(system, name) for name in "BCD")
    )


def port_sizes(system: SystemData) -> tuple[Array, Array]:
    """The sums of the rows of all |B_k|, and of the columns of all |C_k|."""
    zeros = np.zeros(system.n)
    inputs = sum((abs(B) @ np.ones(B.shape[1]) for _, B in pairs_of(system, "B")), zeros)
    outputs = sum((np.ones(C.shape[0]) @ abs(C) for _, C in pairs_of(system, "C")), zeros)
    return inputs, outputs


def boundary_of(system: SystemData) -> Boundary | None:
    """The boundary conditions that G does not depend on, or None. They are found once."""
    if system not in _boundaries:
        _boundaries[system] = find_boundary(terms_of(system), *port_sizes(system))
    return _boundaries[system]


def longest_delay(system: SystemData) -> float:
    """The longest delay in Δ, which is the τ of U's interval [−τ, τ]."""
    return max(term.delay for term in terms_of(system))


def dynamic_order(system: SystemData) -> int:
    """The number of states that are not algebraic."""
    descriptor = descriptor_of(characteristic_of(system))
    return system.n - (descriptor.equations if descriptor else 0)


def beyond_retarded(system: SystemData, names: str = "") -> str | None:
    """A phrase for what sets the system apart from a retarded one with a nonsingular E, or None.

    Several delays in B or C count too, if that letter is in `names`.
    """
    delta = characteristic_of(system)
    if delta.is_neutral:
        return "a neutral term"
    if descriptor_of(delta):
        return "a singular E"
    several = (name for name in names if isinstance(getattr(system, name), tuple))
    return next((f"several delays in {name}" for name in several), None)


def require_inputs_and_outputs(system: SystemData, purpose: str) -> None:
    missing = [name for name in "BC" if getattr(system, name) is None]
    if missing:
        raise InputError(f"{purpose} needs B and C, and the system has no {' or '.join(missing)}")


def system_fingerprint(system: SystemData, *more: Matrix | None) -> str:
    """A digest of the values. Checkpoints hold it, so it must not change between releases."""
    delays = [part for pair in pairs_of(system, "A1") for part in pair]
    B, C = (None if getattr(system, DELAYS[name]) else getattr(system, name) for name in "BC")
    further = [
        part
        for name in "HBCD"
        if getattr(system, DELAYS[name]) is not None
        for pair in pairs_of(system, name)
        for part in (ord(name), *pair)
    ]
    return fingerprint(system.A0, *delays, B, C, system.E, *more, *further)
