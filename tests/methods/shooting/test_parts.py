import known
import numpy as np
import pytest
from known import relative_error
from scipy import linalg

from pdlyap import examples, solve_t_sylvester
from pdlyap.methods.shooting.accuracy import Accuracy
from pdlyap.methods.shooting.chebyshev import ChebyshevFlow
from pdlyap.methods.shooting.check import paper_residual
from pdlyap.methods.shooting.ode import ShootingOde
from pdlyap.methods.shooting.preconditioner import TSylvesterPreconditioner
from pdlyap.parallel.lyapunov import RootLyapunov
from pdlyap.parallel.rows import Rows
from pdlyap.parallel.runtime import MPI


def ode_of(A0, A1):
    return ShootingOde(Rows(MPI.COMM_SELF, len(A0)), A0, A1)


@pytest.mark.parametrize(("c", "tau"), [(1, 0.4), (-0.2, 0.4), (1, 4)])
def test_the_preconditioner_is_the_qz_solve_times_the_exponential(c, tau):
    n = 30
    A, R = np.random.default_rng(0).standard_normal((2, n, n))
    A -= 7 * np.eye(n)
    ode = ode_of(A, 0 * A)
    lyapunov = RootLyapunov(ode.rows, lambda: A, [])
    result = np.empty(n * n)
    TSylvesterPreconditioner(A, lyapunov, ChebyshevFlow(ode), tau, c, Accuracy()).apply(
        R.ravel("F"), result
    )
    Y = solve_t_sylvester(A.T + c * np.eye(n), A - c * np.eye(n), R)
    assert relative_error(result.reshape(n, n).T, Y @ linalg.expm(tau * A / 2)) < 1e-11


@pytest.mark.parametrize("radius_factor", [1, 0.1])
def test_the_series_matches_the_exponential_even_from_a_poor_radius(radius_factor):
    n = 4
    K, A1, Z1, Z2 = np.random.default_rng(1).standard_normal((4, n, n))
    A0, one = 15 * (K - K.T) - np.eye(n), np.eye(n)
    generator = np.block(
        [[np.kron(A0.T, one), np.kron(A1.T, one)], [-np.kron(one, A1.T), -np.kron(one, A0.T)]]
    )
    expected = linalg.expm(generator) @ np.concatenate([Z1.ravel("F"), Z2.ravel()])
    flow, Z = ChebyshevFlow(ode_of(A0, A1)), np.asfortranarray(np.hstack([Z1, Z2]))
    flow.radius *= radius_factor
    flow.advance(Z, 1.0, Accuracy())
    assert relative_error(np.concatenate([Z[:, :n].ravel("F"), Z[:, n:].ravel()]), expected) < 1e-11


def test_a_series_of_a_wave_adds_up_its_norms_once(monkeypatch):
    system, sums, norms = examples.wave(7), [], Rows.norms
    flow = ChebyshevFlow(ShootingOde(Rows(MPI.COMM_SELF, system.n), system.A0, system.A1))
    monkeypatch.setattr(Rows, "norms", lambda *arguments: sums.append(0) or norms(*arguments))
    flow.from_middle(np.random.default_rng(0).standard_normal((system.n, system.n)).T, 0.5)
    assert len(sums) == 1


def test_the_check_passes_the_truth_and_sees_each_defect():
    system = examples.wave(2)
    ode, W = ode_of(system.A0.toarray(), system.A1.toarray()), np.eye(8, order="F")
    U = known.direct_solution(system, W)

    def residual(U0=0.0, Utau=0.0, W=W):
        ends = [np.asfortranarray(end) for end in (U(0) + U0, U(1) + Utau)]
        return paper_residual(ode, 1.0, W, *ends, rtol=1e-8)

    assert residual().worst < 1e-10
    bump = 1e-4 * np.eye(8, k=1)
    assert residual(Utau=bump).defects[0] > 1e-5
    assert residual(U0=bump).defects[1] == pytest.approx(1e-4 * np.sqrt(14))
    assert residual(W=1.001 * W).defects[2] == pytest.approx(1e-3 * np.sqrt(8))
