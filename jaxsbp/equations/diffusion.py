"""Poisson's equation, heat flow and advection-diffusion, in a symmetric and definite form."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsbp.checks import as_field, concrete, located, nan_unless
from jaxsbp.construction.operators import Operators
from jaxsbp.equations.advection import Advection
from jaxsbp.equations.conditions import Condition, conditions
from jaxsbp.equations.data import Datum, check_finite, checked_operators, columns, sampled
from jaxsbp.errors import InputError
from jaxsbp.padding import namespace
from jaxsbp.products import MatrixProducts

# σ h / k. Any positive value is stable. This one damps the modes that D does not see.
PENALTY = 4.0
# The share of the data that a source and the fluxes may leave unbalanced, beyond quadrature error.
IMBALANCE = 1e-3


class Diffusion(eqx.Module):
    """du/dt + a·∇u = ∇·(k∇u) + s, with u = g or n·k∇u = f on each part of the boundary.

    With χ marking the Dirichlet points, G = D - M⁻¹RᵀBχNR and q = k (Gu + M⁻¹RᵀBχNg),

        M du/dt = -GᵀMq - RᵀBχσ(Ru - g) - σAu + RᵀBf + Ms + the terms of `Advection`.

    This is Nitsche's method, with the penalty that completes its square and σ = 4k / h on top.
    So the matrix is symmetric and definite on every cloud.

    Args:
        ops: The operators.
        diffusivity: k, as a number, a symmetric (d, d) tensor, or a function f(x) of either kind.
        velocity: a, as a constant vector or a function f(x).
        source: s, as a constant or a function f(x, t).
        dirichlet: g, likewise, on all that `neumann` leaves; or a map from boundary names to g.
        neumann: A map from boundary names to f.
    """

    ops: Operators
    matrix: MatrixProducts
    penalty: Float[Array, " points"]
    dirichlet: Condition
    neumann: Condition
    source: Datum
    diffusivity: Float[Array, "nodes dim dim"]
    offset: Any
    moving: bool = eqx.field(static=True)

    linear = True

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
        self.ops, self.source = checked_operators(ops), Datum(source, "source", ops.dim)
        self.dirichlet, self.neumann, covered = conditions(ops, dirichlet, neumann)
        self.diffusivity = k = nan_unless(covered, _tensors(diffusivity, ops))
        self.moving, self.offset = velocity is not None, np.zeros(())
        wall, faces, xp = ops.boundary, ops.faces, namespace(ops, k)
        mass, fixed = xp.asarray(ops.mass), self.dirichlet.count(ops)
        local = xp.stack([xp.trace(k, axis1=1, axis2=2) / ops.dim, abs(mass)], axis=1)

        def sigma(rule: Any) -> Array:
            size, volume = xp.asarray(rule.local_mean(local)).T
            return PENALTY * size / volume ** (1 / ops.dim)

        self.penalty = fixed * sigma(wall)
        plain = (wall.matrix(self.penalty) + faces.matrix(sigma(faces))).scale(rows=-1 / mass)
        if self.moving:
            flow = Advection(ops, velocity)
            # Where the flow enters through a Neumann boundary, it brings the value that is there.
            plain += flow.matrix + wall.matrix((1 - fixed) * flow.entering).scale(rows=1 / mass)
            self.penalty += fixed * flow.entering
        normals = xp.asarray(wall.normals).T
        weak = [s + wall.matrix((0.5 - fixed) * n) for s, n in zip(ops.skew, normals, strict=True)]
        factors = []
        for axis, mg in enumerate(weak):
            flux = [other.scale(rows=k[:, axis, to] / mass) for to, other in enumerate(weak)]
            factors.append((mg.T.scale(rows=-1 / mass), sum(flux[1:], flux[0])))
        self.matrix = MatrixProducts(plain, tuple(factors))

    def rhs(self, t: Any, u: Any) -> Float[Array, "nodes ..."]:
        """du/dt."""
        u = as_field(u, len(self.ops.mass), "u", "node")
        return self.matrix @ u + columns(self.load(t), u, "The source or a boundary datum")

    def jacobian(self, t: Any, u: Any) -> MatrixProducts:
        """d rhs / du, which depends on neither t nor u."""
        return self.matrix

    def load(self, t: Any) -> Float[Array, "nodes ..."]:
        """rhs(t, 0): what the source and the boundary data add to du/dt."""
        ops = self.ops
        data = self.dirichlet.at(ops, t), self.neumann.at(ops, t), self.source.at(ops.nodes, t)
        check_finite(data[2], ops.nodes, "source")
        widest = max(data, key=np.ndim)
        g, f, s = (columns(datum, widest, "The source or a boundary datum") for datum in data)
        divergence = [left for left, _ in self.matrix.factors]
        terms = ops.boundary, ops.mass, self.diffusivity, self.penalty, divergence
        return _added(*terms, g, f) + (s + self.offset)

    def steady_state(self, solve: Callable[["Diffusion"], Array]) -> Float[Array, "nodes ..."]:
        """What `solve_steady` returns. With no Dirichlet boundary, it is the one of zero mean."""
        ops = self.ops
        floating = ~(self.dirichlet.count(ops) > 0).any()
        if not self.neumann.masks or (concrete(floating) is not None and not floating):
            return solve(self)
        volume, balanced = ops.mass.sum(), self._balanced() & (not self.moving)
        if concrete(floating) is not None and concrete(balanced) is not None and not balanced:
            raise InputError(
                "With a velocity, Neumann conditions alone do not fix a steady state. Give one "
                "boundary a Dirichlet condition."
                if self.moving
                else "All boundaries are Neumann, and the source and the fluxes do not add up to "
                f"zero but to {concrete(ops.integrate(self.load(0.0)))}, so there is no steady "
                "state. Balance them, or give one boundary a Dirichlet condition."
            )
        # Once the load sums to zero, a sink at one node takes nothing and fixes the constant.
        sink = floating * self.matrix.diagonal() * (jnp.arange(len(ops.mass)) == ops.mass.argmax())
        changes = self.matrix.add_diagonal(sink), -ops.integrate(self.load(0.0)) * floating / volume
        u = solve(eqx.tree_at(lambda p: (p.matrix, p.offset), self, changes))
        return nan_unless(balanced | ~floating, u - floating * ops.integrate(u) / volume)

    def _balanced(self) -> Any:
        """Whether ∫s + ∮f = 0. The cells' quadrature of s tells how far off the nodes' may be."""
        ops, source, neumann = jax.lax.stop_gradient((self.ops, self.source, self.neumann))
        s, f = (a.reshape(len(a), -1) for a in (source.at(ops.nodes, 0.0), neumann.at(ops, 0.0)))
        volume, size = ops.mass.sum(), ops.integrate(abs(s)) + ops.boundary.weights @ abs(f)
        level = size.max() / volume + 1e-100

        def square(field: int, shift: Array) -> Array:
            return ops.l2_error(0 * ops.mass, lambda x: source(x, 0.0).ravel()[field] + shift) ** 2

        fine = jnp.stack([square(k, level) - square(k, -level) for k in range(s.shape[1])])
        fine /= 4 * level
        doubt = IMBALANCE * size + abs(fine - ops.integrate(s)) + 1e-12 * level * volume
        return (abs(fine + ops.boundary.weights @ f) <= doubt).all()

    def __repr__(self) -> str:
        return f"Diffusion({self.ops!r})"


@jax.jit
def _added(
    wall: Any, mass: Array, k: Array, penalty: Array, divergence: list, g: Array, f: Array
) -> Array:
    """What the boundary data add to du/dt. Transposes put the nodes' axis last."""
    slopes = jnp.stack([wall.lift((g.T * n).T).T / mass for n in wall.normals.T])
    fluxes = jnp.einsum("nab,b...n->a...n", k, slopes)
    direct = (wall.lift((g.T * penalty).T + f).T / mass).T
    return sum((matrix @ q.T for matrix, q in zip(divergence, fluxes, strict=True)), direct)


def _tensors(diffusivity: Any, ops: Operators) -> Float[Array, "nodes dim dim"]:
    """k at the nodes. It is refused, or NaN if traced, unless symmetric and not negative."""
    k = sampled(Datum(diffusivity, "diffusivity", ops.dim, timed=False), ops.nodes, "diffusivity")
    if k.shape[1:] not in ((), (ops.dim, ops.dim)):
        raise InputError(
            f"diffusivity must be one number or a ({ops.dim}, {ops.dim}) tensor at a point, but "
            f"has shape {k.shape[1:]}. Give one that varies as a function f(x)."
        )
    k = k[:, None, None] * np.eye(ops.dim) if k.ndim == 1 else k
    xp, values = namespace(k), jax.lax.stop_gradient(k)
    noise = 1e-12 * abs(values).max(axis=(1, 2))
    skewed = abs(values - values.swapaxes(1, 2)).max(axis=(1, 2)) > noise
    wrong = skewed | (xp.linalg.eigvalsh(values)[:, 0] < -noise)
    if (known := concrete((wrong, skewed, ops.nodes))) is not None and known[0].any():
        node = known[0].argmax()
        raise InputError(
            f"diffusivity is {'not symmetric' if known[1][node] else 'negative'} at "
            f"{located(known[2][node])}. Give a number that is zero or more, or a symmetric tensor "
            "with no negative eigenvalue."
        )
    return nan_unless(~wrong.any(), (k + k.swapaxes(1, 2)) / 2)
