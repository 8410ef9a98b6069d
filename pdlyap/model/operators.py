"""The operators that connect systems, and the blocks of their operands."""

from typing import Any, Generic, TypeVar

import numpy as np

from pdlyap.errors import InputError
from pdlyap.linalg.matrices import Array, as_matrix, as_number
from pdlyap.model.coefficients import Coefficients
from pdlyap.model.foreign import is_model, read_model
from pdlyap.model.loops.block import Block
from pdlyap.model.loops.connections import negated, product, selected, total
from pdlyap.model.loops.matrix import transfer_matrix
from pdlyap.model.terms import named_terms, require_inputs_and_outputs, terms_of
from pdlyap.parallel.convert import gathered

System = TypeVar("System")


class Operand(Generic[System]):
    """Each operator connects the blocks of its operands, and returns the system of the result."""

    # NumPy then leaves `matrix * system` to the system, and indexing does not make it a sequence.
    __array_ufunc__ = None
    __array_priority__ = 100
    __iter__ = None

    def _system_of(self, block: Block) -> System:
        raise NotImplementedError

    def __mul__(self, other: Any) -> System:
        return self._system_of(product(as_block(self), as_block(other)))

    def __rmul__(self, other: Any) -> System:
        return self._system_of(product(as_block(other), as_block(self)))

    def __truediv__(self, other: Any) -> System:
        if is_model(other) or not (divisor := as_number(other, "a divisor")):
            raise InputError("a divisor must be a number other than 0; for L/(1 + L), use feedback")
        return self * (1 / divisor)

    def __add__(self, other: Any) -> System:
        return self._system_of(total(as_block(self), as_block(other)))

    def __radd__(self, other: Any) -> System:
        return self._system_of(total(as_block(other), as_block(self)))

    def __sub__(self, other: Any) -> System:
        return self._system_of(total(as_block(self), negated(as_block(other))))

    def __rsub__(self, other: Any) -> System:
        return self._system_of(total(as_block(other), negated(as_block(self))))

    def __neg__(self) -> System:
        return self._system_of(negated(as_block(self)))

    def __getitem__(self, key: Any) -> System:
        block = as_block(self)
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError("index a system by its outputs and its inputs, as in G[0, :]")
        outputs, inputs = map(_channels, key, block.shape, ("output", "input"))
        return self._system_of(selected(block, outputs, inputs))


class Unrealised:
    """An operand that holds its block, since no system has its transfer function."""

    def __init__(self, block: Block) -> None:
        self.block = block


def as_block(value: Any, name: str = "an operand") -> Block:
    """The block of a system, a model, a number, a matrix, or a list of rows of these."""
    if isinstance(value, Unrealised):
        return value.block
    if isinstance(value, Coefficients):
        require_inputs_and_outputs(value, "a connection")
        return Block.of_terms(terms_of(value), *(named_terms(value, part) for part in "BCD"))
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if is_model(value):
        found = read_model(value)
        return found if isinstance(found, Block) else as_block(Coefficients(**found))
    if isinstance(value, list | tuple) and any(map(_holds_model, value)):
        if not all(isinstance(row, list | tuple) for row in value):
            raise InputError("a transfer matrix is a list of rows, such as [[g, h]] or [[g], [h]]")
        return transfer_matrix([[as_block(entry, "an entry") for entry in row] for row in value])
    return Block.gain(as_matrix(gathered(value), name))


def _holds_model(value: Any) -> bool:
    return any(map(is_model, value)) if isinstance(value, list | tuple) else is_model(value)


def _channels(index: Any, count: int, noun: str) -> Array:
    try:
        channels = np.atleast_1d(np.arange(count)[index])
    except (IndexError, TypeError, ValueError):
        channels = np.zeros(0)
    if channels.ndim > 1 or not channels.size:
        raise InputError(f"{index!r} selects no {noun}s of the {count}, which count from 0")
    return channels
