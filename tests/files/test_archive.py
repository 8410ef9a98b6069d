import os
import stat
import sys

import numpy as np
import pytest
from scipy import sparse

from pdlyap import InputError
from pdlyap.files.archive import (
    ARCHIVE_SUFFIXES,
    atomic_write,
    check_writable,
    read_archive,
    write_archive,
)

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


def test_a_value_too_large_for_mat_loses_nothing(tmp_path):
    path = tmp_path / "a.mat"
    write_archive(path, {"x": 1.0})
    with pytest.raises(InputError, match=r"cannot write .*a\.mat: U0 takes 2\.2 GiB.*\.h5"):
        write_archive(path, {"x": 2.0, "U0": np.broadcast_to(0.0, (17000, 17000))})
    assert read_archive(path)["x"] == 1.0
    assert os.listdir(tmp_path) == ["a.mat"]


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
        check_writable(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        write_archive(tmp_path / name, {"x": 1})


def test_checking_a_path_leaves_nothing(tmp_path):
    check_writable(tmp_path / "a.MAT")
    check_writable(tmp_path / "a.png", (".png",))
    assert not os.listdir(tmp_path)


def test_missing_h5py_is_named(tmp_path, monkeypatch):
    path = tmp_path / "a.h5"
    write_archive(path, {"x": 1})
    monkeypatch.setitem(sys.modules, "h5py", None)
    for attempt in (read_archive, check_writable, lambda path: write_archive(path, {})):
        with pytest.raises(InputError, match=r"a\.h5.*need the package h5py"):
            attempt(path)
    write_archive(tmp_path / "a.mat", {"x": 1})
    assert read_archive(tmp_path / "a.mat")["x"] == 1
