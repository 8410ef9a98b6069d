"""Transfer functions, transfer matrices and structures as systems."""

import numpy as np
import pytest
from scipy import linalg, signal, sparse

import pdlyap
from pdlyap import DelaySystem, InputError, delay, feedback
from pdlyap.linalg.pencil import positions_and_velocities

INTEGRATOR = signal.lti([1], [1, 0])


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize(("form", "order"), [("ba", 12), ("zpk", 25)])
@pytest.mark.parametrize("cutoff", [1e-3, 1e4])
def test_the_norm_of_a_butterworth_filter(form, order, cutoff):
    system = DelaySystem.from_model(signal.lti(*signal.butter(order, cutoff, "low", True, form)))
    expected = np.sqrt(cutoff / (2 * order * np.sin(np.pi / (2 * order))))
    assert pdlyap.h2_norm(system) == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize(
    ("zeros", "poles"),
    [([], []), ([1j, -1j], [-1, -2]), ([3], [0, -1 + 1j, -1 - 1j]), ([1, 2, 3], [0, -1, 2j, -2j])],
)
def test_zeros_and_poles(zeros, poles):
    system = DelaySystem.from_model(signal.ZerosPolesGain(zeros, poles, 3))
    expected = 3 * np.prod(0.7j - np.array(zeros)) / np.prod(0.7j - np.array(poles))
    assert system.n == max(len(poles), 1)
    assert system.transfer_function(0.7) == pytest.approx(expected)


def test_one_fraction_keeps_a_pole_that_cancels():
    assert (
        pdlyap.stability(DelaySystem.from_model(signal.lti([1, -1], [1, 0, -1]))).verdict
        == "unstable"
    )


def test_several_outputs_of_scipy_share_an_integrator():
    system = DelaySystem.from_model(signal.lti([[0, 1], [2, 3]], [1, 0]))
    assert system.n == 1
    np.testing.assert_allclose(system.transfer_function(1), [[-1j], [2 - 3j]])


def random_plant(random):
    """Minimal, with stable poles and others: at 0, double at 0, on the axis or to its right."""
    choices = [[0]], [[0, 1], [0, 0]], [[0, 2], [-2, 0]], [[0.5]], [[0.1, 1], [-1, 0.1]]
    unstable = linalg.block_diag(
        *(
            choices[k]
            for k in random.choice(
                [0, 2, 3, 4] if random.random() < 0.5 else [1, 2, 3, 4], 2, replace=False
            )
        )
    )
    A = linalg.block_diag(unstable, np.diag(-(10 ** random.uniform(-1, 1.5, 3))))
    outputs, inputs = random.integers(2, 4, 2)
    B = random.normal(size=(len(A), inputs)) * 10 ** random.uniform(-2, 2, inputs)
    C = random.normal(size=(outputs, len(A))) * 10 ** random.uniform(-2, 2, (outputs, 1))
    return A * 10 ** random.uniform(-1, 1), B, C, len(unstable)


@pytest.mark.parametrize("seed", range(12))
def test_a_transfer_matrix_has_each_unstable_pole_once(seed):
    control = pytest.importorskip("control")
    A, B, C, unstable = random_plant(np.random.default_rng(seed))
    model = control.tf(control.ss(A, B, C, 0))
    system = DelaySystem.from_model(model)
    assert (linalg.eigvals(system.A0).real > -1e-3).sum() == unstable
    np.testing.assert_allclose(system.transfer_function(0.7), model(0.7j), 1e-6)


@pytest.mark.parametrize("small", [1e-12, 1])
def test_poles_that_only_look_like_copies_stay(small):
    for gains, n in [([[1, small], [1, 2 * small]], 2), ([[1, small], [2, 2 * small]], 1)]:
        for table in (np.array(gains), np.transpose(gains)):
            rows = [[gain * DelaySystem(0, B=1, C=1) for gain in row] for row in table]
            system = DelaySystem.from_model(rows)
            assert system.n == n
            np.testing.assert_allclose(system.transfer_function(1), table / 1j)


def test_a_copy_that_rounding_has_split_off_is_told():
    control = pytest.importorskip("control")
    with pytest.warns(pdlyap.PdlyapWarning, match="barely reach"):
        DelaySystem.from_model(control.tf([[[1], [1]], [[1], [1 + 3e-9]]], [[[1, 0]] * 2] * 2))


def test_a_copy_that_the_delays_keep_is_told():
    rows = [[INTEGRATOR * delay(tau) for tau in row] for row in ([1, 2], [3, 5])]
    with pytest.warns(pdlyap.PdlyapWarning, match="different delays"):
        DelaySystem.from_model(rows)


def test_copies_of_a_slow_stable_pole_get_no_warning():
    slow, fast = signal.lti([1], [1e4, 1]), signal.lti([1], [1, 10])
    rows = [[slow * delay(tau) for tau in row] for row in ([1, 2], [3, 5])]
    system = DelaySystem.from_model([*rows, [fast, 0]])
    assert system.transfer_function(1)[1, 1] == pytest.approx(np.exp(-5j) / (1e4j + 1))


def test_a_weak_integrator_is_no_copy():
    control = pytest.importorskip("control")
    filtered = control.tf([1, 1e-3], [1e-4, 1, 0])
    assert DelaySystem.from_model(control.append(filtered, filtered)).n == 4


def test_delayed_integrators_in_a_row_or_a_column_are_one():
    first, second = INTEGRATOR * delay(0.1), delay(0.3) * INTEGRATOR
    values = np.exp([[-0.1j, -0.3j]]) / 1j
    for rows, expected in [([[first, second]], values), ([[first], [second]], values.T)]:
        plant = DelaySystem.from_model(rows)
        np.testing.assert_allclose(plant.transfer_function(1), expected)
        assert pdlyap.stability(feedback(plant, np.ones(expected.shape).T)).verdict == "stable"


def test_a_mode_that_is_hidden_within_an_entry_stays():
    hidden = DelaySystem(np.diag([-1, 1]), B=[1, 0], C=[1, 1])
    system = DelaySystem.from_model([[hidden, INTEGRATOR, INTEGRATOR]])
    assert sorted(linalg.eigvals(system.A0).real) == pytest.approx([-1, 0, 1])


def test_shared_integrators_are_smooth_in_the_gains():
    def matrices(k):
        rows = [[signal.lti([1, k * i + j], [1, 0]) for j in (1, 2)] for i in (1, 2, 3)]
        system = DelaySystem.from_model(rows)
        assert system.n == 2
        return np.hstack([system.B.ravel(), system.C.ravel()])

    np.testing.assert_allclose(matrices(1 - 1e-6), matrices(1 + 1e-6), 0, 1e-4)


def test_a_coordinate_without_mass():
    M, K = np.diag([1, 0]), [[12, -6], [-6, 4]]
    system = DelaySystem.second_order(M, 0.1 * M, K, [1, 0], [1, 0])
    assert system.n == 3
    assert pdlyap.h2_norm(system) == pytest.approx(1 / np.sqrt(0.6), 1e-8)
    # The massless coordinate is 1.5 times the other.
    speed = DelaySystem.second_order(M, None, K, [1, 0], Cv=[0, 1])
    assert speed.transfer_function(1) == pytest.approx(1.5j / 2)
    assert DelaySystem.second_order(M, 0, K, [1, 0]).C is None


def test_a_sparse_structure_is_known_to_the_projection_under_feedback():
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (300, 300))
    M, ends = abs(K) + sparse.identity(300), np.eye(300)[[0, -1]]
    loop = feedback(DelaySystem.second_order(M, K / 9, K, ends.T, Cv=ends), delay(0.1))
    q, v = positions_and_velocities(loop.E, loop.A0, loop.A1)
    assert np.array_equal([q, v], np.arange(600).reshape(2, 300))


def test_a_structure_with_zeroed_rows_is_read_without_that_node():
    M, K = np.array([[0, 0], [1, 2]]), np.array([[1, 0], [-1, 3]])
    system = DelaySystem.second_order(M, M, K, [0, 1], [0, 1])
    assert pdlyap.h2_norm(system) == pytest.approx(1 / np.sqrt(2 * 2 * 3))
    derivative = signal.lti([1, 0], [1])
    for speed in (system * derivative, derivative * system):
        assert speed.transfer_function(1) == pytest.approx(1j / (1 + 2j))


def test_pymors_second_order_model(monkeypatch):
    monkeypatch.setenv("PYMOR_CONFIG_DISABLE", "MPI MPI4PY")
    iosys = pytest.importorskip("pymor.models.iosys")
    M, D, K, B, C, Cv, feedthrough = np.random.default_rng(0).normal(size=(7, 3, 3))
    for more in ([], [Cv, feedthrough]):
        model = iosys.SecondOrderModel.from_matrices(sparse.csc_matrix(M), D, K, B, C, *more)
        expected = model.transfer_function.eval_tf(2j)
        np.testing.assert_allclose(DelaySystem.from_model(model).transfer_function(2), expected)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: DelaySystem.from_model(signal.lti([], [1j], 1)), "conjugate pairs"),
        (lambda: DelaySystem.from_model(signal.lti([1], [1, np.nan])), "NaN"),
        (lambda: DelaySystem.from_model([INTEGRATOR, INTEGRATOR]), "list of rows"),
        (lambda: DelaySystem.from_model([[INTEGRATOR, 0], [1]]), "same length"),
        (lambda: DelaySystem.from_model([[delay([1, 2]), 0]]), "one input and one output"),
        (lambda: DelaySystem.second_order([[1, 0]], 0, 1, 1), "M must be square"),
        (lambda: DelaySystem.second_order(np.eye(2), 0.1, np.eye(2), [1, 0]), "D must be 2×2"),
        (lambda: DelaySystem.second_order(0, 0, 1, 1, Cv=1), "improper"),
    ],
)
def test_what_cannot_be_realised_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
