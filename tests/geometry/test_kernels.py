"""Concrete shapes compile nothing, and similar shapes share their kernels."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import jaxsbp as sbp
from jaxsbp.cutcells.validity import crossings
from jaxsbp.geometry.surfaces import tabulate
from tests.meshes import gmsh_text, holed_square
from tests.shapes import square

BOX = np.array([[-0.5, -0.6], [1.5, 0.6]])


def tables(shape):
    return tabulate(*BOX, shape).tables


def test_reading_shapes_and_placing_nodes_compile_nothing(tmp_path, compiled):
    np.savetxt(tmp_path / "wing.dat", sbp.naca("2412", spans=19, sharp=False).points)
    (tmp_path / "a.msh").write_text(gmsh_text(*holed_square(6), "2.2"))
    holes = sbp.Polygon([[0, 0.3], [0.3, 0.3], [0, 0.5]]) | sbp.Ball([1, 0.4], 0.1)
    wing = sbp.read_shape(tmp_path / "wing.dat", angle=3)
    wing.spans(np.zeros(2))
    for domain in sbp.Domain(*BOX, ~wing - holes), sbp.read_domain(tmp_path / "a.msh"):
        assert domain.contains(sbp.jittered_grid(domain, 9, seed=0)).all()
        assert domain.contains(sbp.generate_nodes(domain, 50, seed=0)).all()
    assert not compiled


def test_traced_tables_are_those_of_the_host():
    wing = sbp.naca("4415", spans=7, sharp=False)
    others = sbp.Polygon([[0, 0.3], [0.3, 0.3], [0, 0.5]]) | sbp.Ball([1, 0.4], 0.1)
    shape = sbp.HalfSpace([1, 0], [2, 1]) - others - wing - sbp.Box([0, -0.5], [1, -0.4])
    both = (jax.tree.leaves(f(shape)) for f in (tables, jax.jit(tables)))
    for host, traced in zip(*both, strict=True):
        np.testing.assert_allclose(traced, host, atol=1e-15)


def test_crossings_are_counted_between_distant_spans_and_not_in_the_padding():
    angles = np.linspace(0, 2 * np.pi, 70, endpoint=False)[:, None]
    circle = 0.3 * np.hstack([np.cos(angles), np.sin(angles)])
    triangle = np.array([[-0.37, -0.21], [0.39, -0.17], [0.02, 0.43]])
    count = jax.jit(crossings)
    for other in triangle, triangle / 4:
        places = shapely.intersection(*map(shapely.LinearRing, (circle, other)))
        found = count(tables(sbp.Polygon(circle) | sbp.Polygon(other)))
        assert found[1] == len(shapely.get_coordinates(places)) >= found[0]


def test_a_new_function_with_the_same_program_compiles_nothing(compiled):
    def disc(center):
        return square(sbp.LevelSet(lambda x: 0.04 - ((x - center) ** 2).sum()))

    points = [[0.3, 0.3], [0.7, 0.7]]
    assert disc(np.full(2, 0.3)).contains(points).tolist() == [True, False]
    compiled.clear()
    assert disc(np.full(2, 0.7)).contains(points).tolist() == [False, True]
    assert not compiled


def test_functions_that_differ_only_in_a_custom_derivative_share_no_kernel():
    def with_slope(slope):
        level = jax.custom_jvp(lambda x: x[0])
        level.defjvp(lambda x, change: (level(*x), slope * change[0][0]))
        return jax.tree.structure(tables(sbp.LevelSet(lambda x: level(x))))

    assert with_slope(1.0) != with_slope(2.0)


def test_a_renamed_shape_is_freed():
    renamed = weakref.ref(sbp.Ball([0, 0], 1).named("disc"))
    gc.collect()
    assert renamed() is None


@pytest.mark.slow
def test_another_airfoil_or_a_moved_one_compiles_nothing(compiled):
    def use(wing, box):
        domain = sbp.Domain(*box, ~wing)
        nodes = sbp.generate_nodes(domain, 400, seed=0)
        plan = sbp.plan(nodes, domain, degree=2)
        ops = sbp.build(plan, nodes, domain)
        sbp.solve_steady(sbp.Advection(ops, [1, 0], inflow=lambda x, t: jnp.sin(x[1])))
        ops.interpolate(nodes[:, 0], nodes)

        def area(points):
            moved = sbp.Domain(*box, ~sbp.Spline(points, wing.corners))
            return sbp.build(plan, nodes, moved).integrate(np.ones(len(nodes)))

        jax.grad(area)(wing.points + 1e-4)

    use(sbp.naca("2412", spans=15), BOX)
    assert compiled
    compiled.clear()
    use(sbp.naca("0015", spans=23, sharp=False, angle=4), 1.01 * BOX)
    assert not compiled
