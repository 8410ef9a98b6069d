"""A system with a singular E, as a neutral one with a nonsingular E.

Let Π project onto the algebraic equations, so that Π E = 0. Differentiating them gives

    Δ̃(s) = (I + Π s/a) Δ(s) = s (E − Π A0/a − Σ_k Π A_k exp(−sτ_k)/a) − A0 − Σ_k A_k exp(−sτ_k)

for any rate a. It has the roots of Δ, and one more at −a for each algebraic equation. The index is
1 if its mass matrix is nonsingular.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from pdlyap.errors import DescriptorError
from pdlyap.linalg.estimates import gaussian
from pdlyap.linalg.lu import is_singular
from pdlyap.linalg.matrices import Array, Matrix, best_format, fingerprint, norm_bound, times_powers
from pdlyap.linalg.nullspace import dependent_rows, left_null_projector, zero_row_projector
from pdlyap.linalg.rounding import ACCUMULATED_ROUNDING, SUM_ROUNDING
from pdlyap.model.balance import evened
from pdlyap.model.characteristic import Characteristic, Term, merged

_MOST_NAMED = 8  # in a message


@dataclass(frozen=True, eq=False)
class Descriptor:
    """Π, the rate a, and Δ̃."""

    projector: Matrix
    rate: float
    regular: Characteristic

    @property
    def equations(self) -> int:
        """The number of algebraic equations."""
        return round(self.projector.diagonal().sum())


_descriptors: "WeakKeyDictionary[Characteristic, Descriptor | None]" = WeakKeyDictionary()
_by_digest: "WeakValueDictionary[str, Characteristic]" = WeakValueDictionary()


def descriptor_of(delta: Characteristic, names: Array | None = None) -> Descriptor | None:
    """The regular form of Δ, or None if E is nonsingular. Raises unless the index is 1.

    The error calls the equations and the variables by their `names`, by default 0, 1, ….
    """
    if delta not in _descriptors:
        descriptor = None
        if not delta.has_unit_mass and is_singular(delta.E):
            descriptor = _analysed(delta, np.arange(delta.n) if names is None else names)
            _by_digest[_digest(delta)] = delta
        _descriptors[delta] = descriptor
    return _descriptors[delta]


def shared(delta: Characteristic) -> Characteristic:
    """An equal Δ with a singular E that has been analysed, or else this one.

    A derived system often has the Δ of another one, and then inherits all that is known of it.
    """
    return (
        _by_digest.get(_digest(delta), delta) if _by_digest and not delta.has_unit_mass else delta
    )


def is_known_descriptor(delta: Characteristic) -> bool:
    """Whether this Δ has a singular E, and has passed all of `require_index_1`."""
    descriptor = _descriptors.get(delta)
    return descriptor is not None and _is_semi_explicit(delta, descriptor)


def require_index_1(delta: Characteristic, names: Array) -> None:
    """Raise DescriptorError unless the index is 1, with the `names` of the variables at fault."""
    descriptor = descriptor_of(delta, names)
    if descriptor and not _is_semi_explicit(delta, descriptor):
        # This checks H against the algebraic variables, and a null space that rounding blurs.
        descriptor_of(delta.transposed, names)


def _is_semi_explicit(delta: Characteristic, descriptor: Descriptor) -> bool:
    """Whether zero rows and columns of E are all that is algebraic, and there is no H."""
    zeros = (np.count_nonzero(np.ravel(abs(delta.E).sum(axis=axis)) == 0) for axis in (0, 1))
    return not delta.is_neutral and all(count == descriptor.equations for count in zeros)


def listed(noun: str, indices: Array) -> str:
    """As in "the equations 3, 4 and 9"."""
    *first, last = map(str, indices[:_MOST_NAMED])
    if indices.size > _MOST_NAMED:
        first, last = [*first, last], f"{indices.size - _MOST_NAMED:,} more"
    return f"the {noun}s {', '.join(first)} and {last}" if first else f"the {noun} {last}"


def regularised(delta: Characteristic) -> Characteristic:
    """Δ̃, or Δ itself if its E is nonsingular. For both, the inverse times E is the same."""
    descriptor = descriptor_of(delta)
    return descriptor.regular if descriptor else delta


def enters_algebraic_equations(delta: Characteristic, B: Matrix) -> bool:
    """Whether Π B is more than rounding."""
    descriptor = descriptor_of(delta)
    return bool(descriptor and _rows_entered(delta, descriptor, B).size)


def differentiated(delta: Characteristic, projector: Matrix, rate: float) -> Characteristic:
    """Δ̃ for any rate a. Only the terms that reach the algebraic equations are added."""
    terms = list(delta.terms)
    for A, delay, order in delta.terms:
        if not order and _rows_reached(projector, A).size:
            terms.append(Term(best_format(projector @ A) / -rate, delay, order=1))
    return Characteristic(merged(terms))


def _digest(delta: Characteristic) -> str:
    return fingerprint(*(part for term in delta.terms for part in term))


def _analysed(delta: Characteristic, names: Array) -> Descriptor:
    """Find Π for the balanced Δ, where rounding is easier to tell, and scale it back."""
    (_, equations), even = evened(delta)
    if even is not delta:
        found = _descriptors[even] = _analysed_as_given(even, names)
        projector = times_powers(found.projector, -equations, equations)
        return Descriptor(projector, found.rate, differentiated(delta, projector, found.rate))
    return _analysed_as_given(delta, names)


def _analysed_as_given(delta: Characteristic, names: Array) -> Descriptor:
    rate = norm_bound(delta.A0) / (norm_bound(delta.E) or np.inf) or 1 / (delta.tau or 1.0)
    # Zero rows are the usual case, and cost nothing to find.
    for find in (zero_row_projector, left_null_projector):
        projector = find(delta.E)
        regular = differentiated(delta, projector, rate)
        if projector.diagonal().any() and not is_singular(regular.E):
            break
    else:
        raise DescriptorError(f"E is singular, and {_defect(delta, regular, rate, names)}")
    descriptor = Descriptor(projector, rate, regular)
    for H, delay, order in delta.terms:
        if order and delay and (rows := _rows_entered(delta, descriptor, H)).size:
            raise DescriptorError(
                "E is singular, and the neutral term H enters an algebraic equation or "
                f"differentiates an algebraic variable, at {listed('position', names[rows])} "
                "(counted from 0); such a system is advanced, or must be written without that H"
            )
    return descriptor


def _defect(delta: Characteristic, regular: Characteristic, rate: float, names: Array) -> str:
    """Why the mass matrix of Δ̃ is singular, where, and what to change."""
    generic = np.exp(0.7j) / (delta.tau or 1 / rate)
    if is_singular(delta.at(generic)) and is_singular(value := delta.at(np.exp(0.7j) * rate)):
        rows, columns = dependent_rows(value), dependent_rows(value.T)
        return (
            "the system is irregular: its characteristic matrix is singular for every s. Nothing "
            f"determines {listed('variable', names[columns])}, and there is a redundancy in "
            f"{listed('equation', names[rows])} (counted from 0); replace a redundant equation, "
            "for example by one that fixes a reference value"
        )
    rows, columns = dependent_rows(regular.E), dependent_rows(regular.E.T)
    # Of the rows that depend on each other, the algebraic ones are the constraints.
    is_algebraic = (abs(regular.E - delta.E) @ np.ones(delta.n))[rows] > 0
    rows = rows[is_algebraic] if is_algebraic.any() else rows
    fault = (
        f"{listed('equation', names[rows])} cannot be solved for "
        f"{listed('variable', names[columns])} (counted from 0)"
    )
    masses = (np.exp(-generic * delay) * H for H, delay, order in regular.terms if order)
    if not is_singular(sum(masses)):
        return (
            f"the system is advanced: {fault}, as only past values are fixed; shift that "
            "variable in time, so that its present value appears"
        )
    return (
        f"the index of the system is above 1: {fault}; differentiate each such constraint until "
        "the variable appears in it, or eliminate a state with it"
    )


def projection_error(projector: Matrix, E: Matrix, rates: Array) -> Array:
    """How far rounding in E can move Π b from 0, where b = E·rates.

    Π is exact for some E + δE, so Π b = −Π δE·rates. That is large if b drives a small mass.
    """
    return SUM_ROUNDING * (abs(projector) @ (abs(E) @ abs(rates)))


def _rows_entered(delta: Characteristic, descriptor: Descriptor, A: Matrix) -> Array:
    """The rows in which Π A is more than the rounding of the product and of Π itself."""
    projector = descriptor.projector
    if not _rows_reached(projector, A).size:
        return np.zeros(0, int)
    rates = descriptor.regular.solve_mass(A @ gaussian(A.shape[1]))
    return _rows_reached(projector, A, projection_error(projector, delta.E, rates))


def _rows_reached(projector: Matrix, A: Matrix, error: Array | float = 0.0) -> Array:
    """The rows in which Π A is more than the rounding of the product and a further `error`."""
    x = gaussian(A.shape[1])
    rounding = ACCUMULATED_ROUNDING * (abs(projector) @ (abs(A) @ abs(x)))
    return np.flatnonzero(abs(projector @ (A @ x)) > rounding + error)
