"""Saved operators: what comes back, what NumPy makes of the file, and what is refused."""

import json
import random
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.layers import SQUARE, graded_rows
from jaxsbp.files.archive import SCHEMA
from jaxsbp.files.saved_shapes import restored_shape, shape_arrays
from jaxsbp.geometry.labelled import LabelledPolygon
from tests.identities import assert_sbp
from tests.meshes import notched_operators, plate_operators

# Degree 2 in the unit square less a disc of radius 1/4. It must never be written again.
VERSION_1 = Path(__file__).parents[1] / "data" / "operators_v1.npz"
# Degree 2 in the unit square, with a layer along y = 0. It must never be written again either.
VERSION_2 = VERSION_1.with_name("operators_v2.npz")


def level_set_operators():
    domain = sbp.Domain([0], [2], sbp.LevelSet(lambda x: jnp.cos(4 * x[0]) + 0.5, name="gap"))
    return sbp.operators(sbp.jittered_grid(domain, 50, seed=0), domain, degree=2)


def layered_operators():
    return sbp.operators(graded_rows((8, 24), 2e-3, 0), SQUARE, degree=2)


def results(ops, solve):
    x, rule = np.asarray(ops.nodes), ops.boundary
    u, real = np.sin(3 * x.sum(axis=1)), np.asarray(rule.weights) > 0
    problem = sbp.Advection(ops, np.ones(ops.dim), inflow=1.0)
    yield from (ops.mass, ops.derivative(u, 0), problem.rhs(0.0, u))
    yield ops.interpolate(u, np.vstack([x, np.asarray(rule.points)[real]]))
    yield np.array([rule.on(name) for name in rule.names])
    if solve:
        yield from (sbp.solve_steady(problem), sbp.rk4(problem, u, 0.05).u)
        yield ops.l2_error(u, lambda x: x[0])


@pytest.mark.parametrize(
    "make", [level_set_operators, plate_operators, notched_operators, layered_operators]
)
def test_loaded_operators_give_the_same_bits(tmp_path, make):
    ops = make()
    sbp.save(tmp_path / "a", ops)
    loaded = sbp.load(tmp_path / "a")
    for old, new in zip(*(results(o, ops.dim == 2) for o in (ops, loaded)), strict=True):
        np.testing.assert_array_equal(new, old)
    sbp.save(tmp_path / "b", loaded)
    with np.load(tmp_path / "a") as first, np.load(tmp_path / "b") as second:
        for name in set(SCHEMA) - {"shape"}:
            np.testing.assert_array_equal(first[name], second[name])


def test_version_1_still_opens():
    ops = sbp.load(VERSION_1)
    assert_sbp(ops, volume=1 - np.pi / 16, surface=4 + np.pi / 2)
    assert ops.boundary.weights @ ops.boundary.on("body") == pytest.approx(np.pi / 2)
    assert ops.domain.contains([[0.5, 0.7], [0.5, 0.8]]).tolist() == [False, True]
    x = np.asarray(ops.nodes)
    assert ops.interpolate(x.prod(axis=1), [0.2, 0.9]) == pytest.approx(0.18)
    problem = sbp.Advection(ops, [1, 1], inflow=lambda x, t: (x[0] - x[1]) ** 2)
    np.testing.assert_allclose(sbp.solve_steady(problem), (x[:, 0] - x[:, 1]) ** 2, atol=1e-10)


def test_version_2_still_opens():
    ops = sbp.load(VERSION_2)
    assert_sbp(ops, volume=1, surface=4)
    x, y = np.asarray(ops.nodes).T
    assert ops.interpolate(x * y, [0.2, 1e-3]) == pytest.approx(2e-4)
    problem = sbp.Diffusion(ops, 1.0, dirichlet=lambda x, t: x[0] * x[1])
    np.testing.assert_allclose(sbp.solve_steady(problem), x * y, atol=1e-9)
    assert ops._metric[:, 1, 1].max() > 10


def test_the_documented_recipe_needs_numpy_alone():
    page = (Path(__file__).parents[2] / "docs" / "saved-format.md").read_text("utf-8")
    assert all(f"`{name}`" in page for name in SCHEMA)
    recipe = {}
    exec(page.split("```python")[1].split("```")[0], recipe)
    with np.load(VERSION_1, allow_pickle=False) as file:
        x, y = file["nodes"].T
        np.testing.assert_allclose(recipe["derivative"](file, x * y, 1), x, atol=1e-11)


def test_every_kind_of_shape_keeps_its_numbers_and_names():
    ring = np.array([[0, 0], [1, 0.1], [0.3, 1]])
    shape = (sbp.Ball([0, 1], 0.1, name="a") | sbp.HalfSpace([0, 0], [1, 2])).named("b")
    shape &= ~sbp.Spline(ring, [1]) & sbp.Polygon(ring) & sbp.Box([0, 0], [1, 2])
    shape |= LabelledPolygon(ring, [["c"], [], []]) | sbp.SampledLevelSet(ring, [0, 0], [1, 1])
    arrays = shape_arrays(sbp.Domain([0, 0], [1, 1], shape))
    restored = restored_shape(json.loads(str(arrays["shape"])), arrays["shape_values"])
    jax.tree.map(np.testing.assert_array_equal, restored, shape)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("version", lambda a: a + 2, "version 3.*Upgrade"),
        ("format", lambda a: "other", "no saved operators"),
        ("mass", lambda a: a[1:], "mass has type"),
        ("mass", lambda a: a * np.nan, "mass is not finite"),
        ("mass", lambda a: a.astype(object), "damaged"),
        ("cell_nodes", lambda a: a + 1, "cell_nodes has an index"),
        ("order", lambda a: a // 2, "order does not fit"),
        ("tree_child", lambda a: 0 * a, "tree_child does not fit"),
        ("boundary_label", lambda a: a + 9, "no names"),
        ("shape", lambda a: '{"kind": "blob"}', "contradict"),
    ],
)
def test_altered_files_are_refused_with_the_cause(tmp_path, name, change, cause):
    with np.load(VERSION_1) as file:
        np.savez(tmp_path / "a.npz", **dict(file) | {name: change(file[name])})
    with pytest.raises(sbp.InputError, match=cause):
        sbp.load(tmp_path / "a.npz")


def test_cut_or_flipped_bytes_never_change_the_operators(tmp_path):
    rng, whole, refused = random.Random(0), sbp.load(VERSION_1), 0
    for trial in range(60):
        data = bytearray(VERSION_1.read_bytes())
        place = rng.randrange(len(data))
        data[place] ^= 1 << rng.randrange(8)
        (tmp_path / "a.npz").write_bytes(data if trial % 4 else data[:place])
        try:
            jax.tree.map(np.testing.assert_array_equal, sbp.load(tmp_path / "a.npz"), whole)
        except sbp.InputError:
            refused += 1
    assert refused > 45
