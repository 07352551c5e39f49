"""The paper's Algorithm 1 (section 3.2.2), which chooses the stencils of `stencil="paper"`."""

import math
from functools import cache

import numpy as np
from jaxtyping import Float, Int

from jaxsbp.core.indexing import batches
from jaxsbp.core.polynomials import basis_size, gauss, monomials
from jaxsbp.core.tuning import TUNING
from jaxsbp.stencils.neighbours import MAX_STENCIL, GeodesicNeighbours


def paper_stencils(
    neighbours: GeodesicNeighbours, cells: np.ndarray, degree: int
) -> Int[np.ndarray, "cells stencil"]:
    """Each cell's nearest nodes, added until their Vandermonde matrix is well conditioned.

    The matrix has degree 2p - 1, and its condition number must be below 5 × 10^(2p - 1). Distances
    are Euclidean, even across a wall. -1 is padding.

    We depart from the paper in two ways. It measures from the centre of a cut cell's whole box, and
    we from the cell's anchor, which is in the domain. It stops at 4p - 1 nodes more than the basis
    has, and we go on if the stencil is then still singular.
    """
    order, cloud = 2 * degree - 1, neighbours.cloud
    unknowns = basis_size(order, cloud.points.shape[1])
    anchors = neighbours.anchors[cells]
    stencils, todo = np.zeros((len(cells), 0), np.int32), np.arange(len(cells))
    size = min(unknowns + 1, len(cloud.points))
    while len(todo):
        stencils = np.pad(stencils, [(0, 0), (0, size - stencils.shape[1])], constant_values=-1)
        stencils[todo] = cloud.query(anchors[todo], None, size)[1]
        parts = batches(todo, size * unknowns)
        gaps = (cloud.gaps(stencils[rows], anchors[rows, None]) for rows in parts)
        condition = np.concatenate([_condition(points, order) for points in gaps])
        beyond = size >= unknowns + 4 * degree - 1
        todo = todo[~(condition < 5 * 10**order * (TUNING.singular_condition if beyond else 1))]
        if size >= min(len(cloud.points), MAX_STENCIL):
            neighbours.refuse_singular(cells[todo], degree)
        size = min(
            math.ceil(TUNING.stencil_growth * size) if beyond else size + 1, len(cloud.points)
        )
    return stencils


def _condition(points: Float[np.ndarray, "cells stencil dim"], order: int) -> np.ndarray:
    """As the paper's authors take it: on Proriol's basis, with the stencil's box at [-1, 0]^d."""
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    mapped = (points - high) / np.maximum(high - low, 1e-300)
    return np.linalg.cond(monomials(mapped + 0.5, order) @ _orthonormal(order, points.shape[2]))


@cache
def _orthonormal(order: int, dim: int) -> np.ndarray:
    """From monomials in x + 1/2 to an orthonormal basis on the simplex with a corner at -1."""
    t, w = gauss(order + dim)
    index = np.indices((len(t),) * dim).reshape(dim, -1).T
    rest = np.cumprod(np.column_stack([np.ones(len(index)), 1 - t[index][:, :-1]]), axis=1)
    weights = (w[index] * rest).prod(axis=1)
    values = np.sqrt(weights)[:, None] * monomials(2 * t[index] * rest - 0.5, order)
    return np.linalg.inv(np.linalg.qr(values, mode="r"))
