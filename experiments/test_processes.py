"""Several processes on loopback. Run these alone, as `pytest experiments/test_processes.py`."""

import time
from pathlib import Path

import numpy as np
import pytest

import jaxsbp as sbp
from experiments.cluster.agreement import differences
from experiments.cluster.launch import HEARTBEAT, run, started, stays_on_loopback

pytestmark = [
    pytest.mark.timeout(900),
    pytest.mark.skipif(not stays_on_loopback(), reason="the host's name is no loopback address"),
]
LONG_RUN = "experiments.cluster.long_run:long_run"


def test_two_processes_match_one() -> None:
    (wanted,), found = (run("experiments.cluster.agreement:results", n, 2, 20, 1) for n in (1, 2))
    assert max(differences(found, wanted).values()) < 1e-9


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
