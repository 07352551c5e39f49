"""Run one function in several processes, which meet on the loopback interface."""

import ipaddress
import json
import os
import pickle
import pkgutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

ROOT = Path(__file__).parents[2]
# After this many seconds without a sign of life, a process counts as dead.
HEARTBEAT = 20


def stays_on_loopback() -> bool:
    """JAX's collectives on a CPU listen at the address of the machine's own name."""
    return ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback


@contextmanager
def started(
    task: str, processes: int, *arguments: Any, devices: int = 1
) -> Iterator[tuple[list[subprocess.Popen], Path]]:
    """The processes that run "module:function", and the folder of their logs and results."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": "1"}
    with tempfile.TemporaryDirectory() as folder:
        running = []
        try:
            for rank in range(processes):
                order = json.dumps([task, arguments, address, processes, rank, folder])
                command = [sys.executable, "-m", __name__, order]
                with open(Path(folder, f"{rank}.log"), "w") as log:
                    streams: dict[str, Any] = {"stdout": log, "stderr": log}
                    running.append(subprocess.Popen(command, env=environment, cwd=ROOT, **streams))
            yield running, Path(folder)
        finally:
            for process in running:
                process.kill()
                process.wait()


def run(task: str, processes: int, *arguments: Any, devices: int = 1, timeout: float = 900) -> list:
    """What the function returns in each process."""
    with started(task, processes, *arguments, devices=devices) as (running, folder):
        for rank, process in enumerate(running):
            if process.wait(timeout):
                logs = (log.read_text()[-3000:] for log in sorted(folder.glob("*.log")))
                raise RuntimeError(f"Process {rank} of {task} failed.\n" + "\n".join(logs))
        return [pickle.loads((folder / f"{rank}.result").read_bytes()) for rank in range(processes)]


def _work(task: str, arguments: list, address: str, processes: int, rank: int, folder: str) -> None:
    if processes > 1:
        jax.distributed.initialize(
            address,
            processes,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=HEARTBEAT,
            shutdown_timeout_seconds=HEARTBEAT,
        )
    result = pkgutil.resolve_name(task)(*arguments)
    Path(folder, f"{rank}.result").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
