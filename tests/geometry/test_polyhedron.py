"""Closed surfaces of triangles: what is inside them, and which are refused."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxsbp as sbp
from jaxsbp.geometry import polyhedron
from jaxsbp.geometry.domain import host_geometry
from tests.meshes import soup, voxel_surface

CUBE = voxel_surface(np.ones((1, 1, 1), bool))


@pytest.mark.parametrize("seed", range(6))
def test_the_inside_is_found_in_any_pose_with_rounded_vertices_and_flipped_triangles(seed):
    rng = np.random.default_rng(seed)
    filled, turn = rng.random((4, 4, 4)) < 0.7, Rotation.random(rng=rng).as_matrix()
    shift = 10.0**seed
    triangles = voxel_surface(filled) @ turn + shift
    triangles += rng.uniform(-1e-6, 1e-6, triangles.shape)
    flipped = rng.random(len(triangles)) < (0, 0.3, 1)[seed % 3]
    triangles[flipped] = triangles[flipped, ::-1]
    domain = sbp.Domain([shift - 12] * 3, [shift + 12] * 3, soup(triangles))
    x = rng.uniform(-1, 5, (5000, 3))
    x = x[np.abs(x - x.round()).min(axis=1) > 1e-4]
    inside = np.pad(filled, 1)[*np.floor(x + 1).astype(int).T]
    np.testing.assert_array_equal(domain.contains(x @ turn + shift), inside)
    assert domain.contains(triangles).all()


def test_a_surface_within_another_is_a_cavity_and_a_third_is_a_body_again():
    shape = soup(np.vstack([5 * CUBE, 3 * CUBE + 1, CUBE + 2]))
    assert (shape.lower, shape.upper) == ((0, 0, 0), (5, 5, 5))
    x = np.array([[0.4, 2.5, 2.5], [1.3, 2.5, 2.5], [2.2, 2.5, 2.5], [-0.3, -0.4, 2]])
    depth = host_geometry(sbp.Domain([-9] * 3, [9] * 3, shape)).depth(x + 9)
    np.testing.assert_allclose(depth, [0.4, -0.3, 0.2, -0.5])


def test_the_floor_under_a_body_is_no_part_of_the_domain():
    domain = sbp.Domain([-1, -1, 0], [2, 2, 2], ~soup(CUBE))
    assert domain.contains([[0.5, 0.4, 0], [1, 0.4, 0], [1.5, 0.4, 0]]).tolist() == [0, 1, 1]


def test_the_vertices_are_the_only_leaf():
    shape = soup(CUBE, face_names=["a", None, ("a", "b")] * 4)
    assert [leaf.shape for leaf in jax.tree.leaves(shape)] == [(36, 3)]
    assert shape.face_names[:3] == (("a",), (), ("a", "b"))
    slopes = jax.jit(jax.grad(lambda shape: shape.vertices.sum()))(shape)
    assert (slopes.vertices == 1).all()


FIN = np.array([[[0, 0, 0], [1, 0, 0], [0, -1, -1]]])
SPIKED = np.where((CUBE == 1).all(axis=2, keepdims=True), [0.3, 0.4, -1], CUBE)


@pytest.mark.parametrize(
    ("triangles", "cause"),
    [
        (CUBE[1:], r"not closed: 3 edges .* at \(0, "),
        (np.vstack([CUBE, FIN]), "not closed: 2 edges"),
        (np.vstack([CUBE, [np.eye(3)]]), "not closed|not a manifold"),
        (np.vstack([CUBE, CUBE + 0.3]), r"crosses itself.* at \("),
        (np.vstack([CUBE, CUBE + [1, 0.2, 0.1]]), r"overlap, at \(1, "),
        (SPIKED, "crosses itself"),
        (np.stack([CUBE[0], CUBE[0, ::-1]]), "no volume"),
        (CUBE * [1, 1, 0], "no volume|crosses|closed"),
    ],
    ids=range(8),
)
def test_a_surface_that_bounds_no_solid_is_refused_with_the_place(triangles, cause):
    with pytest.raises(sbp.InputError, match=cause):
        soup(triangles)


def test_bad_arguments_are_named(monkeypatch):
    for vertices, triangles, cause in [
        (np.eye(2), [[0, 1, 1]], r"shape \(V, 3\)"),
        (np.eye(3), [0, 1, 2], r"shape \(T, 3\)"),
        (np.eye(3), [[1, 2, 3]], "Triangle 0 .* from 0 to 2"),
        (np.eye(3) * np.nan, [[0, 1, 2]], "NaN"),
    ]:
        with pytest.raises(sbp.InputError, match=cause):
            sbp.Polyhedron(vertices, triangles)
    for names in (["a"], [3] * 12, [""] * 12):
        with pytest.raises(sbp.InputError, match="face_names"):
            soup(CUBE, face_names=names)
    monkeypatch.setattr(polyhedron, "MAX_TRIANGLES", 10)
    with pytest.raises(sbp.InputError, match="12 triangles and the limit is 10"):
        soup(CUBE)
