"""A matrix that passes to or from a file a few columns at a time, and is never whole in memory."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from pdlyap.linalg.matrices import Array

# A slab is a group of columns that is sent at once. With this many entries it moves at full speed,
# and adds little to the memory of a large block.
SLAB_ENTRIES = 2**19
DOUBLE = np.dtype("<f8")
# The polynomial of CRC-32 without its x³², and the polynomials 1 and x⁸. Bit 31 − k stands for x^k.
_CRC_POLYNOMIAL, _ONE, _ONE_BYTE = 0xEDB88320, 1 << 31, 1 << 23


@dataclass(frozen=True)
class Slabs:
    """A matrix of doubles, of which `stream` gives the columns `slabs(shape)` in turn."""

    shape: tuple[int, int]
    stream: Callable[[], Iterator[Array]]

    @property
    def nbytes(self) -> int:
        return DOUBLE.itemsize * self.shape[0] * self.shape[1]

    def write_by_columns(self, file: IO[bytes], with_crc: bool = False) -> int:
        """Write the entries to a file that is open by its name, as `write_slabs` does."""
        return write_slabs(file, self.stream(), with_crc)


def write_slabs(file: IO[bytes], stream: Iterable[Array], with_crc: bool) -> int:
    """Write each slab by columns. Returns the CRC-32 of those bytes if asked to, and else 0."""
    crc = 0
    for slab in stream:
        data = np.asarray(slab, DOUBLE).ravel(order="F").view(np.uint8).data
        file.write(data)
        if with_crc:
            crc = zlib.crc32(data, crc)
    return crc


def joined_crc(first: int, second: int, length: int) -> int:
    """The CRC-32 of two strings in a row, from that of each and the `length` of the second.

    It is first·x^(8·length) + second, in polynomials over GF(2) modulo that of the CRC.
    """
    power = _ONE_BYTE
    while length:
        if length % 2:
            first = _product(first, power)
        power, length = _product(power, power), length // 2
    return first ^ second


def _product(a: int, b: int) -> int:
    product = 0
    for k in range(32):
        if a & (_ONE >> k):
            product ^= b
        b = (b >> 1) ^ (_CRC_POLYNOMIAL * (b & 1))
    return product


def slabs(shape: tuple[int, int]) -> list[slice]:
    """The columns of a matrix, a few at a time."""
    width = max(1, SLAB_ENTRIES // shape[0])
    return [slice(start, min(start + width, shape[1])) for start in range(0, shape[1], width)]


def read_by_columns(file: IO[bytes], shape: tuple[int, int]) -> Iterator[Array]:
    """The slabs of the column-major matrix that comes next in the `file`."""
    for columns in slabs(shape):
        width = columns.stop - columns.start
        data = file.read(DOUBLE.itemsize * shape[0] * width)
        yield np.frombuffer(data, DOUBLE).reshape(width, shape[0]).T
