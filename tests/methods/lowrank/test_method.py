import logging

import known
import large
import models
import numpy as np
import pytest
from plate import heat_plate
from problems import problem_of
from scipy import linalg, sparse

import pdlyap
from pdlyap import ConvergenceError, DelaySystem, InputError
from pdlyap.examples import heated_rod, wave
from pdlyap.linalg.matrices import to_dense
from pdlyap.methods.lowrank import core
from pdlyap.methods.lowrank.method import suits
from pdlyap.methods.lowrank.plant import DualPlant
from pdlyap.methods.lowrank.search import solve_lowrank
from pdlyap.parallel.context import Checkpoint, Context, open_context

N = 60
ROD = heated_rod(N)
ONE, MEAN, X = sparse.identity(N), np.ones(N) / N, np.linspace(0, 1, N)
MASS = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(N, N)) / 6
SHUFFLE = sparse.csr_array(np.eye(N)[np.random.default_rng(0).permutation(N)])
DRIFT = N * sparse.diags([1.0, -1.0], [-1, 0], shape=(N, N))
FRACTIONS = (0, 1e-4, 0.02, 0.5, -0.7, 1)

pytestmark = pytest.mark.filterwarnings("ignore:the system is unstable")


def insulated(n):
    """Diffusion whose slowest mode, the constant, does not decay."""
    A = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n), format="lil")
    A[0, 0] = A[-1, -1] = -1
    return sparse.csr_array(A) * (n / np.pi) ** 2


def lowrank(system, **keywords):
    return pdlyap.solve(system, method="lowrank", **keywords)


def error(solution, U):
    times = solution.tau * np.array(FRACTIONS)
    size = max(np.linalg.norm(U(t)) for t in times)
    return max(np.linalg.norm(solution(t) - U(t)) for t in times) / size


def h2(system, solution):
    return np.sqrt(np.trace(system.B.T @ solution.apply(0, system.B)))


SYSTEMS = {
    "plate": heat_plate(8),
    "several outputs": DelaySystem(ROD.A0, ROD.A1, 1, C=[MEAN, 1e-3 * X, 2 * MEAN, 0 * X]),
    "several delays": DelaySystem(ROD.A0 / 20, [-ONE / 3, ROD.A1 / 50, -ONE], [1, 0.5, 0], C=MEAN),
    "mass matrix": DelaySystem(ROD.A0, ROD.A1, 1, C=X, E=MASS),
    "unsymmetric mass": DelaySystem(SHUFFLE @ ROD.A0, SHUFFLE @ ROD.A1, 1, C=X, E=SHUFFLE @ MASS),
    "convection": DelaySystem(ROD.A0 / 20 + DRIFT, -ONE / 2, 0.5, C=np.eye(N)[-1]),
    "mildly unstable": DelaySystem(ROD.A0 + ONE, ROD.A1, 1, C=MEAN),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_equals_the_dense_solution(name):
    solution = lowrank(SYSTEMS[name])
    assert solution.method == "lowrank"
    assert solution.residual == solution.history[-1] <= 1e-8
    assert error(solution, pdlyap.solve(SYSTEMS[name], method="collocation", rtol=1e-9)) < 1e-8
    rank = solution.basis.shape[1]
    assert rank < solution.n
    np.testing.assert_allclose(solution.basis.T @ solution.basis, np.eye(rank), atol=1e-12)


def test_a_basis_may_fill_the_space():
    system = known.stabilised()
    assert error(lowrank(system), known.direct_solution(system, system.C.T @ system.C)) < 1e-8


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_no_delay_gives_the_lyapunov_solution_to_rtol(rtol):
    system = DelaySystem(heated_rod(200).A0, C=np.ones(200))
    exact = linalg.solve_continuous_lyapunov(to_dense(system.A0).T, -np.ones((200, 200)))
    assert known.relative_error(lowrank(system, rtol=rtol)(0), exact) < rtol


def test_units_do_not_matter():
    usual = lowrank(ROD)
    for s in (1e-6, 1e6):
        scaled = lowrank(DelaySystem(s * ROD.A0, s * ROD.A1, 1 / s, C=s**2 * ROD.C))
        assert error(scaled, lambda t, s=s: s**3 * usual(s * t)) < 1e-8


def test_a_long_rod_has_the_known_h2_norm():
    system = heated_rod(10_000)
    solution = pdlyap.solve(system)
    assert solution.method == "lowrank"
    assert h2(system, solution) == pytest.approx(known.ROD_H2[10_000], rel=1e-8)


def test_the_transposed_plate_has_the_same_h2_norm():
    plate = heat_plate(40)
    dual = DelaySystem(plate.A0.T, plate.A1.T, plate.tau, B=plate.C.T, C=plate.B.T)
    assert h2(dual, lowrank(dual)) == pytest.approx(h2(plate, lowrank(plate)), rel=1e-8)


def heat_in_a_cube(kind):
    cube = large.block(5)
    if kind == "distributed":
        return DelaySystem(cube.A0, -3 * cube.E, 0.3, C=cube.C, E=cube.E)
    if kind == "unsymmetric mass":
        mixing = sparse.identity(cube.n) + 0.3 * sparse.eye(cube.n, k=1)
        return DelaySystem(mixing @ cube.A0, mixing @ cube.A1, 0.1, C=cube.C, E=mixing @ cube.E)
    return cube


@pytest.fixture
def shifts(monkeypatch):
    """The points at which the basis has the plant factored, by the way it is done."""
    monkeypatch.setattr("pdlyap.methods.lowrank.search._CHEAP_FILL", 0)
    found = {"factor": [], "factor_exactly": []}
    for name, points in found.items():

        def recorded(plant, s, factor=getattr(DualPlant, name), points=points):  # noqa: B008
            points.append(s)
            return factor(plant, s)

        monkeypatch.setattr(DualPlant, name, recorded)
    return found


def assert_agrees_with_the_quadrature(solution, system):
    X = np.random.default_rng(0).standard_normal((system.n, 3))
    U = pdlyap.solve(system, method="quadrature", rtol=1e-9)
    for t in solution.tau * np.array([0, 0.4, -1]):
        difference = solution.apply(t, X) - U.apply(t, X)
        assert np.linalg.norm(difference) < 1e-8 * np.linalg.norm(U.apply(0, X))


@pytest.mark.parametrize("kind", ["loop", "distributed", "unsymmetric mass"])
def test_a_costly_factorisation_is_real_and_serves_a_band(kind, shifts):
    system = heat_in_a_cube(kind)
    solution = lowrank(system)
    assert 0 < len(shifts["factor"]) <= 5 and not shifts["factor_exactly"]
    assert solution.basis.shape[1] < 50
    assert_agrees_with_the_quadrature(solution, system)


@pytest.mark.parametrize("decay", [1e-5, 1e-2])
def test_a_faint_resonance_between_the_real_shifts_is_not_lost(decay, shifts):
    cube, resonance = large.block(5), [[-decay, 40], [-40, -decay]]
    A0, A1, E = (
        sparse.block_diag(pair)
        for pair in [(cube.A0, resonance), (cube.A1, np.zeros((2, 2))), (cube.E, np.eye(2))]
    )
    seen = 3e-5 * decay**0.5
    U = lowrank(DelaySystem(A0, A1, cube.tau, C=np.append(cube.C, [seen, 0]), E=E))(0)
    assert shifts["factor"]
    # The output is seen·exp(−decay·t) times a cosine for one state, and a sine for the other.
    expected = seen**2 / (2 * decay)
    assert abs(U[-1, -1] + U[-2, -2] - expected) < 1e-8 * np.linalg.norm(U) < expected / 10


def test_a_faint_link_to_a_large_state_is_not_overlooked():
    """The first basis vector leaves a residual of 1e-11 and a U that is all wrong."""
    chain = np.array([[-1, 1e-11, 0], [0, -2, 1e11], [0, 0, -3]])
    solution = lowrank(DelaySystem(sparse.block_diag([chain, -ONE]), C=np.eye(N + 3)[0]))
    # The third state reaches the output as e^−t/2 − e^−2t + e^−3t/2, whose square sums to 1/120.
    assert solution(0)[2, 2] == pytest.approx(1 / 120, rel=1e-8)


def test_a_faint_mode_that_explodes_is_refused():
    system = DelaySystem(
        insulated(N) - ONE + sparse.diags(400.0 * (X > 0.9)), 0 * ONE, 0.1, C=X == 0
    )
    with pytest.raises(ConvergenceError, match="unstable"):
        lowrank(system)


@pytest.mark.parametrize(
    "system",
    [DelaySystem(insulated(N), -ONE, np.pi / 2, C=MEAN), DelaySystem(insulated(N), C=X)],
    ids=["roots at ±i", "root at 0"],
)
def test_a_singular_equation_gives_no_number(system):
    """Even without the search for slow roots, which would name the cause."""
    with (
        open_context(options={"pdlyap_probe_uniqueness": False}) as context,
        pytest.raises(ConvergenceError, match=r"no trustworthy solution|U still changes"),
    ):
        solve_lowrank(problem_of(context, system), 1e-8)


def test_a_wave_is_declined_early():
    with pytest.raises(ConvergenceError, match=r"at rank \d\d, .* not of low rank") as caught:
        lowrank(wave(23))
    assert min(caught.value.history) > 0.01


def test_an_output_that_is_an_integrator_does_not_stall_the_basis():
    system = models.platoon(5)
    expected = pdlyap.h2_norm(system, method="quadrature")
    assert h2(system, lowrank(system)) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(ConvergenceError, match="not of low rank"):
        lowrank(models.platoon(250))


def test_zero_output_gives_zero():
    assert not lowrank(DelaySystem(ROD.A0, ROD.A1, 1, C=0 * X))(0.5).any()


def test_too_many_outputs_for_the_memory_are_refused():
    rod = heated_rod(100_000)
    with pytest.raises(InputError, match="fewer outputs"):
        lowrank(DelaySystem(rod.A0, C=sparse.identity(rod.n)))


def test_what_suits():
    rod = heated_rod(1000)
    assert suits(rod) and suits(heat_plate(40))
    assert not suits(ROD) and not suits(wave(23))
    assert not suits(DelaySystem(rod.A0)) and not suits(DelaySystem(rod.A0, C=np.eye(50, 1000)))


def test_the_projected_equation_is_silent_and_has_its_own_options(caplog):
    with caplog.at_level(logging.INFO, "pdlyap"):
        lowrank(ROD, rtol=1e-4)
    assert caplog.messages and all(line.startswith("lowrank") for line in caplog.messages)
    with pytest.raises(InputError, match="no_such_type"):
        lowrank(ROD, rtol=1e-4, options={"lowrank_ksp_type": "no_such_type"})


def test_a_checkpoint_resumes_the_search():
    class Memory(Checkpoint):
        def __init__(self, saved=None):
            self.saved, self.offers = saved, []

        def restore(self, method):
            return self.saved

        def offer(self, method, state):
            assert method == "lowrank"
            self.offers.append(state())

    def run(checkpoint):
        with open_context() as context:
            saving = Context(context.comm, context.options, checkpoint)
            return solve_lowrank(problem_of(saving, ROD), 1e-8)

    whole = run(first := Memory())
    resumed = run(second := Memory(first.offers[-1]))
    assert len(second.offers) == 1 < len(first.offers)
    assert resumed.iterations == whole.iterations
    assert error(resumed, whole) < 1e-8


def test_a_wildly_unstable_core_is_refused_before_any_iteration(monkeypatch):
    monkeypatch.setattr(core.Collocation, "iterate", pytest.fail)
    system = DelaySystem(np.diag([-1.0, 40.0]), 0.1 * np.ones((2, 2)), 1, C=[1, 1])
    with open_context() as context, pytest.raises(ConvergenceError, match=r"grow by exp\(40\)"):
        core._solve(problem_of(context, system), system, 1e-8, has_slow_modes=False)
