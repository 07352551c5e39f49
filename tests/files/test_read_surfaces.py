"""Closed surfaces from STL, OBJ and PLY files."""

import struct

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import jaxsbp as sbp
from jaxsbp.files import limits
from jaxsbp.files.ply import parse_ply
from jaxsbp.files.stl import parse_stl
from jaxsbp.geometry.triangles import area_normals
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


def read(tmp_path, data, suffix=".STL", **options):
    (tmp_path / f"a{suffix}").write_bytes(data)
    return sbp.read_shape(tmp_path / f"a{suffix}", **options)


def volume_of(shape):
    return np.linalg.det(shape.vertices[shape.triangles]).sum() / 6


# A prism on an L, whose ends are hexagons that no fan from their first corner fills.
ELL = np.array([[2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]])
PRISM = np.array([[*xy, z] for z in (0, 1.5) for xy in ELL])
SIDES = [[k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6] for k in range(6)]
FACES = [[0, 5, 4, 3, 2, 1], *SIDES[1:], [0, 1, 7], [0, 7, 6], [6, 7, 8, 9, 10, 11]]


def obj():
    lines = ["# a prism", "mtllib a.mtl", "o prism", *(f"v {x} {y} {z} 1" for x, y, z in PRISM)]
    lines += ["vn 0 0 1", "vt 0 0", "g base", "f " + " ".join(f"{k - 12}//1" for k in FACES[0])]
    lines += ["g rest", *("f " + " \\\n".join(f"{k + 1}/1/1" for k in face) for face in FACES[1:])]
    return "\r\n".join(lines).encode()


def ply(form):
    head = f"ply\nformat {form} 1.0\ncomment a prism\nelement vertex 12\n"
    head += "".join(f"property float32 {axis}\n" for axis in "xyz") + "property uchar red\n"
    head += f"element face {len(FACES)}\nproperty list uchar int vertex_indices\nend_header\n"
    rows = [("fffB", *x, 7) for x in PRISM] + [("B" + "i" * len(f), len(f), *f) for f in FACES]
    if form == "ascii":
        return (head + "".join(" ".join(map(str, row[1:])) + "\n" for row in rows)).encode()
    order = "<" if "little" in form else ">"
    return head.encode() + b"".join(struct.pack(order + row[0], *row[1:]) for row in rows)


PLY_FILES = [ply(form) for form in ("ascii", "binary_little_endian", "binary_big_endian")]


@pytest.mark.parametrize("data", [obj(), *PLY_FILES], ids=range(4))
def test_faces_of_any_size_are_filled_and_vertices_keep_their_numbers(tmp_path, data):
    shape = read(tmp_path, data, ".ply" if data in PLY_FILES else ".obj", name="prism")
    np.testing.assert_array_equal(shape.vertices, PRISM)
    areas = np.linalg.norm(area_normals(shape.vertices[shape.triangles]), axis=1)
    assert (volume_of(shape), areas.sum()) == pytest.approx((4.5, 18))
    if data not in PLY_FILES:
        assert areas[[names == ("base",) for names in shape.face_names]].sum() == 3


@pytest.mark.parametrize(
    ("data", "suffix", "cause"),
    [
        (obj().replace(b"v 2.0 1.0 0.0", b"v 2.0 x 0.0"), ".obj", "Line 5"),
        (obj().replace(b"12/1/1", b"13/1/1"), ".obj", "Face 4 .* 12 vertices"),
        (obj().split(b"g base")[0], ".obj", "no faces"),
        (obj().rsplit(b"f ", 1)[0], ".obj", "not closed: 6 edges"),
        (PLY_FILES[0][:-9], ".ply", "cut short"),
        (PLY_FILES[1][:-9], ".ply", "cut short"),
        (PLY_FILES[0] + b"3 0 1 2", ".ply", "more data"),
        (PLY_FILES[0].replace(b"uchar red", b"colour red"), ".ply", "colour red"),
        (obj(), ".ply", "not a PLY"),
    ],
    ids=range(9),
)
def test_faults_of_obj_and_ply_files_are_named(tmp_path, data, suffix, cause):
    with pytest.raises(sbp.InputError, match=cause):
        read(tmp_path, data, suffix)


@pytest.mark.filterwarnings("error")
def test_damaged_ply_files_give_triangles_or_an_input_error():
    def check(data):
        assert parse_ply(data).triangles()[0].max() < 12

    pieces = st.binary(min_size=2, max_size=2)
    assert refused_fraction(check, 300, damaged(PLY_FILES, pieces, lengths=(2, 40))) > 0.1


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
    domain = sbp.Domain([-9] * 3, [19] * 3, shape)
    np.testing.assert_array_equal(domain.contains(x @ turn + 5), inside)
    assert volume_of(shape) == pytest.approx(filled.sum(), rel=1e-5)
    assert (shape.error, shape.volume_error) == (0, 0)


@pytest.mark.slow
def test_operators_round_a_polyhedron_have_its_volume_and_area():
    ops = notched_operators()
    assert_sbp(ops, volume=64 - 7)
    assert ops.boundary.weights @ ops.boundary.on("body") == pytest.approx(24)


def test_a_surface_is_smoothed_within_its_stated_error(tmp_path):
    directions = np.random.default_rng(0).normal(size=(1500, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shape = read(tmp_path, binary(hull_surface(directions)), resolution=32)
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
def test_a_fit_states_the_volume_that_it_loses(tmp_path, flipped):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(600, 3))
    points *= [1, 1, 0.06] / np.linalg.norm(points, axis=1, keepdims=True)
    triangles, volume = hull_surface(points), ConvexHull(points).volume
    turned = rng.random(len(triangles)) < flipped
    triangles[turned] = triangles[turned, ::-1]
    assert volume_of(read(tmp_path, binary(triangles))) == pytest.approx(volume, rel=1e-6)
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
