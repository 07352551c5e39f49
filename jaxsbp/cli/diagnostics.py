"""The checks that the commands print."""

from typing import Any

import numpy as np

from jaxsbp.construction.operators import Operators
from jaxsbp.core.polynomials import exponents, monomials


def diagnostics(ops: Operators) -> dict[str, Any]:
    """Sizes and weights, and the errors on monomials in coordinates that span the cloud once.

    The derivative is tried to degree p. M is tried by the divergence theorem to degree 2p, and its
    error is relative to the volume. Only monomials that are constant along periodic axes count.
    """
    nodes, mass, rule = np.asarray(ops.nodes), np.asarray(ops.mass), ops.boundary
    centre, width, areas = nodes.mean(axis=0), np.ptp(nodes, axis=0), np.asarray(rule.weights)
    powers = exponents(2 * ops.degree, ops.dim)
    values = monomials((nodes - centre) / width, 2 * ops.degree)
    wall = monomials((np.asarray(rule.points) - centre) / width, 2 * ops.degree)
    repeats = ~powers[:, list(ops.domain.periodic)].any(axis=1)
    exact, derivative, quadrature = (powers.sum(axis=1) <= ops.degree) & repeats, [], []
    for k, step in enumerate(np.eye(ops.dim, dtype=int)):
        lower = (np.maximum(powers - step, 0)[:, None] == powers).all(axis=2).argmax(axis=1)
        slopes = powers[:, k] * values[:, lower]
        found = width[k] * np.asarray(ops.derivative(values[:, exact], k))
        flux = width[k] * (areas * np.asarray(rule.normals)[:, k]) @ wall
        derivative.append(np.abs(found - slopes[:, exact]).max())
        quadrature.append(np.abs(mass @ slopes - flux)[repeats].max() / np.abs(mass).sum())
    periodic = " ".join("xyz"[axis] for axis in np.flatnonzero(ops.domain.periodic))
    sizes = {name: float(areas @ np.asarray(rule.on(name))) for name in rule.names}
    return {
        "nodes": len(nodes),
        "dimension": ops.dim,
        "degree": ops.degree,
        "box": np.column_stack([ops.domain.lower, ops.domain.upper]).ravel().tolist(),
        **({"periodic": periodic} if periodic else {}),
        "volume": float(mass.sum()),
        "boundaries": {name: size for name, size in sizes.items() if size},
        "smallest_weight": float(mass.min()),
        "derivative_error": float(np.max(derivative)),
        "quadrature_error": float(np.max(quadrature)),
    }
