"""Error and time step on stretched and suddenly refined clouds, beside the paper's recipe."""

import argparse
import math
from pathlib import Path

import numpy as np

import jaxsbp as sbp
from experiments.cases import annulus, exponential_problem, patched_square, spacing, steady_error
from experiments.paper.samples import SAMPLES, sample
from experiments.paper.study import RECIPES, Row, Study, every, table, where

DEGREES = (1, 2, 3, 4)


def uneven(cloud: str, n: int, p: int, seed: int) -> Row:
    """The default operators, with the paper's `speed=1`."""
    case = patched_square(n, seed) if cloud == "patch" else annulus(n, seed, beta=4)
    problem = exponential_problem(sbp.operators(case.nodes, case.domain, degree=p))
    radius = float(sbp.spectral_radius(problem)) * spacing(problem.ops)
    return {"radius": radius, "steady": steady_error(problem)}


def entry(study: Study, cloud: str, n: int, p: int) -> str:
    ours = study.measured(uneven, every(cloud=[cloud], n=[n], p=[p], seed=range(SAMPLES)))
    parts = [f"{max(row['radius'] for row in ours):,.0f}"]
    if cloud == "annulus":
        jobs = every(
            case=["stretched annulus"], n=[n], p=[p], seed=range(SAMPLES), recipe=["paper"]
        )
        theirs = where(study.measured(sample, jobs), built=True)
        parts += [f"{np.median([row['steady'] for row in rows]):.2e}" for rows in (ours, theirs)]
    return " / ".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("results"))
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    study = Study(folder, False, RECIPES, math.inf)
    lines = [
        [f"{cloud}, n = {n}", *(entry(study, cloud, n, p) for p in DEGREES)]
        for cloud, n in (("patch", 24), ("annulus", 12), ("annulus", 24), ("annulus", 48))
    ]
    print(table(["Cloud", "p = 1", *DEGREES[1:]], lines))


if __name__ == "__main__":
    main()
