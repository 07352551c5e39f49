"""Krylov solves with second derivatives, preconditioned by block Jacobi plus a coarse level.

The iterations then hardly grow with the cloud. They are those of conjugate gradients if the matrix
is symmetric and definite in the norm, and otherwise those of GMRES.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.core.checks import nan_unless
from jaxsbp.core.compilation import kernel
from jaxsbp.core.control import repeat
from jaxsbp.core.numbering import to_shards, with_numbering
from jaxsbp.core.padding import namespace, pad, trim
from jaxsbp.linalg.cg import conjugate_gradients
from jaxsbp.linalg.coarse import CoarseLevel, coarse_level
from jaxsbp.linalg.factorisation import MAX_ASYMMETRY
from jaxsbp.linalg.fields import per_node
from jaxsbp.linalg.gmres import MAX_RESIDUAL, TOLERANCE, gmres
from jaxsbp.linalg.jacobi import PATCH, Patches, applied, diagonal_patches, inverted
from jaxsbp.linalg.maps import MatrixMap
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.sparse import SparseMatrix


class TwoLevels(NamedTuple):
    """K = ±MA or its transpose, with a positive diagonal, and its preconditioner.

    They act in the inner order. In the user's, the solution is x = `right` K⁻¹ (`left` b).
    """

    matrix: MatrixProducts
    patches: Patches
    coarse: CoarseLevel
    diagonal: Float[Array, " nodes"]
    left: Float[Array, " nodes"]
    right: Float[Array, " nodes"]

    @property
    def scale(self) -> Float[Array, " nodes"]:
        """The factors that make the entries of a residual comparable."""
        return self.left * self.matrix.pattern.to_user_order(self.diagonal**-0.5)

    def __call__(self, b: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """An approximate solution."""
        pattern = self.matrix.pattern
        return self.right * pattern.to_user_order(
            self.precondition(pattern.to_inner_order(self.left * b))
        )

    def resident(self) -> "TwoLevels":
        """The same for fields that stay in their shards."""
        left, right = (to_shards(self.matrix.pattern, a) for a in (self.left, self.right))
        return with_numbering(self._replace(left=left, right=right), resident=True)

    def product(self, u: Array) -> Array:
        def times(a: SparseMatrix, u: Array) -> Array:
            return a.pattern.multiply(a.blocks, u)

        terms = (times(left, times(right, u)) for left, right in self.matrix.factors)
        return sum(terms, times(self.matrix.plain, u))

    def precondition(self, r: Array) -> Array:
        return applied(self.patches, r) + self.coarse(r)


def two_level_solve(
    a: MatrixMap, mass: Any, nodes: Any, b: Any, transpose: bool
) -> tuple[Float[Array, "nodes ..."], Array]:
    """x with Ax = b or Aᵀx = b, or NaN; and the iterations of conjugate gradients."""
    count, (mass, nodes, b) = len(b), (pad(v, a.rows) for v in (mass, nodes, b))
    levels = two_levels(a.matrix, mass, nodes, transpose)
    x, solved, steps = _by_cg(levels, b)
    xp = namespace(x)

    def again(_: tuple) -> tuple:
        return _by_gmres(levels, b), xp.asarray(True)

    return trim(
        repeat(xp, lambda state: ~xp.asarray(state[1]), again, (x, solved))[0], count
    ), steps


@kernel("transpose")
def two_levels(matrix: Any, mass: Array, nodes: Array, transpose: bool) -> TwoLevels:
    """For a matrix at its padded size. The padding has no mass."""
    pattern, diagonal = matrix.pattern, matrix.diagonal()
    weights = jnp.where(diagonal @ abs(mass) < 0, -1.0, 1.0) * abs(mass)
    matrix, ones = matrix.scale(rows=weights), jnp.ones_like(mass)
    matrix, left, right = (matrix.T, ones, weights) if transpose else (matrix, weights, ones)
    diagonal = pattern.to_inner_order(jnp.where(diagonal * mass == 0, 1.0, abs(diagonal * mass)))

    def own(a: SparseMatrix) -> Patches:
        return diagonal_patches(pattern, a.blocks, min(PATCH, len(mass)))

    # Of the paths that leave a patch and return, only those to the same node are counted.
    patches = sum((own(a) @ own(b) for a, b in matrix.factors), own(matrix.plain))
    inverses = inverted(patches, diagonal - jnp.diagonal(patches, axis1=1, axis2=2).ravel())
    coarse = coarse_level(matrix, *map(pattern.to_inner_order, (nodes, mass != 0)))
    return TwoLevels(matrix, inverses, coarse, diagonal, left, right)


@kernel(iterative=True)
def _by_cg(k: TwoLevels, b: Array) -> tuple[Array, Array, Array]:
    """x, whether it is the solution, and the steps. It takes none unless K is symmetric."""
    pattern = k.matrix.pattern
    b = pattern.to_inner_order(per_node(k.left, b) * b)
    # Any two rough fields show an asymmetry.
    u, v = (wave(jnp.arange(len(b)) ** 2.0) * k.diagonal**-0.5 for wave in (jnp.sin, jnp.cos))
    symmetric = abs(u @ k.product(v) - v @ k.product(u)) <= MAX_ASYMMETRY * len(b) ** 0.5
    x, _, steps = conjugate_gradients(
        k.product, k.precondition, b, jnp.where(symmetric, TOLERANCE, 1.0)
    )
    scale = per_node(k.diagonal**-0.5, b)
    residual, size = (jnp.linalg.norm((scale * r).ravel()) for r in (b - k.product(x), b))
    solved = residual <= MAX_RESIDUAL * size
    return nan_unless(solved, per_node(k.right, x) * pattern.to_user_order(x)), solved, steps


@kernel(iterative=True)
def _by_gmres(k: TwoLevels, b: Array) -> Array:
    pattern, scale = k.matrix.pattern, per_node(k.diagonal**-0.5, b)
    b = pattern.to_inner_order(per_node(k.left, b) * b)
    y = gmres(lambda v: scale * k.product(k.precondition(v / scale)), scale * b)
    return per_node(k.right, b) * pattern.to_user_order(k.precondition(y / scale))
