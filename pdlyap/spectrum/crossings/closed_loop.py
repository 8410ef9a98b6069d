"""The closed loop T = L/(1 + L) of one input and one output, on the imaginary axis.

With the input u and the output y of L as further variables, and u + y = r, the ports are constant:

    T(s) = c Δ(s)⁻¹ b.

Take the delayed terms out of Δ, one low-rank channel for each delay, and let G be the delay-free
transfer function of the rest, from r and the channels to y and the channels. Then

    T = G₀₀ + G₀₁ Z (I − G₁₁ Z)⁻¹ G₁₀,      Z = diag(exp(−sτ_k)).

So whatever the phases of the delays, if the spectral radius of |G₁₁| is below 1,

    |T − G₀₀| ≤ |G₀₁| (I − |G₁₁|)⁻¹ |G₁₀|,      entry by entry.

The same bound for L gives a second disc, which is exact where the delay lies in series with L.
For many channels, estimates of the 2-norms of the blocks of G take the place of their moduli.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from pdlyap.linalg.estimates import Operator, gaussian, last_step, power_steps, unit_columns
from pdlyap.linalg.lu import LU
from pdlyap.linalg.matrices import Array, Matrix, best_format, to_dense
from pdlyap.linalg.rounding import SUM_ROUNDING
from pdlyap.linalg.split import split
from pdlyap.model.characteristic import Characteristic, Term, merged
from pdlyap.model.descriptor import descriptor_of, differentiated
from pdlyap.model.transfer import TransferFunction

# Up to this size, all the frequencies of a band are solved for in one call.
_BATCHED_STATES = 40
# With more delayed signals, a norm of G₁₁ takes fewer solves than its entries do.
_MOST_SIGNALS = 40
# So many products from a random start give a norm to well within this factor.
_POWER_STEPS, _SAFETY = 16, 1.25


class Values(NamedTuple):
    """By frequency: a transfer function, its rounding error, and log|det| of its matrix."""

    value: Array
    error: Array
    log_det: Array


class Discs(NamedTuple):
    """By frequency, a disc that holds T for all phases of the delays. Its radius may be inf.

    A disc with a finite radius is a smooth function of ω where the columns of `log_dets` are.
    """

    centre: Array
    radius: Array
    error: Array
    log_dets: Array


class ClosedLoop:
    """T, for the open `loop` L. Not collective."""

    def __init__(self, loop: TransferFunction) -> None:
        closed = _bordered(loop).equilibrated()
        descriptor = descriptor_of(closed.delta)
        assert descriptor
        # The regular form (I + Π s/a) Δ has a limit at ω = ∞. Its input is b + s Π b/a.
        # A power of 2 for a adds no rounding.
        rate = 2.0 ** np.round(np.log2(descriptor.rate))
        self.delta = delta = differentiated(closed.delta, descriptor.projector, rate)
        b, self._c = closed.inputs[0].matrix, closed.outputs[0].matrix
        self._b = [b, descriptor.projector @ b / rate]
        self._is_derivative = np.array([order > 0 for _, _, order in delta.terms])
        self._delays = np.array([delay for _, delay, _ in delta.terms])
        self._left, self._right = _channels(delta)
        self._has_entries = self._right.shape[0] <= _MOST_SIGNALS
        self._is_batched = delta.n <= _BATCHED_STATES and self._has_entries
        self._matrices = np.array([to_dense(A) for A in delta.matrices] if self._is_batched else [])

    def values(self, omega: Array) -> Values:
        """T(iω) at finite frequencies."""
        s = 1j * omega[:, None]
        weights = np.where(self._is_derivative, s, -1) * np.exp(-s * self._delays)
        # Rounding ω moves each phase by ωτ rounding errors.
        sizes = abs(weights) * (1 + abs(s) * self._delays)
        G, error, log_det = self._solve(weights, sizes, np.hstack([s**0, s]), has_channels=False)
        return Values(G[:, 0, 0], error, log_det)

    def discs(self, omega: Array, is_divided: bool = False) -> Discs:
        """The discs at neighbouring samples of a band.

        If Δ `is_divided` by ω, which keeps its determinant finite, ω may be inf.
        """
        one = np.ones(omega.shape)
        s, unit = (1j * one, 1 / omega) if is_divided else (1j * omega, one)
        weights = np.where(self._is_derivative, s[:, None], -unit[:, None]) * (self._delays == 0)
        powers = np.column_stack([unit, s])
        G, error, log_det = self._solve(weights, abs(weights), powers, has_channels=True)
        with np.errstate(all="ignore"):
            if self._right.shape[0] == 1:
                return Discs(*_exact_disc(G), error, log_det[:, None])
            centre, radius, sensitivity = G[:, 0, 0], _radius(G), 1 - G[:, 0, 0]
            opened = G + G[:, :, :1] * G[:, :1] / sensitivity[:, None, None]
            L, reach = opened[:, 0, 0], _radius(opened)
            # L ↦ L/(1 + L) maps a disc that does not hold −1 onto a disc.
            divisor = abs(1 + L) ** 2 - reach**2
            is_smaller = _stays_positive(divisor / abs(1 + L) ** 2) & (reach < radius * divisor)
            is_smaller &= self._has_entries
            centre = np.where(is_smaller, (abs(L) ** 2 + L - reach**2) / divisor, centre)
            radius = np.where(is_smaller, reach / divisor, radius)
            poles_of_open = np.log(abs(sensitivity)) * is_smaller.any()
        return Discs(centre, radius, error, np.column_stack([log_det, poles_of_open]))

    def _solve(self, weights: Array, sizes: Array, powers: Array, has_channels: bool) -> Values:
        """G or its first entry, for the matrices Σ_j weights[k, j] M_j. It is NaN at a pole.

        The rows of `powers` stand for 1 and s in the inputs. The first entry is corrected by its
        residual, and the error is what rounding the matrices could do to this entry.
        """
        inputs, outputs = np.array(self._b), self._c
        if has_channels and self._has_entries:
            inputs = np.concatenate([inputs, [to_dense(L) for L in self._left]], axis=2)
            outputs = np.vstack([outputs, to_dense(self._right)])
        has_norms = has_channels and not self._has_entries
        size = len(outputs) + has_norms
        G = np.full((len(weights), size, size), np.nan, complex)
        x, y = np.full((2, len(weights), self.delta.n), np.nan, complex)
        log_det = np.full(len(weights), np.nan)
        if self._is_batched:
            matrices = np.tensordot(weights, self._matrices, 1)
            found = np.linalg.slogdet(matrices)[1]
            regular = np.flatnonzero(np.isfinite(found))
            X = np.linalg.solve(matrices[regular], np.tensordot(powers[regular], inputs, 1))
            Y = np.linalg.solve(matrices[regular].swapaxes(1, 2), self._c.T[None])
            G[regular], log_det[regular] = outputs @ X, found[regular]
            x[regular], y[regular] = X[..., 0], Y[..., 0]
        else:
            for k, row in enumerate(weights):
                with suppress(np.linalg.LinAlgError):
                    lu = self.delta.pencil.factor(row)
                    X = lu.solve(np.tensordot(powers[k], inputs, 1))
                    x[k], y[k] = X[:, 0], lu.solve(self._c[0] + 0j, transposed=True)
                    log_det[k] = np.log(abs(lu.pivots())).sum()
                    G[k] = self._norms(lu, powers[k], x[k], y[k]) if has_norms else outputs @ X
        # In working precision the residual would be as wrong as the solution that it corrects.
        terms, long = zip(weights.T, self.delta.matrices, strict=True), x.T.astype(np.clongdouble)
        residual = (powers @ inputs[..., 0]).T - sum(w * (A @ long) for w, A in terms)
        G[:, 0, 0] += (y.T * residual).sum(axis=0)
        terms = zip(sizes.T, self.delta.absolute.matrices, strict=True)
        rounding = SUM_ROUNDING * sum(size * (A @ abs(x.T)) for size, A in terms)
        return Values(G, (abs(y.T) * rounding).sum(axis=0), log_det)

    def _norms(self, lu: LU, powers: Array, x: Array, y: Array) -> Array:
        """G₀₀ and the norms of the other blocks, from the primal and dual solutions x and y."""
        L, R = powers[0] * self._left[0] + powers[1] * self._left[1], self._right
        products: list[Operator] = [
            lambda v: R @ lu.solve(L @ v.conj()),
            lambda v: L.T @ lu.solve(R.T @ v.conj(), transposed=True),
        ]
        start = gaussian(R.shape[0], 1) + 0j
        gain = last_step(power_steps(products, start, _POWER_STEPS, unit_columns)).size.item()
        return np.array([[self._c[0] @ x, norm(L.T @ y)], [norm(R @ x), _SAFETY * gain]])


def _bordered(loop: TransferFunction) -> TransferFunction:
    """T in the variables (x, u, y): Δ x = B u, y = C x + D u, u + y = r."""
    n = loop.delta.n

    def placed(term: Term, row: int, column: int) -> Term:
        part = sparse.coo_array(term.matrix)
        entries = part.data, (part.row + row, part.col + column)
        return term._replace(matrix=sparse.csr_array(entries, (n + 2, n + 2)))

    terms = [
        *(placed(term, 0, 0) for term in loop.delta.terms),
        *(placed(term, 0, n) for term in loop.inputs),
        *(placed(term, n + 1, 0) for term in loop.outputs),
        *(placed(term, n + 1, n) for term in loop.feedthrough),
        placed(Term(np.array([[-1.0, -1.0], [0.0, -1.0]])), n, n),
    ]
    b, c = np.eye(n + 2, 1, -n), np.eye(1, n + 2, n + 1)
    return TransferFunction(Characteristic(merged(terms)), [Term(b)], [Term(c)])


def _channels(delta: Characteristic) -> tuple[list[Matrix], Matrix]:
    """[L₀, L₁] and R, where the delayed terms are −(L₀ + s L₁) Z R. Each delay has its own rows."""
    empty = sparse.csr_array((delta.n, 0))
    left, right = ([empty], [empty]), [empty.T]
    for delay in np.unique(delta.taus):
        terms = [term for term in delta.terms if term.delay == delay]
        factors = split([term.matrix for term in terms], delta.n)
        by_order = {order: L for (_, _, order), L in zip(terms, factors.left, strict=True)}
        for order, parts in enumerate(left):
            parts.append(
                (-1) ** order * sparse.csr_array(by_order.get(order, (delta.n, factors.rank)))
            )
        right.append(sparse.csr_array(factors.right))
    return [best_format(sparse.hstack(parts)) for parts in left], best_format(sparse.vstack(right))


def _exact_disc(G: Array) -> tuple[Array, Array]:
    """The centre and the radius for one delayed signal, where T maps a circle onto a circle."""
    gain, divisor = G[:, 0, 1] * G[:, 1, 0], 1 - abs(G[:, 1, 1]) ** 2
    radius = np.where(_stays_positive(divisor), abs(gain) / divisor, np.inf)
    return G[:, 0, 0] + gain * G[:, 1, 1].conj() / divisor, radius


def _radius(G: Array) -> Array:
    """|G₀₁| (I − |G₁₁|)⁻¹ |G₁₀| for a stack of G, or inf unless a v > 0 has |G₁₁| v < v."""
    sizes = abs(G)
    loops = sizes[:, 1:, 1:]
    matrices = np.eye(loops.shape[1]) - loops
    is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])
    matrices[~is_regular] = np.eye(loops.shape[1])
    sources = np.stack([sizes[:, 1:, 0], np.ones(loops.shape[:2])], axis=2)
    signals, v = np.moveaxis(np.linalg.solve(matrices, sources), 2, 0)
    is_bounded = is_regular & (v > 0).all(axis=1)
    is_bounded = _stays_positive(np.where(is_bounded, 1 / v.max(axis=1, initial=1), 0))
    return np.where(is_bounded, (sizes[:, 0, 1:] * signals).sum(axis=1), np.inf)


def _stays_positive(divisors: Array) -> Array:
    """Whether the divisor of a radius keeps half of its value between each sample and the next.

    Otherwise a weakly coupled loop with a gain near 1 could make the radius peak unseen.
    """
    return divisors > dips(divisors)


def dips(samples: Array) -> Array:
    """Twice the most that a function with a kink falls short between its samples.

    A smooth one falls short by an eighth of this.
    """
    return np.pad(abs(np.diff(samples, 2)), 1, mode="edge") if len(samples) > 2 else 0 * samples
