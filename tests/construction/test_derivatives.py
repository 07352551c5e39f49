"""Transformations of `build`, and derivatives with respect to nodes and shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle
from tests.shapes import CASES, L_SHAPE, naca2412, one_sided, square

STEP = 1e-6


def problem_of(ops):
    return sbp.Advection(ops, [1.0, 0.5], inflow=lambda x, t: jnp.sin(3 * x[1] + x[0] - t))


def steady_output(plan, nodes, domain):
    ops = sbp.build(plan, nodes, domain)
    return ops.integrate(sbp.solve_steady(problem_of(ops)) ** 2 * nodes[:, 0])


def measures(plan, nodes, domain):
    ops = sbp.build(plan, nodes, domain)
    return jnp.stack([ops.mass.sum(), ops.boundary.weights.sum()])


def direction_like(tree):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


def difference(function, point, direction):
    ends = (jax.tree.map(lambda x, d, s=s: x + s * d, point, direction) for s in (STEP, -STEP))
    return np.subtract(*map(function, ends)) / (2 * STEP)


def dot(a, b):
    return sum(map(np.vdot, jax.tree.leaves(a), jax.tree.leaves(b)))


@pytest.mark.xla_defaults
@pytest.mark.parametrize("norm", ["barrier", "lp"])
def test_node_gradients_through_both_solvers(norm):
    nodes, domain, _ = box_circle(14)
    plan = sbp.plan(nodes, domain, degree=2, norm=norm)

    def output(nodes):
        ops = sbp.build(plan, nodes, domain)
        problem = problem_of(ops)
        u = sbp.solve_steady(problem) + sbp.rk4(problem, nodes[:, 1], 0.1, steps=20).u
        return ops.l2_error(u, lambda x: x[0])

    direction = direction_like(nodes)
    expected = difference(output, nodes, direction)
    assert dot(jax.grad(output)(nodes), direction) == pytest.approx(expected, rel=1e-5)
    batch = np.stack([nodes, nodes + 1e-3 * direction])
    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(output, (x,), (direction,))))(batch)
    assert slopes[0] == pytest.approx(expected, rel=1e-5)
    assert values[1] == pytest.approx(float(output(batch[1])), rel=1e-9)


@pytest.mark.xla_defaults
def test_gradients_are_finite_on_a_lattice():
    _, domain, _ = box_circle(14)
    nodes = np.indices((15, 15)).reshape(2, -1).T / 14
    nodes = nodes[domain.contains(nodes)]
    gradient = jax.grad(steady_output, 1)(sbp.plan(nodes, domain, degree=2), nodes, domain)
    assert np.isfinite(gradient).all()
    assert 0 < np.abs(gradient).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [~sbp.Ball([0.5, 0.5], 0.25), ~sbp.Polygon(L_SHAPE), ~naca2412(sharp=True)],
    ids=["ball", "polygon", "spline"],
)
def test_shape_gradients_of_a_steady_solution(shape):
    domain = square(shape)
    nodes = sbp.jittered_grid(domain, 14, seed=0)
    plan, direction = sbp.plan(nodes, domain, degree=2), direction_like(domain)
    gradient = jax.grad(steady_output, 2)(plan, nodes, domain)
    expected = difference(lambda moved: steady_output(plan, nodes, moved), domain, direction)
    assert dot(gradient, direction) == pytest.approx(expected, rel=1e-5)


def area_slope(make, value):
    nodes = sbp.jittered_grid(make(value), 14, seed=0)
    plan = sbp.plan(nodes, make(value), degree=2)
    return jax.jacrev(lambda x: measures(plan, nodes, make(x)))(value)


@pytest.mark.parametrize(
    "hole",
    [
        lambda r: ~sbp.Ball([0.5, 0.5], r),
        lambda r: sbp.LevelSet(one_sided, r),
        lambda r: sbp.LevelSet(lambda x: jnp.linalg.norm(x - 0.5) - r),
    ],
    ids=["ball", "gradient on one side", "closed over"],
)
def test_area_and_perimeter_follow_the_radius(hole):
    slopes = area_slope(lambda r: square(hole(r)), 0.25)
    np.testing.assert_allclose(slopes, [-np.pi / 2, 2 * np.pi], atol=1e-7)


@pytest.mark.slow
def test_kinks_move_with_their_level_set():
    def hole(x, half):
        return jnp.abs(x - 0.5).max() - half

    slopes = area_slope(lambda half: square(sbp.LevelSet(hole, half)), 0.25)
    np.testing.assert_allclose(slopes, [-2, 8], atol=1e-6)


def test_a_wall_on_the_box_is_differentiated_from_inside():
    slopes = area_slope(lambda x: square(sbp.HalfSpace([x, 0], [-1, 0])), 0.0)
    np.testing.assert_allclose(slopes, [-1, -2], atol=1e-10)


@pytest.mark.slow
def test_derivatives_stay_bounded_where_the_boundary_grazes_a_face():
    nodes, domain, _ = box_circle(14)
    nodes = nodes[np.linalg.norm(nodes - 0.5, axis=1) > 0.27]
    ops = sbp.operators(nodes, domain, degree=2)
    # The faces between whole cells far from the hole lie on the planes of the tree.
    x = np.asarray(ops.faces.points)
    planes, counts = np.unique(x[x[:, 1] < 0.15, 0].round(13), return_counts=True)
    plane = planes[(counts > 1) & (planes > 0.7)][0]
    slopes = []
    for depth in (0, 1e-10, 1e-3):
        moved = square(~sbp.Ball([plane - 0.22 + depth, 0.5], 0.22))
        inside = nodes[square(~sbp.Ball([plane - 0.22, 0.5], 0.225)).contains(nodes)]
        gradient = jax.grad(steady_output, 2)(sbp.plan(inside, moved, degree=2), inside, moved)
        slopes.append(gradient.shape.parts[0].radius)
    np.testing.assert_allclose(slopes, slopes[-1], rtol=0.1)


@pytest.mark.xla_defaults
def test_one_plan_serves_a_small_motion_and_refuses_a_large_one():
    nodes, domain, _ = box_circle(14)
    plan = sbp.plan(nodes, domain, degree=2)

    def built(radius):
        return sbp.build(plan, nodes, square(~sbp.Ball([0.5, 0.5], radius, name="body")))

    assert built(0.23).mass.sum() == pytest.approx(1 - np.pi * 0.23**2, abs=1e-12)
    with pytest.raises(sbp.InputError, match="moved beyond"):
        built(0.1)
    batch = jax.vmap(built)(jnp.array([0.23, 0.1]))
    assert np.isfinite(batch.mass[0]).all()
    assert np.isnan(batch.mass[1]).all()
    with pytest.raises(sbp.InputError, match="member 1.*moved beyond"):
        batch.check()
    assert np.isnan(jax.grad(lambda radius: built(radius).mass.sum())(0.1))


@pytest.mark.parametrize(
    "make",
    [
        lambda gap: ~sbp.Ball([0.5, 0.25 + gap], 0.25),
        lambda gap: (
            ~sbp.Polygon([[0.3, 0.2], [0.5 - gap, 0.5], [0.3, 0.8]])
            - sbp.Polygon([[0.5, 0.1], [0.7, 0.5], [0.5, 0.9]])
        ),
    ],
    ids=["through the box", "into each other"],
)
def test_a_change_of_topology_is_refused(make):
    nodes = sbp.jittered_grid(square(make(0.005)), 14, seed=0)
    plan = sbp.plan(nodes, square(make(0.005)), degree=2)
    sbp.build(plan, nodes, square(make(0.002)))
    with pytest.raises(sbp.InputError, match="Call plan again"):
        sbp.build(plan, nodes, square(make(-0.005)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two discs", "samples"])
def test_crossings_and_samples_move_the_boundary(name):
    shape, _, _ = CASES[name]()
    nodes = sbp.jittered_grid(square(shape), 14, seed=0)
    plan, direction = sbp.plan(nodes, square(shape), degree=2), direction_like(shape)

    def function(moved):
        return measures(plan, nodes, square(moved))

    slopes = jax.jvp(function, (shape,), (direction,))[1]
    np.testing.assert_allclose(slopes, difference(function, shape, direction), rtol=1e-6)
