"""Steer a Krylov solve by its rate: change the preconditioner, restart later, or give up.

With relative residuals r_0 = 1, …, r_k, the rate is the mean of log(r_{j−1} / r_j) over the later
half of the iterations, and log(r_k / tolerance) / rate more are expected.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pdlyap.linalg.matrices import EPS, relative
from pdlyap.methods.equation import Equation
from pdlyap.parallel.krylov import LONGEST_RESTART, MOST_ITERATIONS, Krylov, LinearMap, Step

# Given how far the residual had fallen at the start and after each iteration: whether to stop.
Stop = Callable[[list[float]], bool]

# The fewest iterations that show a rate.
_TRIAL_ITERATIONS = 5
# The second preconditioner is tried if the trial costs at most this share of the iterations left.
_TRIAL_SHARE = 0.25
# Early rates are noisy, so the second must gain this many times the digits of the first.
_REQUIRED_SPEEDUP = 2.0
# A residual that stays within this factor for the length of two trials has stagnated.
_STAGNATION = 1.1
# The share of the spare memory for a Krylov basis. Temporaries take the rest.
_BASIS_SHARE = 0.7
# Steps² × entries of the longest cycle: about a minute of orthogonalisation.
_LONGEST_CYCLE_WORK = 1e11
_FIRST_ITERATIONS = 12  # of a short first restart; a good guess needs fewer
_SOLVER_OPTIONS = ("ksp_type", "ksp_max_it", "ksp_gmres_restart")


def iterations_left(reductions: list[float], wanted: float) -> float:
    """The iterations still needed for the `wanted` reduction, at the recent rate."""
    span, last = len(reductions) // 2, reductions[-1]
    if last <= wanted:
        return 0.0
    rate = math.log(reductions[-1 - span] / last) / span if 0 < last < math.inf else 0.0
    return math.log(last / wanted) / rate if rate > 0 else math.inf


def solve_with_faster_preconditioner(
    names: list[str], attempt: Callable[[str, Stop | None], str | None], rtol: float
) -> str | None:
    """Solve with the first of the named preconditioners, or with the second if that is faster.

    Each `attempt` begins from the same guess, and returns why it failed, or None. Once both have
    been tried, the slower one is removed from `names`.
    """
    if len(names) == 1:
        return attempt(names[0], None)
    first_reductions: list[float] = []

    def is_slow(reductions: list[float]) -> bool:
        done = len(reductions) - 1
        if done < _TRIAL_ITERATIONS:
            return False
        # If the second is no faster, its iterations and those so far are both wasted.
        if 2 * done < _TRIAL_SHARE * iterations_left(reductions, rtol):
            first_reductions.extend(reductions)
        return bool(first_reductions)

    def is_no_faster(reductions: list[float]) -> bool:
        if len(reductions) != len(first_reductions):
            return False
        return not reductions[-1] < first_reductions[-1] ** _REQUIRED_SPEEDUP

    failure = attempt(names[0], is_slow)
    if not (failure and first_reductions):
        return failure
    if not attempt(names[1], is_no_faster):
        del names[0]
        return None
    del names[1]
    return attempt(names[0], None)


@dataclass
class LinearSystem:
    """An operator on vectors of which this rank has `length` entries. Solving is collective.

    Memory holds `spare_vectors` beyond those that the `least_restart` of GMRES takes.
    """

    equation: Equation
    operator: LinearMap
    length: int
    least_restart: int
    spare_vectors: float
    preconditioner: LinearMap | None = None
    side: str = "right"
    is_rough: bool = False

    def solve(
        self,
        b: Any,
        x: Any,
        monitor: Callable[[Step], None],
        stop: Stop | None,
        rtol: float = 0.0,
        atol: float = 0.0,
        from_guess: bool = False,
        first_restart: int | None = None,
    ) -> str | None:
        """As `Krylov.solve`, with ever longer restarts, of which a short one may come first."""
        context = self.equation.context
        has_user_options = any(map(context.options.has, _SOLVER_OPTIONS))
        is_stopped = has_stagnated = False

        def watch(step: Step) -> bool:
            nonlocal is_stopped, has_stagnated
            monitor(step)
            reductions.append(step.reduction)
            has_stagnated = has_stagnated or _stagnates_at_rounding(reductions)
            is_stopped = is_stopped or has_stagnated or bool(stop and stop(reductions))
            done = len(reductions) - 1
            is_restarting = restart <= LONGEST_RESTART and done % LONGEST_RESTART == 0
            if is_stopped or has_user_options or not is_restarting:
                return is_stopped
            # After a restart GMRES does not speed up, so its rate tells whether it can finish.
            wanted = max(rtol, relative(atol * step.reduction, step.residual))
            return done + iterations_left(reductions, wanted) > MOST_ITERATIONS

        for restart, most in self._cycles(has_user_options, first_restart):
            reductions = [1.0]
            with ExitStack() as resources:
                maps = self.operator, self.length, restart, self.preconditioner
                krylov = Krylov(context, resources, *maps, self.side, is_rough=self.is_rough)
                failure = krylov.solve(b, x, watch, most, rtol, atol, from_guess)
            if is_stopped or not failure:
                break
        return None if has_stagnated else failure  # the caller corrects from the true residual

    def _cycles(self, has_user_options: bool, first_restart: int | None) -> list[tuple[int, int]]:
        """The restart length and the most iterations of each attempt."""
        context = self.equation.context
        vectors_per_step = 2 if context.options.text("ksp_type") == "fgmres" else 1
        fits = int(self.least_restart + _BASIS_SHARE * self.spare_vectors / vectors_per_step)
        usual = min(fits, LONGEST_RESTART)
        cycles = [(usual, MOST_ITERATIONS)]
        if first_restart and first_restart < usual and not context.options.has("ksp_max_it"):
            cycles.insert(0, (first_restart, max(first_restart, _FIRST_ITERATIONS)))
        # Without a restart GMRES ends in about n² steps, one for each entry of U(0), or never.
        steps, entries = self.equation.n**2, context.comm.allreduce(self.length)
        longest = min(fits, entries, 2 * steps, math.isqrt(int(_LONGEST_CYCLE_WORK / entries)))
        if longest > usual and longest >= steps and not has_user_options:
            cycles.append((longest, longest))
        return cycles


def _stagnates_at_rounding(reductions: list[float]) -> bool:
    """Whether GMRES has stagnated after gaining half of all digits, which points to rounding."""
    recent = reductions[-2 * _TRIAL_ITERATIONS :]
    return recent[-1] < math.sqrt(EPS) and max(recent) < _STAGNATION * min(recent)
