"""The cost of a history φ of a tiny retarded system, as the Lyapunov-Krasovskii functional of U:

    x₀ᵀ U(0) x₀ + 2 ∫ f(s)ᵀ U(s) x₀ ds + ∫∫ f(s)ᵀ U(s − s') f(s') ds ds',

over [0, τ], with x₀ = φ(0) and f(s) = Σ_k A_k φ(s − τ_k) for s < τ_k. Cut [0, τ] into parts of a
length ℓ on which U is its Taylor series, and let F_j(s) = f(jℓ + s). By the symmetry of U only
s > s' is needed, and Cauchy's formula for the repeated integral I^p from 0 gives

    ∫₀^s U((j − j')ℓ + s − s') F_j'(s') ds' = Σ_p U⁽ᵖ⁾((j − j')ℓ) I^(p+1) F_j'(s).

For a piecewise polynomial φ all this is exact, and the work goes as the number of its pieces.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from pdlyap.errors import ConvergenceError
from pdlyap.frequency.history import TERMS, Piecewise
from pdlyap.linalg.gauss import gauss_rule
from pdlyap.linalg.matrices import Array, Matrix, frobenius_norm, to_dense
from pdlyap.linalg.rounding import SCALAR_ROUNDING
from pdlyap.methods.direct.boundary_value import QUADRATURE_SECONDS, Grid, common_grid
from pdlyap.methods.direct.checked import gramian
from pdlyap.model.characteristic import Characteristic
from pdlyap.model.descriptor import descriptor_of
from pdlyap.model.explicit import Explicit, explicit

# With no mode of U faster than this over ℓ, so many terms take its series down to rounding.
_RADIANS, _DEGREES = 2.0, 24
# Beyond so many products for each node and term, the integral over frequency is quicker.
_MOST_PRODUCTS = 1e6


def functional_for(delta: Characteristic, C: Matrix, signs: Array) -> "Functional | None":
    """The functional for W = Cᵀ diag(signs) C, if Δ is tiny and retarded and has a grid."""
    grid = common_grid(np.append(delta.taus, 0.0), delta.n)
    is_retarded = delta.tau and not (delta.is_neutral or descriptor_of(delta))
    if is_retarded and grid and grid.seconds(delta.n) <= QUADRATURE_SECONDS:
        with suppress(ConvergenceError):
            return Functional(delta, to_dense(C).T * signs @ to_dense(C), grid)
    return None


class Functional:
    """The cost for a retarded Δ and the weight W, from their U on the `grid`. Not collective."""

    def __init__(self, delta: Characteristic, W: Array, grid: Grid) -> None:
        self._form = explicit(delta)
        self._pieces, F, error = gramian(delta, W, grid)
        U0 = F.T @ self._pieces.at(0.0, delta.n) @ F
        # The most that an entry of the pieces is off, or is changed by rounding in a sum.
        self._error = error * frobenius_norm(U0) * self._form.scales.max() ** 2
        self._error += SCALAR_ROUNDING * abs(self._pieces.states).max()

    @np.errstate(all="ignore")
    def __call__(self, start: Array, histories: Sequence[Piecewise]) -> tuple[float, float]:
        """The cost and a bound on its error, which is inf if it would take long.

        `start` is E φ(0), and `histories` hold φ for each delayed term.
        """
        form, pieces = self._form, self._pieces
        n, step = form.n, pieces.step
        per_step = int(abs(np.linalg.eigvals(pieces.ode)).max() * step / _RADIANS) + 1
        length, parts = step / per_step, per_step * len(pieces.ode) // (2 * n * n)
        breaks = [own.breaks + delay for own, delay in zip(histories, form.delays[2:], strict=True)]
        edges = np.union1d(np.concatenate(breaks) % length, [0, length])
        if edges.size * (parts * n) ** 2 > _MOST_PRODUCTS:
            return 0.0, np.inf
        nodes, weights, integration = _rule()
        widths = np.diff(edges)[:, None]
        times = (edges[:-1, None] + widths * nodes)[..., None] + length * np.arange(parts)
        # Both have the axes: cell between two edges, node, and then part and state together.
        forcing = _forcing(form, histories, times).reshape(*times.shape[:2], -1)
        weighted = ((widths * weights)[..., None] * forcing).reshape(-1, parts * n)

        def integral(values: Array) -> Array:
            totals = widths * (weights @ values)
            before: Array = totals.cumsum(axis=0) - totals
            return before[:, None] + widths[..., None] * (integration @ values)

        x0, repeated = form.from_equations @ start, integral(forcing)
        repeated[..., :n] += x0
        states = np.array([pieces.state(length * k) for k in range(per_step)])
        lags = parts + np.subtract.outer(np.arange(parts), np.arange(parts))
        terms = [(pieces.at(0.0, n) * np.outer(x0, x0)).ravel()]
        for _ in range(_DEGREES):
            kernels = states.reshape(per_step, -1, n, n).swapaxes(0, 1).reshape(-1, n, n)[lags]
            moments = (weighted.T @ repeated.reshape(weighted.shape)).reshape(parts, n, parts, n)
            terms.append(2 * (kernels * moments.swapaxes(1, 2)).ravel())
            # The factors ℓ cancel, and keep the powers of L in range.
            states, repeated = length * states @ pieces.ode.T, integral(repeated) / length
        reach = (abs(x0).sum() + abs(weighted).sum()) ** 2
        # An error in a state grows with the modes over ℓ, and so does the rounding of the series.
        rounding = np.exp(_RADIANS) * reach * self._error
        return float(sum(map(np.sum, terms))), float(rounding + abs(terms[-1]).sum())


def _forcing(form: Explicit, histories: Sequence[Piecewise], times: Array) -> Array:
    """f at the `times`, with the states on a further axis."""
    return sum(
        (times < delay)[..., None] * (own(np.minimum(times - delay, 0)) / form.scales @ A.T)
        for own, A, delay in zip(histories, form.matrices[2:], form.delays[2:], strict=True)
    )


@cache
def _rule() -> tuple[Array, Array, Array]:
    """Gauss's nodes and weights on [0, 1], and the matrix that integrates from 0 to each node."""
    count = TERMS + _DEGREES
    rule = gauss_rule(count)
    to_series = np.sqrt(2 * np.arange(count) + 1)[:, None] * rule.to_legendre
    integrals = legendre.legvander(rule.nodes, count) @ legendre.legint(to_series, lbnd=-1)
    return rule.fractions, rule.weights, integrals / 2
