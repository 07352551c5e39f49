"""The structure of the coupled schemes on random states, and their Jacobians and conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments import gradients, manufactured
from experiments.cases import box_circle
from experiments.elastic import kirsch


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(*box_circle(16)[:2], degree=2)


def noise(problem, seed=0):
    return np.random.default_rng(seed).normal(size=problem.state_shape)


def stiffness(problem, density=1.0):
    weights = (density * np.asarray(problem.ops.mass)).repeat(problem.state_shape[1])
    return -weights[:, None] * problem.jacobian(0.0, noise(problem)).to_scipy().toarray()


def nonlinear(ops):
    return sbp.Elliptic(
        ops,
        lambda x, u, du: (1 + u @ u) * du + 0.3 * du[::-1] - jnp.outer(u, u + x),
        fields=2,
        reaction=lambda x, u: 1 - u * u[::-1] ** 2,
        neumann={"body": [0.1, 0.2]},
        robin={"x+": ([1.0, 2.0], 0.5)},
    )


def channel(ops, **options):
    inflow = {"x-": lambda x, t: jnp.array([4 * x[1] * (1 - x[1]), 0.0])}
    return sbp.NavierStokes(ops, 0.05, velocity=inflow, outflow="x+", slip="y+", **options)


def bracket(ops):
    loads = {"traction": {"x+": [1.0, -2.0]}, "pressure": {"body": 3.0}, "source": [0.0, -1.0]}
    supports = {"displacement": {"x-": 0.0}, "rollers": "y-"}
    return sbp.Elasticity(ops, lambda x: 10 + x[0], 0.3, density=2.0, **loads, **supports)


def room(ops):
    return sbp.Acoustics(ops, lambda x: 1 + x[1], absorbing=["x+"])


@pytest.mark.parametrize("make", [nonlinear, channel, bracket, room])
def test_the_sparse_jacobian_is_that_of_the_rate(ops, make):
    problem = make(ops)
    u, v = noise(problem), noise(problem, 1)
    change = jax.jvp(lambda u: problem.rhs(0.0, u), (u,), (v,))[1]
    product = problem.jacobian(0.0, u).to_scipy() @ v.ravel()
    np.testing.assert_allclose(product, change.ravel(), atol=1e-12 * abs(change).max())


@pytest.mark.slow
@pytest.mark.xla_defaults
@pytest.mark.parametrize("make", [nonlinear, channel, bracket])
def test_krylov_and_direct_solves_agree(ops, make):
    direct, krylov = (sbp.solve_steady(make(ops), method=way) for way in ("direct", "gmres"))
    np.testing.assert_allclose(krylov, direct, atol=1e-7)


def test_a_linear_flux_gives_the_scheme_of_diffusion(ops):
    data = {"dirichlet": 1.0, "neumann": {"body": 2.0}, "robin": {"x+": (3.0, 4.0)}, "source": 5.0}
    own, heat = sbp.Elliptic(ops, lambda x, u, du: 2 * du, **data), sbp.Diffusion(ops, 2.0, **data)
    u = noise(own)
    assert own.linear
    np.testing.assert_allclose(own.rhs(0.0, u), heat.rhs(0.0, u), atol=1e-8)
    for name in "x-", "x+", "body":
        assert own.flux(u, name) == pytest.approx(heat.flux(u, name))


def test_robin_conditions_alone_fix_a_quadratic(ops):
    """u = x² has n·∇u + 2u = 2n·(x, 0) + 2x²."""

    def datum(normal):
        return 2.0, lambda x, t: 2 * normal(x) * x[0] + 2 * x[0] ** 2

    robin = {"x-": datum(lambda x: -1), "x+": datum(lambda x: 1)}
    robin["body"] = datum(lambda x: 2 - 4 * x[0])
    heat = sbp.Diffusion(ops, 1.0, source=-2.0, neumann={"y-": 0.0, "y+": 0.0}, robin=robin)
    u = sbp.solve_steady(heat)
    np.testing.assert_allclose(u, ops.nodes[:, 0] ** 2, atol=1e-9)
    assert heat.flux(u, "x+") == pytest.approx(2)


def test_only_the_rigid_motions_of_a_free_body_have_no_energy(ops):
    body = sbp.Elasticity(ops, lambda x: 1 + x[0], 0.3, density=lambda x: 2 + x[1])
    matrix = stiffness(body, 2 + np.asarray(ops.nodes)[:, 1])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
    values = np.linalg.eigvalsh(matrix)
    assert abs(values[:3]).max() < 1e-10 and values[3] > 1e-3
    turned = ops.nodes[:, ::-1] * np.array([-1, 1]) + np.array([2, 3])
    assert abs(body.stress(turned)).max() < 1e-9 and abs(body.rhs(0.0, turned)).max() < 1e-8


def test_elastic_forces_balance(ops):
    body, names = bracket(ops), ops.boundary.names
    u = noise(body)
    total = sum(body.force(u, name) for name in names) + np.array([0, -1]) * ops.mass.sum()
    np.testing.assert_allclose(total, 2 * ops.integrate(body.rhs(0.0, u)), atol=1e-8)
    np.testing.assert_allclose(body.force(u, "x+"), [1, -2])
    assert body.force(u, "y-")[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("plane", "across"), [("stress", 0.7), ("strain", 1.3 * 0.4)])
def test_an_even_pressure_shrinks_a_plate(ops, plane, across):
    loads = {"pressure": dict.fromkeys(("x+", "y+", "body"), 2.0), "rollers": ("x-", "y-")}
    body = sbp.Elasticity(ops, 10.0, 0.3, plane=plane, **loads)
    u = sbp.solve_steady(body)
    np.testing.assert_allclose(u, -0.2 * across * ops.nodes, atol=1e-9)
    np.testing.assert_allclose(body.stress(u), -2 * np.tile(np.eye(2), (len(u), 1, 1)), atol=1e-8)


@pytest.mark.slow
def test_a_nearly_incompressible_plate_has_kirschs_stress():
    assert kirsch(0, 1000, poisson=0.499)[0] == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize(
    ("rollers", "motion"),
    [((), "free to move"), (("y-", "y+"), r"move along \(1, 0\)"), ("body", r"about \(0.5, 0.5\)")],
)
def test_a_free_motion_is_named(ops, rollers, motion):
    with pytest.raises(sbp.InputError, match=motion):
        sbp.solve_steady(sbp.Elasticity(ops, 1.0, 0.3, rollers=rollers))


def test_the_energy_of_a_closed_flow_cannot_grow(ops):
    """The pressure's column adds nothing where the constraint holds."""
    flow = sbp.NavierStokes(ops, 1e-6, slip=["y+", "body"])
    for seed in range(3):
        state = noise(flow, seed)
        assert ops.integrate(state * flow.rhs(0.0, state)).sum() < 0


def test_stokes_flow_is_symmetric(ops):
    flow = sbp.NavierStokes(ops, 0.3, slip="body", inertia=False)
    matrix = stiffness(flow) * np.tile([1, 1, -1], len(ops.mass))[:, None]
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)


def test_the_forces_of_a_flow_balance_its_source(ops):
    flow = sbp.NavierStokes(ops, 0.05, source=lambda x, t: jnp.array([x[1], 0.0]), inertia=False)
    state = sbp.solve_steady(flow)
    total = sum(flow.force(state, name) for name in ops.boundary.names)
    np.testing.assert_allclose(total, [ops.mass.sum() / 2, 0], atol=1e-9)
    assert abs(ops.integrate(state[:, 2])) < 1e-10


@pytest.mark.slow
def test_taylor_green_vortices_decay():
    domain = sbp.Domain([0, 0], [2 * np.pi] * 2, periodic=True)
    ops = sbp.operators(sbp.jittered_grid(domain, 20, seed=0), domain, degree=3)
    (sx, sy), (cx, cy), decay = np.sin(ops.nodes.T), np.cos(ops.nodes.T), np.exp(-0.1)
    start = np.column_stack([sx * cy, -cx * sy, 0 * sx])
    state = sbp.sdirk(sbp.NavierStokes(ops, 0.05), start, 1.0, steps=3).u
    np.testing.assert_allclose(state[:, :2], decay * start[:, :2], atol=0.02)
    np.testing.assert_allclose(state[:, 2], decay**2 * (cx**2 + cy**2 - 1) / 2, atol=0.03)


@pytest.mark.slow
def test_a_duct_and_a_bar_in_three_dimensions():
    domain = sbp.Domain([0, 0, 0], [1, 1, 1])
    ops = sbp.operators(sbp.jittered_grid(domain, 6, seed=0), domain, degree=1)
    x = np.asarray(ops.nodes)
    shear = lambda x, t: x[2] * np.eye(3)[0]  # noqa: E731
    flow = sbp.NavierStokes(ops, 0.5, velocity=shear, slip=["y-", "y+"], inertia=False)
    state = sbp.solve_steady(flow)
    np.testing.assert_allclose(state, np.outer(x[:, 2], np.eye(4)[0]), atol=1e-8)
    np.testing.assert_allclose(flow.force(state, "z-"), [0.5, 0, 0], atol=1e-8)
    bar = sbp.Elasticity(ops, 2.0, 0.25, pressure={"z+": -1.0}, rollers=["x-", "y-", "z-"])
    np.testing.assert_allclose(sbp.solve_steady(bar), x * [-0.125, -0.125, 0.5], atol=1e-8)


@pytest.mark.parametrize(("options", "conserved"), [({}, True), ({"absorbing": "x+"}, False)])
def test_sound_conserves_its_energy_or_loses_it(ops, options, conserved):
    def rate(dissipation):
        sound = sbp.Acoustics(ops, lambda x: 1 + x[1], dissipation=dissipation, **options)
        return jax.jvp(sound.energy, (noise(sound),), (sound.rhs(0.0, noise(sound)),))[1]

    assert rate(0.25) < rate(0.0) < 1e-10 and (abs(rate(0.0)) < 1e-10) == conserved


def test_the_steppers_refuse_what_they_cannot_take(ops):
    with pytest.raises(sbp.InputError, match="sdirk"):
        sbp.rk4(flow := channel(ops), noise(flow), 1.0)
    for stepper in sbp.rk4, sbp.sdirk:
        with pytest.raises(sbp.InputError, match="second order in time"):
            stepper(body := bracket(ops), noise(body), 1.0, steps=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda o: sbp.Elasticity(o, 1.0, 0.3, traction={"lid": 0.0}), "named 'lid'"),
        (lambda o: sbp.Elasticity(o, 1.0, 0.3, pressure={"x-": 1}, rollers="x-"), "'x-' has more"),
        (lambda o: sbp.Elasticity(o, 1.0, 0.5), "poisson is 0.5"),
        (lambda o: sbp.Elasticity(o, -1.0, 0.3), "young is -1"),
        (lambda o: sbp.NavierStokes(o, 1.0, outflow="body", slip="body"), "'body' has more"),
        (lambda o: sbp.NavierStokes(o, 1.0, velocity={"x-": [1, 0]}).check(), "net flow of 1 into"),
        (lambda o: sbp.Acoustics(o, absorbing=["door"]), "named 'door'"),
        (lambda o: sbp.Diffusion(o, 1.0, robin={"x-": (-1, 0)}), r"robin\['x-'\] is negative"),
        (lambda o: sbp.Diffusion(o, 1.0, robin={"x-": (1, 0)}, neumann={"x-": 0}), "'x-' has more"),
        (lambda o: sbp.Elliptic(o, lambda x, u, du: u), "must have"),
    ],
)
def test_bad_conditions_are_refused(ops, make, message):
    with pytest.raises(sbp.InputError, match=message):
        make(ops)


@pytest.mark.slow
@pytest.mark.parametrize("study", list(manufactured.STUDIES)[:4], ids=lambda study: study.__name__)
def test_manufactured_solutions_converge(study):
    found = manufactured.orders(study, 2, (400, 1000), 1)
    assert found[0] > 2.7 and found[-1] > 1.7


@pytest.mark.slow
@pytest.mark.parametrize("output", gradients.SLOPES, ids=lambda output: output.__name__)
def test_shape_gradients_match_differences_and_closed_forms(output):
    difference, closed_form = gradients.errors(output, 1000, seed=0)
    assert difference < 1e-5 and closed_form < 0.003
