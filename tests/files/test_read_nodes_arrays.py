"""NumPy and MATLAB files."""

import numpy as np
import pytest
import scipy.io

from jaxsbp.errors import InputError
from jaxsbp.files import limits, read_nodes

NODES = np.random.default_rng(0).random((6, 2))
X, Y = NODES.T


@pytest.fixture(params=["npz", "mat"])
def save(request, tmp_path):
    def save(**arrays):
        path = tmp_path / f"nodes.{request.param}"
        if request.param == "npz":
            np.savez_compressed(path, **arrays)
        else:
            scipy.io.savemat(path, arrays, do_compression=True)
        return path

    return save


@pytest.mark.parametrize(
    "array",
    [
        NODES,
        NODES.T,
        NODES.astype(">f8"),
        np.column_stack([np.arange(6), X, Y, np.zeros(6)]),
        np.rec.fromarrays([Y, X, X], names="Y,X,u"),
    ],
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(read_nodes(tmp_path / "a.npy"), NODES, strict=True)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (X, "shape"),
        (NODES[:0], "no nodes"),
        (NODES * 1j, "real numbers"),
        (NODES.astype(object), "numeric array"),
        (np.hstack([NODES, NODES]), "columns="),
        (np.vstack([NODES, [np.nan, 0]]), "Node 6"),
    ],
)
def test_npy_refusals(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_nodes(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "arrays",
    [
        {"p": NODES, "h": 0.1, "title": "mesh", "settings": {"a": 1}},
        {"Nodes": NODES, "triangles": np.ones((4, 3), int)},
        {"y": Y, "x": X, "u": X},
        {"X": X.reshape(2, 3), "Y": Y.reshape(2, 3)},
    ],
)
def test_the_nodes_are_found_among_other_arrays(save, arrays):
    np.testing.assert_array_equal(read_nodes(save(**arrays)), NODES, strict=True)


def test_variable_settles_several_candidates(save):
    path = save(a=2 * NODES, b=NODES)
    with pytest.raises(InputError, match="'a'.*'b'.*variable="):
        read_nodes(path)
    with pytest.raises(InputError, match="no numeric array 'c'"):
        read_nodes(path, variable="c")
    np.testing.assert_array_equal(read_nodes(path, variable="b", columns=(1, 0)), NODES[:, ::-1])


def test_another_array_does_not_stand_in_for_nodes_in_a_struct(save):
    with pytest.raises(InputError, match="'mesh' may hold the nodes"):
        read_nodes(save(mesh={"p": NODES}, velocity=2 * NODES))


def test_a_file_cut_short_is_refused(save):
    path = save(p=NODES)
    data = path.read_bytes()
    for length in range(1, len(data) - 8, 11):
        path.write_bytes(data[:length])
        with pytest.raises(InputError):
            read_nodes(path)


def test_the_size_limit_counts_unpacked_bytes(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    with pytest.raises(InputError, match="limit is 5,000"):
        read_nodes(save(p=np.zeros((1000, 2))))


def test_matlab_hdf5_is_refused_with_its_remedy(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(InputError, match="7.3.*-v7"):
        read_nodes(tmp_path / "a.mat")
