import launch
import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_matches_scipy_wherever_the_ranks_cut_the_eigenvalues(ranks):
    launch.run_script(
        ranks,
        """
        import known, numpy as np
        from scipy import linalg
        from pdlyap import examples
        from pdlyap.parallel.lyapunov import RootLyapunov
        from pdlyap.parallel.rows import Rows
        from pdlyap.parallel.runtime import MPI

        pair, wave = np.array([[-1.0, 3], [-2, -1]]), examples.wave(7).A0.toarray()
        defective = np.kron(np.eye(7), pair) + np.eye(14, k=2)
        diagonal = [pair, wave, linalg.block_diag(-2, wave, -3), -np.diag([1.0, 2, 3])]
        for A, where in [*((A, "every rank") for A in diagonal), (defective, "rank 0")]:
            rows = Rows(MPI.COMM_WORLD, len(A))
            R = np.random.default_rng(0).standard_normal(A.shape)
            R += R.T
            solver = RootLyapunov(rows, lambda: A, [])
            assert where in solver.describe()
            expected = linalg.solve_continuous_lyapunov(A.T, R)
            for dtype, most in [(np.float64, 1e-11), (np.float32, 1e-4)]:
                S = rows.allgather(solver.solve(rows.local(R).astype(dtype)))
                assert known.relative_error(S, expected) < most
        """,
    )
