import os
import stat
import sys
import textwrap

import launch
import numpy as np
import pytest
from scipy import sparse

from pdlyap import InputError
from pdlyap.files import matlab
from pdlyap.files.archive import (
    ARCHIVE_SUFFIXES,
    check_archive_path,
    read_archive,
    write_archive,
)
from pdlyap.files.atomic import atomic_write, check_writable

every_suffix = pytest.mark.parametrize("suffix", ARCHIVE_SUFFIXES)


@every_suffix
def test_every_kind_of_value_comes_back(tmp_path, suffix):
    texts = {"text": "‖A0‖ τ = 3, stiff ", "blank": "", "letter": "x"}
    vectors = {"count": 2**40, "number": 0.1, "vector": np.arange(3.0), "none": np.zeros(0)}
    shapes = [(2, 3), (1, 1), (1, 4), (4, 1), (0, 3), (3, 0), (0, 0)]
    dense = {f"M{r}{c}": np.arange(r * c).reshape(r, c) / 7 for r, c in shapes}
    thin = {"S": sparse.csr_array(dense["M23"]), "Z": sparse.csr_array((3, 2))}
    write_archive(tmp_path / f"a{suffix}", texts | vectors | dense | thin)

    back = read_archive(tmp_path / f"a{suffix}")
    assert back.keys() == (texts | vectors | dense | thin).keys()
    for name, text in texts.items():
        assert type(back[name]) is str and back[name] == text
    for name, vector in vectors.items():
        assert back[name].ravel().tolist() == np.ravel(vector).tolist()
    for name, matrix in dense.items():
        assert np.array_equal(back[name], matrix) and back[name].dtype == float
    for name, matrix in thin.items():
        assert np.array_equal(back[name].toarray(), matrix.toarray())
    assert os.listdir(tmp_path) == [f"a{suffix}"]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "plot.png"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["plot.png"]


def test_the_limit_of_a_mat_variable_is_2_gib():
    sizes = {"fits": (16383, 16384), "U0": (16384, 16384)}
    contents = {name: np.broadcast_to(0.0, shape) for name, shape in sizes.items()}
    assert matlab.too_large_for_mat(contents | {"text": "x", "S": sparse.eye(9)}) == ["U0"]


def test_a_value_too_large_for_mat_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "_LARGEST_VARIABLE", 64)
    path = tmp_path / "a.mat"
    write_archive(path, {"x": 0})
    for x, rescue in ((1, "a.mat.npz"), (2, "a.mat.1.npz")):
        with pytest.raises(InputError, match=f"U0 is over the 2 GiB.* saved in .*{rescue}"):
            write_archive(path, {"x": x, "U0": np.eye(3)})
    kept = {file.name: read_archive(file)["x"].item() for file in tmp_path.iterdir()}
    assert kept == {"a.mat": 0, "a.mat.npz": 1, "a.mat.1.npz": 2}


def test_a_write_that_runs_out_of_room_keeps_the_old_file(tmp_path):
    source = """
        import resource
        import numpy as np
        from pdlyap import InputError
        from pdlyap.files.archive import ARCHIVE_SUFFIXES, read_archive, write_archive

        resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))
        for suffix in ARCHIVE_SUFFIXES:
            write_archive("a" + suffix, {"x": 1})
            try:
                write_archive("a" + suffix, {"x": np.ones((200, 200))})
            except InputError as error:
                print(error, read_archive("a" + suffix)["x"].item())
        """
    result = launch.finish(launch.start(None, "-c", textwrap.dedent(source), cwd=tmp_path))
    expected = [f"cannot write a{suffix}: File too large 1" for suffix in ARCHIVE_SUFFIXES]
    assert (result.stdout.splitlines(), result.stderr, result.returncode) == (expected, "", 0)
    assert len(os.listdir(tmp_path)) == 3


def test_links_and_permissions_survive(tmp_path):
    real, link = tmp_path / "real.npz", tmp_path / "link.npz"
    umask = os.umask(0o027)
    try:
        write_archive(real, {"x": 1})
    finally:
        os.umask(umask)
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    real.chmod(0o600)
    link.symlink_to(real)
    write_archive(link, {"x": 2})
    assert link.is_symlink() and read_archive(real)["x"] == 2
    assert stat.S_IMODE(real.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.txt", "must end in one of .npz, .mat, .h5"),
        ("missing/a.npz", "there is no folder"),
        ("folder.npz", "it is a folder"),
        ("pipe.npz", "not a regular file"),
        ("x" * 300 + ".npz", "too long"),
    ],
)
def test_an_unwritable_path_is_refused_early(tmp_path, name, cause):
    (tmp_path / "folder.npz").mkdir()
    os.mkfifo(tmp_path / "pipe.npz")
    with pytest.raises(InputError, match=cause):
        check_archive_path(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        write_archive(tmp_path / name, {"x": 1})


def test_checking_a_path_leaves_nothing(tmp_path):
    check_archive_path(tmp_path / "a.MAT")
    check_writable(tmp_path / "a.png")
    assert not os.listdir(tmp_path)


def test_missing_h5py_is_named(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    write_archive(path, {"x": 1})
    monkeypatch.setitem(sys.modules, "h5py", None)
    for attempt in (read_archive, check_archive_path, lambda path: write_archive(path, {})):
        with pytest.raises(InputError, match=r"a\.h5.*need the package h5py"):
            attempt(path)
    write_archive(tmp_path / "a.mat", {"x": 1})
    assert read_archive(tmp_path / "a.mat")["x"] == 1
