import re

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

import jaxsbp as sbp
from jaxsbp.geometry.labelled import LabelledPolygon
from tests.shapes import square

FIRST, GROWTH = 2e-3, 1.4
LAYER = FIRST, GROWTH


def heights(count, first=FIRST, growth=GROWTH):
    return first * (growth ** np.arange(count) - 1) / (growth - 1)


def rows(distance, count, **layer):
    """How many nodes lie in each of the first rows. None may lie between them."""
    wanted = heights(count, **layer)
    on = np.abs(distance[:, None] - wanted) < 1e-8
    assert on.any(axis=1)[distance < wanted[-1]].all()
    return on.sum(axis=0)


def generated(domain, count, layers, **options):
    nodes = sbp.generate_nodes(domain, count, layers=layers, seed=0, **options)
    assert nodes.shape == (count, domain.dim)
    assert domain.contains(nodes).all()
    least = min(first for first, _ in layers.values())
    assert KDTree(nodes).query(nodes, 2)[0][:, 1].min() > 0.5 * least
    return nodes


def box(dim, shape=None):
    return sbp.Domain([0] * dim, [1] * dim, shape)


@pytest.mark.parametrize(("dim", "count"), [(1, 30), (2, 600), (3, 2500)])
def test_rows_grow_from_a_side_until_they_meet_the_spacing(dim, count):
    nodes = generated(box(dim), count, {"x+": LAYER})
    columns = rows(1 - nodes[:, 0], 9)
    assert (columns == columns[0]).all()
    h = (0.5 / (nodes[:, 0] < 0.5).sum()) ** (1 / dim)
    assert 0.7 < columns[0] * h ** (dim - 1) < 1.4
    assert KDTree(nodes).query(sbp.jittered_grid(box(dim), 20, seed=0))[0].max() < 1.3 * h


NORMAL = np.array([0.6, 0.8])


@pytest.mark.parametrize(
    ("domain", "distance"),
    [
        (square(sbp.HalfSpace([0.5, 0.5], NORMAL, name="wall")), lambda x: abs((x - 0.5) @ NORMAL)),
        (square(~sbp.Ball([0.5, 0.5], 0.1, name="wall")), lambda x: np.hypot(*(x.T - 0.5)) - 0.1),
        (square(sbp.Ball([0.5, 0.5], 0.45, name="wall")), lambda x: 0.45 - np.hypot(*(x.T - 0.5))),
        (
            square(sbp.LevelSet(lambda x: ((x - 0.5) ** 2).sum() - 0.04, name="wall")),
            lambda x: np.hypot(*(x.T - 0.5)) - 0.2,
        ),
        (
            box(3, ~sbp.Ball([0.5] * 3, 0.2, name="wall")),
            lambda x: np.linalg.norm(x - 0.5, axis=1) - 0.2,
        ),
    ],
)
def test_rows_follow_oblique_and_curved_walls(domain, distance):
    nodes = generated(domain, 1000 if domain.dim == 2 else 3000, {"wall": LAYER})
    # Away from the sides of the box, on which the oblique layer ends.
    nodes = nodes[
        (abs(nodes - 0.5) < (0.3 if isinstance(domain.shape, sbp.HalfSpace) else 1)).all(1)
    ]
    columns = rows(distance(nodes), 7)
    assert columns.min() >= max(12, 0.9 * columns.max())


@pytest.mark.parametrize("kind", ["box", "wedge"])
def test_rows_go_round_convex_corners_without_a_gap(kind):
    corners = [[0.3, 0.4], [0.7, 0.4], [0.7, 0.6], [0.3, 0.6]]
    body = sbp.Box(corners[0], corners[2], name="wall")
    if kind == "wedge":
        corners = [[0.3, 0.47], [0.7, 0.5], [0.3, 0.53]]
        body = sbp.Polygon(corners, name="wall")
    nodes = generated(square(~body), 1500, {"wall": LAYER})
    rows(shapely.distance(shapely.Polygon(corners), shapely.points(nodes)), 7)
    # Near a corner the cloud is as fine in every direction as its rows are.
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 60))
    for radius in heights(7)[1:]:
        ring = corners[1] + radius * np.c_[turn.real, turn.imag]
        gap = KDTree(nodes).query(ring[square(~body).contains(ring)])[0]
        assert gap.max() < FIRST + (GROWTH - 1) * radius


def test_rows_go_round_the_trailing_edge_of_an_airfoil():
    domain = sbp.Domain([-0.5, -0.5], [1.5, 0.5], ~sbp.naca("2412", name="wall"))
    nodes = generated(domain, 1500, {"wall": LAYER})
    behind = nodes[nodes[:, 0] - 1 > abs(nodes[:, 1]) / 2]
    radius = np.hypot(behind[:, 0] - 1, behind[:, 1])
    assert (abs(radius[:, None] - heights(7)[2:]) < 1e-5).sum(axis=0).min() >= 3


def test_two_layers_make_their_tensor_product_in_a_corner():
    nodes = generated(square(), 900, {"x-": LAYER, "y-": (1e-4, 1.6)})
    x, y = heights(8), heights(12, 1e-4, 1.6)
    grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    assert KDTree(nodes).query(grid)[0].max() < 1e-12
    assert (nodes <= [x[-1] + 1e-9, y[-1] + 1e-9]).all(axis=1).sum() == len(grid)


def test_facing_layers_share_a_narrow_channel():
    nodes = generated(sbp.Domain([0, 0], [1, 0.05]), 500, {"y-": LAYER, "y+": LAYER})
    for distance in (nodes[:, 1], 0.05 - nodes[:, 1]):
        assert rows(distance, 6).min() > 25


def test_a_layer_ends_where_its_name_does():
    floor = LabelledPolygon([[0, 0], [0.5, 0], [1, 0], [1, 1], [0, 1]], [[], ["plate"], [], [], []])
    nodes = generated(square(floor), 800, {"plate": LAYER})
    assert rows(nodes[nodes[:, 0] > 0.5, 1], 7).min() > 10
    upstream = nodes[nodes[:, 0] < 0.3]
    assert KDTree(upstream).query(upstream, 2)[0][:, 1].min() > 10 * FIRST


def test_columns_follow_the_given_spacing():
    nodes = generated(square(), 1000, {"y-": LAYER}, spacing=lambda x: 1 + 3 * x[0])
    feet = nodes[nodes[:, 1] == 0, 0]
    # The integral of 1 / spacing over the first half is log 2.5, of log 4 in all.
    assert (feet < 0.5).mean() == pytest.approx(np.log(2.5) / np.log(4), abs=0.05)


def test_the_count_that_an_error_asks_for_is_enough():
    layers = {"y-": (1e-5, 1.2)}
    with pytest.raises(sbp.InputError, match="layers on 'y-' needs at least") as error:
        sbp.generate_nodes(square(), 100, layers=layers, seed=0)
    needed = int(re.findall(r"at least (\d+)", str(error.value))[0])
    for count in (needed, needed + 1, needed + 37):
        assert rows(generated(square(), count, layers)[:, 1], 30, first=1e-5, growth=1.2).min() >= 8


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ({"floor": LAYER}, "No boundary is named 'floor'. Use 'x-', 'x\\+', 'y-', 'y\\+', 'far'"),
        ({"z-": LAYER}, "No boundary is named"),
        ({"far": LAYER}, "No wall was found"),
        (["y-"], "must map names"),
        ({"y-": 1e-3}, r"must be \(first_height, growth\)"),
        ({"y-": (1.2, 1e-3)}, "first height"),
        ({"y-": (0, 1.2)}, "first height"),
        ({"y-": (1e-3, 1)}, "1.02 or more"),
        ({"y-": (1e-3, np.nan)}, "NaN"),
    ],
)
def test_bad_layers(layers, message):
    with pytest.raises(sbp.InputError, match=message):
        sbp.generate_nodes(square(~sbp.Ball([5, 5], 1, name="far")), 300, layers=layers, seed=0)
