"""Products of the functions on a band."""

import numpy as np
import pytest
from numpy.polynomial import legendre

from pdlyap.frequency.bands import Band, Expansion


@pytest.mark.parametrize("rows", [1, 40])
def test_few_and_many_rows_are_weighted_as_by_a_fine_gauss_rule(rows):
    lags, lengths, t = np.array([0.0, 1.0, 2.5]), np.array([4, 2, 3]), 0.7
    X = np.random.default_rng(0).standard_normal((rows, 1, 18)).view(complex)
    x, weights = legendre.leggauss(200)
    omega = 20 + 10 * x
    functions = [
        np.sqrt(2 * k + 1) * legendre.Legendre.basis(k)(x) * np.exp(-1j * omega * lag)
        for lag, length in zip(lags, lengths, strict=True)
        for k in range(length)
    ]
    integrals = functions * (10 * weights * np.exp(1j * omega * t)) @ np.conj(functions).T
    weighted = Expansion(Band(10, 30), lags, lengths, X).weighted(X, t)
    np.testing.assert_allclose(weighted, X @ integrals, rtol=0, atol=1e-11)
