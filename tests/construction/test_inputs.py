"""Bad input is refused with its cause, and awkward input just works."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cases import box_circle
from tests.identities import assert_sbp
from tests.shapes import square

NODES, DOMAIN, _ = box_circle(20)


def changed(row, value):
    nodes = NODES.copy()
    nodes[row] = value
    return nodes


def lattice(*counts):
    axes = (np.linspace(0, 1, count) for count in counts)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        (changed(7, np.nan), "Nodes 7 have NaN"),
        (changed(9, np.inf), "Nodes 9 have NaN or infinite"),
        (NODES.T, "transpose"),
        (NODES[:, 0], r"shape \(N, 2\)"),
        (NODES + 0j, "real numbers"),
        ([[0, 1], [2]], "regular array"),
        (changed(11, 0.5), "Nodes 11 lie outside"),
        (changed(12, [1.001, 0.5]), "Nodes 12 lie outside"),
        (changed(13, 1e200), "Nodes 13 lie outside"),
        (changed(5, NODES[40]), "Nodes 5, 40 coincide"),
        (changed(5, NODES[40] + 1e-14), "Nodes 5, 40 coincide"),
        (NODES[:9], "too few nodes: 9"),
        (NODES[:0], "too few nodes: 0"),
        (np.linspace([0, 0.1], [1, 0.2], 50), "on a line"),
        (lattice(30, 2), "too few lines"),
    ],
)
@pytest.mark.filterwarnings("ignore:The cloud is too stretched")
def test_bad_nodes(nodes, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.operators(nodes, DOMAIN, degree=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 0}, "from 1 to 4"),
        ({"degree": 5}, "from 1 to 4"),
        ({"degree": 2.0}, "whole number"),
        ({"stencil": "narrow"}, "'wide' or 'paper'"),
        ({"norm": None}, "'barrier' or 'lp'"),
        ({"min_weight": -1}, "positive"),
        ({"min_weight": [1e-6, 1e-6]}, "one for each node"),
        ({"min_weight": 1e-6, "norm": "unconstrained"}, "no bound"),
        ({"cut_size": 0}, "positive"),
        ({"cut_size": 1e-9}, "too many"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.plan(NODES, DOMAIN, **{"degree": 2, **options})


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (lambda: sbp.Ball([5, 5], 1), "domain is empty"),
        (lambda: sbp.Ball([0.2, 0.2], 0.1) & sbp.Ball([0.41, 0.2], 0.1), "domain is empty"),
        (lambda: sbp.LevelSet(lambda x: jnp.sqrt(x[0] - 0.5)), "level set is nan"),
        (lambda: sbp.LevelSet(lambda x: np.sin(x[0])), "jax.numpy"),
        (lambda: sbp.LevelSet(lambda x: x), "one real number"),
        (lambda: sbp.LevelSet(lambda x: x[2]), "coordinate"),
        (lambda: sbp.LevelSet(lambda x: jnp.sin(x)[2]), r"reads x\[2\]"),
        (lambda: sbp.LevelSet(lambda x, k: x[k], 2), r"reads x\[2\]"),
        (lambda: sbp.LevelSet(lambda x: jnp.exp(1j * x[0])), "complex"),
        (lambda: sbp.LevelSet(lambda x: x[:, 0] - 0.5), "many points"),
        (lambda: sbp.LevelSet(lambda x: jnp.linalg.norm(x, axis=1)), "many points"),
        (lambda: sbp.LevelSet(lambda x, a, b: x[0], 1), r"function fn\(x, \*params\)"),
        (lambda: sbp.SampledLevelSet(np.tri(9), [0, 0], [1, 1]), "no outside"),
        (lambda: sbp.SampledLevelSet(np.eye(9) == 0, [0, 0], [1, 1]), "no outside"),
        (lambda: sbp.SampledLevelSet(np.tri(9).cumsum(0), [0, 0], [1, 1]), "no outside"),
        (lambda: sbp.Ball([0, 0], -1), "positive"),
        (lambda: sbp.Ball([0, 0, 0], 1), "dimension 3"),
        (lambda: sbp.Ball([0, 0], 1) | sbp.Ball([0], 1), "dimensions 1 and 2"),
        (lambda: sbp.Box([0, 1], [1, 1]), "empty"),
        (lambda: sbp.HalfSpace([0, 0], [0, 0]), "normal is zero"),
        (lambda: lambda x: x[0], "not a shape"),
        (lambda: sbp.Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), r"crosses itself at \(0.5, 0.5\)"),
        (lambda: sbp.Polygon([[0, 0], [1, 1], [2, 2]]), "degenerate"),
        (lambda: sbp.Polygon([[0, 0], [1, 0], [1, 0], [0, 1]]), "vertices 2 repeat"),
        (lambda: sbp.Spline([[0, 0], [1, 1], [1, 0], [0, 1]]), "crosses itself"),
        (lambda: sbp.Spline([[0, 0], [1, 0], [0, 1]], corners=[3]), "indices"),
        (lambda: sbp.SampledLevelSet(np.ones(5), [0, 0], [1, 1]), "2 axes"),
    ],
)
def test_bad_shapes(shape, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.plan(NODES, square(shape()), degree=1)


def test_a_boundary_that_cannot_be_resolved_is_refused_with_its_place():
    domain = square(sbp.LevelSet(lambda x: jnp.abs(x[1] - 0.37) - 1e-9))
    with pytest.raises(sbp.InputError, match=r"cannot be resolved near \(.*, 0.3[67]"):
        sbp.plan(NODES, domain, degree=1)


def test_single_precision_is_refused_and_import_changes_no_setting():
    script = (
        "import jax, jaxsbp as sbp; assert not jax.config.jax_enable_x64;"
        "sbp.operators([[0, 0], [1, 0], [0, 1]], sbp.Domain([0, 0], [1, 1]), degree=1)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "InputError" in result.stderr
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr


def test_planning_under_jit_is_refused():
    with pytest.raises(sbp.InputError, match="Call plan outside"):
        jax.jit(lambda x: sbp.operators(x, DOMAIN, degree=1).mass)(NODES)


def test_a_plan_refuses_traced_values_that_it_would_lose():
    def closed_over(radius):
        domain = square(sbp.LevelSet(lambda x: ((x - 0.5) ** 2).sum() - radius**2))
        return sbp.build(sbp.plan(NODES, domain, degree=1), NODES, domain).mass.sum()

    with pytest.raises(sbp.InputError, match="closes over a traced value"):
        jax.grad(closed_over)(0.25)
    with pytest.raises(sbp.InputError, match="min_weight is traced"):
        jax.grad(lambda m: sbp.operators(NODES, DOMAIN, degree=1, min_weight=m).mass.min())(1e-3)


def test_build_refuses_another_kind_of_input():
    plan = sbp.plan(NODES, DOMAIN, degree=2)
    with pytest.raises(sbp.InputError, match="plan is for"):
        sbp.build(plan, NODES[1:], DOMAIN)
    with pytest.raises(sbp.InputError, match="same shapes"):
        sbp.build(plan, NODES, square())
    with pytest.raises(sbp.InputError, match="Node 3 .* outside"):
        sbp.build(plan, changed(3, 0.5), DOMAIN)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_lattice_with_nodes_on_the_boundary(degree):
    nodes = lattice(21, 21)
    ops = sbp.operators(nodes[DOMAIN.contains(nodes)], DOMAIN, degree=degree)
    assert [0.75, 0.5] in np.asarray(ops.nodes).tolist()
    assert_sbp(ops, volume=1 - np.pi / 16)


def test_integer_and_single_precision_coordinates():
    nodes = np.indices((15, 15)).reshape(2, -1).T
    assert_sbp(sbp.operators(nodes.tolist(), sbp.Domain([0, 0], [14, 14]), degree=2), volume=196)
    angle = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    ring = 0.5 + 0.25 * np.column_stack([np.cos(angle), np.sin(angle)])
    assert_sbp(sbp.operators(np.vstack([NODES, ring]).astype(np.float32), DOMAIN, degree=2))


@pytest.mark.parametrize(("length", "n"), [(20, (100, 5)), (1000, 20)])
@pytest.mark.filterwarnings("ignore:The cloud is too stretched")
def test_a_box_far_from_square(length, n):
    domain = sbp.Domain([0, 0], [length, 1])
    ops = sbp.operators(sbp.jittered_grid(domain, n, seed=0), domain, degree=2)
    assert_sbp(ops, volume=length)
    assert ops.to_scipy().S[0].nnz < 110 * len(ops.nodes)


def test_the_fewest_nodes():
    ops = sbp.operators([[0.1, 0.2], [0.9, 0.3], [0.5, 0.9]], square(), degree=1)
    assert_sbp(ops, volume=1)


@pytest.mark.parametrize("nodes", [NODES, lattice(21, 21)], ids=["jittered", "lattice"])
@pytest.mark.parametrize(
    ("scale", "origin", "tolerance"),
    [(1, 0, 1e-10), (1e-6, 0, 1e-9), (1e6, 0, 1e-9), (1, [6.6e5, 5.6e6], 1e-5)],
)
def test_order_scale_and_origin_do_not_matter(nodes, scale, origin, tolerance):
    nodes, origin = nodes[DOMAIN.contains(nodes)], np.zeros(2) + origin
    order = np.random.default_rng(0).permutation(len(nodes))
    moved = sbp.Domain(origin, origin + scale, ~sbp.Ball(origin + scale / 2, scale / 4))
    old = sbp.operators(nodes, DOMAIN, degree=2).to_scipy()
    new = sbp.operators(origin + scale * nodes[order], moved, degree=2).to_scipy()
    for a, b in ((old.M, new.M / scale**2), (old.D[0], new.D[0] * scale), (old.A, new.A / scale)):
        assert abs(a[order][:, order] - b).max() < tolerance * abs(a).max()


def test_a_request_too_large_for_memory_is_refused_at_once():
    cube = sbp.Domain([0, 0, 0], [1, 1, 1])
    with pytest.raises(sbp.InputError, match=r"need about .* GiB.*max_memory"):
        sbp.plan(np.zeros((10**6, 3)), cube, degree=4, max_memory=64 * 2**30)
    with pytest.raises(sbp.InputError, match="limit is 0.25 GiB"):
        sbp.operators(NODES, DOMAIN, degree=2, max_memory=2**28)
    assert sbp.plan(NODES, DOMAIN, degree=2, max_memory=float("inf")).count == len(NODES)


def test_matrices_of_two_plans_do_not_add():
    first, second = (sbp.operators(x, DOMAIN, degree=2).skew[0] for x in (NODES, NODES[::-1]))
    with pytest.raises(sbp.InputError, match="different plans"):
        first + second
