"""Search ever larger rectangles, until the bounds leave no room for a root further right.

`Bounds.frequency` gives a height ω(r) with |Im λ| ≤ ω(r) for every root with Re λ ≥ r. Let the
*level* r be the real part of the last root of the list so far. The list is complete once

    r ≤ Re s,      |Im s| ≤ ω(r)

has been searched. Each *stage* estimates the roots in one rectangle (`region.py`) and refines them
(`refined.py`). That raises r and so lowers ω(r), which is why a low rectangle comes first. Over a
wide range of Re s, exp(−sτ) spans too many digits for one polynomial, so the plane is searched in
vertical *strips*, from the imaginary axis leftwards. Strip 0 includes the right half-plane.
Roots that lie far to its right are sought from an axis next to them (`far_right.py`).

Z. Wu and W. Michiels, J. Comput. Appl. Math. 236 (2012) 2499-2514, also fit a spectral
discretisation to a region that holds all the roots of a half-plane.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlyap.errors import InputError
from pdlyap.linalg.estimates import gaussian
from pdlyap.model.characteristic import Characteristic
from pdlyap.parallel.context import Context
from pdlyap.spectrum.bounds import FEW_RADIANS, Bounds
from pdlyap.spectrum.costs import Budget
from pdlyap.spectrum.far_right import far_point, undelayed_from
from pdlyap.spectrum.generator import finite_roots
from pdlyap.spectrum.guesses import Estimates, Region
from pdlyap.spectrum.newton import Root
from pdlyap.spectrum.refined import RefinedRoots
from pdlyap.spectrum.region import Estimator

_STRIP_WIDTH = 4.0  # in units of 1/τ
_MOST_STRIPS = 24  # exp(−sτ) is then 1e41
# Up to this height, in radians of the system's own time, a region is not approached in stages.
_ONE_STAGE = 150
_ASPECT = 5  # a region's height over its depth, so that the depth adds little to its radius
_GROWTH = 4  # of the height from one stage to the next, so that the last one dominates the cost
_WORST_GUESS_ERROR = 1e-2  # the most that is credible, relative to the system's rate
# How near to the strong abscissa the list is complete, in units of 1/τ: the first that costs less
# than so many seconds, or else the last.
_CHAIN_MARGINS, _CHAIN_SECONDS = (0.02, 0.1, 0.5), 1.0
# The heights, in radians of the longest delay, up to which unstable chains are followed in turn.
_CHAIN_RADIANS = (320, 1280, 5120)
_MOST_ROOTS = 5000  # in one list, as telling them apart takes time and memory for each pair


@dataclass(frozen=True)
class Findings:
    """Roots by falling real part, and what is known about those that are not among them."""

    roots: list[Root]
    decides_stability: bool  # no root in the closed right half-plane was overlooked
    failure: str | None  # why a root to the right of the last one may be missing
    # Left of this real part, beside a neutral system's chains, only low frequencies were searched.
    complete_from: float = -np.inf


@dataclass(frozen=True)
class _Task:
    """Find those of the `count` rightmost roots that lie in a strip."""

    strip: int
    count: int  # 0 asks only for a verdict on stability
    quick: bool = False  # give up where it would take an eigensolver or a higher region


class _Complete:
    """The outcome that nothing of the task is left."""


class _Incomplete(NamedTuple):
    """The outcome that the task cannot be finished."""

    reason: str


class _NextStage(NamedTuple):
    """The outcome that the task goes on in a higher region."""

    height: float


class Search:
    """The rightmost roots of det Δ, for the Δ of `bounds`. Collective."""

    def __init__(self, context: Context, bounds: Bounds, budget: Budget | None = None) -> None:
        self._context, self._delta, self._bounds = context, bounds.delta, bounds
        self._time_scale = context.on_root(lambda: bounds.time_scale)
        # Each later strip starts from this height, and a strip with chains ends at it.
        self._low_height = FEW_RADIANS / self._delta.tau if self._delta.tau else np.inf
        self._budget = budget = budget or Budget(context)
        self._estimator = Estimator(context, self._delta, bounds, budget)
        self._found = RefinedRoots(
            context, self._delta, budget, rate=1 / self._time_scale, far_left=self._edge(1)
        )
        self._decides_stability, self._complete_from = False, -np.inf
        # Set for a list of a neutral system: its strong abscissa, and 1/(longest neutral delay).
        self._chain_abscissa, self._chain_unit = -np.inf, 0.0

    @cached_property
    def _rightmost(self) -> float:
        return self._context.on_root(lambda: self._bounds.rightmost)

    @cached_property
    def _full_height(self) -> float:
        """A bound on |Im λ| for the roots that decide stability."""
        return self._context.on_root(lambda: self._bounds.frequency(self._bounds.axis))

    def for_verdict(self, quick: bool = False) -> Findings:
        """No more than decides stability: perhaps no root, or an unstable one that is not first.

        A `quick` verdict gives up where it would take a long search.
        """
        if point := self._context.on_root(lambda: far_point(self._bounds, 1)):
            self._found.add([(point, gaussian(self._delta.n))], 1)
            if any(root.is_unstable for root in self._found.roots):
                return Findings(self._found.roots, True, None)
        height = max(self._full_height, 1 / self._time_scale)
        if not self._estimator.affords(self._region(0, height, count=0)):
            height = FEW_RADIANS / self._time_scale  # which may still show an unstable root
        return self._findings(self._search_strip(_Task(0, 0, quick), height))

    def rightmost(self, count: int) -> Findings:
        """At least the `count` rightmost roots, or all if there are fewer."""
        if not self._delta.split.rank:
            count = min(count, self._context.on_root(lambda: finite_roots(self._delta)))
        if count > _MOST_ROOTS:
            raise InputError(f"count must be at most {_MOST_ROOTS}, not {count}")
        return self._from_far_axis(count) or self._from_imaginary_axis(count)

    def _from_far_axis(self, count: int) -> Findings | None:
        """The list, if all of it lies so far right that it holds eigenvalues of (A0, E)."""
        context, delta = self._context, self._delta
        if not (point := context.on_root(lambda: far_point(self._bounds, count))):
            return None
        axis = point.real
        undelayed = Bounds(Characteristic(delta.terms[:2]).shifted(axis))
        moved = Search(context, undelayed, self._budget)._from_imaginary_axis(count)
        values = [root.value + axis for root in moved.roots[:count]]
        level = context.on_root(lambda: undelayed_from(self._bounds))
        if len(values) < (1 if moved.failure else count) or values[-1].real < level:
            return None
        # Residuals, error bounds and multiplicities must be those of Δ itself.
        start = gaussian(delta.n)
        self._found.add([(value, start) for value in dict.fromkeys(values)], count)
        roots = self._found.roots
        if len(roots) < len(values) or not roots[0].is_unstable:
            return None
        for root, value in zip(roots, values, strict=False):
            if root.value.real + 2 * root.error_bound < value.real:
                return None
        return Findings(roots, True, moved.failure)

    def _from_imaginary_axis(self, count: int) -> Findings:
        self._locate_chains()
        outcome = self._search_strips(self._first_height(), count)
        # The roots of a chain lie 2π/τ apart, so a long list needs more than the low frequencies.
        enough = np.pi * (count + 2) * self._chain_unit
        if len(self._found.roots) < count and enough > self._low_height:
            self._low_height = enough
            outcome = self._search_strips(enough, count)
        if self._chain_abscissa > 0:
            self._follow_unstable_chains(count)
        return self._findings(outcome)

    def _findings(self, outcome: _Complete | _Incomplete) -> Findings:
        failure = outcome.reason if isinstance(outcome, _Incomplete) else None
        return Findings(self._found.roots, self._decides_stability, failure, self._complete_from)

    def _first_height(self) -> float:
        """The height of the first stage. The last root of a list usually has Re λ > −`rate`."""
        rate, height = 1 / self._time_scale, self._full_height
        if height < FEW_RADIANS * rate:
            level = max(-rate, self._chain_abscissa + self._chain_unit / 2)
            height = np.clip(self._frequency(level), _ASPECT * rate, FEW_RADIANS * rate)
        if self._chain_unit:
            height = min(height, self._low_height)
        return min(height, _ONE_STAGE * rate)

    def _search_strips(self, first_height: float, count: int) -> _Complete | _Incomplete:
        """Search from the axis leftwards, until the list is full."""
        for strip in range(_MOST_STRIPS):
            height = self._low_height if strip else first_height
            outcome = self._search_strip(_Task(strip, count), height)
            is_full = self._found.level(count) >= self._edge(strip + 1)
            if is_full or isinstance(outcome, _Incomplete):
                return outcome
        return _Incomplete(f"the search ended at the real part {self._edge(_MOST_STRIPS):.3g}")

    def _search_strip(self, task: _Task, height: float) -> _Complete | _Incomplete:
        outcome = self._search_stage(task, height)
        while isinstance(outcome, _NextStage):
            outcome = self._search_stage(task, outcome.height)
        return outcome

    def _search_stage(self, task: _Task, height: float) -> _Complete | _Incomplete | _NextStage:
        """Estimate and refine the roots up to one height, and say what is left to do."""
        region = self._region(task.strip, height, task.count)
        level_before = self._found.level(task.count)
        is_preliminary = self._is_preliminary(task, height)
        estimates = self._estimate(task, region, is_preliminary)
        if is_preliminary and estimates.failure:
            return _NextStage(self._full_height)

        unexplained = self._found.add(estimates.guesses, max(task.count, 1), estimates.error)
        if not task.strip:
            self._update_verdict(estimates, unexplained)
        if not task.count and (self._decides_stability or self._found.level(1) >= 0):
            return _Complete()
        if reason := self._failure(task, region, estimates, unexplained):
            return _Incomplete(reason)
        if estimates.region.height == np.inf:
            return _Complete()  # without delays, one eigenproblem gives every root
        return self._compare_with_bounds(task, height, region, estimates, level_before)

    def _is_preliminary(self, task: _Task, height: float) -> bool:
        """Whether a stage only serves to raise the level, as the full height is affordable."""
        if task.strip or height >= self._full_height:
            return False
        return self._estimator.affords(self._region(0, self._full_height, task.count))

    def _estimate(self, task: _Task, region: Region, is_preliminary: bool) -> Estimates:
        """Guesses for the roots that the list still lacks."""
        seconds = 0 if task.quick else np.inf
        if is_preliminary:
            full_region = self._region(0, self._full_height, task.count)
            seconds = min(seconds, self._estimator.seconds(full_region) / _GROWTH)
        known = sum(root.value.real > region.right for root in self._found.roots)
        passed = [root.value.real for root in self._found.roots[:known]]
        return self._estimator.estimate(region, task.count - known, seconds, passed)

    def _update_verdict(self, estimates: Estimates, unexplained: complex | None) -> None:
        """A stage of the full height decides, unless a guess near the axis led to no root."""
        if estimates.decides_stability and estimates.region.height >= self._full_height:
            near_axis = -_WORST_GUESS_ERROR / self._time_scale
            self._decides_stability = unexplained is None or unexplained.real < near_axis

    def _failure(
        self, task: _Task, region: Region, estimates: Estimates, unexplained: complex | None
    ) -> str | None:
        """Why a stage may have missed a root of the list within its own region, if it may."""
        if unexplained is not None and unexplained.real >= self._found.level(max(task.count, 1)):
            return f"Newton's method found no root near {unexplained:.4g}"
        if estimates.failure:
            return estimates.failure
        # The eigensolver stops short of the left edge once it has guesses for the whole list.
        stopped_short = estimates.region.left > region.left
        if stopped_short and not self._covers(estimates, self._level(task), task.count):
            return "some estimates were too rough to lead to distinct roots"
        return None

    def _compare_with_bounds(
        self, task: _Task, height: float, region: Region, estimates: Estimates, level_before: float
    ) -> _Complete | _Incomplete | _NextStage:
        """After a stage that went well, whether the bounds leave room for a root above it."""
        level = self._level(task)
        if level < self._chain_abscissa + _CHAIN_MARGINS[-1] * self._chain_unit:
            if height < self._low_height:
                return _NextStage(self._low_height)
            level = self._complete_from = self._level_beside_chains(level)
            if level >= region.right:
                return _Complete()

        # A region that does not reach the level is deepened, which goes with a greater height.
        needed = self._frequency(level) if self._covers(estimates, level, task.count) else np.inf
        if needed <= estimates.region.height:
            self._decides_stability |= level < 0 and estimates.decides_stability
            return _Complete()

        height *= _GROWTH
        if needed < np.inf:
            height = min(needed, max(height, _ONE_STAGE / self._time_scale))
        # After a stage that adds no root, go on only if the final height is affordable.
        is_settled = self._decides_stability and level == level_before and needed < np.inf
        goal = self._region(task.strip, needed if is_settled else height, task.count)
        if task.quick or not self._estimator.affords(goal):
            return _too_high(estimates.region.height, needed)
        return _NextStage(height)

    def _level(self, task: _Task) -> float:
        """The real part down to which the task's strip must be searched."""
        return max(self._found.level(task.count), self._edge(task.strip + 1))

    def _covers(self, estimates: Estimates, level: float, count: int) -> bool:
        """Whether the estimates reach left to `level`, within the errors of the listed roots."""
        error = max((root.error_bound for root in self._found.roots[:count]), default=0.0)
        return level + error >= estimates.region.left

    def _locate_chains(self) -> None:
        abscissa, delays = self._context.on_root(
            lambda: (self._bounds.neutral.abscissa, self._bounds.neutral.delays)
        )
        if abscissa > -np.inf:
            self._chain_abscissa, self._chain_unit = abscissa, 1 / delays.max()

    def _level_beside_chains(self, level: float) -> float:
        """A level a little right of the chains. At the chains the frequency has no bound."""
        for margin in _CHAIN_MARGINS:
            left = self._chain_abscissa + margin * self._chain_unit
            if self._chain_abscissa < 0:
                left = min(left, self._chain_abscissa / 2)  # a verdict needs the axis
            left = max(left, level)
            if margin == _CHAIN_MARGINS[-1] or left == self._complete_from:
                break
            region = replace(self._region(0, self._frequency(left), count=1), left=left)
            # Telling the chains from a close edge is slow, and pays only if it completes the list.
            gap = left - self._chain_abscissa if left > level else np.inf
            if self._estimator.seconds(region, gap) < _CHAIN_SECONDS:
                break
        return left

    def _follow_unstable_chains(self, count: int) -> None:
        """Look for the unstable roots of the chains, which may begin far above those found."""
        for radians in _CHAIN_RADIANS:
            if self._found.level(1) > 0:
                return
            region = replace(self._region(0, radians / self._delta.tau, count), left=0.0)
            if self._estimator.seconds(region) > _CHAIN_SECONDS:
                return
            self._found.add(self._estimator.estimate(region, count, _CHAIN_SECONDS).guesses, count)

    def _region(self, strip: int, height: float, count: int) -> Region:
        """The part of a strip that a stage searches. Its depth grows with its height."""
        edge = self._edge(strip)
        depth = min(height / _ASPECT, edge - self._edge(strip + 1))
        if not count:
            depth /= 20  # just deep enough to show a marginal root
        left = edge - depth
        if height > self._low_height:
            left = max(left, self._complete_from)
        right = edge if strip else self._rightmost
        return Region(left, edge, right, 1.02 * height)

    def _edge(self, strip: int) -> float:
        """The real part at which a strip begins, and the one before it ends."""
        if not strip:
            return 0.0
        return -strip * _STRIP_WIDTH / self._delta.tau if self._delta.tau else -np.inf

    def _frequency(self, level: float) -> float:
        return self._context.on_root(lambda: self._bounds.frequency(level))


def _too_high(searched: float, needed: float) -> _Incomplete:
    reason = f"frequencies above {searched:.3g} take too long to search"
    if needed < np.inf:
        reason += f", and roots may lie as high as {needed:.3g}"
    return _Incomplete(reason)
