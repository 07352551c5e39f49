"""The paper's interpolation operators R, from the nodes to quadrature points on faces."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.core.checks import as_field
from jaxsbp.core.compilation import kernel
from jaxsbp.core.numbering import Numbering, shifted, spread
from jaxsbp.core.padding import namespace, pad, trim
from jaxsbp.core.shards import by_parts, gathered
from jaxsbp.stencils.layout import Layout
from jaxsbp.stencils.tiles import Inverses


class Trace(eqx.Module):
    """R u = Σ_sides φ P u at sets of points. `slot` finds each side among all groups' rows.

    `nodes` are in the user's numbers, unless the trace is in parts and has a `numbering`.
    """

    nodes: tuple[Int[Array, "rows stencil"], ...]
    inverses: Inverses
    slot: Int[Array, "sets sides"]
    values: Float[Array, "sets sides points basis"]
    numbering: Numbering | None = None

    def coefficients(self, u: Float[Array, "nodes fields"]) -> Float[Array, "rows basis fields"]:
        """P u, within a part."""
        pairs = zip(self.nodes, self.inverses, strict=True)
        return jnp.concatenate([(p[..., None] * u[at][:, :, None]).sum(axis=1) for at, p in pairs])

    def __call__(self, u: Float[Array, "nodes ..."]) -> Float[Array, "points ..."]:
        def one_part(own: Trace, u: Array) -> Array:
            fit = own.coefficients(u.reshape(len(u), -1))
            at_points = jnp.einsum("sdpb,sdbf->spf", own.values, fit[own.slot])
            return at_points.reshape(-1, *u.shape[1:])

        if (numbering := self.numbering) is None:
            return one_part(self, u)
        return numbering.whole(by_parts(numbering.devices, one_part, self, spread(numbering, u)))

    def lift(
        self, weights: Array, g: Float[Array, "points ..."], size: int
    ) -> Float[Array, "nodes ..."]:
        """Rᵀ B g, on `size` nodes."""
        like = jax.ShapeDtypeStruct((size, *g.shape[1:]), float)
        return jax.linear_transpose(self.__call__, like)((g.T * weights).T)[0]

    def mean(self) -> "Trace":
        """A local mean. Each node counts by the square of its weight at the cell's anchor."""
        shares = (p[..., :1] ** 2 for p in self.inverses)
        inverses = tuple(s / (s.sum(axis=1, keepdims=True) + 1e-100) for s in shares)
        sides = namespace(self).ones_like(self.values[..., :1]) / self.values.shape[1]
        return Trace(self.nodes, inverses, self.slot, sides, self.numbering)

    def joined(self) -> "Trace":
        """The parts' traces as one, in the user's numbers. All arrays must be whole."""
        if (numbering := self.numbering) is None or numbering.devices is None:
            return self
        parts, xp, start, slot = numbering.devices.size, namespace(self), 0, self.slot
        for rows in (len(at) // parts for at in self.nodes):
            whole = shifted(self.slot - start, parts, rows) + parts * start
            slot, start = xp.where(self.slot >= start, whole, slot), start + rows
        nodes = tuple(map(numbering.in_user_numbers, self.nodes))
        return Trace(nodes, self.inverses, slot, self.values)

    def fits(self, count: int) -> scipy.sparse.csr_array:
        """P for all the cells, of a trace that is on the host."""
        blocks = []
        for at, inverse in zip(self.joined().nodes, self.inverses, strict=True):
            row, place, term = where = inverse.nonzero()
            entries = inverse[where], (inverse.shape[2] * row + term, at[row, place])
            blocks.append(scipy.sparse.csr_array(entries, (inverse[:, 0].size, count)))
        return scipy.sparse.vstack(blocks)

    def factors(self, count: int) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """φ and P, of a trace that is on the host."""
        (sets, _, points, size), fits = self.values.shape, self.fits(count)
        rows = np.arange(sets * points).reshape(sets, 1, points, 1)
        columns = size * np.int64(1) * self.joined().slot[..., None, None] + np.arange(size)
        return _sparse(rows, columns, self.values, fits.shape[0]), fits

    def to_scipy(self, count: int) -> scipy.sparse.csr_array:
        values, fits = jax.tree.map(gathered, self).factors(count)
        return values @ fits


def _sparse(rows: np.ndarray, columns: Any, values: Any, count: int) -> scipy.sparse.csr_array:
    where = tuple(a.ravel() for a in np.broadcast_arrays(rows, columns))
    return scipy.sparse.csr_array((values.ravel(), where), (rows.size, count))


class TraceQuadrature(eqx.Module):
    """Quadrature points with a trace at each. Padding has weight 0 and repeats a real point."""

    points: Float[Array, "points dim"]
    weights: Float[Array, " points"]
    _trace: Trace
    _layout: Layout
    _inverses: Inverses
    _count: int = eqx.field(static=True)

    def lift(self, g: Any) -> Float[Array, "nodes ..."]:
        """RᵀBg, which takes values at the points back to the nodes.

        Args:
            g: One number, or an array with a row for each point.
        """
        size = len(self._layout.pattern.order)
        return trim(_lift(self._trace, self.weights, self._at_points(g), size), self._count)

    def local_mean(self, u: Any) -> Float[Array, "points ..."]:
        """A mean of u near each point. It is first-order accurate, but keeps u's bounds.

        Args:
            u: A field, of shape (N,) or (N, ...).
        """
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


apply_trace = kernel()(Trace.__call__)
_lift = kernel("size")(Trace.lift)


@kernel()
def _local_mean(trace: Trace, u: Array) -> Array:
    return trace.mean()(u)


def cell_terms(trace: Trace, weights: Array, cells: Array, count: int) -> Array:
    """Σ φ B φᵀ over the points of each of `count` cells."""
    weights = weights.reshape(len(cells), 1, -1, 1)
    terms = (weights * trace.values).swapaxes(2, 3) @ trace.values
    return jnp.zeros((count, *terms.shape[2:])).at[cells].add(terms)
