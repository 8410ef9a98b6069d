"""The adaptive loop behind every integral over ω > 0.

The axis is cut into bands, and a *panel* is what a *rule* has made of one band. While the errors
of all panels sum to more than the rule allows, the panels with the largest errors are split. This
is globally adaptive quadrature, as in QUADPACK (Piessens, de Doncker-Kapenga, Überhuber and
Kahaner, Springer, 1983), except that each round splits many bands, for the ranks to share.

A rule integrates either whole bands or, for even shares, single nodes (`shares.py`). It may also
split new bands before they are sampled (`survey.py`).

The result does not depend on the number of ranks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pdlyap.errors import BudgetError, ConvergenceError, RoundingError
from pdlyap.frequency.bands import GROWTH, NODES, RESOLVED_PHASE, Band
from pdlyap.frequency.progress import Progress, node_count
from pdlyap.frequency.response import Response
from pdlyap.frequency.shares import NodeIntegrator, integrate_by_bands, integrate_by_nodes
from pdlyap.linalg.matrices import EPS, as_count
from pdlyap.parallel.context import Context, logged
from pdlyap.parallel.parts import SideJob

# Some minutes for a small system, and enough for a thousand lightly damped modes.
_MOST_FREQUENCIES = 500_000
# An integral that is known this well, and has rounding beyond its goal, gets no more frequencies.
_ROUGHLY_KNOWN, _FEW_FREQUENCIES = 0.1, 5000
# The tail starts this far beyond the fastest undelayed mode, where its nodes give 11 digits.
_TAIL_MARGIN = 3.0
# Each round aims at this share of the error allowed, since the new bands add their own.
_AIM = 0.7


class AnyPanel(Protocol):
    """What the loop reads of a rule's result for one band, which must be hashable."""

    @property
    def band(self) -> Band: ...

    @property
    def evaluations(self) -> int:
        """The frequencies at which the band was sampled."""

    @property
    def pieces(self) -> int:
        """Into how many bands to split it; 1 where splitting cannot lessen the error."""


P = TypeVar("P", bound=AnyPanel)
# Makes the panel of a band on one rank, and calls its second argument after each node.
BandIntegrator = Callable[[Band, Callable[[], None]], P]


class Errors(NamedTuple):
    """The error and the size of each panel, the size of the whole, and the error allowed in it.

    An error is infinite where a band could not be integrated.
    """

    errors: list[float]
    sizes: list[float]
    total: float
    allowed: float

    @property
    def bound(self) -> float:
        """The relative error, or 1 if it is larger."""
        error = sum(self.errors)
        return float(error / self.total if error < self.total else error > 0)

    @property
    def goal(self) -> float:
        """The relative error that is allowed."""
        return self.allowed / self.total if self.total else 0.0

    @property
    def estimate(self) -> float:
        """The `bound` if it is below 1, and otherwise the share of the whole that is unresolved.

        One unresolved band puts the bound at 1. Here it counts with no more than its own size, and
        a band without a value is taken to be as large as the one before it.
        """
        if self.bound < 1 or not self.total:
            return self.bound
        unresolved, last_size = 0.0, self.total
        for error, size in zip(self.errors, self.sizes, strict=True):
            last_size = size or last_size
            unresolved += min(error, last_size)
        return float(min(unresolved / self.total, 1.0))


class Rule(ABC, Generic[P]):
    """How to integrate one band, and what error all bands may have."""

    # The names of the integral in the progress, and in PETSc's log.
    stage: str
    event: str
    # The longest t of any factor exp(±iωt) in the integrand.
    longest_delay: float

    @abstractmethod
    def first_bands(self) -> Sequence[Band]:
        """The bands to start from, by rising frequency. Only rank 0 is asked."""

    @abstractmethod
    def integrator(
        self, context: Context, panels: Sequence[P], count: int
    ) -> BandIntegrator[P] | NodeIntegrator[P]:
        """How to integrate `count` more bands, given the `panels` so far. Collective."""

    @abstractmethod
    def errors(self, panels: Sequence[P]) -> Errors:
        """The errors of all the `panels`, in their order."""

    def surveyed(self, context: Context, bands: Sequence[Band], most: float) -> Sequence[Band]:
        """The `bands`, with those that are bound to fail split at once. Collective.

        The result has at most `most` frequencies, unless the `bands` have more.
        """
        return bands

    def discard(self, panel: P) -> None:
        """Free what is kept for a panel that is being split."""


class Precondition(NamedTuple):
    """A collective check that must pass before any panel is used.

    `require` may leave ranks idle for the time of so many `frequencies`, and is given a job for
    them. So a check that fails wastes little.
    """

    require: Callable[[SideJob[Any]], None]
    frequencies: float


class Refinement(Generic[P]):
    """The panels of one integral, by rising frequency. Every call is collective.

    `history` holds the `Errors.estimate` of each round.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        limit = context.options.number("h2_max_frequencies", _MOST_FREQUENCIES)
        self._most_frequencies = as_count(limit, "-h2_max_frequencies")
        self._progress = Progress(context)
        self.panels: list[P] = []
        self.history: list[float] = []
        self.evaluations = 0

    def refine(
        self,
        rule: Rule[P],
        most: float = np.inf,
        after_round: Callable[[], None] = lambda: None,
        precondition: Precondition | None = None,
    ) -> None:
        """Split bands until their errors are within what the `rule` allows.

        A later call goes on from the same panels, and its rule may be stricter. Raises
        RoundingError if rounding forbids the accuracy, and BudgetError if it takes more than `most`
        frequencies.
        """
        if not self.panels:
            self._start(rule, most, precondition)
        elif precondition:
            precondition.require(SideJob())
        while True:
            errors = rule.errors(self.panels)
            self.history.append(errors.estimate)
            self._progress.end_round(rule.stage, len(self.history), errors.estimate, errors.goal)
            after_round()
            if sum(errors.errors) <= errors.allowed:
                return
            chosen = self._panels_to_split(errors, most)
            bands = self._next_bands(rule, chosen, errors, most)
            self._progress.plan(rule.stage, bands)
            self._integrate(rule, bands, replaced=chosen)

    def _start(self, rule: Rule[P], most: float, precondition: Precondition | None) -> None:
        """The narrow bands need no series, and tell how accurate those of the others must be."""
        bands = self._surveyed(rule, self._context.on_root(rule.first_bands), most)
        widest = _widest_without_series(rule.longest_delay)
        narrow = [band for band in bands if not band.is_tail and band.width <= widest]
        self._progress.plan(rule.stage, bands)
        self._integrate(rule, narrow, precondition=precondition)
        self._integrate(rule, sorted({*bands} - {*narrow}))

    def _next_bands(
        self, rule: Rule[P], chosen: list[P], errors: Errors, most: float
    ) -> list[Band]:
        """The parts of the `chosen` panels, surveyed where a panel was far from resolved."""
        error_of = dict(zip(self.panels, errors.errors, strict=True))
        rough = {panel for panel in chosen if panel.pieces > 2 or error_of[panel] == np.inf}
        halves = _split([panel for panel in chosen if panel not in rough])
        parts = self._surveyed(rule, sorted(_split([*rough])), most, node_count(halves))
        return sorted([*halves, *parts])

    def _surveyed(
        self, rule: Rule[P], bands: Sequence[Band], most: float, planned: int = 0
    ) -> Sequence[Band]:
        left = min(most, self._most_frequencies) - self.evaluations - planned
        with logged(rule.event), np.errstate(all="ignore"):
            return rule.surveyed(self._context, bands, left) if bands else bands

    def _integrate(
        self,
        rule: Rule[P],
        bands: Sequence[Band],
        replaced: Sequence[P] = (),
        precondition: Precondition | None = None,
    ) -> None:
        integrator = rule.integrator(self._context, self.panels, len(bands))
        for panel in replaced:
            rule.discard(panel)

        def integrated(bands: Sequence[Band], comm: Any) -> list[P]:
            # An overflow leaves the panel an infinite error.
            with logged(rule.event), np.errstate(all="ignore"):
                if isinstance(integrator, NodeIntegrator):
                    return integrate_by_nodes(comm, integrator, bands, self._progress)
                return integrate_by_bands(comm, integrator, bands, self._progress)

        new: list[P] = []
        if precondition:
            job = SideJob[list[P]]()
            job.work = partial(integrated, bands[: round(precondition.frequencies / NODES)])
            precondition.require(job)
            new = job.result or []
            self._progress.add(bands[: len(new)])
        new += integrated(bands[len(new) :], self._context.comm)
        self.evaluations += sum(panel.evaluations for panel in new)
        self.panels = sorted({*self.panels, *new} - {*replaced}, key=lambda panel: panel.band)

    def _panels_to_split(self, errors: Errors, most: float) -> list[P]:
        """The panels of the next round. Raises if there are none, or they cost too much."""
        every = dict(zip(self.panels, errors.errors, strict=True))
        final = {panel: error for panel, error in every.items() if panel.pieces == 1}
        splittable = {panel: error for panel, error in every.items() if panel.pieces > 1}
        rounding = sum(final.values())
        # Where rounding alone is too much, go on until it is plainly the cause, or gets costly.
        chosen = _largest(splittable, _AIM * max(errors.allowed - rounding, rounding / 10))
        needed = self.evaluations + NODES * len(_split(chosen))
        is_out_of_reach = rounding > 2 * errors.allowed and errors.bound < _ROUGHLY_KNOWN
        if is_out_of_reach and needed > _FEW_FREQUENCIES:
            raise self._rounding_error(errors, _worst_frequency(final))
        if not chosen:
            raise self._rounding_error(errors, _worst_frequency(every))
        if needed > min(most, self._most_frequencies):
            raise self._budget_error(errors, _worst_frequency(every), needed)
        return chosen

    def _rounding_error(self, errors: Errors, omega: float) -> RoundingError:
        return RoundingError(
            f"{_outcome(errors)}: rounding spoils the response near ω = {omega:.6g}, as a root is "
            "too close to the axis, the system too stiff or the output cancels; raise rtol",
            history=self.history,
        )

    def _budget_error(self, errors: Errors, omega: float, needed: int) -> ConvergenceError:
        message = (
            f"{_outcome(errors)}, in {self.evaluations} frequencies: the response has too many "
            f"peaks or ripples, as near ω = {omega:.6g}"
        )
        if needed <= self._most_frequencies:
            return BudgetError(message, history=self.history)
        return ConvergenceError(f"{message}; raise -h2_max_frequencies or rtol", None, self.history)


def geometric_bands(responses: Sequence[Response], longest_delay: float) -> list[Band]:
    """Bands that grow from the slowest time scale of the `responses` to beyond the fastest."""
    fastest = _TAIL_MARGIN * max(response.fastest_rate() for response in responses)
    slowest = min(response.slowest_rate() for response in responses)
    first = max(slowest, EPS * fastest) or 1.0
    edges = [0.0, min(first, _widest_without_series(longest_delay) / 2)]
    while edges[-1] < fastest:
        edges.append(GROWTH * edges[-1])
    return [Band(*ends) for ends in pairwise([*edges, np.inf])]


def _widest_without_series(delay: float) -> float:
    return RESOLVED_PHASE / delay if delay else np.inf


def _split(panels: Sequence[AnyPanel]) -> list[Band]:
    return [band for panel in panels for band in panel.band.split(panel.pieces)]


def _largest(errors: dict[P, float], spare: float) -> list[P]:
    """The fewest panels without which the `errors` sum to at most `spare`."""
    rising = sorted(errors, key=errors.__getitem__)
    totals = np.cumsum([errors[panel] for panel in rising])
    return [panel for panel, total in zip(rising, totals, strict=True) if total > spare]


def _worst_frequency(errors: dict[P, float]) -> float:
    band = max(errors, key=errors.__getitem__).band
    return band.low + band.width / 2


def _outcome(errors: Errors) -> str:
    return (
        f"the quadrature stopped at a relative error of {errors.bound:.1e}, not {errors.goal:.1e}"
    )
