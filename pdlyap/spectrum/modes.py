"""Rule roots out of a band by diagonal dominance in the modes of A0.

In a basis V in which A0 has the poles p_i on its diagonal and a remainder R off it,

    (E V)⁻¹ Δ(s) V = diag(s − p_i) − R + Σ_k f_k(s) (E V)⁻¹ M_k V.

Let N bound all but the first term entry by entry, with row i divided by the distance from p_i to
the band. If some v > 0 has N v < v, then Δ(s) is an H-matrix throughout the band.

Two terms with one delay, s H − A, also have the bound |s − p_i| |H| + |p_i H − A| in row i. Its
second part vanishes in an algebraic equation that `model/descriptor.py` has differentiated.

A. Berman and R. J. Plemmons, Nonnegative Matrices in the Mathematical Sciences, SIAM, 1994.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from pdlyap.linalg.lu import factorize
from pdlyap.linalg.matrices import Array, real_times, to_dense
from pdlyap.model.characteristic import Characteristic

# Eigenvectors with a larger condition number leave too few digits for the test.
_NEARLY_PARALLEL = 1e8


class _ModalForm(NamedTuple):
    """In the modes: the diagonal of A0, the moduli of the rest of it, and the delayed terms."""

    poles: Array
    coupling: Array
    delayed: list[Array]


_forms: "WeakKeyDictionary[Characteristic, _ModalForm]" = WeakKeyDictionary()


class Modes:
    """Δ in the eigenvectors of (A0, E), or in its Schur vectors where those are nearly parallel."""

    def __init__(self, delta: Characteristic) -> None:
        # The checks of a delay margin ask for the same matrices at several delays.
        known = (form for other, form in list(_forms.items()) if _same_matrices(delta, other))
        _forms[delta] = next(known, None) or _modal_form(delta)
        self._poles, self._coupling, delayed = _forms[delta]
        terms = list(zip(delta.terms[2:], delayed, strict=True))
        self._sizes: dict[float, tuple[Array, Array, Array]] = {}
        for tau in np.unique(delta.taus):
            A, H = (np.sum([X for term, X in terms if term[1:] == (tau, k)], 0) for k in (0, 1))
            self._sizes[tau] = abs(H), abs(A), abs(self._poles[:, None] * H - A)

    def excludes(self, level: float, low: float, high: float = np.inf) -> bool:
        """Whether Δ(s) is an H-matrix, so nonsingular, for Re s ≥ level, low ≤ Im s ≤ high."""
        heights = self._poles.imag
        across = np.maximum(level - self._poles.real, 0)
        distances = np.hypot(across, heights - heights.clip(low, high))
        if not distances.all():
            return False
        # A neutral term grows with |s|, which is at most this for each mode.
        moduli = distances + abs(heights) + np.maximum(self._poles.real, max(-level, 0))
        coupling = self._coupling
        for tau, (H, A, at_poles) in self._sizes.items():
            size = np.minimum(moduli[:, None] * H + A, distances[:, None] * H + at_poles)
            coupling = coupling + np.exp(-level * tau) * size
        coupling = coupling / distances[:, None]
        try:
            v = np.linalg.solve(np.eye(len(distances)) - coupling, np.ones(len(distances)))
        except np.linalg.LinAlgError:
            return False
        return bool((v > 0).all() and (coupling @ v < v).all())


def _modal_form(delta: Characteristic) -> _ModalForm:
    A, E = to_dense(delta.A0), to_dense(delta.E)
    plant = A if delta.has_unit_mass else np.linalg.solve(E, A)
    balanced, (scales, _) = linalg.matrix_balance(plant, permute=False, separate=True)
    basis = linalg.eig(balanced)[1]
    if not np.linalg.cond(basis, 1) < _NEARLY_PARALLEL:
        basis = linalg.schur(balanced, output="complex")[1]
    basis = scales[:, None] * basis
    to_modes = factorize(real_times(delta.E, basis))
    undelayed, right = to_modes.solve(real_times(A, basis)), delta.split.right @ basis
    poles = undelayed.diagonal().copy()
    delayed = [to_modes.solve(to_dense(L)) @ right for L in delta.split.left]
    return _ModalForm(poles, abs(undelayed - np.diag(poles)), delayed)


def _same_matrices(first: Characteristic, second: Characteristic) -> bool:
    if (first.n, len(first.matrices)) != (second.n, len(second.matrices)):
        return False
    pairs = zip(first.matrices, second.matrices, strict=True)
    return all(np.array_equal(to_dense(A), to_dense(B)) for A, B in pairs)
