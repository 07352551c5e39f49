"""Matrices for other programs, and VTK files."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import scipy.io

import jaxsbp as sbp
from jaxsbp.files.paths import written
from tests.meshes import plate_operators

NAME = 'a <b> & "c" é'


@pytest.fixture(scope="module")
def ops():
    return plate_operators()


@pytest.mark.parametrize("suffix", [".mat", ".mtx"])
def test_scipy_alone_confirms_the_identities(tmp_path, ops, suffix):
    files = sbp.export(tmp_path / f"ops{suffix}", ops)
    assert sorted(files) == sorted(tmp_path.iterdir())
    if suffix == ".mat":
        m = scipy.io.loadmat(files[0], spmatrix=False)
        assert [name.item() for name in m["boundary_names"][0]] == list(ops.boundary.names)
    else:
        m = {
            file.stem.removeprefix("ops_"): scipy.io.mmread(file, spmatrix=False) for file in files
        }
    m = {name: value.toarray() if hasattr(value, "toarray") else value for name, value in m.items()}
    x, weights = m["nodes"], m["boundary_weights"]
    np.testing.assert_array_equal(x, ops.nodes)
    np.testing.assert_array_equal(np.diag(m["M"]), ops.mass)
    for k, axis in enumerate("xy"):
        s, e, d = (m[letter + axis] for letter in "SED")
        np.testing.assert_array_equal(s, -s.T)
        flux = weights * m["boundary_normals"][:, [k]]
        np.testing.assert_allclose(e, m["R"].T @ (flux * m["R"]), atol=1e-14)
        np.testing.assert_allclose(m["M"] @ d, s + e / 2, atol=1e-14)
        np.testing.assert_allclose(d @ x.prod(axis=1), x[:, 1 - k], atol=1e-10)
    np.testing.assert_allclose(m["R"] @ x, m["boundary_points"], atol=1e-12)
    np.testing.assert_allclose(m["A"] @ x**2, 0, atol=1e-12)
    np.testing.assert_allclose(weights.T @ m["boundary_masks"], [[1, 1, 1, 1, 1.002, 0.8]])


def test_vtk_holds_every_digit_and_no_triangle_spans_a_wall(tmp_path, ops):
    x = np.asarray(ops.nodes)
    sbp.write_vtk(tmp_path / "a.vtu", ops, {NAME: x[:, 0], "v": x})
    mesh = meshio.read(tmp_path / "a.vtu")
    np.testing.assert_array_equal(mesh.points[:, :2], x)
    np.testing.assert_array_equal(mesh.point_data["v"], mesh.points)
    np.testing.assert_array_equal(mesh.point_data[NAME], x[:, 0])
    np.testing.assert_array_equal(mesh.point_data["mass"], ops.mass)
    triangles = x[mesh.cells_dict["triangle"]]
    assert ops.domain.contains(triangles.mean(axis=1)).all()
    beside = (np.abs(triangles[..., 0] - 0.5) < 0.22).all(axis=1)
    assert not (beside & (np.ptp(np.sign(triangles[..., 1] - 0.75), axis=1) > 0)).any()
    assert 0.8 < np.linalg.det(triangles[:, 1:] - triangles[:, :1]).sum() / 2 < 0.96


def test_a_series_lists_its_times_and_files(tmp_path):
    nodes, states = np.eye(3), np.arange(6.0).reshape(2, 3)
    files = sbp.write_vtk(tmp_path / "a&b.pvd", nodes, {"u": states}, times=[0, 0.1])
    entries = list(ElementTree.parse(files[0]).iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.1]
    last = meshio.read(tmp_path / entries[1].get("file"))
    np.testing.assert_array_equal(last.point_data["u"], states[1])
    assert len(last.cells_dict["vertex"]) == 3


def test_bad_requests_write_nothing(tmp_path, ops):
    for cause, call in {
        "mat for MATLAB": lambda: sbp.export(tmp_path / "a.h5", ops),
        "ops must": lambda: sbp.export(tmp_path / "a.mat", np.eye(2)),
        "No such file": lambda: sbp.export(tmp_path / "no" / "a.mtx", ops),
        "give times": lambda: sbp.write_vtk(tmp_path / "a.pvd", ops),
        "must start with": lambda: sbp.write_vtk(tmp_path / "a.vtu", ops, {"u": [1, 2]}),
        "printable": lambda: sbp.write_vtk(tmp_path / "a.vtu", ops, {"\0": ops.mass}),
    }.items():
        with pytest.raises(sbp.InputError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), written(tmp_path / "a") as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
