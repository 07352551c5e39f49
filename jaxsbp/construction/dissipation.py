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
from jaxsbp.core.shards import replicate, shard
from jaxsbp.cutcells.integrals import Integrals
from jaxsbp.cutcells.panels import Links
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.fits import Fit
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.plan import StencilPlan
from jaxsbp.stencils.tiles import symmetric_half


class Faces(TraceQuadrature):
    """One point between each pair of neighbouring cells. The dissipation is Au = lift(jump(u)).

    Attributes:
        points: The middle of the two cells' common faces. Padding repeats a real point.
        weights: The area of those faces, which is zero on padding.
    """

    _links: Links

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


def jump_trace(
    stencils: StencilPlan, links: Links, integrals: Integrals, fits: tuple[Fit, ...], degree: int
) -> Trace:
    """J, with the stencils in the user's node numbers."""
    nodes, sides, values = _jump_terms(stencils, links, integrals, degree)
    inverses = replicate(tuple(fit.inverse for fit in fits), stencils.layout.pattern.devices)
    return Trace(nodes, inverses, sides, values)


@kernel("degree")
def _jump_terms(
    stencils: StencilPlan, links: Links, integrals: Integrals, degree: int
) -> tuple[tuple[Array, ...], Array, Array]:
    (groups, layout), sides = stencils, jnp.stack([links.left, links.right], axis=1)
    values = integrals.bases.of(sides).at(integrals.link_points[:, None, None], degree)
    nodes = tuple(layout.pattern.order[group.nodes] for group in groups)
    signed = values * np.array([1, -1])[:, None, None]
    return replicate((nodes, layout.row[sides], signed), layout.pattern.devices)


@kernel()
def _face_blocks(layout: Layout, trace: Trace, weights: Array) -> Array:
    own = cell_terms(trace, weights, trace.slot, sum(map(len, trace.inverses)))

    def across(weights: Array, values: Array, link: Array) -> Array:
        left, right = values[link, :, 0]
        return weights[link] * jnp.outer(right, left)[:, None]

    half = symmetric_half(layout, trace.inverses, own, Partial(across, weights, trace.values))
    return shard(half + layout.pattern.transpose(half), layout.pattern.devices)
