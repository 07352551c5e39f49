"""Periodic axes: identities, bodies across the seam, derivatives, nodes, files and pictures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import jaxsbp as sbp
from experiments.manufactured import orders, periodic_advection
from tests.finite_differences import central_difference

ALONG_X, DISC = (True, False), 0.04 * np.pi


def square(shape=None, periodic=ALONG_X):
    return sbp.Domain([0, 0], [1, 1], shape, periodic=periodic)


def oval(x):
    return 1 - ((x[0] - 0.93) / 0.25) ** 2 - ((x[1] - 0.5) / 0.16) ** 2


def wave(x):
    return jnp.sin(2 * np.pi * x[..., 0] + 1) * jnp.cos(2 * np.pi * x[..., -1])


def assert_periodic_sbp(ops, volume, walls):
    """Polynomials that repeat are exact, and so is any other on the rows away from its own jump."""
    matrices, x, mass = ops.to_scipy(), np.asarray(ops.nodes), np.asarray(ops.mass)
    assert mass.min() > 0 and mass.sum() == pytest.approx(volume, abs=1e-9)
    assert ops.boundary.weights.sum() == pytest.approx(walls, abs=1e-6)
    for axis, d in enumerate(matrices.D):
        assert abs(matrices.S[axis] + matrices.S[axis].T).max() == 0
        rows, columns = d.nonzero()
        gaps = x[columns] - x[rows]
        gaps -= np.round(gaps) * ops.domain.periodic
        moments = (np.bincount(rows, d[rows, columns] * gaps[:, axis] ** k) for k in range(3))
        narrow = np.bincount(rows, abs(gaps[:, axis]) > 0.4) == 0
        for k, moment in zip(range(ops.degree + 1), moments, strict=False):
            np.testing.assert_allclose(moment[narrow | (k == 0)], k == 1, atol=1e-8)


@pytest.fixture(scope="module")
def ops():
    domain = square(~sbp.Ball([0.95, 0.5], 0.2, name="body"))
    return sbp.operators(sbp.generate_nodes(domain, 450, seed=0), domain, degree=2)


def test_the_seam_is_no_boundary(ops):
    assert_periodic_sbp(ops, 1 - DISC, 2 + 0.4 * np.pi)
    assert ops.boundary.names == ("y-", "y+", "body")
    with pytest.raises(sbp.InputError, match="No boundary is named 'x-'"):
        sbp.Diffusion(ops, 1.0, neumann={"x-": 0.0})


CASES = {
    "no wall": (None, True, 1, 0),
    "corner": (~sbp.Ball([0.03, 0.98], 0.2), True, 1 - DISC, 0.4 * np.pi),
    "far away": (~sbp.Ball([-3.1, 7.5], 0.2), True, 1 - DISC, 0.4 * np.pi),
    "tangent": (~sbp.Ball([0.2, 0.5], 0.2), ALONG_X, 1 - DISC, 2 + 0.4 * np.pi),
    "twice": (~sbp.Ball([0, 0.5], 0.2) - sbp.Ball([1, 0.5], 0.2), True, 1 - DISC, 0.4 * np.pi),
    "step": (~sbp.Box([0, 0], [0.4, 0.3]), ALONG_X, 0.88, 2.6),
    "half disc": (
        ~(sbp.Ball([0.9, 0.5], 0.2) & sbp.HalfSpace([0.9, 0.5], [-1, 1])),
        True,
        1 - DISC / 2,
        0.4 + 0.2 * np.pi,
    ),
    "polygon": (~sbp.Polygon([[0.8, 0.3], [1.2, 0.3], [0.8, 0.6]]), True, 0.94, 1.2),
    "hill": (
        sbp.Polygon([[0, 0.4], [0.3, 0], [0.7, 0], [1, 0.4], [1, 1], [0, 1]]),
        ALONG_X,
        0.88,
        2.4,
    ),
    "level set": (~sbp.LevelSet(oval), True, 1 - DISC, 1.30361603),
    "hollow level set": (sbp.LevelSet(lambda x: -oval(x)), True, 1 - DISC, 1.30361603),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_bodies_cross_the_seam(name):
    shape, periodic, volume, walls = CASES[name]
    domain = square(shape, periodic)
    ops = sbp.operators(sbp.generate_nodes(domain, 450, seed=1), domain, degree=2)
    assert_periodic_sbp(ops, volume, walls)


def test_a_blade_that_is_longer_than_the_period_repeats():
    domain = square(~sbp.Polygon([[-0.1, 0.2], [1.3, 0.7], [1.3, 0.8], [-0.1, 0.3]]))
    assert domain.contains([[0.2, 0.35], [0.2, 0.5], [0.2, 0.7]]).tolist() == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions(dim):
    ball = ~sbp.Ball([0.9, 0.2, 0.95], 0.3) if dim == 3 else None
    domain = sbp.Domain([0] * dim, [1] * dim, ball, periodic=True)
    ops = sbp.operators(sbp.generate_nodes(domain, 500, seed=0), domain, degree=1)
    assert_periodic_sbp(ops, 1 - 0.036 * np.pi * (dim == 3), 0.36 * np.pi * (dim == 3))


@pytest.mark.slow
def test_a_wall_layer_crosses_the_seam():
    domain = square()
    nodes = sbp.generate_nodes(domain, 500, layers={"y-": (1e-3, 1.4)}, seed=0)
    feet = np.sort(nodes[nodes[:, 1] < 1e-9, 0])
    gaps = np.diff(feet, append=feet[0] + 1)
    assert gaps.max() < 1.5 * gaps.min()
    ops = sbp.operators(nodes, domain, degree=2)
    u = sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=2.0))
    np.testing.assert_allclose(u, nodes[:, 1] * (1 - nodes[:, 1]), atol=1e-8)


def test_generated_nodes_are_even_across_the_seam():
    nodes = sbp.generate_nodes(square(periodic=True), 1000, seed=0)
    gaps = KDTree(nodes, boxsize=1).query(nodes, [2])[0]
    assert gaps.min() > 0.7 * gaps.mean()
    assert np.minimum(nodes, 1 - nodes).min() < 0.05 * gaps.mean()


def test_a_point_stands_for_its_images(ops):
    points, u = np.array([[0.0, 0.1], [0.4, 0.6], [0.999, 0.9]]), wave(ops.nodes)
    values = ops.interpolate(u, points)
    np.testing.assert_allclose(values, wave(points), atol=0.01)
    np.testing.assert_allclose(ops.interpolate(u, points + [-2, 0]), values, atol=1e-12)
    assert ops.l2_error(u, wave) < 0.005
    moved = sbp.operators(ops.nodes + np.array([3, 0]), ops.domain, degree=2)
    np.testing.assert_allclose(moved.mass, ops.mass, atol=1e-11)


@pytest.mark.slow
def test_derivatives_by_the_body_the_period_and_the_nodes(ops):
    def domain(step):
        ball = sbp.Ball(jnp.array([0.95 + step, 0.5]), 0.2 + 2 * step, name="body")
        return sbp.Domain([0, 0], jnp.array([1 + 3 * step, 1]), ~ball, periodic=ALONG_X)

    plan = sbp.plan(ops.nodes, ops.domain, degree=2)

    def outputs(step):
        ops_now = sbp.build(plan, ops.nodes + step * wave(ops.nodes)[:, None], domain(step))
        u = sbp.solve_steady(sbp.Diffusion(ops_now, 1.0, source=1.0))
        return jnp.array([ops_now.mass.sum(), ops_now.integrate(u)])

    slopes = jax.jacrev(outputs)(0.0)
    assert slopes[0] == pytest.approx(3 - 0.8 * np.pi, abs=1e-9)
    np.testing.assert_allclose(slopes, central_difference(outputs, 0.0, 1e-7), rtol=1e-6)
    # The whole problem may slide along the axis, which takes nodes and walls across the seam.
    slid = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.955, 0.5], 0.2), periodic=ALONG_X)
    assert_periodic_sbp(
        sbp.build(plan, ops.nodes + np.array([0.005, 0]), slid), 1 - DISC, 2 + 0.4 * np.pi
    )


@pytest.mark.slow
def test_equations_without_a_boundary_conserve(tmp_path):
    domain = square(periodic=True)
    sbp.save(
        tmp_path / "ops.npz", sbp.operators(sbp.jittered_grid(domain, 20, seed=0), domain, degree=2)
    )
    ops = sbp.load(tmp_path / "ops.npz")
    noise = np.random.default_rng(0).normal(size=400)
    rate = sbp.Advection(ops, [1.0, 0.3], dissipation=0.0).rhs(0.0, noise)
    assert abs(ops.integrate(np.column_stack([rate, noise * rate]))).max() < 1e-12
    gas = sbp.Euler.state(1 + 0.1 * noise, [0.3, 0.1], 1.0)
    assert abs(ops.integrate(sbp.Euler(ops).rhs(0.0, gas))).max() < 1e-12
    u = sbp.solve_steady(sbp.Diffusion(ops, 1.0, source=lambda x, t: 8 * np.pi**2 * wave(x)))
    assert ops.l2_error(u, wave) < 0.02
    values = sbp.eigenmodes(sbp.Diffusion(ops, 1.0), 5).values / (2 * np.pi) ** 2
    np.testing.assert_allclose(values, [0, 1, 1, 1, 1], atol=0.02)


@pytest.mark.slow
def test_periodic_advection_converges():
    assert orders(periodic_advection, 2, (400, 1000), 1)[0] > 2.7


def test_saved_operators_stay_periodic_and_are_drawn(ops, tmp_path):
    sbp.save(tmp_path / "ops.npz", ops)
    loaded, u = sbp.load(tmp_path / "ops.npz"), np.asarray(wave(ops.nodes))
    assert loaded.domain.periodic == ALONG_X
    np.testing.assert_allclose(loaded.misfit.apply(u**2, u), ops.misfit.apply(u**2, u), atol=1e-12)
    ax = sbp.plot.field(loaded, u, window=[[0, 0], [2, 1]], ax=Figure().add_subplot())
    first, second = np.hsplit(ax.images[0].get_array().filled(0), 2)
    np.testing.assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize("periodic", [1, "x", [0], (True,), (True, False, True), None])
def test_axes_are_marked_by_booleans(periodic):
    with pytest.raises(sbp.InputError, match="periodic must be True or False"):
        square(periodic=periodic)


def test_sides_that_differ_and_nodes_on_both_are_refused():
    domain = square(sbp.HalfSpace([0.5, 0.7], [0.2, 1]))
    with pytest.raises(sbp.InputError, match="not periodic"):
        sbp.plan(sbp.jittered_grid(domain, 12, seed=0), domain, degree=1)
    with pytest.raises(sbp.InputError, match="Opposite periodic sides"):
        sbp.plan(np.indices((9, 9)).reshape(2, -1).T / 8, square(), degree=1)
