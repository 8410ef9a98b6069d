import numpy as np
import pytest
from scipy import sparse

from pdlyap import DelaySystem, InputError, h2_norm
from pdlyap.model.descriptor import descriptor_of
from pdlyap.model.neutral import NeutralPart
from pdlyap.model.terms import characteristic_of

HALF = np.diag([1.0, 0])


def mixed(parts, seed, units=0):
    random = np.random.default_rng(seed)
    S, T = random.normal(size=(2, 2, 2)) * 10 ** random.uniform(-units, units, (2, 2, 1))
    return {k: S @ np.array(v) @ T.T if np.ndim(v) == 2 else v for k, v in parts.items()}


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"A0": [[0, 1], [1, 0]]}, "index of the system is above 1"),
        ({"A0": [[-1, 1], [0, 0]]}, "irregular"),
        ({"A0": [[-1, 1], [1, 0]], "A1": [[0, 0], [0, 1]], "tau": 1}, "advanced"),
        ({"A0": -np.eye(2), "H": [[0, 0], [0, 0.1]], "tau_H": 1}, "advanced"),
        ({"A0": -np.eye(2), "H": [[0, 0.1], [0, 0]], "tau_H": 1}, "algebraic variable"),
    ],
)
def test_what_is_not_of_index_1_is_refused_by_name(parts, cause, seed):
    parts = {"E": HALF, **parts}
    with pytest.raises(InputError, match=cause):
        DelaySystem(**(parts if seed is None else mixed(parts, seed)))


@pytest.mark.parametrize("units", [0, 8])
@pytest.mark.parametrize("seed", range(4))
def test_the_neutral_part_of_a_descriptor_system_in_any_coordinates(seed, units):
    parts = {"E": HALF, "A0": [[-2, 1], [1, -2]], "A1": [[0.3, -0.4], [0.2, 0.5]], "tau": 2}
    M = characteristic_of(DelaySystem(**mixed(parts, seed, units)))
    assert descriptor_of(M).equations == 1
    assert NeutralPart(M).abscissa == pytest.approx(np.log(0.25) / 2)


def test_a_floating_capacitor_in_a_large_circuit_stays_sparse():
    E = sparse.block_diag([[[1, -1], [-1, 1]], sparse.identity(50_000), [[0]]])
    descriptor = descriptor_of(characteristic_of(DelaySystem(-sparse.identity(50_003), E=E)))
    assert (descriptor.equations, descriptor.projector.nnz) == (2, 5)


def test_gamma_allows_for_every_phase():
    part = NeutralPart(characteristic_of(DelaySystem(0.25, H=[-0.75, 0.5], tau_H=[1, 2])))
    assert (part.gamma, part.abscissa) == pytest.approx((1.25, 0.1616004581))
    # The worst angle is neither 0 nor π: the radius is |0.3 + 0.4 exp(i(θ ± 1))|.
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    system = DelaySystem(-np.eye(2), H=[0.3 * np.eye(2), 0.4 * turn], tau_H=[1, 2])
    assert NeutralPart(characteristic_of(system)).gamma == pytest.approx(0.7, rel=1e-9)


@pytest.mark.parametrize(
    ("H", "gamma"),
    [
        (0.3 * sparse.identity(500), 0.3),
        (sparse.diags(np.append(np.linspace(0, 0.5, 499), -0.8)), 0.8),
        (sparse.eye(500, k=250), 0),
    ],
)
def test_gamma_of_a_large_system(H, gamma):
    part = NeutralPart(characteristic_of(DelaySystem(-sparse.identity(500), H=H, tau_H=1)))
    assert part.gamma == pytest.approx(gamma, rel=1e-9)
    assert NeutralPart(characteristic_of(DelaySystem(-1, 0.5, 1))).abscissa == -np.inf


def beside_others(parts, n=720):
    """The system at the positions 500 and up, among states that decay, one of them held at 0."""
    size = len(parts["A0"])
    others = {"E": np.r_[0, np.ones(n - size - 1)], "A0": -np.ones(n - size)}
    return {
        name: sparse.block_diag([sparse.diags(rest[:500]), parts[name], sparse.diags(rest[500:])])
        for name, rest in others.items()
    }


@pytest.mark.parametrize(
    ("E", "A0", "message"),
    [
        (
            [1, 1, 0],
            [[0, 0, 0], [0, 0, 1], [1, -1, 0]],
            "above 1: the equation 502 cannot be solved for the variable 502 .*differentiate",
        ),
        (  # The pattern is regular, and the values cancel.
            [1, 0, 0],
            [[-1, 1, 0], [1, 1, 1], [0, 2, 2]],
            "above 1: the equations 501 and 502 cannot be solved for the variables 501 and 502",
        ),
        (
            [1, 0, 0],
            [[-1, 0, 0], [0, 1, -1], [0, -1, 1]],
            "irregular.* the variables 501 and 502, .* the equations 501 and 502",
        ),
    ],
)
def test_a_refusal_names_the_equations_and_the_variables(E, A0, message):
    with pytest.raises(InputError, match=message):
        DelaySystem(**beside_others({"E": np.diag(E), "A0": A0}))


def stiff_in_rotated_coordinates(seed, mass=1e-6, H_algebraic=0.0, B_algebraic=0.0):
    """mass·(x₁' + 0.3 x₁'(t − 1)) = −x₁ + u, x₂' = −x₂ + u and 0 = x₂ − x₃, with y = x₃."""
    L, R = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 3, 3)))[0]
    E, A0 = np.diag([mass, 1, 0]), np.array([[-1, 0, 0], [0, -1, 0], [0, 1, -1]])
    H = np.array([[0.3 * mass, 0, 0], [0, 0, 0], [H_algebraic, 0, 0]])
    ports = {"B": L @ [1, 1, B_algebraic], "C": [0, 0, 1] @ R}
    return DelaySystem(L @ A0 @ R, E=L @ E @ R, H=L @ H @ R, tau_H=1, **ports)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_mass_blurs_the_algebraic_equations_but_not_the_norm(seed):
    assert h2_norm(stiff_in_rotated_coordinates(seed)) == pytest.approx(0.5**0.5, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_mass_hides_no_weak_entry_into_an_algebraic_equation(seed):
    with pytest.raises(InputError, match="H enters an algebraic"):
        stiff_in_rotated_coordinates(seed, H_algebraic=1e-10)
    with pytest.raises(InputError, match="hide a feedthrough"):
        h2_norm(stiff_in_rotated_coordinates(seed, B_algebraic=1e-6))
