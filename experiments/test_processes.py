"""Two processes on loopback match one. Run it as `pytest experiments/test_processes.py`."""

import socket

from tests.construction.test_devices import launch, report


def test_two_processes_match_one() -> None:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        shared = "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2"
    processes = [launch(1, *shared, "--rank", str(rank)) for rank in range(2)]
    try:
        assert [report(process)["devices"] for process in processes] == [2, 2]
    finally:
        for process in processes:
            process.kill()
