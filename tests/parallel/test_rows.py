import launch


def test_blocks_move_between_ranks_even_when_some_own_no_row():
    launch.run_script(
        3,
        """
        from contextlib import ExitStack
        import numpy as np
        from pdlyap.parallel.halo import Halo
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

            needed = np.arange(height)[1 :: comm.rank + 2][: 50 * comm.rank]
            assert np.array_equal(Halo(rows, needed)(block), X[needed])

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


def test_a_run_of_transpositions_agrees_once_and_a_failure_inside_ends_it_on_every_rank():
    launch.run_script(
        4,
        """
        import numpy as np, pytest
        from mpi4py import MPI
        from pdlyap.parallel.failures import together
        from pdlyap.parallel.rows import Rows
        from pdlyap.parallel.startup import start_petsc
        from pdlyap.parallel.transposition import Transposition

        class Counting(MPI.Intracomm):
            agreements = 0

            def Iallreduce(self, *arguments):
                Counting.agreements += 1
                return super().Iallreduce(*arguments)

        start_petsc()
        comm, X = Counting(MPI.COMM_WORLD), np.arange(99.0).reshape(9, 11)
        rows, columns = Rows(comm, 9, [3, 3, 0, 3]), Rows(comm, 11)
        transpose = Transposition(rows.comm, rows.counts, columns.counts, float)

        def run(failing_step=None):
            with transpose.repeated(3):
                for step in range(3):
                    if step == failing_step:
                        raise ZeroDivisionError
                    found = transpose(step * rows.local(X))
            return columns.norm(found), found

        for victim, step in [(0, 0), (2, 1), (3, 2)]:
            with pytest.raises(ZeroDivisionError), together(comm):
                run(step if comm.rank == victim else None)
                pytest.fail("a rank went on with the zeros")
        Counting.agreements = 0
        norm, found = run()
        assert Counting.agreements == 2  # for the run, and for the norm
        assert norm == 2 * np.linalg.norm(X) and np.array_equal(found, 2 * X.T[columns.mine])
        squares = [(rows.local(X) ** power).sum() for power in (0, 2)]
        assert rows.norms(squares) == [np.sqrt(X.size), np.linalg.norm(X)]
        """,
    )
