"""The dissipation A = JᵀBJ of the paper's (15), where J = R⁺ - R⁻ is the jump across a face.

As in the paper there is one point on each face. Here a face is all that two cells have in common.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsbp.construction.traces import Trace, TraceQuadrature, apply_trace, cell_terms
from jaxsbp.core.compilation import kernel
from jaxsbp.core.shards import by_parts
from jaxsbp.cutcells.integrals import Integrals
from jaxsbp.cutcells.panels import Links
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.plan import StencilPlan
from jaxsbp.stencils.tiles import Penalty, penalty_blocks


class Faces(TraceQuadrature):
    """One point between each pair of neighbouring cells. The dissipation is Au = lift(jump(u)).

    Attributes:
        points: The middle of the two cells' common faces. Padding repeats a real point.
        weights: The area of those faces, which is zero on padding.
    """

    _links: Links
    _shrink: Float[Array, " points"] | None

    def jump(self, u: Any) -> Float[Array, "points ..."]:
        """Ju, the difference between the two cells' fits of a field.

        Args:
            u: A field, of shape (N,) or (N, ...).
        """
        return apply_trace(self._trace, self._padded(u))

    def matrix(self, g: Any = 1.0) -> SparseMatrix:
        """JᵀB diag(g) J, which is A for g = 1.

        Args:
            g: One number, or one for each point.
        """
        blocks = _face_blocks(self._layout, self._trace, self._weighted(g))
        return SparseMatrix(self._layout.pattern, blocks, self._count)


def jump_terms(
    stencils: StencilPlan, links: Links, integrals: Integrals, degree: int
) -> tuple[tuple[Array, ...], Array, Array]:
    """The `nodes`, `slot` and `values` of the trace J."""
    (groups, layout), sides = stencils, jnp.stack([links.left, links.right], axis=1)
    values = integrals.bases.of(sides).at(integrals.link_points[:, None, None], degree)
    nodes = tuple(layout.in_fields(group.fit_nodes) for group in groups)
    return nodes, layout.row[sides], values * np.array([1, -1])[:, None, None]


def face_penalty(jump: Trace, weights: Array) -> Penalty:
    """Jᵀ diag(weights) J."""

    def across(weights: Array, values: Array, link: Array) -> Array:
        left, right = values[link, :, 0]
        return weights[link] * jnp.outer(right, left)[:, None]

    own = cell_terms(jump, weights, jump.slot, sum(map(len, jump.inverses)))
    return Penalty(own, Partial(across, weights, jump.values))


@kernel()
def _face_blocks(layout: Layout, jump: Trace, weights: Array) -> Array:
    def one_part(layout: Layout, jump: Trace, weights: Array) -> Array:
        return penalty_blocks(layout, jump.nodes, jump.inverses, face_penalty(jump, weights))

    return by_parts(layout.pattern.devices, one_part, layout, jump, weights)
