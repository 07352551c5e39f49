"""The boundary's vertices for moved shapes, and whether the plan still holds, on the device."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.padding import AnyArray
from jaxsbp.cutcells.roots import Projector, Tracks
from jaxsbp.geometry.tables import Tables


class Joints(eqx.Module):
    """The vertices of the unclipped boundary, and the clipped ones as combinations of them.

    Attributes:
        triangles: Those of all polyhedra, merged and facing outwards.
        pinned: The vertex of a polyhedron that each joint is, or -1.
        points: Where the joints were planned, as fractions of the box.
        sliding: The joints that follow surfaces.
        parents: For each vertex of the boundary, the joints that `weights` combine.
        limits: A point, a surface, the sign that its level must keep there, and the vertex that is
            at fault if it does not. The points are the boundary's vertices, then the polyhedra's.
        polyhedra: How many there are.
    """

    triangles: Int[AnyArray, "triangles 3"]
    pinned: Int[AnyArray, " joints"]
    points: Float[AnyArray, "joints 3"]
    sliding: Tracks
    parents: Int[AnyArray, "movers 3"]
    weights: Float[AnyArray, "movers 3"]
    limits: tuple[AnyArray, ...]
    polyhedra: int = eqx.field(static=True)

    def vertices(self, project: Projector) -> Float[Array, "movers 3"]:
        """On flat surfaces these are final, and on curved ones they are still on the chords."""
        tables, index = project.tables, self.sliding.index
        given = jnp.asarray(tables.vertices)[self.pinned]
        joints = jnp.where(self.pinned[:, None] >= 0, given, self.points * tables.extent)
        joints = joints.at[index].set(project.many(joints[index], self.sliding))
        # Differences keep a coordinate exact where all three corners share it.
        base, *others = joints[self.parents.T]
        return base + sum(
            w[:, None] * (x - base) for w, x in zip(self.weights.T[1:], others, strict=True)
        )

    def beyond_limits(
        self, tables: Tables, safe: Array, vertices: Float[Array, "movers 3"], tolerance: Array
    ) -> Bool[Array, " movers"]:
        """Which vertices have left their triangle, or are near one that has crossed a surface."""
        point, surface, sign, mover = self.limits
        x = jnp.concatenate([vertices, jnp.asarray(tables.vertices)])[point]
        level = sign * tables.select(surface, safe).level(x)
        return jnp.zeros(len(vertices), bool).at[mover].max(level < -tolerance[mover])
