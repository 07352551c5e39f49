"""Poisson's equation, heat flow and advection-diffusion, in a symmetric and definite form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_field, detached, nan_unless
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import trim
from jaxsbp.core.tuning import TUNING
from jaxsbp.equations.conditions import Condition, conditions, stored_map, stored_robin
from jaxsbp.equations.data import (
    Datum,
    aligned,
    broadcast_fields,
    checked_operators,
    nodal_areas,
    nodal_metric,
    spacing,
)
from jaxsbp.equations.diffusivity import tensors, warn_if_unresolved
from jaxsbp.equations.linear import LinearEquation
from jaxsbp.equations.nitsche import (
    boundary_penalty,
    diffusive_speed,
    gradient_matrices,
    normal_part,
    second_derivatives,
    weak_divergence,
    weak_gradient,
)
from jaxsbp.equations.padded import padded_field, padded_misfit, padded_operators
from jaxsbp.equations.pure_neumann import steady_state
from jaxsbp.equations.storage import stored, stored_by_name
from jaxsbp.equations.transport import Flow, TransportTerms
from jaxsbp.errors import InputError
from jaxsbp.linalg.products import MatrixProducts
from jaxsbp.linalg.sparse import SparseMatrix


class Coefficients(NamedTuple):
    """k, χ, α, χσ and the weights of K. Nodal values are padded."""

    k: Float[Array, "nodes dim dim"]
    chi: Float[Array, " points"]
    alpha: Float[Array, " points"]
    sigma: Float[Array, " points"]
    weights: Float[Array, " nodes"]


class Scheme(NamedTuple):
    """The `flow` and the `matrix` are there if they are constant."""

    coefficients: Coefficients
    dirichlet: Condition
    neumann: Condition
    flow: Flow | None
    misfit: Misfit | None
    matrix: MatrixProducts | None = None


class Diffusion(LinearEquation):
    """du/dt + a·∇u = ∇·(k∇u) + s, with u = g or n·k∇u + αu = f on each part of the boundary.

    The paper has no diffusion. This scheme applies its first derivative D twice. R interpolates to
    the boundary, B and N hold the weights and normals there, and χ marks the Dirichlet points:

        G = D - M⁻¹RᵀBχNR,    q = k (Gu + M⁻¹RᵀBχNg),
        M du/dt = -GᵀMq - RᵀBχσ(Ru - g) - Ku + RᵀB(f - αRu) + Ms + the terms of `Advection`.

    This is Nitsche's method, with the penalty that completes its square and σ = k / h on top, for
    the local spacing h. K is `Operators.misfit`, weighted by k h^(d-2), and damps the modes that D
    does not see. So without a velocity the scheme is symmetric and definite on every cloud. On a
    stretched cloud, σ and K are taken in the coordinates in which it is even. Step it in time with
    `sdirk`.

    Args:
        ops: The operators.
        diffusivity: k, as a number or a symmetric (d, d) tensor, as nodal values of either kind,
            or as a function f(x).
        velocity: a, as a constant vector, nodal values, or a function f(x) or f(x, t).
        source: s, as a constant, nodal values or a function f(x, t).
        dirichlet: g, likewise, on all that is left; or a map from boundary names to g.
        neumann: A map from boundary names to f, for the outward normal n and α = 0.
        robin: A map from boundary names to (α, f), where α ≥ 0 is given as a number k is.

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
    robin: Any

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
        robin: Any = None,
    ) -> None:
        self.ops, self.velocity = checked_operators(ops), None
        if velocity is not None:
            self._store_velocity(velocity)
        self.diffusivity = stored(diffusivity, "diffusivity", ops.dim, timed=False)
        self.source = stored(source, "source", ops.dim)
        self.dirichlet = stored_by_name(dirichlet, "dirichlet", ops.dim)
        self.neumann = stored_map(neumann, "neumann", ops.dim)
        self.robin = stored_robin(robin, ops.dim)
        self._keep(self._derive(assemble=True))

    @property
    def moving(self) -> bool:
        """Whether there is a velocity."""
        return self.velocity is not None

    @property
    def penalty(self) -> Float[Array, " points"]:
        """What multiplies g - Ru at the boundary's points, at t = 0."""
        scheme = self._derived(assemble=False)
        return _penalty(scheme.coefficients, self._flow(scheme, 0.0))

    def flux(self, u: Any, name: str, t: Any = 0.0) -> Float[Array, "..."]:
        """∮ n·k∇u over the named boundary, as the scheme passes it, for each field of u.

        It is n·Rq + σ(g - Ru) on a Dirichlet boundary, where an outflow adds aₙ to σ, and
        f - αRu on any other. So the fluxes balance the source exactly, and are dual consistent.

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
        ops, scheme = self.ops, self._derived(assemble=False)
        u, on = padded_field(ops, as_field(u, len(ops.mass), "u", "node")), ops.boundary.on(name)
        data = scheme.dirichlet.at(ops, t), scheme.neumann.at(ops, t)
        return _flux(*self._arguments(scheme, t), u, *data, on)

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
        if not (self.neumann or self.robin or any(self.ops.domain.periodic)):
            return solve(self)
        scheme = self._derived(assemble=False)
        chi, alpha = detached((scheme.coefficients.chi, scheme.coefficients.alpha))
        return steady_state(self, ~(chi + alpha > 0).any(), scheme.neumann, solve)

    def _data_at(self, t: Any) -> Float[Array, "nodes ..."]:
        ops, scheme = self.ops, self._derived(assemble=False)
        source = Datum(self.source, "source", ops.dim).at_nodes(ops, t)
        data = scheme.dirichlet.at(ops, t), scheme.neumann.at(ops, t), padded_field(ops, source)
        return trim(_load(*self._arguments(scheme, t), *data), len(source))

    def _derive(self, assemble: bool) -> Scheme:
        ops = checked_operators(self.ops)
        dirichlet, neumann, alpha, covered = conditions(
            ops, self.dirichlet, self.neumann, self.robin
        )
        if alpha.ndim > 1:
            raise InputError(
                "alpha of robin must be one number at a point. Elliptic takes several."
            )
        k, chi = nan_unless(covered, tensors(self.diffusivity, ops)), dirichlet.count(ops)
        flow, misfit = self._steady_flow(), padded_misfit(ops)
        warn_if_unresolved(k, flow, ops, misfit)
        k = padded_field(ops, k)
        coefficients = Coefficients(k, chi, alpha, *_penalty_weights(padded_operators(ops), k, chi))
        scheme = Scheme(coefficients, dirichlet, neumann, flow, misfit)
        if self._unsteady or not assemble:
            return scheme
        return scheme._replace(misfit=None, matrix=self._assemble(scheme, None))

    def _assemble(self, scheme: Any, t: Any) -> MatrixProducts:
        pattern, count = self.ops.skew[0].pattern, len(self.ops.mass)
        blocks = _matrices(*self._arguments(scheme, t), scheme.misfit)
        return MatrixProducts(*jax.tree.map(lambda a: SparseMatrix(pattern, a, count), blocks))

    def _apply(self, scheme: Any, t: Any, u: Array) -> Array:
        arguments = *self._arguments(scheme, t), scheme.misfit, padded_field(self.ops, u)
        return trim(_product(*arguments), len(u))

    def _forcing(self) -> tuple[Any, ...]:
        return (
            self.source,
            self.dirichlet,
            self.neumann,
            *(f for _, f in (self.robin or {}).values()),
        )

    def _arguments(self, scheme: Scheme, t: Any) -> tuple[Operators, Coefficients, Flow | None]:
        return padded_operators(self.ops), scheme.coefficients, self._flow(scheme, t)


# The kernels take operators at their padded size. In them, a transpose puts the axis of the nodes
# or the points last.


@kernel()
def _penalty_weights(ops: Operators, k: Array, chi: Array) -> tuple[Array, Array]:
    """χσ and the weights of K."""
    speed = diffusive_speed(k, nodal_metric(ops), spacing(ops))
    return chi * boundary_penalty(ops, speed), speed * nodal_areas(ops)


def _penalty(c: Coefficients, flow: Flow | None) -> Float[Array, " points"]:
    """Where the flow enters through a Neumann boundary, it brings the value that is there."""
    return c.sigma if flow is None else c.sigma + c.chi * flow.entering


def _terms(ops: Operators, c: Coefficients, flow: Flow | None) -> TransportTerms:
    if flow is None:
        return TransportTerms(c.sigma + c.alpha, c.weights)
    terms = TransportTerms.upwind(
        ops, flow, TUNING.dissipation * flow.speed_on(ops), _penalty(c, flow) + c.alpha
    )
    return terms._replace(nodes=c.weights + terms.nodes)  # type: ignore[operator]


@kernel()
def _matrices(ops: Operators, c: Coefficients, flow: Flow | None, misfit: Misfit) -> tuple:
    """The blocks of the matrix of the other terms, and of the factors of -M⁻¹GᵀMkG."""
    factors = second_derivatives(ops, gradient_matrices(ops, c.chi), c.k)
    pairs = tuple((left.blocks, right.blocks) for left, right in factors)
    return _terms(ops, c, flow).matrix(ops, misfit).blocks, pairs


@kernel()
def _product(ops: Operators, c: Coefficients, flow: Flow | None, misfit: Misfit, u: Array) -> Array:
    rest = _terms(ops, c, flow).apply(ops, misfit, u)
    return weak_divergence(ops, c.chi, _flux_density(ops, c, u, 0.0)) + rest


@kernel()
def _load(
    ops: Operators, c: Coefficients, flow: Flow | None, g: Array, f: Array, s: Array
) -> Array:
    g, f, s = aligned((g, f, s), "The source or a boundary datum")
    direct = (ops.boundary.lift((g.T * _penalty(c, flow)).T + f).T / ops.mass).T
    return direct + weak_divergence(ops, c.chi, _flux_density(ops, c, None, g)) + s


@kernel()
def _flux(
    ops: Operators, c: Coefficients, flow: Flow | None, u: Array, g: Array, f: Array, on: Array
) -> Array:
    g, f = (broadcast_fields(datum, u, "A boundary datum") for datum in (g, f))
    sigma = c.sigma if flow is None else c.sigma + flow.normal + flow.entering
    trace, q = ops.boundary.interpolate(u), _flux_density(ops, c, u, g)
    density = ((normal_part(ops, q).T + (g - trace).T * sigma) * c.chi - trace.T * c.alpha).T + f
    return jnp.tensordot(ops.boundary.weights * on, density, axes=1)


def _flux_density(
    ops: Operators, c: Coefficients, u: Array | None, g: Array | float
) -> Float[Array, "nodes ... dim"]:
    """q. With no u, it is the part that comes from g."""
    return jnp.einsum("nab,n...b->n...a", c.k, weak_gradient(ops, c.chi, u, g))
