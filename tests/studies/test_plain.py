"""The comparison methods are right, or a comparison with them would mean nothing."""

import known
import numpy as np
import pytest

import pdlyap
from studies import plain

GENERAL = pdlyap.DelaySystem(
    [[-2, 3, 0.5], [-3, -1, 1], [0.2, 0, -3]], [[0.3, -0.5, 0], [1, 0.2, -0.4], [0, 0.7, 0.1]], 0.8
)
W = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 1.0]])


@pytest.mark.parametrize("solve", [plain.solve_by_matrix_exponential, plain.solve_as_in_the_paper])
def test_shooting_formulas_give_the_direct_solution(solve):
    answer, U = solve(GENERAL, W), known.direct_solution(GENERAL, W)
    for computed, t in ((answer.U0, 0), (answer.middle, 0.4), (answer.Utau, 0.8)):
        assert known.relative_error(computed, U(t)) < 1e-8


def test_the_matrix_exponential_gives_the_printed_midpoint():
    middle = plain.solve_by_matrix_exponential(pdlyap.examples.small()).middle
    assert abs(middle - known.SMALL_MIDPOINT).max() <= 0.5e-6


def test_the_transcription_takes_sparse_coefficients_and_an_output():
    system = pdlyap.examples.wave(3, 1, tau=0.1)
    exact = known.direct_solution(system, system.C.T @ system.C)(0)
    assert known.relative_error(plain.solve_as_in_the_paper(system, None, 1e-10).U0, exact) < 1e-8


def test_discretising_first_converges():
    exact = known.direct_solution(GENERAL, W)(0)
    coarse, fine = (
        known.relative_error(plain.solve_by_discretising_first(GENERAL, W, N).U0, exact)
        for N in (10, 40)
    )
    assert coarse < 1e-3
    assert fine < coarse / 20


def test_the_residual_sees_a_wrong_end():
    U = known.direct_solution(GENERAL, W)
    assert plain.paper_residual(GENERAL, W, U(0), U(0.8)) < 1e-12
    assert 1e-8 < plain.paper_residual(GENERAL, W, U(0), U(0.8) + 1e-6) < 1e-4
