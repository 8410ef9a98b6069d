"""Solutions pass to and from their files in slabs."""

import zipfile
import zlib

import h5py
import launch
import numpy as np
import pytest
from scipy import io

import pdlyap
from pdlyap import InputError
from pdlyap.files import matlab, slabs

ROD = pdlyap.examples.heated_rod(8, tau=0.1)


@pytest.fixture(autouse=True)
def narrow_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_ENTRIES", 3 * ROD.n)


def test_other_programs_read_what_was_written_in_slabs(tmp_path):
    U = pdlyap.solve(ROD, method="quadrature")
    for suffix in ("npz", "mat", "h5"):
        U.save(tmp_path / f"U.{suffix}")
    with np.load(tmp_path / "U.npz") as npz, h5py.File(tmp_path / "U.h5") as h5:
        for file in (npz, h5, io.loadmat(tmp_path / "U.mat")):
            assert np.array_equal(file["Utau"], U(0.1)) and np.array_equal(file["Z"], npz["Z"])


@pytest.mark.parametrize("length", [0, 1, 8, 1000, 2**20 + 3])
def test_checksums_of_two_strings_join_as_zlib_has_it(length):
    first, second = b"first", np.random.default_rng(0).bytes(length)
    joined = slabs.joined_crc(zlib.crc32(first), zlib.crc32(second), length)
    assert joined == zlib.crc32(first + second)


def test_a_changed_bit_in_the_last_slab_is_noticed(tmp_path):
    U, path = pdlyap.solve(ROD, method="shooting"), tmp_path / "U.npz"
    U.save(path)
    data = bytearray(path.read_bytes())
    data[data.index(U(0.1).tobytes("F")) + 8 * ROD.n**2 - 8] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        pdlyap.load_solution(path)


def test_slabs_too_large_for_mat_are_saved_as_npz(tmp_path, monkeypatch):
    U = pdlyap.solve(ROD, method="shooting")
    monkeypatch.setattr(matlab, "_LARGEST_VARIABLE", 8 * ROD.n**2 - 1)
    with pytest.raises(InputError, match="Everything is saved"):
        U.save(tmp_path / "U.mat")
    assert np.array_equal(pdlyap.load_solution(tmp_path / "U.mat.npz")(0.1), U(0.1))


def test_no_rank_holds_the_whole_and_a_failed_write_ends_on_all(tmp_path):
    source = """
        import os, resource
        import h5py, numpy as np, pytest, scipy.io
        import pdlyap
        from allocation import extra_memory
        from pdlyap.files import slabs
        from pdlyap.files.archive import open_archive, write_archive
        from pdlyap.parallel.archive import Strips, read_strips, with_stored, write_distributed
        from pdlyap.parallel.context import open_context
        from pdlyap.parallel.rows import Blocks, Rows

        slabs.SLAB_ENTRIES = 2**14
        whole = np.random.default_rng(0).random((1000, 1000))
        widths, owners = [300, 5, 1, 330, 334, 30], [2, 0, 2, 1, 0, 2]
        with open_context() as context:
            comm, rows = context.comm, Rows(context.comm, 1000)
            every = np.hsplit(whole, np.cumsum(widths)[:-1])
            strips = [strip for strip, owner in zip(every, owners) if owner == comm.rank]
            contents = {"U0": Blocks(rows, rows.local(whole)), "text": "between"}
            contents["Z"] = Strips(comm, 1000, widths, owners, strips)
            for path in ("a.npz", "a.mat", "a.h5"):
                def save():
                    write_distributed(comm, lambda all: write_archive(path, all), contents)

                assert extra_memory(save)[1] < 0.2 * whole.nbytes
                limits = resource.getrlimit(resource.RLIMIT_FSIZE)
                resource.setrlimit(resource.RLIMIT_FSIZE, (whole.nbytes * 3 // 2, limits[1]))
                with pytest.raises(pdlyap.InputError, match="File too large"):
                    save()
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
                with open_archive(path, ["U0", "Z"]) as entries:
                    entries = with_stored(entries)
                    block, peak = extra_memory(lambda: rows.local(entries["U0"]))
                    assert peak < 0.5 * whole.nbytes and np.array_equal(block, whole[rows.mine])
                    Z = entries["Z"]
                    back, peak = extra_memory(lambda: read_strips(comm, Z, widths, owners))
                    assert peak < 0.5 * whole.nbytes
                    assert np.array_equal(np.hstack(back), np.hstack(strips))
        assert sorted(os.listdir()) == ["a.h5", "a.mat", "a.npz"]

        slabs.SLAB_ENTRIES = 24
        for method, path in [("quadrature", "U.mat"), ("shooting", "U.h5")]:
            U = pdlyap.solve(pdlyap.examples.heated_rod(8, tau=0.1), method=method)
            U.save(path)
            assert np.allclose(pdlyap.load_solution(path)(0.03), U(0.03), rtol=1e-12, atol=0)
    """
    launch.run_script(3, source, cwd=tmp_path)


def test_only_ranks_that_have_the_file_write_it_and_the_bytes_are_the_same(tmp_path):
    source = """
        import numpy as np
        from pdlyap.files import slabs
        from pdlyap.files.archive import write_archive
        from pdlyap.parallel import archive
        from pdlyap.parallel.context import open_context
        from pdlyap.parallel.rows import Blocks, Rows

        slabs.SLAB_ENTRIES = 6
        whole = np.arange(46.0).reshape(2, 23)  # one rank has no row
        identity, write_slabs = archive._identity, archive.write_slabs
        with open_context() as context:
            comm, rows = context.comm, Rows(context.comm, 2)
            strips = [[whole[:, 20:]], [], [whole[:, :20]]][comm.rank]
            contents = {"U0": Blocks(rows, rows.local(whole))}
            contents["Z"] = archive.Strips(comm, 2, [20, 3], [2, 0], strips)
            for name, writers in {"all": [0, 1, 2], "some": [0, 2], "root": [0]}.items():
                # The others find no such file, or that of a disk which their hosts share.
                elsewhere = lambda path: comm.rank == 1 and ("other", *identity(path)[1:]) or None
                archive._identity = identity if comm.rank in writers else elsewhere
                calls = []
                archive.write_slabs = lambda *given: calls.append(1) or write_slabs(*given)
                write = lambda entries: write_archive(f"{name}.npz", entries)
                archive.write_distributed(comm, write, contents)
                assert len(calls) == 2 * (comm.rank in writers)
    """
    launch.run_script(3, source, cwd=tmp_path)
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1
    with zipfile.ZipFile(tmp_path / "all.npz") as archive, np.load(tmp_path / "all.npz") as file:
        assert archive.testzip() is None
        assert all(np.array_equal(file[X], np.arange(46).reshape(2, 23)) for X in ("U0", "Z"))
