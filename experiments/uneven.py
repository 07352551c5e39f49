"""Error and time step on stretched and suddenly refined clouds, beside the paper's recipe."""

import argparse
import math
from pathlib import Path

import numpy as np

import jaxsbp as sbp
from experiments.cases import annulus, exponential_problem, patched_square, spacing
from experiments.paper.samples import sample
from experiments.paper.study import RECIPES, Row, Study, every, table, where

DEGREES = (1, 2, 3, 4)


def radius(cloud: str, n: int, p: int) -> Row:
    case = patched_square(n) if cloud == "patch" else annulus(n, beta=4)
    ops = sbp.operators(case.nodes, case.domain, degree=p)
    return {"radius": float(sbp.spectral_radius(exponential_problem(ops))) * spacing(ops)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("results"))
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    study, lines = Study(folder, False, RECIPES, math.inf), []
    for cloud, n, clouds in (
        ("patch", 24, 0),
        *(("annulus", *c) for c in ((12, 10), (24, 3), (48, 1))),
    ):
        jobs = every(
            case=["stretched annulus"], n=[n], p=DEGREES, seed=range(clouds), recipe=RECIPES
        )
        errors, cells = where(study.measured(sample, jobs), built=True), []
        for row in study.measured(radius, every(cloud=[cloud], n=[n], p=DEGREES)):
            own = ([e["steady"] for e in where(errors, p=row["p"], recipe=r)] for r in RECIPES)
            medians = (f"{np.median(values):.1e}" for values in own if values)
            cells.append(" / ".join([f"{row['radius']:,.0f}", *medians]))
        lines.append([f"{cloud}, n = {n}", *cells])
    print(table(["Cloud", "p = 1", *DEGREES[1:]], lines))


if __name__ == "__main__":
    main()
