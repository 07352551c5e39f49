"""Error and time step on stretched and suddenly refined clouds, beside the paper's recipe."""

import argparse
from typing import Any

import jaxsbp as sbp
from experiments.cases import (
    Case,
    annulus,
    exponential_problem,
    patched_square,
    spacing,
    steady_error,
)


def problem_on(case: Case, degree: int, **options: Any) -> sbp.Advection:
    return exponential_problem(sbp.operators(case.nodes, case.domain, degree=degree, **options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--rings", type=int, nargs="*", default=[12, 24, 48])
    parser.add_argument("--patches", type=int, nargs="*", default=[24])
    options = parser.parse_args()
    cases = {f"patch, n = {n}": patched_square(n) for n in options.patches}
    cases |= {f"annulus, n_r = {n}": annulus(n, beta=4) for n in options.rings}
    print("| Cloud | p | Radius × h | Error | Error, paper's recipe |", "|---" * 5 + "|", sep="\n")
    for name, case in cases.items():
        for degree in options.degrees:
            problem = problem_on(case, degree)
            radius = float(sbp.spectral_radius(problem)) * spacing(problem.ops)
            print(
                f"| {name} | {degree} | {radius:.0f} | {steady_error(problem):.1e} |",
                end="",
                flush=True,
            )
            try:
                paper = problem_on(case, degree, stencil="paper", norm="lp", min_weight=case.tau)
                print(f" {steady_error(paper):.1e} |", flush=True)
            except sbp.InfeasibleNormError:
                print(" no norm |", flush=True)


if __name__ == "__main__":
    main()
