"""How often generated clouds carry a positive norm at degree 4, and how fast they are made."""

import time

import numpy as np

import jaxsbp as sbp
from experiments.cases import airfoil, annulus, box_circle

SEEDS, COUNTS, LARGE = 20, (400, 500), 100_000


def has_norm(domain: sbp.Domain, count: int, seed: int) -> bool:
    try:
        ops = sbp.operators(sbp.generate_nodes(domain, count, seed=seed), domain, degree=4)
    except sbp.InfeasibleNormError:
        return False
    return bool(np.min(np.asarray(ops.mass)) > 0)


def main() -> None:
    print("| Geometry |", *(f"{count} nodes |" for count in COUNTS), "Seconds |")
    print("|---" * (2 + len(COUNTS)) + "|")
    for make in (box_circle, annulus, airfoil):
        domain, start = make(4).domain, time.perf_counter()
        sbp.generate_nodes(domain, LARGE, seed=0)
        seconds = f"{time.perf_counter() - start:.1f} |"
        wins = (sum(has_norm(domain, count, seed) for seed in range(SEEDS)) for count in COUNTS)
        print(f"| {make.__name__} |", *(f"{n} of {SEEDS} |" for n in wins), seconds, flush=True)


if __name__ == "__main__":
    main()
