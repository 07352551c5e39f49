"""Every kind of datum, its derivatives, and the errors for those that cannot be used."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp

SQUARE = sbp.Domain([0, 0], [1, 1])
REST = dict.fromkeys(("x+", "y-", "y+"), 0.0)


@pytest.fixture(scope="module")
def ops():
    return sbp.operators(sbp.jittered_grid(SQUARE, 12, seed=0), SQUARE, degree=2)


def datum(kind, ops, base, change, timed):
    """`base` times a positive profile, changed by a number or by one for each node."""
    base = jnp.asarray(base)

    def profile(x, t=0.0):
        return base * (1 + 0.1 * change[0] * jnp.sin(x[0] + 2 * x[1] + t))

    if kind == "constant":
        return base * (1 + 0.1 * change[0])
    if kind == "nodal":
        return jnp.multiply.outer(1 + 0.02 * change, base)
    return (lambda x, t: profile(x, t)) if timed else (lambda x: profile(x))


def advection(ops, given):
    velocity, dissipation = given([1.0, 0.6], timed=True), given(0.3, constant=True)
    data = {"inflow": given(1.0), "source": given(0.5), "speed": given(1.0, timed=False)}
    return sbp.Advection(ops, velocity, dissipation=dissipation, **data)


def diffusion(ops, given):
    k, velocity = given([[0.2, 0.05], [0.05, 0.1]], timed=False), given([1.0, 0.6], timed=False)
    data = {"source": given(0.5), "dirichlet": given(1.0), "neumann": {"x+": given(0.3)}}
    return sbp.Diffusion(ops, k, velocity=velocity, **data)


def burgers(ops, given):
    direction, dissipation = given([1.0, 0.6], constant=True), given(0.3, constant=True)
    return sbp.Burgers(
        ops, direction, inflow=given(1.0), source=given(0.5), dissipation=dissipation
    )


def euler(ops, given):
    constants = {"gamma": given(1.4, constant=True), "dissipation": given(0.3, constant=True)}
    return sbp.Euler(ops, farfield=given([1.0, 0.3, 0.1, 2.0]), walls="y-", **constants)


@pytest.mark.parametrize("kind", ["constant", "nodal", "function"])
@pytest.mark.parametrize("equation", [advection, diffusion, burgers, euler])
@pytest.mark.slow
def test_grad_jvp_and_differences_agree_for_each_datum(ops, equation, kind):
    rng, count = np.random.default_rng(7), len(ops.mass)
    u = np.multiply.outer(np.ones(count), [1.0, 0.3, 0.1, 2.0] if equation is euler else 1.0)
    u, weights = u * (1 + 0.02 * rng.normal(size=u.shape)), rng.normal(size=u.shape)
    used = []

    @jax.jit
    def output(changes):
        used.clear()

        def given(base, timed=True, constant=False):
            used.append(base)
            return datum("constant" if constant else kind, ops, base, changes[len(used) - 1], timed)

        return ops.integrate(weights * equation(ops, given).rhs(0.4, u)).sum()

    start, direction = rng.uniform(-1, 1, (2, 5, count))
    slope = jax.grad(output)(start)
    for number in range(len(used)):
        step = direction * (np.arange(5) == number)[:, None]
        difference = (output(start + 1e-5 * step) - output(start - 1e-5 * step)) / 2e-5
        forward = jax.jvp(output, (start,), (step,))[1]
        assert abs(forward) > 1e-7
        np.testing.assert_allclose((slope * step).sum(), forward, rtol=1e-9)
        np.testing.assert_allclose(difference, forward, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("velocity", [[1.0, 0.0], [0.0, 0.0]])
@pytest.mark.slow
def test_a_constant_solution_has_no_gradient_at_a_tie(ops, velocity):
    def integral(a):
        problem = sbp.Diffusion(ops, 0.2, velocity=a, dirichlet={"x-": 1.0}, neumann=REST)
        return ops.integrate(sbp.solve_steady(problem))

    value, slope = jax.value_and_grad(integral)(jnp.array(velocity))
    np.testing.assert_allclose([value, *slope], [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("velocity", [[1.0, 0.0], [0.0, 0.0]])
@pytest.mark.parametrize("equation", [sbp.Advection, sbp.Burgers])
@pytest.mark.slow
def test_a_flow_along_a_wall_has_the_slope_of_its_equation(ops, equation, velocity):
    """On u = 1 + x + 2y, or for Burgers on u = 2, rhs is -a·∇u for every a."""
    slopes = np.array([1.0, 2.0]) * (equation is sbp.Advection)

    def rate(a):
        problem = equation(ops, a, inflow=lambda x, t: 2 + x @ slopes)
        return problem.rhs(0.0, 2 + ops.nodes @ slopes)

    found = jax.jacfwd(rate)(jnp.array(velocity))
    np.testing.assert_allclose(found, np.broadcast_to(-slopes, found.shape), atol=1e-9)


@pytest.mark.slow
def test_a_gas_that_runs_along_the_far_field_favours_no_side(ops):
    """The upwinding has a kink there, and its slope is the mean of the two sides'."""
    u = sbp.Euler.state(np.ones(len(ops.mass)), [0.3, 0.0], 1.0)

    def rate(v):
        return sbp.Euler(ops, farfield=sbp.Euler.state(1.1, jnp.array([0.3, v]), 1.0)).rhs(0.0, u)

    wall = ops.boundary
    assert abs(wall.normals[:, 0] * wall.normals[:, 1]).max() == 0
    found, wanted = jax.jacfwd(rate)(0.0), (rate(1e-6) - rate(-1e-6)) / 2e-6
    np.testing.assert_allclose(found, wanted, atol=1e-4 * abs(wanted).max())


@pytest.mark.parametrize("equation", ["advection", "diffusion"])
@pytest.mark.slow
def test_a_velocity_that_depends_on_time(ops, equation):
    """The flow starts at rest, so its first instant says nothing of the stable step."""

    def exact(x, t):
        return (x[0] + 3 * jnp.cos(t)) ** 2 + 2e-3 * t * (equation == "diffusion")

    def velocity(x, t):
        return jnp.array([3 * jnp.sin(t), 0.0])

    problem = sbp.Advection(ops, velocity, inflow=exact)
    if equation == "diffusion":
        problem = sbp.Diffusion(ops, 1e-3, velocity=velocity, dirichlet=exact)
    at = jax.vmap(exact, (0, None))
    run = sbp.rk4(problem, at(ops.nodes, 0.0), 3.0)
    np.testing.assert_allclose(run.u, at(ops.nodes, 3.0), atol=1e-3)
    radius = abs(np.linalg.eigvals(problem.jacobian(np.pi / 2, None).to_scipy().toarray())).max()
    assert 1.9 < radius * 3.0 / run.steps <= 2
    with pytest.raises(sbp.SolverError, match="beyond the stable one"):
        sbp.rk4(problem, at(ops.nodes, 0.0), 3.0, steps=run.steps // 2)
    implicit = sbp.sdirk(problem, at(ops.nodes, 0.0), 0.2, steps=4)
    np.testing.assert_allclose(implicit.u, at(ops.nodes, 0.2), atol=1e-3)


def test_only_two_required_parameters_mean_the_time(ops):
    def uniform(x, a):
        return jnp.array([a, 0.0])

    for velocity in (
        lambda x, a=2.0: uniform(x, a),
        functools.wraps(uniform)(lambda x: uniform(x, 2.0)),
        jax.jit(lambda x, t: uniform(x, t - 3)),
        eqx.Partial(lambda a, x, t: uniform(x, t - a), 3.0),
    ):
        problem = sbp.Advection(ops, velocity, inflow=lambda x, t: x[0])
        np.testing.assert_allclose(problem.rhs(5.0, ops.nodes[:, 0]), -2, atol=1e-10)


@pytest.mark.slow
def test_nodal_values_serve_as_their_function_does(ops):
    def k(x):
        return 1 + x[0]

    def a(x):
        return jnp.array([1 + x[1], x[0] * x[1]])

    def s(x, t=0.0):
        return x[0] ** 2 - x[1]

    def problem(given):
        return sbp.Diffusion(ops, given(k), velocity=given(a), source=given(s), dirichlet=given(s))

    nodal, wanted = problem(lambda f: jax.vmap(f)(ops.nodes)), problem(lambda f: f)
    np.testing.assert_allclose(sbp.solve_steady(nodal), sbp.solve_steady(wanted), atol=1e-10)


@pytest.mark.slow
def test_as_many_fields_as_nodes_keep_one_value_each(ops):
    values = np.arange(len(ops.mass), dtype=float)
    rate = sbp.Advection(ops, [1, 1], source=values).rhs(0.0, np.zeros((len(values),) * 2))
    np.testing.assert_array_equal(rate[5], values)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, *t: x[2], r"x\[2\]"),
        (lambda x, *t: jnp.exp(1j * x[0]), "complex"),
        (lambda x, *t: x[:, 0], "many points"),
    ],
)
def test_mistaken_functions_are_refused(ops, function, message):
    for use in (
        lambda: sbp.Advection(ops, [1, 1], source=function),
        lambda: sbp.Advection(ops, lambda x: function(x) * jnp.ones(2)),
        lambda: sbp.Diffusion(ops, function),
        lambda: sbp.Diffusion(ops, 1.0, neumann={"x-": function}),
        lambda: sbp.Burgers(ops, [1, 1], inflow=function),
        lambda: sbp.Euler(ops, farfield=function),
        lambda: ops.l2_error(ops.mass, function),
    ):
        with pytest.raises(sbp.InputError, match=message):
            use()


@pytest.mark.xla_defaults
def test_nan_in_traced_data_is_not_masked(ops):
    for make in (
        lambda v: sbp.Burgers(ops, [1, 1], inflow=v),
        lambda v: sbp.Advection(ops, [1, 1], inflow=v),
        lambda v: sbp.Advection(ops, jnp.array([v, 1.0])),
    ):
        assert np.isnan(jax.jit(lambda v, make=make: make(v).rhs(0.0, ops.mass))(np.nan)).any()


def test_l2_error_keeps_nan(ops):
    u = np.where(np.arange(len(ops.mass)) == 7, np.nan, 1.0)
    value, slope = jax.value_and_grad(lambda a: ops.l2_error(a * u, lambda x: 1.0))(1.0)
    assert np.isnan([ops.l2_error(u, lambda x: 1.0), value, slope]).all()


@pytest.mark.parametrize("radius", [0.25, 0.1])
@pytest.mark.slow
def test_functions_are_called_only_in_the_domain(radius):
    domain = sbp.Domain([0, 0], [1, 1], ~sbp.Ball([0.5, 0.5], radius))
    ops = sbp.operators(sbp.jittered_grid(domain, 18, seed=0), domain, degree=2)

    def exact(x):
        return jnp.sqrt(jnp.linalg.norm(x - 0.5) - radius + 1e-9)

    # The mean distance from the centre of the unit square is (√2 + asinh 1) / 6.
    square = (2**0.5 + np.arcsinh(1)) / 6 - radius + np.pi * radius**3 / 3
    np.testing.assert_allclose(ops.l2_error(0 * ops.mass, exact) ** 2, square, rtol=1e-3)
    flow = sbp.Advection(ops, [1, 0], source=lambda x, t: exact(x), speed=exact)
    assert np.isfinite(flow.rhs(0.0, ops.mass)).all()
