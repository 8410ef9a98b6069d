"""Strong convection, whose eigenvectors span forty digits and more."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import lambertw

import pdlyap
from pdlyap.model.symmetry import symmetrising
from pdlyap.model.terms import characteristic_of

N, DRIFT, TAU = 400, 0.25, 10.0


def flow(n=N, drift=DRIFT):
    return sparse.diags([1 + drift, -2.0, 1 - drift], [-1, 0, 1], (n, n))


def slowest_rate(m):
    """For E = tridiag(m, 1, m), where (2 + λ)² = 4 cos²θ (1 + drift − mλ) (1 − drift − mλ)."""
    rate = np.polynomial.Polynomial([0, 1])
    product = (1 + DRIFT - m * rate) * (1 - DRIFT - m * rate)
    return ((2 + rate) ** 2 - 4 * np.cos(np.pi / (N + 1)) ** 2 * product).roots().max()


@pytest.mark.parametrize(("m", "gain"), [(0, -0.06), (0.25, -0.06), (0, 0.07)])
def test_the_rightmost_root_under_strong_convection(m, gain):
    E, rate = sparse.diags([m, 1, m], [-1, 0, 1], (N, N)), slowest_rate(m)
    exact = rate + lambertw(TAU * gain * np.exp(-TAU * rate)) / TAU
    found = pdlyap.stability(pdlyap.DelaySystem(flow(), gain * E, TAU, E=E), count=1)
    assert found.verdict == ("unstable" if gain > 0 else "stable") and found.complete
    assert found.roots[0] == pytest.approx(exact, rel=1e-9)


def test_a_flow_in_two_dimensions_becomes_symmetric_though_T_would_overflow():
    A0 = sparse.kronsum(flow(2000, 0.6), flow(3, -0.8))
    delta = characteristic_of(pdlyap.DelaySystem(A0, -sparse.identity(6000), 1))
    bands = [sparse.diags([a, -2, a], [-1, 0, 1], (n, n)) for a, n in [(0.8, 2000), (0.6, 3)]]
    assert abs(symmetrising(delta).of(delta.A0) - sparse.kronsum(*bands)).max() < 1e-5


def test_a_loop_against_the_flow_is_left_as_it_is():
    A1 = sparse.csr_array(([-0.1], ([0], [N - 1])), (N, N))
    delta = characteristic_of(pdlyap.DelaySystem(flow(), A1, 1))
    assert symmetrising(delta) is None
