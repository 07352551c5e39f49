"""Fields on the boundary of a domain in 3D, in pictures and in VTK."""

import meshio
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxsbp as sbp
from jaxsbp import plot
from jaxsbp.files.meshes.facets import area_vectors, cone_volumes
from jaxsbp.plot.raster import nearest
from tests.meshes import notched_operators, plate_operators

SLOPE = np.array([1.0, -2.0, 0.5])


@pytest.fixture
def ax():
    return Figure(figsize=(3, 3)).add_subplot(projection="3d")


def written(tmp_path, ops, u):
    (file,) = sbp.write_vtk(tmp_path / "a.vtu", ops, {"u": u}, surface=True)
    mesh = meshio.read(file)
    return mesh, mesh.points[mesh.cells_dict["triangle"]]


def test_the_file_holds_the_whole_boundary_with_its_names_and_the_trace(tmp_path):
    ops = notched_operators()
    mesh, x = written(tmp_path, ops, ops.nodes @ SLOPE)
    areas = np.linalg.norm(area_vectors(x), axis=1)
    assert cone_volumes(x).sum() == pytest.approx(64 - 7)
    assert areas @ mesh.cell_data["on body"][0] == pytest.approx(24)
    assert areas @ mesh.cell_data["on z+"][0] == pytest.approx(16)
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points @ SLOPE, atol=1e-9)
    normals = mesh.point_data["normal"][mesh.cells_dict["triangle"][:, 0]]
    np.testing.assert_allclose(areas[:, None] * normals, area_vectors(x), atol=1e-9)


@pytest.mark.slow
def test_curved_faces_lie_on_their_shape_and_are_each_written_once(tmp_path):
    domain = sbp.Domain([-1] * 3, [1] * 3, sbp.Ball([0, 0, 0], 0.9) - sbp.Box([0] * 3, [2] * 3))
    sbp.save(
        tmp_path / "a.npz", sbp.operators(sbp.jittered_grid(domain, 9, seed=0), domain, degree=1)
    )
    ops = sbp.load(tmp_path / "a.npz")
    mesh, x = written(tmp_path, ops, ops.nodes @ SLOPE)
    off_sphere = np.abs(np.linalg.norm(mesh.points, axis=1) - 0.9)
    assert np.minimum(off_sphere, np.abs(mesh.points).min(axis=1)).max() < 1e-4
    area = np.linalg.norm(area_vectors(x), axis=1).sum()
    assert area == pytest.approx((3.5 + 0.75) * np.pi * 0.81, rel=2e-3)
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points @ SLOPE, atol=1e-9)


def colour_at(ax, point):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y, _, w = ax.get_proj() @ [*point, 1]
    column, row = ax.transData.transform([x / w, y / w]).astype(int)
    return np.asarray(canvas.buffer_rgba())[-1 - row, column, :3] / 255


def test_the_picture_shows_the_value_on_the_nearest_face_from_any_side(ax):
    ops = notched_operators()
    plot.surface(ops, ops.nodes @ SLOPE, cmap="cool", ax=ax)
    # The box is left out, so the scale is that of the body. In this map, red + green = blue.
    assert ax.get_xlim() == pytest.approx((0, 2), abs=1e-9)
    for view, point in {(30, 40): (1.5, 1.5, 1), (-30, 220): (0.5, 0, 1.2)}.items():
        ax.view_init(*view)
        red, _, blue = colour_at(ax, point)
        assert red / blue == pytest.approx((point @ SLOPE + 4) / 7, abs=0.02)


def test_names_and_the_box_choose_what_is_drawn(ax):
    ops = notched_operators()
    assert plot.surface(ops, box=True, ax=ax).get_zlim() == pytest.approx((-1, 3))
    assert np.mean(plot.surface(ops, on=["z+"], ax=ax).get_zlim()) == pytest.approx(3)


def test_the_depth_buffer_keeps_the_front_of_triangles_that_cross():
    screen = np.array([[0, 0], [20, 0], [0, 20.0]] * 2)
    depth, triangles = np.array([0, 2, 0, 0.5, 0.5, 0.5]), np.arange(6).reshape(2, 3)
    places = np.outer(screen[:, 1] / 6, [1, 0, 0])
    corners, weights = nearest(screen, depth, places, triangles, np.array([10, 8]))
    assert (corners[:6, :, 0] == np.repeat([0, 3], 5)).all() and not weights[6:].any()
    centres = np.einsum("rck,rckd->drc", weights, screen[corners])[::-1, :6]
    np.testing.assert_allclose(centres, np.indices((6, 10)) + 0.5)


def test_faults_are_named(tmp_path, ax):
    ops = notched_operators()
    for cause, call in {
        "in 2D": lambda: plot.surface(plate_operators(), ax=ax),
        "No boundary is named": lambda: plot.surface(ops, on="wing", ax=ax),
        "along the box": lambda: plot.surface(ops, on="x-", box=False, ax=ax),
        "misses the boundary": lambda: plot.surface(ops, window=[[5] * 3, [6] * 3], ax=ax),
        "one part at a time": lambda: plot.surface(ops, ops.nodes, ax=ax),
        "projection": lambda: plot.surface(ops, ax=Figure().add_subplot()),
        "Nodes have no surface": lambda: sbp.write_vtk(tmp_path / "a.vtu", ops.nodes, surface=True),
    }.items():
        with pytest.raises(sbp.InputError, match=cause):
            call()
