"""The boundary operators Eₖ = RᵀBNₖR of the paper's (11).

E is kept as its factors, which boundary conditions need anyway: R interpolates to the boundary's
quadrature points, B holds their weights and Nₖ their normals. `matrix(normals[:, k])` forms it.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.construction.traces import Trace, TraceQuadrature, apply_trace, cell_terms
from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import devices_in
from jaxsbp.core.padding import namespace, on_device
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.cutcells.integrals import Bases, length
from jaxsbp.cutcells.panels import Walls
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.errors import InputError
from jaxsbp.linalg.sparse import SparseMatrix, warn_of_listing
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import on_walls


class Boundary(TraceQuadrature):
    """The quadrature on the boundary, with which Eₖ = RᵀBNₖR.

    Attributes:
        points: The quadrature points. Padding repeats a real point.
        weights: The diagonal of B, which is zero on padding.
        normals: The outward unit normals N.
    """

    normals: Float[Array, "points dim"]
    _labels: Int[Array, " points"]
    _names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The names that `on` accepts."""
        return tuple(dict.fromkeys(name for names in self._names for name in names))

    def interpolate(self, u: Any) -> Float[Array, "points ..."]:
        """Ru, the values of a field at the points.

        Args:
            u: A field, of shape (N,) or (N, ...).
        """
        return apply_trace(self._trace, self._padded(u))

    def entries(self) -> tuple[Int[Array, " nnz"], Int[Array, " nnz"], Float[Array, " nnz"]]:
        """The points, nodes and values of R. Padding has value 0, and may repeat any position."""
        warn_of_listing(self._trace.numbering)
        return _entries(self._trace)

    def on(self, name: str) -> Bool[Array, " points"]:
        """Which points lie on one part of the boundary.

        Args:
            name: The name of a shape, or a side of the box such as "x-".
        """
        if name not in self.names:
            raise InputError(
                f"No boundary is named {name!r:.60}. Use {', '.join(map(repr, self.names))}, "
                "or give a shape that name with name=."
            )
        xp = namespace(self._labels)
        marked = xp.array([name in names for names in self._names] + [False])
        return on_device(marked[xp.asarray(self._labels)])

    def matrix(self, g: Any = 1.0) -> SparseMatrix:
        """RᵀB diag(g) R, which is Eₖ for g = `normals[:, k]`.

        Args:
            g: One number, or one for each point.
        """
        blocks = _boundary_blocks(self._layout, self._inverses[-1], self._trace, self._weighted(g))
        return SparseMatrix(self._layout.pattern, blocks, self._count)


def boundary_terms(
    layout: Layout,
    walls: Walls,
    quadrature: FaceQuadrature,
    bases: Bases,
    nodes: Array,
    inverse: Array,
    lower: Array,
    degree: int,
) -> tuple[Array, Array, Trace, Array, Array]:
    """The points, B, R, N and labels of (11), on the quadrature that gave the cells' moments.

    R evaluates the fit of each point's cell. `nodes` and `inverse` are those of the last group.
    """
    x, normals = quadrature.points[walls.panel], quadrature.normals[walls.panel]
    if layout.numbering is not None:
        # A part with no walls pads with any panel, where its cell's fit may be far from the field.
        x = jnp.where(walls.live[0], x, bases.anchor[walls.cell, None])
    area = length(normals)[..., None]
    outward = jnp.where(area == 0, walls.normal[:, None], normals / jnp.where(area == 0, 1, area))
    fits = (nodes[layout.wall_rows],), (inverse[layout.wall_rows],)
    return (
        lower + x.reshape(-1, len(lower)),
        (area * walls.live[:, None, None]).ravel(),
        Trace(*fits, layout.wall_slot[:, None], bases.of(walls.cell).at(x, degree)[:, None]),
        outward.reshape(-1, len(lower)),
        jnp.repeat(jnp.where(walls.live, walls.label, -1), x.shape[1]),
    )


def with_real_padding(
    points: Any, weights: Any, normals: Any, labels: Any
) -> tuple[Any, Any, Any, Any]:
    """The columns of all parts, of which one with no walls has had no real point to repeat."""
    xp, real = namespace(points, normals, labels), labels >= 0
    points, normals = (xp.where(real[:, None], a, a[real.argmax()]) for a in (points, normals))
    return points, weights, normals, labels


def trace_entries(trace: Trace) -> tuple[Array, Array, Array]:
    """The points, nodes and values of the boundary's R, within a part."""
    cell = trace.slot[:, 0]
    values = jnp.einsum("sqb,snb->sqn", trace.values[:, 0], trace.inverses[0][cell])
    nodes = jnp.broadcast_to(trace.nodes[0][cell][:, None], values.shape)
    return jnp.arange(values.size) // values.shape[2], nodes.ravel(), values.ravel()


@kernel()
def _entries(trace: Trace) -> tuple[Array, Array, Array]:
    return trace_entries(replicate(trace, devices_in(trace.numbering)).joined())


@kernel()
def _boundary_blocks(layout: Layout, inverse: Array, trace: Trace, weights: Array) -> Array:
    def one_part(layout: Layout, inverse: Array, trace: Trace, weights: Array) -> Array:
        own = cell_terms(trace, weights, layout.wall_rows[trace.slot], len(inverse))
        return on_walls(layout, inverse, own)

    return by_parts(layout.pattern.devices, one_part, layout, inverse, trace, weights)
