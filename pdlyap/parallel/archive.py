"""Files with matrices that no rank could hold whole. They move a slab at a time.

Rank 0 reads and writes the file. Where a matrix is one stretch of bytes, the other ranks of its
host each write a part of that. Those of other hosts do not, even to a shared disk, as not every
network file system keeps writes from several hosts to one page.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import IO, Any, NamedTuple

import numpy as np

from pdlyap.files.slabs import DOUBLE, Slabs, joined_crc, slabs, write_slabs
from pdlyap.linalg.matrices import Array
from pdlyap.parallel.communicator import guarded
from pdlyap.parallel.context import together
from pdlyap.parallel.rows import Blocks, Rows
from pdlyap.parallel.runtime import MPI
from pdlyap.parallel.tasks import deliver


class Strips:
    """A matrix of `height` rows, whose groups of columns each lie on one rank. Collective.

    Strip k has `widths[k]` columns and lies on rank `owners[k]`. This rank's are `ours`, in order.
    """

    def __init__(
        self,
        comm: Any,
        height: int,
        widths: Sequence[int],
        owners: Sequence[int],
        ours: Sequence[Array],
    ) -> None:
        self._comm, self.shape = guarded(comm), (height, sum(widths))
        self._owners = np.repeat(owners, widths)
        starts = np.cumsum([0, *widths])[:-1][np.equal(owners, comm.rank)]
        self._ours = list(zip(starts.tolist(), ours, strict=True))

    def gathered_slabs(self) -> Iterator[tuple[slice, Array | None]]:
        for columns in slabs(self.shape):
            order, counts = self._by_rank(columns)
            packed = np.empty((len(order) * (self._comm.rank == 0), self.shape[0]))
            self._comm.Gatherv(self.part(columns), [packed, counts])
            yield columns, packed[np.argsort(order)].T if self._comm.rank == 0 else None

    def part(self, columns: slice) -> Array:
        """This rank's entries in these `columns`, by columns. Not collective."""
        pieces = [piece.ravel(order="F") for piece in self._pieces(columns)]
        return np.concatenate([np.empty(0), *pieces])

    def joined(self, columns: slice, parts: Sequence[Array]) -> Array:
        """These `columns`, from the `part` of every rank. Not collective."""
        order, _ = self._by_rank(columns)
        return np.concatenate(parts).reshape(len(order), -1)[np.argsort(order)].T

    def scatter(self, columns: slice, slab: Array | None) -> None:
        """Overwrite these `columns` with the `slab` that rank 0 has."""
        order, counts = self._by_rank(columns)
        packed = np.empty(0) if slab is None else np.ascontiguousarray(slab.T[order], float)
        received = np.empty(counts[self._comm.rank])
        self._comm.Scatterv([packed, counts], received)
        for piece in self._pieces(columns):
            piece[...] = received[: piece.size].reshape(piece.shape, order="F")
            received = received[piece.size :]

    def _by_rank(self, columns: slice) -> tuple[Array, list[int]]:
        """The order that sorts the `columns` by owner, and the entries that each rank owns."""
        owners = self._owners[columns]
        counts = self.shape[0] * np.bincount(owners, minlength=self._comm.size)
        return np.argsort(owners, kind="stable"), counts.tolist()

    def _pieces(self, columns: slice) -> list[Array]:
        """Views of this rank's part of the `columns`."""
        return [
            strip[:, max(columns.start - start, 0) : columns.stop - start]
            for start, strip in self._ours
            if start < columns.stop and columns.start < start + strip.shape[1]
        ]


def write_distributed(
    comm: Any, write: Callable[[dict[str, Any]], None], contents: Mapping[str, Any]
) -> None:
    """Have rank 0 `write` its `contents`, with Slabs for the Blocks and Strips. Collective.

    `write` must stream or write each of those once, in their order.
    """
    comm, spread = guarded(comm), _spread(contents)
    with together(comm):
        if comm.rank == 0:
            streams = {name: _SpreadSlabs.of(comm, X) for name, X in spread.items()}
            write({**contents, **streams})
        else:
            for matrix in spread.values():
                place = comm.bcast(None)
                if place is None or _write_together(comm, matrix, place) is None:
                    for _ in matrix.gathered_slabs():
                        pass


def gathered(comm: Any, contents: Mapping[str, Any]) -> dict[str, Any]:
    """The `contents`, with the Blocks and Strips whole on rank 0. Collective."""
    whole = dict(contents)
    with together(comm):
        for name, matrix in _spread(contents).items():
            whole[name] = np.empty(matrix.shape, order="F") if comm.rank == 0 else None
            for columns, slab in matrix.gathered_slabs():
                if comm.rank == 0:
                    whole[name][:, columns] = slab
    return whole


@dataclass(frozen=True)
class Stored:
    """A matrix that is still in rank 0's file. `Rows.local` and `read_strips` read it."""

    source: Slabs

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def __len__(self) -> int:
        return self.shape[0]

    def block_for(self, rows: Rows) -> Array:
        if len(self) != rows.size:
            raise ValueError(f"a matrix has {len(self)} rows, not {rows.size}")
        with together(rows.comm):
            block = np.empty((rows.count, self.shape[1]), order="F")
            for columns, slab in self.root_slabs(rows.comm):
                rows.scatter(slab, block[:, columns])
        return block

    def root_slabs(self, comm: Any) -> Iterator[tuple[slice, Array | None]]:
        """Each group of columns, with its entries on rank 0."""
        every = slabs(self.shape)
        entries = self.source.stream() if comm.rank == 0 else [None] * len(every)
        return zip(every, entries, strict=True)


def read_strips(
    comm: Any, matrix: Stored | Array, widths: Sequence[int], owners: Sequence[int]
) -> list[Array]:
    """Row-major copies of this rank's `Strips` of a matrix that is stored or whole. Collective."""
    mine = np.flatnonzero(np.equal(owners, comm.rank))
    with together(comm):
        if not isinstance(matrix, Stored):
            every = np.hsplit(matrix, np.cumsum(widths)[:-1])
            return [np.array(every[k], order="C") for k in mine]
        ours = [np.empty((len(matrix), widths[k])) for k in mine]
        strips = Strips(comm, len(matrix), widths, owners, ours)
        for columns, slab in matrix.root_slabs(comm):
            strips.scatter(columns, slab)
    return ours


def with_stored(contents: Mapping[str, Any]) -> dict[str, Any]:
    """The `contents` of a file, with each of its Slabs as a Stored."""
    return {name: Stored(X) if isinstance(X, Slabs) else X for name, X in contents.items()}


def _spread(contents: Mapping[str, Any]) -> dict[str, Blocks | Strips]:
    return {name: X for name, X in contents.items() if isinstance(X, Blocks | Strips)}


class _Place(NamedTuple):
    """The byte `start` in a file, as rank 0 sees that, and whether it needs a CRC."""

    path: str
    identity: tuple[str, int, int] | None
    start: int
    with_crc: bool


@dataclass(frozen=True)
class _SpreadSlabs(Slabs):
    """Rank 0's Slabs of a spread matrix. It tells the other ranks its `_Place`, or None."""

    comm: Any
    matrix: Blocks | Strips

    @classmethod
    def of(cls, comm: Any, matrix: Blocks | Strips) -> "_SpreadSlabs":
        def stream() -> Iterator[Any]:
            comm.bcast(None)
            return _on_root(matrix)

        return cls(matrix.shape, stream, comm, matrix)

    def write_by_columns(self, file: IO[bytes], with_crc: bool = False) -> int:
        file.flush()
        path = os.path.abspath(file.name)
        place = self.comm.bcast(_Place(path, _identity(path), file.tell(), with_crc))
        outcomes = _write_together(self.comm, self.matrix, place)
        if outcomes is None:
            return write_slabs(file, _on_root(self.matrix), with_crc)
        crc = 0
        for outcome in outcomes:
            if isinstance(outcome, OSError):
                raise outcome
            crc = joined_crc(crc, *outcome)
        file.seek(place.start + self.nbytes)
        return crc


def _write_together(
    comm: Any, matrix: Blocks | Strips, place: _Place
) -> list[tuple[int, int] | OSError] | None:
    """Let each rank that has the file write a stretch of slabs. Collective.

    Returns the CRC and length of each stretch, or its error. None means that nothing was written,
    as rank 0 would be alone.
    """
    every = slabs(matrix.shape)
    has_file = place.identity is not None and _identity(place.path) == place.identity
    writers = np.flatnonzero(comm.allgather(has_file))[: len(every)].tolist()
    if len(writers) < 2:
        return None
    shares = dict(zip(writers, np.array_split(np.array(every), len(writers)), strict=True))

    def received() -> Iterator[Array]:
        for turn in zip_longest(*shares.values()):
            due = {rank: columns for rank, columns in zip(writers, turn, strict=True) if columns}
            parts = deliver(comm, {rank: matrix.part(columns) for rank, columns in due.items()})
            if parts:
                yield matrix.joined(due[comm.rank], parts)

    stream = received()
    outcome: tuple[int, int] | OSError = (0, 0)
    if comm.rank in shares:
        start = place.start + DOUBLE.itemsize * matrix.shape[0] * shares[comm.rank][0].start
        try:
            with open(place.path, "r+b") as file:
                file.seek(start)
                outcome = write_slabs(file, stream, place.with_crc), file.tell() - start
        except OSError as error:
            outcome = error  # for rank 0 to raise, which knows the name that the user gave
    for _ in stream:
        pass
    return comm.allgather(outcome)


def _identity(path: str) -> tuple[str, int, int] | None:
    """The host, device and inode of a file that this rank may write."""
    if not os.access(path, os.R_OK | os.W_OK):
        return None
    status = os.stat(path)
    return MPI.Get_processor_name(), status.st_dev, status.st_ino


def _on_root(matrix: Blocks | Strips) -> Iterator[Any]:
    return (slab for _, slab in matrix.gathered_slabs())
