"""The matrix of a `WeakForm`'s Jacobian, multiplied out on the host from its pointwise blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxsbp.construction.traces import Trace
from jaxsbp.core.modules import replaced
from jaxsbp.core.padding import AnyArray
from jaxsbp.equations.weak_form import Terms
from jaxsbp.linalg.factorisation import Assembled
from jaxsbp.linalg.products import sparse_product
from jaxsbp.linalg.sparse import SparseMatrix


class Blocks(NamedTuple):
    """All that the host needs, at the padded size.

    Attributes:
        derivatives: Qₖ = Sₖ + ½Eₖ for each axis.
        penalties: A + K for each field, with their weights held fixed.
        interior: The derivatives of each of the `Terms`, by u and by w.
        boundary: Those of the boundary's flux by u, by w and by the mean of `Terms.penalty`.
        jumps: The derivative of BJu by the mean of `Terms.jumps`.
        areas: What turns `Terms.misfit` into the weights of K.
    """

    ops: Any
    misfit: Any
    real: AnyArray
    fixed: AnyArray
    gauge: AnyArray | None
    u: AnyArray
    derivatives: tuple[SparseMatrix, ...]
    penalties: tuple[SparseMatrix, ...]
    interior: Terms
    boundary: tuple[AnyArray, AnyArray, AnyArray]
    jumps: AnyArray
    areas: AnyArray
    weights: AnyArray
    diagonal: AnyArray


def assemble(blocks: Blocks) -> Assembled:
    """The `Assembler`. The unknowns of a node are consecutive, and so are the entries of its w."""
    ops, boundary, count = blocks.ops, blocks.ops.boundary, int(blocks.real.sum())
    mass, fields, dim = ops.mass[:count], blocks.u.shape[1], len(blocks.derivatives)
    trace = boundary._trace.factors(count)

    def on_boundary(values: Any, trial: tuple[csr_array, csr_array] = trace) -> csr_array:
        """RᵀB values R, for a matrix of values at each point."""
        values = values.reshape(len(values), values.shape[1], -1)
        return _between(trace, boundary.weights[:, None, None] * values, trial)

    axes = np.eye(fields * dim).reshape(-1, fields, dim).transpose(2, 0, 1)
    lifted = blocks.fixed[:, :, None] * boundary.normals[:, None, :, None]
    mg = _spread(blocks.derivatives, axes, count) - on_boundary(lifted.reshape(-1, *axes[0].shape))
    g = scipy.sparse.diags_array(np.repeat(1 / mass, fields * dim)) @ mg

    def chained(by_u: np.ndarray, by_w: np.ndarray) -> csr_array:
        direct = _block_diagonal(by_u[:count].reshape(count, -1, fields))
        return direct + _block_diagonal(by_w[:count].reshape(count, -1, fields * dim)) @ g

    flux, reaction, penalty, jumps, misfit = (chained(*term) for term in blocks.interior)
    by_u, by_w, by_sigma = blocks.boundary
    each = np.eye(fields)[:, None] * np.eye(fields)[..., None]
    total = scipy.sparse.diags_array(np.repeat(mass, fields)) @ reaction + on_boundary(by_u)
    total += on_boundary(by_w) @ g - _spread(blocks.penalties, each, count)
    # The weights of a nonlinear equation's penalties change with its state.
    if penalty.nnz:
        total += on_boundary(by_sigma, boundary._trace.mean().factors(count)) @ penalty
    if jumps.nnz:
        jump, mean = (part.factors(count) for part in (ops.faces._trace, ops.faces._trace.mean()))
        total -= _between(jump, blocks.jumps[..., None] * np.eye(fields), mean) @ jumps
    if misfit.nnz:
        total -= sparse_product(_misfit_by_weights(blocks, count), misfit)
    total -= sparse_product(mg.T.tocsr(), flux)
    weights, diagonal = (a[:count].ravel() for a in (blocks.weights, blocks.diagonal))
    matrix = scipy.sparse.diags_array(1 / weights) @ total + scipy.sparse.diags_array(diagonal)
    if blocks.gauge is not None:
        pinned = np.outer(np.arange(count) == mass.argmax(), blocks.gauge)
        matrix -= scipy.sparse.diags_array(pinned.ravel())
    return Assembled(matrix.tocsr(), ops.skew[0].pattern.order[:count], weights)


def _misfit_by_weights(blocks: Blocks, count: int) -> csr_array:
    """The derivative of Ku by `Terms.misfit`: Σ_cells (I - VP)ᵀ diag(θ (I - VP) u)."""
    misfit, fields, parts = blocks.misfit, blocks.u.shape[1], []
    trace: Trace = misfit._trace.joined()
    for at, p, v, share in zip(
        trace.nodes, trace.inverses, misfit._vandermondes, misfit._shares, strict=True
    ):
        residual = (share * blocks.areas[at])[..., None] * (
            blocks.u[at] - v @ (p.mT @ blocks.u[at])
        )
        projection = np.eye(at.shape[1]) - p @ v.mT
        cell, i, j = np.nonzero(projection * (share != 0)[:, None])
        where = (fields * at[cell, k, None] + np.arange(fields) for k in (i, j))
        entries = (projection[cell, i, j, None] * residual[cell, j]).ravel()
        parts.append(csr_array((entries, tuple(a.ravel() for a in where)), (count * fields,) * 2))
    return sum(parts[1:], parts[0])


def _between(
    test: tuple[csr_array, csr_array], values: Any, trial: tuple[csr_array, csr_array]
) -> csr_array:
    """Tᵀ values S, for two traces φP. The points are summed into their cells first."""
    used, (rows, columns) = np.flatnonzero(values.any(axis=(1, 2))), values.shape[1:]
    inner = _block_diagonal(values[used]) @ _alike(trial[0][used], columns)
    cells = _alike(test[0][used], rows).T.tocsr() @ inner
    return _alike(test[1], rows).T.tocsr() @ (cells @ _alike(trial[1], columns))


def _spread(matrices: tuple[SparseMatrix, ...], blocks: np.ndarray, count: int) -> csr_array:
    """The sum of the Kronecker products of the matrices and the blocks."""
    pairs = zip(matrices, blocks, strict=True)
    parts = [_kron(replaced(matrix, size=count)._unsorted(), block) for matrix, block in pairs]
    return sum(parts[1:], parts[0])


def _alike(matrix: csr_array, fields: int) -> csr_array:
    return _kron(matrix, np.eye(fields))


def _kron(matrix: csr_array, block: np.ndarray) -> csr_array:
    return scipy.sparse.kron(matrix, scipy.sparse.coo_array(block), format="csr")


def _block_diagonal(blocks: np.ndarray) -> csr_array:
    (count, rows, columns), (k, i, j) = blocks.shape, np.nonzero(blocks)
    where = (rows * k + i).astype(np.int32), (columns * k + j).astype(np.int32)
    return csr_array((blocks[k, i, j], where), (count * rows, count * columns))
