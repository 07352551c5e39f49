"""The SBP identities on the paper's geometries, in every mode."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import erfi

import jaxsbp as sbp
from experiments.cases import airfoil, annulus, box_circle
from tests.identities import assert_sbp, derivative_error, monomial, powers

DEGREES = 1, 2, 3, 4


def polar_integral(power, inner, outer, centre):
    """The integral of a monomial over a ring, by a tensor rule that is exact for it."""
    t, w = np.polynomial.legendre.leggauss(8)
    r, theta = inner + (outer - inner) * (t + 1) / 2, np.arange(16) * np.pi / 8
    x = centre + r[:, None, None] * np.column_stack([np.cos(theta), np.sin(theta)])
    return (w * r) @ (x**power).prod(axis=2).sum(axis=1) * (outer - inner) * np.pi / 16


def box_circle_integral(power):
    return 1 / np.prod(power + 1) - polar_integral(power, 0, 0.25, 0.5)


def annulus_integral(power):
    return polar_integral(power, 0.5, 1, 0)


def airfoil_integral(power):
    """With x = s², the half-thickness s (1 - s²) / 4 is a polynomial."""
    s = np.polynomial.Polynomial([0, 1])
    a, b = map(int, power)
    integrand = 2 * s * s ** (2 * a) * (s * (1 - s**2) / 4) ** (b + 1) * (1 + (-1) ** b) / (b + 1)
    return integrand.integ()(1)


GEOMETRIES = {
    "box-circle": (lambda: box_circle(22), box_circle_integral),
    "annulus": (lambda: annulus(8), annulus_integral),
    "airfoil": (lambda: airfoil(13), airfoil_integral),
}


def assert_exact(ops, integral, positive=True):
    matrices = assert_sbp(ops, positive=positive)
    assert derivative_error(ops, matrices, ops.degree + 1) > 1e-6
    for power in powers(2 * ops.degree - 1, 2):
        value = np.asarray(ops.mass) @ monomial(np.asarray(ops.nodes), power)
        assert abs(value - integral(power)) < 1e-9


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(
    "degree", [pytest.param(p, marks=[pytest.mark.slow] * (p > 2)) for p in DEGREES]
)
def test_default_is_exact_on_the_papers_geometries(geometry, degree):
    make, integral = GEOMETRIES[geometry]
    nodes, domain, _ = make()
    ops = sbp.operators(nodes, domain, degree=degree)
    assert_exact(ops, integral)
    if geometry == "airfoil":
        exact = 3 * np.e / 4 - 5 / 8 * np.sqrt(np.pi) * erfi(1)
        assert abs(ops.integrate(np.exp(nodes[:, 0])) - exact) < 0.01**degree


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "stencil", "norm"),
    [
        (1, "paper", "lp"),
        (2, "paper", "lp"),
        (2, "paper", "barrier"),
        (2, "paper", "unconstrained"),
        (2, "wide", "lp"),
        (2, "wide", "unconstrained"),
        (4, "paper", "unconstrained"),
    ],
)
def test_other_modes_are_exact_too(degree, stencil, norm):
    for make, integral in GEOMETRIES.values():
        nodes, domain, _ = make()
        ops = sbp.operators(nodes, domain, degree=degree, stencil=stencil, norm=norm)
        assert_exact(ops, integral, positive=norm != "unconstrained")


def ellipse(x, centre, matrix):
    return ((matrix @ (x - centre)) ** 2).sum() - 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_clouds_round_random_ellipses(seed):
    rng = np.random.default_rng(seed)
    axes, angle = rng.uniform(0.03, 0.3, 2), rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    shape = sbp.LevelSet(ellipse, rng.uniform(0.35, 0.65, 2), turn / axes[:, None])
    domain = sbp.Domain([0, 0], [1, 1], shape)
    nodes = rng.uniform(size=(350, 2))
    ops = sbp.operators(nodes[domain.contains(nodes)], domain, degree=1 + seed % 2)
    assert_sbp(ops, volume=1 - np.pi * axes.prod())


def test_cut_size_refines_the_boundary_rule():
    nodes, domain, _ = box_circle(22)
    plain, fine = (sbp.operators(nodes, domain, degree=2, cut_size=size) for size in (None, 0.02))
    assert_sbp(fine, volume=1 - np.pi / 16)
    assert fine.boundary.on("body").sum() > 2 * plain.boundary.on("body").sum()


@pytest.fixture(scope="module")
def ops():
    nodes, domain, _ = box_circle(22)
    return sbp.operators(nodes, domain, degree=2)


def test_operators_equal_build_after_plan(ops):
    again = sbp.build(sbp.plan(ops.nodes, ops.domain, degree=2), ops.nodes, ops.domain)
    np.testing.assert_allclose(again.mass, ops.mass, rtol=1e-12)
    assert abs(again.to_scipy().S[0] - ops.to_scipy().S[0]).max() < 1e-14
    assert repr(ops) == f"Operators(degree=2, nodes={len(ops.nodes)}, dim=2)"


def test_methods_agree_with_the_matrices(ops):
    matrices, rule, faces = ops.to_scipy(), ops.boundary, ops.faces
    u = np.random.default_rng(0).normal(size=(len(ops.nodes), 2))

    def close(a, b):
        np.testing.assert_allclose(a, b, atol=1e-12 * np.abs(b).max())

    slopes = np.stack([d @ u for d in matrices.D], axis=-1)
    close(ops.gradient(u), slopes)
    close(ops.derivative(list(u[:, 0]), 1), slopes[:, 0, 1])
    close(ops.divergence(u), slopes[:, 0, 0] + slopes[:, 1, 1])
    close(ops.integrate(u), (matrices.M @ u).sum(axis=0))
    close(rule.interpolate(u), matrices.R @ u)
    close(rule.lift(rule.normals[:, :1] * rule.interpolate(u)), matrices.E[0] @ u)
    close(rule.matrix(rule.normals[:, 1]) @ u, matrices.E[1] @ u)
    close(faces.lift(faces.jump(u)), matrices.A @ u)
    close(faces.matrix() @ u, matrices.A @ u)
    i, j, skew = map(np.asarray, ops.pairs)
    assert (i < j).all()
    upper = scipy.sparse.coo_array((skew[:, 1], (i, j)), matrices.M.shape)
    assert abs(upper - upper.T - matrices.S[1]).max() == 0


def test_padding_is_finite_and_boundaries_have_names(ops):
    rule = ops.boundary
    for array in (rule.points, ops.faces.points):
        assert ops.domain.contains(
            array + 1e-3 * np.sign(array - 0.5) * (abs(array - 0.5) < 0.3)
        ).all()
    lengths = {name: float(rule.weights @ rule.on(name)) for name in rule.names}
    assert lengths == pytest.approx({"x-": 1, "x+": 1, "y-": 1, "y+": 1, "body": np.pi / 2})
    np.testing.assert_allclose(np.asarray(rule.normals)[rule.on("y-")] - [0, -1], 0, atol=1e-13)
    with pytest.raises(sbp.InputError, match="'body'"):
        rule.on("wing")


def test_interpolation_and_l2_error_are_exact_to_the_degree(ops):
    def f(x):
        return 1 + x[0] * x[1] - 2 * x[1] ** 2

    points = np.random.default_rng(1).uniform(size=(300, 2))
    points = np.vstack([points[ops.domain.contains(points)], [[0, 0], [1, 1], [0.75, 0.5]]])
    u = f(np.asarray(ops.nodes).T)
    np.testing.assert_allclose(ops.interpolate(u, points), f(points.T), atol=1e-12)
    assert ops.l2_error(u, f) < 1e-12
    expected = np.sqrt(box_circle_integral(np.array([2, 2])))
    assert ops.l2_error(u, lambda x: f(x) + jnp.prod(x)) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(sbp.InputError, match="outside the domain"):
        ops.interpolate(u, [[0.5, 0.5]])


def test_interpolation_of_a_smooth_field_is_local(ops):
    points = np.random.default_rng(2).uniform(size=(300, 2))
    points = points[ops.domain.contains(points)]
    values = ops.interpolate(np.sin(5 * np.asarray(ops.nodes).sum(axis=1)), points)
    assert np.abs(values - np.sin(5 * points.sum(axis=1))).max() < 0.03
