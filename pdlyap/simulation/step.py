"""One Radau IIA step of length h, in its form as a discontinuous Galerkin method.

On the step, x, z and the forcing f are polynomials of degree s − 1, with Legendre coefficients

    Σ_j D_kj z_j / h − A0 x_k = f_k + (2k + 1) (−1)^k z(0) / h,

with D_kj = 2k + 1 for j ≥ k, and (2k + 1) (−1)^(j + k) below. A delayed term enters by its L2
projection. If the delay is shorter than the step, part of that is P x for the unknown x itself, and
couples the stages. A small system is then solved whole. A large one is solved by iteration, and the
preconditioner uses the stages of linalg/radau.py. It adds a coupling of low rank by Woodbury's
formula, and in any other replaces each P by a number. For a dense plant it works in the
eigenvectors, which serve every length.
"""

from functools import cache, partial

import numpy as np

from pdlyap.linalg.estimates import Operator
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
# Woodbury's formula takes a solve for each coefficient of the signals. So many repay that.
_FEW_COEFFICIENTS = 70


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
        # It must not refer to the step, or the factors would outlive it until a garbage collection.
        self._approximate: Operator
        self.nbytes = 0
        if delta.n * terms <= _FEW_UNKNOWNS:
            self._factors = [dense_lu(self._matrix())]
            self._approximate = partial(_solve_whole, self._factors[0])
        elif overlaps and delta.split.rank * terms <= min(
            _FEW_COEFFICIENTS, delta.pencil.fill / delta.n
        ):
            # The formula's vectors then take about as much memory as the factors.
            self._approximate = self._with_couplings(self._stage_solver({}))
        else:
            means = {lag: np.trace(P) / terms for lag, P in overlaps.items()}
            self._approximate = self._stage_solver(means)
        self.nbytes += sum(lu.nbytes for lu in self._factors)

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
        return image - self._coupled(equation.signals(X)) if self._couplings else image

    def _coupled(self, signals: Array) -> Array:
        """The forcing that a step's own signals cause within it."""
        return np.sum([applied(L, signals @ weights.T) for L, weights in self._couplings], axis=0)

    def _matrix(self) -> Array:
        delta = self._equation.delta
        pairs = [(to_dense(L @ delta.split.right), -weights) for L, weights in self._couplings]
        pairs += [
            (to_dense(delta.E), self._slopes),
            (to_dense(delta.A0), -np.eye(len(self._start))),
        ]
        blocks = sum(A[:, None, :, None] * weights[:, None] for A, weights in pairs)
        return np.reshape(blocks, (delta.n * len(self._start), -1))

    def _stage_solver(self, means: dict[int, float]) -> Operator:
        """Factor the stages, with these numbers for the P of some delays, and 0 for the others."""
        equation, delta = self._equation, self._equation.delta
        weights = np.array([means.get(equation.clock.ticks(tau), 0.0) for tau in delta.taus])
        rule, pencil = radau_rule(self._basis.terms), delta.sweep_pencil(1)
        shifts = (rule.shift(group, self._seconds) for group in rule.groups)
        self._factors = [pencil.factor(delta.functions(shift, weights)) for shift in shifts]
        self._modal = [lu for lu in self._factors if isinstance(lu, ApproximateLU)]
        neutral = weights * delta.is_derivative
        if len(self._modal) == len(self._factors) and not neutral.any():
            return partial(_solve_in_modes, self._seconds, self._modal)

        def mass(block: Array) -> Array:
            momenta = equation.momenta(block)
            return momenta + delta.combine_delayed(neutral, block) if neutral.any() else momenta

        is_plain = delta.has_unit_mass and not neutral.any()
        return partial(_solve_by_stages, self._seconds, self._factors, None if is_plain else mass)

    def _with_couplings(self, uncoupled: Operator) -> Operator:
        """Woodbury's formula, in which the unknowns are the coefficients of the signals."""
        equation, terms = self._equation, self._basis.terms
        count = equation.delta.split.rank * terms

        def coefficients(X: Array) -> Array:
            return equation.signals(X).swapaxes(1, 2).reshape(count, -1)

        effects = uncoupled(self._coupled(np.eye(count).reshape(-1, terms, count).swapaxes(1, 2)))
        loop = dense_lu(np.eye(count) - coefficients(effects))
        self.nbytes += effects.nbytes

        def solve(right_side: Array) -> Array:
            X = uncoupled(right_side)
            return X + loop.solve(coefficients(X)).T @ effects

        return solve


def _solve_whole(lu: LU, right_side: Array) -> Array:
    n, columns, terms = right_side.shape
    X = lu.solve(right_side.swapaxes(1, 2).reshape(-1, columns))
    return np.ascontiguousarray(X.reshape(n, terms, columns).swapaxes(1, 2))


def _solve_by_stages(
    seconds: float, factors: list[LU], mass: Operator | None, right_side: Array
) -> Array:
    start, terms = np.zeros(right_side.shape[:2]), right_side.shape[2]
    to_stages, from_stages = _stage_maps(terms)
    stages = solve_stages(
        start, to_stages @ right_side.reshape(-1, terms).T, seconds, factors, mass
    )
    return (stages.T @ from_stages.T).reshape(right_side.shape)


def _solve_in_modes(seconds: float, factors: list[ApproximateLU], right_side: Array) -> Array:
    """There the mass is I, so all stages share the two products with the eigenvectors."""
    first, modal = factors[0], [lu.modal for lu in factors]
    return applied(first.V, _solve_by_stages(seconds, modal, None, applied(first.W, right_side)))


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


def _conjugate_residuals(apply: Operator, residual: Array, tolerance: float) -> Array | None:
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
