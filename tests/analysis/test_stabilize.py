"""Stabilising parameters, judged by closed forms for the roots."""

import launch
import numpy as np
import pytest
import unstable
from scipy.special import lambertw

import pdlyap
from pdlyap import DelaySystem, stabilize


def scalar(a):
    return lambda p: DelaySystem(a, -p[0], 1)


def scalar_abscissa(a, k):
    """That of x' = a x − k x(t − 1)."""
    return a + lambertw(-k * np.exp(-a)).real


def test_it_goes_on_towards_the_fastest_decay():
    found = stabilize(scalar(0.5), [0])
    assert found.abscissa == pytest.approx(scalar_abscissa(0.5, found.parameters[0]))
    assert found.abscissa == pytest.approx(-0.5, abs=1e-3)  # a double root
    assert -found.parameters == found.system.A1


def test_a_failure_carries_its_best_point():
    """No gain helps, and the least abscissa is 0.5."""
    with pytest.raises(pdlyap.ConvergenceError, match="no stable system") as caught:
        stabilize(scalar(1.5), [0], max_iterations=2)
    best = caught.value.iterate
    assert best.abscissa == pytest.approx(scalar_abscissa(1.5, best.parameters[0]))
    assert best.abscissa == pytest.approx(0.5, abs=1e-3)


def test_bounds_may_forbid_stability():
    with pytest.raises(pdlyap.ConvergenceError, match="local minimum") as caught:
        stabilize(lambda p: DelaySystem(1 - p[0]), [0], (0, 0.5))
    assert caught.value.iterate.parameters.tolist() == [0.5]


def test_a_marginal_system_is_not_returned():
    with pytest.raises(pdlyap.ConvergenceError, match="no stable system"):
        stabilize(lambda p: DelaySystem(np.diag([0, -p[0]])), [1], max_iterations=1)


def test_a_gain_without_limit_ends():
    assert -100 < stabilize(lambda p: DelaySystem(1 - p[0]), [0]).abscissa < 0


def test_a_neutral_system_that_is_not_strongly_stable():
    found = stabilize(lambda p: DelaySystem(-1, H=p[0], tau_H=1), [1.2], (0.6, 2))
    assert found.parameters.tolist() == [0.6] and np.log(0.6) <= found.abscissa < 0


@pytest.mark.parametrize("seed", [1, 9])
def test_random_loops_by_an_independent_finder_of_roots(seed):
    assert not unstable.error(seed)


def test_the_delay_sets_the_scale_even_while_its_gain_is_zero():
    """Without it, the only other time scale is that of a fast actuator."""
    found = stabilize(
        lambda p: DelaySystem([[0.5, 1], [0, -1e8]], [[0, 0], [1e8 * p[0], 0]], 1), [0]
    )
    assert found.abscissa == pytest.approx(-0.5, abs=1e-2)


def test_the_smoothed_abscissa_leaves_a_local_minimum():
    """A slow root has a local minimum at p = 0, but the faster roots, which are many, pull away."""

    def build(p):
        return DelaySystem(np.diag([0.1 + p[0] ** 2 - p[0] ** 4 * 9, *5 * [0.05 - p[0]]]))

    with pytest.raises(pdlyap.ConvergenceError, match="max_iterations"):
        stabilize(build, [0], (0, 1), max_iterations=1)
    assert stabilize(build, [0], (0, 1)).abscissa == pytest.approx(-0.95)


@pytest.mark.parametrize("arguments", [(None, [0]), (scalar(1), []), (scalar(1), [0], (1, 2))])
def test_bad_input(arguments):
    with pytest.raises(pdlyap.InputError):
        stabilize(*arguments)


@pytest.mark.parametrize("ranks", [1, 3])
def test_published_problems(ranks):
    """The least abscissa of the first is −0.149518, at a root of multiplicity four."""
    source = """
        import numpy as np, pdlyap
        A0 = [[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]]
        def build(p):
            return pdlyap.DelaySystem(A0, np.outer([-0.1, -0.2, 0.1], p), 5)
        assert abs(pdlyap.rightmost_roots(build([0, 0, 0]))[0] - 0.108059) < 1e-6
        found = pdlyap.stabilize(build, [0, 0, 0])
        assert -0.149518 < found.abscissa < -0.148
        assert np.allclose(found.parameters, [0.4712, 0.5036, 0.6023], atol=0.01)

        def two_delays(b):
            return pdlyap.DelaySystem(-2, [b[0], -1], [1, 2])
        ends = np.add.outer([-3.14606752, 3], [-1e-7, 1e-7]).reshape(4, 1)
        verdicts = [pdlyap.stability(two_delays(b)).verdict for b in ends]
        assert verdicts == ["unstable", "stable", "stable", "unstable"]
        assert -3.14606752 < pdlyap.stabilize(two_delays, [4]).parameters[0] < 3
    """
    launch.run_script(ranks, source)
