"""Study 6: the energy of a bump in a vortex up to t = 2π, with and without dissipation."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsbp as sbp
from experiments.cases import annulus
from experiments.paper.study import (
    COLOURS,
    RECIPES,
    SPEEDS,
    Report,
    Row,
    Study,
    every,
    operators,
    panels,
    table,
    where,
)

RINGS = (48, 24, 12, 6)
# Steps times non-zeros that take about ten minutes. A run that needs more is made coarser.
MOST_WORK = 2e11
SNAPSHOTS = 65


def velocity(x: Array) -> Array:
    return jnp.array([-x[1], x[0]]) / (2 * x @ x)


def exact(nodes: np.ndarray, t: float) -> np.ndarray:
    """The bump, rotated by t / (2r²)."""
    z = nodes @ [1, 1j]
    return np.exp(-4 * abs(z * np.exp(-0.5j * t / abs(z) ** 2) - 0.75) ** 2)


def vortex(n: int, p: int, recipe: str) -> Row:
    """For each dissipation, the steps that are needed and, if they are affordable, the run."""
    case, end, result = annulus(n), 2 * np.pi, {}
    ops, times = operators(case, recipe, p), np.linspace(0, end, SNAPSHOTS)
    for name, dissipation in (("without", 0.0), ("with", 0.25)):
        problem = sbp.Advection(ops, velocity, dissipation=dissipation, speed=SPEEDS[recipe])
        steps, matrix = math.ceil(end * sbp.spectral_radius(problem) / 2), problem.matrix.to_scipy()
        result[name] = {"steps": steps}
        if steps * matrix.nnz <= MOST_WORK:
            run = sbp.rk4(problem, exact(case.nodes, 0), end, steps=steps, save_at=times)
            u, mass = np.asarray(run.snapshots).T, np.asarray(ops.mass)
            error = u[:, -1] - exact(case.nodes, end)
            result[name] |= {
                "rates": (mass @ (u * (matrix @ u))).tolist(),
                "field": abs(error).tolist(),
                "error": np.sqrt(mass @ error**2),
            }
    return result


def run(study: Study) -> Report:
    rows, lines = [], []
    for job in every(p=study.degrees, recipe=RECIPES):
        needed = set()
        for n in RINGS[-1:] if study.quick else RINGS:
            found = study.measured(vortex, [job | {"n": n}])
            for row, name in ((row, name) for row in found for name in ("without", "with")):
                own = row[name]
                if name in needed or "error" not in own:
                    continue
                needed.add(name)
                rows.append(job | own | {"n": n, "dissipation": name})
                cells = [f"{x:.1e}" for x in (min(own["rates"]), max(own["rates"]), own["error"])]
                lines.append([job["p"], job["recipe"], name, n, f"{own['steps']:,}", *cells])
            if len(needed) == 2 or not found:
                break
    figure, axes = panels(3, 4, 3.0)
    for ax, job in zip(
        axes[0], every(recipe=RECIPES, dissipation=("without", "with")), strict=True
    ):
        ax.set(title="{recipe}, {dissipation}".format(**job), xlabel="t", ylim=(1e-15, 1e-1))
        for row in where(rows, **job):
            times, rates = np.linspace(0, 2 * np.pi, SNAPSHOTS), np.abs(row["rates"]) + 1e-20
            ax.semilogy(times, rates, color=COLOURS[row["p"]], label=f"p = {row['p']}")
    axes[0, 0].set(ylabel="|energy rate|")
    axes[0, 0].legend(fontsize="small")
    ends = study.degrees[0], study.degrees[-1]
    shown = every(p=ends, recipe=RECIPES, dissipation=("without", "with"))
    for ax, job in zip(axes[1:].flat, shown, strict=True):
        ax.set_axis_off()
        for row in where(rows, **job):
            dots = ax.scatter(
                *annulus(row["n"]).nodes.T, c=row["field"], s=(70 / row["n"]) ** 2, lw=0
            )
            ax.set(title=f"p = {row['p']}, n = {row['n']}", aspect=1)
            figure.colorbar(dots, location="bottom", shrink=0.8, pad=0.02, label="|error|")
    header = "p", "Recipe", "Dissipation", "n_r", "Steps", "Least rate", "Greatest rate", "Error"
    return table(header, lines), figure
