"""Advect a pulse whose exact solution is known, and write what became of it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsbp.cli.diagnostics import diagnostics
from jaxsbp.cli.outputs import Outputs
from jaxsbp.cli.progress import on_terminal
from jaxsbp.construction.operators import Operators
from jaxsbp.core.compilation import kernel
from jaxsbp.equations import Advection
from jaxsbp.files import write_vtk
from jaxsbp.solvers import Solution, rk4

# The outputs that hold snapshots, and how many they hold by default.
SERIES_SUFFIXES, DEFAULT_FRAMES = (".pvd", ".gif"), 31


def transport(
    ops: Operators,
    velocity: Any,
    exact: Callable,
    t_final: float,
    out: Outputs,
    frames: int = DEFAULT_FRAMES,
) -> dict[str, Any]:
    """`exact(x, t)` gives the start and the inflow. The error is over the norm of the start."""
    at_nodes = kernel()(lambda nodes, t: jax.vmap(exact, (0, None))(nodes, t))
    first, last = (np.asarray(at_nodes(ops.nodes, t)) for t in (0.0, t_final))
    series = any(file.suffix.lower() in SERIES_SUFFIXES for file in out.files)
    times = np.linspace(0, t_final, frames) if series else None
    problem = Advection(ops, velocity, inflow=exact)
    run = rk4(problem, first, t_final, save_at=times, progress=on_terminal())
    u, mass = np.asarray(run.u), np.asarray(ops.mass)
    for file in out.files:
        _write(out, file, ops, run, last)
    if out.picture:
        draw = _draw if out.surface is None else _draw_surfaces
        draw(out, ops, {0.0: first, t_final: u})
    energy = mass @ first**2
    return diagnostics(ops) | {
        "t_final": t_final,
        "steps": int(run.steps),
        "initial_energy": float(energy),
        "final_energy": float(mass @ u**2),
        # Without inflow data, d/dt uᵀMu = 2 uᵀM J u, which SBP keeps from being positive.
        "energy_rate": float(2 * (mass * u) @ np.asarray(problem.matrix @ u)),
        "relative_error": float(np.sqrt(mass @ (u - last) ** 2 / energy)),
    }


def _write(out: Outputs, file: Path, ops: Operators, run: Solution, exact: np.ndarray) -> None:
    surface = out.surface is not None
    match file.suffix.lower():
        case ".vtu":
            out.done += write_vtk(file, ops, {"u": run.u, "exact": exact}, surface=surface)
        case ".pvd":
            out.done += write_vtk(file, ops, {"u": run.snapshots}, times=run.times, surface=surface)
        case ".gif":
            from matplotlib.figure import Figure

            from jaxsbp import plot

            ax = Figure(layout="constrained").add_subplot()
            plot.animate(file, ops, run.snapshots, run.times, label="u", ax=ax)
            out.done.append(file)
        case _:
            out.table(file, np.asarray(ops.nodes), u=np.asarray(run.u), exact=exact)


def _draw(out: Outputs, ops: Operators, states: dict[float, np.ndarray]) -> None:
    """Both states on one scale. In 3D each is sliced through its peak."""
    from jaxsbp import plot

    nodes, values = np.asarray(ops.nodes), np.array(list(states.values()))
    style = {"vmin": values.min(), "vmax": values.max()} if ops.dim > 1 else {}
    with out.figure(10, 4.5) as figure:
        for ax, (t, u) in zip(figure.subplots(1, 2, sharey=True), states.items(), strict=True):
            plane = ("z", nodes[u.argmax(), 2]) if ops.dim == 3 else None
            plot.field(ops, u, plane=plane, label="u" if t else None, ax=ax, **style)
            ax.set_title(", ".join(filter(None, [ax.get_title(), f"t = {t:.4g}"])))
            ax.label_outer()
        if ops.dim == 2:
            size = min(2.0, 3000 / len(nodes))
            figure.axes[0].scatter(*nodes.T, s=size, color="w", alpha=0.6, linewidths=0)


def _draw_surfaces(out: Outputs, ops: Operators, states: dict[float, np.ndarray]) -> None:
    """Both states on the boundary. Each has its own scale, since a pulse may be far from it."""
    from jaxsbp import plot

    with out.figure(12, 5) as figure:
        pair = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
        for ax, (t, u) in zip(pair, states.items(), strict=True):
            plot.surface(ops, u, on=out.surface or None, label="u", ax=ax).set_title(f"t = {t:.4g}")
