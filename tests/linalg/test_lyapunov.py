import numpy as np
import pytest
from known import relative_error
from scipy import linalg, sparse

from pdlyap import examples
from pdlyap.linalg import products
from pdlyap.linalg.lyapunov import TriangularLyapunov
from pdlyap.linalg.schur import schur_form

RANDOM = np.random.default_rng(0)
SKEW = np.triu(RANDOM.standard_normal((100, 100)), 1)
BLOCK = SKEW - SKEW.T - np.diag(np.linspace(1, 1.1, 100))
STRING = 3 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)


def second_order(damping, stiffness=STRING, s=1.0):
    return np.block([[0 * stiffness, s * np.eye(20)], [-stiffness / s, -damping]])


# With its states reversed, a wave is no longer in second-order form.
MATRICES = {
    "scalar": -np.eye(1),
    "symmetric": examples.heated_rod(30).A0.toarray(),
    "oscillatory, with repeated eigenvalues": examples.wave(11).A0.toarray()[::-1, ::-1],
    "random": RANDOM.standard_normal((330, 330)) - 25 * np.eye(330),
    "defective": np.eye(90, k=1) - 2 * np.eye(90),
    "with equal eigenvalues in distant blocks": examples.wave(17).A0.toarray()[::-1, ::-1],
    "two copies": np.kron(np.eye(2), BLOCK),
    "two copies, one of which drives the other": np.kron(np.eye(2), BLOCK)
    + 1e-6 * np.eye(200, k=100),
    "wave": examples.wave(7).A0.toarray(),
    "Rayleigh damping, in other units": second_order(0.1 * np.eye(20) + 0.01 * STRING, s=-300),
    "some modes overdamped": second_order(3.3 * np.eye(20)),
    "critical damping": second_order(2 * linalg.sqrtm(STRING)),
    "one damper": second_order(0.1 * np.eye(20) + np.diag(np.arange(20) == 3)),
    "circulatory forces": second_order(np.eye(20), STRING + 0.1 * np.eye(20, k=1)),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("shift", [0, 0.3])
def test_matches_scipy(name, shift):
    A = MATRICES[name]
    R = np.random.default_rng(1).standard_normal(A.shape)
    R += R.T
    form = schur_form(A)
    Y = form.V.T @ R @ form.V
    TriangularLyapunov(form, shift).solve_in_place(Y)
    expected = linalg.solve_continuous_lyapunov(A.T - shift * np.eye(len(A)), R)
    assert relative_error(form.V_inverse.T @ Y @ form.V_inverse, expected) < 1e-10


@pytest.mark.parametrize(
    ("name", "is_diagonal"),
    [
        ("symmetric", True),
        ("oscillatory, with repeated eigenvalues", True),
        ("with equal eigenvalues in distant blocks", True),
        ("two copies", True),
        ("two copies, one of which drives the other", False),
        ("defective", False),
    ],
)
def test_the_form_is_diagonal_if_the_eigenvectors_are_well_conditioned(name, is_diagonal):
    form = schur_form(MATRICES[name])
    assert form.is_diagonal == is_diagonal
    assert relative_error(form.V @ form.T @ form.V_inverse, MATRICES[name]) < 1e-12


@pytest.mark.parametrize(
    "name", ["wave", "Rayleigh damping, in other units", "some modes overdamped"]
)
def test_modal_damping_needs_no_unsymmetric_schur_form(name, monkeypatch):
    monkeypatch.delattr(linalg, "schur")
    form = schur_form(MATRICES[name], rough=True)
    assert form.is_diagonal
    assert relative_error(form.V @ form.T @ form.V_inverse, MATRICES[name]) < 1e-13


@pytest.mark.parametrize("density", [0.02, 1])
@pytest.mark.parametrize("has_kernel", [True, False])
def test_products_add_in_place(density, has_kernel, monkeypatch):
    if not has_kernel:
        monkeypatch.setattr(products, "csr_matvecs", None)
    A = sparse.random(60, 50, density, random_state=0)
    X = np.random.default_rng(0).random((7, 60))
    out = np.ones((7, 50), order="F")
    products.RightFactor(A).add(X, out, 2.0)
    assert np.allclose(out, 1 + 2 * X @ A.toarray())
