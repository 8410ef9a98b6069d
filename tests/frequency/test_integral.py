"""The quadrature, against closed forms and the direct solution."""

import known
import numpy as np
import pytest
from scipy import linalg, sparse

from pdlyap import ConvergenceError, DelaySystem, InputError, SingularError, examples
from pdlyap.frequency import bands, panels
from pdlyap.frequency.norm import TransferNorm
from pdlyap.linalg.gauss import gauss_rule
from pdlyap.parallel.context import open_context


def integrate(system, rtol=1e-8, minus=None, options=None):
    with open_context(options=options) as context:
        return TransferNorm(context, system, minus).integrate(rtol)


def check(system, exact, rtol=1e-8, minus=None):
    """The estimate covers the true error, and meets the tolerance."""
    value, error = integrate(system, rtol, minus)
    assert abs(value - exact) <= error + 1e-13 * exact
    assert error <= rtol * value


def scalar_norm(a, b, tau):
    """Of x' = a x + b x(t − τ) + u, for |b| < −a."""
    rate = np.sqrt(a**2 - b**2)
    angle = min(rate * tau, 300)
    return np.sqrt((b * np.sinh(angle) / rate - 1) / (2 * (a + b * np.cosh(angle))))


def resonators(frequencies, dampings, residues):
    """A sum of modes, and its norm from the poles and residues."""
    pairs = zip(frequencies, dampings, strict=True)
    A0 = linalg.block_diag(*[w * np.array([[-z, 1], [-1, -z]]) for w, z in pairs])
    poles = np.outer([1j, -1j], frequencies).ravel() - np.tile(frequencies * dampings, 2)
    halves = np.tile(residues, 2) / 2
    square = -(np.outer(halves, halves) / np.add.outer(poles, poles.conj())).sum().real
    system = DelaySystem(A0, B=np.kron(residues, [1, 0]), C=np.kron(residues > 0, [1, 0]))
    return system, np.sqrt(square)


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [
        (-1, -0.5, 1),
        (-1, 0.99, 1),
        (-1, -0.5, 1e-9),
        (-1, 0.5, 1e4),
        (-1e4, -8e3, 1),
        (-100, 99, 1),
    ],
)
def test_any_number_of_ripples(a, b, tau):
    check(DelaySystem(a, b, tau, B=1, C=1), scalar_norm(a, b, tau))


@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_peak_with_a_small_residue_is_found(seed):
    random = np.random.default_rng(seed)
    frequency, damping = 10 ** random.uniform(-2, 4), 10 ** random.uniform(-12, -6)
    residue = np.sqrt(1e-6 * frequency * damping)  # the peak holds about 1e-6 of the square
    check(*resonators(np.array([1, frequency]), np.array([0.5, damping]), np.array([1, residue])))


def test_such_a_peak_is_missed_without_the_determinant(monkeypatch):
    system, exact = resonators(np.array([1, 0.4]), np.array([0.5, 1e-12]), np.array([1, 1e-9]))
    check(system, exact)
    monkeypatch.setattr(panels, "ROOT_SIGNAL", np.inf)
    assert abs(integrate(system)[0] / exact - 1) > 1e-7


def test_a_root_anywhere_in_a_band_shows_in_the_determinant():
    rule = gauss_rule(bands.NODES)
    roots = np.cos(np.linspace(0, np.pi, 20001)) + 1e-12j
    coefficients = rule.to_legendre @ np.log(abs(rule.nodes[:, None] - roots))
    assert np.linalg.norm(coefficients[-panels.NODES // 3 :], axis=0).min() > 2 * panels.ROOT_SIGNAL


def test_a_lightly_damped_structure():
    check(*resonators(np.arange(1.0, 7) ** 2, np.full(6, 1e-4), 1 / np.arange(1.0, 7)))


def test_a_faint_mode_that_the_delay_almost_destabilises():
    """Its loop has a gain of nearly 1 at a frequency where the rest has long been a series."""
    frequency, feedback, residue = 300 * np.pi, 0.1 * (1 - 1e-7), 1e-7
    mode = [[-0.1, frequency], [-frequency, -0.1]]
    A0, A1 = linalg.block_diag(-1, mode), np.diag([-0.5, feedback, feedback])
    system = DelaySystem(A0, A1, 1, B=[1, residue, 0], C=[[1, 0, 0], [0, 1, 0], [0, 0, 1]])
    # The mode is the scalar system shifted by a whole number of periods of the delay.
    lag = 1 + feedback  # its one slow root is at −(0.1 − feedback)/lag, with a residue of 1/lag
    faint = residue**2 / (2 * (0.1 - feedback) * lag)
    check(system, np.sqrt(scalar_norm(-1, -0.5, 1) ** 2 + faint))


@pytest.mark.parametrize("seed", range(8))
def test_several_delays_inputs_and_outputs_and_a_mass(seed):
    random = np.random.default_rng(seed)
    n, inputs, outputs = random.integers(1, 4, 3)
    step = 10 ** random.uniform(-2, 0)
    A0, delayed = 3 * random.normal(size=(n, n)), random.normal(size=(3, n, n))
    A0 -= (
        np.linalg.eigvalsh(A0 + A0.T)[-1] / 2 + np.linalg.norm(delayed, 2, (1, 2)).sum()
    ) * np.eye(n)
    B, C = random.normal(size=(n, inputs)), random.normal(size=(outputs, n))
    system = DelaySystem(A0, list(delayed), step * random.integers([0, 1, 1], 4), B=B, C=C)
    exact = known.h2_of(system, known.direct_solution(system, C.T @ C, step))
    E = random.normal(size=(n, n)) + 3 * np.eye(n)
    check(DelaySystem(E @ A0, list(E @ delayed), system.tau, B=E @ B, C=C, E=E), exact, 1e-9)


@pytest.mark.parametrize(("time", "size"), [(1e-9, 1e-170), (1e9, 1e170)])
def test_units_do_not_matter(time, size):
    system = DelaySystem(-time, -0.5 * time, 1 / time, B=size, C=1)
    check(system, size * scalar_norm(-1, -0.5, 1) / np.sqrt(time))


def test_a_badly_scaled_chain_of_delays():
    """The middle state is tiny, which must not end the series. G = exp(−2s)/(s/1000 + 1)³."""
    A1 = np.diag([1e-9, 1e15], -1)
    check(DelaySystem(-1e3 * np.eye(3), A1, 1, B=[1e3, 0, 0], C=[0, 0, 1]), np.sqrt(3e3 / 16))


def laplacian(*shape):
    lines = [sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(k, k)) for k in shape]
    return lines[0] if len(lines) == 1 else sparse.kronsum(*lines)


def structure(k):
    one, mass = sparse.identity(k), sparse.diags(np.linspace(1, 2, k))
    A0 = sparse.bmat([[None, 3 * one], [laplacian(k) - one, -one]])
    return A0, sparse.block_diag([2 * one, mass])


SPARSE = {
    "diagonal": lambda: (-sparse.diags(np.arange(1.0, 81)), None),
    "banded": lambda: (laplacian(80) + sparse.eye(80, k=2) / 9 - sparse.identity(80), None),
    "scattered": lambda: (
        sparse.random(200, 200, 0.02, random_state=0) - 4 * sparse.eye(200),
        None,
    ),
    "second order": lambda: structure(50),
}


@pytest.mark.parametrize("kind", SPARSE)
@pytest.mark.parametrize("inputs", [1, 3])
def test_each_sparse_factorisation(kind, inputs):
    A0, E = SPARSE[kind]()
    n = A0.shape[0]
    B, C = np.split(np.random.default_rng(0).normal(size=(n, inputs + 2)), [inputs], axis=1)
    mass = np.eye(n) if E is None else E.toarray()
    A, driven = np.linalg.solve(mass, A0.toarray()), np.linalg.solve(mass, B)
    exact = np.sqrt(np.trace(driven.T @ linalg.solve_continuous_lyapunov(A.T, -C @ C.T) @ driven))
    check(DelaySystem(A0, B=B, C=C.T, E=E), exact)


def test_a_tiny_difference_is_measured_without_cancellation():
    close = DelaySystem(-1, -0.5, 1, B=1 + 2.0**-33, C=1)
    exact = 2.0**-33 * scalar_norm(-1, -0.5, 1)
    check(DelaySystem(-1, -0.5, 1, B=1, C=1), exact, 1e-4, minus=close)


@pytest.mark.parametrize(
    "system",
    [
        known.pure_delay(1, np.pi / 2),
        DelaySystem([[-1e-13, 1], [-1, -1e-13]], B=[1, 0], C=[1, 0]),
        DelaySystem(-np.eye(2), B=[1, 1], C=[1, -1]),
    ],
    ids=["root on the axis", "root almost on it", "output cancels"],
)
def test_what_rounding_spoils_is_refused(system):
    with pytest.raises(ConvergenceError, match="rounding spoils"):
        integrate(system)


def test_the_limit_on_frequencies():
    with pytest.raises(ConvergenceError, match="raise -h2_max_frequencies") as caught:
        integrate(examples.wave(5), options={"h2_max_frequencies": 300})
    assert caught.value.history[-1] > 1e-8
    with pytest.raises(InputError, match="whole number"):
        integrate(examples.wave(5), options={"h2_max_frequencies": -1})


def test_transfer_function_against_closed_forms():
    omega = np.array([[0, 0.3], [-2, 1e3]])
    s = 1j * omega
    scalar = DelaySystem(-2, [-0.5, 0.25], [1, np.pi], B=3, C=5, E=7).transfer_function(omega)
    exact = 15 / (7 * s + 2 + 0.5 * np.exp(-s) - 0.25 * np.exp(-np.pi * s))
    np.testing.assert_allclose(scalar, exact[..., None, None], rtol=1e-13)

    A0, A1 = sparse.csr_array([[0, 1], [-4, -0.1]]), sparse.csr_array([[0, 0], [0.5, 0]])
    spring = DelaySystem(A0, A1, 2, B=[0, 1], C=np.eye(2))
    position = 1 / (s**2 + 0.1 * s + 4 - 0.5 * np.exp(-2 * s))
    exact = np.stack([position, s * position], axis=-1)[..., None]
    np.testing.assert_allclose(spring.transfer_function(omega), exact, rtol=1e-13, atol=1e-16)
    assert spring.transfer_function(1.0).shape == (2, 1)

    with pytest.raises(SingularError, match="root at 0i"):
        DelaySystem(0, B=1, C=1).transfer_function(0)
    with pytest.raises(InputError, match="has no B or C"):
        examples.small().transfer_function(1)


def test_every_state_of_a_large_system_may_be_an_output():
    rates = np.linspace(1, 2, 20_000)
    system = DelaySystem(-sparse.diags(rates), B=np.ones(rates.size), C=sparse.identity(rates.size))
    check(system, np.sqrt(sum(0.5 / rates)), 1e-4)
