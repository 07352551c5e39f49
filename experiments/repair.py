"""Repair the paper's coarsest clouds: random conics at n = 8, with its small bound."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import jaxsbp as sbp
from experiments.cases import Case, conic

SAMPLES = 200


class Outcome(NamedTuple):
    """`shift` is the root mean square of the moves, in distances between neighbours."""

    good: bool
    by_moving: bool
    repaired: bool
    growth: float
    shift: float


def outcome(case: Case, degree: int) -> Outcome:
    nodes, domain, tau = case
    result = sbp.repair_nodes(nodes, domain, degree=degree, min_weight=tau)
    by_moving = True
    if len(result) > len(nodes):
        try:
            sbp.repair_nodes(nodes, domain, degree=degree, min_weight=tau, add=False)
        except sbp.InfeasibleNormError:
            by_moving = False
    mass = np.asarray(sbp.operators(result, domain, degree=degree, min_weight=tau).mass)
    moves = np.linalg.norm(result[: len(nodes)] - nodes, axis=1)
    shift = np.sqrt(np.mean(moves**2)) / KDTree(nodes).query(nodes, 2)[0][:, 1].mean()
    growth = len(result) / len(nodes) - 1
    return Outcome(np.array_equal(result, nodes), by_moving, mass.min() >= tau, growth, shift)


def main() -> None:
    print("| p | As given | Moving alone | Repaired | Median growth | Most | Median shift |")
    print("|---|---|---|---|---|---|---|")
    for degree in (3, 4):
        outcomes = [
            outcome(conic(seed, degree * (2 * degree + 1) + 1), degree) for seed in range(SAMPLES)
        ]
        good, by_moving, repaired, growth, shift = np.transpose(outcomes)
        print(
            f"| {degree} | {good.mean():.1%} | {by_moving.mean():.1%} | {repaired.mean():.1%} "
            f"| {np.median(growth):.1%} | {growth.max():.1%} | {np.median(shift[good == 0]):.2f} |"
        )


if __name__ == "__main__":
    main()
