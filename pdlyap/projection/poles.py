"""The poles of a projected plant, seen from a vertical line Re s = level.

They tell where on the line its residuals can peak. Those on or right of the line must be true
poles of the full plant, so that the small model counts the same roots there.
"""

import numpy as np
from scipy import linalg

from pdlyap.linalg.matrices import Array
from pdlyap.projection.basis import Basis, Source, norms
from pdlyap.projection.line import Line
from pdlyap.projection.shifts import Shortfall

# The residual of a pole's vector relative to the pole, and the distance within which two are one.
_POLE_RTOL, _SAME_POLE = 1e-10, 1e-6


class Poles:
    """Those of the undelayed terms, which `points` on the `line` resolve. Collective.

    A plant with delays has other roots, so none of its poles counts as right of the line.
    """

    def __init__(self, basis: Basis, level: float) -> None:
        self._basis, self._level = basis, level
        self.values, self._right, self._vectors = basis.context.on_root(self._eigenpairs)
        self.line = Line(self.values, level, basis.plant.fastest_rate)
        self.points = basis.context.on_root(self.line.points)

    def shortfall(self) -> Shortfall:
        """That of the poles right of the line, as eigenvalues of the full plant."""
        basis, plant, y = self._basis, self._basis.plant, self._vectors.T[:, :, None]
        found = basis.solutions(Source([]), self._right, y, np.zeros(1))
        # The small eigenproblem itself leaves rounding in proportion to the fastest pole.
        sizes = _POLE_RTOL * abs(self._right) ** plant.degree + plant.rounding(self._right)
        return Shortfall(norms(found.residual) / (sizes * norms(y)), [found])

    def modes(self) -> Array:
        """This rank's rows of real vectors that span the modes right of the line."""
        return self._basis.block @ np.hstack([self._vectors.real, self._vectors.imag])

    def largest_multiplicity(self) -> int:
        """Among the poles right of the line."""
        poles = self._right
        errors = _SAME_POLE * abs(poles) + self._basis.plant.uncertainty(poles)
        return int((abs(poles[:, None] - poles) <= errors).sum(axis=1).max(initial=0))

    def _eigenpairs(self) -> tuple[Array, Array, Array]:
        """All poles; and the upper ones right of the line, with their vectors."""
        basis, plant = self._basis, self._basis.plant
        E, A, *_ = (term.matrix for term in plant.first_order(basis.matrices))
        if plant.has_delays:
            return linalg.eigvals(np.linalg.solve(E, A)), np.zeros(0), np.zeros((basis.rank, 0))
        poles, vectors = linalg.eig(np.linalg.solve(E, A))
        is_right = plant.may_be_right(poles, self._level) & (poles.imag >= 0)
        return poles, poles[is_right], vectors[: basis.rank, is_right]
