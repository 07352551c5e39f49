"""The outlines of meshes."""

import meshio
import numpy as np
import pytest
import shapely

import jaxsbp as sbp
from jaxsbp.files.domains import domain_of
from jaxsbp.files.meshes.elements import Block, Mesh
from tests.identities import assert_sbp
from tests.meshes import gmsh_elements, gmsh_text, holed_square
from tests.properties import damaged, one_word_of, refused_fraction

POINTS, TRIANGLES, LINES = holed_square(6)


def read(tmp_path, text):
    (tmp_path / "a.msh").write_text(text)
    return sbp.read_domain(tmp_path / "a.msh")


def named_lengths(domain):
    lengths = {}
    for ring in (domain.shape.parts[0], domain.shape.parts[1].parts[0]):
        sides = np.linalg.norm(np.roll(ring.vertices, -1, axis=0) - ring.vertices, axis=1)
        for names, side in zip(ring.edge_names, sides, strict=True):
            lengths |= {name: lengths.get(name, 0) + side for name in names}
    return lengths


def test_operators_have_the_area_and_the_named_boundaries_of_the_mesh(tmp_path):
    points, triangles, lines = holed_square(15)
    domain = read(tmp_path, gmsh_text(points, triangles, lines, "2.2"))
    ops = sbp.operators(points[np.unique(triangles)], domain, degree=2)
    assert_sbp(ops, volume=8, surface=16)
    for name, length in {"inlet": 1, "wall $1": 4, "x-": 3, "y+": 3}.items():
        assert ops.boundary.weights @ ops.boundary.on(name) == pytest.approx(length)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_each_form_of_gmsh_file_gives_the_names(tmp_path, version, binary):
    (tmp_path / "a.msh").write_text(gmsh_text(POINTS, TRIANGLES, LINES, version))
    if binary:
        form = {"2.2": "gmsh22", "4.1": "gmsh"}[version]
        meshio.read(tmp_path / "a.msh", "gmsh").write(tmp_path / "a.msh", form, binary=True)
    lengths = named_lengths(sbp.read_domain(tmp_path / "a.msh"))
    assert lengths == pytest.approx({"inlet": 1, "x-": 1, "wall $1": 4})


def test_other_formats_name_boundaries_by_their_marks(tmp_path):
    cells = [("line", LINES["inlet"]), ("line", LINES["wall $1"]), ("triangle", TRIANGLES)]
    marks = [np.full(len(block), mark) for mark, (_, block) in enumerate(cells, 1)]
    meshio.write_points_cells(tmp_path / "a.mesh", POINTS, cells, cell_data={"medit:ref": marks})
    assert named_lengths(sbp.read_domain(tmp_path / "a.mesh")) == {"1": 1, "x-": 1, "2": 4}


def test_islands_curved_edges_repeats_and_hanging_nodes():
    curved = [[0, 0], [2, 0], [0, 2], [1, -0.5], [1, 1], [0, 1]]
    split = [[3, 0], [4, 0], [4, 2], [3, 2], [4, 1], [5, 0], [5, 1], [5, 2]]
    quads = 6 + np.array([[0, 1, 2, 3], [1, 5, 6, 4], [4, 6, 7, 2]])
    blocks = [Block(3, 2, np.arange(6)[None], ()), *[Block(4, 1, quads, ())] * 2]
    domain = domain_of(Mesh(np.array(curved + split, float), blocks))
    assert sorted(len(part.vertices) for part in domain.shape.parts) == [4, 4]
    probes = [[1, -0.4], [0.2, -0.17], [0.2, -0.19], [2.5, 1], [4, 0.5]]
    assert domain.contains(probes).tolist() == [True, True, False, False, True]


def test_a_wall_layer_keeps_its_nodes_and_its_area(tmp_path):
    heights = np.append(0, 1e-7 * np.cumsum(1.3 ** np.arange(55)))
    x, y = np.meshgrid(np.linspace(0, 1, 9), heights, indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel() + x.ravel() / 4])
    k = np.arange(x.size).reshape(x.shape)
    quads = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], axis=2)
    halves = quads[:, 40:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    wall = np.column_stack([k[:-1, 0], k[1:, 0]])
    cells = [(1, "wall", wall), (3, "", quads[:, :40].reshape(-1, 4)), (2, "", halves)]
    domain = read(tmp_path, gmsh_elements(points, cells))
    assert (sbp.read_nodes(tmp_path / "a.msh") == points).all() and domain.contains(points).all()
    assert shapely.Polygon(domain.shape.vertices).area == pytest.approx(heights[-1], rel=1e-12)
    assert domain.shape.edge_names.count(("wall",)) == 1


def test_a_mesh_that_fills_its_box_needs_no_shape():
    square = np.array([[0, 0], [1, 0], [2, 0], [2, 1], [0, 1.0]])
    lines = np.column_stack([np.arange(5), np.roll(np.arange(5), 1)])
    domain = domain_of(Mesh(square, [Block(2, 1, lines, ())]))
    assert domain.shape is None and domain.upper.tolist() == [2, 1]


def test_faults_are_named(tmp_path):
    text = gmsh_text(POINTS, TRIANGLES, LINES, "2.2")
    overlapping = np.vstack([TRIANGLES, [[0, 2, 14]]])
    for cause, bad in {
        "no .Elements": text[: text.index("$Elements")],
        "do not enclose a domain": text.replace("\n1 0 0 0\n", "\n1 0 0 1\n"),
        "overlap": gmsh_text(POINTS, overlapping, {}, "2.2"),
        "no faces": gmsh_text(POINTS, TRIANGLES[:0], {"inlet": LINES["inlet"]}, "2.2"),
        "refers to a node": gmsh_text(POINTS, TRIANGLES + 1, {}, "4.1"),
    }.items():
        with pytest.raises(sbp.InputError, match=cause):
            read(tmp_path, bad)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_damaged_meshes_give_a_domain_or_an_input_error(tmp_path):
    def check(words):
        assert read(tmp_path, " ".join(words)).dim == 2

    whole = [gmsh_text(*holed_square(3), version).split(" ") for version in ("2.2", "4.1")]
    pieces = one_word_of("", "-1", "0", "2", "9", "1e300", "nan")
    assert 0.1 < refused_fraction(check, 300, damaged(whole, pieces)) < 0.9
