"""Move the nodes with the boundary, smoothly and under any transformation.

A node takes the mean of the boundary's moves, weighted by 1 / rᵈ. That is the Poisson kernel of a
ball and of a half-space, so the motion is about harmonic. Nodes near a wall are then put back at
their planned distances from it, which keeps a wall layer however thin its rows are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxsbp.construction.build import covered
from jaxsbp.construction.records import Plan
from jaxsbp.core.checks import concrete, listed, located
from jaxsbp.core.chunks import AT_ONCE, in_chunks
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import is_traced, pad, trim
from jaxsbp.core.periodic import period_of, shortest
from jaxsbp.core.shards import by_parts, replicate
from jaxsbp.core.small import inverse
from jaxsbp.cutcells.footprint import Footprint, WallMotion, wall_motion
from jaxsbp.cutcells.quadrature import ROUNDING_ULPS
from jaxsbp.errors import InputError
from jaxsbp.geometry.domain import Domain
from jaxsbp.geometry.tables import Tables
from jaxsbp.geometry.vectors import dot
from jaxsbp.placement.edges import SHARP

# In spacings: nearer nodes are held to a wall no more firmly, which bounds the condition number.
MIN_DISTANCE = 1e-5
# Each leaves the share distance / reach of the error in that distance, so a layer keeps its rows.
CORRECTIONS = 5
# Discs overlap in a plane. The nearest centre settles that tie, since parts list them in any order.
TIE = 1e-6


def carry_nodes(plan: Plan, nodes: Any, domain: Domain) -> Float[Array, "nodes dim"]:
    """The nodes, moved smoothly with the boundary from the planned domain to `domain`.

    Use it between `plan` and `build` to take a shape gradient. The nodes then keep their grading
    and their distances from the walls, so the gradient is far nearer the true one than with nodes
    that stay put. On the planned domain the nodes are unchanged. This works under `jit`, `vmap`,
    `jvp` and `grad`, and costs in proportion to the nodes times the faces of the boundary.

    Args:
        plan: What `plan` returned.
        nodes: The cloud in the planned domain, of shape (N, d).
        domain: The same shapes as were planned for. Only their numbers may differ.

    Returns:
        The nodes for `domain`, of shape (N, d).

    Raises:
        InputError: The boundary has moved so far that a node cannot follow it. Under a JAX
            transformation it is `build` that fails instead.

    Example:
        The integral of x² over [0, a] × [0, 1] grows with a at the rate a².

        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxsbp as sbp
        >>> def make_domain(a):
        ...     return sbp.Domain([0, 0], jnp.array([a, 1]))
        >>> nodes = sbp.jittered_grid(make_domain(1.0), 12, seed=0)
        >>> plan = sbp.plan(nodes, make_domain(1.0), degree=2)
        >>> def moment(a):
        ...     domain = make_domain(a)
        ...     ops = sbp.build(plan, sbp.carry_nodes(plan, nodes, domain), domain)
        ...     return ops.integrate(ops.nodes[:, 0] ** 2)
        >>> round(float(jax.grad(moment)(1.0)), 8)
        1.0
    """
    moved = carried(plan, nodes, domain)
    if is_traced(moved) or (known := concrete(domain)) is None:
        return moved
    if len(lost := np.flatnonzero(~known.contains(moved))):
        raise InputError(
            f"Nodes {listed(lost)} could not be carried into the domain, the first from "
            f"{located(np.asarray(nodes)[lost[0]])}. Give nodes that lie in the planned domain, "
            "and move the boundary in shorter stages, with a new plan after each."
        )
    return moved


def carried(plan: Plan, nodes: Any, domain: Domain) -> Float[Array, "nodes dim"]:
    """`carry_nodes`, with no check of its result."""
    nodes, surfaces = covered(plan, nodes, domain)
    nodes = pad(nodes, len(plan.cells.slack))
    devices = plan.stencils.layout.pattern.devices
    moved = _carried(plan.footprint, surfaces.tables, domain.lower, nodes, plan.count, devices)
    return trim(moved, plan.count)


@kernel("devices")
def _carried(
    footprint: Footprint,
    tables: Tables,
    lower: Array,
    nodes: Array,
    count: int,
    devices: Mesh | None,
) -> Array:
    """Every node feels every disc, so each part moves an equal share of the nodes."""
    x, shared = _offsets(footprint, nodes, count), (footprint, tables, lower)
    return nodes + replicate(by_parts(devices, _moves, x, shared=shared), devices)


def _moves(x: Array, footprint: Footprint, tables: Tables, lower: Array) -> Array:
    motion = wall_motion(footprint, tables)
    moves, near = _mean_moves(footprint, motion, x)
    moves += _to_planned_depths(footprint, motion, tables, x, moves, near)
    moves += _with_box(footprint, tables, lower, x)
    rounding = ROUNDING_ULPS * np.finfo(float).eps * (jnp.abs(lower) + tables.extent).max()
    return moves - jax.lax.stop_gradient(jnp.where(jnp.abs(moves) < rounding, moves, 0))


def wall_shifts(plan: Plan, domain: Domain) -> Float[Array, " walls"]:
    """How far each disc of the planned boundary moves outwards, in spacings."""
    surfaces = covered(plan, np.zeros((plan.count, domain.dim)), domain)[1]
    return _wall_shifts(plan.footprint, surfaces.tables, domain.lower)


@kernel()
def _wall_shifts(footprint: Footprint, tables: Tables, lower: Array) -> Array:
    motion = wall_motion(footprint, tables)
    moves = motion.moves + _with_box(footprint, tables, lower, footprint.points)
    return jnp.where(footprint.area > 0, dot(moves, motion.normals), 0) / footprint.spacing


def _with_box(footprint: Footprint, tables: Tables, lower: Array, x: Array) -> Array:
    return x * (tables.extent / footprint.tables.extent - 1) + (lower - footprint.origin)


@kernel()
def wall_forces(footprint: Footprint, nodes: Array, gradient: Array, count: int) -> Array:
    """The derivative by each disc's outward move, from that by the nodes which follow it."""
    x, still = _offsets(footprint, nodes, count), wall_motion(footprint, footprint.tables)

    def work(shifts: Array) -> Array:
        motion = still._replace(moves=shifts[:, None] * still.normals)
        moves, near = _mean_moves(footprint, motion, x)
        tables = footprint.tables
        moves += _to_planned_depths(footprint, motion, tables, x, moves, near, shifts[near])
        return (gradient * moves).sum()

    return jax.grad(work)(jnp.zeros(len(footprint.area)))


def _offsets(footprint: Footprint, nodes: Array, count: int) -> Array:
    """The padding repeats a node, since a level set may have no value elsewhere."""
    return jnp.where(jnp.arange(len(nodes))[:, None] < count, nodes, nodes[0]) - footprint.origin


def _gaps(footprint: Footprint, x: Array, centres: Array) -> Array:
    return shortest(x - centres, period_of(footprint.tables.extent, footprint.tables.periodic))


def _mean_moves(
    footprint: Footprint, motion: WallMotion, x: Float[Array, "nodes dim"]
) -> tuple[Float[Array, "nodes dim"], Int[Array, "nodes walls"]]:
    """The move that best fits those of the discs, by least squares, and the nearest walls."""
    dim, width, normals = x.shape[1], footprint.tables.extent.max(), motion.normals
    held = normals[:, :, None] * normals[:, None]
    held = jnp.where(motion.slips[:, None, None], held, np.eye(dim))
    terms = jnp.concatenate([held, dot(held, motion.moves[:, None])[..., None]], axis=2)
    terms = jnp.where(footprint.area[:, None, None] > 0, terms, 0).reshape(len(held), -1)
    # Walls that slip drag as if from across the box, or flat ones would leave a node free to slide.
    drag = jnp.tensordot(footprint.area, np.eye(dim) - held, 1) / width**dim
    drag += np.finfo(float).eps / width * np.eye(dim)

    def at(x: Array) -> tuple[Array, Array]:
        gaps = _gaps(footprint, x, footprint.points)
        squares = dot(gaps, gaps) + footprint.radius**2 + (MIN_DISTANCE * footprint.spacing) ** 2
        sums = (footprint.area / jnp.sqrt(squares) ** dim @ terms).reshape(dim, dim + 1)
        near = _nearest_walls(*jax.lax.stop_gradient((footprint, gaps)))
        return inverse(sums[:, :dim] + drag) @ sums[:, dim], near

    chunks = in_chunks(x, max(AT_ONCE // 16 // len(held), 1))
    found = jax.lax.map(jax.checkpoint(jax.vmap(at), prevent_cse=False), chunks)
    return found[0].reshape(x.shape), found[1].reshape(len(x), -1)


def _beside(gaps: Array, normals: Array, radius: Array) -> Array:
    """How far points lie beyond the rims of discs, along their planes."""
    along = dot(gaps, gaps) - dot(gaps, normals) ** 2
    return jnp.sqrt(jnp.maximum(along, radius**2) + np.finfo(float).tiny) - radius


def _nearest_walls(footprint: Footprint, gaps: Array) -> Int[Array, " near"]:
    """The d + 1 nearest discs that face different ways, as in the corner of a channel, or -1."""
    normals, near = footprint.normals, []
    squares = _beside(gaps, normals, footprint.radius) ** 2 + dot(gaps, normals) ** 2
    within = (footprint.area > 0) & (squares < footprint.reach**2)
    squares = jnp.where(within, squares + TIE * dot(gaps, gaps), jnp.inf)
    for _ in range(gaps.shape[1] + 1):
        near.append(jnp.where(jnp.isfinite(squares.min()), squares.argmin(), -1))
        squares = jnp.where(dot(normals, normals[near[-1]]) < np.cos(SHARP), squares, jnp.inf)
    return jnp.stack(near)


def _to_planned_depths(
    footprint: Footprint,
    motion: WallMotion,
    tables: Tables,
    x: Array,
    moves: Array,
    near: Array,
    beyond: Any = 0.0,
) -> Float[Array, "nodes dim"]:
    """The further move. A wall holds a node with the weight reach / distance - 1.

    The `near` walls lie `beyond` the surfaces of `tables` by so much.
    """
    used, stretch = near >= 0, tables.extent / footprint.tables.extent
    near = jnp.maximum(near, 0)
    centres, normals, reach = (
        footprint.points[near],
        motion.normals[near],
        footprint.reach[near],
    )
    gaps = jnp.where(used[..., None], _gaps(footprint, x[:, None], centres), 0)
    planned = footprint.heights(footprint.tables, near, centres + gaps, motion.slopes[0, near])
    beside = _beside(gaps, footprint.normals[near], footprint.radius[near])
    distance = jnp.sqrt((planned**2 + beside**2) / reach**2 + MIN_DISTANCE**2)
    # The far side of a thin body faces away from a node, and has no hold on it.
    facing = (planned <= MIN_DISTANCE * reach) | (np.arange(near.shape[1]) == 0)
    loads = (used * facing * jnp.maximum(1 / distance - 1, 0))[..., None] * normals
    response = loads @ inverse(np.eye(x.shape[1]) + loads.mT @ normals)
    unused = centres * stretch + motion.moves[near]

    def corrected(extra: Array, _: None) -> tuple[Array, None]:
        points = (centres + gaps) * stretch + (moves + extra)[:, None]
        points = jnp.where(used[..., None], points, unused)
        misfit = planned + beyond - footprint.heights(tables, near, points, motion.slopes[1, near])
        return extra + (misfit[..., None] * response).sum(axis=1), None

    return jax.lax.scan(corrected, jnp.zeros_like(x), length=CORRECTIONS)[0]
