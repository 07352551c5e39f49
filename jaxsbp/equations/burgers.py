"""Burgers' equation, by entropy-stable flux differencing."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsbp.construction.operators import Operators
from jaxsbp.core.checks import as_floats
from jaxsbp.core.compilation import kernel
from jaxsbp.equations.conservation import ConservationLaw, Scheme
from jaxsbp.equations.data import Datum, across_faces, checked_operators, checked_state, safe_sqrt
from jaxsbp.equations.linearization import Linearization
from jaxsbp.equations.storage import stored
from jaxsbp.errors import InputError


class Burgers(ConservationLaw):
    """du/dt + d·∇(u²/2) = s, with u = g where the characteristics enter.

    The scheme is `FluxDifferencing` with F(a, b, n) = d·n (a² + ab + b²) / 6, which conserves the
    entropy ½uᵀMu. The boundary has Godunov's flux. The dissipation is that of `Advection`, the
    paper's (15) and the misfit, with the wave speed |d||u|. Nothing limits oscillations at a shock.

    Args:
        ops: The operators.
        direction: d, a constant vector.
        inflow: g, as a constant, nodal values or a function f(x, t).
        source: s, likewise.
        dissipation: ε, the factor on the dissipation.

    Example:
        For u = 1 + x, du/dt is -u ∂u/∂x = -(1 + x).

        >>> import jaxsbp as sbp
        >>> domain = sbp.Domain([0, 0], [1, 1])
        >>> nodes = sbp.jittered_grid(domain, 12, seed=0)
        >>> ops = sbp.operators(nodes, domain, degree=2)
        >>> u = 1 + nodes[:, 0]
        >>> rate = sbp.Burgers(ops, [1.0, 0.0], inflow=1.0).rhs(0.0, u)
        >>> bool(abs(rate + u).max() < 1e-8)
        True
    """

    direction: Float[Array, " dim"]
    inflow: Any
    source: Any

    def __init__(
        self,
        ops: Operators,
        direction: Any,
        *,
        inflow: Any = 0.0,
        source: Any = 0.0,
        dissipation: Any = 0.25,
    ) -> None:
        self.ops, self.direction = checked_operators(ops), as_floats(direction, "direction")
        self.inflow = stored(inflow, "inflow", ops.dim)
        self.source = stored(source, "source", ops.dim)
        self.dissipation = as_floats(dissipation, "dissipation")
        self._keep(self._derive(assemble=True))

    def rhs(self, t: Any, u: Any) -> Float[Array, " nodes"]:
        """du/dt.

        Args:
            t: The time.
            u: The state, of shape (N,).

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> u = 1 + ops.nodes[:, 0]
            >>> bool(abs(sbp.Burgers(ops, [1.0], inflow=1.0).rhs(0.0, u) + u).max() < 1e-9)
            True
        """
        ops, u = self.ops, checked_state(u, self.ops.mass.shape)
        return _rhs(ops.mass, self._derived(), u, *self._data_at(t))

    def linearized(self, t: Any, u: Any) -> Linearization:
        """An approximation of ∂rhs/∂u, which speeds up Newton's method.

        Args:
            t: The time.
            u: The state, of shape (N,).

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> sbp.Burgers(ops, [1.0]).linearized(0.0, 1 + ops.nodes[:, 0]).flux.shape
            (12, 1, 1, 1)
        """
        boundary, scheme = self.ops.boundary, self._derived()
        entering = jnp.maximum(-boundary.interpolate(u) * (boundary.normals @ scheme.constants), 0)
        on_faces, on_nodes = _damping(self.ops.faces, scheme, u)
        parts = jnp.outer(u, scheme.constants), jnp.ones_like(u), entering, on_faces
        misfit = scheme.misfit.matrix(on_nodes)
        flux, ones, wall, faces = (part[..., None, None] for part in parts)
        return Linearization(self.ops, flux, ones, wall, faces, misfit=misfit)

    def fastest_inflow(self, t: Any) -> tuple[Any, Any]:
        """The greatest speed of a wave that enters, and its state.

        Args:
            t: The time.

        Example:
            >>> import jaxsbp as sbp
            >>> domain = sbp.Domain([0], [1])
            >>> ops = sbp.operators(sbp.jittered_grid(domain, 12, seed=0), domain, degree=2)
            >>> speed, state = sbp.Burgers(ops, [2.0], inflow=3.0).fastest_inflow(0.0)
            >>> float(speed), float(state)
            (6.0, 3.0)
        """
        g, direction = self._inflow(t), self._derived().constants
        g = jnp.where(g * (self.ops.boundary.normals @ direction) >= 0, 0.0, g)
        return abs(g).max() * jnp.linalg.norm(direction), g[abs(g).argmax()]

    def _constants(self) -> Float[Array, " dim"]:
        ops, direction = self.ops, as_floats(self.direction, "direction")
        if direction.size != ops.dim or direction.ndim > 1:
            raise InputError(
                f"direction must have {ops.dim} components, but has shape {direction.shape}."
            )
        return direction.reshape(ops.dim)

    def _inflow(self, t: Any) -> Float[Array, " points"]:
        datum = Datum(self.inflow, "inflow", self.ops.dim)
        return datum.with_shape(datum.at_boundary(self.ops, t), ())

    def _data_at(self, t: Any) -> tuple[Float[Array, " points"], Float[Array, " nodes"]]:
        source = Datum(self.source, "source", self.ops.dim)
        return self._inflow(t), source.with_shape(source.at_nodes(self.ops, t), ())


def _damping(faces: Any, scheme: Scheme, u: Array) -> tuple[Array, Array]:
    """The weights of A and of K. A mean of u² keeps them smooth where u changes its sign."""
    direction = scheme.constants if scheme.metric is None else scheme.constants @ scheme.metric
    square = (direction**2).sum(axis=-1) * u**2
    on_faces, on_nodes = (
        safe_sqrt(part.local_mean(square)) for part in (faces, scheme.parts.misfit)
    )
    on_faces = across_faces(faces, on_faces)
    return scheme.dissipation * on_faces, scheme.dissipation * on_nodes * scheme.areas


@kernel()
def _rhs(mass: Array, scheme: Scheme, u: Array, g: Array, s: Array) -> Array:
    direction, differencing = scheme.constants, scheme.differencing
    boundary, faces, misfit = scheme.parts

    def flux(a: Array, b: Array, normal: Array) -> Array:
        return (direction * normal).sum() * (a * a + a * b + b * b) / 6

    trace, slope = boundary.interpolate(u), boundary.normals @ direction
    # A wave that runs along the boundary counts as leaving, so the flux is linear in the slope.
    leaving, entering = jnp.where(slope * trace < 0, 0, trace), jnp.where(slope * g >= 0, 0, g)
    # The derivative of `maximum` tests its result for equality, which a fused kernel may round off.
    godunov = slope * jnp.where(leaving**2 >= entering**2, leaving, entering) ** 2 / 2
    on_faces, on_nodes = _damping(faces, scheme, u)
    total = differencing.interior(flux, u) + differencing.boundary(flux, u, trace, boundary.normals)
    total += boundary.lift(godunov) + faces.lift(on_faces * faces.jump(u))
    return s - (total + misfit.apply(on_nodes, u)) / mass
