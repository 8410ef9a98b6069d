"""U(t) from the expansions of z, whose products with exp(iωt) are integrated exactly."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import linalg

from pdlyap.frequency.bands import Expansion
from pdlyap.linalg.estimates import gaussian
from pdlyap.linalg.matrices import Array
from pdlyap.linalg.rounding import GRAMIAN_ROUNDING
from pdlyap.methods.factored import FactoredSolution
from pdlyap.methods.quadrature.storage import pack, side_by_side, unpack
from pdlyap.parallel.context import Context, logged
from pdlyap.parallel.rows import Rows
from pdlyap.parallel.tasks import in_turn

# Diffusion with one output has about half this rank. A sketch pays if n is many times its width.
_FIRST_SKETCH, _SKETCH_ADVANTAGE = 128, 16


class QuadratureSolution(FactoredSolution):
    """U(t) = Re ∫ conj(z) diag(weights) zᵀ exp(iωt) dω, where each rank has z on some bands."""

    method = "quadrature"
    _format_version = 2

    def __init__(
        self, context: Context, n: int, tau: float, expansions: list[Expansion], weights: Array
    ) -> None:
        super().__init__(context, Rows(context.comm, n), tau)
        self._weights = weights[:, None]
        self._expansions = sorted(expansions, key=lambda expansion: expansion.band)

    def _apply(self, t: float, X: Array) -> Array:
        ours = np.zeros(X.shape)
        for expansion in self._expansions:
            Z = expansion.coefficients
            parts = (X.T @ side_by_side(Z)).view(complex).reshape(-1, *Z.shape[1:])
            ours += side_by_side(Z) @ self._weighted(expansion, parts, t).T
        return self._rows.sum(ours)

    def _add_products(self, times: list[float], blocks: list[Array]) -> None:
        """Each expansion is sent only once, for all the `times`."""
        with logged("QuadratureProducts"):
            for expansion in in_turn(self._rows.comm, self._expansions):
                Z = expansion.coefficients
                for t, block in zip(times, blocks, strict=True) if self._rows.count else ():
                    left = self._weighted(expansion, Z[self._rows.mine], -t)
                    self._add_product(t, left, side_by_side(Z), block)

    def _weighted(self, expansion: Expansion, X: Array, t: float) -> Array:
        return side_by_side(self._weights * expansion.weighted(X, t))

    def _compressed(self) -> tuple[Array | None, Array | None]:
        """Compress U(0) by random sketches of growing width, while they are far below n."""
        width = _FIRST_SKETCH
        while _SKETCH_ADVANTAGE * width <= self.n:
            sketch = self.apply(0.0, gaussian(self.n, width))
            basis = self._context.on_root(partial(linalg.orth, sketch, rcond=GRAMIAN_ROUNDING))
            if 2 * basis.shape[1] <= width:
                return basis, basis.T @ self.apply(0.0, basis)
            width *= 2
        return super()._compressed()

    def _unscaled(self, units: Array) -> Self:
        for expansion in self._expansions:
            expansion.coefficients[...] *= np.exp2(-units)[:, None, None]
        return self

    def _extended(self, n: int, extend: Callable[[Array], Array]) -> Self:
        """Turn this solution into Lᵀ U(t) L, where `extend` multiplies by Lᵀ, of n rows."""
        for index, expansion in enumerate(self._expansions):
            Z = expansion.coefficients
            Z = extend(Z.reshape(self.n, -1)).reshape(n, *Z.shape[1:])
            self._expansions[index] = replace(expansion, coefficients=Z)
        self.n, self._rows = n, Rows(self._context.comm, n)
        return self

    def _essentials(self) -> dict[str, Any]:
        return {"weights": self._weights.ravel(), **pack(self._rows.comm, self.n, self._expansions)}

    @classmethod
    def _restore(cls, context: Context, contents: Mapping[str, Any]) -> Self:
        expansions = unpack(context.comm, contents)
        tau, weights = float(np.asarray(contents["tau"]).item()), np.ravel(contents["weights"])
        return cls(context, len(contents["Z"]), tau, expansions, weights)
