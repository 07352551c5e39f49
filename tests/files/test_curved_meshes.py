"""Meshes in 2D whose elements have curved edges."""

import equinox as eqx
import jax
import meshio
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import jaxsbp as sbp
from jaxsbp.core.polynomials import gauss
from jaxsbp.files.meshes.facets import lattice
from jaxsbp.geometry.spans import along
from tests.identities import assert_sbp
from tests.meshes import gmsh_elements

# Gmsh's type numbers, by corners and order.
TYPES = {2: {2: 8, 3: 26, 4: 27, 7: 63}, 3: {2: 9, 3: 21, 4: 23, 7: 43}}
TYPES[4] = {2: 10, 3: 36, 4: 37, 7: 48}


def bump(order):
    """Of this degree, with its peak between nodes. It is 0 at both ends of [0, 1]."""
    return Polynomial([0, 0.8, -0.8]) + Polynomial([0, 0.1] + [0] * (order - 2) + [-0.1])


def channel(corners, order, n=3):
    """The region between y = 0 and y = 1 + bump(x): points, faces, and the lines of its roof."""
    index = np.arange((n * order + 1) ** 2).reshape(n * order + 1, -1)
    x, y = np.indices(index.shape).reshape(2, -1) / (n * order)
    own = lattice(corners, order)
    shapes = [own] if corners == 4 else [own, order - own]
    faces = [index[*(order * np.array(k) + s).T] for k in np.ndindex(n, n) for s in shapes]
    roof = index[order * np.arange(n)[:, None] + [0, order, *range(1, order)], -1]
    return np.column_stack([x, y * (1 + bump(order)(x))]), np.array(faces), roof


def measured(domain):
    """The area, and the length along x of the spans of each name."""
    t, weights = gauss(4)
    spans = np.asarray(domain.shape.spans(np.zeros(2)))
    x, velocity, _ = along(spans[:, None], t[None])
    widths = {}
    for names, width in zip(domain.shape.edge_names, velocity[..., 0] @ weights, strict=True):
        widths |= {name: widths.get(name, 0) + abs(width) for name in names}
    return abs((x[..., 0] * velocity[..., 1] @ weights).sum()), widths


def area_under(order):
    return 1 + bump(order).integ()(1)


def read(tmp_path, corners, order, n=3):
    points, faces, roof = channel(corners, order, n)
    cells = [(TYPES[2][order], "roof", roof), (TYPES[corners][order], "fluid", faces)]
    (tmp_path / "a.msh").write_text(gmsh_elements(points, cells))
    return points, sbp.read_domain(tmp_path / "a.msh")


@pytest.mark.parametrize("corners", [3, 4])
@pytest.mark.parametrize("order", [2, 3, 4, 7])
def test_an_edge_is_the_polynomial_through_its_nodes(tmp_path, corners, order):
    points, domain = read(tmp_path, corners, order)
    area, widths = measured(domain)
    assert area == pytest.approx(area_under(order), rel=1e-10)
    assert widths == pytest.approx({"roof": 1}) and domain.contains(points).all()
    x = np.linspace(0, 1, 20001)
    height = 1 + bump(order)(x)
    assert domain.upper[1] == pytest.approx(height.max(), abs=1e-7)
    for shift in (-1e-5, 1e-5):
        assert (domain.contains(np.column_stack([x, height + shift])) == (shift < 0)).all()
    # The straight sides are one span each.
    assert (~domain.shape.moments.any(axis=(1, 2))).sum() == 3


@pytest.mark.parametrize(
    ("name", "kind", "order"),
    [
        ("a.vtu", "triangle6", 2),
        ("a.vtk", "quad9", 2),
        ("a.inp", "quad8", 2),
        ("a.bdf", "triangle6", 2),
        ("a.vtu", "VTK_LAGRANGE_TRIANGLE", 4),
        ("a.vtu", "VTK_LAGRANGE_QUADRILATERAL", 3),
    ],
)
def test_other_formats_keep_the_curve(tmp_path, name, kind, order):
    points, faces, _ = channel(3 if "tri" in kind.lower() else 4, order)
    if kind == "VTK_LAGRANGE_QUADRILATERAL":
        faces[:, 8:12] = faces[:, [9, 8, 11, 10]]
    cells = [(kind, faces[:, :8] if kind == "quad8" else faces)]
    meshio.write_points_cells(tmp_path / name, np.pad(points, [(0, 0), (0, 1)]), cells)
    assert measured(sbp.read_domain(tmp_path / name))[0] == pytest.approx(area_under(order))


def test_lines_and_sets_that_list_only_corners_name_the_whole_edge(tmp_path):
    points, faces, roof = channel(3, 2)

    def rows(table, form):
        return f"{len(table)}\n" + "".join(form.format(*row) + "\n" for row in table.tolist())

    texts = {
        "a.su2": f"NDIME= 2\nNELEM= {rows(faces, '22' + ' {}' * 6)}NPOIN= {rows(points, '{} {}')}"
        f"NMARK= 1\nMARKER_TAG= 1\nMARKER_ELEMS= {rows(roof, '3 {} {}')}",
        "a.mesh": f"MeshVersionFormatted 2\nDimension 2\nVertices\n{rows(points, '{} {} 0')}"
        f"Edges\n{rows(roof + 1, '{} {} 1')}TrianglesP2\n{rows(faces + 1, '{} ' * 6 + '0')}End\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    sets = {"1": np.unique(roof[:, :2])}
    meshio.write_points_cells(tmp_path / "a.inp", points, [("triangle6", faces)], point_sets=sets)
    for name in (*texts, "a.inp"):
        area, widths = measured(sbp.read_domain(tmp_path / name))
        assert area == pytest.approx(area_under(2)) and widths == pytest.approx({"1": 1})


def test_a_hole_of_two_edges_keeps_its_corners_and_their_names(tmp_path):
    points = np.array([[0, 0], [4, 0], [4, 2], [0, 2], [1, 1], [3, 1], [2, 1.5], [2, 0.75]])
    frame = [[0, 1], [1, 2], [2, 3], [3, 0]]
    cells = [(1, "", frame), (8, "upper", [[4, 5, 6]]), (8, "lower", [[4, 5, 7]])]
    (tmp_path / "a.msh").write_text(gmsh_elements(points, cells))
    (lens,) = sbp.read_domain(tmp_path / "a.msh").shape.parts
    area, widths = measured(sbp.Domain([0, 0], [4, 2], lens))
    assert area == pytest.approx(2 / 3 * 2 * 0.75)
    assert widths == pytest.approx({"upper": 2, "lower": 2})


def test_operators_have_the_curved_area_and_save_it(tmp_path):
    points, domain = read(tmp_path, 3, 2, n=7)
    ops = sbp.operators(points, domain, degree=2)
    slope = 0.9
    roof = (np.hypot(1, slope) + np.arcsinh(slope) / slope) / 2
    assert_sbp(ops, volume=area_under(2), surface=3 + roof)
    assert ops.boundary.weights @ ops.boundary.on("roof") == pytest.approx(roof, rel=1e-10)
    sbp.save(tmp_path / "a.npz", ops)
    assert eqx.tree_equal(sbp.load(tmp_path / "a.npz").domain.shape, jax.device_get(domain.shape))


@pytest.mark.slow
def test_the_area_is_differentiable_in_the_bends(tmp_path):
    points, domain = read(tmp_path, 3, 2, n=7)
    domain = sbp.Domain([-0.1, -0.1], [1.1, 1.4], domain.shape)
    plan = sbp.plan(points, domain, degree=2)

    def area(factor):
        bent = eqx.tree_at(lambda d: d.shape.moments, domain, factor * domain.shape.moments)
        return sbp.build(plan, points, bent).mass.sum()

    # Between a parabola and its chord of width h lies the area h³ |y''| / 12.
    value, slope = jax.value_and_grad(area)(1.0)
    assert value == pytest.approx(area_under(2), rel=1e-12)
    assert slope == pytest.approx(14 * 1.8 / 14**3 / 12, rel=1e-8)
