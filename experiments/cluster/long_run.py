"""A run with checkpoints, and ways for it to go wrong in one process."""

import itertools
import os
import pkgutil
import signal
import time
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxsbp as sbp
from experiments.cluster.agreement import graded_cloud, holed_box, wave

LEGS, STEPS, DT = 4, 400, 1e-3


def _die(folder: str) -> None:
    with open(f"{folder}/death", "w") as note:
        note.write(repr(time.time()))
    os.kill(os.getpid(), signal.SIGKILL)


def long_run(folder: str, dies_in: str | None = None) -> tuple[int, np.ndarray]:
    """The leg at which it started, and its last state. The last process may die in the third."""
    if not os.path.exists(saved := f"{folder}/operators.zarr"):
        nodes = graded_cloud(2, 20)
        sbp.save(saved, sbp.operators(nodes, holed_box(2), degree=1, devices=jax.devices()))
    ops = sbp.load(saved, devices=jax.devices())
    problem = sbp.Advection(ops, [1.0, 0.5], inflow=wave)
    state = sbp.load_checkpoint(f"{folder}/run.zarr", default={"leg": 0, "u": ops.nodes[:, 0]})
    u, last = state["u"], jax.process_index() == jax.process_count() - 1
    for leg in range(state["leg"], LEGS):
        if leg == 2 and last and dies_in is not None:
            _sabotage(folder, dies_in)
        t = leg * STEPS * DT
        u = sbp.rk4(problem, u, t + STEPS * DT, t0=t, steps=STEPS).u
        sbp.save_checkpoint(f"{folder}/run.zarr", {"leg": leg + 1, "u": u, "square": u**2})
    return state["leg"], np.asarray(u)


def _sabotage(folder: str, place: str) -> None:
    """Die after one chunk of steps in a "run", or after one array of a "save"."""
    targets = {"run": "jaxsbp.solvers.runge_kutta._advance", "save": "jaxsbp.files.folders._open"}
    real, calls = pkgutil.resolve_name(targets[place]), itertools.count()

    def failing(*arguments: Any, **options: Any) -> Any:
        return _die(folder) if next(calls) else real(*arguments, **options)

    patch(targets[place], failing).start()


def refusals(folder: str) -> list[str]:
    """The errors of faults that one process alone can see."""
    last, domain = jax.process_index() == jax.process_count() - 1, holed_box(2)
    nodes, lined = graded_cloud(2, 20), np.linspace(0.02, 0.98, 30)
    # The right piece has its nodes on one line, which only its own part finds out.
    pieces = sbp.Domain([0, 0], [3, 1], ~sbp.Box([1, -1], [2, 2]))
    square = sbp.jittered_grid(sbp.Domain([0, 0], [1, 1]), 16, seed=0)
    faults = [
        (np.vstack([square, np.column_stack([2 + lined, 0.5 + 0 * lined])]), pieces),
        (nodes * (np.nan if last else 1), domain),
        (nodes + 1e-9 * last, domain),
    ]
    calls = [partial(sbp.plan, *fault, degree=2, devices=jax.devices()) for fault in faults]
    calls.append(partial(sbp.save_checkpoint, f"{folder}/run.zarr", {"u": np.ones(4) + last}))
    messages = []
    for call in calls:
        try:
            call()
        except sbp.InputError as error:
            messages.append(str(error))
    return messages
