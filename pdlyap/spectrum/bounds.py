"""How high, and how far to the right, the roots can lie.

For Re λ ≥ r every |exp(−λτ_k)| is at most exp(−rτ_k), so the roots right of a *level* r lie in a
bounded set. For instance, with E = I and no neutral term, Im(x*Δ(λ)x) = 0 gives Bendixson's bound

    |Im λ| ≤ ‖A0 − A0ᵀ‖/2 + Σ_k ‖A_k‖ exp(−rτ_k).

The others come from Perron's theorem (`modulus.py`), the field of values (`certificates.py`),
diagonal dominance in the modes of A0 (`modes.py`), and the resolvent on discs (`discs.py`).
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from pdlyap.linalg.estimates import gaussian, power_steps
from pdlyap.linalg.matrices import Array, norm_bound
from pdlyap.model.characteristic import Characteristic
from pdlyap.model.descriptor import descriptor_of, regularised
from pdlyap.model.neutral import NeutralPart
from pdlyap.spectrum import certificates
from pdlyap.spectrum.discs import Discs
from pdlyap.spectrum.modes import Modes
from pdlyap.spectrum.modulus import Modulus

# Sizes of a bound times the system's time scale: too small to be worth tightening, worth a few
# factorisations, and worth a hundred.
FEW_RADIANS, _MANY_RADIANS, _VERY_MANY_RADIANS = 20, 100, 300
# The sizes up to which an eigendecomposition of A0 is the first resort, and the last.
_MODAL_FIRST, _MODAL_LAST = 300, 2000
# With fewer states, a disc costs the interpreter as much as ever, while the search gets cheaper.
_OVERHEAD_STATES = 100
# The smallest square of the discs within a sector, where no pole needs to be resolved.
_COARSE = 1 / 4
STRONGLY_STABLE = 1 - 1e-9  # the least γ that may be 1, as far as it is computed


class Bounds:
    """`radius(level)` bounds |λ|, and `frequency(level)` |Im λ|, for the roots with Re λ ≥ level.

    Each bound is tightened by more expensive tests only while it is too large to be useful.
    Levels must lie right of the strong abscissa of the `neutral` part. Not collective.
    """

    def __init__(self, delta: Characteristic) -> None:
        self.delta = delta
        self.radius, self.frequency = cache(self._radius), cache(self._frequency)
        self._discs, self._is_sparse = Discs(delta), sparse.issparse(delta.A0)

    @cached_property
    def neutral(self) -> NeutralPart:
        return NeutralPart(self.delta)

    @cached_property
    def axis(self) -> float:
        """The level whose bounds are the basic ones: 0, unless chains of roots reach that far."""
        neutral = self.neutral
        if neutral.gamma < STRONGLY_STABLE:
            return 0.0
        return neutral.abscissa + 0.5 / neutral.delays.max()

    @cached_property
    def time_scale(self) -> float:
        """The longest delay or the time constant of the slow roots, whichever is longer."""
        delta = self.delta
        factors = delta.factor_near(0.0)

        def inverse(X: Array) -> Array:
            """Δ(0)⁻¹ Δ'(0) X, whose largest eigenvalues are about −1/λ for the slowest roots."""
            return np.column_stack([factors.solve(delta.derivative(0.0, x)) for x in X.T])

        # The fourth root from zero, since one or two may be far slower than the system.
        steps = power_steps([inverse], gaussian(delta.n, min(delta.n, 4)), 5, np.linalg.qr)
        sizes = [abs(step.size[-1, -1]) for step in steps]
        slow = max(float(np.sqrt(sizes[-1]) * np.sqrt(sizes[-2])), 1 / delta.rate)
        # Roots a million times slower than a delay that matters are integrators, and set no scale.
        if delta.tau * delta.rate > 1e-3:
            slow = min(slow, 1e6 * delta.tau)
        return max(delta.tau, slow)

    @cached_property
    def rightmost(self) -> float:
        """A positive number that no root's real part exceeds."""
        least, bound = max(1 / self.time_scale, self.axis), self.half_plane_bound
        if self.delta.n > _MODAL_FIRST and self._is_sparse and self._is_worth_discs(bound):
            height = self.frequency(self.axis)
            # A region that is no wider than it is high costs no more to search than a narrow one.
            if bound > height:
                bound = self._discs.abscissa(bound, self.radius(self.axis), max(height, least))
        if self._is_worth_modes(bound):
            bound = _bisect(lambda s: self._modes.excludes(s, 0.0), least, bound)
        return bound

    @cached_property
    def half_plane_bound(self) -> float:
        """A positive number that no root's real part exceeds, from the field of values."""
        least = max(1 / self.time_scale, self.axis)
        bound = max(self.radius(self.axis), least)
        if bound * self.time_scale > FEW_RADIANS and self._has_definite_mass:
            return _bisect(lambda s: self._half_plane_is_free(s, 1.0), least, bound, 2.0)
        return bound

    def _frequency(self, level: float) -> float:
        """A number that |Im λ| does not exceed for any root with Re λ ≥ level."""
        delta = self.delta
        bound = self.radius(level)
        if delta.has_unit_mass:
            bound = min(bound, self._bendixson_bound(level))
        if delta.n <= _MODAL_FIRST:
            cheapest_first = [self._modal_bound, self._sector_bound, self._disc_bound]
        elif self._is_sparse:
            cheapest_first = [self._sector_bound, self._disc_bound, self._modal_bound]
        else:
            cheapest_first = [self._sector_bound, self._modal_bound, self._disc_bound]
        for tighten in cheapest_first:
            bound = tighten(level, bound)
        return float(bound)

    def occupied(self, level: float, width: float, bands: int, most: int) -> list[int] | None:
        """The k < bands for which a root may have Re λ ≥ level and |Im λ − k·width| ≤ width/2.

        None if there are more than `most`.
        """
        if bands < 4 or self.delta.n > _MODAL_FIRST:
            return list(range(bands)) if bands <= most else None
        found: list[int] = []
        spans = [(0, bands)]
        while spans and len(found) <= most:
            first, stop = spans.pop()
            if self._modes.excludes(level, (first - 0.55) * width, (stop - 0.45) * width):
                continue
            middle = (first + stop) // 2
            if middle == first:
                found.append(first)
            else:
                spans += [(middle, stop), (first, middle)]
        return found if len(found) <= most else None

    def _bendixson_bound(self, level: float) -> float:
        """Bendixson's bound on |Im λ|, from the imaginary part of x* Δ(λ) x = 0, where E = I."""
        delta, sizes = self.delta, self._norms[1:] * self.delta.exponentials(level)
        neutral, delays = sizes[delta.is_derivative], delta.taus[delta.is_derivative]
        # |λ| ≤ |Re λ| + |Im λ|, and the exponential decays faster than Re λ grows.
        rest = sizes[~delta.is_derivative].sum() + neutral @ np.maximum(abs(level), 1 / delays)
        return (self._norms[0] / 2 + rest) / (1 - neutral.sum()) if neutral.sum() < 1 else np.inf

    def _modal_bound(self, level: float, bound: float) -> float:
        if not self._is_worth_modes(bound):
            return bound
        return _bisect(partial(self._modes.excludes, level), 1 / self.time_scale, bound)

    def _disc_bound(self, level: float, bound: float) -> float:
        if not self._is_worth_discs(bound):
            return bound
        least = FEW_RADIANS / self.time_scale
        return min(
            bound, self._discs.height(level, self.half_plane_bound, self.radius(level), least)
        )

    def _is_worth_discs(self, bound: float) -> bool:
        n, radians = self.delta.n, bound * self.time_scale
        if self._is_sparse:
            return radians > _VERY_MANY_RADIANS
        return n <= _MODAL_LAST and radians * min(n / _OVERHEAD_STATES, 1) > _VERY_MANY_RADIANS

    def _is_worth_modes(self, bound: float) -> bool:
        n, radians = self.delta.n, bound * self.time_scale
        if n <= _MODAL_FIRST:
            return radians > FEW_RADIANS
        return n <= _MODAL_LAST and radians > max(_MANY_RADIANS, n / 2)

    def _radius(self, level: float) -> float:
        """A bound on |λ| for Re λ ≥ level."""
        return self._modulus(level)

    def _sector_bound(self, level: float, bound: float) -> float:
        """Tighten `bound` where the field of values lies in a sector, as that of diffusion does."""
        if self.delta.is_neutral or bound * self.time_scale <= _MANY_RADIANS:
            return bound
        if not self._has_definite_mass:
            return bound
        least, normal = 4 / self.time_scale, np.exp(0.25j * np.pi)

        def excludes_quadrant(omega: float, delayed: bool = True) -> bool:
            """Whether no root has Re λ ≥ level and Im λ ≥ omega, by a half-plane at 45°."""
            return self._half_plane_is_free(level + 1j * omega, normal, delayed)

        # The factor 2 keeps the discs below away from the eigenvalues of A0.
        above_poles = 2 * _bisect(lambda omega: excludes_quadrant(omega, False), least, bound, 2.0)
        if above_poles >= bound:
            return bound
        bound = _bisect(excludes_quadrant, above_poles / 2, bound, 2.0)
        # Above `above_poles` only the loop gain can make a root, so that a few large discs do.
        least = max(above_poles, FEW_RADIANS / self.time_scale)
        radius = min(self.radius(level), np.hypot(max(-level, self.half_plane_bound), bound))
        return min(bound, self._discs.height(level, self.half_plane_bound, radius, least, _COARSE))

    def _half_plane_is_free(self, point: complex, normal: complex, delayed: bool = True) -> bool:
        delays = delayed * certificates.delay_sizes(self.delta, point.real, self.radius(self.axis))
        return certificates.half_plane_is_free(self.delta, point, normal, delays)

    @cached_property
    def _norms(self) -> Array:
        """Bounds on the 2-norms of A0 − A0ᵀ and the A_k.

        A dense matrix gets its exact norm, as a bound from its entries is √n times too large.
        """
        delta = self.delta
        matrices = [delta.A0 - delta.A0.T, *delta.split.left]
        is_cheap = delta.n <= _MODAL_LAST and not self._is_sparse
        norms = [_two_norm(A) if is_cheap else norm_bound(A) for A in matrices]
        return np.minimum(norms, [np.inf, *delta.norms[2:]])

    @cached_property
    def _has_definite_mass(self) -> bool:
        return not descriptor_of(self.delta) and certificates.has_definite_mass(self.delta)

    @cached_property
    def _modulus(self) -> Modulus:
        return Modulus(self.delta, self.neutral)

    @cached_property
    def _modes(self) -> Modes:
        return Modes(regularised(self.delta))


def _two_norm(A: Array) -> float:
    return float(np.sqrt(abs(np.linalg.eigvalsh(A.T @ A)[-1])))


def _bisect(holds: Callable[[float], bool], low: float, high: float, ratio: float = 1.1) -> float:
    """Bisect for the least x ≥ low with holds(x), to a factor of `ratio`. At most `high`."""
    if high <= low or holds(low):
        return min(low, high)
    while high > ratio * low:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return float(high)
