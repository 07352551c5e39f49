"""Free-form deformation and CST airfoils."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from tests.placement.test_carry_nodes import TETRAHEDRON
from tests.shapes import star

SOLID = sbp.Polyhedron(TETRAHEDRON, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], name="part")
UPPER, LOWER = np.array([0.2, 0.3, 0.15, 0.25]), np.array([-0.2, -0.1, -0.05, 0.1])


def lattice(*counts):
    return np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in counts), indexing="ij"), axis=-1)


def test_an_affine_lattice_gives_an_affine_map_and_keeps_names_and_corners():
    matrix = np.random.default_rng(0).normal(size=(3, 3)) / 10
    solid = sbp.free_form(SOLID, lattice(2, 3, 4) @ matrix)
    np.testing.assert_allclose(solid.vertices, TETRAHEDRON + TETRAHEDRON @ matrix, atol=1e-15)
    ring = sbp.Spline(star(12), corners=[3], name="rim") - sbp.Polygon(0.4 + star(5) / 5)
    moved = sbp.free_form(ring, lattice(4, 3) @ matrix[1:, 1:], lower=[0, 0], upper=[1, 1])
    for before, after in zip(*map(jax.tree.leaves, (ring, moved)), strict=True):
        np.testing.assert_allclose(after, before + before @ matrix[1:, 1:])
    assert (solid.name, moved.parts[0].name, moved.parts[0].corners) == ("part", "rim", (3,))


def test_a_point_moves_by_the_bernstein_weights_and_one_outside_with_the_side():
    def heights(moves):
        shape = sbp.Polygon([[0.25, 0], [2, 0], [0.5, 1]])
        return sbp.free_form(shape, moves, lower=[0, 0], upper=[1, 1]).vertices[:, 1]

    slopes = jax.jit(jax.jacobian(heights))(jnp.zeros((3, 2, 2)))
    np.testing.assert_allclose(slopes[:2, :, 0, 1], [[9 / 16, 6 / 16, 1 / 16], [0, 0, 1]])


@pytest.mark.parametrize(
    ("shape", "moves", "message"),
    [(sbp.Ball([0, 0], 1), (2, 2, 2), "Ball has none"), (SOLID, (2, 2, 2), "3 directions")],
)
def test_what_cannot_be_deformed_is_refused(shape, moves, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.free_form(shape, np.zeros(moves))


def test_even_weights_give_the_class_function_and_its_gradient():
    x, y = sbp.cst([0.3] * 5, [-0.1], gap=0.02, spans=10).points[:11].T
    np.testing.assert_allclose(y, 0.3 * np.sqrt(x) * (1 - x) + 0.01 * x, atol=1e-15)
    slopes = jax.jit(jax.jacobian(lambda w: sbp.cst(w, [-0.1], spans=10).points[:11, 1]))(UPPER)
    np.testing.assert_allclose(slopes.sum(axis=1), np.sqrt(x) * (1 - x), atol=1e-15)


@pytest.mark.parametrize("gap", [None, 0.004])
@pytest.mark.parametrize("step", [1, -1])
def test_a_fit_recovers_the_airfoil_of_a_file(gap, step, tmp_path):
    given = {"upper": UPPER, "lower": LOWER, "chord": 3.0, "angle": 5.0, "position": [1, 2]}
    np.savetxt(tmp_path / "a.dat", sbp.cst(**given, gap=gap).points, header="CST", comments="")
    read = sbp.read_shape(tmp_path / "a.dat")
    corners = np.arange(len(read.points))[::step][list(read.corners)]
    fit = sbp.fit_cst(sbp.Spline(read.points[::step], corners), 4)
    for key, value in given.items():
        np.testing.assert_allclose(fit[key], value, atol=3e-3, err_msg=key)
    assert fit["gap"] == (gap and pytest.approx(gap, rel=1e-3))


def test_bad_airfoils_and_poor_fits_are_reported():
    with pytest.raises(sbp.InputError, match="not above the lower"):
        sbp.cst([0.2, -0.2], [-0.2, 0.1])
    with pytest.raises(sbp.InputError, match="one closed outline"):
        sbp.fit_cst("wing.dat")
    with pytest.warns(sbp.AccuracyWarning, match="Raise count"):
        sbp.fit_cst(sbp.naca("6409"), 1)
