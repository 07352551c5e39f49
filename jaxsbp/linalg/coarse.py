"""A coarse level: linear functions on aggregates of nodes, with the Galerkin matrix ZᵀAZ.

An aggregate is a run of the inner order, which median splits make compact. All of this is built on
the device, from the factors of A, so it works under `jit`. PyAMG's smoothed aggregation takes
fewer iterations, but needs A multiplied out on the host, which in 3D costs more than the solve.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.sparse import BLOCK, SparseMatrix

# The nodes of an aggregate, which is then a few stencils wide.
AGGREGATE = 256
# The coarse matrix is inverted whole. Aggregates grow once it would have more rows than this.
MAX_ROWS = 2048
# On the diagonal of the scaled coarse matrix, for aggregates whose nodes lie in a plane.
REGULARISATION = 1e-10

Basis = Float[Array, "aggregates nodes functions"]


class CoarseLevel(NamedTuple):
    """r ↦ Z (ZᵀAZ)⁻¹ Zᵀr, in the inner order."""

    basis: Basis
    inverse: Float[Array, "coarse coarse"]

    def __call__(self, r: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
        count, size, functions = self.basis.shape
        fields = _in_aggregates(r.reshape(len(r), -1), count, size)
        coarse = self.inverse @ (self.basis.mT @ fields).reshape(count * functions, -1)
        fine = self.basis @ coarse.reshape(count, functions, -1)
        return fine.reshape(count * size, -1)[: len(r)].reshape(r.shape)


def coarse_level(matrix: MatrixProducts, nodes: Array, real: Array) -> CoarseLevel:
    """The `nodes`, and the mask of those that are not padding, are in the inner order."""
    total, dim = nodes.shape
    size = AGGREGATE << max(0, math.ceil(math.log2(total * (dim + 1) / AGGREGATE / MAX_ROWS)))
    count = -(-total // size)
    x, real = _in_aggregates(nodes, count, size), _in_aggregates(real[:, None], count, size)
    centres = (real * x).sum(1, keepdims=True) / jnp.maximum(real.sum(1, keepdims=True), 1)
    basis = real * jnp.concatenate([jnp.ones_like(x[..., :1]), x - centres], axis=2)
    coarse = _galerkin(matrix, basis)
    diagonal = abs(jnp.diagonal(coarse))
    scale = jnp.where(diagonal > 0, diagonal, jnp.inf) ** -0.5
    scaled = scale[:, None] * coarse * scale + REGULARISATION * jnp.eye(len(scale))
    return CoarseLevel(basis, scale[:, None] * jnp.linalg.inv(scaled) * scale)


def _in_aggregates(rows: Array, count: int, size: int) -> Array:
    return jnp.pad(rows, ((0, count * size - len(rows)), (0, 0))).reshape(count, size, -1)


def _galerkin(matrix: MatrixProducts, basis: Basis) -> Float[Array, "coarse coarse"]:
    """ZᵀPZ + Σ (LᵀZ)ᵀ(RZ). The rows of an aggregate keep only the columns of its neighbours."""
    pattern, (count, size, functions) = matrix.pattern, basis.shape
    rows, columns = pattern.block_rows, pattern.columns.ravel()
    pairs = rows // (size // BLOCK), columns // (size // BLOCK)
    used = pattern.mirror != jnp.arange(len(rows))
    touching = jnp.eye(count, dtype=int).at[pairs].max(used.astype(int))
    # A box has 3ᵈ neighbours, with itself. Any beyond 4ᵈ are dropped, which costs only iterations.
    width = min(count, 4 ** (functions - 1))
    near: Int[Array, "aggregates width"] = jnp.argsort(-touching, axis=1)[:, :width]
    slots = (jnp.cumsum(touching, axis=1) - 1)[pairs]

    def times_basis(a: SparseMatrix) -> Float[Array, "aggregates nodes columns"]:
        right = basis.reshape(-1, BLOCK, functions)[columns]
        terms = (a.blocks[..., None] * right[:, None]).sum(axis=2)
        sums = jnp.zeros((count * size // BLOCK, width, BLOCK, functions))
        return sums.at[rows, slots].add(terms, mode="drop").swapaxes(1, 2).reshape(count, size, -1)

    coarse, own = jnp.zeros((count, count, functions, functions)), jnp.arange(count)[:, None]
    plain = (basis.mT @ times_basis(matrix.plain)).reshape(count, functions, width, functions)
    coarse = coarse.at[own, near].add(plain.swapaxes(1, 2))
    squares = sum(times_basis(left.T).mT @ times_basis(right) for left, right in matrix.factors)
    squares = jnp.reshape(squares, (count, width, functions, width, functions))
    coarse = coarse.at[near[:, :, None], near[:, None]].add(squares.swapaxes(2, 3))
    return coarse.swapaxes(1, 2).reshape(count * functions, -1)
