"""Report how far an adaptive integral has come.

The error falls only in the last rounds, once every peak is resolved, and one round may take
minutes. So the report also counts the frequencies that are done, out of those planned so far.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic

from pdlyap.frequency.bands import Band
from pdlyap.parallel.context import Context

# A quick integral reports only the ends of its rounds. The clock decides nothing else.
_SECONDS_BETWEEN_REPORTS = 0.5

_log = logging.getLogger("pdlyap")


class Progress:
    """Rank 0 reports without communication, and takes the others to be as far as it is."""

    def __init__(self, context: Context) -> None:
        self._context, self._last_report = context, monotonic()
        self._speaks = context.comm.rank == 0 and not context.silent
        self._stage, self._rounds, self._residual, self._goal = "", 0, 1.0, 0.0
        self._planned, self._done, self._done_before_round = 0, 0.0, 0
        # The frequencies of all ranks that each one of this rank stands for.
        self._weight = 1.0

    def plan(self, stage: str, bands: Sequence[Band]) -> None:
        """Begin a round of these `bands`."""
        self._stage = stage
        self._done = self._done_before_round = self._planned
        self._planned += node_count(bands)

    def add(self, bands: Sequence[Band]) -> None:
        """Count `bands` that the other ranks have done without rank 0."""
        self._done += node_count(bands)

    @contextmanager
    def sharing(self, bands: Sequence[Band], ours: int) -> Iterator[None]:
        """For the time in which the ranks share some `bands`, of whose nodes `ours` are here."""
        start, self._weight = self._done, node_count(bands) / (ours or 1)
        yield
        self._done = start + node_count(bands)

    @contextmanager
    def nodes(self, count: int) -> Iterator[Callable[[], None]]:
        """Yields what to call after each of `count` nodes. Those that are given up count too."""
        start = self._done
        yield self._after_node
        self._done = start + self._weight * count

    def end_round(self, stage: str, rounds: int, residual: float, goal: float) -> None:
        self._rounds, self._residual, self._goal = rounds, residual, goal
        self._context.progress(stage, rounds, residual, goal)

    def _after_node(self) -> None:
        self._done += self._weight
        if not self._speaks or monotonic() < self._last_report + _SECONDS_BETWEEN_REPORTS:
            return
        self._last_report, step = monotonic(), self._rounds + 1
        before = self._done_before_round
        figures = {
            "progress": (self._stage, step, self._residual, self._goal),
            "share": (self._done - before) / (self._planned - before),
        }
        count = f"{round(self._done):,} of {self._planned:,} frequencies"
        text = f"{self._stage}: step {step}, {count}, residual {self._residual:.2e}"
        _log.info(text, extra=figures)


def node_count(bands: Sequence[Band]) -> int:
    return sum(band.count for band in bands)
