"""Closed surfaces from STL files."""

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import jaxsbp as sbp
from jaxsbp.files import limits
from jaxsbp.files.stl import parse_stl
from jaxsbp.geometry.primitives import Box, HalfSpace
from jaxsbp.geometry.shape import Complement, Intersection
from tests.identities import assert_sbp
from tests.meshes import NOTCHED, notched_operators, voxel_surface
from tests.properties import damaged, refused_fraction


def hull_surface(points):
    triangles = points[ConvexHull(points).simplices]
    return np.where(np.linalg.det(triangles)[:, None, None] > 0, triangles, triangles[:, ::-1])


def binary(triangles):
    facets = np.zeros(len(triangles), [("n", "<f4", 3), ("v", "<f4", (3, 3)), ("a", "<u2")])
    facets["v"] = triangles
    return b"solid".ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes()


def text(triangles):
    loops = ("".join("vertex {:e} {:e} {:e}\r\n".format(*v) for v in t) for t in triangles)
    facets = (
        f"facet normal 0 0 0\r\nouter loop\r\n{loop}endloop\r\nendfacet\r\n" for loop in loops
    )
    return f"solid a\r\n{''.join(facets)}endsolid a".encode()


def read(tmp_path, data, **options):
    (tmp_path / "a.STL").write_bytes(data)
    return sbp.read_shape(tmp_path / "a.STL", **options)


def level(shape, x):
    if isinstance(shape, HalfSpace):
        return (shape.point - x) @ shape.normal
    if isinstance(shape, Box):
        return np.minimum(x - shape.lower, shape.upper - x).min(axis=1)
    parts = np.array([level(part, x) for part in shape.parts])
    if isinstance(shape, Complement):
        return -parts[0]
    return parts.min(axis=0) if isinstance(shape, Intersection) else parts.max(axis=0)


@pytest.mark.parametrize("seed", range(8))
def test_polyhedra_are_exact_in_any_pose_and_however_their_facets_face(tmp_path, seed):
    rng = np.random.default_rng(seed)
    filled, turn = rng.random((3, 3, 3)) < 0.6, Rotation.random(rng=rng).as_matrix()
    triangles = voxel_surface(filled) @ turn + 5
    flipped = rng.random(len(triangles)) < (0, 0.3, 1)[seed % 3]
    triangles[flipped] = triangles[flipped, ::-1]
    shape = read(tmp_path, (binary, text)[seed % 2](triangles))
    x = rng.uniform(-2, 5, (20_000, 3))
    x = x[np.abs(x - x.round()).min(axis=1) > 1e-4]
    inside = np.pad(filled, 2)[*np.floor(x + 2).astype(int).T]
    np.testing.assert_array_equal(level(shape, x @ turn + 5) > 0, inside)
    assert shape.error < 1e-5


@pytest.mark.slow
def test_operators_round_a_polyhedron_have_its_volume_and_area(tmp_path):
    shape = read(tmp_path, binary(NOTCHED))
    assert (level(shape, np.array([[1, 1, 0.5], [0.5, 1, 1]])) > 0).all()
    ops = notched_operators()
    assert_sbp(ops, volume=64 - 7)
    assert ops.boundary.weights @ ops.boundary.on("body") == pytest.approx(24)


def test_a_surface_of_many_planes_is_smoothed_within_its_stated_error(tmp_path):
    directions = np.random.default_rng(0).normal(size=(1500, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shape = read(tmp_path, binary(hull_surface(directions)))
    domain = sbp.Domain([-2] * 3, [2] * 3, shape)
    assert 1e-4 < shape.error < 0.02
    assert domain.contains(directions * (1 - 1.1 * shape.error)).all()
    assert not domain.contains(directions * (1 + 1.1 * shape.error)).any()


def test_the_error_shows_a_fin_that_smoothing_loses(tmp_path):
    filled = np.ones((2, 3, 1), bool)
    filled[1, [0, 2]] = False
    triangles = voxel_surface(filled)
    triangles[..., 1] = np.array([0, 0.49, 0.51, 1])[triangles[..., 1].astype(int)]
    assert 0.9 < read(tmp_path, binary(triangles), resolution=16).error < 1.2


@pytest.mark.parametrize("flipped", [0, 0.3])
@pytest.mark.slow
def test_a_fit_that_loses_volume_is_refused_unless_its_resolution_is_chosen(tmp_path, flipped):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(600, 3))
    points *= [1, 1, 0.06] / np.linalg.norm(points, axis=1, keepdims=True)
    triangles, volume = hull_surface(points), ConvexHull(points).volume
    turned = rng.random(len(triangles)) < flipped
    triangles[turned] = triangles[turned, ::-1]
    with pytest.raises(sbp.InputError, match=f"volume of {volume:.6g}.*resolution="):
        read(tmp_path, binary(triangles))
    shape = read(tmp_path, binary(triangles), resolution=32)
    corner = np.array([1, 1, 0.1])
    inside = sbp.Domain(-corner, corner, shape).contains(corner * rng.uniform(-1, 1, (40_000, 3)))
    assert shape.volume_error == pytest.approx(0.8 * inside.mean() / volume - 1, abs=0.02)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (binary(NOTCHED[1:]), {}, "not closed: 3 edges"),
        (binary(NOTCHED)[:-7], {}, "cut short"),
        (text(NOTCHED)[:-60], {}, "cut short|Line"),
        (text(NOTCHED).replace(b"e+00", b"x", 1), {}, "Line 4"),
        (binary(NOTCHED * np.nan), {}, "Facet 0"),
        (binary(np.stack([NOTCHED[0], NOTCHED[0, ::-1]])), {}, "no volume"),
        (binary(np.vstack([NOTCHED, NOTCHED + 0.5])), {"resolution": 8}, "overlap"),
        (binary(NOTCHED), {"angle": 3}, "only to outlines"),
    ],
    ids=range(8),
)
def test_faults_are_named(tmp_path, data, options, cause):
    with pytest.raises(sbp.InputError, match=cause):
        read(tmp_path, data, **options)


def test_too_many_facets_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRIANGLES", 10)
    for form in (binary, text):
        with pytest.raises(sbp.InputError, match="limit is 10"):
            read(tmp_path, form(NOTCHED))


@pytest.mark.filterwarnings("error")
def test_damaged_files_give_triangles_or_an_input_error():
    def check(data):
        assert np.isfinite(parse_stl(data, None)).all()

    whole, pieces = [binary(NOTCHED[:6]), text(NOTCHED[:6])], st.binary(min_size=2, max_size=2)
    assert 0.1 < refused_fraction(check, 300, damaged(whole, pieces, lengths=(2, 40))) < 0.9
