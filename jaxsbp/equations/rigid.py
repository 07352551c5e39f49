"""The rigid motions that the supports of an elastic body leave free."""

import itertools

import numpy as np
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import concrete, located
from jaxsbp.core.indexing import components
from jaxsbp.errors import InputError

# A motion is free if the supports hold less than this share of its square on the boundary.
FREE = 1e-12


def refuse_free_motion(ops: Operators, fixed: Float[Array, "points dim dim"]) -> None:
    """Each separate body must be held. Under `jit`, the solver finds the matrix singular."""
    rule = ops.boundary
    known = concrete((rule.points, rule.weights, fixed, rule._trace, ops.faces._trace.nodes))
    if known is None:
        return
    points, weights, fixed, trace, stencils = known
    if trace.numbering is not None:
        trace, stencils = trace.joined(), list(map(trace.numbering.in_user_numbers, stencils))
    first = np.concatenate([at[:, :1].repeat(at.shape[1]) for at in stencils])
    body = components(first, np.concatenate(stencils, axis=None), len(ops.mass))
    body = body[trace.nodes[0][trace.slot[:, 0], 0]].repeat(trace.values.shape[2])
    if not weights.any():
        raise InputError("The body has no boundary, and so is free to move. Give it a support.")
    for number in (numbers := np.unique(body[weights != 0])):
        own = (body == number) & (weights != 0)
        if motion := _free_motion(points[own], abs(weights[own]), fixed[own], ops.domain.periodic):
            which = f" at {located(points[own][0])}" if len(numbers) > 1 else ""
            raise InputError(
                f"The body{which} is free to {motion}, so it has no single equilibrium. Hold it "
                "with a displacement or with rollers, such as on planes of symmetry."
            )


def _free_motion(
    points: np.ndarray, weights: np.ndarray, fixed: np.ndarray, periodic: tuple
) -> str:
    """A free motion in words, if there is one."""
    dim, shares, axes = points.shape[1], weights / weights.sum(), np.eye(points.shape[1])
    size = np.ptp(points, axis=0).max()
    x = (points - (centre := shares @ points)) / size
    turns = [
        np.outer(a, b) - np.outer(b, a)
        for a, b in itertools.combinations(axes[~np.array(periodic)], 2)
    ]
    motions = np.stack([*(axis + 0 * x for axis in axes), *(x @ turn for turn in turns)], axis=2)
    gram = np.tensordot(shares[:, None, None] * motions, fixed @ motions, ([0, 1], [0, 1]))
    values, vectors = np.linalg.eigh(gram[:dim, :dim])
    if values[0] < FREE:
        return f"move along {located(_tidied(vectors[:, 0]))}"
    values, vectors = np.linalg.eigh(gram)
    if not values[0] < FREE:
        return ""
    turn = np.tensordot(vectors[dim:, 0], turns, 1)
    pivot = centre - size * vectors[:dim, 0] @ np.linalg.pinv(turn, 1e-9)
    about = located(size * (pivot / size).round(6) + 0.0)
    if dim == 3:
        about = f"the axis through {about} along {located(_tidied(turn[[1, 2, 0], [2, 0, 1]]))}"
    return f"turn about {about}"


def _tidied(direction: np.ndarray) -> np.ndarray:
    return (direction / direction[abs(direction).argmax()]).round(3) + 0.0
