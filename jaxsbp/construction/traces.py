"""Values on the boundary and jumps between cells, and their transposes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxsbp.core.checks import as_field
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import namespace, pad, trim
from jaxsbp.core.shards import shard
from jaxsbp.cutcells.integrals import Bases, length
from jaxsbp.cutcells.panels import Links, Walls
from jaxsbp.cutcells.quadrature import FaceQuadrature
from jaxsbp.errors import InputError
from jaxsbp.linalg.sparse import SparseMatrix
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import Inverses, on_walls, symmetric_half


class Trace(eqx.Module):
    """R u = Σ_sides φ P u at sets of points. `slot` finds each side among all groups' rows."""

    nodes: tuple[Int[Array, "rows stencil"], ...]
    inverses: Inverses
    slot: Int[Array, "sets sides"]
    values: Float[Array, "sets sides points basis"]

    def coefficients(self, u: Float[Array, "nodes fields"]) -> Float[Array, "rows basis fields"]:
        """P u."""
        pairs = zip(self.nodes, self.inverses, strict=True)
        return jnp.concatenate([jnp.einsum("rsb,rsf->rbf", p, u[at]) for at, p in pairs])

    def __call__(self, u: Float[Array, "nodes ..."]) -> Float[Array, "points ..."]:
        fit = self.coefficients(u.reshape(len(u), -1))
        at_points = jnp.einsum("sdpb,sdbf->spf", self.values, fit[self.slot])
        return at_points.reshape(-1, *u.shape[1:])

    def lift(
        self, weights: Array, g: Float[Array, "points ..."], size: int
    ) -> Float[Array, "nodes ..."]:
        """Rᵀ B g, on `size` nodes."""
        like = jax.ShapeDtypeStruct((size, *g.shape[1:]), float)
        return jax.linear_transpose(self.__call__, like)((g.T * weights).T)[0]

    def local_mean(self, u: Float[Array, "nodes ..."]) -> Float[Array, "points ..."]:
        """Each node counts by the square of its weight in the cell's value at the anchor."""
        shares = (p[..., :1] ** 2 for p in self.inverses)
        inverses = tuple(s / (s.sum(axis=1, keepdims=True) + 1e-100) for s in shares)
        sides = jnp.ones_like(self.values[..., :1]) / self.values.shape[1]
        return Trace(self.nodes, inverses, self.slot, sides)(u)

    def to_scipy(self, count: int) -> scipy.sparse.csr_array:
        trace = jax.tree.map(np.asarray, self)
        sets, _, points, size = trace.values.shape
        fits = scipy.sparse.vstack(
            [
                _sparse(np.arange(p[:, 0].size).reshape(-1, 1, size), at[..., None], p, count)
                for at, p in zip(trace.nodes, trace.inverses, strict=True)
            ]
        )
        rows = np.arange(sets * points).reshape(sets, 1, points, 1)
        columns = size * np.int64(1) * trace.slot[..., None, None] + np.arange(size)
        return _sparse(rows, columns, trace.values, fits.shape[0]) @ fits


def _sparse(rows: np.ndarray, columns: Any, values: Any, count: int) -> scipy.sparse.csr_array:
    where = tuple(a.ravel() for a in np.broadcast_arrays(rows, columns))
    return scipy.sparse.csr_array((values.ravel(), where), (rows.size, count))


class _TraceQuadrature(eqx.Module):
    """Quadrature points with a trace at each. Padding has weight 0 and repeats a real point."""

    points: Float[Array, "points dim"]
    weights: Float[Array, " points"]
    _trace: Trace
    _layout: Layout
    _inverses: Inverses
    _count: int = eqx.field(static=True)

    def lift(self, g: Any) -> Float[Array, "nodes ..."]:
        """Rᵀ B g, where R is the trace and B holds the weights."""
        size = len(self._layout.pattern.order)
        return trim(_lift(self._trace, self.weights, self._at_points(g), size), self._count)

    def local_mean(self, u: Any) -> Float[Array, "points ..."]:
        """A mean of u near each point. It is first-order accurate, but keeps u's bounds."""
        return _local_mean(self._trace, self._padded(u))

    def _padded(self, u: Any) -> Array:
        return pad(as_field(u, self._count, "u", "node"), len(self._layout.pattern.order))

    def _weighted(self, g: Any) -> Array:
        g = self._at_points(g)
        xp = namespace(self.weights, g)
        return xp.asarray(self.weights) * xp.asarray(g)

    def _at_points(self, g: Any) -> Array:
        count = len(self.weights)
        return as_field(np.ones(count) * g if np.ndim(g) == 0 else g, count, "g", "point")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(points={self.weights.shape[-1]})"


class Boundary(_TraceQuadrature):
    """The boundary rule of the construction: Eₖ = Rᵀ B Nₖ R, with outward unit normals N."""

    normals: Float[Array, "points dim"]
    _labels: Int[Array, " points"]
    _names: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The names that `on` accepts."""
        return tuple(dict.fromkeys(name for names in self._names for name in names))

    def interpolate(self, u: Any) -> Float[Array, "points ..."]:
        """R u."""
        return _apply(self._trace, self._padded(u))

    def entries(self) -> tuple[Int[Array, " nnz"], Int[Array, " nnz"], Float[Array, " nnz"]]:
        """The points, nodes and values of R. Padding has value 0, and may repeat any position."""
        return _entries(self._trace)

    def on(self, name: str) -> Bool[Array, " points"]:
        """Which points lie on the named shape, or on a side of the box such as "x-"."""
        if name not in self.names:
            raise InputError(
                f"No boundary is named {name!r:.60}. Use {', '.join(map(repr, self.names))}, "
                "or give a shape that name with name=."
            )
        return jnp.array([name in names for names in self._names] + [False])[self._labels]

    def matrix(self, g: Any = 1.0) -> SparseMatrix:
        """Rᵀ B diag(g) R."""
        blocks = _boundary_blocks(self._layout, self._inverses[-1], self._trace, self._weighted(g))
        return SparseMatrix(self._layout.pattern, blocks, self._count)


class Faces(_TraceQuadrature):
    """One point between each pair of neighbouring cells. The dissipation is A u = lift(jump(u))."""

    _links: Links

    def jump(self, u: Any) -> Float[Array, "points ..."]:
        """The difference between the two cells' polynomials."""
        return _apply(self._trace, self._padded(u))

    def matrix(self, g: Any = 1.0) -> SparseMatrix:
        """The matrix of u -> lift(g * jump(u))."""
        blocks = _face_blocks(self._layout, self._trace, self._weighted(g))
        return SparseMatrix(self._layout.pattern, blocks, self._count)


class BoundaryQuadrature(NamedTuple):
    points: Float[Array, "points dim"]
    weights: Float[Array, " points"]
    normals: Float[Array, "points dim"]
    labels: Int[Array, " points"]
    trace: Trace


@kernel("degree", light=True)
def boundary_quadrature(
    layout: Layout,
    walls: Walls,
    quadrature: FaceQuadrature,
    bases: Bases,
    cells: Trace,
    lower: Array,
    degree: int,
) -> BoundaryQuadrature:
    """The very points that closed the cells, with the fit of each one's cell."""
    x, normals = quadrature.points[walls.panel], quadrature.normals[walls.panel]
    area = length(normals)[..., None]
    outward = jnp.where(area == 0, walls.normal[:, None], normals / jnp.where(area == 0, 1, area))
    fits = (cells.nodes[-1][layout.wall_rows],), (cells.inverses[-1][layout.wall_rows],)
    return BoundaryQuadrature(
        points=lower + x.reshape(-1, len(lower)),
        weights=(area * walls.live[:, None, None]).ravel(),
        normals=outward.reshape(-1, len(lower)),
        labels=jnp.repeat(jnp.where(walls.live, walls.label, -1), x.shape[1]),
        trace=Trace(*fits, layout.wall_slot[:, None], bases.of(walls.cell).at(x, degree)[:, None]),
    )


_apply = jax.jit(Trace.__call__)
_local_mean = jax.jit(Trace.local_mean)
_lift = kernel("size")(Trace.lift)


@kernel()
def _entries(trace: Trace) -> tuple[Array, Array, Array]:
    cell = trace.slot[:, 0]
    values = jnp.einsum("sqb,snb->sqn", trace.values[:, 0], trace.inverses[0][cell])
    nodes = jnp.broadcast_to(trace.nodes[0][cell][:, None], values.shape)
    return jnp.arange(values.size) // values.shape[2], nodes.ravel(), values.ravel()


def _own_terms(trace: Trace, weights: Array, cells: Array, count: int) -> Array:
    weights = weights.reshape(len(cells), 1, -1, 1)
    terms = (weights * trace.values).swapaxes(2, 3) @ trace.values
    return jnp.zeros((count, *terms.shape[2:])).at[cells].add(terms)


@kernel()
def _boundary_blocks(layout: Layout, inverse: Array, trace: Trace, weights: Array) -> Array:
    own = _own_terms(trace, weights, layout.wall_rows[trace.slot], len(inverse))
    return shard(on_walls(layout, inverse, own), layout.pattern.devices)


@kernel()
def _face_blocks(layout: Layout, trace: Trace, weights: Array) -> Array:
    own = _own_terms(trace, weights, trace.slot, sum(map(len, trace.inverses)))

    def across(weights: Array, values: Array, link: Array) -> Array:
        left, right = values[link, :, 0]
        return weights[link] * jnp.outer(right, left)[:, None]

    half = symmetric_half(layout, trace.inverses, own, Partial(across, weights, trace.values))
    return shard(half + layout.pattern.transpose(half), layout.pattern.devices)
