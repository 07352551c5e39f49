"""Advect a pulse whose exact solution is known, and draw it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsbp.cli.measures import measures
from jaxsbp.construction.operators import Operators
from jaxsbp.equations import Advection
from jaxsbp.solvers import rk4


def transport(
    ops: Operators, velocity: Any, exact: Callable, t_final: float, picture: str
) -> dict[str, Any]:
    from matplotlib.figure import Figure

    from jaxsbp import plot

    start, end = np.asarray(
        jax.jit(jax.vmap(jax.vmap(exact, (0, None)), (None, 0)))(ops.nodes, np.array([0, t_final]))
    )
    run = rk4(Advection(ops, velocity, inflow=exact), start, t_final)
    u, mass = np.asarray(run.u), np.asarray(ops.mass)
    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, state, t in zip(figure.subplots(1, 2), (start, u), (0, t_final), strict=True):
        plot.field(ops, state, ax=ax).set_title(f"t = {t:.4g}")
    figure.axes[0].plot(*np.asarray(ops.nodes).T, "w.", markersize=1.5)
    figure.savefig(picture)
    return measures(ops) | {
        "steps": int(run.steps),
        "initial_energy": float(mass @ start**2),
        "final_energy": float(mass @ u**2),
        "relative_error": float(np.sqrt(mass @ (u - end) ** 2 / (mass @ start**2))),
        "picture": picture,
    }
