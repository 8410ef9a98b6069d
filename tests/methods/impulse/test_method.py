"""U and the H2 norm from the impulse response, against the direct solver and known figures."""

import logging
from dataclasses import replace
from pathlib import Path

import known
import launch
import numpy as np
import pytest
from known import relative_error
from scipy import linalg, sparse

import pdlyap
from pdlyap import ConvergenceError, DelaySystem, InputError, UnstableError, examples
from pdlyap.linalg import lu
from pdlyap.linalg.matrices import to_dense
from pdlyap.model.characteristic import Characteristic
from pdlyap.parallel.context import Context
from pdlyap.spectrum.stepper import Stepper

G = np.random.default_rng(1).standard_normal((5, 3, 3))
DAMPED = G[0] - 3 * np.eye(3)
# name: the system, and the step of its delays.
SYSTEMS = {
    "pure delay": (known.pure_delay(), 1),
    "unstable A0": (known.stabilised(), 1),
    "wave": (examples.wave(2), 1),
    "stiff": (examples.small(10), 1),
    "neutral": (known.han(), 1),
    "three delays": (DelaySystem(DAMPED, G[1:3] / 2, [0.6, 0.9], H=G[3] / 5, tau_H=0.3), 0.3),
    "a zero term": (DelaySystem(DAMPED, [G[1], 0 * G[1]], [0.5, 0.75]), 0.25),
    "nearly marginal": (known.pure_delay(np.pi / 2 - 1e-4), 1),
    "a slow mode that W hardly sees": (
        DelaySystem(-np.eye(2), np.diag([-0.5, 1 - 1e-5]), 1, C=[1, 1e-4]),
        1,
    ),
}


def solve(system, W=None, **keywords):
    return pdlyap.solve(system, W, method="impulse", **keywords)


def weight(system):
    return np.eye(system.n) if system.C is None else to_dense(system.C.T @ system.C)


def largest_error(U, exact):
    times = U.tau * np.array([0, 0.21, 0.5, 0.83, 1, -0.4])
    return max(linalg.norm(U(t) - exact(t)) for t in times) / linalg.norm(exact(0))


@pytest.mark.parametrize("name", SYSTEMS)
def test_U_agrees_with_the_direct_solver(name):
    system, step = SYSTEMS[name]
    U = solve(system)
    assert U.residual <= 1e-8
    assert largest_error(U, known.direct_solution(system, weight(system), step)) <= 1e-8


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-11])
def test_the_residual_bounds_the_error(rtol):
    system = examples.wave(2)
    U = solve(system, rtol=rtol)
    error = largest_error(U, known.direct_solution(system, weight(system)))
    # The direct solver has a rounding error of its own.
    assert error - 1e-13 <= U.residual <= rtol


@pytest.mark.parametrize("size", [1e-40, 1e40])
def test_the_residual_does_not_depend_on_the_size_of_W(size):
    system = known.stabilised()
    plain, other = (solve(system, each * np.eye(2), rtol=1e-4) for each in (1, size))
    assert other.residual == pytest.approx(plain.residual, rel=0.9)
    assert relative_error(other(0) / size, plain(0)) <= 1e-4


def test_slow_modes_are_summed_and_not_stepped_through(monkeypatch):
    """The response takes 300,000 delays to fall by 1e-6."""
    steps, step = [], Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda stepper: steps.append(1) or step(stepper))
    a = np.pi / 2 - 1e-4
    exact = np.cos(a) / (2 * a * 2 * np.sin(5e-5) ** 2)
    assert solve(known.pure_delay(a))(0).item() == pytest.approx(exact, rel=1e-8)
    assert len(steps) < 100


@pytest.mark.parametrize("E", [np.diag([2.0, -1, 0.1]), 3 * np.eye(3) + G[4]])
def test_a_mass_matrix_and_an_indefinite_weight(E):
    W, plain = G[2] + G[2].T, DelaySystem(DAMPED, G[1], 0.7, H=G[3] / 5, tau_H=0.7)
    U = solve(DelaySystem(E @ DAMPED, E @ G[1], 0.7, E=E, H=E @ G[3] / 5, tau_H=0.7), W)
    exact = known.direct_solution(plain, W)
    assert largest_error(U, exact) <= 1e-8
    for t in (0.3, -0.3, -0.7):
        assert relative_error(U.apply(t, G[0, :, :2]), exact(t) @ G[0, :, :2]) <= 1e-8


def test_a_descriptor_system():
    U = solve(known.descriptor())
    assert U([0, 1]) == pytest.approx(
        np.multiply.outer([0.91542361944, 0.4261464396], [[1, 0], [0, 0]]), abs=1e-9
    )


def test_no_delay_and_no_weight():
    exact = linalg.solve_continuous_lyapunov(DAMPED.T, -np.eye(3))
    assert relative_error(solve(DelaySystem(DAMPED))(0), exact) <= 1e-8
    assert not solve(known.stabilised(), np.zeros((2, 2)))(0.5).any()


@pytest.mark.parametrize(
    "name", ["pure delay", "stabilised", "wave 5", "rod 12", "han", "descriptor"]
)
def test_known_h2_norms(name):
    build, exact = (known.H2_NORMS | known.WIDER_H2_NORMS)[name]
    result = pdlyap.h2_norm(build(), method="impulse", full_output=True)
    assert result.error_estimate <= 1e-8
    assert result.norm == pytest.approx(exact, rel=2e-9)


def test_an_output_that_has_not_arrived_is_waited_for():
    """Each of 12 stages drives the next a delay later, so the norm is that of 1/(s + 1)¹²."""
    ends = np.eye(12)
    system = DelaySystem(-ends, np.eye(12, k=-1), 2, B=ends[0], C=ends[-1])
    exact = np.prod(1 - 0.5 / np.arange(1, 12)) / 2
    assert pdlyap.h2_norm(system, method="impulse") ** 2 == pytest.approx(exact, rel=1e-8)


def test_a_norm_that_rounding_spoils_is_refused():
    system = DelaySystem(np.diag([-1, -1 - 1e-10]), -np.eye(2) / 2, 1, B=[1, 1], C=[1, -1])
    with pytest.raises(ConvergenceError, match="rounding"):
        pdlyap.h2_norm(system, method="impulse")


def test_the_algebraic_condition_catches_a_wrong_response(monkeypatch):
    """The steps are those of another system, so that their own estimate is small."""
    start = Stepper.__init__

    def other(stepper, context, delta, *rest):
        E, A0, A1 = delta.matrices
        start(stepper, context, delta.with_matrices([E, A0, (1 + 1e-6) * A1]), *rest)

    monkeypatch.setattr(Stepper, "__init__", other)
    with pytest.raises(ConvergenceError, match=r"residual of .*e-0[67]"):
        solve(examples.wave(4))


@pytest.mark.parametrize(
    "system",
    [
        known.pure_delay(1, 2),
        known.pure_delay(np.pi / 2),
        known.pure_delay(np.pi / 2 + 1e-7),
        DelaySystem(np.diag([-1, 1e-5]), np.diag([-0.5, 0]), 1, C=[1, 0]),
        DelaySystem(-1, 0.2, 1, H=-1.5, tau_H=1),
        DelaySystem(0.25, -1 / 3, 1, H=[-0.75, 0.5], tau_H=[1, 2]),
    ],
)
def test_a_system_that_is_not_stable_is_refused(system):
    with pytest.raises(UnstableError):
        solve(system)


def test_it_gives_up_on_a_response_that_would_take_too_long(monkeypatch):
    monkeypatch.setattr("pdlyap.spectrum.march._PATIENCE", 0.1)
    with pytest.raises(ConvergenceError, match="decays too slowly"):
        solve(examples.wave(3))


def test_a_wave_in_wild_units():
    wave, t = examples.wave(8), 10 ** np.random.default_rng(0).uniform(-4, 4, 128)
    A0, A1 = (sparse.diags(1 / t) @ A @ sparse.diags(t) for A in (wave.A0, wave.A1))
    U, plain = solve(DelaySystem(A0, A1, 1, C=wave.C * t)), solve(wave)
    assert relative_error(U(0), t[:, None] * plain(0) * t) <= 1e-8


def test_what_it_does_not_apply_to():
    with pytest.raises(InputError, match="not multiples of one time"):
        solve(known.two_delays())
    with pytest.raises(InputError, match="several delays in C"):
        solve(known.delayed_ends())
    with pytest.raises(ConvergenceError, match="so stiff"):
        solve(DelaySystem(-1e5, 1, 1))


@pytest.fixture
def no_factors(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("a matrix was factored")

    monkeypatch.setattr(Characteristic, "pencil", property(refuse))
    monkeypatch.setattr(Characteristic, "at", refuse)
    monkeypatch.setattr(lu.LU, "solve", refuse)


def test_auto_factors_nothing_for_a_wave(no_factors):
    system = examples.wave(11)
    result, U = pdlyap.h2_norm(system, full_output=True), pdlyap.solve(system)
    assert result.method == U.method == "impulse"
    for norm in (result.norm, known.h2_of(system, U)):
        assert norm == pytest.approx(known.WAVE_H2[11, 1.0], rel=2e-9)


def test_the_steps_name_the_root_of_an_unstable_wave(no_factors):
    system = examples.wave(11, f0=8)
    with pytest.raises(UnstableError) as caught:
        pdlyap.h2_norm(system)
    root = caught.value.root
    delta = root * np.eye(system.n) - system.A0.toarray() - np.exp(-root) * system.A1.toarray()
    assert root.real > 0
    assert linalg.svdvals(delta)[-1] <= 1e-6


def test_auto_takes_no_step_on_a_stiff_or_a_small_system(monkeypatch):
    monkeypatch.delattr(Stepper, "step")
    for system in (examples.heated_rod(100), examples.wave(3)):
        assert pdlyap.h2_norm(system, full_output=True).method != "impulse"


def test_auto_soon_leaves_many_lightly_damped_modes(monkeypatch):
    """One damper gives the chain its mean damping, and hardly damps most modes."""
    steps, step = [], Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda stepper: steps.append(1) or step(stepper))
    one, K = sparse.identity(50), sparse.diags([-25.0, 50, -25], [-1, 0, 1], (50, 50))
    D = sparse.diags(np.append(np.full(49, 0.02), 20.0))
    A0, ends = sparse.bmat([[None, one], [-K, -D]]), np.eye(100)
    system = DelaySystem(A0, 1e-3 * A0 @ np.diag(ends[-1]), 4, B=ends[60], C=ends[10])
    assert pdlyap.h2_norm(system, rtol=1e-3, full_output=True).method != "impulse"
    assert 0 < len(steps) < 400


def test_the_reduction_and_its_error_agree_with_the_quadrature():
    system = examples.wave(9)
    ours, theirs = (
        pdlyap.balanced_truncation(system, 10, method=m) for m in ("auto", "quadrature")
    )
    assert ours.singular_values[:20] == pytest.approx(theirs.singular_values[:20], rel=1e-7)
    small = ours.system
    A0, A1 = (sparse.block_diag([getattr(s, A) for s in (system, small)]) for A in ("A0", "A1"))
    both = DelaySystem(A0, A1, 1, np.vstack([system.B, small.B]), np.hstack([system.C, -small.C]))
    exact = pdlyap.h2_norm(both, method="quadrature", rtol=1e-5, check_stability=False)
    assert ours.h2_error == pytest.approx(exact, rel=1e-4)


def test_a_large_U_drops_only_what_does_not_matter():
    """At this size `solution(t)` compresses its factors, and `apply` does not."""
    U = solve(examples.wave(15, tau=0.5))
    for t in (0, 0.2, -0.5):
        assert linalg.norm(U(t) - U.apply(t, np.eye(U.n))) <= 1e-10 * linalg.norm(U(0))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_saved_solution_is_the_same(suffix, tmp_path):
    system, step = SYSTEMS["three delays"]
    solve(system).save(tmp_path / f"U{suffix}")
    loaded = pdlyap.load_solution(tmp_path / f"U{suffix}")
    assert largest_error(loaded, known.direct_solution(system, np.eye(3), step)) <= 1e-8


def test_version_4_files_open(tmp_path):
    path, system = Path(__file__).parents[2] / "formats/solution-v4-impulse.npz", known.stabilised()
    exact, saved = known.direct_solution(system, weight(system)), dict(np.load(path))
    assert largest_error(pdlyap.load_solution(path), exact) <= 1e-8
    assert relative_error(saved["Utau"], exact(1)) <= 1e-8
    np.savez(tmp_path / "short.npz", **saved | {"runs": saved["runs"][:-1]})
    with pytest.raises(InputError, match="damaged"):
        pdlyap.load_solution(tmp_path / "short.npz")


def test_a_checkpoint_resumes_where_it_stopped(tmp_path, monkeypatch, caplog):
    system, steps = replace(known.han(), tau=0.5), []
    saving = {"checkpoint": tmp_path / "run", "checkpoint_interval": 0}

    def stop(context, stage, step, *_):
        steps.append(step)
        if len(steps) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Context, "progress", stop)
    with pytest.raises(KeyboardInterrupt):
        solve(system, **saving)
    with caplog.at_level(logging.INFO, "pdlyap"):
        U = solve(system, **saving)
    assert "resuming impulse" in caplog.text
    assert steps[1] == steps[0]
    assert largest_error(U, known.direct_solution(system, np.eye(2), 0.5)) <= 1e-8


@pytest.mark.parametrize("ranks", [2, 3])
def test_known_answers_on_several_ranks(ranks, tmp_path):
    source = """
        import sys, known, numpy as np, pdlyap
        from pdlyap.parallel import division
        from pdlyap.parallel.runtime import MPI
        saving = {"checkpoint": sys.argv[1] + "/run", "checkpoint_interval": 0}
        mass = pdlyap.DelaySystem([[-2, 1], [0, -3]], np.eye(2), 1, E=[[2, 1], [0, 1]])
        plain = pdlyap.DelaySystem([[-1, 2], [0, -3]], [[0.5, -0.5], [0, 1]], 1)
        for system, same in [(known.han(), known.han()), (mass, plain)]:
            pdlyap.solve(system, method="impulse").save(sys.argv[1] + "/U.npz")
            U = pdlyap.load_solution(sys.argv[1] + "/U.npz")
            exact = known.direct_solution(same, np.eye(2))
            assert max(known.relative_error(U(t), exact(t)) for t in (0, -0.3, 1)) < 1e-8
        assert abs(pdlyap.h2_norm(known.han(), method="impulse") / 1.0758465382 - 1) < 1e-9

        division.LEAST_SPREAD_NONZEROS = 1
        wave, exact = pdlyap.examples.wave(5), known.WAVE_H2[5, 1.0]
        assert abs(pdlyap.h2_norm(wave, method="impulse") / exact - 1) < 2e-9
        # The checkpoint of one rank is resumed with the rows spread.
        if MPI.COMM_WORLD.rank == 0:
            pdlyap.solve(wave, method="impulse", comm=MPI.COMM_SELF, **saving)
        MPI.COMM_WORLD.barrier()
        for keywords in ({}, saving):
            U = pdlyap.solve(wave, method="impulse", **keywords)
            assert abs(known.h2_of(wave, U) / exact - 1) < 2e-9
        # The ranks take turns to compress the factors, which `apply` does not use.
        pdlyap.methods.impulse.solution._LEAST_STATES_PER_DEGREE = 0
        for t in (0, 0.3):
            assert known.relative_error(U(t), U.apply(t, np.eye(U.n))) < 1e-9
    """
    launch.run_script(ranks, source, tmp_path)
