"""A small body in a huge box is cut as accurately as in a tight one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsbp as sbp
from tests.shapes import naca2412, spline_hole

# The huge box is 2^14 times as wide as the tight one, so round-off in a position is about 1e-11.
DOUBLINGS = 14


def diamond(x):
    return jnp.abs(x[0] - 0.02) + 1.3 * jnp.abs(x[1] + 0.03) - 0.4


def ellipse(x, a, b):
    return ((x[0] - 0.03) / a) ** 2 + ((x[1] - 0.03) / b) ** 2 - 1


def airfoil():
    shape, area, _ = spline_hole(naca2412(sharp=True))
    return shape, 1 - area


BODIES = {
    "circle": lambda: (~sbp.Ball([0.01, 0.02], 0.3), 0.09 * np.pi),
    "speck": lambda: (sbp.LevelSet(ellipse, 0.004, 0.004), 0.004**2 * np.pi),
    "thin ellipse": lambda: (sbp.LevelSet(ellipse, 0.5, 0.02), 0.01 * np.pi),
    "kinks": lambda: (sbp.LevelSet(diamond), 0.32 / 1.3),
    "airfoil": airfoil,
}


def graded_cloud(shape, doublings, n=12):
    """A jittered grid of [-1, 1]² round the body, inside rings that each double the spacing."""
    rng = np.random.default_rng(0)
    grid = (2 * np.indices((n, n)).reshape(2, -1).T + 1) / n - 1
    ring = grid[np.abs(grid).max(axis=1) > 0.5]
    core, *rings = (x + rng.uniform(-0.5, 0.5, x.shape) / n for x in [grid] + [ring] * doublings)
    core = core[sbp.Domain([-1, -1], [1, 1], shape).contains(core)]
    return np.vstack([core, *(2**k * x for k, x in enumerate(rings, 1))])


def boundary_of_body(shape, doublings):
    """The number of its quadrature points, its area and its perimeter."""
    domain = sbp.Domain([-(2**doublings)] * 2, [2**doublings] * 2, shape.named("body"))
    rule = sbp.operators(graded_cloud(shape, doublings), domain, degree=1).boundary
    weights = np.asarray(rule.weights * rule.on("body"))
    area = -weights @ np.vecdot(np.asarray(rule.points), np.asarray(rule.normals)) / 2
    return np.count_nonzero(weights), area, weights.sum()


@pytest.mark.parametrize(
    "name", ["speck", *(pytest.param(k, marks=pytest.mark.slow) for k in BODIES if k != "speck")]
)
def test_a_body_is_cut_alike_in_a_tight_box_and_in_a_huge_one(name):
    shape, area = BODIES[name]()
    tight, huge = boundary_of_body(shape, 0), boundary_of_body(shape, DOUBLINGS)
    np.testing.assert_allclose([tight[1], huge[1]], area, rtol=1e-9)
    assert huge[2] == pytest.approx(tight[2], rel=1e-9)
    # The two trees have different roots, so their leaves may differ in width by a factor of 2.
    assert huge[0] <= 2 * tight[0]


@pytest.mark.slow
def test_a_plan_in_a_huge_box_notices_a_small_change_of_the_bodys_topology():
    def domain(reach):
        body = sbp.Ball([0, 0], 0.3) | sbp.Ball([reach - 0.2, 0], 0.2)
        return sbp.Domain([-(2**DOUBLINGS)] * 2, [2**DOUBLINGS] * 2, ~body)

    nodes = graded_cloud(~sbp.Ball([0, 0], 0.35), DOUBLINGS)
    plan = sbp.plan(nodes, domain(0.28), degree=1)
    sbp.build(plan, nodes, domain(0.29))
    with pytest.raises(sbp.InputError, match="Call plan again"):
        sbp.build(plan, nodes, domain(0.31))
