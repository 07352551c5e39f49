"""The regions of meshes in 3D."""

import json

import equinox as eqx
import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxsbp as sbp
from jaxsbp.files.domains import domain_of
from jaxsbp.files.meshes.elements import Block, Mesh, structured
from jaxsbp.files.meshes.facets import area_vectors
from jaxsbp.files.meshes.solids import Solids
from jaxsbp.files.meshes.volumes import polyhedron_volume
from jaxsbp.files.saved_shapes import restored_shape, shape_arrays
from tests.identities import assert_sbp
from tests.meshes import gmsh_elements

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat([0, 1], 4)[
    :, None
] * [0, 0, 1.0]
TURN = Rotation.from_rotvec([0.3, 0.5, -0.2]).as_matrix()
# How each kind of element fills a cube, whose centre is node 8.
FILLINGS = {
    "hexahedron": ["01234567"],
    "wedge": ["012456", "023467"],
    "pyramid": ["01238", "45678", "01548", "12658", "23768", "30478"],
    "tetra": ["0126", "0236", "0376", "0746", "0456", "0516"],
}


def mixed():
    """An L of four unit cubes, one of each kind: points, cells by kind, and the face on x = 0."""
    places = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [2, 1, 0]])
    corners = places[:, None] + np.vstack([CUBE, [0.5] * 3])
    points, number = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    cells = {
        kind: own[[list(map(int, word)) for word in words]]
        for own, (kind, words) in zip(number.reshape(4, 9), FILLINGS.items(), strict=True)
    }
    return points, cells, cells["hexahedron"][:, [0, 3, 7, 4]]


def measured(domain):
    """The volume, the whole area, and the area of each name."""
    shape = domain.shape
    areas = np.linalg.norm(area_vectors(shape.vertices[shape.triangles]), axis=1)
    named = {}
    for names, area in zip(shape.face_names or (), areas, strict=False):
        named |= {name: named.get(name, 0) + area for name in names}
    return {"volume": polyhedron_volume(shape), "area": areas.sum()} | named


def cubes(*boxes, turn=TURN, blocks=()):
    """Hexahedra that share no nodes, each given by its lower corner and its size."""
    points = np.vstack([np.add(lower, CUBE * size) for lower, size in boxes]) @ turn
    return Mesh(points, list(blocks), [Solids(8, 1, np.arange(len(points)).reshape(-1, 8))])


def test_gmsh_gives_all_four_kinds_and_their_named_surfaces(tmp_path):
    points, cells, inlet = mixed()
    solids = [(kind, "", nodes) for kind, nodes in zip((5, 6, 7, 4), cells.values(), strict=True)]
    inner = cells["hexahedron"][:, [1, 2, 6, 5]]
    groups = [(3, "inlet", inlet), (3, "ends", inlet), (3, "interface", inner)]
    (tmp_path / "a.msh").write_text(gmsh_elements(points, [*solids, solids[0], *groups]))
    domain = sbp.read_domain(tmp_path / "a.msh")
    wanted = {"volume": 4, "area": 18, "inlet": 1, "ends": 1, "x-": 1}
    assert measured(domain) == pytest.approx(wanted)
    assert (domain.lower.tolist(), domain.upper.tolist()) == ([0, 0, 0], [3, 2, 1])
    assert domain.contains([[2.5, 1.5, 0.5], [1.5, 1.5, 0.5]]).tolist() == [True, False]


@pytest.mark.parametrize("name", ["a.vtu", "a.mesh", "a.su2"])
def test_other_formats_mark_their_faces(tmp_path, name):
    points, cells, inlet = mixed()
    key = {"a.vtu": "CellEntityIds", "a.mesh": "medit:ref", "a.su2": "su2:tag"}[name]
    marks = [np.zeros(len(own), int) for own in cells.values()] + [np.array([7])]
    mesh = meshio.Mesh(points @ TURN, cells | {"quad": inlet}, cell_data={key: marks})
    if name == "a.su2":
        rows = [
            [k, *row]
            for k, own in zip((12, 13, 14, 10), cells.values(), strict=True)
            for row in own
        ]
        lines = ["NDIME= 3", f"NELEM= {len(rows)}", *rows, f"NPOIN= {len(points)}", *mesh.points]
        lines += ["NMARK= 1", "MARKER_TAG= 7", "MARKER_ELEMS= 1", [9, *inlet[0]]]
        text = (line if isinstance(line, str) else " ".join(map(str, line)) for line in lines)
        (tmp_path / name).write_text("\n".join(text))
    else:
        mesh.write(tmp_path / name)
    found = measured(sbp.read_domain(tmp_path / name))
    assert found == pytest.approx({"volume": 4, "area": 18, "7": 1})


def test_abaqus_names_the_sides_of_its_elements(tmp_path):
    nodes = "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CUBE * [1, 2, 3], 1))
    sides = "".join(f"*Surface, name=side{k}\n1, S{k}\n" for k in range(1, 7))
    element = "*Element, type=C3D8R\n1, 1, 2, 3, 4, 5, 6, 7, 8\n*Nset, nset=base\n1, 2, 3, 4\n"
    (tmp_path / "a.inp").write_text(f"*Node\n{nodes}{element}{sides}")
    names = set(sbp.read_domain(tmp_path / "a.inp").shape.face_names)
    rest = {(f"side{k}", side) for k, side in enumerate(["z+", "y-", "x+", "y+", "x-"], 2)}
    assert names == {("side1", "base", "z-"), *rest}


def test_fluent_lists_only_faces(tmp_path):
    nodes = "".join(f"{x} {y} {z}\n" for x, y, z in [*np.eye(4, 3), (0, 0, -1)])
    walls = "1 2 3 1 0\n1 3 4 1 0\n2 3 4 1 0\n1 2 5 2 0\n1 4 5 2 0\n2 4 5 2 0\n"
    text = f"(2 3)\n(10 (1 1 5 1 3)(\n{nodes}))\n(13 (2 1 1 2 3)(\n1 2 4 1 2\n))\n"
    (tmp_path / "a.msh").write_text(f"{text}(13 (3 2 7 3 3)(\n{walls}))\n(45 (3 wall skin)())\n")
    found = measured(sbp.read_domain(tmp_path / "a.msh"))
    assert (found["volume"], found["skin"]) == pytest.approx((1 / 3, 2 + np.sqrt(3)))


def test_warped_faces_keep_the_volume_of_the_trilinear_element():
    # The top is z = 1 + xy, whose halves on either diagonal give 4/3 or 7/6.
    points = CUBE + np.outer(CUBE.prod(axis=1), [0, 0, 1])
    domain = domain_of(Mesh(points, [], [Solids(8, 1, np.arange(8)[None])]))
    assert measured(domain)["volume"] == pytest.approx(5 / 4, rel=1e-14)


def test_a_structured_grid_closes_its_seam_and_its_axis():
    z, angle, r = np.meshgrid([0, 1], np.linspace(0, 2 * np.pi, 7), [0, 0.5, 1], indexing="ij")
    grid = np.stack([r * np.cos(angle), r * np.sin(angle), z], axis=-1)
    found = measured(domain_of(structured(grid)))
    assert found == pytest.approx({"volume": 1.5 * np.sqrt(3), "area": 6 + 3 * np.sqrt(3)})


HANGING = [((0, 0, 0), 2), *(((2, j, k), 1) for j, k in np.ndindex(2, 2))]


@pytest.mark.parametrize("digits", [17, 8])
@pytest.mark.parametrize(
    ("boxes", "volume", "area"),
    [
        (HANGING, 12, 32),
        (HANGING[:-1], 11, 32),
        ([((0, 0, 0), 2), ((2, 0.3, 0.4), 1)], 9, 28),
        ([((0, 0, 0), 2), ((2, 1.5, 1.25), 1)], 9, 29.25),
        ([((0, 0, 0), 1), ((1.001, 0, 0), 1)], 2, 12),
    ],
)
def test_elements_that_touch_have_no_wall_between_them(boxes, volume, area, digits):
    mesh = cubes(*boxes)
    found = measured(domain_of(mesh._replace(points=mesh.points.round(digits))))
    assert found == pytest.approx({"volume": volume, "area": area}, rel=1e-7)


def test_a_cavity_is_kept_and_a_full_box_needs_no_shape():
    boxes = [(k, 1) for k in np.ndindex(3, 3, 3)]
    assert domain_of(cubes(*boxes, turn=np.eye(3))).shape is None
    found = measured(domain_of(cubes(*boxes[:13], *boxes[14:])))
    assert found == pytest.approx({"volume": 26, "area": 60})


@pytest.mark.parametrize("name", ["a.vtu", "a.inp", "a.msh"])
def test_curved_faces_pass_through_their_nodes_with_a_warning(tmp_path, name):
    corners = np.eye(4, 3, -1)
    points = np.vstack([corners, corners[[[0, 1, 2, 0, 1, 2], [1, 2, 0, 3, 3, 3]]].mean(axis=0)])

    def read():
        cells = [("tetra10", np.arange(10)[None])]
        form = {"file_format": "gmsh22"} if name == "a.msh" else {}
        meshio.write_points_cells(tmp_path / name, points, cells, **form)
        return sbp.read_domain(tmp_path / name)

    assert len(read().shape.triangles) == 4
    # The edge from (1, 0, 0) to (0, 0, 1) bulges by d within the plane y = 0. That adds d/6.
    points[8, 2] += 0.06
    with pytest.warns(sbp.AccuracyWarning, match=r"curved faces.*\(0.5, 0, 0.56\).*1.4e-02"):
        domain = read()
    assert measured(domain)["volume"] == pytest.approx(1 / 6 + 0.75 * 0.06 / 6)
    assert domain.contains(points).all()


def test_faults_are_named():
    plate = Block(4, 1, np.array([[1, 2, 6, 5]]), ("baffle",))
    tilted = Mesh(CUBE[:4] @ TURN, [Block(4, 1, np.arange(4)[None], ())])
    for cause, mesh in {
        "overlap at": cubes(((0, 0, 0), 1), ((0.5, 0.4, 0.3), 1)),
        r"overlap at.*'A', 'B'": cubes(((0, 0, 0), 3), ((1, 1, 1), 1))._replace(parts=("A", "B")),
        "'baffle' is a plate": cubes(((0, 0, 0), 1), ((1, 0, 0), 1), blocks=[plate]),
        "no solid elements": Mesh(CUBE, []),
        "flat, but not in a plane of constant z": tilted,
    }.items():
        with pytest.raises(sbp.InputError, match=cause):
            domain_of(mesh)


def test_a_polyhedron_is_saved_with_its_names():
    plate = Block(4, 1, np.array([[0, 1, 2, 3]]), ("base", "é"))
    domain = domain_of(cubes(((0, 0, 0), 1), blocks=[plate]))
    arrays = shape_arrays(sbp.Domain(domain.lower, domain.upper, domain.shape.named("part")))
    shape = restored_shape(json.loads(str(arrays["shape"])), arrays["shape_values"])
    assert eqx.tree_equal(shape, domain.shape.named("part"))


@pytest.mark.slow
def test_operators_have_the_volume_and_the_names_and_keep_them_when_saved(tmp_path):
    points, cells, inlet = mixed()
    solids = [(kind, "", nodes) for kind, nodes in zip((5, 6, 7, 4), cells.values(), strict=True)]
    (tmp_path / "a.msh").write_text(gmsh_elements(points, [*solids, (3, "inlet", inlet)]))
    domain = sbp.read_domain(tmp_path / "a.msh")
    ops = sbp.operators(sbp.jittered_grid(domain, 10, seed=0), domain, degree=1)
    assert_sbp(ops, volume=4, surface=18)
    sbp.save(tmp_path / "a.npz", ops)
    loaded = sbp.load(tmp_path / "a.npz")
    assert eqx.tree_equal(loaded.domain.shape, domain.shape)
    for name, area in {"inlet": 1, "x-": 1, "x+": 2, "z+": 4}.items():
        assert loaded.boundary.weights @ loaded.boundary.on(name) == pytest.approx(area)
