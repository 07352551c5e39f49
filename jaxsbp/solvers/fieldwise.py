"""GMRES for coupled fields, on the device. Each field is preconditioned as if it were alone.

Its matrix is then a scalar one of second derivatives, which takes the two levels of `two_level`.
That serves while the coupling is no stronger than each field's own terms, as it is in a compact
elastic body or a slow flow.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import from_shards, to_shards
from jaxsbp.core.padding import pad, trim
from jaxsbp.equations.chain_rule import Blocks
from jaxsbp.equations.jacobian import CoupledJacobian
from jaxsbp.equations.nitsche import gradient_matrices, second_derivatives
from jaxsbp.linalg.gmres import gmres
from jaxsbp.linalg.maps import AutodiffMap
from jaxsbp.linalg.pattern import Pattern
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.two_level import TwoLevels, two_levels

# Fields that are preconditioned apart leave slow modes, which shorter cycles would lose again.
RESTART = 150


def fieldwise_gmres(
    near: CoupledJacobian, a: AutodiffMap, order: Pattern | None, b: Array, transpose: bool
) -> Array:
    """x with Ax = b or Aᵀx = b, or NaN. The matrix `near` A gives the preconditioner.

    A acts in shards if it comes with their `order`.
    """
    blocks, fields = near.blocks(), pad(b.reshape(len(b), -1), len(near.u))
    levels = [_field_levels(blocks, field, transpose) for field in range(fields.shape[1])]
    if order is None:
        return trim(_solve(a, levels, fields, transpose), len(b)).reshape(b.shape)
    x = _solve(a, [level.resident() for level in levels], to_shards(order, fields), transpose)
    return from_shards(order, x, len(b)).reshape(b.shape)


@kernel("transpose")
def _field_levels(blocks: Blocks, field: int, transpose: bool) -> TwoLevels:
    """The preconditioner for the diagonal block of one field."""
    ops, (flux_by_u, flux_by_w), (rate_by_u, rate_by_w) = blocks.ops, *blocks.interior[:2]
    weak, weights = gradient_matrices(ops, blocks.fixed[:, field, field]), blocks.weights[:, field]
    penalty = jnp.stack([matrix.blocks for matrix in blocks.penalties])[field]
    plain = ops.boundary.matrix(blocks.boundary[0][:, field, field]) - weak[0]._with(penalty)
    for axis, mg in enumerate(weak):
        plain += mg.scale(rows=rate_by_w[:, field, field, axis])
        plain -= mg.T.scale(columns=flux_by_u[:, field, axis, field])
    # A pressure acts on itself only through the velocity, which gives it about 1 / ν.
    k = jnp.einsum("nfifi->nf", flux_by_w)
    loops = (rate_by_w[:, field] * flux_by_u[..., field]).sum(axis=2) / jnp.where(k > 0, k, jnp.inf)
    own = rate_by_u[:, field, field] - (k[:, field] == 0) * loops.sum(axis=1)
    factors = second_derivatives(ops, weak, flux_by_w[:, field, :, field])
    matrix = MatrixProducts(plain.scale(rows=1 / ops.mass).add_diagonal(own), factors)
    matrix = matrix.scale(rows=ops.mass / weights).add_diagonal(blocks.diagonal[:, field])
    return two_levels(matrix, weights * blocks.real, ops.nodes, transpose)


@kernel("transpose", iterative=True)
def _solve(a: AutodiffMap, levels: list[TwoLevels], b: Array, transpose: bool) -> Array:
    product, scale = a.product(transpose), jnp.column_stack([level.scale for level in levels])

    def precondition(v: Array) -> Array:
        residuals = (v / jnp.where(scale == 0, 1.0, scale)).T
        return jnp.column_stack([level(r) for level, r in zip(levels, residuals, strict=True)])

    def scaled(v: Array) -> Array:
        image = product(precondition(v)[: a.rows].reshape(a.u.shape))
        return scale * pad(image.reshape(a.rows, -1), len(b))

    return precondition(gmres(scaled, scale * b, RESTART))
