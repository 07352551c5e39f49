"""Burgers' equation and the Euler equations: what they conserve, and how they fail."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle, spacing
from experiments.flows import burgers_error, vortex_error
from jaxsbp.equations import gas


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(*box_circle(16)[:2], degree=2)


@pytest.fixture(
    scope="module", params=[2, pytest.param(3, marks=pytest.mark.slow)], ids=["2D", "3D"]
)
def either(request, ops):
    return ops if request.param == 2 else sbp.operators(*box_circle(8, dim=3)[:2], degree=1)


def random_gas(ops, roughness):
    rng, count = np.random.default_rng(0), len(ops.mass)
    density, pressure = np.exp(roughness * rng.uniform(-1, 1, (2, count)))
    return sbp.Euler.state(density, roughness * rng.uniform(-1, 1, (count, ops.dim)), pressure)


def entropy_rate(problem, u):
    return problem.ops.integrate(jax.jvp(problem.entropy, (u,), (problem.rhs(0.0, u),))[1])


def test_packed_and_traced_operators_give_the_same_rate(either):
    u = random_gas(either, 0.3)
    euler = sbp.Euler(either, farfield=u[0], walls="body")
    burgers = sbp.Burgers(either, np.arange(1.0, either.dim + 1), inflow=0.5)
    traced = jax.jit(lambda problem, u: problem.rhs(0.0, u))
    for problem, state in ((euler, u), (burgers, u[:, 1])):
        np.testing.assert_allclose(problem.rhs(0.0, state), traced(problem, state), atol=1e-10)


def test_packed_operators_are_shared_until_an_array_changes(ops):
    first, second = (sbp.Burgers(ops, [k, 1.0]).differencing for k in (1.0, 2.0))
    assert first is second
    doubled = eqx.tree_at(lambda ops: ops.boundary.weights, ops, 2 * ops.boundary.weights)
    np.testing.assert_array_equal(
        sbp.Burgers(doubled, [1, 1]).differencing.weights, 2 * first.weights
    )


@pytest.mark.parametrize("ratio", [0.0, 1e-15, 1e-8, 1e-3, 0.2222, 0.2223, 1.0, 1e3])
def test_the_logarithmic_mean_and_its_derivative(ratio):
    """It is the integral of aˢb¹⁻ˢ over the unit interval."""
    s, weights = (np.array(np.polynomial.legendre.leggauss(30)) + [[1], [0]]) / 2
    found = jax.value_and_grad(lambda a: gas.log_mean(a, 3.0, jnp.log(a), np.log(3.0)))
    wanted = jax.value_and_grad(lambda a: weights @ (a**s * 3.0 ** (1 - s)))
    np.testing.assert_allclose(found(3 + 3 * ratio), wanted(3 + 3 * ratio), rtol=2e-14)


def test_the_upwinding_is_the_modulus_of_the_flux_jacobian():
    u, normal = sbp.Euler.state(1.3, [0.4, -0.2, 0.7], 0.9), jnp.array([2.0, -1.0, 2.0]) / 3
    g, change = gas.from_state(u, 1.4), jnp.array([0.3, -1.0, 0.5, 0.2, 0.8])
    slope = jax.jacfwd(lambda u: gas.conservative_flux(*[gas.from_state(u, 1.4)] * 2, normal, 1.4))
    dw = jax.jvp(lambda u: gas.entropy_variables(gas.from_state(u, 1.4), 1.4), (u,), (change,))[1]
    speeds, waves = np.linalg.eig(slope(u))
    np.testing.assert_allclose(gas.state_change(g, dw, 1.4), change, atol=1e-13)
    wanted = waves @ (abs(speeds) * np.linalg.solve(waves, change))
    np.testing.assert_allclose(gas.upwinding(g, dw, normal, 1.4), wanted.real, atol=1e-12)


def test_a_free_stream_is_kept(either):
    count, direction = len(either.mass), [0.4, -0.3, 0.2][: either.dim]
    stream = sbp.Euler.state(1.2, direction, 0.8)
    assert (
        abs(sbp.Euler(either, farfield=stream).rhs(0.0, np.tile(stream, (count, 1)))).max() < 1e-9
    )
    assert (
        abs(sbp.Burgers(either, direction, inflow=0.7).rhs(0.0, np.full(count, 0.7))).max() < 1e-9
    )


@pytest.mark.parametrize("roughness", [0.02, 0.3, 2.0])
def test_walls_conserve_mass_energy_and_entropy(either, roughness):
    u = random_gas(either, roughness)
    plain, damped = sbp.Euler(either, dissipation=0.0), sbp.Euler(either)
    for problem in (plain, damped):
        totals = either.integrate(problem.rhs(0.0, u))
        assert max(abs(totals[0]), abs(totals[-1])) < 1e-11
        force = sum(problem.force(u, name) for name in either.boundary.names)
        np.testing.assert_allclose(totals[1:-1], -force, atol=1e-11)
    assert abs(entropy_rate(plain, u)) < 1e-10
    assert entropy_rate(damped, u) < -1e-4


@pytest.mark.parametrize("roughness", [0.02, 2.0])
@pytest.mark.slow
def test_the_far_field_lowers_the_entropy_relative_to_its_own(ops, roughness):
    stream, u = sbp.Euler.state(1.0, [0.4, -0.3], 1.0), random_gas(ops, roughness)
    problem = sbp.Euler(ops, farfield=stream, dissipation=0.0)
    outside = gas.entropy_variables(gas.from_state(stream, 1.4), 1.4)
    assert entropy_rate(problem, u) < ops.integrate(problem.rhs(0.0, u)) @ outside


def test_burgers_changes_its_total_and_entropy_only_through_the_boundary(either):
    u, wall = np.random.default_rng(0).normal(size=len(either.mass)), either.boundary
    direction = np.array([1.0, -0.5, 0.3][: either.dim])
    trace, slope = wall.interpolate(u), wall.weights * (wall.normals @ direction)
    flux = slope * trace**2 / 2 * (slope * trace > 0)
    plain, damped = (sbp.Burgers(either, direction, dissipation=e).rhs(0.0, u) for e in (0, 0.25))
    assert abs(either.integrate(damped) + flux.sum()) < 1e-11
    assert abs(either.integrate(u * plain) + flux @ trace - slope @ trace**3 / 6) < 1e-10
    assert either.integrate(u * damped) < either.integrate(u * plain) < 0


@pytest.mark.parametrize("error", [burgers_error, vortex_error])
@pytest.mark.slow
def test_smooth_flows_converge(error):
    square = sbp.Domain([0, 0], [1, 1])
    pair = [sbp.operators(sbp.jittered_grid(square, n, seed=0), square, degree=2) for n in (12, 22)]
    change = np.diff(np.log([(error(ops), spacing(ops)) for ops in pair]), axis=0)[0]
    assert change[0] / change[1] > 2.5


def test_the_step_allows_for_the_waves_that_will_enter(ops):
    problem = sbp.Burgers(ops, [1.0, 0.0], inflow=lambda x, t: 2 * jnp.tanh(t))
    radius = sbp.spectral_radius(problem, np.full(len(ops.mass), 2 * np.tanh(1.0)))
    assert sbp.rk4(problem, 0 * ops.mass, 1.0).steps == pytest.approx(float(radius) / 2, rel=0.2)


@pytest.mark.xla_defaults
@pytest.mark.slow
def test_the_steady_state_of_burgers_and_its_derivative(ops):
    def total(slope):
        data = {
            "inflow": lambda x, t: 1 + slope * x[0],
            "source": lambda x, t: slope * (1 + slope * x[0]),
        }
        return ops.integrate(sbp.solve_steady(sbp.Burgers(ops, [1.0, 0.5], **data)))

    moment = ops.integrate(ops.nodes[:, 0])
    exact = ops.mass.sum() + 0.5 * moment, moment
    np.testing.assert_allclose(jax.value_and_grad(total)(0.5), exact, rtol=1e-8)


@pytest.mark.slow
def test_the_adjoint_of_a_steady_flow():
    nodes, domain, _ = box_circle(11)
    ops = sbp.operators(nodes, domain, degree=1)

    def drag(speed):
        stream = sbp.Euler.state(1.0, jnp.array([speed, 0.02]), 1.0)
        problem = sbp.Euler(ops, farfield=stream, walls=["body"])
        return problem.force(sbp.solve_steady(problem, jnp.tile(stream, (len(nodes), 1))), "body")[
            0
        ]

    difference = (drag(0.2 + 1e-6) - drag(0.2 - 1e-6)) / 2e-6
    assert jax.grad(drag)(0.2) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_rhs_is_a_diffrax_term(ops):
    problem = sbp.Burgers(ops, [1.0, 0.5], inflow=lambda x, t: 1 + 0.2 * jnp.sin(x[0] - t))
    u0 = 1 + 0.2 * jnp.sin(ops.nodes[:, 0])
    term = diffrax.ODETerm(lambda t, u, problem: problem.rhs(t, u))
    control = diffrax.PIDController(rtol=1e-9, atol=1e-9)
    solve = eqx.Partial(diffrax.diffeqsolve, args=problem, stepsize_controller=control)
    final = solve(term, diffrax.Tsit5(), 0.0, 0.1, None, u0).ys[-1]
    np.testing.assert_allclose(final, sbp.rk4(problem, u0, 0.1, steps=100).u, atol=1e-7)


@pytest.mark.slow
def test_a_vacuum_stops_the_run_and_is_located(ops):
    """The gas leaves the left wall and the back of the body at ten times the speed of sound."""
    problem, u0 = sbp.Euler(ops), sbp.Euler.state(np.ones(len(ops.mass)), [10.0, 0.0], 1 / 1.4)
    with pytest.raises(sbp.SolverError, match=r"stopped being positive near \(0\.\d+, .* t = 0\.0"):
        sbp.rk4(problem, u0, 0.5, steps=5000)


def test_bad_input(ops):
    problem, u = sbp.Euler(ops), np.array(random_gas(ops, 0.1))
    for column, name in ((0, "density"), (3, "pressure")):
        bad = u.copy()
        bad[5, column] = -1
        with pytest.raises(sbp.InputError, match=f"the {name} -"):
            sbp.rk4(problem, bad, 1.0)
    failures = {
        r"shape \(\d+, 4\)": lambda: problem.rhs(0.0, u[:, :3]),
        r"shape \(\d+,\)": lambda: sbp.Burgers(ops, [1, 0]).rhs(0.0, u),
        "2 components": lambda: sbp.Burgers(ops, [1, 0, 0]),
        "named 'wing'": lambda: sbp.Euler(ops, walls="wing"),
        r"the shape \(4,\)": lambda: sbp.Euler(ops, farfield=[1, 0, 2.5]),
        "farfield has the pressure": lambda: sbp.Euler(ops, farfield=[1, 3, 0, 2.5]),
        "above 1": lambda: sbp.Euler(ops, gamma=1.0),
    }
    for message, call in failures.items():
        with pytest.raises(sbp.InputError, match=message):
            call()
