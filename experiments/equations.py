"""The orders of convergence of diffusion, Burgers' equation and the Euler equations."""

import argparse

import numpy as np

import jaxsbp as sbp
from experiments.cases import box_circle, fitted_order, spacing
from experiments.flows import burgers_error, poisson_error, vortex_error

SQUARE = sbp.Domain([0, 0], [1, 1])
# Each study's error, dimension, degrees, points along an axis, and clouds of each size.
STUDIES = {
    "poisson": (poisson_error, 2, (1, 2, 3, 4), (20, 40, 80), 3),
    "poisson-3d": (poisson_error, 3, (1, 2), (8, 12, 16), 1),
    "burgers": (burgers_error, 2, (1, 2, 3), (20, 40, 80), 1),
    "vortex": (vortex_error, 2, (1, 2, 3), (20, 32, 56), 1),
}


def measure(study: str, degree: int, n: int, seed: int) -> tuple[float, float]:
    error, dim = STUDIES[study][:2]
    nodes, domain, _ = box_circle(n, seed, dim)
    if study == "vortex":
        nodes, domain = sbp.jittered_grid(SQUARE, n, seed=seed), SQUARE
    ops = sbp.operators(nodes, domain, degree=degree)
    return spacing(ops), error(ops)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3, 4])
    options = parser.parse_args()
    for study in options.studies:
        degrees, sizes, clouds = STUDIES[study][2:]
        for p in sorted(set(degrees) & set(options.degrees)):
            runs = [[measure(study, p, n, seed) for seed in range(clouds)] for n in sizes]
            h, errors = np.median(runs, axis=1).T
            listed = ", ".join(f"{error:.1e}" for error in errors)
            print(f"{study}, p = {p}: {listed}; order {fitted_order(h, errors):.2f}", flush=True)


if __name__ == "__main__":
    main()
