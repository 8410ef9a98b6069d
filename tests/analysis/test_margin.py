"""Delay margins, against published values, closed forms and a sweep of the loop gain."""

import warnings

import known
import launch
import margins
import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import pdlyap
from pdlyap import DelaySystem, delay_margin
from pdlyap.analysis import margin as margin_module
from pdlyap.analysis.margin_check import check_interval
from pdlyap.spectrum.crossings import boxes, search
from pdlyap.spectrum.crossings.interval import Crossing, End


@pytest.fixture(params=["eigenvalues", "boxes"])
def either_search(request, monkeypatch):
    if request.param == "boxes":
        monkeypatch.setattr(search, "is_small", lambda *_: False)


def scalar_margin(a, b):
    """The delay and the frequency at which x' = a x + b x(t − τ) loses stability, for b < −|a|."""
    omega = np.sqrt(b**2 - a**2)
    return np.arccos(-a / b) / omega, omega


def oscillator(damping, gain, tau):
    return DelaySystem([[0, 1], [-1, -damping]], [[0, 0], [-gain, 0]], tau)


def oscillator_window(damping, gain):
    """x'' + c x' + x = −k x(t − τ) has the root iω where |1 − ω² + icω| = k."""
    omega = np.sqrt(np.roots([1, damping**2 - 2, 1 - gain**2]))
    return np.sort(-np.angle(omega**2 - 1 - 1j * damping * omega) % (2 * np.pi) / omega)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (DelaySystem([[-2, 0], [0, -0.9]], [[-1, 0], [-1, -1]], 1), (0, 6.1725813712)),
        (DelaySystem([[0, 1], [-2, 0.1]], [[0, 0], [1, 0]], 1), (0.1001682685, 1.7178581783)),
        (known.han(), (0, 2.2254790357)),
        (
            DelaySystem([[0.5, 0], [-1, -1]], np.diag([-1, 0]), 1, E=np.diag([1, 0])),
            (0, 1.2091995762),
        ),
    ],
    ids=["triangular", "stabilised by its delay", "neutral", "descriptor"],
)
def test_published_margins(system, expected, either_search):
    assert tuple(delay_margin(system)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("a", "b"), [(0, -1), (0.9, -1), (-1, -1.001), (-3e6, -5e6), (0, -1e-7)])
@pytest.mark.parametrize("share", [0, 1e-6, 0.999])
def test_scalar_systems_from_any_present_delay(a, b, share):
    high, omega = scalar_margin(a, b)
    margin = delay_margin(DelaySystem(a, b, share * high))
    assert (margin.low, margin.high, margin.high_frequency) == pytest.approx((0, high, omega), 1e-9)


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_a_narrow_window_is_not_stepped_over(width):
    damping = 0.02
    gain = damping * np.sqrt(1 - damping**2 / 4) * (1 + (width * np.pi / 4) ** 2 / 2)
    start, stop = oscillator_window(damping, gain)
    assert (stop - start) / start == pytest.approx(width, rel=0.1)
    assert delay_margin(oscillator(damping, gain, 0.3)).high == pytest.approx(start, rel=1e-8)
    assert delay_margin(oscillator(damping, gain, 4)).low == pytest.approx(stop, rel=1e-8)


@pytest.mark.parametrize(
    "system",
    [
        DelaySystem(-2, 1, 1),
        DelaySystem(-1, -1, 1),
        oscillator(0.02, 0.0199, 1),
        DelaySystem(
            [[0, 1], [-1, -1]], [[[0, 0], [0.1 * k, 0]] for k in (1, 2, -3)], [1, np.e, 0.3]
        ),
        DelaySystem(-1, 0.2, 1, H=0.5, tau_H=np.pi),
        pdlyap.examples.heated_rod(200),
    ],
    ids=["dominated", "on the edge", "oscillator", "three delays", "neutral", "rod"],
)
def test_stable_for_every_delay(system):
    assert tuple(delay_margin(system)) == (0, np.inf)


def test_a_difference_equation_that_any_delay_destabilises():
    system = DelaySystem(-np.eye(2), np.diag([0, -2]), 0, E=np.diag([1, 0]))
    assert tuple(delay_margin(system)) == (0, 0)


@pytest.mark.parametrize("ratio", [0.5, 0.37, 1 / np.pi])
@pytest.mark.parametrize("gains", [(-1, -2), (-0.7, 0.4)])
def test_two_delays_scale_together(ratio, gains):
    """iω = a(φ) = −1 + b exp(−iφ) + c exp(−iφ·ratio) has a root wherever Re a = 0 < Im a."""

    def a(phase):
        return -1 + gains[0] * np.exp(-1j * phase) + gains[1] * np.exp(-1j * phase * ratio)

    grid = np.linspace(0, 300, 300_001)
    changes = np.flatnonzero(np.diff(np.sign(a(grid).real)))
    phases = [optimize.brentq(lambda p: a(p).real, *grid[i : i + 2]) for i in changes]
    expected = min((p / a(p).imag for p in phases if a(p).imag > 0), default=np.inf)
    system = DelaySystem(-1, gains, [0.1, 0.1 * ratio])
    assert delay_margin(system).high == pytest.approx(expected, rel=1e-9)


def modal_system(n, seed):
    """A dense system made of scalar ones, and the least of their margins."""
    random = np.random.default_rng(seed)
    a, b = -(10 ** random.uniform(-1, 1, n)), -random.uniform(0.1, 2, n)
    T, E = random.normal(size=(2, n, n)) + 2 * np.sqrt(n) * np.eye(n)
    A0, A1 = (E @ linalg.solve(T, np.diag(d) @ T) for d in (a, b))
    return DelaySystem(A0, A1, 0.2, E=E), min(scalar_margin(a[b < a], b[b < a])[0])


@pytest.mark.parametrize(("n", "seed"), [(8, 0), (40, 1)])
def test_dense_systems_with_a_mass(n, seed):
    system, expected = modal_system(n, seed)
    assert delay_margin(system).high == pytest.approx(expected, rel=1e-9)


def test_a_large_sparse_system():
    """Every mode of the rod has the feedback −3 x(t − τ), and the slowest gives way first."""
    rod = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(2000, 2000)) * (2001 / np.pi) ** 2
    slowest = -((2 * 2001 / np.pi * np.sin(np.pi / 4002)) ** 2)
    margin = delay_margin(DelaySystem(rod, -3 * sparse.identity(2000), 0.1))
    assert (margin.high, margin.high_frequency) == pytest.approx(scalar_margin(slowest, -3), 1e-8)


@pytest.mark.parametrize("f0", [5, 8])
def test_the_wave_against_a_sweep_of_its_loop_gain(f0):
    wave = pdlyap.examples.wave(3, tau=0.01, f0=f0)
    A0, A1 = wave.A0.toarray(), wave.A1.toarray()

    def gains(omega):
        values = np.linalg.eigvals(np.linalg.solve(1j * omega * np.eye(18) - A0, A1))
        return values[np.argsort(abs(values))]

    grid = np.linspace(0.01, 15, 1500)
    delays = [np.inf]
    for i, k in np.argwhere(np.diff([abs(gains(omega)) > 1 for omega in grid], axis=0)):
        omega = optimize.brentq(lambda omega, k=k: abs(gains(omega)[k]) - 1, *grid[i : i + 2])
        delays += [
            np.angle(g) % (2 * np.pi) / omega for g in gains(omega) if abs(abs(g) - 1) < 1e-8
        ]
    assert (len(delays) > 1) == (f0 == 8)
    assert delay_margin(wave).high == pytest.approx(min(delays), rel=1e-8)


def test_an_unstable_system_has_none():
    with pytest.raises(pdlyap.UnstableError):
        delay_margin(known.pure_delay(tau=2))
    with pytest.raises(pdlyap.InputError, match="DelaySystem"):
        delay_margin(np.eye(2))


def test_a_search_that_ends_early_gives_what_it_knows(monkeypatch):
    monkeypatch.setattr(search, "is_small", lambda *_: False)
    monkeypatch.setattr(boxes, "_MOST_DENSE_BOXES", 40)
    with pytest.raises(pdlyap.ConvergenceError, match="at least") as caught:
        delay_margin(known.pure_delay())
    assert caught.value.iterate[0] <= 1 <= caught.value.iterate[1] <= np.pi / 2 + 1e-9


class TestTextbookLoops:
    def test_a_motor(self, either_search):
        """20 / (s (s + 1))."""
        omega = np.sqrt((np.sqrt(1601) - 1) / 2)
        margin = delay_margin(DelaySystem([[0, 1], [0, -1]], [[0, 0], [-20, 0]], 0.01))
        assert margin.high == pytest.approx(np.arctan(1 / omega) / omega, rel=1e-10)

    @pytest.mark.parametrize("gain", [13, 15, 18])
    def test_a_double_lag(self, gain, either_search):
        """gain / (s + 1)²."""
        omega = np.sqrt(gain - 1)
        margin = delay_margin(DelaySystem([[0, 1], [-1, -2]], [[0, 0], [-gain, 0]], 0.01))
        assert margin.high == pytest.approx(2 * np.arctan(1 / omega) / omega, rel=1e-10)

    @pytest.mark.parametrize("agents", [3, 4, 5])
    def test_a_multiple_root(self, agents, either_search):
        """The determinant is (s + 2 exp(−sτ)) to the power of the agents."""
        A1 = linalg.companion(np.poly([-2] * agents))[::-1, ::-1]
        margin = delay_margin(DelaySystem(0 * A1, A1, 0.1))
        assert (margin.high, margin.high_frequency) == pytest.approx((np.pi / 4, 2), rel=1e-8)

    def test_a_plant_without_damping_is_marginal_without_a_delay(self, either_search):
        margin = delay_margin(oscillator(0, -0.5, 1))
        assert tuple(margin) == (0, pytest.approx(np.pi / np.sqrt(1.5)))

    def test_a_root_that_only_touches_the_axis_ends_the_interval(self):
        gain = 0.2 * np.sqrt(0.99)
        expected = oscillator_window(0.2, gain * (1 + 1e-15)).mean()
        assert delay_margin(oscillator(0.2, gain, 0.3)).high == pytest.approx(expected, rel=1e-6)

    def test_the_longest_delay_may_lie_in_no_loop(self):
        system = DelaySystem(np.diag([0, -1]), [np.diag([-1, 0]), [[0, 0], [1, 0]]], [1, 3])
        assert delay_margin(system).high == pytest.approx(3 * np.pi / 2)

    @pytest.mark.parametrize(
        "system",
        [DelaySystem(-0.5, B=1.5, C=1, tau_B=1), DelaySystem(-np.eye(2), [[0, 1], [0, 0]], 1)],
        ids=["at the input", "between states"],
    )
    def test_an_open_loop_gets_a_warning(self, system):
        with pytest.warns(pdlyap.PdlyapWarning, match="no delay lies in a feedback loop"):
            assert tuple(delay_margin(system)) == (0, np.inf)


class TestRootsAtZero:
    def test_two_machines(self, either_search):
        margin = delay_margin(known.two_machines())
        assert (margin.high, margin.roots_at_zero) == (pytest.approx(0.3552275, abs=1e-7), 1)

    def test_a_large_sparse_ring_of_double_integrators(self):
        """Its mean is a Jordan chain. The fastest mode has the loop 4 (s + 1) / s²."""
        ring = sparse.diags([-1.0, -1, 2, -1, -1], [-59, -1, 0, 1, 59], (60, 60))
        A0, A1 = sparse.eye(120, k=60), sparse.kron([[0, 0], [-1, -1]], ring)
        margin = delay_margin(DelaySystem(A0, A1, 0.1))
        expected = margins.first_crossing(np.array([4, 4]), np.array([1, 0, 0]))
        assert (margin.high, margin.roots_at_zero) == (pytest.approx(expected, rel=1e-9), 2)

    def test_a_real_root_may_pass_through_zero(self, either_search):
        """s − 1 + exp(−sτ) has the slope 1 − τ at 0."""
        margin = delay_margin(DelaySystem(1, -1, 0.5))
        assert (margin.high, margin.high_frequency) == (pytest.approx(1), 0)

    def test_delayed_neighbours_never_destabilise_a_network(self):
        links = [np.roll(np.eye(6), shift, axis=0) for shift in (1, -1)]
        margin = delay_margin(DelaySystem(-2 * np.eye(6), links, [1, np.sqrt(0.5)]))
        assert (*margin, margin.roots_at_zero) == (0, np.inf, 1)

    @pytest.mark.parametrize("system", [known.ring(tau=0.5), DelaySystem(1, -1, 2)])
    def test_the_other_roots_must_be_stable(self, system):
        with pytest.raises(pdlyap.UnstableError, match="is unstable"):
            delay_margin(system)


class TestChecks:
    @pytest.mark.parametrize(
        ("ends", "message"),
        [
            ((0.1001682685, np.inf), "unstable at the delay"),
            ((0.0, 1.7178581783), "unstable at the delay"),
            ((0.1001682685, 1.73), "unstable at the delay"),
            ((0.1001682685, 1.7), "stable just beyond 1.7"),
            ((0.2, 1.7178581783), "stable just beyond 0.2"),
        ],
    )
    def test_the_verdicts_catch_a_wrong_interval(self, ends, message, monkeypatch):
        def wrong(*arguments):
            interval = search.nearest_crossings(*arguments)
            interval.below, interval.above = map(Crossing, ends)
            return interval

        monkeypatch.setattr(margin_module, "nearest_crossings", wrong)
        with pytest.raises(pdlyap.ConvergenceError, match=message):
            delay_margin(DelaySystem([[0, 1], [-2, 0.1]], [[0, 0], [1, 0]], 1))

    def test_a_failed_iteration_rules_nothing_out(self, either_search, monkeypatch):
        for module in search, boxes:
            monkeypatch.setattr(module, "crossing_near", lambda *_: None)
        with pytest.raises(pdlyap.ConvergenceError, match="at least") as caught:
            delay_margin(known.pure_delay(), options={"roots_effort": 0.01})
        assert caught.value.iterate == pytest.approx((0, np.pi / 2), rel=1e-3)

    def test_a_margin_that_rounding_decides_is_refused_with_what_is_known(self):
        with pytest.raises(pdlyap.ConvergenceError, match="rounding hides") as caught:
            delay_margin(DelaySystem(-1, -1 - 2.0**-39, 1))
        assert np.pi * 2**17 < caught.value.iterate[1] < np.pi * 2**19

    def test_an_end_that_rounding_could_move_gets_a_warning(self):
        def check(beyond):
            ends = End(0.0, None), 0.5, End(1.0, 1.0, 0.1)
            check_interval("delay", lambda delay: "stable" if delay < 1 else beyond, *ends, 9.0)

        with pytest.warns(pdlyap.PdlyapWarning, match="could move the end 1 by 1.0e-01"):
            check("unstable")
        with pytest.raises(pdlyap.ConvergenceError, match=r"from 0 to 0\.9 at least"):
            check("marginal")

    def test_a_defective_crossing_is_right_with_a_warning_or_is_refused(self):
        """Which of the two depends on the last bits of the verdict beyond the end."""
        case, found = margins.repeated(127), None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = delay_margin(case.system)
            except pdlyap.ConvergenceError as refusal:
                assert "hides whether a root reaches" in str(refusal)
        if found is not None:
            assert case.agrees_with(found) and "could move the end" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", margins.FAMILIES[:-1])
def test_random_systems(family, seed):
    case = family(seed)
    assert case.agrees_with(delay_margin(case.system))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", [margins.rational, margins.repeated, margins.network])
def test_random_systems_by_boxes(family, seed, monkeypatch):
    monkeypatch.setattr(search, "is_small", lambda *_: False)
    case = family(seed)
    assert case.agrees_with(delay_margin(case.system))


@pytest.mark.parametrize("seed", [1015, 1195, 1231])
def test_a_secant_step_that_lands_on_the_centre_of_a_triple_root(seed):
    case = margins.repeated(seed)
    assert case.agrees_with(delay_margin(case.system))


@pytest.mark.parametrize("seed", [1098, 1138, 1178])
def test_a_neutral_crossing_above_the_rate_of_the_coefficients(seed):
    case = margins.neutral(seed)
    assert case.agrees_with(delay_margin(case.system))


@pytest.mark.parametrize("seed", [1226, 3106])
def test_a_multiple_root_that_only_nears_the_axis_gives_no_end(seed):
    """Whether rounding hides the true margin, inf, depends on the BLAS."""
    case = margins.repeated(seed)
    try:
        assert delay_margin(case.system).high == case.high == np.inf
    except pdlyap.ConvergenceError as refusal:
        assert "hides whether a root reaches" in str(refusal)


def test_a_longest_delay_whose_term_is_zero_still_sets_the_scale():
    assert delay_margin(DelaySystem(0, [-1, 0], [0.5, 1])).high == pytest.approx(np.pi)


def test_on_three_ranks():
    source = """
        import numpy as np, pdlyap, pytest
        small = pdlyap.DelaySystem([[0, 1], [-2, 0.1]], [[0, 0], [1, 0]], 1)
        assert tuple(pdlyap.delay_margin(small)) == pytest.approx((0.1001682685, 1.7178581783))
        larger = pdlyap.DelaySystem(np.zeros((30, 30)), -np.diag(np.linspace(0.1, 1, 30)), 1)
        assert pdlyap.delay_margin(larger).high == pytest.approx(np.pi / 2)
        import known, margins
        assert pdlyap.delay_margin(known.two_machines()).high == pytest.approx(0.3552275)
        for case in margins.several_delays(0), margins.network(3):
            assert case.agrees_with(pdlyap.delay_margin(case.system))
    """
    launch.run_script(3, source)
