"""New vectors for a basis, from a few real factorisations that each serve a band of frequencies.

A residual r at the point s gives the vectors Z(σ)⁻¹ r, (Z(σ)⁻¹ E) Z(σ)⁻¹ r, … for the real shift σ
nearest to |s|. The shifts are powers of one ratio, so all bases of a plant share them. Real shifts
are slow to resolve many resonances, so those may get a complex shift of their own.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pdlyap.errors import TooLargeError
from pdlyap.linalg.lu import LU
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.parallel.context import Context, Result, logged, together
from pdlyap.parallel.groups import Task, may_share_factors, spread_over_groups
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.rows import Rows
from pdlyap.parallel.tasks import deliver
from pdlyap.projection.basis import Basis, Solutions, Source
from pdlyap.projection.feedback import values_at
from pdlyap.projection.plant import Plant

# From one shift to the next, for a plant of first order. A larger ratio needs more steps.
_RATIO = 30.0
# The same for the bands that each get one exact shift in a round.
_EXACT_RATIO = 10.0
# A direction this much weaker than the strongest waits for a later round.
_WEAK = 0.1
# About what a step gains where the spectrum is real, and the most steps in one round.
_GAIN_PER_STEP, _MOST_STEPS = 20, 5
# The slowest pole is seldom more than so many shifts below the first.
_SLOWER_SHIFTS = 2
_BYTES_PER_ENTRY = 12  # of the factors: a number and its index
_REAL_PER_COMPLEX = 3  # factorisations in the same memory, as SuperLU reserves more than it fills


class Shortfall(NamedTuple):
    """By point, how many times too large the product of the residuals of some solutions is."""

    excess: Array
    solutions: list[Solutions]


class Correction(NamedTuple):
    """Some Krylov steps from the residual b(s)·mixing − Z(s) V y."""

    source: Source
    point: complex
    mixing: Array
    y: Array
    steps: int
    is_shift: bool = False  # whether to factor at the point itself

    def residual(self, plant: Plant, x: Array) -> Array:
        """For x = V y."""
        terms, transposed = self.source
        residual = -plant.apply(self.point, x, transposed)
        return residual + values_at(terms, self.point) @ self.mixing if terms else residual


class Shifts:
    """Each factorisation stays on the rank that made it. Every call is collective.

    Once they no longer fit there, groups of ranks share them, and make them again in each round.
    """

    def __init__(self, context: Context, plant: Plant, is_exact: bool = False) -> None:
        """With `is_exact` each point gets a complex factorisation, which removes its residual.

        That takes the fewest vectors, and does not mind resonances.
        """
        self._context, self._plant, self._is_exact = context, plant, is_exact
        self._ratio = _EXACT_RATIO if is_exact else _RATIO ** (1 / plant.degree)
        # No round number, which could be a root.
        self._top = plant.fastest_rate / math.pi
        self._owners: dict[int, int] = {}
        self._factors: dict[int, LU] = {}
        self._is_shared = False

    def start(self, basis: Basis, sources: list[Source], rate: float) -> None:
        """Give a basis the solution for each column of the sources, at the shift nearest `rate`."""
        band = self._context.on_root(lambda: int(self._bands(np.array(rate))))
        corrections = [
            Correction(source, self._shift(band), column[:, None], np.zeros((basis.rank, 1)), 1)
            for source in sources
            for column in np.eye(source.terms[0].matrix.shape[1])
        ]
        # Later rounds need the faster shifts, and mostly some slower ones.
        likely = [*range(band + 1, 1), *range(band - 1, band - 1 - _SLOWER_SHIFTS, -1)]
        self._extend(basis, {band: corrections} if corrections else {}, likely)

    def include(self, basis: Basis, source: Source, points: Array) -> None:
        """Give a basis the solution for each column of the source, at each of the points."""
        (found,) = basis.solve(points, [source])
        parts = zip(points, found.mixing, found.y, strict=True)
        corrections = ([Correction(source, *each, steps=1, is_shift=True)] for each in parts)
        self._extend(basis, dict(enumerate(corrections)))

    def improve(
        self, basis: Basis, shortfalls: list[Shortfall], resonances: ArrayLike = ()
    ) -> None:
        """Extend the basis at the worst point of each shift's band, if its excess is above 1.

        In a band with one of the `resonances`, the shift is that point itself.
        """
        corrections = self._context.on_root(
            lambda: self._corrections(shortfalls, np.array(resonances))
        )
        self._extend(basis, corrections)

    def once(self, work: Callable[[], Result]) -> Result:
        """As `on_root`, for work that factors matrices of the plant's size."""
        self._make_room(1)
        if self._is_shared:
            return self._in_groups(lambda _: work(), [None])[0]
        return self._context.on_root(work)

    def _corrections(
        self, shortfalls: list[Shortfall], resonances: Array
    ) -> dict[int, list[Correction]]:
        worst: dict[int, tuple[float, list[Solutions], int]] = {}
        for excess, solutions in shortfalls:
            for index, band in enumerate(self._bands(solutions[0].points).tolist()):
                if excess[index] > worst.get(band, (1.0,))[0]:
                    worst[band] = excess[index], solutions, index
        corrections = {}
        for band, (largest, solutions, index) in sorted(worst.items()):
            wanted = math.log(largest, _GAIN_PER_STEP) / len(solutions)
            steps = math.ceil(min(wanted, _MOST_STEPS))
            is_shift = self._is_exact or band in self._bands(resonances)
            if is_shift:
                steps = 1 if self._is_exact else _MOST_STEPS
            corrections[band] = [_strongest(each, index, steps, is_shift) for each in solutions]
        return corrections

    def _extend(
        self, basis: Basis, corrections: dict[int, list[Correction]], likely: Sequence[int] = ()
    ) -> None:
        """Ranks that would wait for a new factorisation make those of the `likely` bands."""
        if not corrections:
            return
        comm, bands = self._context.comm, list(corrections)
        exact = [band for band in bands if corrections[band][0].is_shift]
        new = [band for band in bands if band not in (*exact, *self._owners)]
        if exact or new:
            self._make_room(math.ceil(len(new) / comm.size) + _REAL_PER_COMPLEX * bool(exact))
        ahead = [band for band in likely if band not in self._owners][: -len(new) % comm.size]
        for band in new + ahead:
            self._owners[band] = len(self._owners) % comm.size
        # A complex factorisation is not kept, so any rank may make it.
        owners = self._owners | {band: (-1 - k) % comm.size for k, band in enumerate(exact)}
        states = _states(basis, corrections)

        def vectors(band: int) -> Array:
            return self._vectors(band, corrections[band], states[band])

        with logged("ProjectionSolves"):
            if self._is_shared:
                found = self._in_groups(vectors, bands, _REAL_PER_COMPLEX if exact else 1)
                blocks = {band: X[basis.rows.mine] for band, X in zip(bands, found, strict=True)}
            else:
                with together(comm):
                    ours = {band: vectors(band) for band in bands if owners[band] == comm.rank}
                    for band in (band for band in ahead if owners[band] == comm.rank):
                        with suppress(np.linalg.LinAlgError):
                            self._real_factors(band)
                blocks = _blocks_of(basis.rows, ours)
        # The slow vectors come first, or rounding in the fast ones would swamp the slow modes.
        basis.extend(*(blocks[band] for band in bands))

    def _real_factors(self, band: int) -> LU:
        lu = self._factors.get(band) or self._plant.factor(self._shift(band))
        if not self._is_shared:
            self._factors[band] = lu
        return lu

    def _vectors(self, band: int, corrections: list[Correction], states: list[Array]) -> Array:
        plant, found = self._plant, []
        first = corrections[0]
        lu = plant.factor_exactly(first.point) if first.is_shift else self._real_factors(band)
        for correction, x in zip(corrections, states, strict=True):
            residual, transposed = correction.residual(plant, x), correction.source.transposed
            block = residual if correction.is_shift else _dominant(_real_columns(residual))
            own: list[Array] = []
            mass = plant.terms[0].matrix.T if transposed else plant.terms[0].matrix
            for _ in range(correction.steps):
                block = lu.solve(mass @ block if own else block, transposed)
                for earlier in own:
                    block -= earlier @ (earlier.conj().T @ block)
                block /= np.maximum(np.linalg.norm(block, axis=0), np.finfo(float).tiny)
                own.append(block)
            found += own
        if not np.isfinite(vectors := np.hstack(found)).all():
            raise np.linalg.LinAlgError("a shifted solve overflowed")
        return vectors if np.isrealobj(vectors) else _real_columns(vectors)

    def _make_room(self, count: int) -> None:
        """Turn to shared factorisations unless `count` more fit on each rank, or else refuse."""
        if self._is_shared:
            return
        with together(self._context.comm):
            pencil = self._plant.pencil
        task = f"{count} sparse factorisations of {pencil.fill:,} entries on each rank"
        advice = "use fewer ranks on each host, and more hosts"
        try:
            require_memory(self._context, _BYTES_PER_ENTRY * count * pencil.fill, 0, task, advice)
        except TooLargeError:
            if not (pencil.uses_backend and may_share_factors()):
                raise
            self._context.note("memory is short, so the ranks share each factorisation")
            self._is_shared = True
            self._factors.clear()

    def _in_groups(
        self, work: Callable[[Task], Result], tasks: list[Task], count: int = 1
    ) -> list[Result]:
        """Each task takes the memory of `count` real factorisations."""
        nbytes = _BYTES_PER_ENTRY * count * self._plant.pencil.fill
        return spread_over_groups(self._context, work, tasks, nbytes)

    def _bands(self, points: Array) -> Array:
        """The exponent of the nearest shift, which is 0 for the highest."""
        exponents = np.log(np.maximum(abs(points) / self._top, EPS)) / np.log(self._ratio)
        return np.minimum(exponents.round(), 0).astype(int)

    def _shift(self, band: int) -> float:
        return self._top * self._ratio**band


def _states(basis: Basis, corrections: dict[int, list[Correction]]) -> dict[int, list[Array]]:
    """V y for each correction, from one pass over V."""
    ys = [each.y for group in corrections.values() for each in group]
    ends = np.cumsum([y.shape[1] for y in ys])
    states = iter(np.hsplit(basis.times(np.hstack(ys)), ends[:-1]))
    return {band: [next(states) for _ in group] for band, group in corrections.items()}


def _blocks_of(rows: Rows, ours: dict[int, Array]) -> dict[int, Array]:
    """This rank's rows of the vectors that any rank has whole, by band."""
    outgoing = {
        rank: {band: X[part] for band, X in ours.items()} for rank, part in enumerate(rows.parts)
    }
    return {band: X for theirs in deliver(rows.comm, outgoing) for band, X in theirs.items()}


def _strongest(solutions: Solutions, index: int, steps: int, is_shift: bool) -> Correction:
    """For the combinations of the columns that have the largest residuals."""
    _, sizes, directions = np.linalg.svd(solutions.residual[index], full_matrices=False)
    strong = directions[sizes >= _WEAK * sizes[0]].conj().T
    mixing, y = solutions.mixing[index] @ strong, solutions.y[index] @ strong
    return Correction(solutions.source, solutions.points[index], mixing, y, steps, is_shift)


def _real_columns(block: Array) -> Array:
    return np.hstack([block.real, block.imag])


def _dominant(block: Array) -> Array:
    """The real and the imaginary part of a residual are often parallel."""
    squares, directions = np.linalg.eigh(block.T @ block)
    return block @ directions[:, squares >= _WEAK**2 * squares[-1]]
