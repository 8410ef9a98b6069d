"""The abscissa α of a family of systems, and its descent by BFGS with a weak Wolfe line search.

α is the largest real part of a root λ. With the null vectors of Δ(λ), a simple root moves by

    dλ = −wᵀ dΔ(λ) v / wᵀ Δ'(λ) v.

Where two roots tie, α has a kink, and its minima lie at such points. But it is smooth almost
everywhere, and BFGS follows the kinks if its line search does not ask for a small slope.

A. S. Lewis and M. L. Overton, Mathematical Programming 141 (2013) 135-163.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pdlyap.analysis.family import Family, Linearisation
from pdlyap.analysis.gradient import build_on_all_ranks
from pdlyap.errors import ConvergenceError, InputError
from pdlyap.linalg.estimates import gaussian, spectral_radius
from pdlyap.linalg.matrices import Array
from pdlyap.model.neutral import NeutralPart
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import beyond_retarded, characteristic_of
from pdlyap.parallel.context import Context
from pdlyap.parallel.tasks import directed
from pdlyap.spectrum.roots import search_roots
from pdlyap.spectrum.winding import MOST_STATES

# A step must gain the first share of what its slope promises, and flatten the slope to the second.
_ARMIJO, _WOLFE = 1e-4, 0.5
# Until a step is bracketed, its length changes by this factor. The trials then span 1e±9.
_STRIDE, _LINE_SEARCH_TRIALS = 3, 20
_MOST_STEPS = 500
# The descent ends once so many steps for each parameter have gained less than this share of α.
_PATIENCE, _LEAST_GAIN = 3, 1e-3
# In units of the parameters' scales: the move off the start, and the step of a difference.
_OFFSET, _DIFFERENCE = 1e-3, 1e-6
_POWER_STEPS, _MOST_TIES = 6, 8

# It gives a value, and a function that gives the gradient. The value is inf outside its domain.
Objective = Callable[[Array], tuple[float, Callable[[], Array]]]


class Point(NamedTuple):
    """Parameters with their abscissa, and the `root` that sets it, or None if a chain does."""

    parameters: Array
    abscissa: float
    root: complex | None
    is_stable: bool
    caveats: list[str]

    def rank(self) -> tuple[bool, bool, float]:
        """The better point has the lower rank. Of two stable ones, a caveat decides first."""
        return not self.is_stable, self.is_stable and bool(self.caveats), self.abscissa


def judged(context: Context, parameters: Array, system: DelaySystem) -> Point:
    """Raises ConvergenceError if there is no verdict. Collective."""
    # A tiny system's list is confirmed along a line behind it, which is slow among roots that tie.
    is_tiny = system.n <= MOST_STATES and not beyond_retarded(system)
    count = min(2 * parameters.size, _MOST_TIES) if is_tiny else 1
    result, caveats = search_roots(context.aside(""), system, count)
    chains = -np.inf if result.chain_abscissa is None else result.chain_abscissa
    root = next((complex(root) for root in result.roots if root.real > chains), None)
    abscissa = chains if root is None else root.real
    return context.comm.bcast(
        Point(parameters, abscissa, root, result.verdict == "stable", caveats)
    )


def descended(context: Context, family: Family, start: Point, rate: float, goal: float) -> Point:
    """The best point of a descent, which ends at a stable one with α below the `goal`. Collective.

    The `rate` is about the size of the roots that matter.
    """

    def trial(parameters: Array) -> Point | None:
        system = build_on_all_ranks(context, family, parameters)
        with suppress(ConvergenceError):
            return None if isinstance(system, str) else judged(context, parameters, system)
        return None

    return directed(context.comm, trial, _Descent(family, start, rate, goal).run)


class _Reached(Exception):
    """The goal is met, perhaps within a line search."""


class _Descent:
    """It minimises α / rate, over x with the parameters start + scales·x. It runs on one rank.

    Beyond the bounds, the objective is that on them plus the distance to them.
    """

    def __init__(self, family: Family, start: Point, rate: float, goal: float) -> None:
        self._family, self._rate, self._goal = family, rate, goal
        self._start = self._best = start

    def run(self, trial: Callable[[Array], Point | None]) -> Point:
        # An InputError means that build has no derivative at some point.
        with suppress(_Reached, InputError):
            self._consider(self._start)
            linear = self._linearised(self._start)
            point = self._start.abscissa + self._rate + 1j * (self._start.root or 0j).imag
            self._scales = np.sign(linear.steps) * _scales(linear, point)
            # A start such as 0 often lies on a kink, and a random point beside it does not.
            offset = _OFFSET * np.random.default_rng(0).uniform(0.5, 1, linear.steps.size)
            _bfgs(partial(self._objective, trial), offset)
        return self._best

    def _objective(
        self, trial: Callable[[Array], Point | None], x: Array
    ) -> tuple[float, Callable[[], Array]]:
        free = self._start.parameters + self._scales * x
        parameters = np.clip(free, self._family.low, self._family.high)
        if not (point := trial(parameters)):
            return np.inf, partial(np.zeros_like, x)
        self._consider(point)
        beyond = np.divide(free - parameters, self._scales, out=0 * x, where=free != parameters)

        def gradient() -> Array:
            return np.where(beyond, np.sign(beyond), self._slopes(point) / self._rate)

        return point.abscissa / self._rate + abs(beyond).sum(), gradient

    def _consider(self, point: Point) -> None:
        self._best = min(self._best, point, key=Point.rank)
        if point.is_stable and point.abscissa <= self._goal:
            raise _Reached

    def _slopes(self, point: Point) -> Array:
        """The gradient of α with respect to x."""
        if point.root is not None:
            return self._scales * _root_slopes(self._linearised(point), point.root).real
        slopes = np.zeros(self._scales.size)
        for index in np.flatnonzero(self._scales):
            for step in _DIFFERENCE, -_DIFFERENCE:
                moved = point.parameters.copy()
                moved[index] += step * self._scales[index]
                if isinstance(system := self._family.attempt(moved), DelaySystem):
                    chains = NeutralPart(characteristic_of(system)).abscissa
                    slopes[index] = (chains - point.abscissa) / step
                    break
        return slopes

    def _linearised(self, point: Point) -> Linearisation:
        return self._family.linearised(point.parameters, self._family(point.parameters), None)


def _bfgs(objective: Objective, x: Array) -> None:
    """Descend until the steps gain little. The objective keeps the best point."""
    value, gradient_of = objective(x)
    gradient, values, patience = gradient_of(), [value], _PATIENCE * (x.size + 1)
    # The first step has a length of at most 1.
    inverse = np.eye(x.size) / max(float(np.linalg.norm(gradient)), 1.0)
    for _ in range(_MOST_STEPS):
        direction = -inverse @ gradient
        if not (found := _line_search(objective, x, values[-1], gradient @ direction, direction)):
            return
        step, value, later = found
        change = later - gradient
        left = np.eye(x.size) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
        x, gradient, values = x + step, later, [*values[-patience:], value]
        if len(values) > patience and values[0] - value <= _LEAST_GAIN * abs(value):
            return


def _line_search(
    objective: Objective, x: Array, value: float, slope: float, direction: Array
) -> tuple[Array, float, Array] | None:
    """A step with the value and the gradient after it, by bracketing and bisection, or None."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(_LINE_SEARCH_TRIALS if slope < 0 else 0):
        lower, gradient_of = objective(x + length * direction)
        if not lower < value + _ARMIJO * length * slope:
            high = length
        elif (gradient := gradient_of()) @ direction >= _WOLFE * slope:
            return length * direction, lower, gradient
        else:
            low = length
        length = min((low + high) / 2, _STRIDE * length) if low else length / _STRIDE
    return None


def _change(linear: Linearisation, index: int, s: complex, x: Array) -> Array:
    """−dΔ(s) x for one parameter."""
    ours = (each for each in linear.derivatives if each[:2] == (index, "Δ"))
    return sum((s**power * np.exp(-s * tau) * (M @ x) for _, _, M, tau, power in ours), 0 * x)


def _root_slopes(linear: Linearisation, root: complex) -> Array:
    """dλ for each parameter."""
    delta = characteristic_of(linear.system)
    lu, v = delta.factor_near(root), gaussian(delta.n) + 0j
    w = lu.solve(v, transposed=True)
    v = lu.solve(w.conj() / abs(w).max())
    w = lu.solve(v.conj() / abs(v).max(), transposed=True)
    changes = [w @ _change(linear, index, root, v) for index in range(linear.steps.size)]
    return np.array(changes) / (w @ delta.derivative(root, v))


def _scales(linear: Linearisation, s: complex) -> Array:
    """The change of each parameter that gives Δ(s)⁻¹ dΔ(s) the spectral radius 1.

    That would about move a root to s. It depends on no units, and is finite at a multiple root too.
    """
    delta = characteristic_of(linear.system)
    lu, start = delta.factor_near(s), gaussian(delta.n) + 0j

    def loop(index: int, x: Array) -> Array:
        return lu.solve(_change(linear, index, s, x))

    loops = [partial(loop, index) for index in range(linear.steps.size)]
    radii = np.array([spectral_radius([each], start, _POWER_STEPS) for each in loops])
    return np.divide(1, radii, out=np.maximum(abs(linear.parameters), 1.0), where=radii > 0)
