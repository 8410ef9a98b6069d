"""U(t) by quadrature, against the direct solution and published norms."""

import pickle
from pathlib import Path

import known
import launch
import models
import numpy as np
import pytest
from scipy import linalg, sparse

import pdlyap
from pdlyap import ConvergenceError, DelaySystem, InputError, UnstableError, examples
from pdlyap.frequency import panels
from pdlyap.solver.conditioning import Conditioning

FRACTIONS = np.array([0, 1e-6, 0.013, 0.31, -0.5, 0.77, 0.9999, 1])


def integrate(system, W=None, **keywords):
    return pdlyap.solve(system, W, method="quadrature", **keywords)


def error(U, exact):
    worst = max(np.linalg.norm(U(t) - exact(t)) for t in U.tau * FRACTIONS)
    return worst / np.linalg.norm(exact(0))


def stable_system(random, kind):
    """A0 is shifted until the delayed terms cannot destabilise it, but only just."""
    n, delays = random.integers(1, 4), [[1], [1, 1 / 3], [0.5, 1]][random.integers(3)]
    G, H, *delayed = random.standard_normal((2 + len(delays), n, n))
    Q = linalg.qr(H)[0]
    A0 = {
        "plain": 2 * G,
        "stiff": G - Q * 10 ** random.uniform(-1, 4, n) @ Q.T,
        "oscillatory": 10 ** random.uniform(1, 2) * (G - G.T),
    }[kind]
    delayed = np.array(delayed) * 10 ** random.uniform(-2, 0.5)
    margin = np.linalg.eigvalsh(A0 + A0.T)[-1] / 2 + np.linalg.norm(delayed, 2, (1, 2)).sum()
    return DelaySystem(A0 - (margin + 1e-3) * np.eye(n), list(delayed), delays), min(delays)


@pytest.mark.parametrize("kind", ["plain", "stiff", "oscillatory"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_u_meets_rtol_at_any_time_for_any_symmetric_w(kind, rtol):
    for seed in range(3):
        random = np.random.default_rng([seed, len(kind), round(-np.log10(rtol))])
        system, step = stable_system(random, kind)
        W = random.standard_normal((system.n, system.n))
        U = integrate(system, W + W.T, rtol=rtol)
        assert error(U, known.direct_solution(system, W + W.T, step)) <= rtol
        assert U.residual == U.history[-1] <= rtol


@pytest.mark.parametrize("alpha", [1, 10])
def test_the_small_example(alpha):
    U = integrate(examples.small(alpha))
    assert known.small_figures(U) == pytest.approx(known.SMALL[alpha], rel=1e-8)


def test_a_mass_matrix_is_divided_out():
    plain, E = known.stabilised(), np.array([[2, 1], [-30, 5]])
    U = integrate(DelaySystem(E @ plain.A0, E @ plain.A1, 1, C=plain.C, E=sparse.csr_array(E)))
    assert error(U, known.direct_solution(plain, plain.C.T @ plain.C)) <= 1e-8


def test_without_a_delayed_term_u_is_an_exponential():
    A0 = np.array([[-1, 30], [-20, -2.0]])
    U0 = linalg.solve_continuous_lyapunov(A0.T, -np.eye(2))
    assert known.relative_error(integrate(DelaySystem(A0))(0), U0) <= 1e-8
    U = integrate(DelaySystem(A0, 0 * A0, 2))
    assert known.relative_error(U(1.3), U0 @ linalg.expm(1.3 * A0)) <= 1e-7


def test_the_work_follows_the_rank_of_w():
    rod, vectors = examples.heated_rod(30), np.random.default_rng(0).normal(size=(30, 2))
    W = vectors * [1, -2] @ vectors.T
    U = integrate(rod, W)
    assert U._weights.size == 2
    assert error(U, pdlyap.solve(rod, W, method="collocation", rtol=1e-10)) <= 1e-8
    assert not integrate(rod, 0 * W)(0.3).any()


def test_a_tiny_weight_on_a_slow_mode_counts():
    system, W = DelaySystem(-np.eye(2), np.diag([-0.5, 1 - 1e-5]), 1), np.diag([1, 1e-8])
    assert error(integrate(system, W), known.direct_solution(system, W)) <= 1e-8


@pytest.mark.parametrize(
    ("build", "norm"),
    [
        (lambda: models.beam(4), 0.0164912745557),
        (lambda: models.traffic(14), 1028.50188624),
        (lambda: models.platoon(250), 0.168059694129),
        (lambda: models.links(10), 0.72855043463),
        (lambda: models.dense(100), 19.46320498),
        (lambda: examples.heated_rod(1000), known.ROD_H2[1000]),
    ],
    ids=["beam", "traffic", "platoon", "links", "dense", "rod"],
)
def test_models_that_are_hard_for_the_krylov_methods(build, norm):
    system = build()
    B = system.B if system.E is None else sparse.linalg.spsolve(system.E, system.B)
    assert np.vdot(B, integrate(system).apply(0, B)) ** 0.5 == pytest.approx(norm, rel=1e-8)


@pytest.mark.parametrize("tau", [2, np.pi / 2])
def test_a_system_that_is_not_stable_is_refused(tau):
    with pytest.raises(UnstableError):
        integrate(known.pure_delay(tau=tau))


def test_auto_then_goes_to_another_method():
    with pytest.warns(pdlyap.PdlyapWarning, match="unstable"):
        # The option keeps the direct method from going first.
        U = pdlyap.solve(known.pure_delay(tau=2), options={"pdlyap_memory_per_rank": 100})
    assert U(0).item() == pytest.approx(-2.294018912492, rel=1e-8)
    assert "quadrature was passed over, as the system is unstable" in U.reason


def test_the_algebraic_condition_shows_an_unstable_root_by_itself(monkeypatch):
    monkeypatch.setattr(Conditioning, "require_stable", lambda self, job: None)
    with pytest.raises(ConvergenceError, match=r"reached a residual of [1-9]"):
        integrate(known.pure_delay(tau=2))


def test_it_also_catches_an_error_estimate_that_is_too_hopeful(monkeypatch):
    monkeypatch.setattr(panels, "further_decay", lambda *_: 1e-9)
    monkeypatch.setattr(panels, "ROOT_SIGNAL", np.inf)
    system = DelaySystem([[-0.05, 7], [-7, -0.05]], -0.01 * np.eye(2), 1)
    assert error(integrate(system), known.direct_solution(system, np.eye(2))) <= 1e-8


@pytest.mark.parametrize("option", ["ksp_rtol", "pdlyap_inexact_epsilon", "ts_rtol"])
@pytest.mark.filterwarnings("ignore:unused PETSc options")
def test_an_option_of_the_krylov_methods_keeps_auto_on_them(option):
    assert pdlyap.solve(examples.wave(3)).method == "quadrature"
    assert pdlyap.solve(examples.wave(2), options={option: 1e-10}).method == "shooting"


def test_auto_leaves_a_large_w_of_full_rank_to_shooting():
    assert pdlyap.solve(examples.wave(9, tau=0.01), np.eye(162)).method == "shooting"


@pytest.mark.parametrize(("n", "outputs", "is_feedback"), [(140, 140, False), (400, 40, True)])
def test_auto_does_not_try_it_on_a_stiff_system_with_many_outputs(n, outputs, is_feedback):
    """Each of its samples would be a series, and collocation is many times as fast."""
    rod = examples.heated_rod(n)
    A1 = -rod.B @ rod.C if is_feedback else rod.A1
    U = pdlyap.solve(DelaySystem(rod.A0, A1, 1, C=np.eye(n)[:: n // outputs]))
    assert U.method == "collocation" and "quadrature" not in U.reason


def test_apply_and_save_work_where_a_dense_u_would_not_fit(tmp_path):
    rates = np.linspace(1, 2, 100_000)
    U = integrate(DelaySystem(-sparse.diags(rates), C=np.ones(rates.size)), rtol=1e-5)
    first = np.eye(1, rates.size).ravel()
    assert known.relative_error(U.apply(0, first), 1 / (1 + rates)) <= 1e-5
    with pytest.raises(InputError, match=r"use solution\.apply"):
        U(0)
    U.save(tmp_path / "U.npz")
    assert np.array_equal(
        pdlyap.load_solution(tmp_path / "U.npz").apply(0, first), U.apply(0, first)
    )


def test_version_2_files_open():
    system = known.stabilised()
    exact = known.direct_solution(system, system.C.T @ system.C)
    paths = sorted(Path(__file__).parents[2].glob("formats/solution-v2-quadrature.*"))
    assert len(paths) == 3
    for path in paths:
        assert error(pickle.loads(pickle.dumps(pdlyap.load_solution(path))), exact) <= 1e-8


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_known_answers_on_several_ranks(ranks, tmp_path):
    source = """
        import known, numpy as np, pdlyap, pytest

        for name, (build, expected) in known.H2_NORMS.items():
            U = pdlyap.solve(build(), method="quadrature")
            assert known.h2_of(build(), U) == pytest.approx(expected, rel=1e-8), name
        U = pdlyap.solve(pdlyap.examples.small(10), method="quadrature")
        assert known.small_figures(U) == pytest.approx(known.SMALL[10], rel=1e-8)

        for system in known.stabilised(), pdlyap.examples.wave(2):
            exact = known.direct_solution(system, system.C.T @ system.C)
            pdlyap.solve(system, method="quadrature").save("U.npz")
            U, ones = pdlyap.load_solution("U.npz"), np.ones(system.n)
            assert known.relative_error(U(-0.3), exact(-0.3)) < 1e-8
            assert known.relative_error(U.apply(0.7, ones), exact(0.7) @ ones) < 1e-8
            mat = U.mat(1)
            assert np.array_equal(mat.getDenseArray(), U(1)[slice(*mat.getOwnershipRange())])
    """
    launch.run_script(ranks, source, cwd=tmp_path)


def test_the_other_ranks_sample_while_rank_0_checks_stability():
    source = """
        from dataclasses import replace
        import numpy as np, pytest
        import pdlyap
        from mpi4py import MPI
        from pdlyap.errors import BudgetError
        from pdlyap.frequency.panels import PanelIntegrator
        from pdlyap.solver import conditioning

        events, sample, measure = [], PanelIntegrator.sample, conditioning.measure_decay
        require = conditioning.Conditioning.require_stable
        PanelIntegrator.sample = lambda *given: events.append("sample") or sample(*given)

        def verdict(*given, **keywords):
            require(*given, **keywords)
            events.append("verdict")

        def undecided(*_):
            raise BudgetError("as if the steps could not tell")

        conditioning.Conditioning.require_stable = verdict
        wave = pdlyap.examples.wave(8)
        alone = pdlyap.solve(wave, method="quadrature", comm=MPI.COMM_SELF)
        total, exact = events.count("sample"), alone([0, 1])
        for conditioning.measure_decay in (undecided, measure):
            events.clear()
            U = pdlyap.solve(wave, method="quadrature")
            assert events[0] == ("sample" if MPI.COMM_WORLD.rank else "verdict")
            assert MPI.COMM_WORLD.allreduce(events.count("sample")) == total
            assert abs(U([0, 1]) - exact).max() < 1e-13 * abs(exact).max()

        events.clear()
        with pytest.raises(pdlyap.UnstableError) as caught:
            pdlyap.solve(replace(wave, A1=3 * wave.A1), method="quadrature")
        assert caught.value.root.real > 0
        assert MPI.COMM_WORLD.allreduce(events.count("sample")) < total
    """
    launch.run_script(3, source)
