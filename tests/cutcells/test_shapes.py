"""Corners, set operations, thin bodies and singular points in 2D."""

import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from scipy.interpolate import CubicSpline

import jaxsbp as sbp
from tests.identities import assert_sbp
from tests.shapes import CASES, L_SHAPE, square, star


def built(shape, degree=2, n=20):
    domain = square(shape)
    return sbp.operators(sbp.jittered_grid(domain, n, seed=0), domain, degree=degree)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("degree", [2, pytest.param(1, marks=pytest.mark.slow)])
def test_area_perimeter_and_identities(name, degree):
    shape, area, perimeter = CASES[name]()
    assert_sbp(built(shape, degree), volume=area, surface=perimeter)


def random_operand(rng, snapped):
    """A shape, and the same as a polygon. Every kind has the same structure for any seed."""
    centre, size = rng.uniform(0.1, 0.9, 2), rng.uniform(0.08, 0.3, 2)
    if snapped:
        centre, size = np.round(8 * centre) / 8, np.ceil(8 * size) / 8
    corners = centre + size * [[1, 0], [0, 1], [-1, 0], [-1, -1], [0, 0]]
    # The polygon round the circle has the circle's area.
    sides = 4096
    radius = size[0] * np.sqrt(2 * np.pi / sides / np.sin(2 * np.pi / sides))
    yield sbp.Ball(centre, size[0]), shapely.Point(centre).buffer(radius, quad_segs=sides // 4)
    yield sbp.Box(centre - size, centre + size), shapely.box(*centre - size, *centre + size)
    yield sbp.Polygon(corners), shapely.Polygon(corners)


def random_set(seed):
    rng = np.random.default_rng(seed)
    parts = [list(random_operand(rng, seed % 2))[kind] for kind in (0, 1, 2, 0)]
    a, b, c, d = (parts[k] for k in ([0, 1, 2, 3], [2, 0, 3, 1])[seed // 2 % 2])
    hole = [
        (a[k] | b[k] | (c[k] & d[k])) if seed // 2 % 2 else (a[k] | c[k] | d[k]) - b[k]
        for k in (0, 1)
    ]
    return ~hole[0], shapely.box(0, 0, 1, 1) - hole[1]


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))]
)
def test_random_set_operations(seed):
    shape, reference = random_set(seed)
    try:
        ops = built(shape, degree=1, n=22)
    except sbp.InputError as error:
        # A chip may be cut off with no nodes in it, and the error must then point into it.
        place = np.array(str(error).split("the one at (")[1].split(")")[0].split(","), float)
        chips = shapely.get_parts(reference.buffer(-1e-6))
        assert min(chips, key=shapely.Point(place).distance).area < 0.015
    else:
        assert_sbp(ops, volume=reference.area, tolerance=1e-8)


def test_no_stencil_reaches_through_a_plate():
    ops = built(~sbp.Box([0.1, 0.4995], [0.9, 0.5005]), n=22)
    x, y = np.asarray(ops.nodes).T
    slopes = np.asarray(ops.gradient(1.0 * (y > 0.5)))
    beside = (np.abs(x - 0.5) < 0.05) & (np.abs(y - 0.5) < 0.1)
    assert beside.sum() > 4
    assert np.abs(slopes[beside]).max() < 1e-10
    values = ops.interpolate(1.0 * (y > 0.5), [[0.5, 0.4994], [0.5, 0.5006]])
    np.testing.assert_allclose(values, [0, 1], atol=1e-12)


def test_pieces_stay_uncoupled_and_a_bare_one_is_named():
    shape = ~sbp.Box([0.4995, -1], [0.5005, 2])
    ops = built(shape)
    left, matrices = np.asarray(ops.nodes)[:, 0] < 0.5, assert_sbp(ops, volume=0.999)
    for matrix in (*matrices.D, matrices.A):
        assert abs(matrix[left][:, ~left]).max() == 0
    with pytest.raises(sbp.InputError, match=r"2 separate pieces.*\(0.[5-9].*too few nodes: 0"):
        sbp.plan(ops.nodes[left], ops.domain, degree=2)


def test_names_follow_set_operations():
    pair = (sbp.Ball([0.3, 0.3], 0.1, name="a") | sbp.Ball([0.7, 0.7], 0.15)).named("holes")
    rule = built(sbp.HalfSpace([0, 0], [-1, 0], name="wall") - pair).boundary
    lengths = [float(rule.weights @ rule.on(name)) for name in ("a", "holes", "wall", "x-")]
    np.testing.assert_allclose(lengths, [0.2 * np.pi, 0.5 * np.pi, 1, 0], atol=1e-12)
    rule = built(sbp.HalfSpace([0, 0], [-1, 0])).boundary
    assert rule.weights @ rule.on("x-") == pytest.approx(1)


def test_outlines_take_either_orientation_and_a_repeated_first_point():
    points = np.random.default_rng(0).uniform(size=(200, 2))
    inside = shapely.contains_xy(shapely.Polygon(L_SHAPE), *points.T)
    for vertices in (L_SHAPE, L_SHAPE[::-1], [*L_SHAPE, L_SHAPE[0]]):
        assert (square(sbp.Polygon(vertices)).contains(points) == inside).all()
    assert square(sbp.Polygon(L_SHAPE)).contains([[0.5, 0.6], [0.25, 0.25]]).all()


def test_a_spline_is_the_periodic_cubic_through_its_points():
    ring = star(15)[[*range(15), 0]]
    knots = np.append(0, np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1)))
    curve = CubicSpline(knots, ring, bc_type="periodic")
    t = np.linspace(0, knots[-1], 101)
    left = curve(t, 1)[:, ::-1] * [-1, 1]
    left /= np.linalg.norm(left, axis=1, keepdims=True)
    domain = square(sbp.Spline(star(15)))
    assert domain.contains(curve(t)).all()
    assert not domain.contains(curve(t) - 1.01e-6 * left).any()
    assert domain.contains(curve(t) - 0.99e-6 * left).all()


@pytest.mark.slow
def test_a_sampled_level_set_converges_at_fourth_order():
    def error(count):
        x, y = np.meshgrid(*[np.linspace(0, 1, count)] * 2, indexing="ij")
        shape = sbp.SampledLevelSet(0.4 + 0.1 * np.exp(x) - y, [0, 0], [1, 1])
        return abs(float(built(shape, degree=1).mass.sum()) - 0.3 - 0.1 * np.e)

    assert error(17) < error(9) / 10 < 1e-7


@pytest.mark.slow
def test_a_level_set_far_from_the_origin_keeps_its_digits():
    origin = np.array([6.6e5, 5.6e6])
    shape = sbp.LevelSet(lambda x, c: jnp.sum((x - c) ** 2) - 1 / 16, origin + 0.5)
    domain = sbp.Domain(origin, origin + 1, shape)
    ops = sbp.operators(sbp.jittered_grid(domain, 20, seed=0), domain, degree=2)
    assert abs(ops.mass.sum() - 1 + np.pi / 16) < 1e-12


def test_a_function_that_reads_a_changed_value_is_not_served_from_a_cache():
    def hole(x):
        return jnp.sum((x - centre) ** 2) - radius**2

    point = [[0.5, 0.65]]
    centre, radius = np.array([0.5, 0.5]), 0.2
    assert not square(sbp.LevelSet(hole)).contains(point)
    assert not square(sbp.LevelSet(hole)).contains([[0.5, 0.7 - 1.0005e-6]])
    radius = 0.2 - 1e-9
    assert square(sbp.LevelSet(hole)).contains([[0.5, 0.7 - 1.0005e-6]])
    centre = np.array([0.5, 0.3])
    assert square(sbp.LevelSet(hole)).contains(point)
