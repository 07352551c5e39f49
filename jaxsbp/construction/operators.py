"""The summation-by-parts operators: Dₖ = M⁻¹(Sₖ + ½Eₖ), with Sₖ skew and Eₖ symmetric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxsbp.construction.boundary import Boundary
from jaxsbp.construction.dissipation import Faces
from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.reconstruction import Reconstruction, l2_distance, values_at
from jaxsbp.construction.status import Status
from jaxsbp.construction.traces import Trace
from jaxsbp.core.checks import as_field, as_floats, concrete, listed, located, whole_number
from jaxsbp.core.compilation import kernel, rowwise
from jaxsbp.core.functions import check_point_function
from jaxsbp.core.padding import is_traced, namespace, on_device, pad, padded_size, trim, under_jit
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.core.tuning import TUNING
from jaxsbp.cutcells.locator import Locator
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain, host_geometry
from jaxsbp.geometry.membership import contained
from jaxsbp.linalg.fields import row_sum
from jaxsbp.linalg.pattern import BLOCK, Pattern
from jaxsbp.linalg.sparse import SparseMatrix, warn_of_listing
from jaxsbp.stencils.layout import Layout


class Pairs(NamedTuple):
    """S[i, j] = skew = -S[j, i], with i < j. Padding has skew = 0."""

    i: Int[Array, " pairs"]
    j: Int[Array, " pairs"]
    skew: Float[Array, "pairs dim"]


class Matrices(NamedTuple):
    """The operators as SciPy's sparse arrays. S, E and D hold one for each axis."""

    M: scipy.sparse.csr_array
    A: scipy.sparse.csr_array
    R: scipy.sparse.csr_array
    S: tuple[scipy.sparse.csr_array, ...]
    E: tuple[scipy.sparse.csr_array, ...]
    D: tuple[scipy.sparse.csr_array, ...]


class Operators(eqx.Module):
    """The derivatives Dₖ = M⁻¹(Sₖ + ½Eₖ) of the paper's Definition 2, which `operators` returns.

    Dₖ is exact to degree p, and M integrates degree 2p - 1 exactly. Fields have shape (N,) or
    (N, ...), in the order of `nodes`.

    Attributes:
        nodes: The cloud, of shape (N, d).
        mass: The diagonal of the norm M, which holds the quadrature weights.
        skew: The skew-symmetric matrix Sₖ for each axis.
        boundary: The quadrature on the boundary, from which Eₖ is made.
        faces: The jumps between cells, from which the dissipation A is made.
        domain: Where the operators live.

    Example:
        Summation by parts: ∫ u ∂v + ∫ v ∂u is the boundary integral of uv n, for any u and v.

        >>> import numpy as np
        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
        >>> u, v = np.random.default_rng(0).normal(size=(2, 144))
        >>> inside = ops.integrate(u * ops.derivative(v, 0) + v * ops.derivative(u, 0))
        >>> edge = ops.boundary
        >>> uv = edge.interpolate(u) * edge.interpolate(v)
        >>> outside = edge.weights @ (uv * edge.normals[:, 0])
        >>> bool(abs(inside - outside) < 1e-12)
        True
    """

    nodes: Float[Array, "nodes dim"]
    mass: Float[Array, " nodes"]
    skew: tuple[SparseMatrix, ...]
    boundary: Boundary
    faces: Faces
    domain: Domain
    _cells: Reconstruction
    _locator: Locator
    _status: Status
    _metric: Float[Array, "padded dim dim"] | None = None

    @property
    def degree(self) -> int:
        """The degree p to which derivatives are exact."""
        return self._cells.degree

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.nodes.shape[-1]

    @property
    def pairs(self) -> Pairs:
        """The entries of S above its diagonal."""
        warn_of_listing(self.skew[0].pattern)
        return replicate(self._pairs(), self.skew[0].pattern.devices)

    @property
    def misfit(self) -> Misfit:
        """The dissipation of what the jumps miss. Each use of this property computes it anew."""
        return Misfit(self._cells, self.faces._layout, self.nodes)

    def derivative(self, u: Any, axis: int) -> Float[Array, "nodes ..."]:
        """The derivative Dₖu along one axis.

        Args:
            u: A field, of shape (N,) or (N, ...).
            axis: The axis k, counted from 0.
        """
        axis = whole_number(axis, "axis", -self.dim, self.dim - 1) % self.dim
        rule, skew = self.boundary, self.skew[axis]
        arrays = rule._trace, rule.weights, rule.normals, self._padded(self.mass), self._padded(u)
        return trim(_derivative(skew.pattern, skew.blocks, *arrays, axis), len(self.nodes))

    def gradient(self, u: Any) -> Float[Array, "nodes ... dim"]:
        """Dₖu for every k, along a new last axis.

        Args:
            u: A field, of shape (N,) or (N, ...).
        """
        return on_device(_stacked(*(self.derivative(u, axis) for axis in range(self.dim))))

    def divergence(self, f: Any) -> Float[Array, "nodes ..."]:
        """The divergence Σₖ Dₖ f[..., k].

        Args:
            f: A vector field, of shape (N, ..., d).
        """
        f = as_field(f, len(self.nodes), "f", "node")
        if f.ndim < 2 or f.shape[-1] != self.dim:
            raise InputError(
                f"f must have a last axis of length {self.dim}, but has shape {f.shape}."
            )
        parts = (self.derivative(part, k) for k, part in enumerate(_components(f)))
        return on_device(row_sum(*parts))

    def integrate(self, u: Any) -> Float[Array, "..."]:
        """The integral Σᵢ mᵢuᵢ over the domain.

        Args:
            u: A field, of shape (N,) or (N, ...).
        """
        return _integral(self._padded(self.mass), self._padded(u))

    def interpolate(self, u: Any, points: Any) -> Float[Array, "..."]:
        """The values of the cells' polynomial fits of u, which have degree p.

        Args:
            u: A field, of shape (N,) or (N, ...).
            points: Points of the domain, of shape (..., d).
        """
        points = as_floats(points, "points")
        if points.shape[-1:] != (self.dim,):
            raise InputError(f"points must have shape (..., {self.dim}), not {points.shape}.")
        flat, u = points.reshape(-1, self.dim), self._padded(u)
        self._check_inside(flat)
        values = values_at(self._cells, self._locator, u, pad(flat, padded_size(len(flat), 256)))
        return trim(values, len(flat)).reshape(*points.shape[:-1], *u.shape[1:])

    def l2_error(self, u: Any, exact: Callable[[Array], Any]) -> Float[Array, ""]:
        """The L2 distance from exact(x) to the reconstruction of u, by the cells' quadrature.

        Args:
            u: A field, of shape (N,) or (N, ...).
            exact: A function of one point, which is called only in the domain.

        Returns:
            The distance, or NaN if u or `exact` has a NaN.
        """
        u = self._padded(u)
        if not callable(exact):
            raise InputError(f"exact must be a function of one point, not {exact!r:.60}.")
        check_point_function(exact, "exact", "f(x)", self.dim)

        def wanted(x: Array) -> Array:
            value = jnp.asarray(exact(x), float)
            if value.shape not in ((), u.shape[1:]):
                raise InputError(
                    f"exact(x) has shape {value.shape}, and u at a node has {u.shape[1:]}. "
                    "Make them agree."
                )
            return value

        return l2_distance(self._cells, self._padded(self.nodes), u, wanted)

    def to_scipy(self) -> Matrices:
        """M, the dissipation A, the boundary's R, and S, E and D for each axis."""
        if is_traced(self):
            raise InputError(
                "to_scipy needs concrete operators. Call it outside jit, grad and vmap."
            )
        self.check()

        def diagonal(values: Any) -> scipy.sparse.csr_array:
            return scipy.sparse.diags_array(np.asarray(values), format="csr")

        def weighted(trace: scipy.sparse.csr_array, weights: Any) -> scipy.sparse.csr_array:
            product = trace.T @ diagonal(weights) @ trace
            return ((product + product.T) / 2).tocsr()

        mass, rule = np.asarray(self.mass), self.boundary
        r, jump = (part._trace.to_scipy(len(mass)) for part in (rule, self.faces))
        skew = tuple(s.to_scipy() for s in self.skew)
        edge = tuple(weighted(r, n * np.asarray(rule.weights)) for n in np.asarray(rule.normals).T)
        slope = tuple(diagonal(1 / mass) @ (s + e / 2) for s, e in zip(skew, edge, strict=True))
        return Matrices(diagonal(mass), weighted(jump, self.faces.weights), r, skew, edge, slope)

    def check(self) -> None:
        """Raise the error of a build that failed under a transformation, and so gave NaN."""
        self._status.check()

    def _pairs(self) -> Pairs:
        """Each pair lies in the part of the node that comes first in the inner order."""
        return _pairs(self.faces._layout, tuple(s.blocks for s in self.skew), len(self.nodes))

    def _padded(self, u: Any) -> Array:
        return pad(as_field(u, len(self.nodes), "u", "node"), len(self.skew[0].pattern.order))

    def _check_inside(self, points: Any) -> None:
        if under_jit() or is_traced(self.mass, self.domain) or (points := concrete(points)) is None:
            return
        geometry = host_geometry(self.domain)
        tolerance = 100 * TUNING.outside_tolerance * geometry.width + geometry.zero
        if len(
            outside := np.flatnonzero(~contained(geometry, points - geometry.origin, tolerance))
        ):
            raise InputError(
                f"Points {listed(outside)} lie outside the domain, the first at "
                f"{located(points[outside[0]])}. Keep points[domain.contains(points)]."
            )

    def __repr__(self) -> str:
        return f"Operators(degree={self.degree}, nodes={self.nodes.shape[-2]}, dim={self.dim})"


@rowwise
def _stacked(*parts: Array) -> Array:
    return namespace(parts).stack(parts, axis=-1)


@rowwise
def _components(f: Array) -> list[Array]:
    return [f[..., k] for k in range(f.shape[-1])]


@kernel()
def _integral(mass: Array, u: Array) -> Array:
    return jnp.tensordot(mass, u, axes=1)


@kernel()
def _derivative(
    pattern: Pattern,
    blocks: Array,
    trace: Trace,
    weights: Array,
    normals: Array,
    mass: Array,
    u: Array,
    axis: int,
) -> Array:
    skew = pattern.to_user_order(pattern.multiply(blocks, pattern.to_inner_order(u)))
    edge = trace.lift(weights * normals[:, axis], trace(u), len(u))
    return ((skew + edge / 2).T / jnp.where(mass == 0, 1.0, mass)).T


@kernel()
def _pairs(layout: Layout, skew: tuple[Array, ...], count: int) -> Pairs:
    def one_part(pattern: Pattern, upper: Array, skew: Any, inner: Array, count: Array) -> Pairs:
        users, inner, local = *map(pattern.at_columns, (pattern.order, inner)), jnp.arange(BLOCK)
        row = BLOCK * pattern.block_rows[upper][:, None, None] + local[:, None]
        column = BLOCK * pattern.columns.ravel()[upper][:, None, None] + local
        i, j = users[row], users[column]
        real = (inner[row] < inner[column]) & (inner[column] < count)
        values = jnp.stack([blocks[upper] * real * jnp.sign(j - i) for blocks in skew], axis=-1)
        low, high = jnp.where(real, jnp.minimum(i, j), 0), jnp.where(real, jnp.maximum(i, j), 1)
        return Pairs(low.ravel(), high.ravel(), values.reshape(-1, len(skew)))

    arrays = layout.pattern, layout.upper, skew, jnp.arange(len(layout.pattern.order))
    return by_parts(layout.pattern.devices, one_part, *arrays, shared=(count,))
