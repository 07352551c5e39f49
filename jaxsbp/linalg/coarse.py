"""A coarse level: linear functions on aggregates of nodes, with the Galerkin matrix ZᵀAZ.

An aggregate is a run of the inner order, which median splits make compact. All of this is built on
the device, from the factors of A, so it works under `jit`. PyAMG's smoothed aggregation takes
fewer iterations, but needs A multiplied out on the host, which in 3D costs more than the solve.
With several parts, each has its own aggregates and their rows of the inverse.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsbp.core.shards import AXIS, by_parts, replicate, with_halo
from jaxsbp.linalg.pattern import BLOCK
from jaxsbp.linalg.products import MatrixProducts

# The nodes of an aggregate, which is then a few stencils wide.
AGGREGATE = 256
# The coarse matrix is inverted whole. Aggregates grow once it would have more rows than this.
MAX_ROWS = 2048
# On the diagonal of the scaled coarse matrix, for aggregates whose nodes lie in a plane.
REGULARISATION = 1e-10

Basis = Float[Array, "aggregates nodes functions"]


class CoarseLevel(eqx.Module):
    """r ↦ Z (ZᵀAZ)⁻¹ Zᵀr, in the inner order."""

    basis: Basis
    inverse: Float[Array, "coarse coarse"]
    devices: Mesh | None = eqx.field(static=True)

    def __call__(self, r: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
        def one_part(basis: Basis, inverse: Array, r: Array) -> Array:
            count, size, functions = basis.shape
            fields = _in_aggregates(r.reshape(len(r), -1), count, size)
            coarse = (basis.mT @ fields).reshape(count * functions, -1)
            if self.devices is not None:
                coarse = jax.lax.all_gather(coarse, AXIS, tiled=True)
            fine = basis @ (inverse @ coarse).reshape(count, functions, -1)
            return fine.reshape(count * size, -1)[: len(r)].reshape(r.shape)

        return by_parts(self.devices, one_part, self.basis, self.inverse, r)


def coarse_level(matrix: MatrixProducts, nodes: Array, real: Array) -> CoarseLevel:
    """The `nodes`, and the mask of those that are not padding, are in the inner order."""
    (total, dim), devices = nodes.shape, matrix.pattern.devices
    size = AGGREGATE << max(0, math.ceil(math.log2(total * (dim + 1) / AGGREGATE / MAX_ROWS)))

    def one_part(matrix: MatrixProducts, nodes: Array, real: Array) -> tuple[Basis, Array]:
        count = -(-len(nodes) // size)
        x, real = _in_aggregates(nodes, count, size), _in_aggregates(real[:, None], count, size)
        centres = (real * x).sum(1, keepdims=True) / jnp.maximum(real.sum(1, keepdims=True), 1)
        basis = real * jnp.concatenate([jnp.ones_like(x[..., :1]), x - centres], axis=2)
        return basis, _galerkin(matrix, basis)[None]

    basis, shares = by_parts(devices, one_part, matrix, nodes, real)
    coarse = replicate(shares.sum(axis=0), devices)
    diagonal = abs(jnp.diagonal(coarse))
    scale = jnp.where(diagonal > 0, diagonal, jnp.inf) ** -0.5
    scaled = scale[:, None] * coarse * scale + REGULARISATION * jnp.eye(len(scale))
    return CoarseLevel(basis, scale[:, None] * jnp.linalg.inv(scaled) * scale, devices)


def _in_aggregates(rows: Array, count: int, size: int) -> Array:
    return jnp.pad(rows, ((0, count * size - len(rows)), (0, 0))).reshape(count, size, -1)


def _galerkin(matrix: MatrixProducts, basis: Basis) -> Float[Array, "coarse coarse"]:
    """One part's share of ZᵀPZ + Σ (LᵀZ)ᵀ(RZ).

    The rows of an aggregate keep only the columns of its neighbours.
    """
    pattern, (count, size, functions) = matrix.pattern, basis.shape
    rows, columns, blocks = pattern.block_rows, pattern.columns.ravel(), len(pattern.diagonal)
    each = jnp.arange(count)
    own, total = each, count
    if pattern.devices is not None:
        own, total = each + count * jax.lax.axis_index(AXIS), count * pattern.devices.size
    aggregate = with_halo(pattern.halo, own.repeat(size // BLOCK)[:blocks])
    right = with_halo(pattern.halo, basis.reshape(-1, BLOCK, functions)[:blocks])
    pairs = rows // (size // BLOCK), aggregate[columns]
    touching = jnp.zeros((count, total), int).at[each, own].set(1)
    touching = touching.at[pairs].max(pattern.off_diagonal.astype(int))
    # A box has 3ᵈ neighbours, with itself. Any beyond 4ᵈ are dropped, which costs only iterations.
    width = min(total, 4 ** (functions - 1))
    near: Int[Array, "aggregates width"] = jnp.argsort(-touching, axis=1)[:, :width]
    slots = (jnp.cumsum(touching, axis=1) - 1)[pairs]

    def times_basis(blocks: Array) -> Float[Array, "aggregates nodes columns"]:
        terms = (blocks[..., None] * right[columns][:, None]).sum(axis=2)
        sums = jnp.zeros((count * size // BLOCK, width, BLOCK, functions))
        return sums.at[rows, slots].add(terms, mode="drop").swapaxes(1, 2).reshape(count, size, -1)

    coarse = jnp.zeros((total, total, functions, functions))
    plain = (basis.mT @ times_basis(matrix.plain.blocks)).reshape(
        count, functions, width, functions
    )
    coarse = coarse.at[own[:, None], near].add(plain.swapaxes(1, 2))
    squares = sum(
        times_basis(pattern.transpose(a.blocks)).mT @ times_basis(b.blocks)
        for a, b in matrix.factors
    )
    squares = jnp.reshape(squares, (count, width, functions, width, functions))
    coarse = coarse.at[near[:, :, None], near[:, None]].add(squares.swapaxes(2, 3))
    return coarse.swapaxes(1, 2).reshape(total * functions, -1)
