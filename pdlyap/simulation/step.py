"""One Radau IIA step of length h, in its form as a discontinuous Galerkin method.

On the step, x, z and the forcing f are polynomials of degree s − 1, with Legendre coefficients

    Σ_j D_kj z_j / h − A0 x_k = f_k + (2k + 1) (−1)^k z(0) / h,

with D_kj = 2k + 1 for j ≥ k, and (2k + 1) (−1)^(j + k) below. A delayed term enters by its L2
projection. If the delay is shorter than the step, part of that is P x for the unknown x itself, and
couples the stages. A small system is then solved whole. A large one is solved by iteration, with
each P replaced by a number in the preconditioner, so that the stages of linalg/radau.py serve.
If it is dense, the preconditioner works in the eigenvectors of the plant, which serve every length.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from pdlyap.linalg.lu import LU, dense_lu
from pdlyap.linalg.matrices import Array, to_dense
from pdlyap.linalg.modal import ApproximateLU
from pdlyap.linalg.radau import radau_rule, solve_stages
from pdlyap.simulation.equation import Equation, applied
from pdlyap.simulation.signal import Signal, polynomials

# Up to so many unknowns, one dense factorisation is quicker than the calls for each stage.
_FEW_UNKNOWNS = 200
# A shorter step is cheaper than more iterations.
_MOST_ITERATIONS = 30


class Step:
    """The factors for all steps of one length, in ticks. Creating them may raise LinAlgError."""

    def __init__(self, equation: Equation, length: int, terms: int) -> None:
        self._equation, self._basis, delta = equation, polynomials(terms), equation.delta
        self._seconds = equation.clock.seconds(length)
        self._slopes = _galerkin_slopes(terms) / self._seconds
        self._start = self._basis.inverse_squares * self._basis.at_start / self._seconds
        overlaps = {lag: _overlap(lag, length, terms) for lag in equation.loops if lag < length}
        self._couplings = [
            (L, -self._slopes @ P if order else P)
            for lag, P in overlaps.items()
            for L, _, order in equation.loops[lag]
        ]
        # Whether a solve with the factors is known to need no correction.
        self._is_direct = False
        self._modal: list[ApproximateLU] = []
        if delta.n * terms <= _FEW_UNKNOWNS:
            self._factors, self._approximate = [dense_lu(self._matrix())], self._solve_whole
        else:
            means = {lag: np.trace(P) / terms for lag, P in overlaps.items()}
            weights = np.array([means.get(equation.clock.ticks(tau), 0.0) for tau in delta.taus])
            rule = radau_rule(terms)
            shifts = (rule.shift(group, self._seconds) for group in rule.groups)
            pencil = delta.sweep_pencil(1)
            self._factors = [pencil.factor(delta.functions(shift, weights)) for shift in shifts]
            self._modal = [lu for lu in self._factors if isinstance(lu, ApproximateLU)]
            self._mass_weights = weights * delta.is_derivative
            is_modal = len(self._modal) == len(self._factors) and not self._mass_weights.any()
            self._approximate = self._solve_in_modes if is_modal else self._solve_in_states
        self.nbytes = sum(lu.nbytes for lu in self._factors)

    def solve(self, start: Array, known: Array, rtol: float) -> Array | None:
        """x, from z(0) and the known parts of f and of z. None if the iteration fails."""
        forcing, momenta = known
        right_side = forcing + start[..., None] * self._start - momenta @ self._slopes.T
        X = self._approximate(right_side)
        if self._is_direct:
            return X
        # This also corrects the rounding of σE − A0, which moves the slow modes of a stiff system.
        sizes = abs(X).max(axis=(0, 2), keepdims=True)
        units = np.where(sizes > 0, sizes, 1.0)
        residual = self._approximate(right_side - self._apply(X)) / units
        is_exact = len(self._factors) == 1 or not (self._couplings or self._modal)
        self._is_direct = bool(is_exact and sizes.all() and abs(residual).max() <= rtol)
        correction = _conjugate_residuals(
            lambda Y: self._approximate(self._apply(Y)), residual, rtol
        )
        return None if correction is None else X + units * correction

    def _apply(self, X: Array) -> Array:
        equation = self._equation
        forces = equation.accurate_A0(X.reshape(len(X), -1)).reshape(X.shape)
        image = equation.momenta(X) @ self._slopes.T - forces
        if self._couplings:
            signals = equation.signals(X)
            image -= sum(applied(L, signals @ weights.T) for L, weights in self._couplings)
        return image

    def _matrix(self) -> Array:
        delta = self._equation.delta
        pairs = [(to_dense(L @ delta.split.right), -weights) for L, weights in self._couplings]
        pairs += [
            (to_dense(delta.E), self._slopes),
            (to_dense(delta.A0), -np.eye(len(self._start))),
        ]
        blocks = sum(A[:, None, :, None] * weights[:, None] for A, weights in pairs)
        return np.reshape(blocks, (delta.n * len(self._start), -1))

    def _solve_whole(self, right_side: Array) -> Array:
        n, columns, terms = right_side.shape
        X = self._factors[0].solve(right_side.swapaxes(1, 2).reshape(-1, columns))
        return np.ascontiguousarray(X.reshape(n, terms, columns).swapaxes(1, 2))

    def _solve_in_states(self, right_side: Array) -> Array:
        delta, weights = self._equation.delta, self._mass_weights

        def mass(block: Array) -> Array:
            if not weights.any():
                return delta.E @ block
            return delta.E @ block + delta.combine_delayed(weights, block)

        is_plain = delta.has_unit_mass and not weights.any()
        return self._solve_by_stages(right_side, self._factors, None if is_plain else mass)

    def _solve_in_modes(self, right_side: Array) -> Array:
        """There the mass is I, so all stages share the two products with the eigenvectors."""
        first, factors = self._modal[0], [lu.modal for lu in self._modal]
        return applied(first.V, self._solve_by_stages(applied(first.W, right_side), factors, None))

    def _solve_by_stages(
        self, right_side: Array, factors: list[LU], mass: Callable[[Array], Array] | None
    ) -> Array:
        start, terms = np.zeros(right_side.shape[:2]), right_side.shape[2]
        to_stages, from_stages = _stage_maps(terms)
        forcing = to_stages @ right_side.reshape(-1, terms).T
        stages = solve_stages(start, forcing, self._seconds, factors, mass)
        return (stages.T @ from_stages.T).reshape(right_side.shape)


@cache
def _galerkin_slopes(terms: int) -> Array:
    k, j = np.indices((terms, terms))
    return (2 * k + 1) * np.where(j >= k, 1.0, (-1.0) ** (j + k))


@cache
def _stage_maps(terms: int) -> tuple[Array, Array]:
    """From Legendre coefficients to the values at the Radau points, and back."""
    values = polynomials(terms).at(radau_rule(terms).points[1:])
    return values, np.linalg.inv(values)


def _overlap(delay: int, length: int, terms: int) -> Array:
    """P, which gives the projection of a step's own polynomial after this delay."""
    signal = Signal(-delay)
    signal.append(0, np.zeros((terms, 1, terms)))
    signal.append(length, np.eye(terms)[:, None])
    return signal.projected(-delay, length - delay).piece[:, 0].T


def _conjugate_residuals(
    apply: Callable[[Array], Array], residual: Array, tolerance: float
) -> Array | None:
    """Solve apply(X) = residual by the generalised conjugate residual method, each column alone."""

    def inner(X: Array, Y: Array) -> Array:
        return np.einsum("ijk,ijk->j", X, Y)[:, None]

    X, earlier = np.zeros_like(residual), []  # type: ignore[var-annotated]
    for _ in range(_MOST_ITERATIONS):
        if not abs(residual).max() > tolerance:
            return X + residual
        direction, image = residual, apply(residual)
        for old_direction, old_image in earlier:
            share = inner(image, old_image)
            direction, image = direction - share * old_direction, image - share * old_image
        norms = np.sqrt(inner(image, image))
        norms[norms == 0] = 1
        direction, image = direction / norms, image / norms
        share = inner(residual, image)
        X, residual = X + share * direction, residual - share * image
        earlier.append((direction, image))
    return None
