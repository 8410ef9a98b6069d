"""The bounds on where roots lie hold, and are not far too large."""

import numpy as np
import pytest
from lambert import scalar, second_difference, with_roots
from scipy import linalg, sparse

from pdlyap import DelaySystem
from pdlyap.model.descriptor import regularised
from pdlyap.model.terms import characteristic_of
from pdlyap.spectrum.bounds import Bounds
from pdlyap.spectrum.discs import Discs
from pdlyap.spectrum.modes import Modes

MODELS = {
    "scalar": lambda: scalar(0.5, -9.0),
    "diffusion": lambda: with_roots(second_difference(320), -3.0),
    "mass": lambda: with_roots(
        second_difference(320), -3.0, np.eye(320) + second_difference(320) / 7e4
    ),
    "oscillators": lambda: with_roots(
        linalg.block_diag([[0, 1], [-900, -0.1]], [[0, 1], [-1e6, -400]]), 0.5
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_bounds_hold_and_are_of_use(name):
    delta, roots = MODELS[name]()
    bounds = Bounds(delta)
    assert roots[0].real <= bounds.rightmost
    for level in (0.0, -1.0, -2.0):
        highest = abs(roots[roots.real >= level].imag).max()
        assert highest <= bounds.frequency(level) <= 3 * highest + 100


@pytest.mark.parametrize("growth", [None, -0.2, 3.0])
def test_discs_clear_a_damped_structure_but_not_a_mode_hidden_in_it(growth):
    """Too large for its modes, and with no field of values in a sector."""
    n = 1100
    K, one = -sparse.csr_array(second_difference(n)), sparse.identity(n)
    blocks = [sparse.bmat([[None, one], [-K, -0.05 * K - 3 * one]])]
    blocks += [] if growth is None else [[[growth, 500], [-500, growth]]]
    A0 = sparse.block_diag(blocks)
    bounds = Bounds(characteristic_of(DelaySystem(A0, 0.3 * sparse.identity(A0.shape[0]), 1)))
    assert bounds.radius(0.0) > 2e4
    if growth is None:
        assert bounds.frequency(0.0) < 50
    else:  # the delay moves either mode to the right of the axis, if its phase is the worst
        assert 500 < bounds.frequency(0.0) < 550 and bounds.rightmost > growth


def test_only_bands_without_roots_are_skipped():
    delta, roots = with_roots(np.array([[-0.1, 1000], [-1000, -0.1]]), 0.5)
    occupied = Bounds(delta).occupied(-1.0, 10.0, 200, most=20)
    assert set(np.round(abs(roots[roots.real >= -1].imag) / 10)) <= set(occupied)
    assert set(occupied) <= {99, 100, 101}


def test_discs_clear_a_dense_model_whose_modes_are_of_no_use():
    """A loop with the gain 1/4 round a flow, whose residues are huge and cancel."""
    n = 100
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    A0 = 1000 * (9 * np.eye(n, k=-1) - 2 * np.eye(n) - 7 * np.eye(n, k=1))
    A1 = 4000 * np.outer(np.eye(n)[5], np.eye(n)[70])
    bounds = Bounds(characteristic_of(DelaySystem(Q @ A0 @ Q.T, Q @ A1 @ Q.T, 1)))
    assert bounds.frequency(0.0) < 300


@pytest.mark.parametrize(("gain", "has_chain"), [(0.7, False), (-0.7, False), (0.95, True)])
def test_a_delayed_algebraic_equation_counts_once(gain, has_chain):
    """10⁻⁵ x' = −x and 0 = x − z + gain·z(t − 1), whose chain has the real part log|gain|."""
    system = DelaySystem([[-1, 0], [1, -1]], np.diag([0, gain]), 1, E=np.diag([1e-5, 0]))
    modes = Modes(regularised(characteristic_of(system)))
    assert modes.excludes(-0.1, 0.0) != has_chain


def test_discs_weigh_a_delayed_algebraic_equation_beside_a_neutral_term():
    """The roots have exp(−λ) = 2, (1 + 0.2 exp(−λ)) λ = −1, or λ = −10⁵, so all are stable."""
    E, H, A1 = np.diag([1e-5, 1, 0]), np.diag([0, 0.2, 0]), np.diag([0, 0, 0.5])
    delta = characteristic_of(DelaySystem(-np.eye(3), A1, 1, E=E, H=H, tau_H=1))
    assert Discs(delta).height(0.0, 2e5, 2e5, least=20) <= 20
