"""A loop's margins, against closed forms, a dense sweep of frequency and python-control."""

import launch
import numpy as np
import nyquist
import pytest
from nyquist import block
from scipy import sparse
from scipy.optimize import brentq

import pdlyap
from pdlyap import DelaySystem, delay, loop_margins
from pdlyap.analysis import loop_margins as module
from pdlyap.spectrum.crossings.interval import End


def figures(margins):
    return (*margins.gain, margins.phase, margins.delay)


@pytest.mark.parametrize(("K", "tau"), [(1, 1), (3e5, 1e-6), (1e-9, 1), (2, 1e-9)])
def test_an_integrator_with_dead_time(K, tau):
    found = loop_margins(DelaySystem(0, B=K, C=1) * delay(tau))
    expected = 0, np.pi / (2 * K * tau), 90 - np.degrees(K * tau), np.pi / (2 * K) - tau
    assert figures(found) == pytest.approx(expected, rel=1e-10)
    assert found.gain_frequency == (None, pytest.approx(np.pi / (2 * tau)))
    assert (found.phase_frequency, found.delay_frequency) == pytest.approx((K, K))


def test_an_unstable_plant_has_a_least_gain_at_the_frequency_0():
    found = loop_margins(block([2], [1, -1]))
    assert figures(found) == pytest.approx((0.5, np.inf, 60, np.pi / 3 / np.sqrt(3)))
    assert found.gain_frequency == (0, None)


@pytest.mark.parametrize(
    ("numerator", "denominator"),
    [([1], [1, 1, 0]), ([1, 1], [1, 0, 0]), ([1, 0, 4], [1, 3, 3, 1]), ([1], [1, 1])],
    ids=["-180 degrees at infinity", "and at 0", "a zero on the axis", "a gain of 1 at 0"],
)
def test_a_limit_that_is_only_approached_is_no_crossing(numerator, denominator):
    loop = nyquist.series(np.array(numerator), np.array(denominator), 0)
    assert figures(loop_margins(loop.system)) == pytest.approx(nyquist.swept(loop))


class TestFeedthrough:
    def test_with_a_delay_it_limits_the_gain(self):
        found = loop_margins(block([0.5, 0.1], [1, 1]) * delay(1))
        assert figures(found) == pytest.approx((0, 2, np.inf, np.inf))
        assert found.gain_frequency[1] == np.inf

    def test_a_large_one_stands_no_delay(self):
        found = loop_margins(block([2, 0.5], [1, 1]))
        lead = np.degrees(np.arctan(2) - np.arctan(0.5))
        assert figures(found) == pytest.approx((0, np.inf, 180 - lead, 0))
        assert (found.phase_frequency, found.delay_frequency) == (pytest.approx(0.5), np.inf)

    def test_one_of_exactly_1_is_no_crossover(self):
        assert figures(loop_margins(block([1, 2], [1, 1]))) == (0, np.inf, np.inf, 0)

    def test_an_echo_beside_a_direct_path(self):
        """L = 0.3 + 0.4 z/(1 + 0.4 z) runs from −11/30 to 41/70, so it stands any delay."""
        found = loop_margins(0.3 + pdlyap.feedback(0.4 * delay(1)))
        assert figures(found) == pytest.approx((0, 30 / 11, np.inf, np.inf))

    def test_the_verdicts_catch_a_false_delay_margin_of_0(self, monkeypatch):
        found = module.Margins()
        found.delay = End(0.0, np.inf)
        monkeypatch.setattr(module, "nearest_margins", lambda *_: found)
        with pytest.raises(pdlyap.ConvergenceError, match="stable just beyond 0"):
            loop_margins(block([0.5, 0], [1, 1]))

    @pytest.mark.parametrize("d", [-0.5, -0.3, -1e-3, -2, -7])
    @pytest.mark.parametrize(
        "build",
        [
            lambda d: d,
            lambda d: d * block([1, 2], [1, 1]) * block([1, 1], [1, 2]),
            lambda d: d + block([1e-12], [1, 1]),
            lambda d: DelaySystem(-np.eye(2), B=[0, 1], C=[1, d], E=np.diag([1, 0])),
        ],
        ids=["a number", "hidden modes", "nearly static", "a descriptor system"],
    )
    def test_a_negative_static_loop_ends_where_it_is_ill_posed(self, build, d):
        expected = (0, -1 / d, np.inf, np.inf) if d > -1 else (-1 / d, np.inf, np.inf, 0)
        assert figures(loop_margins(build(d))) == pytest.approx(expected, rel=1e-8)

    def test_it_sets_the_frequency_of_a_static_loop(self):
        assert loop_margins(-0.5).gain_frequency == (None, np.inf)

    def test_a_pure_delay(self):
        assert figures(loop_margins(0.25 * delay(3))) == pytest.approx((0, 4, np.inf, np.inf))


def sheared_lags(shear):
    """2/(s + 1)³ in ill-conditioned coordinates. All entries are integers, so none is rounded."""
    N, one = shear * np.eye(3, k=1), np.eye(3)
    upper, inverse = one + N, one - N + N @ N
    T, U = upper.T @ upper, inverse @ inverse.T
    return DelaySystem(U @ (np.eye(3, k=-1) - one) @ T, B=2 * U[:, 0], C=T[2])


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
def test_ill_conditioned_coordinates_cost_few_digits():
    omega = np.sqrt(2 ** (2 / 3) - 1)
    phase = np.pi - 3 * np.arctan(omega)
    expected = 0, 4, np.degrees(phase), phase / omega
    assert figures(loop_margins(sheared_lags(14))) == pytest.approx(expected, rel=1e-11)


def test_a_resonance_that_only_touches_the_unit_circle():
    """k/(s² + cs + 1) peaks at 1 where ω² = 1 − c²/2."""
    c = 0.2
    omega, k = np.sqrt(1 - c**2 / 2), c * np.sqrt(1 - c**2 / 4)
    found = loop_margins(block([k], [1, c, 1]))
    assert found.delay == pytest.approx((np.pi - np.arctan2(c * omega, 1 - omega**2)) / omega, 1e-6)
    assert loop_margins(block([k * (1 - 1e-9)], [1, c, 1])).delay == np.inf


def test_a_narrow_peak_a_million_periods_away_sets_the_gain_margin():
    omega, damping = 1e7, 1e-3
    resonance = block([0.9 * 2 * damping * omega, 0], [1, 2 * damping * omega, omega**2])
    margins = module.ClosedLoop(module.transfer_of((block([0.3], [1, 1]) + resonance) * delay(1)))
    with module.open_context() as context:
        assert module.nearest_margins(context, margins).high.value == pytest.approx(1 / 0.9, 2e-6)


@pytest.mark.parametrize(("n", "inner"), [(1200, 0), (60, 3)], ids=["projected", "of full rank"])
def test_a_rod_against_the_sum_of_its_modes(n, inner):
    """It is heated and read at two points, and may have the further term −inner·x(t − 0.1)."""
    A0 = sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    heater, sensor, angles = 3 * n // 10, 7 * n // 10, np.arange(1, n + 1) * np.pi / (n + 1)
    B, C = 30 * (n + 1) * np.eye(n, 1, -heater), np.eye(1, n, sensor)
    found = loop_margins(DelaySystem(A0, -inner * sparse.identity(n), 0.1, B, C) * delay(0.01))

    def L(omega):
        poles = (2 * (n + 1) * np.sin(angles / 2)) ** 2 + inner * np.exp(-0.1j * omega)
        residues = 60 * np.sin(angles * (heater + 1)) * np.sin(angles * (sensor + 1))
        return (residues / (1j * omega + poles)).sum() * np.exp(-0.01j * omega)

    assert L(found.gain_frequency[1]) == pytest.approx(-1 / found.gain[1], rel=1e-8)
    assert L(found.phase_frequency) == pytest.approx(-np.exp(1j * np.radians(found.phase)), 1e-8)


@pytest.mark.parametrize("seed", range(len(nyquist.FAMILIES)))
def test_textbook_loops(seed):
    assert nyquist.error(seed) < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_without_delays_it_agrees_with_python_control(seed):
    control = pytest.importorskip("control")
    loop = nyquist.stable_loop(nyquist.rational, 100 + seed)
    model = control.tf(loop.N[0][0], loop.P[0][0])
    gains, phases, _, _, omega, _ = control.stability_margins(model, returnall=True)
    D = control.ss(model).D.item()
    gains = np.append(gains[gains > 1e-12], [-1 / D] if D < 0 else [])
    expected = (
        gains[gains < 1].max(initial=0),
        gains[gains > 1].min(initial=np.inf),
        abs(phases).min(initial=np.inf),
        (np.radians(phases % 360) / omega).min(initial=np.inf) if abs(D) < 1 else 0,
    )
    assert figures(loop_margins(model)) == pytest.approx(expected, rel=1e-7)


class TestRefusals:
    def test_an_unstable_closed_loop(self):
        with pytest.raises(pdlyap.UnstableError, match=r"feedback\(L\) must be stable"):
            loop_margins(block([2], [1, 0]) * delay(1))

    @pytest.mark.parametrize(
        ("L", "message"),
        [
            (DelaySystem(-np.eye(2), B=np.eye(2), C=[1, 0]), "one input and one output"),
            (DelaySystem(-1), "needs B and C"),
        ],
    )
    def test_bad_input(self, L, message):
        with pytest.raises(pdlyap.InputError, match=message):
            loop_margins(L)

    def test_a_loop_that_rounding_hides_is_not_advised_more_work(self):
        closed = module.ClosedLoop(module.transfer_of(sheared_lags(300)))
        refusal = pytest.raises(pdlyap.ConvergenceError, match="better conditioned")
        with module.open_context(None, {"roots_effort": 0.01}) as context, refusal:
            module.nearest_margins(context, closed)

    @pytest.mark.parametrize("factor", [0.99, 1.01])
    @pytest.mark.parametrize("name", ["low", "high", "phase", "delay"])
    def test_the_verdicts_catch_a_wrong_margin(self, name, factor, monkeypatch):
        search = module.nearest_margins

        def wrong(*arguments):
            found = search(*arguments)
            setattr(found, name, End(getattr(found, name).value * factor))
            return found

        monkeypatch.setattr(module, "nearest_margins", wrong)
        with pytest.raises(pdlyap.ConvergenceError, match="failed its check"):
            loop_margins(block([2], [1, -1]) * delay(0.2))


def test_on_three_ranks():
    source = """
        import numpy as np, nyquist, pdlyap, pytest
        found = pdlyap.loop_margins(pdlyap.DelaySystem(0, B=2, C=1) * pdlyap.delay(0.5))
        expected = np.pi / 2, 90 - np.degrees(1), np.pi / 4 - 0.5
        assert (found.gain[1], found.phase, found.delay) == pytest.approx(expected, rel=1e-10)
        assert nyquist.error(nyquist.FAMILIES.index(nyquist.smith)) < 1e-9
    """
    launch.run_script(3, source)


@pytest.mark.parametrize("dead_time", [0, 0.01])
def test_a_faint_inner_loop_that_is_almost_unstable_sets_the_gain_margin(dead_time):
    """Its gain peaks at 0.9999 between two samples of a band, at which it hardly shows in L."""
    band_pass = [0.9999 * 70, 0], [1, 70, 70**2]
    inner = pdlyap.feedback(block(*band_pass) * delay(5))
    found = loop_margins(block([0.16], [1, 3, 3, 1]) * delay(dead_time) + 1e-5 * inner)

    def L(omega):
        s = 1j * omega
        gain = np.polyval(band_pass[0], s) / np.polyval(band_pass[1], s) * np.exp(-5 * s)
        return 0.16 * np.exp(-dead_time * s) / (s + 1) ** 3 + 1e-5 * gain / (1 + gain)

    omega = brentq(lambda omega: L(omega).imag, 69.74, 69.75, xtol=1e-14)
    assert (found.gain[1], found.gain_frequency[1]) == pytest.approx((-1 / L(omega).real, omega))
