"""A conservation law with frozen coefficients, whose factors precondition its true Jacobian."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.linalg.sparse import SparseMatrix


class Linearization(eqx.Module):
    """d rhs / du ≈ -M⁻¹(Σₖ QₖAₖ + (RᵀBCR + JᵀBGJ) W + K) + diagonal, where J gives the jumps.

    Each coefficient is a square matrix on the fields.

    Attributes:
        flux: Aₖ = ∂fₖ/∂u at the nodes.
        variables: W = ∂w/∂u at the nodes, for the w on which the other two terms act.
        boundary: C = ∂(f* - f·n)/∂w at the boundary's points.
        faces: G, the dissipation at the faces.
        diagonal: One number, or one for each node.
        misfit: K, which acts alike on every field, if there is one.
    """

    ops: Operators
    flux: Float[Array, "nodes dim fields fields"]
    variables: Float[Array, "nodes fields fields"]
    boundary: Float[Array, "points fields fields"]
    faces: Float[Array, "faces fields fields"]
    diagonal: Any = 0.0
    misfit: SparseMatrix | None = None

    def add_diagonal(self, diagonal: Float[Array, " nodes"]) -> "Linearization":
        return eqx.tree_at(lambda a: a.diagonal, self, self.diagonal + diagonal)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix on `u.ravel()`."""
        ops, (count, fields, _) = self.ops, self.variables.shape
        mass, normals = np.asarray(ops.mass), np.asarray(ops.boundary.normals)
        r, jump = (rule._trace.to_scipy(count) for rule in (ops.boundary, ops.faces))
        traces = scipy.sparse.vstack([r, jump], format="csr")
        weights = np.concatenate([ops.boundary.weights, ops.faces.weights])
        lift = (traces.T * weights).tocsr()
        total = _blocks(lift, np.concatenate([self.boundary, self.faces])) @ _blocks(
            traces, np.asarray(self.variables)
        )
        for axis, skew in enumerate(ops.skew):
            q = skew.to_scipy() + (r.T * (weights[: len(normals)] * normals[:, axis] / 2)) @ r
            total += _blocks(q.tocsr(), np.asarray(self.flux)[:, axis])
        if self.misfit is not None:
            alike = np.broadcast_to(np.eye(fields), self.variables.shape)
            total += _blocks(self.misfit.to_scipy(), alike)
        rows, shift = (
            scipy.sparse.diags_array(np.repeat(np.broadcast_to(a, count), fields))
            for a in (-1 / mass, self.diagonal)
        )
        return rows @ total.tocsr() + shift


def _blocks(matrix: scipy.sparse.csr_array, squares: np.ndarray) -> scipy.sparse.bsr_array:
    """The matrix whose block (i, j) is matrix[i, j] squares[j]."""
    blocks = matrix.data[:, None, None] * squares[matrix.indices]
    shape = tuple(squares.shape[1] * size for size in matrix.shape)
    return scipy.sparse.bsr_array((blocks, matrix.indices, matrix.indptr), shape)
