"""One cloud's errors and times, for the studies of convergence, efficiency and timing."""

import time
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from scipy.special import erfi

import jaxsbp as sbp
from experiments import cases
from experiments.paper import study as common
from experiments.paper.study import COLOURS, LINES, RECIPES, Report, Row, Study, every, where
from experiments.stages import stage_times
from jaxsbp.core import programs

SAMPLES = 10
# The paper's linear program takes most of the time at the finest resolution, and gets fewer clouds.
FINEST_PAPER_SAMPLES = 5
RING = (6, 12, 24, 48)
# Each case's clouds and resolutions. Steady advection takes the first four.
CASES = {
    "box-circle": (cases.box_circle, (10, 20, 40, 80, 160)),
    "annulus": (cases.annulus, RING),
    "stretched annulus": (partial(cases.annulus, beta=4), RING),
    "airfoil": (cases.airfoil, (4, 8, 16, 32, 64)),
}


def integral(case: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The paper's integrand at the points, and its integral."""
    if case == "box-circle":
        return np.cos(2 * np.arctan2(y - 0.5, x - 0.5)) / np.hypot(x - 0.5, y - 0.5), 0.0
    if case == "airfoil":
        return np.exp(x), 3 * np.e / 4 - 5 / 8 * np.sqrt(np.pi) * erfi(1)
    return np.exp(np.hypot(x, y)) / np.hypot(x, y), 2 * np.pi * (np.e - np.e**0.5)


def quadrature_error(case: str, ops: sbp.Operators) -> float:
    values, exact = integral(case, *np.asarray(ops.nodes).T)
    return abs(float(np.asarray(ops.mass) @ values - exact))


def sample(case: str, n: int, p: int, seed: int, recipe: str) -> Row:
    make, sizes = CASES[case]
    try:
        ops = common.operators(make(n, seed), recipe, p)
    except sbp.InfeasibleNormError:
        return {"built": False}
    row = {"built": True, "h": cases.spacing(ops), "quadrature": quadrature_error(case, ops)}
    if n in sizes[:4]:
        row["steady"] = cases.steady_error(cases.exponential_problem(ops, common.SPEEDS[recipe]))
    return row


def costs(case: str, n: int, p: int, recipe: str) -> Row:
    """The CPU seconds of each stage on one cloud, and its error if it is among the first four."""
    make, sizes = CASES[case]
    cloud = make(n, 0)
    try:
        with stage_times(time.process_time) as times:
            ops = common.operators(cloud, recipe, p)
    except sbp.InfeasibleNormError:
        return {"built": False}
    start = time.process_time()
    jax.block_until_ready(ops.faces.matrix())
    middle = time.process_time()
    problem = cases.exponential_problem(ops, common.SPEEDS[recipe])
    jax.block_until_ready(problem.matrix)
    times |= {"A": middle - start, "system": time.process_time() - middle}
    row = {"built": True, "nodes": len(cloud.nodes), **times}
    if n in sizes[:4]:
        start = time.process_time()
        row["steady"] = cases.steady_error(problem)
        row["seconds"] = time.process_time() - start + sum(times.values()) - times["A"]
        row["entries"] = problem.matrix.to_scipy().nnz
    return row


def warm_costs(**job: Any) -> Row:
    """Large clouds seldom share their kernels, so the same cloud goes first to compile them."""
    costs(**job)
    return costs(**job)


def timed(study: Study, case: str, levels: int) -> list[Row]:
    sizes = CASES[case][1][: 2 if study.quick else levels]
    jobs = every(case=[case], n=sizes, p=study.degrees, recipe=RECIPES)
    # Small clouds would get unoptimised kernels, which would hide how the time grows.
    programs._kept.cache_clear()
    with patch.object(programs, "SHORT", 0):
        return where(study.measured(warm_costs, jobs), built=True)


def samples(study: Study, levels: int) -> list[Row]:
    """One cloud of every kind comes before the next of any, in case the run is cut short."""
    seeds, names, levels = (1, ["airfoil"], 2) if study.quick else (SAMPLES, list(CASES), levels)
    jobs = (
        job | more
        for job in every(seed=range(seeds), case=names)
        for more in every(n=CASES[job["case"]][1][:levels], p=study.degrees, recipe=RECIPES)
    )
    return study.measured(sample, filter(_affordable, jobs))


def _affordable(job: Row) -> bool:
    costly = job["recipe"] == "paper" and job["n"] == CASES[job["case"]][1][-1]
    return not costly or job["seed"] < FINEST_PAPER_SAMPLES


def convergence(study: Study, error: str, levels: int, floor: float) -> Report:
    """Orders are fitted to the medians at the finest three resolutions that are above `floor`."""
    rows, lines = samples(study, levels), []
    figure, axes = common.panels(2, 2, 3.8)
    for ax, case in zip(axes.flat, CASES, strict=True):
        ax.set(title=case, xlabel="h", ylabel=f"{error} error", xscale="log", yscale="log")
        for p in study.degrees:
            cells = []
            for recipe in RECIPES:
                own = where(rows, case=case, p=p, recipe=recipe)
                h, errors = common.medians(where(own, built=True), "h", error)
                if len(h) < 2:
                    cells += [""] * 3
                    continue
                ax.plot(h, errors, LINES[recipe], color=COLOURS[p], label=f"p = {p}, {recipe}")
                fitted = [a[errors > floor][-3:] for a in (h, errors)]
                order = f"{cases.fitted_order(*fitted):.2f}" if len(fitted[0]) > 1 else "round-off"
                counts = (len(where(own, n=n, built=True)) for n in CASES[case][1][:levels])
                cells += [order, f"{errors[-1]:.1e}", " ".join(map(str, counts))]
            lines.append([case, p, *cells])
    common.plain_ticks(figure)
    figure.legend(*axes[1, 1].get_legend_handles_labels(), loc="outside right center")
    header = "Order", "Finest error", "Clouds"
    return common.table(
        ["Case", "p", *header, *(f"Paper's: {h.lower()}" for h in header)], lines
    ), figure
