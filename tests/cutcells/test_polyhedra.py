"""Cells that polyhedra cut: their volumes, areas and names, and how they follow the vertices."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import jaxsbp as sbp
from jaxsbp.cutcells.cells import make_cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.polyhedral import clipping
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.geometry.domain import host_geometry
from jaxsbp.geometry.triangles import area_normals
from tests.identities import assert_sbp
from tests.meshes import soup, voxel_surface

CUBE = voxel_surface(np.ones((1, 1, 1), bool))
TURN = Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()


def in_cube(shape):
    return sbp.Domain([0, 0, 0], [1, 1, 1], shape)


def in_bounds(shape):
    return sbp.Domain(shape.lower, shape.upper, shape)


def turned(sides):
    return (CUBE - 0.5) * sides @ TURN + 0.5


def cells_of(domain):
    geometry = host_geometry(domain)
    x = np.random.default_rng(0).uniform(domain.lower, domain.upper, (5000, 3))
    cloud = Cloud(x[domain.contains(x)][:600], geometry, 1)
    tree = grow_tree(geometry, cloud, one_node=False, cut_size=None)
    return make_cells(geometry, tree, SizeField(), False)


def assert_closed_with(cells, volume, area):
    ((vertices, faces, squares),) = cells.submeshes
    x = cells.boxes.face_corners(*squares.corners.T)
    x = np.vstack([vertices.points[faces.corners], x[:, [0, 2, 3]], x[:, [0, 3, 1]]])
    left, right = (np.concatenate([faces[k], squares[k], squares[k]]) for k in (2, 3))
    normals, total = area_normals(x), np.zeros((len(cells.leaf) + 1, 3))
    np.add.at(total, left, normals)
    np.add.at(total, right, -normals)
    assert np.abs(total[:-1]).max() < 1e-13 * cells.widths.max() ** 2
    walls = normals[right < 0]
    assert np.vecdot(x[right < 0, 0], walls).sum() / 3 == pytest.approx(volume, rel=1e-9)
    assert np.linalg.norm(walls, axis=1).sum() == pytest.approx(area, rel=1e-9)


SLAB = CUBE * [0.5, 1, 1]
CASES = {
    "flush with the box": (lambda: in_bounds(soup(CUBE)), 1, 6),
    "far away": (lambda: in_bounds(soup(turned(1) + 1e5)), 1, 6),
    "a body": (lambda: in_cube(~soup(turned(0.4))), 0.936, 6.96),
    "on the floor": (lambda: in_cube(~soup(0.4 * CUBE + [0.3, 0.3, 0])), 0.936, 6.64),
    "nearly on it": (lambda: in_cube(~soup(0.4 * CUBE + [0.3, 0.3, 1e-9])), 0.936, 6.64),
    "through it": (lambda: in_cube(~soup(0.4 * CUBE + [0.3, 0.3, -0.1])), 0.952, 6.48),
    "cavities": (
        lambda: in_bounds(soup(np.vstack([CUBE, 0.01 * CUBE + 0.47, 0.2 * CUBE + 0.1]))),
        0.991999,
        6.2406,
    ),
    "halved": (
        lambda: in_cube(soup(CUBE) & sbp.HalfSpace([0.5] * 3, [1, 1, 1])),
        0.5,
        3 + 0.75 * 3**0.5,
    ),
    "notched": (lambda: in_cube(soup(CUBE) - sbp.Box([0.5] * 3, [1] * 3)), 0.875, 6),
    "overlapping": (lambda: in_cube(soup(0.6 * CUBE) | soup(0.6 * CUBE + 0.4)), 0.424, 4.08),
    "abutting": (lambda: in_cube(soup(SLAB) | soup(CUBE / 2 + [0.5, 0.2, 0])), 0.625, 5),
    "on a box": (lambda: in_cube(soup(SLAB) | sbp.Box([0.5, 0.2, 0], [1, 0.7, 0.5])), 0.625, 5),
}


@pytest.mark.parametrize("case", CASES)
def test_the_cells_are_closed_and_have_the_volume_and_the_area(case):
    make, volume, area = CASES[case]
    assert_closed_with(cells_of(make()), volume, area)


@pytest.mark.parametrize("seed", range(4))
def test_random_voxels_are_cut_exactly_from_within_and_from_without(seed):
    rng = np.random.default_rng(seed)
    filled = rng.random((5, 5, 5)) < 0.6
    triangles = voxel_surface(filled) @ (TURN if seed % 2 else np.eye(3))
    shape, volume, area = soup(triangles), filled.sum(), len(triangles) / 2
    assert_closed_with(cells_of(in_bounds(shape)), volume, area)
    around = sbp.Domain([-5] * 3, [10] * 3, ~shape)
    assert_closed_with(cells_of(around), 15**3 - volume, 6 * 15**2 + area)


def test_faces_may_lie_in_the_planes_of_the_tree():
    geometry, tree = host_geometry(in_cube(None)), cells_of(in_cube(None)).tree
    low, high = (np.array([planes[k] for planes in tree.grid.planes]) for k in (2, 5))
    geometry, sides = host_geometry(in_cube(~soup(low + CUBE * (high - low)))), high - low
    cells = make_cells(geometry, tree, SizeField(), False)
    assert_closed_with(cells, 1 - sides.prod(), 6 + 2 * sides @ np.roll(sides, 1))
    assert (
        len(cells.leaf)
        == len(tree.level)
        - ((tree.centres > low) & (tree.centres < high))[tree.leaf >= 0].all(axis=1).sum()
    )


def test_only_the_leaves_near_the_boundary_have_vertices():
    domain = in_cube(~soup(turned(0.1)))
    geometry, nodes = host_geometry(domain), sbp.jittered_grid(domain, 18, seed=0)
    tree = grow_tree(geometry, Cloud(nodes, geometry, 1), one_node=False, cut_size=None)
    cells = make_cells(geometry, tree, SizeField(), False)
    assert_closed_with(cells, 0.999, 6.06)
    from_centre = abs(cells.submeshes[0].vertices.points - 0.5).max(axis=1)
    assert not ((from_centre > 0.25) & (from_centre < 0.35)).any()


def test_the_two_sides_of_a_thin_plate_are_in_different_cells():
    cells = cells_of(in_cube(~soup(turned([0.7, 0.7, 0.002]))))
    assert_closed_with(cells, 1 - 0.00098, 6.9856)
    x = np.random.default_rng(0).uniform([-0.15, -0.15, 0.001], [0.15, 0.15, 0.02], (500, 3))
    for side in (1, -1):
        anchors = cells.anchors[cells.locate(side * x @ TURN + 0.5)]
        assert (side * (anchors - 0.5) @ TURN[2] > 0).all()


def test_too_many_pieces_are_refused_and_so_is_an_empty_domain(monkeypatch):
    tree, empty = cells_of(in_cube(None)).tree, host_geometry(in_cube(soup(CUBE + [1.5, 0, 0])))
    with pytest.raises(sbp.InputError, match="domain is empty"):
        make_cells(empty, tree, SizeField(), False)
    monkeypatch.setattr(clipping, "MAX_PIECES", 100)
    with pytest.raises(sbp.InputError, match="12 triangles into more than 100 pieces"):
        cells_of(in_bounds(soup(CUBE)))


@cache
def gem():
    """The vertices and outward triangles of an irregular convex body about the origin."""
    vertices = np.random.default_rng(0).normal(size=(30, 3))
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    corners = ConvexHull(vertices).simplices
    return vertices, np.where(
        np.linalg.det(vertices[corners])[:, None] > 0, corners, corners[:, ::-1]
    )


def planned(make, vertices):
    """A function from the vertices to the operators, on one plan."""
    nodes = sbp.generate_nodes(make(vertices), 400, seed=0)
    plan = sbp.plan(nodes, make(vertices), degree=1)
    return lambda vertices: sbp.build(plan, nodes, make(vertices))


@pytest.mark.slow
def test_the_operators_follow_the_vertices():
    vertices, corners = gem()
    names = ["first"] + [None] * (len(corners) - 1)

    def make(x):
        return sbp.Domain([-1.2] * 3, [1.2] * 3, sbp.Polyhedron(x, corners, face_names=names))

    def volume(x):
        return jnp.linalg.det(x[corners]).sum() / 6

    build, step = planned(make, vertices), np.random.default_rng(1).normal(size=vertices.shape)
    moved = vertices + 0.005 * step
    ops = build(moved)
    assert_sbp(ops, volume=volume(moved))
    first, on = area_normals(moved[corners[0]]), np.asarray(ops.boundary.on("first"))
    assert ops.boundary.weights @ on == pytest.approx(np.linalg.norm(first), rel=1e-12)
    assert np.abs(ops.boundary.normals[on] - first / np.linalg.norm(first)).max() < 1e-9
    slopes = jax.grad(lambda x: build(x).mass.sum())(moved)
    np.testing.assert_allclose(slopes, jax.grad(volume)(moved), atol=1e-10)

    def smooth(x):
        ops = build(x)
        return ops.mass @ ops.derivative(jnp.sin(ops.nodes @ np.array([1.0, 2, 3])), 0) ** 2

    difference = (smooth(moved + 1e-6 * step) - smooth(moved - 1e-6 * step)) / 2e-6
    assert float(jax.jvp(smooth, (moved,), (step,))[1]) == pytest.approx(
        float(difference), rel=1e-5
    )
    for far in (vertices * 0.3, vertices + [0.25, 0, 0]):
        with pytest.raises(sbp.InputError, match="moved beyond"):
            build(far)


@pytest.mark.slow
def test_a_body_may_sink_into_the_floor_but_not_leave_it():
    def make(x):
        return in_cube(~soup(x, name="body"))

    body = 0.4 * CUBE + [0.3, 0.3, 0]
    build, up = planned(make, body), np.array([0, 0, 1.0])
    ops = build(body + [0.01, 0.02, -0.01])
    assert_sbp(ops, volume=1 - 0.16 * 0.39)
    assert ops.boundary.weights @ ops.boundary.on("z-") == pytest.approx(0.84)
    assert ops.boundary.weights @ ops.boundary.on("body") == pytest.approx(0.16 + 1.6 * 0.39)
    with pytest.raises(sbp.InputError, match="moved beyond"):
        build(body + 0.01 * up)


@pytest.mark.slow
def test_bodies_that_come_to_cross_end_the_plan():
    def make(x):
        near, outside, within = map(soup, x)
        return in_cube(~soup(0.3 * CUBE + 0.2) - near - outside - within)

    # One body faces the first across a gap, one lies beyond the box, and one is in the first.
    bodies = 0.2 * CUBE + np.reshape(
        [[0.52, 0.25, 0.25], [1.02, 0.5, 0.5], [0.22] * 3], (3, 1, 1, 3)
    )
    build, back = planned(make, bodies), np.array([1.0, 0, 0])
    assert_sbp(build(bodies - 0.015 * back), volume=1 - 0.027 - 0.008)
    for chosen in np.eye(3).reshape(3, 3, 1, 1, 1):
        with pytest.raises(sbp.InputError, match="moved beyond"):
            build(bodies - 0.025 * chosen * back)


@pytest.mark.slow
def test_a_curved_shape_cuts_a_polyhedron():
    def make(radius):
        return in_cube(soup(CUBE) - sbp.Ball([1, 1, 1], radius, name="bite"))

    build = planned(make, 0.5)
    ops = build(0.5)
    assert_sbp(ops)
    assert ops.mass.sum() == pytest.approx(1 - np.pi / 48, rel=1e-7)
    assert ops.boundary.weights @ ops.boundary.on("bite") == pytest.approx(np.pi / 8, rel=1e-6)
    assert jax.grad(lambda r: build(r).mass.sum())(0.5) == pytest.approx(-np.pi / 8, rel=1e-5)
