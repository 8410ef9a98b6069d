"""A solution that is kept as a sum of thin products, and made dense only on request."""

from abc import abstractmethod
from typing import Any

import numpy as np

from pdlyap.errors import TooLargeError
from pdlyap.linalg.matrices import Array
from pdlyap.linalg.products import DenseFactor
from pdlyap.methods.solution import Solution
from pdlyap.parallel.context import Context, together
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.rows import Blocks, Rows


class FactoredSolution(Solution):
    """U(t) = Σ L(t) M(t)ᵀ for a stable system, where each product is symmetric at t = 0."""

    _is_known_stable = True

    def __init__(self, context: Context, rows: Rows, tau: float) -> None:
        super().__init__(rows, tau)
        self._context = context

    def _whole(self, t: float) -> Array:
        self._require_room(2 * self.n)
        return super()._whole(t)

    def _evaluate(self, t: float) -> Array:
        return self._blocks([t])[0]

    def _contents(self) -> dict[str, Any]:
        try:
            U0, Utau = (Blocks(self._rows, block) for block in self._blocks([0.0, self.tau]))
        except TooLargeError:
            return self._essentials()
        return {"U0": U0, "Utau": Utau} | self._essentials()

    def _blocks(self, times: list[float]) -> list[Array]:
        """This rank's rows of U at the `times`."""
        rows = self._rows
        self._require_room((len(times) + 2 * (0 in times)) * max(rows.counts))
        blocks = [np.zeros((rows.count, self.n), order="F") for _ in times]
        with together(rows.comm):
            self._add_products(times, blocks)
        for t, block in zip(times, blocks, strict=True):
            if t == 0:
                block += rows.transpose(block)
        return blocks

    def _add_product(self, t: float, left: Array, right: Array, block: Array) -> None:
        """Add L Mᵀ to a block of U(t), given our rows of L and all of M.

        U(0) is completed by adding its transpose, so a rank takes only the half of the columns
        that follows its own, cyclically.
        """
        left = np.asfortranarray(left)
        for columns, weight in _half_of_columns(self._rows) if t == 0 else [(slice(None), 1.0)]:
            if block[:, columns].size:
                DenseFactor(right[columns].T).update(left, block[:, columns], weight, 1.0)

    def _require_room(self, rows: int) -> None:
        task = f"U(t) as a dense {self.n:,}×{self.n:,} matrix"
        require_memory(self._context, 8.0 * rows * self.n, 0, task, "use solution.apply(t, X)")

    @abstractmethod
    def _add_products(self, times: list[float], blocks: list[Array]) -> None:
        """Call `_add_product` with each term, for each time and its block. Collective."""

    @abstractmethod
    def _essentials(self) -> dict[str, Any]:
        """The factors, as the entries of a file."""


def _half_of_columns(rows: Rows) -> list[tuple[slice, float]]:
    """Weights w of this rank's columns, with w_ij + w_ji = 1 over all ranks. Most others are 0."""
    rank, size = rows.comm.rank, rows.comm.size
    stretches: list[tuple[slice, float]] = []
    for distance in range(size // 2 + 1):
        part = rows.parts[(rank + distance) % size]
        weight = 0.5 if 2 * distance in (0, size) else 1.0
        if stretches and stretches[-1][1] == weight and stretches[-1][0].stop == part.start:
            part = slice(stretches.pop()[0].start, part.stop)
        stretches.append((part, weight))
    return stretches
