"""Clocks and processes for the benchmark."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from experiments.cases import Case, box_circle

ROUNDS = 3


def cloud(count: int, seed: int = 0) -> Case:
    return box_circle(round((count / (1 - np.pi / 16)) ** 0.5), seed)


def seconds(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def best_times(*tasks: Callable[[], Any], rounds: int = ROUNDS) -> np.ndarray:
    """The least time of each task, when they take turns."""
    return np.min([[seconds(task) for task in tasks] for _ in range(rounds)], axis=0)


def race(name: str, first: Callable[[], Any], second: Callable[[], Any]) -> None:
    """Print the time of the first task over that of the second."""
    cold = seconds(first), seconds(second)
    a, b = best_times(first, second)
    compiling = max(cold[0] - a, 0) + max(cold[1] - b, 0)
    print(f"{name}: {a:.3g} s / {b:.3g} s = {a / b:.2f}; compiling {compiling:.0f} s", flush=True)


def peak_memory() -> float:
    """In GiB: the device's if it keeps count, and otherwise the process's."""
    host = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", host) / 2**30


def in_fresh_process(task: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()
