"""Lengthen the stable time step of a jittered cloud by minimising its spectral radius."""

from jax import Array

import jaxsbp as sbp
from experiments.cases import Case, box_circle, exponential_problem, steady_error

DEGREE, STEPS = 4, 40


def radius(ops: sbp.Operators) -> Array:
    return sbp.spectral_radius(exponential_problem(ops))


def gains(case: Case, degree: int, steps: int) -> tuple[float, float]:
    """The ratios, after over before, of the stable step and of the error, each on a fresh plan."""
    best = sbp.optimize_nodes(radius, case.nodes, case.domain, degree=degree, steps=steps)
    before, after = (sbp.operators(x, case.domain, degree=degree) for x in (case.nodes, best.nodes))
    errors = [steady_error(exponential_problem(ops)) for ops in (before, after)]
    return float(radius(before) / radius(after)), errors[1] / errors[0]


def main() -> None:
    case = box_circle(20)
    step, error = gains(case, DEGREE, STEPS)
    print(f"On {len(case.nodes)} nodes, the step is {step:.1f} times as long as before.")
    print(f"The error is {error:.2f} times as large.")


if __name__ == "__main__":
    main()
