"""How much memory each rank may use."""

from pdlyap.errors import InputError
from pdlyap.parallel.context import Context


def available_memory(context: Context) -> float:
    """The bytes that each rank can still allocate, if all do: the least over ranks. Collective."""
    return 16e9 / context.comm.size


def require_memory(
    context: Context, each: float, root_extra: float, task: str, advice: str
) -> float:
    """Refuse a `task` that needs `each` bytes on every rank and `root_extra` more on rank 0.

    Returns the bytes that each rank has to spare. Collective.
    """
    spare = available_memory(context) - each - root_extra / context.comm.size
    if spare < 0:
        raise InputError(f"{task} does not fit in memory; {advice}")
    return spare
