"""Explicit steps, against closed forms and the matrix exponential of the method of steps."""

import math

import launch
import numpy as np
import pytest
from scipy import linalg
from scipy.special import jv

import pdlyap
from pdlyap import DelaySystem
from pdlyap.linalg.bessel import series_weights
from pdlyap.linalg.gauss import legendre_values
from pdlyap.linalg.matrices import to_dense
from pdlyap.model.terms import characteristic_of
from pdlyap.parallel.context import open_context
from pdlyap.spectrum.stepper import Plan, common_step, first_plan, with_stepper


def stepped(system, start, time, plan=None):
    """x(time), from the Legendre coefficients of its step."""
    delta = characteristic_of(system)

    def work(stepper):
        count, fraction = divmod(time / stepper.plan.step, 1)
        for _ in range(int(count) + 1):
            step = stepper.step()
        parts = np.tensordot(stepper.series.to_legendre, step.coefficients, 1)
        blocks = stepper.division.to_rows(parts)
        assert np.array_equal(stepper.division.from_rows(blocks), parts)
        values = legendre_values(np.array([fraction]), len(blocks))[0]
        return stepper.division.rows.allgather(np.tensordot(values, blocks, 1).T)

    with open_context() as context:
        plan = plan or first_plan(delta, common_step(delta.taus))
        return with_stepper(context, delta, start, plan, work)


def by_exponential(system, start, time):
    """The same for one delay of 1: the x(j + θ) of all intervals j obey one ODE in θ."""
    n, count = system.n, int(time) + 1
    E = np.eye(n) if system.E is None else to_dense(system.E)
    H = np.zeros((n, n)) if system.H is None else to_dense(system.H)
    same, below = np.eye(count), np.eye(count, k=-1)
    mass = np.kron(same, E) + np.kron(below, H)
    force = np.kron(same, to_dense(system.A0)) + np.kron(below, to_dense(system.A1))
    ode = force @ linalg.inv(mass)
    y, flow = np.vstack([start, *[0 * start] * (count - 1)]), linalg.expm(ode)
    for _ in range(count - 1):
        y[n:] = (flow @ y)[:-n]
    return linalg.solve(mass, linalg.expm(time % 1 * ode) @ y)[-n:]


def test_the_weights_are_bessel_functions_even_where_they_are_tiny():
    phases, orders = np.array([1e-3, 2.0, 37.5, 256.0]), np.arange(60)
    exact = np.where(orders, 2, 1) * jv(orders, phases[:, None])
    # Of two neighbours at most one is near a zero.
    scales = np.hypot(exact[:, :-1], exact[:, 1:])
    assert (abs(series_weights(phases, 59) - exact[:, :-1]) <= 1e-12 * scales + 1e-250).all()


def test_a_pure_delay_follows_its_closed_form():
    exact = sum((-1) ** k * (6.3 - k) ** k / math.factorial(k) for k in range(7))
    assert stepped(DelaySystem(0, -1, 1), np.ones((1, 1)), 6.3) == pytest.approx(exact, abs=1e-13)


G = np.random.default_rng(3).standard_normal((4, 5, 5))
SYSTEMS = {
    "wave": pdlyap.examples.wave(5),
    "stiff": pdlyap.examples.heated_rod(20),
    "neutral": DelaySystem(G[0], G[1], 1, H=0.3 * G[2], tau_H=1),
    "mass": DelaySystem(G[0], G[1], 1, E=4 * np.eye(5) + G[3], H=G[2], tau_H=1),
    "diagonal mass": DelaySystem(G[0], G[1], 1, E=np.diag([1, -2, 3, 0.1, 5])),
    "nilpotent": DelaySystem(30 * np.eye(5, k=1), np.eye(5, k=2), 1),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_steps_agree_with_the_matrix_exponential(name):
    system = SYSTEMS[name]
    start = np.random.default_rng(0).standard_normal((system.n, 2))
    exact = by_exponential(system, start, 3.4)
    assert linalg.norm(stepped(system, start, 3.4) - exact) <= 1e-11 * linalg.norm(exact)


@pytest.mark.parametrize("name", ["wave", "stiff"])
def test_a_plan_that_is_too_bold_is_corrected(name):
    system = SYSTEMS[name]
    start = np.random.default_rng(0).standard_normal((system.n, 1))
    exact = by_exponential(system, start, 1.4)
    found = stepped(system, start, 1.4, Plan(step=1.0, radius=5.0))
    assert linalg.norm(found - exact) <= 1e-11 * linalg.norm(exact)


def test_delays_are_commensurate_only_to_rounding():
    assert common_step([0.3, 0.1 + 0.1, 0.7]) == pytest.approx(0.1, rel=1e-15)
    assert common_step([]) == math.inf
    assert common_step([1, 0.5 + 1e-12]) is None
    assert common_step([1, math.pi / 10]) is None
    assert common_step([1, 1e-9]) is None


def test_three_ranks_share_the_columns_or_the_rows():
    source = """
        import sys, numpy as np, pdlyap
        sys.path.append(sys.argv[1])
        from pdlyap.parallel import division
        from test_stepper import by_exponential, stepped
        wave = pdlyap.examples.wave(5)
        system = pdlyap.DelaySystem(wave.A0, wave.A1, 1, H=0.01 * wave.A1.T, tau_H=1)
        start = np.random.default_rng(0).standard_normal((50, 2))
        exact = by_exponential(system, start, 1.4)
        for division.LEAST_SPREAD_NONZEROS in (10**9, 1):
            assert abs(stepped(system, start, 1.4) - exact).max() < 1e-11 * abs(exact).max()
    """
    launch.run_script(3, source, __file__.rpartition("/")[0])
