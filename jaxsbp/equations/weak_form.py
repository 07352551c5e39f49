"""The scheme that all equations of coupled fields share, for a flux and a reaction at a point.

    w = Du - M⁻¹RᵀBNχ(Ru - g),
    Mρ du/dt = -GᵀM flux(u, w) + M (reaction(u, w) + s) + RᵀB (f(Ru, Rw) - χσχ(Ru - g)) - (A + K) u.

Here w is the weak gradient and G its matrix, χ projects on what is fixed at the boundary, and f is
the flux through the rest. A penalises the jumps between cells, and K the misfit. All arrays are
padded, and these functions are parts of kernels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsbp.construction.misfit import Misfit
from jaxsbp.construction.operators import Operators
from jaxsbp.core.padding import is_traced
from jaxsbp.equations.compact import CompactMisfit, CompactQuadrature, Packer
from jaxsbp.equations.data import nodal_areas, nodal_metric, or_first, spacing
from jaxsbp.equations.nitsche import (
    boundary_penalty,
    diffusive_speed,
    fixed_part,
    normal_part,
    weak_divergence,
    weak_gradient,
)
from jaxsbp.equations.padded import padded_misfit, padded_operators

Fields = Float[Array, " fields"]
Gradient = Float[Array, "fields dim"]


class Node(NamedTuple):
    """An equation's coefficients at one node, with the spacing and the metric of the cloud."""

    coefficients: Any
    h: Float[Array, ""]
    metric: Float[Array, "dim dim"]

    def diffusive_speed(self, k: Any) -> Float[Array, "..."]:
        """k / h, for one number or for tensors."""
        k = k * jnp.eye(len(self.metric)) if jnp.ndim(k) == 0 else k
        return diffusive_speed(k, self.metric, self.h)

    def squared_speed(self, a: Float[Array, "... dim"]) -> Float[Array, "..."]:
        """|a|², in the coordinates in which the cloud is even."""
        return ((a @ self.metric) ** 2).sum(axis=-1)


class Terms(NamedTuple):
    """An equation at one node. The last three are the speeds that weigh σ, A and K."""

    flux: Gradient
    reaction: Fields
    penalty: Fields
    jumps: Fields
    misfit: Fields


class WeakForm(NamedTuple):
    """An equation at one time.

    Attributes:
        interior: The `Terms` at a `Node`, from u and w there.
        boundary: f, from the data of a point and its normal, and from u and w there.
        coefficients: What `interior` needs at each node.
        data: What `boundary` needs at each point.
        real: The nodes that are not padding.
        fixed: χ.
        value: g.
        source: s.
        density: ρ.
        shrinking: For each field, the power of |nG⁻¹| that weighs A on a stretched cloud.
        gauge: For each field, the rate at which its mean is drawn to zero, if any is.
    """

    interior: Callable[[Node, Fields, Gradient], Terms]
    boundary: Callable[[Any, Array, Fields, Gradient], Fields]
    coefficients: Any
    data: Any
    real: Bool[Array, " nodes"]
    fixed: Float[Array, "points fields fields"]
    value: Float[Array, "points fields"]
    source: Float[Array, "nodes fields"]
    density: Float[Array, "nodes fields"]
    shrinking: Fields
    gauge: Fields | None


class Damping(NamedTuple):
    """The misfit. Concrete operators also have their faces and their misfit `packed`, for speed."""

    misfit: Misfit
    packed: tuple[CompactQuadrature, CompactMisfit] | None

    @staticmethod
    def of(ops: Operators) -> "Damping":
        misfit, ops = padded_misfit(ops), padded_operators(ops)
        if not Packer.serves(ops) or is_traced(misfit):
            return Damping(misfit, None)
        return Damping(misfit, (CompactQuadrature(ops, ops.faces), CompactMisfit(ops, misfit)))


def at_nodes(function: Callable, ops: Operators, form: WeakForm, u: Array, w: Array) -> Any:
    """`function(node, u, w)` at each node. Padding repeats the first, where it is defined."""
    metric = nodal_metric(ops)
    metric = jnp.tile(jnp.eye(ops.dim), (len(u), 1, 1)) if metric is None else metric
    arguments = Node(form.coefficients, spacing(ops), metric), u, w
    return jax.vmap(function)(*jax.tree.map(lambda a: or_first(form.real, a), arguments))


def at_points(
    transform: Callable, ops: Operators, form: WeakForm, u: Array, w: Array, terms: Terms
) -> Any:
    """f - χσχ(u - g) at each point of the boundary, as a `transform` of a function of (u, w, σ)."""

    def one_point(data: Any, normal: Array, chi: Array, g: Array, *arguments: Array) -> Any:
        def flux(u: Array, w: Array, sigma: Array) -> Array:
            return form.boundary(data, normal, u, w) - chi @ (sigma * (chi @ (u - g)))

        return transform(flux)(*arguments)

    boundary = ops.boundary
    traces = boundary.interpolate(u), boundary.interpolate(w), boundary_penalty(ops, terms.penalty)
    return jax.vmap(one_point)(form.data, boundary.normals, form.fixed, form.value, *traces)


def gradient(ops: Operators, form: WeakForm, u: Array) -> Float[Array, "nodes fields dim"]:
    """w."""
    return weak_gradient(ops, form.fixed, u, fixed_part(form.fixed, form.value))


def face_factors(faces: Any, form: WeakForm) -> Any:
    """What turns the local mean of `Terms.jumps` into the weights of A."""
    if faces._shrink is None:
        return 1.0
    return jnp.where(faces._shrink > 0, faces._shrink, 1.0)[:, None] ** form.shrinking


def rate(
    ops: Operators, damping: Damping, form: WeakForm, u: Float[Array, "nodes fields"]
) -> Float[Array, "nodes fields"]:
    """du/dt."""
    (faces, misfit), w = damping.packed or (ops.faces, damping.misfit), gradient(ops, form, u)
    terms = at_nodes(form.interior, ops, form, u, w)
    on_faces = faces.local_mean(terms.jumps) * face_factors(faces, form)
    on_nodes = (terms.misfit * nodal_areas(ops)[:, None])[..., None] * jnp.eye(u.shape[1])
    weak = ops.boundary.lift(at_points(lambda flux: flux, ops, form, u, w, terms))
    weak -= faces.lift(on_faces * faces.jump(u)) + misfit.apply(on_nodes, u)
    total = weak_divergence(ops, form.fixed, terms.flux) + terms.reaction + form.source
    if form.gauge is not None:
        total -= form.gauge * ((ops.mass * form.real) @ u) / (ops.mass @ form.real)
    return (total + weak / ops.mass[:, None]) / or_first(form.real, form.density)


def boundary_flux(ops: Operators, form: WeakForm, u: Array) -> Float[Array, "points fields"]:
    """n·flux as the scheme passes it, which balances the sources and is dual consistent."""
    terms = at_nodes(form.interior, ops, form, u, w := gradient(ops, form, u))
    passed = at_points(lambda flux: flux, ops, form, u, w, terms)
    return fixed_part(form.fixed, normal_part(ops, terms.flux)) + passed
