"""Steady advection of exp(x + y) with the defaults: error, time step and sparsity."""

import sys
from functools import partial

import numpy as np

import jaxsbp as sbp
from experiments.cases import (
    Case,
    airfoil,
    annulus,
    box_circle,
    exponential_problem,
    patched_square,
    spacing,
    steady_error,
)

CASES = [
    ("box-circle", box_circle, 40),
    ("annulus", annulus, 12),
    ("airfoil", airfoil, 16),
    ("stretched annulus", partial(annulus, beta=4), 12),
    ("stretched annulus", partial(annulus, beta=4), 24),
    ("patched square", patched_square, 24),
]
CLOUDS = 5


def measure(case: Case, degree: int) -> list[float]:
    problem = exponential_problem(sbp.operators(case.nodes, case.domain, degree=degree))
    radius = float(sbp.spectral_radius(problem)) * spacing(problem.ops)
    return [steady_error(problem), radius, problem.matrix.to_scipy().nnz / len(case.nodes)]


def refine(degree: int = 3) -> None:
    """From 1,000 to 100,000 nodes. The error over h^(p + 1) shows any step in the method."""
    print("| Nodes | Error | Error / h^(p + 1) |", "|---" * 3 + "|", sep="\n")
    for n in np.geomspace(36, 353, 9).round().astype(int):
        ops = sbp.operators(*box_circle(n)[:2], degree=degree)
        error = steady_error(exponential_problem(ops))
        scaled = error / spacing(ops) ** (degree + 1)
        print(f"| {len(ops.nodes):,} | {error:.2e} | {scaled:.2f} |", flush=True)


def main() -> None:
    print("| Case | p = 1 | 2 | 3 | 4 |", "|---" * 5 + "|", sep="\n")
    for name, make, n in CASES:
        runs = ([measure(make(n, seed), p) for seed in range(CLOUDS)] for p in (1, 2, 3, 4))
        cells = ("{:.2e} / {:.1f} / {:.0f}".format(*np.median(run, axis=0)) for run in runs)
        print("|", " | ".join([f"{name}, n = {n}", *cells]), "|", flush=True)


if __name__ == "__main__":
    refine() if "--refine" in sys.argv else main()
