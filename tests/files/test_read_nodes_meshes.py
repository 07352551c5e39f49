"""Gmsh files, which need no meshio, and other meshes, which do."""

import sys

import numpy as np
import pytest

from jaxsbp.errors import InputError
from jaxsbp.files import read_nodes
from jaxsbp.files.meshes import through_meshio
from tests.properties import damaged, one_word_of, refused_fraction

NODES = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 1.0], [0.5, 0.25]])
POINTS = np.column_stack([NODES, np.zeros(4)])
TRIANGLES = [("triangle", [[0, 1, 3], [1, 2, 3], [2, 0, 3]])]

VERSION_2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 1 0 0
9 0.5 0.25 1e-17
5 0.5 1 0
$EndNodes
"""
PARAMETRIC_2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$ParametricNodes
4
1 0 0 0 0 1
2 1 0 0 1 1 0.7
3 0.5 1 0 2 1 0.1 0.2
4 0.5 0.25 0 3 1
$EndParametricNodes
"""
# The surface has a physical tag and the curve has none; both have parametric nodes.
VERSION_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
1
2 7 "fluid"
$EndPhysicalNames
$Entities
1 1 1 0
1 0 0 0 0
1 0 0 0 1 1 0 0 2 1 -1
1 0 0 0 1 1 0 1 7 1 1
$EndEntities
$Nodes
4 4 1 9
0 1 0 1
1
0 0 0
2 1 1 1
9
0.5 0.25 0 0.1 0.2
1 2 0 0
1 1 1 2
2
5
1 0 0 0.3
0.5 1 0 0.6
$EndNodes
$Elements
2 2 1 2
1 1 1 1
1 1 2
2 1 2 1
2 1 2 9
$EndElements
"""


@pytest.fixture
def without_meshio(monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)


@pytest.mark.parametrize("text", [VERSION_2, PARAMETRIC_2, VERSION_4], ids=["2", "2uv", "4"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gmsh_nodes_come_in_the_order_of_their_tags(tmp_path, without_meshio, text, encoding):
    (tmp_path / "a.msh").write_text(text, encoding, newline="\r\n")
    np.testing.assert_array_equal(read_nodes(tmp_path / "a.msh"), NODES, strict=True)
    np.testing.assert_array_equal(read_nodes(tmp_path / "a.msh", columns=("y", 0)), NODES[:, ::-1])


@pytest.mark.parametrize("file_format", ["gmsh22", "gmsh"])
def test_binary_gmsh(tmp_path, file_format):
    meshio = pytest.importorskip("meshio")
    meshio.write(tmp_path / "a.msh", meshio.Mesh(POINTS, TRIANGLES), file_format, binary=True)
    np.testing.assert_array_equal(read_nodes(tmp_path / "a.msh"), NODES, strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VERSION_2[:-20], "cut short"),
        (VERSION_2.replace("\n4\n", "\n5\n"), "less than its counts"),
        (VERSION_2.replace("\n4\n", "\n3\n"), "more than its counts"),
        (VERSION_2.replace("\n4\n", "\n4000000000\n"), "limit"),
        (VERSION_2.replace("\n9 ", "\n5 "), "same tag"),
        (VERSION_2.replace("0.25", "0,25"), "0,25"),
        (VERSION_2.replace("Nodes", "Notes"), r"no \$Nodes"),
        (VERSION_4.replace("4 4 1 9", "4 5 1 9"), "5 nodes"),
        (VERSION_4.replace("4.1", "4"), "msh41"),
    ],
)
def test_damaged_gmsh(tmp_path, text, message):
    (tmp_path / "a.msh").write_text(text)
    with pytest.raises(InputError, match=message):
        read_nodes(tmp_path / "a.msh")


def test_gmsh_raises_nothing_but_input_error(tmp_path):
    def check(words):
        (tmp_path / "a.msh").write_text(" ".join(words))
        assert len(read_nodes(tmp_path / "a.msh")) == 4

    whole = [text.split(" ") for text in (VERSION_2, PARAMETRIC_2, VERSION_4)]
    pieces = one_word_of("", "-1", "1", "1e15", "nan", "inf", "x")
    assert 0 < refused_fraction(check, 300, damaged(whole, pieces, start=1)) < 1


@pytest.mark.parametrize("name", ["a.vtu", "tecplot.dat"])
def test_other_meshes(tmp_path, name):
    meshio = pytest.importorskip("meshio")
    meshio.write(tmp_path / name, meshio.Mesh(POINTS, TRIANGLES))
    np.testing.assert_array_equal(read_nodes(tmp_path / name), NODES, strict=True)


def test_meshio_neither_exits_nor_prints(tmp_path, capfd):
    pytest.importorskip("meshio")
    (tmp_path / "a.vtk").write_text("not a mesh\n")
    with pytest.raises(InputError, match="meshio cannot read"):
        read_nodes(tmp_path / "a.vtk")
    assert capfd.readouterr() == ("", "")


def test_meshio_is_stopped_when_it_does_not_finish(tmp_path, monkeypatch):
    pytest.importorskip("meshio")
    monkeypatch.setattr(through_meshio, "_START_SECONDS", 0.01)
    (tmp_path / "a.off").write_text("OFF\n")
    with pytest.raises(InputError, match="did not finish"):
        read_nodes(tmp_path / "a.off")


def test_missing_meshio_names_the_extra(tmp_path, without_meshio):
    (tmp_path / "a.vtu").write_text("<VTKFile/>")
    with pytest.raises(InputError, match=r"jaxsbp\[mesh\]"):
        read_nodes(tmp_path / "a.vtu")
