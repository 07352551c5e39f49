"""Elasticity, viscous flow, sound and eigenvalues beside published values, at p = 3."""

import argparse
import time

import numpy as np

import jaxsbp as sbp
from experiments import elastic, scattering, viscous

# Each case's function of a seed, and the published value of each of its results.
CASES = {
    "le1": (elastic.elliptic_membrane, {"stress": 92.7}),
    "kirsch": (elastic.kirsch, {"stress": 3.0}),
    "membrane": (elastic.l_membrane, {"eigenvalue": 9.6397238440}),
    "scattering": (scattering.scattering, {"error": 0.0}),
    "dfg1": (viscous.steady_cylinder, {"drag": 5.579535, "lift": 0.010619, "drop": 0.117520}),
    "cavity": (viscous.cavity, {"least u": -0.38857, "most v": 0.37694, "least v": -0.52708}),
    "dfg2": (viscous.shedding_cylinder, {"drag": 3.227, "lift": 0.987, "Strouhal": 0.302}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES)[:-1])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    sbp.configure()
    for name in options.cases:
        run, published = CASES[name]
        for seed in options.seeds:
            start, found = time.perf_counter(), np.array(run(seed))
            pairs = zip(published.items(), found, strict=True)
            errors = (f"{what} {(x - known) / (known or 1):+.2e}" for (what, known), x in pairs)
            seconds = time.perf_counter() - start
            print(f"{name}, seed {seed}: {', '.join(errors)}; {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
