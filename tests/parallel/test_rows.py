import launch
import pytest

from pdlyap.parallel import threads


def test_blocks_move_between_ranks_even_when_some_own_no_row():
    launch.run_script(
        3,
        """
        from contextlib import ExitStack
        import numpy as np
        from pdlyap.parallel.rows import Rows, replicate
        from pdlyap.parallel.runtime import MPI
        from pdlyap.parallel.shared import DenseIterate

        comm = MPI.COMM_WORLD
        for height, width in [(7, 7), (2, 5), (5, 1), (300, 200)]:
            rows, columns = Rows(comm, height), Rows(comm, width)
            X = np.random.default_rng(0).random((height, width))
            block = rows.local(X)
            assert np.array_equal(columns.allgather(rows.transpose(block, columns)), X.T)
            stack = rows.transpose(np.stack([block, 2 * block]), columns)
            assert np.array_equal(stack[1], 2 * X.T[columns.mine])
            chosen, ours = rows.subset(np.array([0, height - 1]))
            ends = chosen.transpose(block[ours], columns)
            assert np.array_equal(ends, X[[0, -1]].T[columns.mine])

            whole = rows.gather(block)
            assert (whole is None) == (comm.rank > 0)
            assert np.array_equal(replicate(comm, whole), X)

            iterate = DenseIterate(rows, width, resources := ExitStack())
            with iterate.vec:
                rows.scatter(whole, iterate.block)
            assert iterate.mat.getOwnershipRange() == (rows.mine.start, rows.mine.stop)
            norms = [iterate.mat.norm(), iterate.vec.norm(), rows.norm(block)]
            assert np.allclose(norms, np.linalg.norm(X))
            resources.close()
        """,
    )


def test_unbound_ranks_share_the_cores_in_every_blas():
    launch.run_script(
        2,
        """
        import os, pathlib, re
        from pdlyap.parallel.context import open_context
        from pdlyap.parallel.threads import THREAD_VARIABLES, blas_libraries, blas_threads

        for name in THREAD_VARIABLES:
            os.environ.pop(name, None)
        maps = pathlib.Path("/proc/self/maps").read_text()
        loaded = set(re.findall(r"/lib\\w*openblas[^/\\s]*$", maps, re.MULTILINE))
        seen = [library["filepath"] for library in blas_libraries().info()]
        assert all(any(path.endswith(name) for path in seen) for name in loaded)
        with open_context():
            assert blas_threads() <= max(1, len(os.sched_getaffinity(0)) // 2)
        """,
    )


def test_only_one_blas_keeps_its_threads_and_only_during_a_call(monkeypatch):
    for name in threads.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(threads, "cores_per_rank", lambda comm: 2)
    libraries = threads.blas_libraries()

    def counts():
        return sorted(library["num_threads"] for library in libraries.info())

    if not any("scipy.libs" in library["filepath"] for library in libraries.info()):
        pytest.skip("this SciPy shares its BLAS")
    with libraries.limit(limits=2):
        with threads.fair_blas_threads(None):
            assert counts() == [1] * (len(libraries) - 1) + [2]
        assert set(counts()) == {2}
