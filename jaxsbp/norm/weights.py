"""The cell weights, changed within their moment conditions so that their sums are positive."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsbp.core.chunks import chunked
from jaxsbp.core.compilation import kernel
from jaxsbp.core.padding import AnyArray
from jaxsbp.core.shards import Halo, by_parts, devices_of, from_halo, shard, with_halo
from jaxsbp.norm import barrier
from jaxsbp.stencils.fits import CellRule, CellRules, least_norm_step
from jaxsbp.stencils.groups import Groups
from jaxsbp.stencils.layout import Tiling
from jaxsbp.stencils.tiles import assemble, by_tile, summed_at


class NormPlan(eqx.Module):
    """The bound m >= fraction v + min_weight, and a start for the barrier or the LP's solution.

    `change` is in units of each cell's nodal volume. A plan that has it has one group of cells.
    `tiling` lays out the barrier's matrix H, which is wider than the operators. `halo` is that
    of the stencils.
    """

    fraction: Float[AnyArray, ""]
    min_weight: Float[AnyArray, " nodes"]
    multipliers: Float[AnyArray, " nodes"]
    change: Float[AnyArray, "cells stencil"] | None
    tiling: Tiling
    halo: Halo | None
    mode: str = eqx.field(static=True)

    def bound(self, rules: CellRules) -> Float[Array, " nodes"]:
        """τ."""
        return self.fraction * rules.volumes + self.min_weight


class Weights(NamedTuple):
    """`below_bound` marks the nodes whose mass misses its bound. Nodes are in the inner order."""

    cells: tuple[Float[Array, "rows stencil"], ...]
    mass: Float[Array, " nodes"]
    multipliers: Float[Array, " nodes"]
    below_bound: Bool[Array, " nodes"]
    converged: Bool[Array, ""]


def _projector_terms(rule: CellRule) -> tuple[Array, Array]:
    """The factors of -v_c F Q Qᵀ F."""
    spanned = rule.taper[:, None] * jnp.matmul(*rule.factors())
    return spanned, -rule.volumes * spanned[:, None]


def _change(rule: CellRule, y: Float[Array, "rows stencil"], projections: int) -> Array:
    """v_c FΠy. A second projection removes the round-off that large multipliers leave."""

    def one_cell(rule: CellRule, y: Array) -> Array:
        scaled, inverse = rule.factors()
        for _ in range(projections):
            y += least_norm_step(scaled, inverse, 0.0, y)
        return rule.volumes * rule.taper * y

    return chunked(one_cell, rule, y)


def solve_norm(norm: NormPlan, groups: Groups, rules: CellRules, count: int) -> Weights:
    """w = w_min + v_c FΠy: y is Fλ for the barrier, the plan's for the LP, or else zero."""
    solved = None
    if norm.mode == "barrier":
        solved = _solve_barrier(norm, groups, jax.lax.stop_gradient(rules), count)
    return _weights(norm, groups, rules, count, solved)


class _Solved(NamedTuple):
    """λ, whether it converged, and H."""

    multipliers: Float[Array, " nodes"]
    converged: Bool[Array, ""]
    blocks: Float[Array, "blocks 4 4"]


def _summed(norm: NormPlan, groups: Groups, parts: Iterable[Array]) -> Float[Array, " nodes"]:
    def one_part(halo: Halo | None, nodes: list[Array], parts: list[Array]) -> Array:
        size = len(norm.multipliers) if halo is None else halo.end
        return from_halo(halo, summed_at(nodes, parts, size))

    nodes = [group.nodes for group in groups]
    return by_parts(devices_of(norm.halo), one_part, norm.halo, nodes, list(parts))


def _on_padding(values: Array, rules: CellRules, count: int) -> Array:
    """Padding nodes get an equation of their own, whose solution is 1."""
    usual = jax.lax.stop_gradient(rules.volumes).sum() / count
    return jnp.where(jnp.arange(len(values)) < count, values, usual)


@kernel()
def _solve_barrier(norm: NormPlan, groups: Groups, rules: CellRules, count: int) -> _Solved:
    def projectors(tiling: Tiling, rules: tuple[CellRule, ...]) -> Array:
        tiled = list(zip(tiling.tiles, by_tile([(rule,) for rule in rules]), strict=True))
        return tiling.pattern.summed(*assemble(tiling.pattern, _projector_terms, tiled))

    pattern = norm.tiling.pattern
    blocks = by_parts(pattern.devices, projectors, norm.tiling, rules.groups)
    diagonal = _summed(norm, groups, (r.volumes[:, None] * r.taper**2 for r in rules.groups))
    blocks = pattern.plus_diagonal(blocks, diagonal)
    b = _summed(norm, groups, (rule.weights for rule in rules.groups)) - norm.bound(rules)
    b, v = (_on_padding(array, rules, count) for array in (b, rules.volumes))
    return _Solved(
        *barrier.multipliers(pattern, blocks, b, v, shard(norm.multipliers, pattern.devices)),
        blocks,
    )


def _changes(
    norm: NormPlan, groups: Groups, rules: CellRules, multipliers: Array, projections: int = 1
) -> list[Array]:
    """v_c FΠFλ in each group. Their sum at the nodes is Hλ."""

    def one_part(rules: tuple[CellRule, ...], groups: Groups, near: Array) -> list[Array]:
        pairs = zip(rules, groups, strict=True)
        return [_change(rule, rule.taper * near[group.nodes], projections) for rule, group in pairs]

    near = with_halo(norm.halo, multipliers)
    return by_parts(devices_of(norm.halo), one_part, rules.groups, groups, near)


def _plus(rules: CellRules, changes: list[Array]) -> list[Array]:
    return [rule.weights + change for rule, change in zip(rules.groups, changes, strict=True)]


@eqx.filter_custom_jvp
def _barrier_weights(
    rules: CellRules, *, norm: NormPlan, groups: Groups, count: int, solved: _Solved
) -> tuple[list[Array], Array]:
    """The cells' weights and λ, which follows the rules so that m - τ = v / λ."""
    return _plus(rules, _changes(norm, groups, rules, solved.multipliers, 2)), solved.multipliers


@_barrier_weights.def_jvp
def _barrier_weights_jvp(primals: tuple, tangents: tuple, **fixed: Any) -> tuple[Any, Any]:
    (rules,), norm, groups, count = primals, fixed["norm"], fixed["groups"], fixed["count"]
    weights, found = _barrier_weights(rules, **fixed)
    shift = _on_padding(rules.volumes, rules, count) / found**2

    def at_fixed_multipliers(rules: CellRules) -> tuple[list[Array], Array]:
        weights = _plus(rules, _changes(norm, groups, rules, found))
        residual = _summed(norm, groups, weights) - norm.bound(rules) - rules.volumes / found
        return weights, _on_padding(residual, rules, count)

    def product(x: Array) -> Array:
        return _summed(norm, groups, _changes(norm, groups, rules, x)) + shift * x

    def solve(_: Any, rhs: Array) -> Array:
        return barrier.solve_linearised(norm.tiling.pattern, fixed["solved"].blocks, shift, rhs)

    _, (direct, residual) = eqx.filter_jvp(at_fixed_multipliers, primals, tangents)
    moved = jax.lax.custom_linear_solve(product, -residual, solve, symmetric=True)
    # This is linear in λ, but only `jvp` marks its loop so for reverse mode.
    _, changes = jax.jvp(partial(_changes, norm, groups, rules), (found,), (moved,))
    return (weights, found), (eqx.apply_updates(changes, direct), moved)


@kernel()
def _weights(
    norm: NormPlan, groups: Groups, rules: CellRules, count: int, solved: _Solved | None
) -> Weights:
    weights = [rule.weights for rule in rules.groups]
    found, converged, bound = norm.multipliers, jnp.array(True), jnp.zeros(())
    if solved is not None:
        fixed = {"norm": norm, "groups": groups, "count": count, "solved": solved}
        weights, found = _barrier_weights(rules, **fixed)
        converged, bound = solved.converged, norm.bound(rules)
    elif norm.change is not None:
        change = by_parts(devices_of(norm.halo), _change, rules.groups[0], norm.change, shared=(2,))
        weights = _plus(rules, [change])
    real, mass = jnp.arange(len(rules.volumes)) < count, _summed(norm, groups, weights)
    below_bound = real & ~(mass > (-jnp.inf if norm.mode == "unconstrained" else bound))
    return Weights(tuple(weights), jnp.where(real, mass, 1.0), found, below_bound, converged)
