"""The signals that ask a run to save its progress and stop."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)

_received: list[int] = []


def listen() -> None:
    """From now on only record a stop signal, for the checkpoint to act on between two steps."""
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, _: _received.append(number))


def received() -> int:
    """The first stop signal that reached this process, or 0."""
    return _received[0] if _received else 0


@contextmanager
def kept_from_petsc() -> Iterator[None]:
    """Take back the signals that PETSc, as it starts, would report as a crash.

    It does so even for a closed pipe, and for a hang-up under nohup.
    """
    numbers = (*_STOP_SIGNALS, signal.SIGHUP, signal.SIGPIPE, signal.SIGURG)
    handlers = {number: signal.getsignal(number) for number in numbers}
    yield
    for number, handler in handlers.items():
        if handler is not None:
            signal.signal(number, handler)
