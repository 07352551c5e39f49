"""Several processes on loopback. Run these alone, as `pytest experiments/test_processes.py`."""

import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cluster.agreement import differences, graded_cloud, holed_box, wave
from experiments.cluster.launch import HEARTBEAT, run, started, stays_on_loopback
from experiments.layers import SQUARE, graded_rows
from jaxsbp.core.shards import device_mesh
from jaxsbp.core.team import Team
from jaxsbp.cutcells.cells import make_cells
from jaxsbp.cutcells.cloud import Cloud
from jaxsbp.cutcells.partition import Partition
from jaxsbp.cutcells.tolerances import SizeField
from jaxsbp.cutcells.tree import grow_tree
from jaxsbp.geometry.domain import host_geometry
from tests.construction.test_parts import ShardableHeated
from tests.cutcells.test_by_parts import whole_mesh

pytestmark = [
    pytest.mark.timeout(900),
    pytest.mark.skipif(not stays_on_loopback(), reason="the host's name is no loopback address"),
]
LONG_RUN = "experiments.cluster.long_run:long_run"


def test_two_processes_match_one() -> None:
    (wanted,), found = (run("experiments.cluster.agreement:results", n, 2, 20, 1) for n in (1, 2))
    assert max(differences(found, wanted).values()) < 1e-9


def implicit_solves() -> dict[str, np.ndarray]:
    warnings.simplefilter("error", sbp.GatherWarning)
    ops = sbp.operators(graded_cloud(2, 16), holed_box(2), degree=1, devices=jax.devices())
    diffusion, start = sbp.Diffusion(ops, 0.1, dirichlet=wave), np.ones(len(ops.mass))
    return {
        "Newton": np.asarray(sbp.solve_steady(ShardableHeated(ops, diffusion), start)),
        "sdirk": np.asarray(
            sbp.sdirk(diffusion, start, 0.1, steps=2, save_at=[0.05, 0.1]).snapshots
        ),
    }


def test_implicit_methods_on_two_processes_match_one() -> None:
    (wanted,), found = (run("experiments.test_processes:implicit_solves", n) for n in (1, 2))
    assert max(differences(found, wanted).values()) < 1e-9


def cells_of_a_layer_and_a_polyhedron() -> list[np.ndarray]:
    """The layer has nodes enough for the processes to share the search for it."""
    team, found = Team(device_mesh(jax.devices())), []
    corners = np.random.default_rng(0).uniform(0.2, 0.8, (4, 3))
    body = sbp.Polyhedron(corners, [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])
    solid = sbp.Domain([0] * 3, [1] * 3, ~(body | sbp.Ball(corners[0], 0.15)))
    clouds = graded_rows((50, 62), 1e-3, 0), sbp.jittered_grid(solid, 10, seed=0)
    for nodes, geometry in zip(clouds, map(host_geometry, (SQUARE, solid)), strict=True):
        cloud = Cloud(nodes, geometry, 1, team=team)
        tree = grow_tree(geometry, cloud, one_node=False, cut_size=None)
        cells = make_cells(
            geometry, tree, SizeField(), False, Partition(team, cloud.index, len(nodes))
        )
        found += [cloud.layered, cloud.spacing, cloud.metric @ cloud.residual[:]]
        found += whole_mesh(cells)
    return found


def test_processes_share_the_search_for_layers_and_the_cutting() -> None:
    task = "experiments.test_processes:cells_of_a_layer_and_a_polyhedron"
    (wanted,), (_, found) = run(task, 1), run(task, 2, devices=2)
    assert wanted[0].mean() > 0.5
    for one, several in zip(wanted, found, strict=True):
        np.testing.assert_array_equal(several, one)


def test_a_fault_in_one_process_raises_the_same_error_in_all(tmp_path: Path) -> None:
    first, *others = run("experiments.cluster.long_run:refusals", 3, str(tmp_path))
    assert others == [first, first]
    causes = (
        "too few lines",
        "NaN or infinite",
        "0 and 2 differ in the nodes",
        "differ in the state",
    )
    assert all(cause in message for cause, message in zip(causes, first, strict=True))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory: pytest.TempPathFactory) -> np.ndarray:
    return run(LONG_RUN, 1, str(tmp_path_factory.mktemp("unbroken")))[0][1]


@pytest.mark.parametrize(("place", "before", "after"), [("run", 2, 3), ("save", 3, 2)])
def test_a_killed_run_resumes_on_another_number_of_processes(
    place: str, before: int, after: int, unbroken: np.ndarray, tmp_path: Path
) -> None:
    with started(LONG_RUN, before, str(tmp_path), place) as (processes, logs):
        assert processes[-1].wait(600) == -9
        deadline = float((tmp_path / "death").read_text()) + 2 * HEARTBEAT
        for rank, process in enumerate(processes[:-1]):
            assert process.wait(deadline - time.time()) != 0
            assert "another task died" in (logs / f"{rank}.log").read_text()
    assert sbp.load_checkpoint(tmp_path / "run.zarr")["leg"] == 2
    assert len(list(tmp_path.glob("run.zarr/save-*"))) == 1 + (place == "save")
    for leg, u in run(LONG_RUN, after, str(tmp_path)):
        assert leg == 2
        np.testing.assert_allclose(u, unbroken, rtol=0, atol=1e-9)
    assert len(list(tmp_path.glob("run.zarr/save-*"))) == 1
