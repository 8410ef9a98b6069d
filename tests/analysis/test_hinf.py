import json

import gains
import known
import large
import launch
import numpy as np
import pytest
from scipy import linalg, sparse

import pdlyap
from pdlyap import DelaySystem, hinf_norm
from pdlyap.frequency import interpolant
from pdlyap.projection.model import SmallModel

NEVER = {"pdlyap_projection": "never"}


def test_the_published_norms_on_one_rank_and_on_three():
    source = """
import json, known, pdlyap
from mpi4py import MPI

def results(**keywords):
    norms = [vars(pdlyap.hinf_norm(row[0], True, **keywords)) for row in known.hinf_norms()]
    band = pdlyap.h2_norm(known.stabilised(), frequencies=(0.5, 4), **keywords)
    rod = pdlyap.examples.heated_rod(12)
    reduction = pdlyap.balanced_truncation(rod, 2, frequencies=(0, 4), **keywords)
    return norms, band, reduction.singular_values[:3].tolist()

shared = results()
if MPI.COMM_WORLD.rank == 2:
    print(json.dumps([shared, results(comm=MPI.COMM_SELF)]))
"""
    rows, bands, values = zip(*json.loads(launch.run_script(3, source)), strict=True)
    for row in rows:
        for result, (_, norm, frequency) in zip(row, known.hinf_norms(), strict=True):
            assert result["norm"] == pytest.approx(norm, rel=2e-9)
            assert result["frequency"] == pytest.approx(frequency, abs=1e-6)
            assert result["error_estimate"] <= 1e-8
    assert bands == pytest.approx((1.2553295203,) * 2, rel=1e-9)
    peak = known.hinf_norms()[2][0].transfer_function(1.655465)
    assert abs(peak).item() == pytest.approx(2.578790216, rel=1e-9)
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize("seed", range(len(gains.KINDS)))
def test_no_sampled_gain_exceeds_the_norm_and_some_gain_attains_it(seed):
    assert gains.hinf_error(seed, points=2000) < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_without_delays_a_hamiltonian_matrix_confirms_the_norm(seed):
    """γ is a singular value of G(iω) exactly if iω is an eigenvalue of that matrix."""
    random = np.random.default_rng(seed)
    A, B, C, D = (random.normal(size=shape) for shape in [(6, 6), (6, 2), (3, 6), (3, 2)])
    A -= (linalg.eigvals(A).real.max() + 10.0**-seed) * np.eye(6)

    def is_attained(level):
        R = np.block([[D, level * np.eye(3)], [level * np.eye(2), D.T]])
        H = linalg.block_diag(A, -A.T)
        H -= linalg.block_diag(B, -C.T) @ np.linalg.solve(R, linalg.block_diag(C, B.T))
        return abs(linalg.eigvals(H).real).min() < 1e-4 * 10.0**-seed

    norm = hinf_norm(DelaySystem(A, B=B, C=C, D=D))
    assert is_attained(norm * (1 - 1e-6)) and not is_attained(norm * (1 + 1e-6))


def test_without_delays_it_agrees_with_python_control():
    control = pytest.importorskip("control")
    model = control.ss(control.tf([1, 0.5, 3], [1, 0.4, 2, 0.5]))
    expected = control.norm(model, "inf", tol=1e-9, method="scipy")
    assert hinf_norm(DelaySystem.from_model(model)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("system", "norm", "frequency"),
    [
        (DelaySystem(-2, B=1, C=3), 1.5, 0),
        (DelaySystem(-1, B=1, C=-1, D=1), 1, np.inf),
        (DelaySystem(-1, B=1, C=-2, D=1), 1, 0),
        (DelaySystem(-2, B=1, C=3, tau_B=1e6), 1.5, 0),
        (DelaySystem(-2, B=1e-120, C=3e-120), 1.5e-240, 0),
        (DelaySystem(-1, B=0, C=0), 0, 0),
        (DelaySystem(-1, B=0, C=0, D=[1, -2], tau_D=[0, 1]), 3, np.pi),
        # These delays give only √5, but slightly different ones let all three terms add up.
        (DelaySystem(-1, B=0, C=0, D=[1, 1, -1], tau_D=[0, 1, 2]), 3, np.inf),
        # The inverse of the Laplacian's least nonzero eigenvalue.
        (known.ring(), 1 / (2 - 2 * np.cos(2 * np.pi / 5)), 0),
    ],
)
def test_closed_forms(system, norm, frequency):
    result = hinf_norm(system, full_output=True)
    assert result.norm == pytest.approx(norm, rel=1e-9, abs=0)
    assert result.frequency == pytest.approx(frequency, abs=1e-6)


def oscillator(damping, feedback=0.0, tau=0.0):
    return DelaySystem([[0, 1], [-1, -2 * damping]], [[0, 0], [feedback, 0]], tau, [0, 1], [1, 0])


def test_a_narrow_peak_that_no_node_sees():
    """Off its resonance, the second mode adds a millionth to the first."""
    A0 = linalg.block_diag(-1, [[-1e-6, 7], [-7, -1e-6]])
    system = DelaySystem(A0, B=[1, 4e-6, 0], C=[1, 1, 0])
    result = hinf_norm(system, full_output=True)
    # The resonance is a circle of diameter 2 beside 1/(1 + 7i).
    assert result.norm == pytest.approx(abs(1 + 1 / (1 + 7j)) + 1, rel=1e-6)
    assert result.frequency == pytest.approx(7, abs=1e-5)


def test_a_million_nearly_equal_peaks():
    expected = 1 / (0.1 * np.sqrt(1 - 0.05**2) - 0.05)
    assert hinf_norm(oscillator(0.05, 0.05, 1e7)) == pytest.approx(expected, rel=1e-8)


def test_unrelated_delays_whose_phases_line_up_only_after_hundreds_of_periods():
    """The gain at infinity is 3, and the lag raises it by 0.2% where the three terms first add."""
    echoes = 1 + pdlyap.delay(1) - pdlyap.delay(1 + np.sqrt(2) / 1000)
    system = echoes * DelaySystem(-300, B=1, C=30, D=1)
    result = hinf_norm(system, full_output=True)
    omega = np.add.outer(2 * np.pi * np.arange(300, 400), np.linspace(-0.1, 0.1, 2001)).ravel()
    s = 1j * omega
    sampled = abs((1 + np.exp(-s) - np.exp(-s * (1 + np.sqrt(2) / 1000))) * (s + 330) / (s + 300))
    assert result.norm == pytest.approx(sampled.max(), rel=1e-8)
    assert result.frequency == pytest.approx(omega[sampled.argmax()], abs=1e-3)


def test_rounding_that_exceeds_rtol_is_stated():
    with pytest.warns(pdlyap.PdlyapWarning, match="known to a relative"):
        result = hinf_norm(oscillator(1e-10), full_output=True)
    assert abs(result.norm / 5e9 - 1) <= result.error_estimate < 1e-3
    with pytest.raises(pdlyap.ConvergenceError, match="output cancels"):
        hinf_norm(DelaySystem(np.diag([-1, -1]), B=[0.1, 0.3], C=[3, -1]))


def test_an_interpolant_that_is_wrong_fails_its_check(monkeypatch):
    original = interpolant._to_chebyshev
    monkeypatch.setattr(interpolant, "_to_chebyshev", lambda count: 1.1 * original(count))
    with pytest.raises(pdlyap.ConvergenceError):
        hinf_norm(oscillator(0.3), options={"h2_max_frequencies": 2000})


def test_bad_input():
    with pytest.raises(pdlyap.UnstableError):
        hinf_norm(known.pure_delay(1, 2))
    with pytest.raises(pdlyap.UnstableError):
        hinf_norm(DelaySystem(0, B=1, C=1))
    with pytest.raises(pdlyap.InputError, match="needs B and C"):
        hinf_norm(pdlyap.examples.small())
    with pytest.raises(pdlyap.InputError, match="rtol"):
        hinf_norm(known.pure_delay(), rtol=2)
    for marginal in DelaySystem(0, B=1, C=1), pdlyap.feedback(pdlyap.delay(1)):
        with pytest.raises(pdlyap.UnstableError):
            hinf_norm(marginal, check_stability=False)
    assert hinf_norm(DelaySystem(2, B=1, C=1), check_stability=False) == pytest.approx(0.5)


def rod_with_a_faint_resonance(n=200):
    """The resonance is narrow and barely excited, and yet the highest peak."""
    rod = (n + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    A0 = sparse.block_diag([rod, [[-1e-5, 3], [-3, -1e-5]]], format="csr")
    B, C = np.zeros((2, n + 2))
    B[[n // 4, n]], C[[n // 2, n]] = (n, 3e-3), (1, 3e-3)
    A1 = -5 * sparse.csr_array(([n], ([n // 4], [n // 2])), A0.shape)
    return DelaySystem(A0, A1, 0.05, B, C, D=0.01)


@pytest.mark.parametrize("system", [rod_with_a_faint_resonance(), large.block(6)])
def test_a_large_model_has_the_norm_of_all_its_states(system, caplog):
    with caplog.at_level("INFO", "pdlyap"):
        result = hinf_norm(system, True, options={"pdlyap_projection": "always"})
    assert "projection" in caplog.text and "small model" not in caplog.text
    full = hinf_norm(system, True, check_stability=False, options=NEVER)
    assert result.norm == pytest.approx(full.norm, rel=1e-8)
    assert result.frequency == pytest.approx(full.frequency, rel=1e-6)


def test_a_large_model_overrules_a_wrong_small_one(monkeypatch):
    system = large.block(4)
    expected = hinf_norm(system, options=NEVER)
    monkeypatch.setattr(SmallModel, "uncompressed", lambda _: oscillator(0.1))
    assert hinf_norm(system, options={"pdlyap_projection": "always"}) == pytest.approx(expected)
