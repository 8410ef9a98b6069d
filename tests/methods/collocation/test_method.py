import known
import models
import numpy as np
import pytest
from known import relative_error
from scipy import linalg

import pdlyap
from pdlyap import ConvergenceError, DelaySystem, examples
from pdlyap.linalg.radau import RadauStepper
from pdlyap.methods.collocation.feedback import factor_feedback
from pdlyap.model.terms import characteristic_of


def collocate(system, W=None, rtol=1e-8, **options):
    return pdlyap.solve(system, W, method="collocation", rtol=rtol, options=options)


def worst_error(U, exact, times):
    scale = max(np.linalg.norm(exact(t)) for t in times)
    return max(np.linalg.norm(U(t) - exact(t)) for t in times) / scale


@pytest.mark.parametrize("stages", [6, 11, 18])
def test_a_radau_step_keeps_its_digits_at_any_degree(stages):
    A, X = np.random.default_rng(0).standard_normal((2, 3, 3))
    end = RadauStepper(A).step(X.ravel("F"), np.zeros((stages, 9)), 0.2)[-1]
    assert relative_error(end.reshape(3, 3).T, X @ linalg.expm(0.2 * A)) < 1e-13


@pytest.mark.parametrize("name", known.H2_NORMS)
def test_known_h2_norms(name):
    build, expected = known.H2_NORMS[name]
    assert known.h2_of(build(), collocate(build())) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-11])
def test_u_meets_rtol_between_nodes_and_inside_the_layers(rtol):
    system, W = examples.heated_rod(8, tau=20), np.eye(8)
    layer = np.geomspace(1e-4, 5, 15)
    times = [*layer, *(20 - layer), *np.linspace(-20, 20, 23)]
    U = collocate(system, W, rtol)
    assert U.residual <= rtol
    assert worst_error(U, known.direct_solution(system, W), times) <= rtol


def test_a_weak_delay_on_a_very_fast_mode_is_resolved():
    # Exactly, U(τ) = U(0)·a1 / (λ − a0) with λ = sqrt(a0² − a1²), once exp(−λτ) has vanished.
    U = collocate(DelaySystem(-1e6, 100, 1))
    assert U(1).item() / U(0).item() == pytest.approx(100 / 2e6, abs=1e-9)


def test_iterations_do_not_grow_with_the_rod():
    counts = [collocate(examples.heated_rod(n), np.eye(n)).iterations for n in (25, 100)]
    assert counts[1] <= counts[0] + 2


@pytest.mark.parametrize("delays", [[1.0], [0.25, 1.0], [0.125, 0.5, 1.0]])
def test_low_rank_feedback_matches_the_direct_solution(delays):
    random = np.random.default_rng(3)
    A0, B = random.standard_normal((4, 4)) - np.diag([5, 6, 30, 300]), random.random((4, 1))
    system = DelaySystem(A0, [B @ random.standard_normal((1, 4)) for _ in delays], delays)
    assert factor_feedback(characteristic_of(system), may_reduce=True).rank == 1
    exact = known.direct_solution(system, np.eye(4), step=delays[0])
    assert worst_error(collocate(system), exact, np.linspace(-1, 1, 15)) < 1e-8


def test_a_tiny_delay_beside_a_long_one_acts_as_no_delay():
    A0, A1, A2 = -np.diag([1.0, 2, 3, 4]), np.full((4, 4), -0.2), np.full((4, 4), 0.1)
    U = collocate(DelaySystem(A0, [A1, A2], [1e-10, 1]))
    exact = known.direct_solution(DelaySystem(A0 + A1, A2, 1), np.eye(4))
    assert worst_error(U, exact, [0, 0.3, 1]) < 1e-8


def test_a_small_row_is_not_rounded_away_by_the_rank():
    A1 = np.ones((6, 6))
    A1[0] = 1e-15 * np.arange(6)
    delta = characteristic_of(DelaySystem(-np.eye(6), A1, 1.0))
    assert factor_feedback(delta, may_reduce=True).rank > 1


@pytest.mark.parametrize("ksp_type", ["bcgs", "fgmres"])
def test_other_krylov_methods(ksp_type):
    system = examples.heated_rod(12)
    U = collocate(system, ksp_type=ksp_type)
    assert known.h2_of(system, U) == pytest.approx(known.ROD_H2[12], rel=1e-8)


@pytest.mark.parametrize("settings", [{"ksp_max_it": 1}, {"ksp_rtol": 0.9}], ids=str)
def test_starving_the_solver_is_an_error_and_not_an_answer(settings):
    with pytest.raises(ConvergenceError, match="-ksp_") as caught:
        collocate(known.two_delays(), **settings)
    assert caught.value.iterate.residual > 1e-8


def test_an_oscillation_too_fast_to_mesh_is_refused():
    with pytest.raises(ConvergenceError, match="oscillates"):
        pdlyap.solve(DelaySystem([[-1, 1e7], [-1e7, -1]], 0.1 * np.eye(2), 1))


def test_a_fast_state_with_large_delayed_terms_has_layers_at_every_kink():
    A0 = [[-1.44408, -0.18131], [-694604, -2650538]]
    A1 = np.array([[-0.112447, -0.171844], [491591, -6481.9]])
    A2 = np.array([[-0.047048, 0.043931], [-748897, -532729]])
    C = [[1.42001, -2.04865], [2.11794, 0.566636]]
    system = DelaySystem(A0, [A1, A2], [0.543652, 4.89287], C=C)
    U = collocate(system, pdlyap_probe_uniqueness=False)
    assert U(0)[0, 0] == pytest.approx(2.66090452, rel=1e-8)


def test_a_hundred_delays():
    system = models.links(10)
    U = collocate(system, pdlyap_probe_uniqueness=False)
    assert known.h2_of(system, U) == pytest.approx(0.72855043463, rel=1e-8)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
@pytest.mark.parametrize(("gains", "tau"), [((0.5, 0), 2 * np.pi), ((1, 1.5), 0.3)])
@pytest.mark.parametrize("friction", [1e-5, 1e-12])
def test_a_mass_with_little_friction_that_only_the_delayed_term_holds(method, gains, tau, friction):
    system = DelaySystem([[0, 1], [0, -friction]], -np.outer([0, 1], gains), tau)
    U = pdlyap.solve(system, np.eye(2), method=method)
    assert worst_error(U, known.direct_solution(system, np.eye(2)), [0, tau / 3, tau]) < 1e-8
