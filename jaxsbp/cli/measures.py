"""The checks that the commands print."""

import itertools
from typing import Any

import numpy as np

from jaxsbp.construction.operators import Operators


def measures(ops: Operators) -> dict[str, Any]:
    """Sizes, the weights, and the error of D on polynomials in units of the cloud's width."""
    nodes, mass = np.asarray(ops.nodes), np.asarray(ops.mass)
    width = np.ptp(nodes, axis=0)
    x = (nodes - nodes.mean(axis=0)) / width
    every = itertools.product(range(ops.degree + 1), repeat=ops.dim)
    powers = np.array([power for power in every if sum(power) <= ops.degree])
    values, error = (x[:, None] ** powers).prod(axis=2), 0.0
    for k, step in enumerate(np.eye(ops.dim, dtype=int)):
        slopes = powers[:, k] * (x[:, None] ** np.maximum(powers - step, 0)).prod(axis=2)
        error = max(error, np.abs(np.asarray(ops.derivative(values, k)) * width[k] - slopes).max())
    return {
        "nodes": len(nodes),
        "dimension": ops.dim,
        "degree": ops.degree,
        "volume": float(mass.sum()),
        "smallest_weight": float(mass.min()),
        "derivative_error": float(error),
    }
