"""`Domain.contains` and `plan` accept the same points, and those are the domain's."""

import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import jaxsbp as sbp
from tests.properties import examples
from tests.shapes import cube, square

LATTICE = np.indices((21, 21)).reshape(2, -1).T / 20
STEP = ~sbp.Box([0, 0], [0.4, 0.3])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("gap", [0, 1e-9, 9e-7, 2e-6, 1e-3])
def test_plan_accepts_a_node_just_outside_if_contains_does(gap, dtype):
    domain = square(~sbp.Ball([0.5, 0.5], 0.25))
    nodes = np.vstack([sbp.jittered_grid(domain, 10, seed=0), [0.75 - gap, 0.5]]).astype(dtype)
    assert domain.contains(nodes).all() == (gap < 1e-6)
    if gap < 1e-6:
        sbp.plan(nodes, domain, degree=1)
    else:
        with pytest.raises(sbp.InputError, match="lie outside"):
            sbp.plan(nodes, domain, degree=1)


@pytest.mark.parametrize(
    ("domain", "seam", "boundary"),
    [
        (square(STEP), [[0, 0], [0.2, 0], [0, 0.1], [0.2, 1e-8]], [[0.4, 0], [0, 0.3], [0.4, 0.3]]),
        (square(~sbp.Polygon([[0, 0], [0.4, 0], [0, 0.3]])), [[0, 0], [0.2, 0]], [[0.4, 0]]),
        (square(sbp.LevelSet(lambda x: x[0] * (x[1] - 0.5)) & STEP), [[0, 0.1]], [[0, 0.7]]),
        (square(STEP - sbp.Box([0.4, 0], [0.6, 0.5])), [[0.4, 0.1]], [[0.4, 0.3], [0.4, 0.4]]),
        (square(~STEP | sbp.Box([0.4, 0], [1, 1])), [[0, 0.5]], [[0.4, 0.1], [0.4, 0]]),
        (square(~sbp.Ball([0.5, 0.25], 0.25)), [[0.5, 0.1]], [[0.5, 0]]),
        (square(sbp.Polygon([[0, 0], [1, 0], [1, 1e-4]])), [[0, 0.1]], [[0, 0], [1, 0]]),
        (
            square(sbp.LevelSet(lambda x: 1 - 0.01 / ((x - 0.5) ** 2).sum())),
            [[0.5, 0.5 + 1e-9]],
            [[0.5, 0.6]],
        ),
        (square(sbp.LevelSet(lambda x: jnp.tanh(1e4 * (x[0] - 0.3)))), [[0.2, 0]], [[0.3, 0]]),
        (cube(~sbp.Box([0, 0, 0], [0.5, 1, 0.5])), [[0.2, 0, 0.2], [0, 1, 0]], [[0.5, 0, 0]]),
        (sbp.Domain([0], [1], ~sbp.Box([0], [0.5])), [[0]], [[0.5], [1]]),
    ],
)
def test_a_seam_is_outside_and_a_corner_or_a_cusp_is_inside(domain, seam, boundary):
    assert not domain.contains(seam).any()
    assert domain.contains(boundary).all()


def test_a_lattice_over_a_step_keeps_no_node_under_it():
    domain = square(STEP)
    nodes = LATTICE[domain.contains(LATTICE)]
    slopes = sbp.operators(nodes, domain, degree=2).gradient(np.sin(nodes[:, 0]))
    np.testing.assert_allclose(slopes[:, 0], np.cos(nodes[:, 0]), atol=5e-3)
    with pytest.raises(sbp.InputError, match=r"lie outside the domain, the first at \(0.2, 0\)"):
        sbp.plan(np.vstack([nodes, [0.2, 0]]), domain, degree=2)


EIGHTHS = st.integers(0, 8).map(lambda k: k / 8)
SIZES = st.integers(1, 4).map(lambda k: k / 8)


@examples(60)
@given(centres=st.tuples(*[st.tuples(EIGHTHS, EIGHTHS)] * 3), sizes=st.tuples(SIZES, SIZES, SIZES))
def test_set_operations_on_boxes_hold_their_boundary_but_no_seam(centres, sizes):
    """Sides on a coarse lattice often coincide, and many of the points lie on them."""
    corners = [
        (np.subtract(c, size), np.add(c, size)) for c, size in zip(centres, sizes, strict=True)
    ]
    a, b, c = (sbp.Box(*pair) for pair in corners)
    p, q, r = (shapely.box(*np.ravel(pair)) for pair in corners)
    points = np.indices((17, 17)).reshape(2, -1).T / 16
    expected = shapely.intersects_xy(shapely.box(0, 0, 1, 1) - ((p - q) | r), *points.T)
    found = sbp.Domain([0, 0], [1, 1], ~((a - b) | c)).contains(points)
    np.testing.assert_array_equal(found, expected)
