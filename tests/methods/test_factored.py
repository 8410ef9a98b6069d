"""The ranks form only half of a symmetric U(0)."""

from types import SimpleNamespace

import numpy as np
import pytest

from pdlyap.methods.factored import _half_of_columns
from pdlyap.parallel.rows import Rows


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 7, 16])
@pytest.mark.parametrize("n", [5, 32])
def test_each_entry_or_its_mirror_image_is_formed_once(ranks, n):
    weights = np.zeros((n, n))
    for rank in range(ranks):
        rows = Rows(SimpleNamespace(rank=rank, size=ranks), n)
        for columns, weight in _half_of_columns(rows):
            weights[rows.mine, columns] += weight
    assert (weights + weights.T == 1).all()
    assert n % ranks or np.mean(weights > 0) <= 1 / 2 + 1 / ranks
