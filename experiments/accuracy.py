"""Steady advection of exp(x + y) with the defaults: error, time step, sparsity and order."""

import argparse
from collections.abc import Callable

import numpy as np

import jaxsbp as sbp
from experiments.cases import (
    Case,
    airfoil,
    annulus,
    box_circle,
    exponential_problem,
    fitted_order,
    spacing,
    steady_error,
)
from experiments.kernels import shed_kernels

# Each geometry with its resolutions. The middle one is reported in full.
STUDIES: dict[str, tuple[Callable[[int, int], Case], tuple[int, ...]]] = {
    "box-circle": (box_circle, (20, 40, 80)),
    "annulus": (annulus, (6, 12, 24)),
    "airfoil": (airfoil, (10, 20, 40)),
}


def measure(case: Case, degree: int, full: bool) -> list[float]:
    shed_kernels()
    problem = exponential_problem(sbp.operators(case.nodes, case.domain, degree=degree))
    h = spacing(problem.ops)
    radius = float(sbp.spectral_radius(problem)) * h if full else np.nan
    return [h, steady_error(problem), radius, problem.matrix.to_scipy().nnz / len(case.nodes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--cases", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    print(
        "| Case | p | Error | Radius × h | Non-zeros per row | Order |", "|---" * 6 + "|", sep="\n"
    )
    for degree in options.degrees:
        for name in options.cases:
            make, sizes = STUDIES[name]
            medians = [
                np.median([measure(make(n, s), degree, n == sizes[1]) for s in range(clouds)], 0)
                for n, clouds in zip(sizes, (5, 5, 3), strict=True)
            ]
            order = fitted_order(*np.transpose(medians)[:2])
            _, error, radius, entries = medians[1]
            row = f"{name} | {degree} | {error:.1e} | {radius:.1f} | {entries:.0f} | {order:.2f}"
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
