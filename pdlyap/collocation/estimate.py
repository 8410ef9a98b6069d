"""How well a sketch of U is resolved, and how far it lies from the one before."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdlyap.collocation.mesh import Mesh
from pdlyap.collocation.radau import radau_rule
from pdlyap.collocation.trajectory import STAGES
from pdlyap.matrices import Array, relative
from pdlyap.parallel.rows import Rows


@dataclass(frozen=True)
class Sketch:
    """Each rank's share of a few rows of U, a node a row. Figures are relative to max ‖U(t)‖."""

    rows: Rows
    mesh: Mesh
    values: Array

    @cached_property
    def size(self) -> float:
        return float(self._norms(self.values).max())

    @cached_property
    def coefficients(self) -> Array:
        """The size of each Legendre coefficient, an element a row."""
        nodes = self.mesh.offsets[:-1, None] + np.arange(STAGES + 1)
        return self._norms(radau_rule(STAGES).to_legendre @ self.values[nodes]) / (self.size or 1.0)

    @property
    def truncation(self) -> float:
        """The error of the polynomials between their nodes, judged by their last two terms."""
        return relative(self.coefficients[:, -2:].sum(axis=1).max(initial=0), 1.0)

    def distance(self, other: "Sketch") -> float:
        difference = np.empty_like(self.values)
        other.mesh.transfer(other.values, self.mesh, difference)
        difference -= self.values
        return relative(self._norms(difference).max(), self.size)

    def _norms(self, values: Array) -> Array:
        return np.sqrt(self.rows.sum(np.einsum("...i,...i->...", values, values)))
