"""Each part cuts only its own leaves, and together they make the cells that one part makes."""

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from experiments import cases, layers
from jaxsbp.core.shards import device_mesh
from jaxsbp.core.sizes import MinimumSizes
from jaxsbp.core.team import Team
from jaxsbp.cutcells.cells import make_cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.partition import Partition
from jaxsbp.cutcells.plan import plan_cut_cells
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.geometry.domain import host_geometry
from tests.cutcells import test_polyhedra as polyhedra
from tests.cutcells.test_shapes import random_set
from tests.devices import on_devices
from tests.meshes import soup, voxel_surface
from tests.shapes import CASES, SOLIDS, cube, square

pytestmark = pytest.mark.slow


def whole_mesh(cells):
    """All that the parts have cut, in an order of its own."""

    def faces(own):
        keys, points = own.vertices[:2]
        return keys[own.faces.corners], points[own.faces.corners], *own.faces[1:]

    keys, points, sign, left, right, *rest = cells.collected(faces)
    order = np.lexsort((left, right, *keys.T))
    squares = cells.collected(lambda own: np.column_stack(own.squares))
    columns = [column[order] for column in (keys, points, sign, left, right, *rest)]
    return [cells.leaf, cells.anchors, cells.markers.cell, squares[np.lexsort(squares.T)], *columns]


def cut(domain, n, *counts):
    """The cells on each number of parts."""
    geometry, nodes = host_geometry(domain), sbp.jittered_grid(domain, n, seed=0)
    cloud = Cloud(nodes, geometry, 1)
    tree = grow_tree(geometry, cloud, one_node=False, cut_size=None)
    for count in counts:
        partition = Partition(Team(device_mesh(jax.devices()[:count])), cloud.index, len(nodes))
        yield make_cells(geometry, tree, SizeField(), False, partition)


def assert_alike(domain, n):
    wanted, *others = map(whole_mesh, cut(domain, n, 1, 2, 7))
    for found in others:
        for one, several in zip(wanted, found, strict=True):
            if one.dtype == float:
                np.testing.assert_allclose(several, one, rtol=0, atol=1e-13)
            else:
                np.testing.assert_array_equal(several, one)


@on_devices(7)
def test_simplices_do_not_depend_on_the_parts(tmp_path):
    for shape, *_ in [*(make() for make in CASES.values()), *map(random_set, range(6))]:
        assert_alike(square(shape), 20)
    assert_alike(cases.airfoil(10).domain, (50, 10))
    assert_alike(sbp.Domain([0], [1], ~sbp.Ball([0.4], 0.1)), 200)
    for name in ("cut cylinder", "two balls", "notched cube"):
        assert_alike(cube(SOLIDS[name]()[0]), 10)


@on_devices(7)
def test_clipping_does_not_depend_on_the_parts(tmp_path):
    voxels = voxel_surface(np.random.default_rng(0).random((5, 5, 5)) < 0.6) @ polyhedra.TURN
    for make, *_ in polyhedra.CASES.values():
        assert_alike(make(), 10)
    assert_alike(sbp.Domain([-5] * 3, [10] * 3, ~soup(voxels)), 12)
    assert_alike(cube(~soup(polyhedra.turned([0.7, 0.7, 0.002]))), 12)
    assert_alike(cube(~(soup(polyhedra.turned(0.4)) | sbp.Ball([0.3, 0.3, 0.4], 0.17))), 10)


@on_devices(4)
def test_a_part_holds_only_its_share_of_the_boundary(tmp_path):
    """Four parts divide these boundaries about evenly, so each has a quarter and a halo."""
    for shape in (sbp.Ball([0.5] * 3, 0.3), soup(polyhedra.turned(0.4))):
        one, four = (
            max(len(own.vertices.keys) + len(own.faces.left) for own in cells.submeshes)
            for cells in cut(cube(~shape), 24, 1, 4)
        )
        assert four < 0.4 * one

    def movers(devices):
        geometry, team = host_geometry(layers.RING), Team(device_mesh(devices))
        nodes = sbp.jittered_grid(layers.RING, 150, seed=0)
        cloud, sizes = (
            Cloud(nodes, geometry, 1, team=team),
            MinimumSizes.of(len(nodes), 2, parts=team.size),
        )
        tree = grow_tree(geometry, cloud, one_node=False, cut_size=None)
        meshes = team.get(plan_cut_cells(geometry, cloud, tree, 1, sizes).mesh)
        return max((mesh.movers.surface_ids[:, 0] >= 0).sum() for mesh in meshes)

    assert movers(jax.devices()) < 0.4 * movers(None)
