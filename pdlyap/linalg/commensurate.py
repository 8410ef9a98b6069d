"""Whether numbers, such as delays, are whole multiples of one step."""

import math

import numpy as np

from pdlyap.linalg.matrices import Array


def denominators(values: Array, most: int, rtol: float) -> list[int]:
    """For each value ≥ 0, the least denominator of its ratio to the largest, or 0 if above `most`.

    A fraction may differ from the ratio by the share `rtol`.
    """
    multiples = np.outer(np.arange(most + 1), values / (values.max(initial=0) or 1.0))
    is_whole = abs(multiples - multiples.round()) <= rtol * multiples
    is_whole[0] = False
    return list(map(int, is_whole.argmax(axis=0)))


def common_parts(values: Array, most: int, rtol: float) -> int | None:
    """The fewest parts of the largest value of which all are multiples, or None if above `most`."""
    parts = math.lcm(*denominators(values, most, rtol))
    return parts if 0 < parts <= most else None
