"""Poisson's equation, heat flow and advection-diffusion, in a symmetric and definite form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_field, nan_unless
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import namespace
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations.conditions import Condition, conditions
from jaxsbp.equations.data import Datum, aligned, broadcast_fields, checked_operators, spacing
from jaxsbp.equations.diffusivity import tensors, warn_if_unresolved
from jaxsbp.equations.linear import LinearEquation
from jaxsbp.equations.pure_neumann import steady_state
from jaxsbp.equations.storage import stored, stored_by_name
from jaxsbp.equations.transport import Flow, TransportTerms
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.sparse import SparseMatrix


class Scheme(NamedTuple):
    """k, χ, χσ and the weights of K. The `flow` and the `matrix` are there if they are constant."""

    k: Float[Array, "nodes dim dim"]
    chi: Float[Array, " points"]
    sigma: Float[Array, " points"]
    weights: Float[Array, " nodes"]
    dirichlet: Condition
    neumann: Condition
    flow: Flow | None
    misfit: Misfit | None
    matrix: MatrixProducts | None = None


class Diffusion(LinearEquation):
    """du/dt + a·∇u = ∇·(k∇u) + s, with u = g or n·k∇u = f on each part of the boundary.

    The paper has no diffusion. This scheme applies its first derivative D twice. R interpolates to
    the boundary, B and N hold the weights and normals there, and χ marks the Dirichlet points:

        G = D - M⁻¹RᵀBχNR,    q = k (Gu + M⁻¹RᵀBχNg),
        M du/dt = -GᵀMq - RᵀBχσ(Ru - g) - Ku + RᵀBf + Ms + the terms of `Advection`.

    This is Nitsche's method, with the penalty that completes its square and σ = k / h on top, for
    the local spacing h. K is `Operators.misfit`, weighted by k h^(d-2), and damps the modes that D
    does not see. So without a velocity the scheme is symmetric and definite on every cloud. Step it
    in time with `sdirk`.

    Args:
        ops: The operators.
        diffusivity: k, as a number or a symmetric (d, d) tensor, as nodal values of either kind,
            or as a function f(x).
        velocity: a, as a constant vector, nodal values, or a function f(x) or f(x, t).
        source: s, as a constant, nodal values or a function f(x, t).
        dirichlet: g, likewise, on all that `neumann` leaves; or a map from boundary names to g.
        neumann: A map from boundary names to f, for the outward normal n.

    Example:
        A heated slab with insulated sides loses half of its heat through each end.

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> slab = sbp.Diffusion(ops, 1.0, source=2.0, neumann={"y-": 0.0, "y+": 0.0})
        >>> u = sbp.solve_steady(slab)
        >>> round(float(slab.flux(u, "x+")), 8)
        -1.0
    """

    diffusivity: Any
    source: Any
    dirichlet: Any
    neumann: Any

    # Programs written for release 0.1 may read this, which adds nothing to the load.
    offset = 0.0

    def __init__(
        self,
        ops: Operators,
        diffusivity: Any,
        *,
        velocity: Any = None,
        source: Any = 0.0,
        dirichlet: Any = 0.0,
        neumann: Any = None,
    ) -> None:
        self.ops, self.velocity = checked_operators(ops), None
        if velocity is not None:
            self._store_velocity(velocity)
        self.diffusivity = stored(diffusivity, "diffusivity", ops.dim, timed=False)
        self.source = stored(source, "source", ops.dim)
        self.dirichlet = stored_by_name(dirichlet, "dirichlet", ops.dim)
        self.neumann = None if neumann is None else stored_by_name(neumann, "neumann", ops.dim)
        self._keep(self._derive(assemble=True))

    @property
    def moving(self) -> bool:
        """Whether there is a velocity."""
        return self.velocity is not None

    @property
    def penalty(self) -> Float[Array, " points"]:
        """What multiplies g - Ru at the boundary's points, at t = 0."""
        return self._penalty(self._derived(assemble=False), 0.0)

    def flux(self, u: Any, name: str, t: Any = 0.0) -> Float[Array, "..."]:
        """∮ n·k∇u over the named boundary, as the scheme passes it, for each field of u.

        It is f on a Neumann boundary and n·Rq + σ(g - Ru) on a Dirichlet one, where an outflow
        adds aₙ to σ. So the fluxes balance the source exactly, and are dual consistent.

        Args:
            u: The state.
            name: The name of a boundary.
            t: The time of the boundary data.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> rod = sbp.Diffusion(ops, 3.0, dirichlet=lambda x, t: x[0])
            >>> round(float(rod.flux(ops.nodes[:, 0], "x+")), 8)
            3.0
        """
        ops, boundary, scheme = self.ops, self.ops.boundary, self._derived(assemble=False)
        u, on = as_field(u, len(ops.mass), "u", "node"), boundary.on(name)
        data = scheme.dirichlet.at(ops, t), scheme.neumann.at(ops, t)
        g, f = (broadcast_fields(datum, u, "A boundary datum") for datum in data)
        sigma = scheme.sigma
        if (flow := self._flow(scheme, t)) is not None:
            sigma = sigma + flow.normal + flow.entering
        mismatch = ((g - boundary.interpolate(u)).T * scheme.chi).T
        q = _flux_density(boundary, ops.mass, scheme.k, mismatch, ops.gradient(u))
        density = (_normal_part(boundary, q).T * scheme.chi + mismatch.T * sigma).T + f
        return jnp.tensordot(boundary.weights * on, density, axes=1)

    def steady_state(self, solve: Callable[[Any], Array]) -> Float[Array, "nodes ..."]:
        """What `solve_steady` returns. With no Dirichlet boundary, it is the one of zero mean.

        Args:
            solve: The steady solver for a regular problem, which `solve_steady` passes in.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> rod = sbp.Diffusion(ops, 1.0, neumann={"x-": -1.0, "x+": 1.0})
            >>> bool(abs(rod.steady_state(sbp.solve_steady) - (ops.nodes[:, 0] - 0.5)).max() < 1e-9)
            True
        """
        if not self.neumann:
            return solve(self)
        scheme = self._derived(assemble=False)
        return steady_state(self, ~(scheme.chi > 0).any(), scheme.neumann, solve)

    def _data_at(self, t: Any) -> Float[Array, "nodes ..."]:
        ops, scheme = self.ops, self._derived(assemble=False)
        source = Datum(self.source, "source", ops.dim).at_nodes(ops, t)
        data = scheme.dirichlet.at(ops, t), scheme.neumann.at(ops, t), source
        g, f, s = aligned(data, "The source or a boundary datum")
        parts = ops.skew, ops.boundary, ops.mass, scheme.k, scheme.chi
        return _boundary_load(parts, self._penalty(scheme, t), g, f) + s

    def _derive(self, assemble: bool) -> Scheme:
        ops = checked_operators(self.ops)
        dirichlet, neumann, covered = conditions(ops, self.dirichlet, self.neumann)
        k, h = nan_unless(covered, tensors(self.diffusivity, ops)), spacing(ops)
        xp, chi, misfit = namespace(k, h), dirichlet.count(ops), ops.misfit
        size = xp.trace(k, axis1=1, axis2=2) / ops.dim
        means = ops.boundary.local_mean(xp.stack([size, h**ops.dim], axis=1))
        near, volume = namespace(means).asarray(means).T
        sigma = chi * near / volume ** (1 / ops.dim)
        flow = self._steady_flow()
        warn_if_unresolved(k, 0.0 if flow is None else flow.speed * h, ops, misfit)
        weights = size * h ** (ops.dim - 2)
        scheme = Scheme(k, chi, sigma, weights, dirichlet, neumann, flow, misfit)
        if self._unsteady or not assemble:
            return scheme
        return scheme._replace(misfit=None, matrix=self._assemble(scheme, None))

    def _assemble(self, scheme: Any, t: Any) -> MatrixProducts:
        ops, boundary, k, xp = self.ops, self.ops.boundary, scheme.k, namespace(self.ops)
        mass, normals = xp.asarray(ops.mass), xp.asarray(boundary.normals).T * (0.5 - scheme.chi)
        weak = [skew + boundary.matrix(n) for skew, n in zip(ops.skew, normals, strict=True)]
        factors = []
        for axis, mg in enumerate(weak):
            flux = [other.scale(rows=k[:, axis, to] / mass) for to, other in enumerate(weak)]
            factors.append((mg.T.scale(rows=-1 / mass), sum(flux[1:], flux[0])))
        return MatrixProducts(self._terms(scheme, t).matrix(ops, scheme.misfit), tuple(factors))

    def _apply(self, scheme: Any, t: Any, u: Array) -> Array:
        ops, boundary = self.ops, self.ops.boundary
        mismatch = -(boundary.interpolate(u).T * scheme.chi).T
        q = _flux_density(boundary, ops.mass, scheme.k, mismatch, ops.gradient(u))
        rest = self._terms(scheme, t).apply(ops, scheme.misfit, u)
        return _divergence(ops.skew, boundary, ops.mass, scheme.chi, q) + rest

    def _forcing(self) -> tuple[Any, ...]:
        return self.source, self.dirichlet, self.neumann

    def _penalty(self, scheme: Scheme, t: Any) -> Float[Array, " points"]:
        """Where the flow enters through a Neumann boundary, it brings the value that is there."""
        flow = self._flow(scheme, t)
        return scheme.sigma if flow is None else scheme.sigma + scheme.chi * flow.entering

    def _terms(self, scheme: Scheme, t: Any) -> TransportTerms:
        if (flow := self._flow(scheme, t)) is None:
            return TransportTerms(scheme.sigma, scheme.weights)
        damping = TUNING.dissipation * flow.speed
        terms = TransportTerms.upwind(self.ops, flow, damping, self._penalty(scheme, t))
        return terms._replace(nodes=scheme.weights + terms.nodes)  # type: ignore[operator]


# In these kernels, a transpose puts the axis of the nodes or the points last.


@kernel()
def _flux_density(
    boundary: Any, mass: Array, k: Array, mismatch: Array, gradient: Any
) -> Float[Array, "nodes ... dim"]:
    """q = k (Du + M⁻¹RᵀBN mismatch), with mismatch = χ(g - Ru) and `gradient` for Du."""
    lifted = boundary.lift(jnp.einsum("p...,pa->p...a", mismatch, boundary.normals))
    return jnp.einsum("nab,n...b->n...a", k, gradient + (lifted.T / mass).T)


def _normal_part(boundary: Any, q: Array) -> Float[Array, "points ..."]:
    return jnp.einsum("p...a,pa->p...", boundary.interpolate(q), boundary.normals)


@kernel()
def _divergence(
    skew: tuple[SparseMatrix, ...], boundary: Any, mass: Array, chi: Array, q: Array
) -> Array:
    """-M⁻¹GᵀMq."""
    on_boundary = boundary.lift((_normal_part(boundary, q).T * (chi - 0.5)).T)
    return (sum((s @ q[..., axis] for axis, s in enumerate(skew)), on_boundary).T / mass).T


@kernel()
def _boundary_load(parts: tuple, penalty: Array, g: Array, f: Array) -> Array:
    """What the boundary data add to du/dt."""
    skew, boundary, mass, k, chi = parts
    direct = (boundary.lift((g.T * penalty).T + f).T / mass).T
    return direct + _divergence(skew, boundary, mass, chi, _flux_density(boundary, mass, k, g, 0.0))
