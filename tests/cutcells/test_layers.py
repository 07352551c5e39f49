"""The metric that is found for a cloud, on the host alone."""

import numpy as np
import pytest

import jaxsbp as sbp
from experiments.layers import RING, SQUARE, graded_rows, ring_rows
from jaxsbp.core.small import determinant, inverse
from jaxsbp.cutcells import grid
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.search import MetricIndex
from jaxsbp.cutcells.stretching import warn_if_stretched
from jaxsbp.geometry.domain import host_geometry

TURN = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])


def metric_of(nodes, domain):
    cloud = Cloud(nodes, host_geometry(domain), 1)
    return cloud.metric[cloud.order.argsort()]


def turned_square():
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ TURN
    return sbp.Domain(corners.min(axis=0), corners.max(axis=0), sbp.Polygon(corners))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("wall", "thickness"), [("axis", 1e-3), ("axis", 1e-5), ("oblique", 2e-3), ("ring", 5e-3)]
)
def test_the_metric_has_the_direction_and_the_aspect_ratio_of_a_layer(wall, thickness, seed):
    shape = (90, 30) if wall == "ring" else (24, round(6 * np.log(1 / thickness)))
    nodes = graded_rows(shape, thickness, seed)
    aspect = shape[1] / shape[0] / ((nodes[:, 1] + thickness) * np.log1p(1 / thickness))
    domain, normal = SQUARE, np.array([0.0, 1.0])
    if wall == "oblique":
        nodes, domain, normal = nodes @ TURN, turned_square(), normal @ TURN
    if wall == "ring":
        nodes, domain, aspect = ring_rows(shape, thickness, seed), RING, 2 * np.pi * aspect
        normal = nodes / np.linalg.norm(nodes, axis=1, keepdims=True)
    values, axes = np.linalg.eigh(metric_of(nodes, domain))
    thin = aspect > 5
    np.testing.assert_allclose(values[:, 0], 1)
    assert np.mean(abs(np.log2(values[:, 1] / aspect))[thin] < 1.3) > 0.95
    assert np.mean(abs(np.vecdot(axes[:, :, 1], normal))[thin] > 1 - 1e-9) > 0.95


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("extent", [(1, 1), (1, 0.1), (1, 1, 1)])
def test_even_and_random_clouds_are_not_stretched(extent, seed):
    domain = sbp.Domain(np.zeros(len(extent)), extent)
    random = np.random.default_rng(seed).random((1000, len(extent))) * extent
    for nodes in random, sbp.generate_nodes(domain, 1000, seed=seed):
        assert (metric_of(nodes, domain) == np.eye(len(extent))).all()


@pytest.mark.parametrize("extent", [(1, 1e-3), (5e-4, 1), (1, 1e-2, 1e-3)])
def test_a_cloud_that_is_stretched_with_its_box_has_the_metric_of_the_box(extent):
    nodes = np.random.default_rng(0).random((600, len(extent))) * extent
    metric = metric_of(nodes, sbp.Domain(np.zeros(len(extent)), extent))
    assert np.allclose(metric, np.diag(1 / np.array(extent)))


@pytest.mark.parametrize("shape", [(150, 6), (30, 30, 4), (16, 16, 5)])
def test_a_few_rows_through_a_plate_have_their_own_aspect_ratio_and_not_the_box_s(shape):
    dim = len(shape)
    extent = np.append(np.ones(dim - 1), 0.004)
    nodes = np.asarray(sbp.jittered_grid(sbp.Domain([0] * dim, [1] * dim), shape, seed=0)) * extent
    metric, gaps = metric_of(nodes, sbp.Domain([0] * dim, extent)), extent / shape
    assert abs(np.log2(metric[:, -1, -1] * gaps[-1] / gaps[0])).max() < 0.75


@pytest.mark.parametrize("dim", [2, 3])
def test_the_search_finds_the_nearest_nodes_in_any_metric(dim):
    rng = np.random.default_rng(dim)
    points, centres, normal = rng.random((500, dim)), rng.random((60, dim)), np.eye(dim)[[0] * 60]
    normal[30:] = np.linalg.qr(rng.normal(size=(30, dim, dim)))[0][:, 0]
    metric = np.eye(dim) + 10 ** rng.uniform(0, 3, (60, 1, 1)) * normal[:, None] * normal[..., None]
    every = np.linalg.norm((points - centres[:, None]) @ metric, axis=2)
    distance, node = MetricIndex(points).query(centres, metric, 12)
    np.testing.assert_array_equal(node, every.argsort(axis=1)[:, :12])
    np.testing.assert_allclose(distance, np.sort(every)[:, :12])


@pytest.mark.parametrize("wall", ["axis", "ring"])
def test_the_root_grid_is_that_with_the_fewest_leaves_of_all_that_are_tried(wall, monkeypatch):
    """The choice skips the search for a grid's roots once a bound shows that it cannot win."""
    nodes, domain = {
        "axis": (graded_rows((24, 40), 1e-3, 0), SQUARE),
        "ring": (ring_rows((90, 30), 5e-3, 0), RING),
    }[wall]
    estimate, tried = grid._estimated_leaves, []

    def recorded(candidate, cloud, limit):
        tried.append((estimate(candidate, cloud, np.inf), candidate))
        return estimate(candidate, cloud, limit)

    monkeypatch.setattr(grid, "_estimated_leaves", recorded)
    geometry = host_geometry(domain)
    chosen = grid.root_grid(geometry, Cloud(nodes, geometry, 1), one_node=False)
    assert len(tried) > 1
    assert chosen is min(tried, key=lambda pair: pair[0])[1]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_small_matrices_have_their_inverses_and_determinants(dim):
    matrices = np.random.default_rng(dim).normal(size=(5, dim, dim))
    np.testing.assert_allclose(inverse(matrices), np.linalg.inv(matrices))
    np.testing.assert_allclose(determinant(matrices), np.linalg.det(matrices))


def test_no_stray_node_takes_a_strong_stretch_or_gives_a_warning(recwarn):
    """The outer rings of these clouds are four times as far apart as their nodes."""
    geometry = host_geometry(RING)
    for seed in range(3):
        warn_if_stretched(cloud := Cloud(ring_rows((170, 17), 1e-2, seed), geometry, 1), geometry)
        outer = np.linalg.norm(cloud.points - 2, axis=1) > 1.5
        assert np.linalg.eigvalsh(cloud.metric[outer]).max() < 10
    assert not recwarn.list
