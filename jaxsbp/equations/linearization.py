"""A conservation law with frozen coefficients, whose factors precondition its true Jacobian."""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.shards import gathered
from jaxsbp.linalg.sparse import SparseMatrix, warn_of_listing


class Linearization(eqx.Module):
    """An approximate Jacobian of a conservation law, with its coefficients frozen:

        ∂rhs/∂u ≈ -M⁻¹(Σₖ QₖAₖ + (RᵀBCR + JᵀBGJ) W + K) + diagonal.

    R interpolates to the boundary, J gives the jumps between cells, and B holds the quadrature
    weights of each. A problem's `linearized(t, u)` returns one, and its LU factors precondition the
    true Jacobian. So it sets the speed of a solve, and not the result. Each coefficient is a square
    matrix on the fields.

    Args:
        ops: The operators.
        flux: Aₖ = ∂fₖ/∂u at the nodes, of shape (N, d, fields, fields).
        variables: W = ∂w/∂u at the nodes, for the w on which the next two terms act.
        boundary: C = ∂(f* - f·n)/∂w at the boundary's points, for the numerical flux f*.
        faces: G, the dissipation at the faces.
        diagonal: One number, or one for each node.
        misfit: K, which acts alike on every field, if there is one.

    Example:
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> near = sbp.Burgers(ops, [1.0, 0.0], inflow=1.0).linearized(0.0, 1 + nodes[:, 0])
        >>> near.flux.shape, near.to_scipy().shape
        ((144, 2, 1, 1), (144, 144))
    """

    ops: Operators
    flux: Float[Array, "nodes dim fields fields"]
    variables: Float[Array, "nodes fields fields"]
    boundary: Float[Array, "points fields fields"]
    faces: Float[Array, "faces fields fields"]
    diagonal: Any = 0.0
    misfit: SparseMatrix | None = None

    def add_diagonal(self, diagonal: Float[Array, " nodes"]) -> "Linearization":
        """The same, plus diag(diagonal) on every field.

        Args:
            diagonal: One number for each node.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> near = sbp.Burgers(ops, [1.0]).linearized(0.0, 0 * ops.mass)
            >>> bool(abs(near.add_diagonal(ops.mass).to_scipy().diagonal() - ops.mass).max() < 1e-9)
            True
        """
        return eqx.tree_at(lambda a: a.diagonal, self, self.diagonal + diagonal)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix on `u.ravel()`.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> sbp.Burgers(ops, [1.0]).linearized(0.0, ops.mass).to_scipy().shape
            (12, 12)
        """
        warn_of_listing(self.ops.skew[0].pattern)
        return self._assembled()

    def _assembled(self) -> scipy.sparse.csr_array:
        ops, (count, fields, _) = self.ops, self.variables.shape
        mass, normals = np.asarray(ops.mass), np.asarray(ops.boundary.normals)
        r, jump = (rule._trace.to_scipy(count) for rule in (ops.boundary, ops.faces))
        traces = scipy.sparse.vstack([r, jump], format="csr")
        weights = np.concatenate([ops.boundary.weights, ops.faces.weights])
        lift = (traces.T * weights).tocsr()
        penalties = _blocks(lift, np.concatenate([gathered(self.boundary), gathered(self.faces)]))
        total = penalties @ _blocks(traces, gathered(self.variables))
        for axis, skew in enumerate(ops.skew):
            q = skew._unsorted() + (r.T * (weights[: len(normals)] * normals[:, axis] / 2)) @ r
            total += _blocks(q.tocsr(), gathered(self.flux)[:, axis])
        if self.misfit is not None:
            alike = np.broadcast_to(np.eye(fields), self.variables.shape)
            total += _blocks(self.misfit._unsorted(), alike)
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
