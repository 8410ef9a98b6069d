"""Explicit steps of a system that is not stiff, which take only products with its matrices:

    y' = A0 x(t) + Σ_k A_k x(t − τ_k),      y = E x(t) + Σ_k H_k x(t − τ_k),

from a given y(0) and a zero past. Every delay is a whole number of steps. So y is continuous, the
kinks and jumps of x lie on the ends of steps, and on each step x is one series of `linalg.bessel`.
A delayed term is then just the coefficients of an earlier step. Only E is ever factored, and only
if it is not diagonal.

Each step measures its truncation and its cancellation. If either is too large it raises
`InaccurateStep` with a better plan, from which `with_stepper` begins again.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pdlyap.errors import ConvergenceError
from pdlyap.linalg.bessel import (
    CANCELLATION,
    LEAST_PHASE,
    RADIUS_MARGIN,
    RADIUS_STEP,
    BesselSeries,
    recurrence_factor,
)
from pdlyap.linalg.commensurate import common_parts
from pdlyap.linalg.estimates import gaussian, spectral_radius
from pdlyap.linalg.matrices import EPS, Array, Matrix
from pdlyap.linalg.products import add_sparse_product
from pdlyap.linalg.rounding import SUM_ROUNDING
from pdlyap.model.characteristic import Characteristic, Term
from pdlyap.parallel.context import Context, logged, together
from pdlyap.parallel.division import Division, are_worth_spreading
from pdlyap.parallel.failures import agree
from pdlyap.parallel.memory import require_memory

Result = TypeVar("Result")

# The most steps that the longest delay may need only to make every delay a whole number of them.
MOST_PARTS = 1000
# The most ρh. A longer step saves under a tenth of the terms, and costs more to transform.
_LONGEST_PHASE = 256.0
# These give the radius to a few percent, and the steps correct one that is too small.
_POWER_STEPS = 24
# The numbers to which a sketch reduces a block. They give its norm to about a tenth.
SKETCH_SIZE = 128
# Each new plan at least halves the step, so with more the steps would be slower than any rival.
_MOST_PLANS = 10
# Fewer bytes of series than this are not worth a look at the memory.
FEW_BYTES = 1e7


class Plan(NamedTuple):
    """The length h of a step, and the radius ρ of its series."""

    step: float
    radius: float


class InaccurateStep(ConvergenceError):
    """A step has lost digits. Its `iterate` is a better `Plan`."""


class Step(NamedTuple):
    """One step of the solution."""

    # This rank's parts of the P_k of x, which later steps overwrite.
    coefficients: Array
    # The sketches of the Legendre coefficients of x, and of y at the end, on every rank.
    sketch: Array
    end: Array
    # An estimate of the norm of the error that the step has added to x.
    error: float


def common_step(delays: Sequence[float]) -> float | None:
    """The longest time of which all `delays` are multiples, if it is not tiny. inf for no delay."""
    parts = common_parts(np.array(delays), MOST_PARTS, SUM_ROUNDING)
    return (max(delays, default=0.0) / parts or math.inf) if parts else None


def mean_damping(delta: Characteristic) -> float:
    """The mean rate at which a state damps itself or grows, from the diagonals of A0 and E."""
    masses = delta.E.diagonal()
    return float(np.mean(abs(delta.A0.diagonal()) / np.where(masses, abs(masses), np.inf)))


def first_plan(delta: Characteristic, common: float) -> Plan:
    """A plan whose steps divide the `common_step`, for a nonsingular E. Not collective."""
    forces = [A for A, _, order in delta.terms[2:] if not order]

    def radius_with(sign: int) -> float:
        def apply(x: Array) -> Array:
            return delta.solve_mass(sum((sign * (A @ x) for A in forces), delta.A0 @ x))

        return spectral_radius([apply], gaussian(delta.n), _POWER_STEPS)

    radius = RADIUS_MARGIN * max(map(radius_with, (1, -1) if forces else (1,)))
    if not radius < math.inf:
        raise ConvergenceError("the system is too fast for explicit steps")
    # A wave that is damped at the rate 2α cancels by exp(αh), and diffusion by exp(2αh).
    rate = max(radius / _LONGEST_PHASE, 2 * mean_damping(delta) / math.log(CANCELLATION))
    step = common / max(math.ceil(rate * common), 1) if common < math.inf else 1 / (rate or 1.0)
    return Plan(step, max(radius, LEAST_PHASE / step))


def steps_divide(delta: Characteristic) -> bool:
    """Whether the steps of one column would be shared among the ranks."""
    return _has_diagonal_mass(delta) and are_worth_spreading(delta.matrices[1:])


def with_stepper(
    context: Context,
    delta: Characteristic,
    start: Matrix,
    plan: Plan,
    work: Callable[["Stepper"], Result],
) -> Result:
    """Call `work` with a stepper from y(0) = `start`, and again whenever its plan proves too bold.

    The `plan` must be the same on every rank. Collective.
    """
    for _ in range(_MOST_PLANS):
        try:
            with ExitStack() as resources, together(context.comm):
                return work(Stepper(context, delta, start, plan, resources))
        except InaccurateStep as error:
            plan = error.iterate
    raise ConvergenceError("explicit steps lose too many digits, however short they are")


class Stepper:
    """Steps all columns of x at once, spread as its `division` says. Every call is collective.

    Its state is the part `y`, with a diagonal E divided out, the `past` coefficients, the `count`
    of steps and the `peak` norm.
    """

    def __init__(
        self,
        context: Context,
        delta: Characteristic,
        start: Matrix,
        plan: Plan,
        resources: ExitStack,
    ) -> None:
        self.plan, self.series = plan, BesselSeries(plan.radius * plan.step)
        terms, start, self._solve_mass = _divided_by_diagonal_mass(delta, start)
        matrices = [] if self._solve_mass else [term.matrix for term in terms]
        self.division = division = Division(context.comm, delta.n, start.shape[1], matrices)
        forces, inertias = ([term for term in terms if term.order == order] for order in (0, 1))
        factor = recurrence_factor(2, plan.radius)
        self._force = division.product([factor * term.matrix for term in forces], resources)
        if inertias:
            self._inertia = division.product([term.matrix for term in inertias], resources)
        self._force_lags, self._inertia_lags = (
            [round(term.delay / plan.step) for term in group] for group in (forces, inertias)
        )
        self._is_plain = not (inertias or self._solve_mass)
        kept = max(self._force_lags + self._inertia_lags) + 1
        entries = self.series.terms * math.ceil(math.prod(start.shape) / context.comm.size)
        if (size := 8.0 * entries * (kept + (not self._is_plain))) > FEW_BYTES:
            advice = "use another method, or more memory"
            require_memory(context, size, 0, "the past of the explicit steps", advice)
        self.y, self.count = division.part(start), 0
        self.past = np.zeros((kept, self.series.terms, *division.shape))
        self._y_series = None if self._is_plain else np.zeros(self.past.shape[1:])
        self._masses = 1.0 if self._solve_mass else delta.E.diagonal()[division.states, None]
        self._sketch = _sketch_matrix(division)
        self.peak = 0.0

    def step(self) -> Step:
        """Advance by one step. Raises InaccurateStep, after which the stepper is of no use."""
        comm, series = self.division.rows.comm, self.series
        agree(comm)
        with logged("SeriesStep"), np.errstate(over="ignore", invalid="ignore"):
            x_series, y_series = self._sum_series()
            self.y = np.tensordot(series.at_end, y_series, 1)
            sketches = np.zeros((series.terms + 1, self._sketch.shape[0]))
            for part, sketch in zip((*x_series, self._masses * self.y), sketches, strict=True):
                add_sparse_product(self._sketch, part.ravel(), sketch)
            sketches = comm.sum(sketches)
            self.count += 1
            # Ranks may round differently, and all must take the same branch.
            sketch, error, self.peak, better = comm.bcast(self._assessed(sketches[:-1]))
        if better:
            raise InaccurateStep("a step has lost digits", better)
        return Step(x_series, sketch, sketches[-1], error)

    def _sum_series(self) -> tuple[Array, Array]:
        """The coefficients of x and of y on the next step."""

        def earlier(lags: list[int]) -> list[Array]:
            return [self.past[(self.count - lag) % len(self.past)] for lag in lags]

        forces = list(zip(self._force.inputs, earlier(self._force_lags), strict=True))
        inertias, x = earlier(self._inertia_lags), forces[0][1]
        y = x if self._y_series is None else self._y_series
        y[0] = self.y
        for k in range(len(x)):
            if k:
                for target, source in forces:
                    target[...] = source[k - 1]
                if k > 1:
                    np.add(self._force.apply(), y[k - 2], out=y[k])
                else:
                    y[1] = self._force.apply() / 2
            if not self._is_plain:
                x[k] = self._state_from(y[k], [source[k] for source in inertias])
        return x, y

    def _state_from(self, y: Array, delayed: list[Array]) -> Array:
        """x = E⁻¹ (y − Σ H_k x(t − τ_k))."""
        if delayed:
            self._inertia.inputs[...] = delayed
            y = y - self._inertia.apply()
        return self._solve_mass(y) if self._solve_mass and y.size else y

    def _assessed(self, sketches: Array) -> tuple[Array, float, float, Plan | None]:
        """The Legendre sketch, the error, the new peak, and a better plan if one is needed."""
        series, (step, radius) = self.series, self.plan
        legendre, sizes = series.to_legendre @ sketches, np.linalg.norm(sketches, axis=1)
        peak = max(self.peak, sizes[0], float(np.linalg.norm(legendre)))
        terms = series.envelope * sizes
        rounding = EPS * terms.sum()
        truncation = terms[-2:].sum() + np.linalg.norm(legendre[-2:])
        # The weights of a series that does not cancel add up to about √(ρh).
        cancellation = terms.sum() / (peak or 1.0) / max(series.envelope.sum() / 4, 1.0)
        better = None
        if not cancellation <= CANCELLATION:
            digits = math.log(cancellation if cancellation < 1 / EPS else 1 / EPS)
            better = Plan(step / math.ceil(digits / math.log(CANCELLATION)), radius)
        elif truncation > CANCELLATION * EPS * peak + 4 * rounding:
            # A series that is cut too early does not show whether it would cancel.
            better = Plan(step / 2, max(RADIUS_STEP * radius, 2 / step))
        return legendre, float(rounding + truncation), peak, better


def _divided_by_diagonal_mass(
    delta: Characteristic, start: Matrix
) -> tuple[list[Term], Matrix, Callable[[Array], Array] | None]:
    """The terms but E, the start, and the solve with E, which is None if E has been divided out."""
    terms, masses = delta.terms[1:], delta.E.diagonal()
    if delta.has_unit_mass:
        return terms, start, None
    if not _has_diagonal_mass(delta):
        return terms, start, delta.solve_mass
    inverse = sparse.csr_array(sparse.diags(1 / masses))
    return [term._replace(matrix=inverse @ term.matrix) for term in terms], inverse @ start, None


def _has_diagonal_mass(delta: Characteristic) -> bool:
    return delta.has_unit_mass or (delta.E != 0).sum() == np.count_nonzero(delta.E.diagonal())


def _sketch_matrix(division: Division) -> Matrix:
    """A CountSketch of the flattened part, whose sum over the ranks does not depend on them.

    Its weights have random sizes as well as signs, so that no two equal entries cancel.
    """
    entries = (division.states[:, None] * division.width + np.arange(division.width))[
        :, division.columns
    ].ravel()
    draws = np.random.default_rng(1).uniform(-0.5, 0.5, division.rows.size * division.width)
    weights = (draws + 0.75 * np.sign(draws))[entries]
    shape = min(SKETCH_SIZE, draws.size), entries.size
    return sparse.csr_array((weights, (entries % SKETCH_SIZE, np.arange(entries.size))), shape)
