"""What the characteristic roots say about the delay Lyapunov equation.

U is unique if and only if λ + μ ≠ 0 for all roots λ and μ of det Δ, which may be the same one: the
Lyapunov condition. Where a sum is nearly zero, a small residual can hide a large error, as
`methods.hidden_error` explains. The roots do not depend on W, so they are found once a system.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pdlyap.errors import (
    BudgetError,
    ConvergenceError,
    PdlyapError,
    SingularError,
    TooLargeError,
    UnstableError,
)
from pdlyap.linalg.lu import is_singular
from pdlyap.linalg.matrices import EPS, Array
from pdlyap.methods.hidden_error import guard_setting, slow_rate, warn_of_hidden_error
from pdlyap.model.characteristic import Characteristic
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import characteristic_of, longest_delay
from pdlyap.parallel.context import Context, together
from pdlyap.parallel.parts import SideJob
from pdlyap.parallel.runtime import MPI
from pdlyap.projection.choice import small_model
from pdlyap.projection.model import SmallModel
from pdlyap.spectrum.certificates import delay_sizes, half_plane_is_free, has_definite_mass
from pdlyap.spectrum.decay import (
    Decay,
    factoring_seconds,
    measure_decay,
    plan_unless_stiff,
    suits_steps,
)
from pdlyap.spectrum.march import expected_effort
from pdlyap.spectrum.roots import Stability, require_stable, search_roots, some_roots_beyond
from pdlyap.spectrum.simplify import simplified
from pdlyap.spectrum.stepper import steps_divide

# The first count usually includes every slow root. More than the second take longer than a solve.
_ROOTS_SOUGHT = (4, 24)
# Roots are known to about this share of their size, so a smaller sum counts as zero.
_ROOT_ACCURACY = 1e-10
# The most Re λ·τ for a projection: over [0, τ] a mode magnifies what it missed by exp(Re λ·τ).
_MOST_GROWTH_EXPONENT = 2.0
# The same factor for a mode that the delayed terms drive. It grows only as fast as they are large.
_MOST_DELAYED_GROWTH = 1e3

_NOT_UNIQUE = "the equation has no unique solution: "


class Conditioning:
    """Answers each question by the cheapest test that settles it. Every call is collective.

    A `relative_size` is ‖U(0)‖ / ‖W‖, which sets the rate below which a mode counts as slow.
    """

    def __init__(
        self, context: Context, system: DelaySystem, model: SmallModel | None = None
    ) -> None:
        self._context, self.system, self._model = context, system, model
        self._tau = longest_delay(system)
        # The options of the roots, such as -eps_type, are for those that the user asks for.
        self._aside = context.aside("probe_")
        self._searches: dict[int, Stability] = {}
        # What explicit steps have shown of each scaling or transpose, and in how many seconds.
        self._decays: dict[Characteristic, tuple[Decay | PdlyapError, float]] = {}

    @classmethod
    def of(cls, context: Context, system: DelaySystem) -> "Conditioning":
        """That of another system, for a method that solves a smaller equation on its way."""
        return cls(context, system)

    def require_stable(
        self, scaled: DelaySystem | None = None, job: SideJob[Any] | None = None
    ) -> None:
        """Raise UnstableError, or ConvergenceError if the search cannot tell.

        Where explicit steps suit the system they are tried first, on its `scaled` form if given.
        If rank 0 takes them alone, the other ranks meanwhile do the `job`.
        """
        delta = characteristic_of(system := scaled or self.system)
        if not self._decays and suits_steps(self._context, delta):
            seconds = self._context.on_root(lambda: factoring_seconds(delta)) or 0.0
            self._stepped(system, seconds, job)
        outcomes = [(delta, outcome) for delta, (outcome, _) in self._decays.items()]
        if any(isinstance(outcome, Decay) for _, outcome in outcomes):
            return
        for delta, outcome in outcomes:
            # A search is the better judge of a sensitive root, wherever it is affordable.
            if isinstance(outcome, UnstableError) and suits_steps(self._context, delta):
                raise outcome
        if self._instability:
            raise self._instability

    def idle_seconds(self) -> float:
        """The modelled time for which `require_stable` would leave ranks idle, summed over them."""
        context, delta = self._context, characteristic_of(self.system)

        def seconds() -> float:
            plan = plan_unless_stiff(delta)
            return expected_effort(delta, plan, 1).seconds if plan else 0.0

        if self._decays or not self._steps_on_root(delta) or not suits_steps(context, delta):
            return 0.0
        return (context.comm.size - 1) * context.on_root(seconds)

    def decay(self, system: DelaySystem, seconds: float) -> Decay:
        """The gain and the plan for explicit steps of a `system` with these roots.

        Raises UnstableError, or ConvergenceError if the steps show no decay within `seconds`.
        """
        outcome = self._stepped(system, seconds)
        if isinstance(outcome, Decay):
            return outcome
        self.require_stable()
        if isinstance(outcome, UnstableError):
            raise ConvergenceError("rounding makes the response to a random impulse grow")
        raise outcome

    def require_no_zero_root(self) -> None:
        """Raise SingularError if Δ(0) is singular, the commonest way to have no unique U."""
        if self._has_zero_root:
            cause = "A0 + Σ A_k is singular, so 0 is a characteristic root"
            raise SingularError(_NOT_UNIQUE + cause)

    def require_unpaired_roots(self) -> None:
        """After a failed solve, raise SingularError if two of the rightmost roots sum to zero."""
        try:
            if self.may_have_slow_modes(relative_size=None):
                _require_unpaired(self._rightmost(_ROOTS_SOUGHT[-1]).roots)
        except SingularError:
            raise
        except PdlyapError:
            return  # the failure of the solve is the one to report

    def require_slow_growth(self) -> None:
        """Raise ConvergenceError if a mode that is negligible in U(0) could dominate U(τ)."""
        if not self._tau or self._context.on_root(self._energy_grows_slowly):
            return
        root = self._rightmost(1).roots[0]
        if root.real * self._tau > _MOST_GROWTH_EXPONENT:
            raise ConvergenceError(
                f"the system is unstable, with a root at {root:.6g}; U grows too fast over the "
                "delay for the low-rank method to vouch for it, so use a dense method"
            )

    def may_have_slow_modes(self, relative_size: float | None) -> bool:
        """False if a quick test shows that every mode decays faster than the `slow_rate`.

        With None for the size, the test is only whether every mode decays.
        """
        level = 0.0 if relative_size is None else -slow_rate(relative_size, self._tau)
        with self._context.checkpoint.stoppable():
            roots = some_roots_beyond(self._aside, self.system, level)
        if roots is None:
            return True
        # The search finds λ − level, so a root far smaller than the level has lost its digits.
        _require_unpaired(roots[_ROOT_ACCURACY * abs(roots) >= EPS * abs(level)])
        return bool(roots.size)

    def paired_frequencies(self, relative_size: float) -> list[float]:
        """The |Im λ| of the roots that nearly sum to zero, whose modes a projection must keep.

        Also requires slow growth, and warns if the search may have missed such roots.
        """
        if not relative_size or guard_setting(self._context) is False:
            self.require_slow_growth()
            return []
        rate = slow_rate(relative_size, self._tau)
        if not (small := self._stable_small_model(rate)):
            if not self.may_have_slow_modes(relative_size):
                return []
            self.require_slow_growth()
        try:
            roots = (small or self)._roots_that_may_pair(rate)
        except PdlyapError as error:
            warn_of_hidden_error(str(error))
            return []
        is_paired = abs(np.add.outer(roots, [*roots, *roots.conj()])).min(axis=1) < 2 * rate
        return np.unique(abs(roots[is_paired].imag)).tolist()

    def _stable_small_model(self, rate: float) -> "Conditioning | None":
        """That of a stable small model with the roots right of −2·rate, which alone can pair."""
        with self._context.checkpoint.stoppable(), suppress(ConvergenceError):
            self._model = self._model or small_model(self._aside, self.system, has_ports=False)
            if self._model and self._model.has_loop:
                system, error = self._model.for_roots(-2 * rate)
                small = Conditioning(self._context, system)
                found = small._rightmost(_ROOTS_SOUGHT[0])
                if found.complete and found.verdict == "stable" and found.roots[0].real < -error:
                    self._instability = None
                    return small
        return None

    def _roots_that_may_pair(self, rate: float) -> Array:
        for count in _ROOTS_SOUGHT:
            found = self._rightmost(count)
            roots = found.roots
            least_sum = roots[-1].real + max(roots[0].real, -rate)
            if found.complete and (len(roots) < count or least_sum < -2 * rate):
                return roots
        crowded = f"more than {count} roots lie close to the axis, or beyond it"
        warn_of_hidden_error(crowded if found.complete else "the search for such roots ended early")
        return roots

    def _rightmost(self, count: int) -> Stability:
        if count not in self._searches:
            with self._context.checkpoint.stoppable():
                self._searches[count] = search_roots(self._aside, self.system, count, self._model)[
                    0
                ]
        return self._searches[count]

    def _stepped(
        self, system: DelaySystem, seconds: float, job: SideJob[Any] | None = None
    ) -> Decay | PdlyapError:
        delta = characteristic_of(system)
        # The two Gramians of a reduction have transposed systems, which decay alike.
        delta = next((known for known in self._decays if _are_alike(known, delta)), delta)
        outcome, given = self._decays.get(delta, (BudgetError(""), -math.inf))
        if isinstance(outcome, BudgetError) and seconds > 2 * given:
            comm, arguments = self._context.comm, (delta, longest_delay(system), seconds)
            with self._context.checkpoint.stoppable():
                if self._steps_on_root(delta):
                    alone = self._context.aside("probe_", MPI.COMM_SELF)
                    with together(comm), (job or SideJob()).beside_root(comm):
                        ours = None if comm.rank else _decay_or_error(alone, *arguments)
                    outcome = comm.bcast(ours)
                else:
                    outcome = _decay_or_error(self._aside, *arguments)
            self._decays[delta] = outcome, seconds
        return outcome

    def _steps_on_root(self, delta: Characteristic) -> bool:
        """Whether there are other ranks, which could only slow down the steps."""
        context = self._context
        return context.comm.size > 1 and not context.on_root(lambda: steps_divide(delta))

    def _energy_grows_slowly(self) -> bool:
        """Whether a bound on the growth of xᵀEx proves slow growth, as it does for diffusion."""
        delta = simplified(characteristic_of(self.system))
        delayed = delay_sizes(delta, math.log(_MOST_DELAYED_GROWTH) / self._tau)
        level = _MOST_GROWTH_EXPONENT / self._tau
        return has_definite_mass(delta) and half_plane_is_free(delta, level, 1.0, delayed)

    @cached_property
    def _has_zero_root(self) -> bool:
        return self._context.on_root(lambda: is_singular(characteristic_of(self.system).at(0.0)))

    @cached_property
    def _instability(self) -> PdlyapError | None:
        try:
            with self._context.checkpoint.stoppable():
                require_stable(self._context, self.system, self._model)
        except PdlyapError as error:
            return error
        return None


def _decay_or_error(
    context: Context, delta: Characteristic, reach: float, seconds: float
) -> Decay | PdlyapError:
    try:
        return measure_decay(context, delta, reach, seconds)
    except (UnstableError, ConvergenceError, TooLargeError) as error:
        # The frames would keep the steps alive.
        error.__context__ = None
        return error.with_traceback(None)


def _are_alike(first: Characteristic, second: Characteristic) -> bool:
    """Whether they are equal, or one is the transpose of the other."""
    if first is second or [term[1:] for term in first.terms] != [term[1:] for term in second.terms]:
        return first is second
    pairs = [
        [*map(sparse.csr_array, pair)] for pair in zip(first.matrices, second.matrices, strict=True)
    ]
    return all(not (A != B).nnz for A, B in pairs) or all(not (A != B.T).nnz for A, B in pairs)


def _require_unpaired(roots: Array) -> None:
    roots = np.concatenate([roots, roots.conj()])
    excess = abs(np.add.outer(roots, roots)) - _ROOT_ACCURACY * np.add.outer(abs(roots), abs(roots))
    if excess.size and excess.min() <= 0:
        pair = roots[list(np.unravel_index(excess.argmin(), excess.shape))]
        first, second = (f"{root.real:.6g}{root.imag:+.6g}i" for root in pair)
        raise SingularError(
            _NOT_UNIQUE + f"the characteristic roots {first} and {second} sum to zero"
        ) from None
