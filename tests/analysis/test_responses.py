"""Step, impulse and general responses, against closed forms and independent solvers."""

import math
import warnings
from dataclasses import replace
from itertools import islice

import known
import large
import lattice
import launch
import models
import numpy as np
import pytest
import simulation
from numpy.testing import assert_allclose
from scipy import fft, linalg, signal, sparse, special

import pdlyap
from pdlyap import ConvergenceError, DelaySystem, InputError, PdlyapWarning
from pdlyap.simulation import choice, growth, implicit, march, step

DELAYED_LAG = DelaySystem(0, -1, 1, B=1, C=1)


def assert_close(found, exact, rtol=1e-8):
    """Each curve is within rtol of its own largest value."""
    assert np.shape(found) == np.shape(exact)
    assert (abs(found - exact) <= rtol * abs(np.array(exact)).max(axis=0)).all()


def lag_response(t, integrals):
    """The impulse response of x' = −x(t − 1) + u, integrated so many times."""
    terms = range(math.floor(t) + 1)
    return sum(
        (-1) ** k * (t - k) ** (k + integrals) / math.factorial(k + integrals) for k in terms
    )


def gauss_rule(length, count):
    """The nodes of simulation.py on so many steps, and their weights."""
    nodes = length * (np.arange(count)[:, None] + (1 + simulation.NODES) / 2)
    return nodes.ravel(), np.tile(length / 2 * simulation.WEIGHTS, count)


@pytest.fixture(params=["whole", "by stages"])
def either_solver(request, monkeypatch):
    if request.param == "by stages":
        monkeypatch.setattr(step, "_FEW_UNKNOWNS", 0)


def test_the_delayed_lag_has_its_closed_form():
    times = [6, 0, 2.5, 1, 2.5]
    assert_allclose(
        pdlyap.step_response(DELAYED_LAG, [2.5, 6]).ravel(), [1.3958333333, 1.0569444444]
    )
    for call, integrals in (pdlyap.impulse_response, 0), (pdlyap.step_response, 1):
        assert_close(call(DELAYED_LAG, times), [[[lag_response(t, integrals)]] for t in times])
        assert call(DELAYED_LAG, [0]).item() == pytest.approx(1 - integrals, abs=1e-12)


@pytest.mark.parametrize("ranks", [1, 3])
def test_ranks_share_the_work_and_notice_a_mismatch(ranks):
    source = """
        import large, lattice, numpy as np, pdlyap, pytest
        from mpi4py import MPI

        lag, world = pdlyap.DelaySystem(0, -1, 1, B=1, C=1), MPI.COMM_WORLD
        y = pdlyap.step_response(lag, [2.5, 6]).ravel()
        assert np.allclose(y, [1.3958333333, 1.0569444444], 1e-9, 0)
        wide = pdlyap.DelaySystem(0, -1, 1, B=[[1, 2, 3]], C=1)
        assert np.allclose(pdlyap.step_response(wide, [2.5, 6])[:, 0], np.outer(y, [1, 2, 3]))
        assert np.allclose(pdlyap.simulate(lag, [0.5, 2], history=lambda t: 1), [[0.5], [-0.5]])
        small, full = (
            pdlyap.step_response(large.block(4), [0.1, 1], options={"pdlyap_projection": choice})
            for choice in ("always", "never")
        )
        assert np.allclose(small, full, 1e-8, 0)
        wave = pdlyap.examples.wave(11)
        explicit, implicit = (pdlyap.simulate(wave, [0, 3], u) for u in (1, [1, 1]))
        assert np.allclose(explicit, implicit, 0, 1e-9)
        if world.size > 1:
            for ours in {"u": lambda t: t * world.rank}, {"history": world.rank}, {"u": world.rank}:
                with pytest.raises(pdlyap.InputError):
                    pdlyap.simulate(lag, [1], **ours)
    """
    launch.run_script(ranks, source)


@pytest.mark.parametrize(
    "kind",
    ["", "neutral ports", "descriptor", "unstable oscillating", "stiff neutral descriptor ports"],
)
@pytest.mark.parametrize("delays", [[0.6, 0.9], [0.7, 2**0.5]], ids=["commensurate", "not"])
def test_every_class_of_system_agrees_with_the_method_of_steps(kind, delays, either_solver):
    random = np.random.default_rng(len(kind))
    model, times = lattice.random_model(random, kind, delays), [0, 1e-4, 0.7001, 1.9, 2.6]
    n = len(model["E"])
    rotation, units = linalg.qr(random.standard_normal((n, n)))[0], 10 ** random.uniform(-6, 6, n)
    system = lattice.system_of(model, np.diag(1 / units), rotation * units)
    assert_close(pdlyap.step_response(system, times), lattice.response(model, times))
    with warnings.catch_warnings(record=True, action="always") as caught:
        y = pdlyap.impulse_response(system, times)
    assert_close(y, lattice.response(model, times, is_impulse=True))
    assert len(caught) == ("ports" in kind or "descriptor" in kind)


@pytest.mark.parametrize("seed", range(3))
def test_without_delays_the_responses_are_scipys(seed):
    random, times = np.random.default_rng(seed), np.linspace(0, 5, 40)
    A, B, C, D, start = (random.standard_normal(s) for s in [(4, 4), (4, 1), (2, 4), (2, 1), 4])
    system, u = DelaySystem(A, B=B, C=C, D=D), random.standard_normal(40)
    assert_close(pdlyap.step_response(system, times)[..., 0], signal.step((A, B, C, D), T=times)[1])
    with pytest.warns(PdlyapWarning, match="straight through"):
        y = pdlyap.impulse_response(system, times)
    assert_close(y[..., 0], signal.impulse((A, B, C, D), T=times)[1])
    assert_close(
        pdlyap.simulate(system, times, u, start), signal.lsim((A, B, C, D), u, times, start)[1]
    )


@pytest.mark.parametrize("build", [known.han, known.descriptor, known.delayed_ends])
def test_the_impulse_response_has_the_H2_norm(build):
    times, weights = gauss_rule(0.5, 160)
    y = pdlyap.impulse_response(build(), times)
    assert weights @ (y**2).sum(axis=(1, 2)) == pytest.approx(pdlyap.h2_norm(build()) ** 2, 1e-7)


@pytest.mark.parametrize("build", [known.han, known.descriptor])
def test_a_history_with_a_jump_and_a_kink_has_its_cost(build):
    def history(t):
        return [np.cos(3 * t) + (t > -0.25), abs(t + 0.5)]

    system, (times, weights) = build(), gauss_rule(0.25, 200)
    y = pdlyap.simulate(system, times, history=history)
    assert weights @ (y**2).sum(axis=1) == pytest.approx(pdlyap.solve(system).cost(history), 1e-7)


def test_delayed_outputs_read_the_history():
    model = lattice.random_model(np.random.default_rng(1), "neutral descriptor", [0.5, 0.75])
    model["C"].append((1.25, model["C"][0][1] + 1))

    def history(t):
        return np.cos(t * np.arange(len(model["E"])) + 1)

    exact = np.vstack([*islice(simulation.outputs(model, 0.25, history), 12)])
    y = pdlyap.simulate(lattice.system_of(model), gauss_rule(0.25, 12)[0], history=history)
    assert_close(y, exact)


def test_inputs_may_jump_and_bend_as_functions_or_as_samples():
    times = np.array([0, 0.3, 0.3, np.e / 2, 2, 3.3, 5])
    u = (times >= 0.3) + np.maximum(times - np.e / 2, 0)
    exact = np.array([[lag_response(t - 0.3, 1) + lag_response(t - np.e / 2, 2)] for t in times])

    def function(t):
        assert 0 <= t <= 5
        return (t >= 0.3) + max(t - np.e / 2, 0)

    assert_close(pdlyap.simulate(DELAYED_LAG, times, function), exact)
    u[1] = 0
    assert_close(pdlyap.simulate(DELAYED_LAG, times, u), exact)
    assert_close(pdlyap.simulate(DELAYED_LAG, [2.5], 2), [[2 * lag_response(2.5, 1)]])


@pytest.mark.parametrize(("width", "times"), [(0.011, [100]), (1e-6, [37.1, 100])])
def test_a_short_pulse_in_the_input_is_found(width, times):
    x = pdlyap.simulate(DelaySystem(0, B=1), times, lambda t: (abs(t - 37.1) < width / 2) / width)
    assert x[-1] == pytest.approx(1, 3e-8)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_stiff_system_may_start_at_a_zero_of_its_input_or_history(rate):
    system, t = DelaySystem(-rate, rate, 2 * np.pi, B=rate), np.array([0.5, 1, 3])
    exact = (np.sin(t) - np.cos(t) / rate) / (1 + rate**-2)
    for given in {"u": np.sin}, {"history": np.sin}:
        assert_close(pdlyap.simulate(system, t, **given, rtol=1e-11).ravel(), exact, 1e-11)


def test_noise_in_place_of_a_function_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(ConvergenceError, match="too rough"):
        pdlyap.simulate(DELAYED_LAG, [1], lambda _: random.random())


def test_a_jump_is_past_at_a_time_that_rounding_has_moved():
    """0 = −x + x(t − 0.1) / 2 + u has the step response 2 − 2^−k from t = k / 10 on."""
    system, k = DelaySystem(-1, 0.5, 0.1, B=1, C=1, E=0), np.arange(20)
    for times in k / 10, k * 0.1, np.cumsum(np.sign(k) * 0.1), k / 10 + 0.1 - 1e-12:
        assert_close(pdlyap.step_response(system, times).ravel(), 2 - 0.5**k)


@pytest.mark.parametrize("tau", [1e-2, 1e-9])
def test_a_tiny_delay_takes_few_steps(tau, either_solver, monkeypatch):
    """After its first few delays the response is the residue at the rightmost root."""
    monkeypatch.setattr(march, "_MOST_ATTEMPTS", 300)
    root, times = special.lambertw(-0.1 * tau).real / tau, np.linspace(1, 100, 12)
    y = pdlyap.impulse_response(DelaySystem(0, -0.1, tau, B=1, C=1), times)
    assert_close(y.ravel(), np.exp(root * times) / (1 + root * tau))
    for _ in range(50):  # the root of s + (0.5 s + 0.1) exp(−sτ)
        root = -0.1 / (np.exp(root * tau) + 0.5)
    slope = 1 + np.exp(-root * tau) * (0.5 - tau * (0.5 * root + 0.1))
    y = pdlyap.impulse_response(DelaySystem(0, -0.1, tau, B=1, C=1, H=0.5, tau_H=tau), times)
    assert_close(y.ravel(), np.exp(root * times) / slope)


def test_a_delay_beyond_the_horizon_changes_nothing():
    times = np.linspace(0, 3, 7)
    y = pdlyap.simulate(DelaySystem(-1, 5, 1e9, B=1, tau_B=1), times, 1)
    assert_close(y.ravel(), 1 - np.exp(-np.maximum(times - 1, 0)))


def test_a_very_short_pulse_keeps_its_area_after_each_delay():
    """The first state is a pulse of area 1 that returns halved, and the second integrates it."""
    system = DelaySystem([[-1e12, 0], [1, 0]], [[5e11, 0], [0, 0]], 1, B=[1e12, 0], C=[0, 1])
    assert_close(pdlyap.impulse_response(system, [0.5, 1.5, 3.5]).ravel(), [1, 1.5, 1.875])


def test_a_weak_and_fast_unstable_mode_is_not_damped():
    system = DelaySystem(np.diag([-1, 300.0]), B=[1, 1e-20], C=[1, 1], tau_B=5)
    exact = np.exp(-0.5) + 1e-20 * np.exp(150)
    assert pdlyap.impulse_response(system, [5.5]).item() == pytest.approx(exact, 1e-8)


def test_nor_is_one_that_stays_hidden_behind_a_larger_mode_for_long():
    flutter = DelaySystem(linalg.block_diag(-0.01, [[1, 100], [-100, 1]]), C=[1, 1, 0])
    exact = np.exp(-0.3) + 1e-12 * np.exp(30) * np.cos(3000)
    assert pdlyap.simulate(flutter, [30], history=[1, 1e-12, 0]).item() == pytest.approx(
        exact, 1e-8
    )
    A0 = linalg.block_diag(flutter.A0, 0.5, -np.diag(np.geomspace(1, 1e4, 16)))
    wide = DelaySystem(A0, np.diag(-1.0 * (np.arange(20) > 3)), 1, C=np.arange(20) < 2)
    y = pdlyap.simulate(wide, [30], history=np.pad([1, 1e-12], (0, 18)))
    assert y.item() == pytest.approx(exact, 1e-8)
    B = [np.array([[1], [0]]), np.array([[0], [1e-30]])]
    late = DelaySystem(np.diag([-1, 300.0]), B=B, tau_B=[0, 5], C=[1, 1])
    assert pdlyap.impulse_response(late, [5.5]).item() == pytest.approx(1e-30 * np.exp(150), 1e-8)


def test_a_long_search_follows_short_ones_that_cannot_tell_and_warns_if_it_fails(monkeypatch):
    A0 = linalg.block_diag(-0.01, [[1, 100], [-100, 1]], -np.diag(np.geomspace(1, 1e4, 16)))
    system, history = DelaySystem(A0, C=np.arange(19) < 2), np.pad([1, 1e-12], (0, 17))
    monkeypatch.setattr(growth, "some_roots_beyond", lambda *_: None)
    exact = np.exp(-0.3) + 1e-12 * np.exp(30) * np.cos(3000)
    assert pdlyap.simulate(system, [30], history=history).item() == pytest.approx(exact, 1e-8)

    def undecided(*_):
        raise ConvergenceError("no verdict")

    monkeypatch.setattr(growth, "require_stable", undecided)
    with pytest.warns(PdlyapWarning, match="may lack an unstable mode"):
        pdlyap.simulate(system, [30], history=history)


def test_rounding_in_a_singular_mass_is_no_growing_mode(monkeypatch):
    monkeypatch.setattr(march, "_MOST_ATTEMPTS", 500)
    for seed in range(4):
        random = np.random.default_rng(seed)
        model = lattice.random_model(random, "stiff descriptor", [0.6])
        turn = linalg.qr(random.standard_normal(model["E"].shape))[0]
        y = pdlyap.step_response(lattice.system_of(model, turn.T, turn), [1])
        assert_close(y, lattice.response(model, [1]))


def test_a_small_model_keeps_a_hidden_growing_mode():
    """By then the rod has settled at its G(0)."""
    rod = pdlyap.examples.heated_rod(40)
    A0 = sparse.block_diag([rod.A0, [[1, 10], [-10, 1]]])
    system = DelaySystem(A0, B=np.append(rod.B, [1e-12, 0]), C=np.append(rod.C, [1e-12, 0]))
    settled = -rod.C @ np.linalg.solve(sparse.csr_array(rod.A0).toarray(), rod.B)
    exact = settled.item() + (1e-24 * np.exp(60 + 600j) / (1 + 10j)).real
    y = pdlyap.step_response(system, [60], rtol=1e-4, options={"pdlyap_projection": "always"})
    assert y.item() == pytest.approx(exact, 1e-4)


@pytest.mark.parametrize("kind", ["retarded", "neutral", "defective"])
def test_a_dense_plant_is_stepped_in_its_eigenvectors(kind, monkeypatch):
    """Without eigenvectors, Gaussian elimination serves."""
    random, n, factored = np.random.default_rng(0), 120, []
    turn = linalg.qr(random.standard_normal((n, n)))[0]
    A0 = np.kron(np.diag(np.geomspace(0.1, 100, n // 2)), [[-1, 2], [-2, -1]])
    A0 = np.eye(n, k=1) - np.eye(n) if kind == "defective" else A0
    B, C = turn[:, 1:2], turn[:, :1].T
    model = {"E": np.eye(n), "A0": turn @ A0 @ turn.T}
    model |= {"A1": [(0.4, -B @ C)], "B": [(0.0, B)], "C": [(0.0, C)]}
    model |= {"H": [(0.4, 0.3 * B @ C)]} if kind == "neutral" else {}

    def counted(self, *arguments, create=step.Step.__init__):
        create(self, *arguments)
        factored.append(bool(self._modal))

    monkeypatch.setattr(step.Step, "__init__", counted)
    y = pdlyap.step_response(lattice.system_of(model), [0.3, 1.1])
    assert_close(y, lattice.response(model, [0.3, 1.1]))
    assert set(factored) == {kind != "defective"}


def test_short_delays_of_low_rank_take_few_iterations(monkeypatch):
    """Further states that nothing drives leave the response of two, which are solved whole."""
    random, calls = np.random.default_rng(2), []
    A0, A1, H = [[-0.2, 1], [-1, -0.3]], [[-0.5, 0.1], [0.2, -0.8]], [[0.3, 0], [0.1, -0.2]]
    exact = pdlyap.step_response(DelaySystem(A0, A1, 0.01, np.eye(2), [1, 0], H=H, tau_H=0.02), [9])
    turn = linalg.qr(random.standard_normal((60, 60)))[0]
    A0, Q = turn @ linalg.block_diag(A0, -np.eye(58)) @ turn.T, turn[:, :2]
    system = DelaySystem(A0, Q @ A1 @ Q.T, 0.01, Q, Q[:, 0], H=Q @ H @ Q.T, tau_H=0.02)
    for name in "solve", "_apply":

        def counted(*arguments, name=name, method=getattr(step.Step, name)):  # noqa: B008
            calls.append(name)
            return method(*arguments)

        monkeypatch.setattr(step.Step, name, counted)
    assert_close(pdlyap.step_response(system, [9]), exact)
    assert calls.count("_apply") <= 1.5 * calls.count("solve")


@pytest.mark.parametrize("rank", [1, 40])
def test_a_small_model_does_not_hide_such_a_mode(rank):
    rod = pdlyap.examples.heated_rod(40)
    A0, A1 = sparse.block_diag([rod.A0, 300]), sparse.diags(-1.0 * (np.arange(41) < rank))
    system = DelaySystem(A0, A1, 0.1, np.append(rod.B, 1e-20), np.append(rod.C, 1))
    y = pdlyap.impulse_response(system, [0.5], options={"pdlyap_projection": "always"})
    assert y.item() == pytest.approx(1e-20 * np.exp(150), 1e-8)


def test_a_smith_predictor_moves_the_delay_out_of_the_loop():
    plant, late = DelaySystem(-1 / 3, B=1 / 3, C=1), pdlyap.delay(2)
    control = pdlyap.feedback(DelaySystem(0, B=1, C=2, D=6), plant - plant * late)
    times = np.linspace(0, 12, 25)
    y = pdlyap.step_response(pdlyap.feedback(late * plant * control), times)
    assert_close(y.ravel(), 1 - np.exp(-2 * np.maximum(times - 2, 0)))
    assert_close(pdlyap.simulate(late, times, np.sin).ravel(), np.sin(np.maximum(times - 2, 0)))


def test_an_output_may_magnify_a_small_oscillation():
    """The oscillator drives nothing else, and the output is the small difference of two states."""
    A0 = linalg.block_diag(-0.01, -0.01, [[0, 500], [-500, 0]])
    system, times = DelaySystem(A0, B=[1, 1, 1e-6, 0], C=[1, -1, 1, 0]), np.array([0, 1, 2.0])
    y = pdlyap.impulse_response(system, times, rtol=1e-3)
    assert_close(y.ravel(), 1e-6 * np.cos(500 * times), 1e-3)


@pytest.mark.parametrize("call", [pdlyap.step_response, pdlyap.impulse_response])
def test_a_large_stiff_rod_agrees_with_its_modes(call, monkeypatch):
    """Through its small model, and with all its states. Before 2τ the loop has acted once."""
    n, tau, times = 1000, 0.05, np.array([0.002, 0.03, 0.0501, 0.099])
    A0 = (n + 1) ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    B, C = n * models.basis_vector(n, n // 4), models.basis_vector(n, n // 2)
    rates = (2 * (n + 1) * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2
    residues = fft.dst(B, 1, norm="ortho") * fft.dst(C, 1, norm="ortho")
    # G = g − 20 g² exp(−sτ) + …, and g² has simple and double poles.
    gaps = rates - rates[:, None] + np.diag(np.full(n, np.inf))
    simple, late = 2 * residues * (residues / gaps).sum(axis=1), np.maximum(times - tau, 0)[:, None]
    if call is pdlyap.impulse_response:
        first, second = np.exp(-rates * times[:, None]), np.exp(-rates * late)
        double = late * second
    else:
        first, second = (-np.expm1(-rates * t) / rates for t in (times[:, None], late))
        double = special.gammainc(2, rates * late) / rates**2
    exact = first @ residues - 20 * (second @ simple + double @ residues**2)
    system = large.closed(None, A0, B, C, -20, tau)
    assert_close(call(system, times, options={"pdlyap_projection": "never"}).ravel(), exact)
    monkeypatch.delattr(choice, "_full")
    assert_close(call(system, times).ravel(), exact)


@pytest.mark.parametrize("call", [pdlyap.step_response, pdlyap.impulse_response])
def test_explicit_steps_of_a_wave_agree_with_implicit_ones(call, monkeypatch):
    wave, times = pdlyap.examples.wave(11, tau=0.7), [0, 0.3, 1.2, 1.9, 3.1, 8]
    B, C = np.c_[wave.B, 1e-9 * wave.C.T], [np.r_[wave.C, wave.B.T], np.r_[wave.B.T, wave.C]]
    system = replace(wave, B=B, tau_B=0.3, C=C, tau_C=[0, 0.2], E=2 * sparse.identity(wave.n))
    system = replace(system, H=0.3 * sparse.identity(wave.n), tau_H=1.4)
    system = replace(system, D=np.eye(2, 2) * [1, 0]) if call is pdlyap.step_response else system
    with monkeypatch.context() as patch:
        patch.delattr(choice, "_full")
        y = call(system, times)
    monkeypatch.setattr(choice, "explicit_plan", lambda *_: None)
    assert_close(y, call(system, times))


def test_held_nodes_are_zero_among_the_states():
    A0, E = [[-2, 1, 1], [1, -2, 0], [0, 0, -1]], np.diag([1, 1, 0])
    x = pdlyap.simulate(DelaySystem(A0, E=E), [0, 1], history=[1, 1, 0])
    assert_allclose(x, np.outer(np.exp([0, -1]), [1, 1, 0]), atol=1e-10)


def test_an_output_that_cancels_is_zero_or_has_a_warning():
    system = DelaySystem([[-1, 0.3], [0.3, -1]], -0.7 * np.eye(2), 1, B=[1, 1], C=[1, -1])
    assert abs(pdlyap.step_response(system, [1, 5])).max() < 1e-13
    with pytest.warns(PdlyapWarning, match="rounding in the states"):
        pdlyap.step_response(replace(system, B=[1, 1 + 1e-10]), [1, 5])


def test_runs_that_disagree_are_refused(monkeypatch):
    def faulty(*arguments, run=implicit._run):
        found = run(*arguments)
        return found._replace(y=found.y * (1 + 1e-7 * arguments[-1]))

    monkeypatch.setattr(implicit, "_run", faulty)
    with pytest.raises(ConvergenceError, match=r"differ by 1[.]0e-07"):
        pdlyap.step_response(DELAYED_LAG, [1, 2])


def test_an_overflow_and_endless_steps_are_refused(monkeypatch):
    with pytest.raises(ConvergenceError, match="grows beyond"):
        pdlyap.step_response(DelaySystem(1, B=1, C=1), [1000])
    monkeypatch.setattr(march, "_MOST_ATTEMPTS", 100)
    with pytest.raises(ConvergenceError, match="shorten the horizon"):
        pdlyap.simulate(DelaySystem([[0, 1], [-1, 0]]), [1e6], history=[1, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": 5}, "times must be a vector"),
        ({"times": []}, "times must be a vector"),
        ({"times": [-1, 1]}, "0 or more"),
        ({"times": [0, np.nan]}, "NaN"),
        ({"times": [1e300]}, "horizon is over"),
        ({"u": [1, 2, 3]}, r"samples of shape \(2, 1\)"),
        ({"times": [1, 2], "u": [1, 2]}, "rise from 0"),
        ({"u": lambda t: [t, t]}, "vector of length 1"),
        ({"u": lambda t: np.inf if 0.4 < t < 0.41 else 0}, r"u\(0.40.*NaN or Inf"),
        ({"history": [1, 2]}, "vector of length 1"),
        ({"system": DelaySystem(-1), "u": 1}, "u needs B"),
        ({"system": "model.mat"}, "must be a DelaySystem"),
        ({"rtol": 0}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        pdlyap.simulate(**{"system": DELAYED_LAG, "times": [0, 1]} | arguments)
