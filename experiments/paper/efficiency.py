"""Study 5: error against nodes, non-zeros and time on the annulus, beside classical SBP."""

import time

import numpy as np
from scipy.sparse.linalg import spsolve

from experiments.paper.classical import annulus_system
from experiments.paper.samples import timed
from experiments.paper.study import (
    COLOURS,
    LINES,
    Report,
    Row,
    Study,
    every,
    medians,
    panels,
    table,
    where,
)

COSTS = {"nodes": "nodes", "entries": "non-zeros", "seconds": "CPU seconds to build and solve"}


def tensor_product(n: int, p: int) -> Row:
    start = time.process_time()
    matrix, load, weights, exact = annulus_system(p, n)
    error = np.sqrt(weights @ (spsolve(matrix, load) - exact) ** 2)
    seconds = time.process_time() - start
    return {"steady": error, "nodes": len(load), "entries": matrix.nnz, "seconds": seconds}


def run(study: Study) -> Report:
    grids = every(n=(11, 21) if study.quick else (11, 21, 41, 81, 161), p=study.degrees)
    rows = study.measured(tensor_product, (job for job in grids if job["n"] >= 4 * job["p"]))
    rows = [row | {"recipe": "classical"} for row in rows]
    rows += timed(study, "airfoil" if study.quick else "annulus", 4)
    (figure, (axes,)), lines = panels(1, 3, 4.0), []
    for p in study.degrees:
        curves = {name: medians(where(rows, recipe=name, p=p), "steady", *COSTS) for name in LINES}
        for name, (errors, *costs) in curves.items():
            for ax, label, cost in zip(axes, COSTS.values(), costs, strict=True):
                ax.loglog(cost, errors, LINES[name], color=COLOURS[p], label=f"p = {p}, {name}")
                ax.set(xlabel=label, ylabel="error")
            if name != "classical" and len(errors) and curves["classical"].shape[1] > 1:
                # What the classical operators need for the same error, from their fitted power law.
                known, *needs = np.log(curves["classical"])
                equal = (
                    np.polyval(np.polyfit(known, need, 1), np.log(errors[-1])) for need in needs
                )
                ratios = (f"{c[-1] / np.exp(e):.3g}" for c, e in zip(costs, equal, strict=True))
                lines.append([p, name, f"{errors[-1]:.1e}", *ratios])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return table(["p", "Recipe", "Error", "Nodes", "Non-zeros", "Time"], lines), figure
