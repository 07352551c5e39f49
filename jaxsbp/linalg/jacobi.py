"""The block-Jacobi preconditioner.

Its diagonal blocks are called patches, to tell them from the 4 x 4 blocks in which a matrix is
stored. The nodes of a patch are consecutive in the inner order, and so lie close together.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.core.shards import by_parts
from jaxsbp.linalg.pattern import BLOCK, Pattern

# A patch then holds about as many entries in a row as the sparsest matrix does.
PATCH = 64

Patches = Float[Array, "patches size size"]


def diagonal_patches(pattern: Pattern, blocks: Float[Array, "blocks 4 4"], size: int) -> Patches:
    """The squares of `size` nodes along the matrix's diagonal. `size` is 1 or a multiple of 4."""
    if size == 1:
        return pattern.diagonal_of(blocks).reshape(-1, 1, 1)
    return by_parts(pattern.devices, _patches, pattern, blocks, shared=(size,))


def _patches(pattern: Pattern, blocks: Array, size: int) -> Patches:
    each, rows, columns = size // BLOCK, pattern.block_rows, pattern.columns.ravel()
    slots = jnp.arange(len(rows))
    inside = (rows // each == columns // each) & pattern.off_diagonal
    table = jnp.full((len(pattern.diagonal), each), len(rows) - 1)
    table = table.at[rows, jnp.where(inside, columns % each, each)].set(slots, mode="drop")
    table = table.at[jnp.arange(len(table)), jnp.arange(len(table)) % each].set(pattern.diagonal)
    return blocks[table].swapaxes(1, 2).reshape(-1, size, size)


def inverted(patches: Patches, shift: Float[Array, " nodes"]) -> Patches:
    """The inverses of the patches, with `shift` added to the diagonal."""
    size = patches.shape[1]
    shifted = patches + shift.reshape(-1, size, 1) * jnp.eye(size)
    return 1 / shifted if size == 1 else jnp.linalg.inv(shifted)


def applied(patches: Patches, u: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
    """The block-diagonal matrix of the patches, times u."""
    fields = u.reshape(*patches.shape[:2], -1).swapaxes(1, 2)
    return (patches[:, None] * fields[:, :, None]).sum(axis=3).swapaxes(1, 2).reshape(u.shape)
