"""Several parts against one.

`experiments/test_processes.py` has the tests of several processes.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest

import jaxsbp as sbp
from experiments import cases, layers
from experiments.cluster.agreement import graded_cloud, holed_box, wave
from experiments.cluster.scaling import exchanged
from tests.cutcells.test_level_sets import wedge
from tests.cutcells.test_polyhedra import turned
from tests.devices import on_devices
from tests.meshes import soup
from tests.shapes import cube, square

pytestmark = pytest.mark.slow


def assert_same(function, one, many, tolerance=1e-9):
    for wanted, found in zip(*(jax.tree.leaves(function(o)) for o in (one, many)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * abs(wanted).max())


def both(nodes, domain, **options):
    build = partial(sbp.operators, nodes, domain, **{"degree": 2} | options)
    return build(), build(devices=jax.devices())


def jittered(domain, n):
    return sbp.jittered_grid(domain, n, seed=0), domain


def products(ops):
    u = np.random.default_rng(0).normal(size=len(ops.mass))
    return ops.mass, ops.gradient(u), ops.faces.matrix().T @ u


def check_cloud(folder, nodes, domain, **options):
    """The operators, and the same after a save by parts and a load on fewer of them."""
    one, many = both(nodes, domain, **options)
    assert_same(products, one, many)
    sbp.save(folder / "ops.zarr", many)
    for devices in (None, jax.devices()[:2]):
        assert_same(products, one, sbp.load(folder / "ops.zarr", devices=devices))


@on_devices(5)
def test_operators_in_2d_do_not_depend_on_the_parts(tmp_path):
    channel = sbp.Domain([0, 0], [2, 1], ~sbp.Ball([0.05, 0.5], 0.2), periodic=(True, False))
    # The first leaves four parts empty, and the second has no wall in any.
    check_cloud(tmp_path, *jittered(square(), 7))
    check_cloud(tmp_path, *jittered(sbp.Domain([0, 0], [1, 1], periodic=(True, True)), 20))
    check_cloud(tmp_path, *jittered(channel, (30, 15)))
    check_cloud(tmp_path, layers.graded_rows((12, 26), 2e-3, 0), square())
    check_cloud(tmp_path, *cases.airfoil(10)[:2], stencil="paper", norm="unconstrained")


@on_devices(3)
def test_operators_in_1d_and_3d_do_not_depend_on_the_parts(tmp_path):
    corners = [[0.2, 0.2, 0.2], [0.8, 0.25, 0.2], [0.4, 0.8, 0.25], [0.45, 0.4, 0.8]]
    body = sbp.Polyhedron(corners, [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])
    check_cloud(tmp_path, *jittered(sbp.Domain([0], [1]), 150))
    check_cloud(tmp_path, graded_cloud(3, 8), holed_box(3), degree=1)
    check_cloud(tmp_path, *jittered(sbp.Domain([0] * 3, [1] * 3, ~body), 8), degree=1)


class Reacting(sbp.Problem):
    transport: sbp.Advection
    gain: jax.Array

    shardable = True

    def rhs(self, t, u):
        return self.transport.rhs(t, u) + self.gain * (8 - u**3) - u.mean()


class Pinched(Reacting):
    """It picks a node by its index, and does not inherit the claim that it need not."""

    def rhs(self, t, u):
        return super().rhs(t, u).at[3].add(50.0)


class Mistaken(Pinched):
    shardable = True


class Bounded(Reacting):
    """It depends on the order of all the nodes, and its rhs is NaN wherever u exceeds the gain."""

    shardable = True

    def rhs(self, t, u):
        return super().rhs(t, u) + jnp.where(u > self.gain, jnp.nan, jnp.roll(u, 1))


@on_devices(3)
def test_solves_keep_to_their_shards_or_say_that_they_do_not(tmp_path):
    nodes = graded_cloud(2, 20)
    (one, many), u = both(nodes, holed_box(2)), 2 + np.sin(3 * nodes[:, 0])

    def advection(ops):
        return sbp.Advection(ops, [1.0, 0.5], inflow=wave)

    def in_shards(ops):
        reacting, clamped = Reacting(ops, advection(ops), u), {"displacement": {"x-": 0.0}}
        return (
            ops.interpolate(u, nodes[::7] + 1e-3),
            ops.l2_error(u, lambda x: x[0]),
            sbp.spectral_radius(advection(ops)),
            sbp.rk4(reacting, u, 0.01).u,
            sbp.solve_steady(reacting, u, method="gmres"),
            sbp.sdirk(sbp.Diffusion(ops, u, dirichlet=wave), u, 0.1, steps=1).u,
            sbp.solve_steady(sbp.Elasticity(ops, 1.0, 0.3, source=1.0, **clamped), method="gmres"),
        )

    assert_same(in_shards, one, many)
    assert_same(lambda ops: sbp.rk4(advection(ops), u, 0.1, dtype=jnp.float32).u, one, many, 1e-5)
    for kind in Mistaken, Bounded:
        with pytest.raises(sbp.InputError, match=f"{kind.__name__} says shardable"):
            sbp.rk4(kind(many, advection(many), u), u, 0.01)

    def reloaded(ops):
        sbp.save(tmp_path / "ops.npz", ops)
        return products(sbp.load(tmp_path / "ops.npz", devices=jax.devices()))

    def by_pairs(ops):
        i, j, skew = map(np.asarray, ops.pairs)
        return np.bincount(i, skew[:, 0] * u[j], len(u))

    gathering = {
        "state is gathered": lambda ops: sbp.rk4(Pinched(ops, advection(ops), u), u, 0.01).u,
        "direct solve": lambda ops: sbp.solve_steady(advection(ops), method="direct"),
        "Listing the entries": lambda ops: (ops.to_scipy().D[1] @ u, by_pairs(ops)),
        ".npz file": reloaded,
    }
    for cause, function in gathering.items():
        with pytest.warns(sbp.GatherWarning, match=cause):
            assert_same(function, one, many)


class Heated(sbp.Problem):
    """It brings its own matrix, so that only its iterate could be gathered."""

    diffusion: sbp.Diffusion

    def rhs(self, t, u):
        return self.diffusion.rhs(t, u) + 8 - u**3

    def jacobian(self, t, u):
        return self.diffusion.matrix.add_diagonal(-3 * u**2)

    def positive(self, u):
        return {"temperature": u}


class ShardableHeated(Heated):
    shardable = True


@on_devices(3)
def test_implicit_methods_keep_their_iterates_in_shards(tmp_path):
    nodes = graded_cloud(2, 16)
    (one, many), u = both(nodes, holed_box(2), degree=1), 2 + np.sin(3 * nodes[:, 0])

    def heated(ops, kind=ShardableHeated, diffusivity=0.1):
        return kind(ops, sbp.Diffusion(ops, diffusivity, dirichlet=wave))

    def solves(ops):
        flow = sbp.NavierStokes(ops, 1.0, velocity={"x-": [1.0, 0.0]}, outflow=["x+"])

        def warmth(k):
            run = sbp.sdirk(sbp.Diffusion(ops, k, dirichlet=wave), u, 0.1, steps=2)
            return ops.integrate(run.u * sbp.solve_steady(heated(ops, diffusivity=k), u))

        return sbp.solve_steady(flow, method="gmres"), jax.value_and_grad(warmth)(0.1)

    assert_same(solves, one, many)
    with pytest.warns(sbp.GatherWarning, match="state is gathered"):
        assert_same(lambda ops: sbp.solve_steady(heated(ops, Heated), u), one, many)
    late = sbp.Advection(many, [1.0, 0.5], inflow=lambda x, t: jnp.sqrt(0.6 - t))
    with pytest.raises(sbp.SolverError, match="implicit step from t = 0.5 "):
        sbp.sdirk(late, u, 1.0, steps=2, method="gmres")


@on_devices(3)
def test_a_build_by_parts_takes_transformations_and_reports_its_failures(tmp_path):
    nodes, radii = graded_cloud(2, 20), jnp.array([0.209, 0.211])
    plans = [sbp.plan(nodes, holed_box(2), degree=2, devices=d) for d in (None, jax.devices())]

    def roughness(plan, nodes, radius):
        ops = sbp.build(plan, nodes, holed_box(2, radius))
        return ops.integrate(ops.derivative(jnp.sin(9 * nodes[:, 0]), 0) ** 2)

    slopes = jax.jit(jax.vmap(jax.grad(roughness, (1, 2)), (None, None, 0)))
    assert_same(lambda plan: slopes(plan, nodes, radii), *plans)
    with pytest.raises(sbp.InputError, match="shape has moved"):
        sbp.build(plans[1], nodes, holed_box(2, 0.45))
    with pytest.raises(sbp.InputError, match="Node 200 .* outside"):
        sbp.build(plans[1], nodes + 5 * (np.arange(len(nodes)) == 200)[:, None], holed_box(2))


@on_devices(3)
def test_kinks_and_joints_follow_the_shape_in_every_part(tmp_path):
    def wedged(shift):
        return square(sbp.LevelSet(wedge, shift, 0.3))

    def bitten(shift):
        return cube(~(soup(turned(0.4) + shift) | sbp.Ball([0.3, 0.3, 0.4], 0.17)))

    for make, n in (wedged, 30), (bitten, 8):
        nodes = sbp.jittered_grid(make(0.0), n, seed=0)

        def moved(plan, shift=1e-4, make=make, nodes=nodes):
            ops = sbp.build(plan, sbp.carry_nodes(plan, nodes, make(shift)), make(shift))
            return ops.nodes, *products(ops)

        plans = [sbp.plan(nodes, make(0.0), degree=1, devices=d) for d in (None, jax.devices())]
        assert_same(moved, *plans)


def test_carried_nodes_do_not_depend_on_the_order_in_which_parts_list_the_boundary():
    nodes = graded_cloud(3, 14)
    plan = sbp.plan(nodes, holed_box(3), degree=1)
    discs = ("points", "normals", "area", "radius", "spacing", "reach", "surface")
    footprint = replace(plan.footprint, **{k: getattr(plan.footprint, k)[::-1] for k in discs})
    carried = partial(sbp.carry_nodes, nodes=nodes, domain=holed_box(3, 0.22))
    assert_same(carried, plan, replace(plan, footprint=footprint), 1e-13)


@on_devices(4)
def test_a_step_exchanges_only_halos(tmp_path):
    def traffic(n):
        nodes, domain, _ = cases.box_circle(n)
        ops = sbp.operators(nodes, domain, degree=1, devices=jax.devices())
        linear, nonlinear = (k(ops, [1.0, 0.5], inflow=wave) for k in (sbp.Advection, sbp.Burgers))
        solves = (
            (lambda problem, u: sbp.rk4(problem, u, 1e-6, steps=4).u, linear),
            (lambda problem, u: sbp.rk4(problem, u, 1e-6, steps=4).u, nonlinear),
            (lambda problem, u: sbp.sdirk(problem, u, 1e-6, steps=4).u, linear),
            (partial(sbp.solve_steady, method="gmres"), nonlinear),
        )
        return np.array([len(nodes), *(exchanged(*solve, ops.mass) for solve in solves)])

    nodes, *growth = traffic(200) / traffic(50)
    assert all(1 < factor < 1.3 * nodes**0.5 for factor in growth), growth


@on_devices(3)
def test_the_pieces_of_a_vtk_file_cover_a_lattice_once(tmp_path):
    nodes = (np.indices((18, 18)).reshape(2, -1).T + 0.5) / 18
    ops = sbp.operators(nodes, sbp.Domain([0, 0], [1, 1]), degree=1, devices=jax.devices())
    index, *pieces = sbp.write_vtk(tmp_path / "u.pvtu", ops, {"u": nodes[:, 0] ** 2})
    assert [piece.name in index.read_text() for piece in pieces] == [True] * 3
    area, mass = 0.0, 0.0
    for piece in map(meshio.read, pieces):
        corners = piece.points[piece.cells_dict["triangle"], :2]
        area += np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 2
        mass += piece.point_data["mass"] @ (piece.point_data["vtkGhostType"] == 0)
        np.testing.assert_array_equal(piece.point_data["u"], piece.points[:, 0] ** 2)
    assert (area, mass) == pytest.approx(((17 / 18) ** 2, 1))
