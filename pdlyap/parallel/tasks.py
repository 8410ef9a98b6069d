"""Share independent tasks among the ranks."""

import heapq
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from pdlyap.linalg.matrices import Array
from pdlyap.parallel.communicator import guarded
from pdlyap.parallel.context import Result, together
from pdlyap.parallel.signals import interrupt_if_asked

Task = TypeVar("Task")


def spread(comm: Any, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`[work(task) for task in tasks]` on every rank, each having done its share. Collective."""
    with together(comm):
        ours = []
        for task in tasks[comm.rank :: comm.size]:
            interrupt_if_asked()
            ours.append(work(task))
    shares = guarded(comm).allgather(ours)
    return [shares[index % comm.size][index // comm.size] for index in range(len(tasks))]


def even_shares(costs: Sequence[float], ranks: int) -> list[int]:
    """A rank for each task: the costliest goes first, each to the rank that has least so far.

    The busiest rank then has at most 4/3 of what it must (Graham, SIAM J. Appl. Math. 17, 1969).
    """
    loads, owners = [(0.0, rank) for rank in range(ranks)], [0] * len(costs)
    for task in sorted(range(len(costs)), key=lambda task: -costs[task]):
        load, owners[task] = loads[0]
        heapq.heapreplace(loads, (load + costs[task], owners[task]))
    return owners


def even_stretches(costs: Array, ranks: int) -> Array:
    """A rank for each task, such that each rank has consecutive tasks of about the same cost."""
    middles = np.cumsum(costs) - costs / 2
    return np.minimum(ranks * middles // costs.sum(), ranks - 1).astype(int)


def deliver(comm: Any, outgoing: Mapping[int, Result]) -> list[Result]:
    """Send each value to the rank that is its key. Returns what came, by sender. Collective."""
    comm = guarded(comm)
    others = outgoing.keys() - {comm.rank}
    pickles = {rank: pickle.dumps(outgoing[rank], protocol=5) for rank in others}
    lengths = comm.allgather({rank: len(data) for rank, data in pickles.items()})
    longest = max((length for each in lengths for length in each.values()), default=0)
    sent = [np.frombuffer(pickles.get(rank, b""), np.uint8) for rank in range(comm.size)]
    received = [np.empty(each.get(comm.rank, 0), np.uint8) for each in lengths]
    comm.exchange(sent, received, longest)
    arrived = {rank: pickle.loads(data.data) for rank, data in enumerate(received) if data.size}
    if comm.rank in outgoing:
        arrived[comm.rank] = outgoing[comm.rank]
    return [arrived[rank] for rank in sorted(arrived)]


def in_turn(comm: Any, ours: Sequence[Result]) -> Iterator[Result]:
    """Every rank's items on every rank, one at a time so that few exist at once. Collective."""
    for owner, count in enumerate(guarded(comm).allgather(len(ours))):
        for index in range(count):
            yield guarded(comm).bcast(ours[index] if owner == comm.rank else None, owner)


def directed(
    comm: Any, work: Callable[[Task], Any], director: Callable[[Callable[[Task], Any]], Result]
) -> Result:
    """`director(work)` on every rank, where only rank 0 chooses the collective `work`. Collective.

    Ranks that round differently then still take the same path.
    """

    def on_all_ranks(task: Task) -> Any:
        guarded(comm).bcast([task])
        return work(task)

    with together(comm):
        if comm.rank == 0:
            result = director(on_all_ranks)
            guarded(comm).bcast([])
        else:
            while tasks := guarded(comm).bcast(None):
                work(*tasks)
    return guarded(comm).bcast(result if comm.rank == 0 else None)
